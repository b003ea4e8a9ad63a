"""The equations of a file, written as a mechanism."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from ...description.constants import DEFAULT_TEMPERATURE
from ...description.imported import ImportedMechanism
from ...description.mechanism import NONSPECIFIC
from ...errors import FormatError
from ...formula.expression import ZERO, Expr, constant, replace_all_nodes, symbol, walk
from ...formula.printer import format_formulas, make_unique_name
from .dynamics import Dynamics
from .exponentials import cap_exponentials
from .phases import Phases
from .pointers import get_pointer_definitions
from .variables import TEMPERATURE, TO_DENSITY, Slot, Variables

_TABLES = (
    "states",
    "define",
    "currents",
    "fluxes",
    "sets",
    "initial",
    "on_event",
    "on_due",
    "diffusion",
    "cross_sections",
)


def build_mechanism(
    name: str, variables: Variables, phases: Phases, chosen: Mapping[str, Any], seed: int | None
) -> ImportedMechanism:
    """`chosen` are the parameters that the user gave."""
    writer = _Writer(variables, phases)
    tables = writer.tables()
    read = frozenset().union(*(formula.symbols for table in tables.values() for formula in table.values()))
    parameters = {
        key: chosen.get(key, value)
        for key, value in variables.parameters.items()
        if key not in variables.numbers and (key in read or key in chosen or key not in variables.optional)
    }
    tables["define"] = {key: value for key, value in tables["define"].items() if key not in parameters}
    texts = writer.spelled(tables)
    texts["define"] |= get_pointer_definitions(variables, read)
    source, known = variables.source, {*parameters, *tables["states"], *texts["define"], "weight"}
    ions = {make_unique_name(use.ion): 0 for use in source.ions}
    for use in (use for use in source.ions if use.valence):
        if use.valence not in range(-8, 9):
            raise use.place.error(f"VALENCE must be a whole number from -8 to 8, got {use.valence:g}")
        ions[make_unique_name(use.ion)] = int(use.valence)
    sides = (flat.partition("_ion.") for flat in variables.ion_names.values())
    return ImportedMechanism(
        name,
        parameters=parameters,
        point=source.is_point,
        units={key: unit for key, unit in variables.units.items() if key in known},
        ions=ions,
        by_nernst=sorted({ion for ion, _, quantity in sides if quantity in ("inside", "outside")}),
        due=phases.events.due.name if phases.events.due else None,
        temperature=DEFAULT_TEMPERATURE if TEMPERATURE.name in variables.numbers else None,
        random={key: role for key, (role, _) in variables.random.items() if key in tables["states"]},
        seed=seed,
        **texts,
    )


class _Writer:
    def __init__(self, variables: Variables, phases: Phases) -> None:
        self._variables, self._phases, self._dynamics = variables, phases, Dynamics(variables, phases)
        self._tables: dict[str, dict[str, Expr]] = {table: {} for table in _TABLES}

    def tables(self) -> dict[str, dict[str, Expr]]:
        variables, dynamics, tables = self._variables, self._dynamics, self._tables
        self._write_currents()
        self._write_ion_values()
        due = [symbol(self._phases.events.due.name)] if self._phases.events.due else []
        dynamics.include([*tables["currents"].values(), *tables["sets"].values(), *due])
        dynamics.include(map(dynamics.value, [*variables.ion_values, *self._phases.rates.keys() & variables.lasting]))
        self._write_followers()
        self._write_states()
        self._write_random_states()

        keys = [(table, key) for table in _TABLES for key in tables[table]]
        formulas = [tables[table][key] for table, key in keys]
        bounded = replace_all_nodes(formulas, dynamics.bounds) if dynamics.bounds else formulas
        is_reset = [
            table == "initial" or (table == "sets" and key in x.symbols)
            for (table, key), x in zip(keys, formulas, strict=True)
        ]
        kept = [old if stays else new for old, new, stays in zip(formulas, bounded, is_reset, strict=True)]
        for (table, key), formula in zip(keys, cap_exponentials(kept), strict=True):
            tables[table][key] = formula
        return tables

    def spelled(self, tables: Mapping[str, Mapping[str, Expr]]) -> dict[str, Any]:
        names = {formula: name for name, formula in reversed(list(tables["define"].items())) if formula.args}
        counter = itertools.count(1)
        roots = [formula for table in tables.values() for formula in table.values()]
        if unspellable := _not_finite(roots):
            key = next(key for table in tables.values() for key, x in table.items() if x in unspellable)
            slot = next((slot for slot in self._variables.lasting if slot.name == key), None)
            raise (slot or self._variables.source).place.error(f"part of the formula for {key} is no finite number")
        texts, shared = format_formulas(roots, names, lambda: self._variables.new_name(f"_{next(counter)}"))
        spelled = {table: {key: texts[x] for key, x in formulas.items()} for table, formulas in tables.items()}
        return spelled | {"define": spelled["define"] | shared}

    def _write_currents(self) -> None:
        variables, currents = self._variables, self._tables["currents"]
        for slot, (ion, direction) in variables.currents.items():
            current = self._tables["define"][slot.name] = self._dynamics.closed(self._phases.currents[slot], slot)
            if f"{ion}_ion.current_density" in current.symbols:
                raise slot.place.error(f"{slot.name} is computed from the total {slot.name}, which includes it")
            scaled = direction * (1 if variables.source.is_point else TO_DENSITY) * current
            currents[ion or NONSPECIFIC] = currents.get(ion or NONSPECIFIC, ZERO) + scaled
        alarm = self._dynamics.closed(self._phases.alarm, variables.v)
        if (total := currents.pop(NONSPECIFIC, ZERO) + alarm) is not ZERO:
            currents[NONSPECIFIC] = total

    def _write_ion_values(self) -> None:
        for slot, flat in self._variables.ion_values.items():
            value, is_reversal = self._dynamics.value(slot), slot.name != flat
            if value is not symbol(flat):
                self._tables["sets"][flat] = value
                if not is_reversal:
                    self._tables["initial"][flat] = self._dynamics.start(slot)

    def _write_followers(self) -> None:
        """For recording. One that nothing else needs is left out if it cannot be had for free."""
        variables, dynamics, found = self._variables, self._dynamics, {}
        for slot, name in variables.lasting.items():
            declaration, label = variables.source.declarations.get(name), variables.labels.get(slot, slot.name)
            if not declaration or declaration.kind == "LOCAL" or slot in variables.currents:
                continue
            try:
                value = dynamics.value(slot)
                if slot in variables.states:
                    dynamics.include([value])
            except FormatError:
                continue
            if value is not symbol(label) and dynamics.reads_only_included(value):
                found[label] = value
        unspellable = _not_finite(found.values())
        self._tables["define"] |= {label: value for label, value in found.items() if value not in unspellable}

    def _write_states(self) -> None:
        tables, states = self._tables, self._dynamics.states
        for slot in (slot for slot in self._variables.lasting if slot in states):
            state, name = states[slot], slot.name
            tables["define"].pop(name, None)  # a current that some branch leaves as it was
            tables["fluxes" if "." in name else "states"][name] = state.rate
            start = None if state.start is symbol(name) else state.start
            optional = {"sets": state.reset, "initial": start, "on_event": state.on_event, "on_due": state.on_due}
            for table, formula in optional.items():
                if formula:
                    tables[table][name] = formula
            if slot in self._phases.diffusion:
                self._write_diffusion(slot)

    def _write_diffusion(self, slot: Slot) -> None:
        coefficient, cross_section, place = self._phases.diffusion[slot]
        for table, formula in (("diffusion", coefficient), ("cross_sections", cross_section)):
            self._tables[table][slot.name] = closed = self._dynamics.closed(formula, slot)
            if not self._variables.is_fixed(closed):
                name = self._variables.lasting[slot]
                raise place.error(f"the LONGITUDINAL_DIFFUSION and COMPARTMENT of {name} must be constant during a run")

    def _write_random_states(self) -> None:
        tables, variables = self._tables, self._variables
        read = frozenset().union(*(formula.symbols for table in tables.values() for formula in table.values()))
        names = [name for name in variables.random if name in read]
        if any(variables.random[name][0] == "event" for name in names):
            names.append((count := variables.add_random_state("event_count", 0.0)).name)
            for table in ("on_event", "on_due") if tables["on_due"] else ("on_event",):
                tables[table][count.name] = count + 1
        tables["states"] |= dict.fromkeys(names, ZERO)
        tables["initial"] |= {name: constant(variables.random[name][1]) for name in names}


def _not_finite(formulas: Iterable[Expr]) -> set[Expr]:
    """The parts that hold a number which no text spells."""
    found: set[Expr] = set()
    for node in walk(formulas):
        if not (math.isfinite(node.value) and found.isdisjoint(node.args)):
            found.add(node)
    return found
