"""The module that connects populations, which is the same for every network, and the arguments of its kernels."""

import functools

from ...._core.records import NodeElimination, Resistor
from ...._methods.receptors import solve_cascade
from ....formula.expression import symbol
from ..functions import print_function
from ..source import QUEUE, build_preamble, declare_record, read_header
from ..structs import Struct

EXPANSION = Struct("Expansion", {QUEUE: "queue", "Index": "chunk_start chunk_stop", "double": "dt"})
COMMIT = Struct(
    "Commit", {"const Learning*": "learning", "QueueHeader*": "header", "Index": "step member_count", "double": "dt"}
)
MEMORY_VIEW = Struct("MemoryView", {"double*": "memory", "Index": "member_stride offset_stride"})

# `size` is that of the population, and `totals` has a row of `total_count` for each network.
GRADED_SUM = Struct(
    "GradedSum",
    {
        MEMORY_VIEW: "pre",
        "Index": "size network_count group_count total_count width weight_stride activation_offset",
        "const Span*": "connections",
        "const Index*": "sources",
        "const double*": "weights",
        "double*": "totals",
    },
)
GRADED_TARGETS = Struct(
    "GradedTargets",
    {
        MEMORY_VIEW: "post",
        "Index": "size network_count target_count total_count reversal_stride shunt source",
        "const Index*": "targets starts total_indices",
        "const double*": "totals reversals",
    },
)

LISTS = Struct("Lists", {"const Index*": "starts items"})  # the items of key k are those from starts[k] on
JOINED_POPULATION = Struct(  # the last five are offsets of node fields from V
    "JoinedPopulation",
    {
        MEMORY_VIEW: "view",
        "const Index*": "slots",
        "Index": "first_node size node_count diagonal right result gap_current operand",
    },
)
CIRCUIT = Struct(  # the fields of `GapCircuit` keep their meaning
    "Circuit",
    {
        "Index": "step node_count edge_count population_count round_count core_node_count core_edge_count work_size "
        "edge_stride conductance_stride",
        "const QueueHeader*": "header",
        "const JoinedPopulation*": "populations",
        "const NodeElimination*": "eliminations",
        "const Resistor*": "resistors core_edges",
        "const Index*": "round_starts core_nodes",
        "const double*": "conductances edge_conductances",
        "double*": "work",
        LISTS: "fills eliminated_neighbours core_neighbours gaps",
    },
)


@functools.cache
def build_network_source() -> str:
    structs = EXPANSION, COMMIT, MEMORY_VIEW, GRADED_SUM, GRADED_TARGETS, LISTS, JOINED_POPULATION, CIRCUIT
    declarations = [*map(declare_record, (NodeElimination, Resistor)), *(x.declaration for x in structs)]
    headers = map(read_header, ("expansion.cuh", "learning.cuh", "graded.cuh", "gap_junctions.cuh"))
    return "\n".join([build_preamble(), *declarations, _print_cascade(), *headers])


def _print_cascade() -> str:
    """Return the closed form with which linear receptors step."""
    names = "x", "y", "x_rate", "y_rate", "gain", "h"
    solutions = solve_cascade(*map(symbol, names))
    formulas = {f"{name}_{field}": x for name, solution in solutions.items() for field, x in solution._asdict().items()}
    return print_function("solve_cascade", names, "Cascade", formulas)
