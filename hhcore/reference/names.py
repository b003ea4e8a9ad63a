"""What each flat name of a membrane stands for, with one member's numbers put in."""

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from ..description.channel import Channel, GhkChannel
from ..description.constants import BOLTZMANN, DENSITY_TO_TOTAL, FARADAY, ZERO_CELSIUS
from ..description.fields import AREA, GEOMETRY, Formula, PerCompartment
from ..description.gate import Gate
from ..description.imported import NEW_ION, ImportedMechanism
from ..description.ion import USUAL, Ion, Usual, valence_by_name
from ..description.markov import Markov
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.receptor import AnyReceptor, Receptor
from ..formula.expression import ZERO, Expr, V, apply, constant, inlined, substitute, symbol
from ..formula.parser import parse
from ..formula.singularities import regularize
from .member import Member

# No name of a user's starts with "#".
TIME = "#t"  # ms
WEIGHT = "#weight"  # of the event that a receptor is getting
RECEPTOR = "#receptor"  # starts the flat names of one

ION_QUANTITIES = ("inside", "outside", "reversal", "current_density")

_THERMAL_VOLTAGE = BOLTZMANN * (symbol("temperature") + ZERO_CELSIUS)  # kT/q, mV


def received(ion: str) -> str:
    """The variable for an ion's current density through the receptors of a compartment, µA/cm²."""
    return f"#received.{ion}"


