"""What a membrane's pools, ions and mechanisms make of each ion, taken together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np

from ..errors import ModelError, unknown_name
from ..formula.expression import ZERO, Expr, apply, symbol
from .channel import Channel, GhkChannel
from .constants import BOLTZMANN, ZERO_CELSIUS
from .fields import Formula, numbers_in
from .imported import NEW_ION, ImportedMechanism
from .ion import QUANTITY, SIDES, USUAL, Ion, Usual, is_nernst, valence_by_name
from .mechanism import NONSPECIFIC, Mechanism, current_name
from .pool import Pool
from .symbol_table import BUILT_IN, SymbolTable

THERMAL_VOLTAGE = BOLTZMANN * (symbol("temperature") + ZERO_CELSIUS)  # mV


class Chemistry:
    """Gives each ion its names in a symbol table that already holds those of the other parts."""

    def __init__(
        self,
        parts: Sequence[Channel | Mechanism],
        pools: Iterable[Pool],
        ions: Iterable[Ion],
        symbol_table: SymbolTable,
    ) -> None:
        self._pools = {pool.name: pool for pool in pools}
        self._ions = {ion.name: ion for ion in ions}
        self._hidden = {part.name for part in (*parts, *self._pools.values())}
        self._channels = [part for part in parts if isinstance(part, Channel)]
        self._mechanisms = [part for part in parts if isinstance(part, Mechanism)]
        self._imported = [part for part in parts if isinstance(part, ImportedMechanism)]
        self.carriers: dict[str, list[str]] = {}  # for each ion, the flat names of its currents
        for part in parts:
            for ion, current in _currents(part).items():
                self.carriers.setdefault(ion, []).append(current)
        self.fluxes = self._by_target("fluxes")  # the fields that add to each concentration
        self.setters = self._by_target("sets")
        self.starters = self._by_target("initial")
        self.diffusers = self._by_target("diffusion")  # the flat names of the coefficients of each state
        for name, given in self._ions.items():
            if given.diffusion is not None:
                symbol_table.add(flat := self.flat(name, "diffusion"), given.diffusion, BUILT_IN, "non-negative")
                self.diffusers.setdefault(name if name in self._pools else self.flat(name, "inside"), []).append(flat)
        self._changing = {*self._pools, *self.fluxes, *self.setters, *self.diffusers}
        self.defaults: dict[str, float] = {}  # the usual values that the membrane relies on, by flat name
        self._check_writers()
        self._gates = {f"{channel.name}.{gate.name}" for channel in self._channels for gate in channel.gates}
        for flat in self._gates:
            symbol_table.hide(flat)

        for channel in self._channels:
            self._check_ion_of(channel)
            if is_nernst(channel._own_fields().get("reversal")):
                symbol_table.formulas[f"{channel.name}.reversal"] = symbol(self.flat(channel.ion or "", "reversal"))
        ghk = [self.flat(c.ion, side) for c in self._channels if isinstance(c, GhkChannel) for side in SIDES]
        read = {*ghk, *(name for formula in symbol_table.formulas.values() for name in formula.symbols)}
        named = (self._ion_in(name) for name in (*sorted(read), *self.fluxes, *self.setters))
        used = (ion for part in self._imported for ion in part.ions)
        self.ions = tuple(dict.fromkeys(filter(None, (*self._pools, *self._ions, *self.carriers, *named, *used))))
        for ion in self.ions:
            self.add_ion(ion, read, symbol_table)

    @classmethod
    def of_strangers(cls, receptor: object) -> Self:
        """Of the ions that only `receptor` uses: they are as usual, or as its file has them."""
        chemistry = cls((), (), (), SymbolTable())
        chemistry._imported = [receptor] if isinstance(receptor, ImportedMechanism) else []
        return chemistry

    def flat(self, ion: str, quantity: str) -> str:
        """Such as "ca_ion.inside". A part of that name hides it from users."""
        return f"{'#' * (f'{ion}_ion' in self._hidden)}{ion}_ion.{quantity}"

    def of_pool(self, pool: str, field: str) -> Expr:
        """Such as "ca.tau". A gate "tau" of a channel "ca" hides it from formulas."""
        return symbol(f"{'#' * (f'{pool}.{field}' in self._gates)}{pool}.{field}")

    def valence(self, ion: str) -> int | None:
        stated = (part.valence for part in (self._ions.get(ion), self._pools.get(ion)) if part)
        in_files = {part.ions[ion]: part.name for part in self._imported if part.ions.get(ion)}
        if (valence := next(filter(None, stated), None)) is None and len(in_files) > 1:
            differing = " and ".join(f"{valence} in {name}" for valence, name in in_files.items())
            raise ModelError(f"{ion} has the valence {differing}; set one with ions=[Ion({ion!r}, valence=...)]")
        return valence or next(iter(in_files), valence_by_name(ion))

    def target(self, mechanism: Mechanism, key: str) -> str:
        """The flat name of the state or reversal that a key of one of its tables means."""
        if key in mechanism.states:
            return f"{mechanism.name}.{key}"
        if key in self._pools:
            return key
        if not (found := QUANTITY.fullmatch(key)):
            valid = [*mechanism.states, *self._pools, *[f"{key}_ion.inside"] * bool(valence_by_name(key))]
            raise ModelError(f"{mechanism.name}: {unknown_name('state or concentration', key, valid)}")
        is_pool = found["quantity"] == "inside" and found["ion"] in self._pools
        return found["ion"] if is_pool else self.flat(found["ion"], found["quantity"])

    def check_currents_of(self, mechanism: Mechanism) -> None:
        """A current of "Ca" would pass the pool "ca" by in silence."""
        declared = list(dict.fromkeys([*self._pools, *self._ions]))
        for ion in mechanism.currents:
            if ion not in declared and ion.lower() in map(str.lower, declared):
                raise ModelError(f"{mechanism.name}: currents: {unknown_name('ion', ion, declared)}")

    def add_ion(self, ion: str, read: set[str], symbol_table: SymbolTable) -> None:
        """`read` holds the names that some formula needs."""
        given, pool = self._ions.get(ion) or Ion(ion), self._pools.get(ion)
        if pool and given.valence not in (None, pool.valence):
            raise ModelError(f"the ion {ion} has valence {given.valence}, and its pool {pool.valence}")
        if pool and pool.outside is not None and given.outside is not None:
            raise ModelError(f"{ion}.outside and {ion}_ion.outside both set one concentration; give only the pool's")
        inside, outside, reversal = (self.flat(ion, quantity) for quantity in (*SIDES, "reversal"))
        changes = bool(pool) or not self._changing.isdisjoint((inside, outside))
        is_given = given.inside is not None or given.outside is not None
        is_given |= any(ion in part.by_nernst for part in self._imported)
        by_nernst = is_nernst(given.reversal) or (given.reversal is None and (changes or is_given))
        by_nernst &= reversal not in self.setters
        needed = read | ({inside, outside} if by_nernst and reversal in read else set())

        usual = USUAL.get(ion, NEW_ION if any(ion in part.ions for part in self._imported) else Usual())
        self._add_side(ion, "inside", given.inside, usual.inside, inside in needed, symbol_table)
        self._add_side(ion, "outside", given.outside, usual.outside, outside in needed, symbol_table)
        if reversal in self.setters:
            symbol_table.formulas[reversal] = symbol(self.setters[reversal][0])
        elif by_nernst:
            self._add_nernst(ion, reversal in read, symbol_table)
        else:
            self._add_value(reversal, reversal, given.reversal, usual.reversal, reversal in read, symbol_table)
        currents = map(symbol, self.carriers.get(ion, ()))
        symbol_table.formulas[self.flat(ion, "current_density")] = sum(currents, start=ZERO) + received(ion)

    def _add_side(
        self,
        ion: str,
        side: str,
        given: Formula | None,
        usual: float | None,
        is_needed: bool,
        symbol_table: SymbolTable,
    ) -> None:
        flat, pool = self.flat(ion, side), self._pools.get(ion)
        state = ion if pool and side == "inside" else flat
        changes = state in self._changing
        holder = f"initial {flat}" if changes else flat
        if pool and given is None and (side == "inside" or pool.outside is not None):
            symbol_table.formulas[holder] = self.of_pool(ion, "rest" if side == "inside" else "outside")
        else:
            is_needed = not (state in self.starters or state in self.setters) if changes else is_needed
            self._add_value(holder, flat, given, usual, is_needed, symbol_table)
        if changes:
            symbol_table.concentrations[state] = symbol(holder) if holder in symbol_table else None
        if state != flat:
            symbol_table.formulas[flat] = symbol(state)

    def _add_value(
        self,
        holder: str,
        flat: str,
        given: Formula | None,
        usual: float | None,
        is_needed: bool,
        symbol_table: SymbolTable,
    ) -> None:
        ion, _, quantity = flat.removeprefix("#").partition("_ion.")
        if given is not None:
            symbol_table.add(holder, given, BUILT_IN, "any" if quantity == "reversal" else "non-negative")
        elif usual is not None:
            symbol_table.numbers[holder] = usual
            self.defaults |= {flat: usual} if is_needed else {}
        elif is_needed:
            raise ModelError(f"{flat} has no value; give the membrane ions=[Ion({ion!r}, {quantity}=...)]")

    def _add_nernst(self, ion: str, is_needed: bool, symbol_table: SymbolTable) -> None:
        inside, outside = (self.flat(ion, side) for side in SIDES)
        valence = self._required_valence(ion, "a Nernst reversal") if is_needed else self.valence(ion)
        if valence and all(flat in symbol_table or flat in symbol_table.concentrations for flat in (inside, outside)):
            folds = apply("log", symbol(outside)) - apply("log", symbol(inside))
            symbol_table.formulas[self.flat(ion, "reversal")] = THERMAL_VOLTAGE / valence * folds
        for flat in (inside, outside) if is_needed else ():
            state = symbol_table.resolve_alias(flat)
            start = symbol_table.concentrations.get(state) or symbol(state)
            is_empty = np.any(numbers_in(symbol_table.numbers.get(symbol_table.resolve_alias(start.name))) == 0)
            if is_empty and state not in self.starters:
                raise ModelError(f"a Nernst reversal needs positive concentrations, but {flat} is 0; see Channel.ghk")

    def _required_valence(self, ion: str, user: str) -> int:
        if not (valence := self.valence(ion)):
            raise ModelError(f"{user} needs the valence of {ion}; give the membrane ions=[Ion({ion!r}, valence=...)]")
        return valence

    def _ion_in(self, flat: str) -> str | None:
        found = QUANTITY.fullmatch(flat.removeprefix("#"))
        return found["ion"] if found and self.flat(found["ion"], found["quantity"]) == flat else None

    def _by_target(self, table: str) -> dict[str, list[str]]:
        fields: dict[str, list[str]] = {}
        for mechanism in self._mechanisms:
            for key in getattr(mechanism, table):
                fields.setdefault(self.target(mechanism, key), []).append(f"{mechanism.name}.{table}.{key}")
        return fields

    def _check_writers(self) -> None:
        kinds = ("set", self.setters), ("given a starting value", self.starters), ("made to diffuse", self.diffusers)
        for verb, writers in kinds:
            for target, fields in writers.items():
                if len(fields) > 1:
                    owners = " and by ".join(field.partition(".")[0] for field in fields)
                    raise ModelError(f"{target} is {verb} twice: by {owners}")
        for mechanism in (part for part in self._mechanisms if type(part) is Mechanism):  # a file's are as they come
            for key in mechanism.initial.keys() - mechanism.states.keys():
                if self.target(mechanism, key) not in self._changing:
                    raise ModelError(f"{mechanism.name}: initial: {key} is constant; give its value in an Ion")
            self.check_currents_of(mechanism)

    def _check_ion_of(self, channel: Channel) -> None:
        ion = channel.ion or ""
        written = (self._ion_in(flat) for flat in (*self.fluxes, *self.setters))
        used = (ion for part in self._imported for ion in part.ions)
        declared = list(dict.fromkeys([*self._pools, *self._ions, *filter(None, written), *used]))
        follows = is_nernst(channel._own_fields().get("reversal"))
        if ion not in declared and (follows or ion.lower() in map(str.lower, declared)):
            raise ModelError(
                f"{channel.name}: {unknown_name('pool', ion, declared)}. Add a Pool or an Ion of that name"
            )
        pool = self._pools.get(ion)
        if follows and pool and pool.outside is None and ion not in self._ions:
            raise ModelError(f"{channel.name}: a Nernst reversal needs outside= on the pool {ion}")
        if isinstance(channel, GhkChannel):
            self._required_valence(ion, f"the channel {channel.name}")


def received(ion: str) -> Expr:
    """The current density (µA/cm²) of `ion` through the receptors in a compartment."""
    return symbol(f"#{ion}.received")


def _currents(part: Channel | Mechanism) -> Mapping[str, str]:
    if isinstance(part, Mechanism):
        return {ion: current_name(part.name, ion) for ion in part.currents if ion != NONSPECIFIC}
    return {part.ion: part._flat("current_density")} if part.ion else {}
