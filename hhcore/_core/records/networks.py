"""The records of networks. A *batched* array has a row for each network, or one row that all networks share."""

from enum import IntEnum, auto
from typing import Annotated, NamedTuple

from .basics import Indices, Integers, Numbers, Span, WritableNumbers

MAX_EPOCH_STEPS = 64  # the most steps between two exchanges of spikes
MAX_RESPONSES = 4
CORE_TASK_ROWS = 512  # nodes of the core of a `GapCircuit` in one task
# Values of `PendingSpike.delay` that select the delays of the projection, and the connections that remain:
LATER_CONNECTIONS = -1  # those that are due in the current step or later
ALL_CONNECTIONS = -2  # all connections of the source


class Role(IntEnum):
    CELLS = 0
    POISSON = auto()  # its tiles only evaluate one waveform, the rate in Hz
    TRAINS = auto()  # it has no tiles


class PopulationLayout(NamedTuple):
    """One population in every network of a partition: member = network * size + cell."""

    role: Role
    size: int
    first_cell: int  # the index of its first sender; sources are numbered after all cells
    first_compartment: int
    is_coupled: bool  # by graded synapses or gap junctions, so that its tiles step in lockstep with others
    node_slots: Indices  # the slot of each node of a cell, if the population has gap junctions
    seed: int  # of a Poisson source; the next two fields are offsets of its member rows
    remaining_hazard: int  # the integral of the rate that remains until the next spike
    draw_count: int  # the position in the random stream
    train_cells: Indices
    train_times: Numbers  # ms, sorted
    previous_states: Indices  # for each receptor group, the offset of its states one step earlier, or -1


class LinearResponse(NamedTuple):
    """The row offsets of a receptor state that decays exponentially, and of a second one that it feeds."""

    upstream: int
    downstream: int  # -1 if there is only one state


class ProjectionLayout(NamedTuple):
    """The connections of a projection that end on one receptor group, sorted by source and then by delay."""

    pre: int  # indices of populations
    post: int
    receptors: int  # an index into `Layout.receptors`, used if there are no `responses`
    source_starts: Indices  # the first connection of each source, and then the number of connections
    targets: Indices  # batched; the cell, plus 2³² times the receptor's slot in the first member
    weights: Numbers  # batched, in rows of `weight_width`
    weight_width: int  # 1, or the number of connections
    delays: Numbers  # steps; batched, in rows of `delay_width`
    delay_width: int
    responses: Annotated[Integers, LinearResponse]  # empty if the events are nonlinear
    kinetics: Numbers  # batched; for each response: two decay rates and the transfer rate (per step), and two jumps
    plasticity: Numbers  # batched: u, tau_recovery and tau_facilitation; empty without plasticity
    history: WritableNumbers  # with plasticity, for each member of `pre`: use, resources, and its last spike's time
    learning: int  # an index among the `LearningLayout`s, whose weights replace `weights`; or -1
    connections: Indices  # with learning: the index of each in its projection, shaped as `targets`


class LearningLayout(NamedTuple):
    """The learning rule and the states of a whole projection, whose connections are in the order of its pairs."""

    post: int
    first_target: int  # the first cell of `post` that this MPI rank has
    target_starts: Indices  # the first of `target_connections` for each cell, and then their number
    target_connections: Indices
    constants: Numbers  # the parameters of the rule; NaN for each of the `parameter_count` that are arrays
    parameters: Numbers  # batched; those, for each of `parameter_width` connections
    parameter_count: int
    parameter_width: int  # 1, or the number of connections
    synapses: WritableNumbers  # the states of each connection
    targets: WritableNumbers  # the states of each cell of `post`


class ConnectionGroup(NamedTuple):
    """Graded synapses with one slot and reversal potential, and the same total conductance on each of `cells`."""

    cells: Span
    slot: int  # for the first member
    connections: Span  # empty if the connections and weights are those of the previous group


class GradedProjection(NamedTuple):
    """Without `connection_groups` it is a *layer*: one connection to `slot` in each member of `post`.

    The `weights` and `reversals` of a layer always have a row for each network.
    """

    pre: int
    post: int
    activation_offset: int  # of the presynaptic state in the tiles of `pre`
    slot: int
    connection_groups: Annotated[Integers, ConnectionGroup]
    sources: Indices  # cells or, in a layer, members
    weights: Numbers  # batched, µS
    reversals: Numbers  # batched, mV; one for each connection group
    shunt_offset: int = 0  # from V, of the node field that receives the conductances; 0 for SHUNT
    source_offset: int = 0  # the same for SOURCE


class Resistor(NamedTuple):
    first: int  # nodes
    second: int
    edge: int  # parallel resistors share one edge


class NodeElimination(NamedTuple):
    """The elimination of a node with at most two neighbours. A missing one is the dummy node and edge."""

    node: int
    first: int
    first_edge: int
    second: int
    second_edge: int
    fill_edge: int  # the edge between the neighbours


class CircuitSection(NamedTuple):
    """Consecutive nodes, and the eliminations that involve no others. The last has no nodes, and all that remain."""

    nodes: Span
    eliminations: Span


class GapCircuit(NamedTuple):
    """The nodes of all populations with gap junctions, by population, cell and node. The dummy node follows them."""

    node_count: int
    edge_count: int
    gap_count: int  # the first `gap_count` resistors are gap junctions, and the others axial
    resistors: Annotated[Integers, Resistor]
    conductances: Numbers  # batched, µS
    eliminations: Annotated[Integers, NodeElimination]
    round_starts: Indices  # for a GPU: of each run of independent eliminations, and then their number
    core_nodes: Indices  # the nodes that are not eliminated
    core_edges: Annotated[Integers, Resistor]  # for a GPU
    # For the CPU. An *entry* has a neighbour for each of the LANES nodes in a slice of the core.
    sections: Annotated[Integers, CircuitSection]
    slice_starts: Indices  # the first entry of each slice, and then the number of entries
    entry_columns: Indices  # indices into `core_nodes`; padding has the node itself, and the dummy edge
    entry_edges: Indices


class NetworkArrays(NamedTuple):
    """The arrays of a partition of a batch of networks."""

    network_count: int
    dt: float
    second_order: bool
    epoch_steps: int  # at most the shortest delay from a cell, but at least 1
    cell_count: int  # in one network
    sender_count: int  # cells and sources in one network; a spike's `member` is network * sender_count + sender
    compartment_count: int
    v: WritableNumbers  # a row for each network
    injected: Numbers
