"""The variables of a file: what each is called here, and what it holds before INITIAL."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from ...description.constants import DEFAULT_TEMPERATURE
from ...description.fields import AREA, MEAN_DIAMETER, RESERVED
from ...formula.expression import ZERO, Expr, V, collect_symbols, constant, symbol
from ...formula.parser import parse
from ...formula.printer import make_unique_name
from .syntax import Block, Declaration, Source
from .tokens import Place

MAX_VARIABLES = 5000  # counting each element of an array

DT, TIME, TEMPERATURE = symbol("#dt"), symbol("t"), symbol("temperature")
TO_DENSITY = 1000.0  # mA/cm² to µA/cm²

_GIVEN = {"t": TIME, "dt": DT, "celsius": TEMPERATURE}  # NEURON ignores what a file says of these
_GEOMETRY = {"diam": (MEAN_DIAMETER, "um"), "area": (AREA, "um2")}
_ION_VARIABLES = {"e{}": "reversal", "{}i": "inside", "{}o": "outside", "i{}": "current_density"}
_TYPICAL = {"v": -65.3, "temperature": 20.0, DT.name: 0.025}


@dataclasses.dataclass(eq=False)
class Slot:
    """Holds one number, as a formula."""

    name: str  # here; as a symbol, it stands for the value that the last step left
    value: Expr
    place: Place  # where it was last assigned, or else declared
    depth: int = 0  # the number of branches that were open when it was made


class Variable(NamedTuple):
    slots: list[Slot]
    is_array: bool = False


@dataclasses.dataclass
class SharingLog:
    """The reads and writes of the assigned variables that NEURON shares among the instances of a mechanism."""

    names: dict[Slot, str] = dataclasses.field(default_factory=dict)
    assigned: set[Slot] = dataclasses.field(default_factory=set)  # since NEURON last called the instance
    stale_reads: dict[Slot, Place] = dataclasses.field(default_factory=dict)  # of a value from an earlier call
    dependencies: dict[Slot, set[str]] = dataclasses.field(default_factory=dict)  # the symbols of all assigned values
    markers: dict[str, Expr] = dataclasses.field(default_factory=dict)  # symbols that trace where stale values go

    def add_write(self, slot: Slot, *formulas: Expr) -> None:
        self.assigned.add(slot)
        self.dependencies.setdefault(slot, set()).update(*(formula.symbols for formula in formulas))

    def add_read(self, slot: Slot, value: Expr, place: Place) -> Expr:
        """Return `value`, plus the variable's marker if the read is stale."""
        if slot not in self.names or slot in self.assigned:
            return value
        self.stale_reads.setdefault(slot, place)
        return value + self.markers.get(self.names[slot], ZERO)


