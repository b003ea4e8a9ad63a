# The working state of one partition: the networks of a batch that are stepped together.

from libc.stdlib cimport realloc

from .records cimport (
    Action, GapCircuit, GradedProjection, LearningLayout, NetworkArrays, PopulationLayout, ProjectionLayout, Span,
)
from .thread_pool cimport Pool
from .tile cimport Tile
from .vector cimport Index, unlikely_, vec


# A growable array, so that the number of simultaneous spikes has no fixed limit.
cdef struct DynamicArray:
    void* items
    Index count, capacity
    bint overflowed

# A spike that has not yet been delivered to all of its connections in one projection.
cdef struct PendingSpike:
    Index member  # of the presynaptic population
    double time  # ms
    double efficacy  # the factor that short-term plasticity applies to the weights
    double delay  # steps, for all of its connections; negative to use `ProjectionLayout.delays`
    Index connection  # the only connection that it applies to, or -1 for all connections of its source
    Span connections  # those that remain to be delivered
    double due  # steps; no remaining connection is due earlier

# A spike that is due at one connection of a learning projection.
cdef struct Arrival:
    Index projection, member, batch_row
    Index position  # in the `ProjectionLayout`
    Index connection  # in the `LearningLayout`, or -1 if the arrival has been committed
    Index cell
    Index earlier  # the index of the previous arrival at the same connection in this step, or -1
    double spike_time  # ms
    double delay, due  # steps
    double efficacy, weight
    double delivered  # their product

# The bytecode of one update of a learning rule. It has a block for each input and each output.
cdef struct RuleProgram:
    const Tile* tile
    Span body
    double* inputs
    const double* outputs

cdef struct Learning:
    LearningLayout layout
    RuleProgram on_arrival, on_spike, on_commit
    DynamicArray arrivals  # of the current step
    Index first_late  # during a commit, the arrivals from this index on have not been delivered
    DynamicArray pending_targets  # the rows of `layout.targets` that have a pending spike
    bint has_repeats  # whether a connection may have several arrivals in one step
    Index* latest_arrivals  # for each connection, an index into `arrivals`

cdef struct Population:
    PopulationLayout layout
    Span tiles  # indices into `Network.tiles`
    Index tile_members  # the number of members in each tile
    double** member_memory  # coupled populations only: each member's address, `tile.memory` plus its index
    Span nodes  # of its cells in the `GapCircuit`
    const Action* waiting_action  # the collective action at which its tiles have stopped, or NULL
    Index next_spike  # index into `layout.train_times`

# The tiles that one thread advances during an epoch, and their events.
cdef struct Shard:
    Span* tiles  # for each population
    DynamicArray* pending_spikes  # for each projection
    DynamicArray linear_events, nonlinear_events

# What one task of conjugate gradients has summed. It fills a cache line.
cdef struct CoreSums:
    double norm, max_change, curvature
    double padding[5]

# A value for each node of the core, in the order of `GapCircuit.core_nodes`.
cdef struct CoreWork:
    vec* ground  # conductance to ground, µS
    vec* inverse  # 1 / diagonal
    vec* v
    vec* residual  # nA
    vec* change  # the residual times `inverse`, mV
    vec* direction
    vec* product  # the matrix times `direction`
    vec* entries  # the conductances of the slices, µS
    CoreSums* sums

# The work arrays of one network. Each ends with a dummy entry of 0, to which a missing neighbour or edge refers.
cdef struct CircuitWork:
    const GapCircuit* circuit
    Pool* pool
    double* ground  # conductance to ground, µS
    double* inverse  # 1 / pivot
    double* current  # the right side, nA
    double* v
    double* product  # scratch for the derivatives
    double* edges  # conductances, µS
    double* initial_edges  # the same before any elimination
    CoreWork core

cdef struct Network:
    NetworkArrays arrays
    Population* populations
    ProjectionLayout* projections
    GradedProjection* graded
    Learning* learning
    Shard* shards  # shard 0 has the events of all coupled populations
    Tile** tiles
    Index n_populations, n_projections, n_graded, n_learning, n_shards, n_tiles
    Index* last_linear_events  # the head of the list of linear events, for each tile and step of an epoch
    double* activations  # scratch for the presynaptic activations of one graded projection
    GapCircuit circuit
    CircuitWork* circuit_work  # for each network
    double** node_addresses  # for each network, the address of V at each node of `circuit`
    Pool* pool  # that advances the shards, or NULL
    Pool* coupling_pool  # the same, unless the coupled populations are too small to gain from it
    Span run  # the steps of the current run; between runs, `stop` is the current step
    DynamicArray spikes  # all spikes since the last `pop_spikes`


cdef inline bint reserve_capacity(DynamicArray* array, Index extra_count, size_t item_size) noexcept nogil:
    """Make space for `extra_count` more items. If that fails, set `array.overflowed` and return False."""
    cdef void* items
    if unlikely_(array.count + extra_count > array.capacity):
        items = realloc(array.items, 2 * (array.count + extra_count) * item_size)
        if not items:
            array.overflowed = True
            return False
        array.items, array.capacity = items, 2 * (array.count + extra_count)
    return True


cdef inline Index get_batch_offset(Index network, Index width, Index length) noexcept nogil:
    """Return the offset of the row of `network` in an array of `length` values, in rows of `width`.

    An array with a single row is shared by all networks.
    """
    return network * width if length > width else 0
