# Applies the learning rules of _methods/learning.py. A network that has one uses epochs of one step.
#
# Before a step, the spikes that are due in it become `Arrival`s, which deliver the weights of that moment. After it,
# when the spikes of the targets are known, `commit_learning` updates the connections, a block at a time.
#
# With a delay below dt, an arrival may be due in the step in which its spike is detected. It is committed with that
# step, and queued again for its one connection, with the weight that it delivers as a factor of its efficacy.

from .network cimport Arrival, DynamicArray, Learning, Network, PendingSpike, RuleProgram, get_batch_offset
from .network cimport reserve_capacity
from .records cimport BLOCK, LearningLayout, ProjectionLayout
from .vector cimport LANES, Index, prefetch_for_write

# from formulas.pxi: run_program
# from spike_queue.pxi: add_pending_spike, get_delays

# The inputs of a rule: the three states of a connection, the three of its target, and the time. Parameters follow.
cdef enum:
    STATE_COUNT = 3
    SPIKE_TIME_COLUMN = 1
    PENDING_COLUMN = 2
    TIME_INPUT = 6


cdef inline void load_rule_inputs(
    const LearningLayout* layout, const RuleProgram* program, Index lane, Index batch_row, Index connection, Index cell,
    double time
) noexcept nogil:
    cdef const double* synapse = get_synapse(layout, batch_row, connection)
    cdef const double* target = get_target(layout, batch_row, cell)
    cdef Index index, count = layout.parameter_count
    cdef const double* parameters = layout.parameters + (count * connection if layout.parameter_width > 1 else 0)
    parameters += get_batch_offset(batch_row, count * layout.parameter_width, layout.n_parameters)
    for index in range(STATE_COUNT):
        program.inputs[index * BLOCK + lane] = synapse[index]
        program.inputs[(STATE_COUNT + index) * BLOCK + lane] = target[index]
    program.inputs[TIME_INPUT * BLOCK + lane] = time
    for index in range(count):
        program.inputs[(TIME_INPUT + 1 + index) * BLOCK + lane] = parameters[index]


