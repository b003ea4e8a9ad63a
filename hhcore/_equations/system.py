"""A form with its structure recognized: the input of the steps, of rest and of the linear theory."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ..description.chemistry import received
from ..description.fields import Number, PerCompartment
from ..description.membrane import Membrane
from ..description.symbol_table import regularize_limits
from ..description.values import Sign
from ..errors import ModelError
from ..formula.assumptions import Assumptions, decide_sign, resolve_conditions
from ..formula.calculus import derivative
from ..formula.expression import ZERO, Expr, apply, collect_symbols, inlined, substitute, symbol
from ..formula.singularities import is_never_negative
from .blocks import Block, Group, Relaxation, find_coupled_blocks, match_relaxation, match_scheme
from .form import Form


class System:
    """The floats of `form.parameters` are folded into the formulas. Its arrays stay symbols, as `parameters`.

    `runtime_names` stay symbols too, and have no values here. `kinetic_names` are those of them that are floats and
    that a table may read. The system is valid for all values that `assumptions` hold for.

    `rates` and `resets` read currents by their symbols, and currents read `instantaneous` gates by theirs, because
    a step holds both constant for part of its length. No formula reads any other algebraic state.
    `receptor_ions` are the ions that receptors also carry.
    """

    def __init__(
        self,
        form: Form,
        *,
        runtime_names: tuple[str, ...] = (),
        kinetic_names: frozenset[str] = frozenset(),
        assumptions: Assumptions | None = None,
        receptor_ions: Collection[str] = (),
    ) -> None:
        self.form = dataclasses.replace(form, parameters={})
        self.runtime_names, self.kinetic_names = runtime_names, kinetic_names
        self.state_names = ("v", *form.states)
        static = {name: value for name, value in form.parameters.items() if name not in runtime_names}
        self.parameters: dict[str, Number] = {name: x for name, x in static.items() if not isinstance(x, float)}
        self._folded = {name: x for name, x in static.items() if isinstance(x, float)}
        self._received = {received(ion).name for ion in receptor_ions}
        symbolic = {name: x for name, x in form.parameters.items() if name not in self._folded}
        uniform = {name: x for name, x in symbolic.items() if not isinstance(x, PerCompartment)}
        self._assumptions = Assumptions(uniform) if assumptions is None else assumptions

        rates, instantaneous = self._specialize_all(form.rates), self._specialize_all(form.instantaneous)
        for name, rate in list(rates.items()):
            if (relaxation := match_relaxation(name, rate, lambda factor: factor)) and relaxation.tau is ZERO:
                instantaneous[name] = relaxation.inf
                del rates[name]
        currents = {current.name: self._specialize(current.value) for current in form.currents}
        assigned = self._specialize_all(form.assigned)
        self._algebraic_definitions = inlined(instantaneous | assigned | currents)
        self._current_definitions = inlined(assigned | currents)
        state_definitions = inlined(instantaneous | assigned)

        self.cm = self._specialize(form.cm)  # µF/cm²
        self.currents = tuple(c._replace(value=self._current_definitions[c.name]) for c in form.currents)
        self.instantaneous = {name: self._algebraic_definitions[name] for name in instantaneous}
        self.assigned = {name: self._algebraic_definitions[name] for name in assigned}
        self.rates = {name: substitute(rates[name], state_definitions) for name in form.states if name in rates}
        self.resets, self.events, self.initial, self.on_due = (
            {name: self.inline_algebraic(self._specialize(formula)) for name, formula in table.items()}
            for table in (form.resets, form.events, form.initial, form.on_due)
        )
        self.concentrations = {name: start and self._specialize(start) for name, start in form.concentrations.items()}
        # The numbers that were given as formulas, and the sign that each must have in every compartment.
        self.constants: dict[str, tuple[Expr, Sign]] = {
            name: (self._specialize(value), sign) for name, (value, sign) in form.constants.items()
        }
        self.random_sources = form.random_sources
        self.stochastic_channels = {
            name: x.map_formulas(self._specialize) for name, x in form.stochastic_channels.items()
        }
        self.diffusion, self.cross_sections = map(self._specialize_all, (form.diffusion, form.cross_sections))
        if algebraic := sorted(form.diffusion.keys() - self.rates.keys()):
            raise ModelError(f"{algebraic[0]} is assigned by a formula at all times, so it cannot have diffusion")

        inflows = [*currents, *self._received]
        sources = (other for name in assigned if name in form.concentrations for other in self.assigned[name].symbols)
        driven = (name for name, rate in self.rates.items() if not rate.symbols.isdisjoint(inflows))
        pools = {*form.concentrations, *sources, *driven, *form.diffusion}
        blocks = find_coupled_blocks(self.rates, pools, inflows)
        self.pools = tuple(self._build_group(names) for names in blocks if not pools.isdisjoint(names))
        self.kinetics = tuple(self._build_block(names) for names in blocks if pools.isdisjoint(names))
        # The relaxations whose tau is 0 in some members of a batch, each with a formula that is non-zero in those.
        self.zero_tau_tests = {
            block.name: apply("equal", block.tau, 0)
            for block in self.kinetics
            if isinstance(block, Relaxation) and self._is_zero_in_some_member(block.tau)
        }
        if assumptions is None:
            self._assumptions.freeze()

    @functools.cached_property
    def algebraic_states(self) -> dict[str, Expr]:
        """The value of each state that has no time course in some members or in all. The others keep theirs."""
        infs = {block.name: block.inf for block in self.kinetics if isinstance(block, Relaxation)}
        partial = {name: apply("select", test, infs[name], symbol(name)) for name, test in self.zero_tau_tests.items()}
        return self.instantaneous | partial | self.assigned

    @functools.cached_property
    def drawn_states(self) -> frozenset[str]:
        """The states of stochastic channels, which a step takes from their counts and not from their equations."""
        gates = (gate for channel in self.stochastic_channels.values() for gate in channel.gates)
        return frozenset(f"{name}.open_count" for name in self.stochastic_channels).union(*(x.states for x in gates))

    @functools.cached_property
    def current(self) -> Expr:
        """The sum of all currents."""
        return sum((current.value for current in self.currents), start=ZERO)

    @functools.cached_property
    def required_symbols(self) -> frozenset[str]:
        """Every symbol that a run reads."""
        tables = (self.rates, self.instantaneous, self.assigned, self.resets, self.events, self.on_due, self.initial)
        starts = (start for start in self.concentrations.values() if start)
        formulas = [self.cm, self.current, *starts, *(formula for table in tables for formula in table.values())]
        formulas += [*self.diffusion.values(), *self.cross_sections.values()]
        return collect_symbols(formulas)

    @functools.cached_property
    def observables(self) -> Mapping[str, Expr]:
        """Everything that can be recorded, by name, as a formula of the states."""
        return _Observables(self)

    def get_parameters(self, membrane: Membrane) -> dict[str, Number]:
        """Return `parameters`, with the values that `membrane` has for `runtime_names`."""
        numbers = membrane._contents.symbol_table.numbers
        return self.parameters | {name: numbers[name] for name in self.runtime_names}

    def is_function_of_v(self, formula: Expr) -> bool:
        """Return whether a table of V can hold `formula`."""
        return formula.symbols - self.kinetic_names <= {"v"}

    def inline_currents(self, formula: Expr) -> Expr:
        return substitute(formula, self._current_definitions)

    def inline_algebraic(self, formula: Expr) -> Expr:
        """Return `formula` in terms of V, the states that have `rates`, and parameters alone."""
        return substitute(formula, self._algebraic_definitions)

    def _specialize(self, formula: Expr) -> Expr:
        """Fold the constant parameters and the conditions on parameters, and fill the removable singularities."""
        absent = {name: 0.0 for name in formula.symbols if name.endswith(".received") and name not in self._received}
        folded = substitute(formula, self._folded | absent if absent else self._folded)
        resolved = resolve_conditions(folded, self._assumptions, self.kinetic_names)
        return regularize_limits(resolved, self._assumptions, self.form.concentrations)

    def _specialize_all(self, formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        return {name: self._specialize(formula) for name, formula in formulas.items()}

    def _is_zero_in_some_member(self, tau: Expr) -> bool:
        is_parameter = bool(tau.symbols) and tau.symbols <= self._assumptions.keys()
        return is_parameter and not decide_sign(tau, self._assumptions).is_nonzero

    def _build_group(self, names: tuple[str, ...]) -> Group:
        for name in names:
            relaxation = match_relaxation(name, self.rates[name], lambda factor: factor)
            if relaxation and self._is_zero_in_some_member(relaxation.tau):
                raise ModelError(
                    f"{name} is instantaneous in only some members, and other states read it; run them apart"
                )
        return Group(names, tuple(self.rates[name] for name in names))

    def _build_block(self, names: tuple[str, ...]) -> Block:
        is_gate, rates = self.form.gates.issuperset(names), [self.rates[name] for name in names]

        def guard_sign(factor: Expr) -> Expr:
            if not is_gate or is_never_negative(factor, self._assumptions, self.form.concentrations):
                return factor
            return apply("select", apply("less", factor, 0), np.nan, factor)

        if len(names) > 1:
            return match_scheme(names, rates, guard_sign) or self._build_group(names)
        if is_gate and rates[0] is ZERO:  # alpha and beta are both zero: the gate starts closed and stays so
            return Relaxation(names[0], ZERO, ZERO, apply("div", 1, 0))
        return match_relaxation(names[0], rates[0], guard_sign) or self._build_group(names)


class _Observables(Mapping[str, Expr]):
    """Computed on demand, since a mechanism may define many values and a run records few."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._names = dict.fromkeys([*system.state_names, *system.form.observables, *system.form.slopes])
        self._formulas: dict[str, Expr] = {name: symbol(name) for name in system.state_names}

    def __getitem__(self, name: str) -> Expr:
        if name not in self._formulas:
            system, form = self._system, self._system.form
            formula = system.inline_currents(system._specialize((form.observables | form.slopes)[name]))
            self._formulas[name] = derivative(formula, "v") if name in form.slopes else formula
        return self._formulas[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