class Names:
    """`names[flat]` is a formula of V, the time, states, currents, and what varies along a cell.

    Receptors carry the ions `fed`. The names of a `receptor` can join those of its host.
    """

    def __init__(
        self, membrane: Membrane, member: Member, fed: frozenset[str], receptor: AnyReceptor | None = None
    ) -> None:
        self.rows: dict[str, list[float]] = {}  # the values of each PerCompartment
        self.concentrations: list[str] = []  # those that change. Where each starts is "initial " and its name
        self.diffusion: dict[str, str] = {}  # for each state that diffuses, the flat name of its coefficient
        self._member, self._membrane = member, membrane
        self._pools = {pool.name: pool for pool in membrane.pools}
        self._ions = {ion.name: ion for ion in membrane.ions}
        self._imported = [part for part in membrane.channels if isinstance(part, ImportedMechanism)]
        self._of_receptor = [receptor] if isinstance(receptor, ImportedMechanism) else []
        self._hosts_ions = Names(membrane, member, fed).ions if self._of_receptor else []
        self._table: dict[str, Expr] = {}
        built_in = {"t": symbol(TIME), "pi": constant(math.pi)}
        self._built_in = {name: meaning for name, meaning in built_in.items() if name not in self._pools}

        self._add("", {"cm": membrane.cm, "temperature": membrane.temperature}, self._built_in)
        for pool in membrane.pools:
            fields = _fields(pool, "rest", "tau", "gain", "depth", "outside")
            self._add("", {self.of_pool(pool.name, field): x for field, x in fields.items()}, self._built_in)
        for part in membrane.channels:
            if isinstance(part, Channel):
                self._add_channel(part)
            else:
                self._add_mechanism(part.name, part, self._built_in)
                self.diffusion |= {
                    self.target(part.name, part, x): f"{part.name}.diffusion.{x}" for x in part.diffusion
                }
        if isinstance(receptor, Receptor):
            self._add(f"{RECEPTOR}.", _fields(receptor, "reversal", "block"), self._built_in)
        elif receptor:
            self._add_mechanism(RECEPTOR, receptor, self._built_in | {"weight": symbol(WEIGHT)})
        self.ions: list[str] = self._ions_in_use()
        for ion in self.ions:
            self._add_ion(ion, symbol(received(ion)) if ion in fed else ZERO)
        self.varying = {flat: formula.symbols.intersection(GEOMETRY) for flat, formula in self._table.items()}
        self._table = inlined(self._table)

    @functools.cached_property
    def bounded(self) -> dict[str, tuple[Expr, str]]:
        """The numbers whose sign a formula could get wrong somewhere on a cell, and that sign."""
        signs = {"cm": "positive"}
        for channel in self._membrane.channels:
            if isinstance(channel, Channel):
                strength = "permeability" if isinstance(channel, GhkChannel) else "gbar"
                signs[f"{channel.name}.{strength}"] = "non-negative"
        for pool in self._pools:
            signs[self.of_pool(pool, "rest")] = "non-negative"
            signs |= {self.of_pool(pool, field): "positive" for field in ("tau", "depth")}
        signs |= dict.fromkeys(self.diffusion.values(), "non-negative")
        return {flat: (self[flat], sign) for flat, sign in signs.items() if flat in self}

    def __contains__(self, flat: str) -> bool:
        return flat in self._table

    def __getitem__(self, flat: str) -> Expr:
        """Safe to evaluate where it is 0/0."""
        rows = {name: np.array(row) for name, row in self.rows.items()}
        return regularize(self._table[flat], rows, self.concentrations)

    def of_ion(self, ion: str, quantity: str) -> str:
        """Such as "ca_ion.inside", unless a channel or pool is named so and hides it."""
        is_hidden = any(part.name == f"{ion}_ion" for part in (*self._membrane.channels, *self._membrane.pools))
        return f"{'#' if is_hidden else ''}{ion}_ion.{quantity}"

    def of_pool(self, pool: str, field: str) -> str:
        """Such as "ca.tau", unless that is a gate, which hides it."""
        namesakes = (part for part in self._membrane.channels if isinstance(part, Channel) and part.name == pool)
        is_hidden = any(gate.name == field for channel in namesakes for gate in channel.gates)
        return f"{'#' if is_hidden else ''}{pool}.{field}"

    def target(self, flat: str, mechanism: Mechanism, key: str) -> str:
        """The state, concentration or reversal that a key of one of a mechanism's tables means."""
        if key in mechanism.states:
            return f"{flat}.{key}"
        if key in self._pools:
            return key
        ion, _, quantity = key.rpartition("_ion.")
        return ion if ion in self._pools and quantity == "inside" else self.of_ion(ion, quantity)

    def writers(self, table: str, target: str) -> list[str]:
        """The flat names of the formulas that the mechanisms' `table` has for `target`."""
        return [
            f"{part.name}.{table}.{key}"
            for part in self._membrane.channels
            if isinstance(part, Mechanism)
            for key in getattr(part, table)
            if self.target(part.name, part, key) == target
        ]

    def _add(self, prefix: str, fields: Mapping[str, Formula | None], scope: Mapping[str, Expr]) -> None:
        """`scope` gives the short names that their formulas may use."""
        for name, value in fields.items():
            if isinstance(value, str):
                self._table[prefix + name] = substitute(parse(value), scope)
            elif isinstance(value, PerCompartment):
                self.rows[f"#{prefix}{name}"] = self._member.row(value.values)
                self._table[prefix + name] = symbol(f"#{prefix}{name}")
            elif value is not None:
                self._table[prefix + name] = constant(self._member(value))

    def _add_mechanism(self, flat: str, mechanism: Mechanism, outer: Mapping[str, Expr]) -> None:
        scope = _scope(outer, flat, [*mechanism.states, *mechanism.define, *mechanism.parameters])
        self._add(f"{flat}.", {**mechanism.parameters, **mechanism.define}, scope)
        for table in ("states", "currents", "fluxes", "sets", "initial", "on_event", "diffusion"):
            self._add(f"{flat}.{table}.", getattr(mechanism, table), scope)
        if isinstance(mechanism, ImportedMechanism):
            self._add(f"{flat}.on_due.", mechanism.on_due, scope)
            self._add(f"{flat}.cross_sections.", mechanism.cross_sections, scope)
        self._table[f"{flat}.current_density"] = _sum(f"{flat}.current_density.{ion}" for ion in mechanism.currents)

    def _add_channel(self, channel: Channel) -> None:
        """The formula of its current is "#name.current". To other formulas, "name.current_density" is a variable."""
        name, scope = channel.name, _scope(self._built_in, channel.name, [*channel.parameters, *channel.define])
        fields = _fields(channel, "gbar", "reversal", "permeability", "q10", "reference_temperature")
        self._add(f"{name}.", {**fields, **channel.parameters, **channel.define}, scope)
        opened = [self._add_gate(f"{name}.{gate.name}", gate, scope) ** gate.power for gate in channel.gates]
        if isinstance(channel, GhkChannel):
            permeability = math.prod(opened, start=symbol(f"{name}.permeability"))
            current, conductance = (permeability * each for each in self._ghk(channel.ion))
        else:
            if _is_nernst(channel.reversal):
                self._table[f"{name}.reversal"] = symbol(self.of_ion(str(channel.ion), "reversal"))
            conductance = math.prod(opened, start=symbol(f"{name}.gbar"))
            if channel.unitary_conductance is not None:
                self._add(f"{name}.", {"unitary_conductance": channel.unitary_conductance}, scope)
                density = symbol(f"{name}.unitary_conductance") / DENSITY_TO_TOTAL / symbol(AREA)
                self._table[f"#{name}.mean_open_count"] = conductance / density
                conductance = density * symbol(f"{name}.open_count")
            current = conductance * (V - symbol(f"{name}.reversal"))
        self._table |= {channel._flat("conductance"): conductance, f"#{name}.current": current}

    def _add_gate(self, flat: str, gate: Gate | Markov, outer: Mapping[str, Expr]) -> Expr:
        """Returns how far it is open."""
        own = {**gate.parameters, **(gate.define if isinstance(gate, Gate) else {})}
        scope = _scope(outer, flat, own)
        self._add(f"{flat}.", {**_fields(gate, "alpha", "beta", "inf", "tau", "rate_scale"), **own}, scope)
        if isinstance(gate, Gate):
            return symbol(flat)
        self._add(f"{flat}.", {f"{start}->{end}": rate for (start, end), rate in gate.transitions.items()}, scope)
        self._add(f"{flat}.open.", gate.open, scope)
        return sum((symbol(f"{flat}.open.{state}") * symbol(f"{flat}.{state}") for state in gate.open), start=ZERO)

    def _ghk(self, ion: str) -> tuple[Expr, Expr]:
        """Goldman, Hodgkin and Katz's current (µA/cm²) at a permeability of 1 cm/s, and its slope (mS/cm²)."""
        valence = self._valence(ion) or math.nan
        inside, outside = (symbol(self.of_ion(ion, side)) for side in ("inside", "outside"))
        u = valence * V / _THERMAL_VOLTAGE
        flux, slope = (
            parse("1 / exprel(u)"),
            parse("u/6 - u^3/180 - 1/2 if abs(u) < 0.01 else (1 - 1/exprel(-u)) / u / exprel(u)"),
        )
        efflux, influx, efflux_slope, influx_slope = (substitute(f, {"u": x}) for f in (flux, slope) for x in (-u, u))
        return (
            valence * FARADAY * (inside * efflux - outside * influx),
            -(valence**2) * FARADAY / _THERMAL_VOLTAGE * (inside * efflux_slope + outside * influx_slope),
        )

    def _ions_in_use(self) -> list[str]:
        named = [name for formula in self._table.values() for name in sorted(formula.symbols)]
        carried: list[str] = []
        for part in self._membrane.channels:
            carried += _carried(part)
            carried += part.ions if isinstance(part, ImportedMechanism) else []
            named += [*part.fluxes, *part.sets] if isinstance(part, Mechanism) else []
        parts = (name.removeprefix("#").rpartition("_ion.") for name in named)
        read = (ion for ion, _, quantity in parts if ion and quantity in ION_QUANTITIES)
        return list(dict.fromkeys([*self._pools, *self._ions, *carried, *read]))

    def _files(self, ion: str) -> list[ImportedMechanism]:
        """Those that have a say in what an ion is. A receptor has one only if its host does not use the ion."""
        return self._imported if ion in self._hosts_ions else self._imported + self._of_receptor

    def _valence(self, ion: str) -> int | None:
        stated = [part.valence for part in (self._ions.get(ion), self._pools.get(ion)) if part and part.valence]
        stated += [part.ions[ion] for part in self._files(ion) if part.ions.get(ion)]
        return stated[0] if stated else valence_by_name(ion)

    def _add_ion(self, ion: str, through_receptors: Expr) -> None:
        given, pool = self._ions.get(ion, Ion(ion)), self._pools.get(ion)
        usual = USUAL.get(ion, NEW_ION if any(ion in part.ions for part in self._files(ion)) else Usual())
        inside, outside, reversal, current = (self.of_ion(ion, quantity) for quantity in ION_QUANTITIES)
        changing = len(self.concentrations)
        rest, bath = (self.of_pool(ion, field) if pool else None for field in ("rest", "outside"))
        if given.diffusion is not None:
            self.diffusion[ion if pool else inside] = self.of_ion(ion, "diffusion")
            self._add("", {self.of_ion(ion, "diffusion"): given.diffusion}, self._built_in)
        self._add_side(inside, ion if pool else inside, given.inside, rest, usual.inside)
        self._add_side(outside, outside, given.outside, bath, usual.outside)
        is_stated = len(self.concentrations) > changing or given.inside is not None or given.outside is not None
        is_stated |= any(ion in part.by_nernst for part in self._files(ion))
        follows_nernst = is_stated if given.reversal is None else _is_nernst(given.reversal)

        if setters := self.writers("sets", reversal):
            self._table[reversal] = symbol(setters[0])
        elif follows_nernst:
            folds = apply("log", symbol(outside)) - apply("log", symbol(inside))
            self._table[reversal] = _THERMAL_VOLTAGE / (self._valence(ion) or math.nan) * folds
        else:
            self._add("", {reversal: usual.reversal if given.reversal is None else given.reversal}, self._built_in)
        carriers = (_carried(part)[ion] for part in self._membrane.channels if ion in _carried(part))
        self._table[current] = _sum(carriers) + through_receptors

    def _add_side(self, flat: str, state: str, given: Formula | None, pools: str | None, usual: float | None) -> None:
        """The value is the `Ion`'s, else the one that the pool has under the name `pools`, else the usual one."""
        holder = flat
        if state != flat or state in self.diffusion or self.writers("fluxes", state) or self.writers("sets", state):
            holder = f"initial {state}"
            self.concentrations.append(state)
        if state != flat:
            self._table[flat] = symbol(state)
        if given is None and pools and pools in self._table:
            self._table[holder] = symbol(pools)
        else:
            self._add("", {holder: usual if given is None else given}, self._built_in)


def _carried(part: Channel | Mechanism) -> dict[str, str]:
    """The variable for its current of each ion."""
    if isinstance(part, Channel):
        return {part.ion: part._flat("current_density")} if part.ion else {}
    return {ion: f"{part.name}.current_density.{ion}" for ion in part.currents if ion != "nonspecific"}


def _is_nernst(reversal: object) -> bool:
    return isinstance(reversal, str) and reversal == "nernst"


def _fields(part: object, *names: str) -> dict[str, Formula | None]:
    """Those that it has."""
    return {name: getattr(part, name, None) for name in names}


def _scope(outer: Mapping[str, Expr], flat: str, names: Iterable[str]) -> dict[str, Expr]:
    return {**outer, **{name: symbol(f"{flat}.{name}") for name in names}}


def _sum(names: Iterable[str]) -> Expr:
    return sum(map(symbol, names), start=ZERO)