cdef inline void run_rule(const RuleProgram* program, Index lane_count) noexcept nogil:
    run_program(program.tile, program.body, 0, (lane_count + LANES - 1) // LANES)


cdef inline double* get_synapse(const LearningLayout* layout, Index batch_row, Index connection) noexcept nogil:
    return layout.synapses + STATE_COUNT * (batch_row * layout.n_target_connections + connection)


cdef inline double* get_target(const LearningLayout* layout, Index batch_row, Index cell) noexcept nogil:
    return layout.targets + STATE_COUNT * (batch_row * (layout.n_target_starts - 1) + cell)


cdef void load_learning(Learning* learning) noexcept nogil:
    cdef Index row
    learning.arrivals.count = learning.pending_targets.count = 0
    for row in range(learning.layout.n_targets // STATE_COUNT):
        if learning.layout.targets[STATE_COUNT * row + PENDING_COLUMN]:
            append_pending_target(learning, row)


cdef void append_pending_target(Learning* learning, Index row) noexcept nogil:
    if reserve_capacity(&learning.pending_targets, 1, sizeof(Index)):
        (<Index*>learning.pending_targets.items)[learning.pending_targets.count] = row
        learning.pending_targets.count += 1


cdef void record_target_spike(Learning* learning, Index batch_row, Index cell, double time) noexcept nogil:
    cdef double* target = get_target(&learning.layout, batch_row, cell)
    cdef Index index
    if not learning.layout.n_target_connections:
        return
    load_rule_inputs(&learning.layout, &learning.on_spike, 0, batch_row, 0, cell, time)
    run_rule(&learning.on_spike, 1)
    for index in range(STATE_COUNT):
        target[index] = learning.on_spike.outputs[index * BLOCK]
    append_pending_target(learning, batch_row * (learning.layout.n_target_starts - 1) + cell)


cdef void list_arrivals(Network* network, Index start_step, Index stop_step) noexcept nogil:
    """Move what is due before `stop_step` from the pending spikes of the learning projections to their arrivals.

    A spike for one connection that was due before `start_step` has been committed. It is listed only for a whole step.
    """
    cdef DynamicArray* queue
    cdef PendingSpike* spike
    cdef Index projection, index, remaining_count
    cdef bint is_committed
    for projection in range(network.n_projections):
        if network.projections[projection].learning < 0:
            continue
        queue, remaining_count = network.shards[0].pending_spikes + projection, 0
        for index in range(queue.count):
            spike = <PendingSpike*>queue.items + index
            is_committed = spike.connection >= 0 and spike.due < start_step
            if spike.due < stop_step and (start_step < stop_step or not is_committed):
                append_arrivals(network, projection, spike, stop_step, is_committed)
            if spike.connections.start < spike.connections.stop:
                (<PendingSpike*>queue.items)[remaining_count] = spike[0]
                remaining_count += 1
        queue.count = remaining_count


cdef void append_arrivals(
    const Network* network, Index index, PendingSpike* spike, Index stop_step, bint is_committed
) noexcept nogil:
    cdef const ProjectionLayout* projection = network.projections + index
    cdef Learning* learning = network.learning + projection.learning
    cdef Index batch_row = spike.member // network.populations[projection.pre].layout.size
    cdef Index offset = get_batch_offset(
        batch_row, projection.source_starts[projection.n_source_starts - 1], projection.n_targets
    )
    cdef const double* delays = get_delays(projection, batch_row)
    cdef double delay, spike_step = spike.time / network.arrays.dt
    cdef Arrival* arrival
    cdef Index k, cell

    if not reserve_capacity(&learning.arrivals, spike.connections.stop - spike.connections.start, sizeof(Arrival)):
        return
    for k in range(spike.connections.start, spike.connections.stop):
        delay = delays[k] if spike.delay < 0 else spike.delay
        spike.due = spike_step + delay
        if spike.due >= stop_step:
            return
        arrival = <Arrival*>learning.arrivals.items + learning.arrivals.count
        cell = learning.layout.first_target + <unsigned>projection.targets[offset + k]
        arrival[0] = Arrival(
            index, spike.member, batch_row, k, -1, cell, -1, spike.time, delay, spike.due, spike.efficacy, 1,
            spike.efficacy,
        )
        if not is_committed:
            arrival.connection = projection.connections[offset + k]
            arrival.weight = get_synapse(&learning.layout, batch_row, arrival.connection)[0]
            if learning.has_repeats:
                apply_earlier_arrival(learning, arrival, network.arrays.dt)
            arrival.delivered = spike.efficacy * arrival.weight
        learning.arrivals.count += 1
        spike.connections.start += 1


cdef void apply_earlier_arrival(const Learning* learning, Arrival* arrival, double dt) noexcept nogil:
    """Depress `arrival.weight` for the latest arrival at its connection in this step, if there is one."""
    cdef Index* latest = learning.latest_arrivals + arrival.batch_row * learning.layout.n_target_connections
    cdef Index index = latest[arrival.connection]  # it is never cleared, so it may refer to another connection
    cdef const Arrival* earlier = <const Arrival*>learning.arrivals.items + index
    cdef const RuleProgram* program = &learning.on_arrival
    latest[arrival.connection] = learning.arrivals.count
    if index >= learning.arrivals.count:
        return
    if earlier.connection == arrival.connection and earlier.member == arrival.member:
        load_rule_inputs(
            &learning.layout, program, 0, earlier.batch_row, earlier.connection, earlier.cell, earlier.due * dt
        )
        program.inputs[0], program.inputs[(STATE_COUNT + PENDING_COLUMN) * BLOCK] = earlier.weight, 0
        run_rule(program, 1)
        arrival.weight, arrival.earlier = program.outputs[0], index


cdef void commit_learning(Network* network, Index step) noexcept nogil:
    """Apply all arrivals and spikes before `step`. All spikes before it must have been enqueued."""
    cdef Learning* learning
    cdef double tie_interval
    cdef Index index
    for index in range(network.n_learning):
        network.learning[index].first_late = network.learning[index].arrivals.count
    list_arrivals(network, step, step)
    for index in range(network.n_learning):
        learning = network.learning + index
        commit_arrivals(network, learning)
        tie_interval = learning.layout.constants[learning.layout.n_constants - 1]
        commit_target_spikes(learning, step * network.arrays.dt - tie_interval)


cdef void commit_arrivals(Network* network, Learning* learning) noexcept nogil:
    """A block ends before a connection would repeat in it."""
    cdef const Arrival* arrivals = <const Arrival*>learning.arrivals.items
    cdef const RuleProgram* program = &learning.on_arrival
    cdef const Arrival* arrival
    cdef double* synapse
    cdef Index index, lane, first = 0, count, total = learning.arrivals.count
    while first < total:
        count = 0
        while count < min(total - first, <Index>BLOCK) and arrivals[first + count].earlier < first:
            arrival = arrivals + first + count
            load_rule_inputs(
                &learning.layout, program, count, arrival.batch_row, max(arrival.connection, 0), arrival.cell,
                arrival.due * network.arrays.dt,
            )
            count += 1
        run_rule(program, count)
        for lane in range(count):
            arrival = arrivals + first + lane
            if arrival.connection >= 0:
                synapse = get_synapse(&learning.layout, arrival.batch_row, arrival.connection)
                for index in range(STATE_COUNT):
                    synapse[index] = program.outputs[index * BLOCK + lane]
            if first + lane >= learning.first_late:
                add_pending_spike(
                    network, arrival.projection, arrival.member, arrival.spike_time,
                    arrival.efficacy * program.outputs[STATE_COUNT * BLOCK + lane], arrival.delay, arrival.position,
                )
        first += count
    learning.arrivals.count = 0


cdef void commit_target_spikes(Learning* learning, double stop_time) noexcept nogil:
    """A spike from `stop_time` (ms) on stays pending, since an arrival in the next step may tie with it."""
    cdef const LearningLayout* layout = &learning.layout
    cdef const Index* connections
    cdef Index* rows = <Index*>learning.pending_targets.items
    cdef Index index, first, count, lane, cell, batch_row, remaining_count = 0, size = layout.n_target_starts - 1
    for index in range(learning.pending_targets.count):
        batch_row, cell = rows[index] // size, rows[index] % size
        if get_target(layout, batch_row, cell)[SPIKE_TIME_COLUMN] >= stop_time:
            rows[remaining_count] = rows[index]
            remaining_count += 1
            continue
        first = layout.target_starts[cell]
        while first < layout.target_starts[cell + 1]:
            count = min(layout.target_starts[cell + 1] - first, <Index>BLOCK)
            connections = layout.target_connections + first
            for lane in range(count):  # a short loop keeps more cache misses in flight than the next one
                prefetch_for_write(get_synapse(layout, batch_row, connections[lane]))
                prefetch_for_write(get_synapse(layout, batch_row, connections[lane]) + STATE_COUNT - 1)
            for lane in range(count):
                load_rule_inputs(layout, &learning.on_commit, lane, batch_row, connections[lane], cell, 0)
            run_rule(&learning.on_commit, count)
            for lane in range(count):
                get_synapse(layout, batch_row, connections[lane])[0] = learning.on_commit.outputs[lane]
            first += count
        get_target(layout, batch_row, cell)[PENDING_COLUMN] = 0
    learning.pending_targets.count = remaining_count
