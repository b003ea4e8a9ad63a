"""The symbols, ions and states of a membrane, and the checks that involve several of its parts."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from ..errors import ModelError
from ..formula.expression import ONE, ZERO, Expr, symbol
from .channel import Channel, GhkChannel
from .chemistry import Chemistry, received
from .fields import V_PRE, Formula, Number, is_unbatched_per_compartment, numbers_in
from .gate import Gate
from .imported import ImportedMechanism
from .ion import Ion
from .kinetics import QuickCheck, Report, check_gate, check_scheme
from .markov import Markov, rate_name
from .mechanism import Mechanism, current_name
from .pool import Pool
from .seeds import hash_seed
from .symbol_table import BUILT_IN, SymbolTable
from .values import Floats, Sign, distinct


class _KineticsCheck(NamedTuple):
    channel: Channel
    gate: Gate | Markov
    quick_check: QuickCheck
    report: Report

    @property
    def names(self) -> frozenset[str]:
        """The flat names whose values the report depends on."""
        return self.quick_check.names

    def run(self, symbol_table: SymbolTable) -> Self:
        is_valid = self.quick_check.is_passed(symbol_table.numbers)
        report = Report() if is_valid else _check_gate_or_scheme(self.channel, self.gate, symbol_table, {})
        return self if report == self.report else self._replace(report=report)


class Contents(NamedTuple):
    symbol_table: SymbolTable
    chemistry: Chemistry
    built_in: Mapping[str, Expr]  # those that no pool hides
    state_signs: Mapping[str, Sign]  # every state in order, V first, and the sign of its initial value
    variable_names: tuple[str, ...]  # the names that have values only during a run
    conducting_gates: tuple[str, ...]  # the flat names of the gates of channels whose conductance is not zero
    checks: tuple[_KineticsCheck, ...]
    formula_parameters: frozenset[str]  # the names in the parts' `parameters`, which only formulas read
    is_stochastic: bool
    structure_cache: dict[Hashable, Any]  # for results that depend on no parameter value; `replace_numbers` shares it

    def replace_numbers(self, numbers: Mapping[str, object]) -> "Contents | None":
        """Return the contents with other `numbers`, checked again, or None if those need `build_contents`."""
        old_numbers, new_numbers = self.symbol_table.numbers, dict[str, Number]()
        for name, value in numbers.items():
            old_value = old_numbers.get(name)
            if type(old_value) is not float or f"#{name}" in old_numbers:
                return None
            if not (type(value) is float or is_unbatched_per_compartment(value)):
                return None
            if type(value) is not float and (self.checks or name not in self.formula_parameters):
                return None
            if not (value and old_value) and name not in self.formula_parameters:  # such as a conductance
                return None
            new_numbers[name] = value
        symbol_table = self.symbol_table.replace_numbers(new_numbers)
        checks = [check if check.names.isdisjoint(numbers) else check.run(symbol_table) for check in self.checks]
        return self._replace(symbol_table=symbol_table, checks=tuple(checks))

    @property
    def warnings(self) -> list[str]:
        """The warnings of the checks."""
        return [check.report.warning for check in self.checks if check.report.warning]

    @property
    def pending_checks(self) -> list[_KineticsCheck]:
        """Those that `check_kinetics` completes."""
        return [check for check in self.checks if check.report.upper_bound or check.report.is_local]

    def check_kinetics(self, local_values: Mapping[str, Floats]) -> dict[str, float]:
        """Complete the checks, given the parameters and geometry of the compartments that have this membrane.

        Returns the upper bound of each conducting gate that leaves its range at some potentials.
        """
        bounds = {}
        for channel, gate, *_ in self.pending_checks:
            report = _check_gate_or_scheme(channel, gate, self.symbol_table, local_values)
            if report.upper_bound and _is_conducting(channel):
                bounds[f"{channel.name}.{gate.name}"] = report.upper_bound
        return bounds

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self.state_signs)

    @property
    def aliases(self) -> dict[str, str]:
        """Other names of states: "ca_ion.inside" for the pool "ca"."""
        pools = (name for name in self.symbol_table.concentrations if "." not in name)
        return {self.chemistry.flat(pool, "inside"): pool for pool in pools}


def build_contents(
    parts: Sequence[Channel | Mechanism], pools: Sequence[Pool], ions: Sequence[Ion], cm: Formula, temperature: Formula
) -> Contents:
    pool_names = {pool.name for pool in pools}
    built_in = {name: meaning for name, meaning in BUILT_IN.items() if name not in pool_names}
    symbol_table = SymbolTable()
    symbol_table.add("cm", cm, built_in, "positive")
    symbol_table.add("temperature", temperature, built_in, "any")
    for pool in pools:
        symbol_table.add_part(pool, pool.name, built_in)
    channels = [part for part in parts if isinstance(part, Channel)]
    states: list[tuple[str, Sign]] = [("v", "any")]
    for part in parts:
        symbol_table.add_part(part, part.name, built_in)
        if isinstance(part, ImportedMechanism):
            part._check_temperature(temperature)
        if (seed := getattr(part, "seed", None)) is not None:
            symbol_table.numbers[f"{part.name}.#seed"] = hash_seed(seed, part.name)
        if isinstance(part, Channel):
            _check_no_pool_is_hidden(part, pool_names)
            states += [(name, "non-negative") for gate in part.gates for name in get_gate_state_names(part, gate)]
            if part.seed is not None:
                states.append((f"{part.name}.open_count", "non-negative"))
        elif part.point:
            raise ModelError(f"{part.name} has point=True, so it belongs in a Synapse(receptor=), not in a Membrane")
        elif part._reads_v_pre and V_PRE not in pool_names:
            raise ModelError(f"{part.name} reads v_pre, which only a point mechanism that joins two cells can")
        else:
            states += [(f"{part.name}.{name}", "any") for name in part.states]
            currents = {current_name(part.name, ion): symbol(f"{part.name}.currents.{ion}") for ion in part.currents}
            symbol_table.formulas |= currents | {f"{part.name}.current_density": sum(map(symbol, currents), start=ZERO)}

    chemistry = Chemistry(parts, pools, ions, symbol_table)
    states += [(name, "non-negative") for name in symbol_table.concentrations]
    distinct("states", (name for name, _ in states))
    if conflicts := [name for name, _ in states if name in symbol_table]:
        raise ModelError(f"{conflicts[0]} is both a state and a parameter; rename one")
    variable_names = [name for name, _ in states] + [received(ion).name for ion in chemistry.ions]
    variable_names += [
        channel._flat(quantity) for channel in channels for quantity in ("conductance", "current_density")
    ]
    symbol_table.check(variable_names)
    pairs = [(channel, gate) for channel in channels for gate in channel.gates]
    owners: list[tuple[str, Any]] = [(part.name, part) for part in parts]
    owners += [(f"{channel.name}.{gate.name}", gate) for channel, gate in pairs]
    return Contents(
        symbol_table,
        chemistry,
        built_in,
        dict(states),
        tuple(variable_names),
        conducting_gates=tuple(f"{x.name}.{y.name}" for x, y in pairs if isinstance(y, Gate) and _is_conducting(x)),
        checks=tuple(_build_check(*pair, symbol_table) for pair in pairs),
        formula_parameters=frozenset(f"{flat}.{name}" for flat, owner in owners for name in owner.parameters),
        is_stochastic=any(name.endswith(".#seed") for name in symbol_table.numbers),
        structure_cache={},
    )


def _build_check(channel: Channel, gate: Gate | Markov, symbol_table: SymbolTable) -> _KineticsCheck:
    """The quick check omits the temperature factor, which is positive."""
    prefix = f"{channel.name}.{gate.name}."
    if isinstance(gate, Gate) and gate.alpha is None:
        quick_check = QuickCheck(gate._curves(f"{channel.name}.", ONE)[:2], False, symbol_table)
    else:
        fields = ("alpha", "beta", "rate_scale") if isinstance(gate, Gate) else map(rate_name, gate.transitions)
        quick_check = QuickCheck([symbol(prefix + field) for field in fields], True, symbol_table)
    return _KineticsCheck(channel, gate, quick_check, Report()).run(symbol_table)


def get_gate_state_names(channel: Channel, gate: Gate | Markov) -> list[str]:
    flat = f"{channel.name}.{gate.name}"
    return [f"{flat}.{state}" for state in gate.states] if isinstance(gate, Markov) else [flat]


def _check_no_pool_is_hidden(channel: Channel, pools: set[str]) -> None:
    if hidden := pools.intersection(name for part in (channel, *channel.gates) for name in part._locals):
        raise ModelError(f"{channel.name}: {min(hidden)!r} is both a parameter and a pool; rename one")


def _is_conducting(channel: Channel) -> bool:
    densities = numbers_in(channel.permeability if isinstance(channel, GhkChannel) else channel.gbar)
    return not densities.size or bool(densities.any())


def _check_gate_or_scheme(
    channel: Channel, gate: Gate | Markov, symbol_table: SymbolTable, local_values: Mapping[str, Floats]
) -> Report:
    flat = f"{channel.name}.{gate.name}"
    if isinstance(gate, Markov):
        return check_scheme(flat, gate, symbol_table, local_values)
    curves = gate._curves(f"{channel.name}.", channel._speed)
    return check_gate(flat, curves, gate.alpha is not None, symbol_table, local_values)