class Variables:
    """A PARAMETER is a parameter, and so is an ASSIGNED that nothing assigns, since hoc may.

    Those in `numbers` are constants instead, as the temperature may be. `chosen` replaces the file's values.
    """

    def __init__(self, source: Source, chosen: Mapping[str, float], numbers: Collection[str]) -> None:
        self.source, self.numbers = source, numbers
        self.named: dict[str, Variable] = {}  # by the file's names
        self.parameters: dict[str, float | str] = {}
        self.optional: set[str] = set()  # parameters that exist only if a formula reads them
        self.units: dict[str, str] = {}
        self.lasting: dict[Slot, str] = {}  # those that keep their value from step to step, with the file's name
        self.labels: dict[Slot, str] = {}  # what to record a variable as, where that is not its slot's name
        self.states: dict[Slot, Slot] = {}  # each STATE, and its derivative
        self.fresh: dict[Slot, Expr] = {}  # copies, which each block gets anew
        self.read_only: set[Slot] = set()
        self.currents: dict[Slot, tuple[str | None, int]] = {}  # the ion, and 1 if outward
        self.ion_values: dict[Slot, str] = {}  # the concentrations and reversals that it writes, by flat name
        self.pointers: dict[str, str] = {}  # the file's name of each pointer, by its symbol
        self.random: dict[str, tuple[str, float]] = {}  # the states that a run sets: their roles and default values
        self.ion_names: dict[str, str] = {}  # the flat name of each ion variable of the file
        self.sharing = SharingLog()

        self.chosen, self._current_unit = chosen, "nA" if source.is_point else "mA/cm2"
        self._written = source.written_by(source.phases)
        self._taken = {*RESERVED, "t", "current_density", *(("current", "weight") if source.is_point else ())}
        self._taken.update(*(parse(x).symbols for x in source.bindings.values() if isinstance(x, str)))
        self._own = {name for name in source.declarations if make_unique_name(name, self._taken) == name}
        self._taken |= self._own
        self.v = self._add("v", V, source.place)
        self.fresh[self.v] = V
        self.read_only |= {self._add(name, value, source.place) for name, value in _GIVEN.items()}
        if TEMPERATURE.name in numbers:
            self.named["celsius"].slots[0].value = constant(DEFAULT_TEMPERATURE)
        self._add_geometry()
        self._add_ions()
        self._add_pointers()
        for name, direction in source.currents.items():
            self.currents[self._add_lasting(name, self._current_unit)] = None, direction
        for name, declaration in source.declarations.items():
            if name not in self.named:
                self._declare(name, declaration)
        self._add_states()
        self._fixed = {*self.parameters, TEMPERATURE.name, DT.name}

    def new_name(self, wanted: str) -> str:
        self._taken.add(name := make_unique_name(wanted, self._taken))
        return name

    def new_slot(self, wanted: str, place: Place, start: Expr = ZERO) -> Slot:
        """A lasting one that the file does not declare."""
        slot = Slot(self.new_name(wanted), start, place)
        self.lasting[slot] = wanted
        return slot

    def add_random_state(self, role: str, default: float) -> Expr:
        self.random[name := self.new_name(f"random_{role}")] = role, default
        return symbol(name)

    def reset_states(self) -> None:
        """Set each STATE `m` to `m0`, as NEURON does just before INITIAL. An ion's variable keeps its value."""
        for name, declaration in self.source.declarations.items():
            if declaration.kind == "STATE" and name not in self.ion_names:
                start = self.named.get(f"{name}0")
                is_scalar = start and not start.is_array and start.slots[0] not in self.states
                for slot in self.named[name].slots:
                    slot.value = start.slots[0].value if start and is_scalar else constant(declaration.value)

    def is_fixed(self, formula: Expr) -> bool:
        """Whether it is the same throughout a run."""
        return formula.symbols <= self._fixed

    def written_by(self, blocks: list[Block]) -> set[Slot]:
        names = self.source.written_by(blocks)
        return {slot for name in names if name in self.named for slot in self.named[name].slots}

    def typical(self, formulas: Iterable[Expr]) -> dict[str, Any]:
        """A likely value for each of their symbols."""
        names = collect_symbols(formulas)
        known = {name: x for name, x in self.parameters.items() if isinstance(x, float)} | _TYPICAL
        return {name: known.get(name, 1 / math.e) for name in names}

    def _name(self, name: str) -> str:
        return name if name in self._own else self.new_name(name)

    def _add(self, name: str, value: Expr, place: Place, own_name: str = "") -> Slot:
        slot = Slot(own_name or name, value, place)
        self.named[name] = Variable([slot])
        return slot

    def _add_lasting(self, name: str, unit: str, start: Expr = ZERO) -> Slot:
        """Add a current or an ion's variable. NEURON fixes its `unit`, whatever the file declares."""
        declaration = self.source.declarations.get(name) or Declaration("ASSIGNED", None, 0.0, "", self.source.place)
        if name in self.named or declaration.size:
            raise declaration.place.error(f"{name} cannot be a current or an ion's variable, and something else too")
        slot = self._add(name, start, declaration.place, self._name(name))
        self.lasting[slot], self.units[slot.name] = name, unit
        return slot

    def _add_geometry(self) -> None:
        for name, (formula, unit) in _GEOMETRY.items():
            declaration = self.source.declarations.get(name)
            if not declaration or declaration.kind in ("PARAMETER", "ASSIGNED"):
                self._taken.add(name)
                self.read_only.add(self._add(name, symbol(name), self.source.place))
                self.parameters[name], self.units[name] = formula, unit
                self.optional.add(name)

    def _add_ions(self) -> None:
        reads = {name for use in self.source.ions for name in use.reads}
        writes = {name for use in self.source.ions for name in use.writes}
        for use in self.source.ions:
            quantities = {pattern.format(use.ion): quantity for pattern, quantity in _ION_VARIABLES.items()}
            for name in (name for name in (*use.reads, *use.writes) if name not in self.ion_names):
                if name not in quantities:
                    raise use.place.error(f"USEION {use.ion}: {name} is none of {', '.join(quantities)}")
                flat = self.ion_names[name] = f"{make_unique_name(use.ion)}_ion.{quantities[name]}"
                is_current = quantities[name] == "current_density"
                value = symbol(flat) / TO_DENSITY if is_current else symbol(flat)
                is_copy = quantities[name] == "reversal" and name in reads and name not in self._written
                is_loaded = name in reads or quantities[name] != "reversal"
                unit = self._current_unit if is_current else "mV" if quantities[name] == "reversal" else "mM"
                slot = self._add_lasting(name, unit, value if is_loaded and not is_current else ZERO)
                if name in writes and is_current:
                    self.currents[slot] = make_unique_name(use.ion), 1
                elif name in writes and not is_copy:
                    if self.source.is_point:
                        raise use.place.error(f"a POINT_PROCESS that writes {name} is not supported; only i{use.ion}")
                    self.ion_values[slot], self.labels[slot] = flat, slot.name
                    slot.name = slot.name if quantities[name] == "reversal" else flat
                if name in reads and slot not in self.ion_values:
                    self.fresh[slot] = value
                    del self.lasting[slot]

    def _add_pointers(self) -> None:
        for name, place in self.source.pointers.items():
            declaration = self.source.declarations.get(name) or Declaration("ASSIGNED", None, 0.0, "", place)
            if name in self.named or declaration.size or declaration.kind not in ("PARAMETER", "ASSIGNED"):
                raise place.error(f"POINTER {name} must be a scalar that is declared in ASSIGNED or PARAMETER")
            if name in self._written:
                raise place.error(f"the file assigns to POINTER {name}, and a pointer is read-only")
            own_name = self._name(name)
            self.read_only.add(self._add(name, symbol(own_name), place, own_name))
            self.pointers[own_name], self.units[own_name] = name, declaration.unit

    def _declare(self, name: str, declaration: Declaration) -> None:
        kind, size, value, unit, place = declaration
        if len(self.lasting) + len(self.parameters) + (size or 1) > MAX_VARIABLES:
            raise place.error(f"a mechanism may have {MAX_VARIABLES} variables and elements of arrays")
        own_names = [self._name(name)] if size is None else [self.new_name(f"{name}_{i}") for i in range(size)]
        self.named[name] = Variable([Slot(own, constant(value), place) for own in own_names], size is not None)
        for slot in self.named[name].slots:
            self.units[slot.name] = unit
            if kind == "PARAMETER" or (kind == "ASSIGNED" and name not in self._written):
                self._make_parameter(slot, name, self.chosen.get(slot.name, value))
                self.optional.update([slot.name] if kind == "ASSIGNED" or name in self._written else [])
            if kind == "STATE" or name in self._written:
                self.lasting[slot] = name
            if name in self._written and self.source.is_shared(name):
                self.sharing.names[slot] = name

    def _make_parameter(self, slot: Slot, name: str, value: float) -> None:
        self.parameters[slot.name] = value
        slot.value = constant(value) if slot.name in self.numbers else symbol(slot.name)
        if name in self._written:
            self.labels[slot], slot.name = slot.name, self.new_name(f"{slot.name}_now")

    def _add_states(self) -> None:
        declarations = self.source.declarations
        for name in (name for name, declaration in declarations.items() if declaration.kind == "STATE"):
            slots, is_array = self.named[name]
            if slots[0] in self.read_only or slots[0] is self.v:
                raise declarations[name].place.error(f"{name} cannot be a STATE")
            derivatives = [Slot(self.new_name(f"D{self.labels.get(s, s.name)}"), ZERO, s.place) for s in slots]
            self.named[f"{name}'"] = Variable(derivatives, is_array)
            self.states |= zip(slots, derivatives, strict=True)
            self.lasting |= dict.fromkeys(derivatives if f"{name}'" in self._written else (), f"{name}'")
