"""Finding where NEURON's sharing of a GLOBAL or LOCAL variable among instances changes a mechanism's result."""

from collections.abc import Set

from ...formula.expression import symbol
from ...formula.graphs import find_reachable
from .machine import Tables
from .phases import phases_of
from .tokens import Place
from .variables import Variables


def find_shared_read(variables: Variables, tables: Tables, uniform_names: Set[str]) -> tuple[str, Place] | None:
    """Return a variable, and where it is read, through which one instance's value reaches another's states or currents.

    `variables` have been through `phases_of`. `uniform_names` are the symbols that are equal in all instances.
    """
    log, uniform_slots = variables.sharing, set(variables.sharing.names)
    while varying_slots := {
        slot
        for slot in uniform_slots
        if not log.dependencies.get(slot, set()) <= uniform_names | {x.name for x in uniform_slots}
    }:
        uniform_slots -= varying_slots
    if not (reads := {log.names[slot]: place for slot, place in log.stale_reads.items() if slot not in uniform_slots}):
        return None
    traced = Variables(variables.source, variables.chosen, variables.numbers)
    traced.sharing.markers = {name: symbol(f"#shared {name}") for name in reads}
    phases, graph = phases_of(traced, tables), dict[str, frozenset[str]]()
    events = phases.events
    for table in (phases.starts, phases.updates, phases.rates, phases.currents, events.on_event, events.on_due):
        for slot, formula in table.items():
            graph[slot.name] = graph.get(slot.name, frozenset()) | formula.symbols
    outputs = {slot.name for slot in (*traced.currents, *traced.states, *traced.ion_values)} & graph.keys()
    symbols = frozenset().union(*(graph[name] for name in outputs | find_reachable(outputs, graph)))
    return next(((name, place) for name, place in reads.items() if traced.sharing.markers[name].name in symbols), None)
