# Converts spikes to synaptic events.
#
# A spike is queued once for each projection, and is expanded into events only in the epoch in which they are due. The
# events of a step are ordered by projection, spike and connection, so results depend neither on the boundaries of
# epochs nor on the number of threads.
#
# With a delay below dt, an event may have been due in the previous step. A linear event then adds the missed
# conductance to the coming step, and late_events.pxi does the same for a nonlinear one.

from libc cimport math
from libc.stdint cimport uint32_t
from libc.stdlib cimport qsort

from .network cimport Arrival, DynamicArray, Network, PendingSpike, Population, Shard, get_batch_offset
from .network cimport reserve_capacity
from .records cimport ALL_CONNECTIONS, LATER_CONNECTIONS, MAX_RESPONSES, LinearResponse, ProjectionLayout, Span
from .tile cimport LinearEvent, NonlinearEvent, PendingEvents
from .vector cimport Index, exp, exprel, first_lane, splat

# from late_events.pxi: deliver_late_events, save_receptor_states

# The constants of one `LinearResponse`, as stored in `ProjectionLayout.kinetics`. Rates are per step.
cdef struct Kinetics:
    double upstream_rate, downstream_rate, transfer, upstream_jump, downstream_jump

# The value that each state reaches from an initial value of 1, and its integral over that time (in steps).
cdef struct UnitResponse:
    double upstream, upstream_integral, downstream, downstream_integral
    double transferred, transferred_integral  # the downstream state's response to an upstream state of 1

# The increments of the state at offset `row` before and after the step, for an event of weight 1.
cdef struct Effect:
    Index row
    double before, after

# A spike that reaches consecutive connections at one `time` (steps).
cdef struct Delivery:
    Index batch_row
    Span connections
    double time, efficacy
    const double* weights  # from the first of `connections` on
    Index weight_stride


cdef void enqueue_spike(Network* network, Index population, Index member, double time) noexcept nogil:
    cdef const ProjectionLayout* projection
    cdef double efficacy
    cdef Index index
    for index in range(network.n_projections):
        projection = network.projections + index
        if projection.pre == population:
            efficacy = update_plasticity(network, projection, member, time)
            add_pending_spike(network, index, member, time, efficacy, ALL_CONNECTIONS, -1)


cdef double update_plasticity(
    const Network* network, const ProjectionLayout* projection, Index member, double time
) noexcept nogil:
    """Update the Tsodyks-Markram state of source `member` for a spike at `time` (ms), and return its efficacy.

    All connections of one source see the same intervals, so they share that state.
    """
    if not projection.n_plasticity:
        return 1
    cdef Index size = network.populations[projection.pre].layout.size
    cdef const double* parameters = projection.plasticity + get_batch_offset(member // size, 3, projection.n_plasticity)
    cdef double* history = projection.history + 3 * member
    cdef double use = history[0] * compute_decay(time - history[2], parameters[2])
    cdef double resources = 1 - (1 - history[1]) * compute_decay(time - history[2], parameters[1])
    use += parameters[0] * (1 - use)
    history[0], history[1], history[2] = use, resources * (1 - use), time
    return use * resources


cdef double compute_decay(double time, double tau) noexcept nogil:
    return first_lane(exp(splat(-time / tau))) if tau else 0


cdef inline const double* get_delays(const ProjectionLayout* projection, Index batch_row) noexcept nogil:
    return projection.delays + get_batch_offset(batch_row, projection.delay_width, projection.n_delays)


cdef void add_pending_spike(
    Network* network, Index index, Index member, double time, double efficacy, double delay, Index connection
) noexcept nogil:
    """Queue a spike for projection `index` in every shard, or only in the first if it learns.

    `delay` is in steps. ALL_CONNECTIONS or LATER_CONNECTIONS instead selects the delays of the projection.
    """
    cdef const ProjectionLayout* projection = network.projections + index
    cdef Index shard, size = network.populations[projection.pre].layout.size
    cdef const double* delays = get_delays(projection, member // size)
    cdef Span connections = Span(projection.source_starts[member % size], projection.source_starts[member % size + 1])
    cdef bint skips_delivered = delay == LATER_CONNECTIONS
    cdef double due
    cdef DynamicArray* pending_spikes

    if connection >= 0:
        connections = Span(connection, connection + 1)
    if delay < 0 and projection.delay_width == 1:
        delay = delays[0]
    while connections.start < connections.stop:
        due = time / network.arrays.dt + (delays[connections.start] if delay < 0 else delay)
        if not skips_delivered or due >= network.run.stop:
            for shard in range(network.n_shards if projection.learning < 0 else 1):
                pending_spikes = network.shards[shard].pending_spikes + index
                if reserve_capacity(pending_spikes, 1, sizeof(PendingSpike)):
                    (<PendingSpike*>pending_spikes.items)[pending_spikes.count] = PendingSpike(
                        member, time, efficacy, delay, connection, Span(connections.start, connections.stop), due
                    )
                    pending_spikes.count += 1
            return
        connections.start += 1


cdef void schedule_events(Network* network, Shard* shard, Span steps) noexcept nogil:
    """Create the events of the tiles of `shard` for the epoch `steps`, and drop the spikes that are exhausted."""
    cdef PendingSpike* pending_spikes
    cdef Index projection, index, remaining_count

    shard.linear_events.count = shard.nonlinear_events.count = 0
    for projection in range(network.n_projections):
        if network.projections[projection].learning >= 0:
            expand_arrivals(network, shard, projection, steps.start)
            continue
        pending_spikes, remaining_count = <PendingSpike*>shard.pending_spikes[projection].items, 0
        for index in range(shard.pending_spikes[projection].count):
            if pending_spikes[index].due < steps.stop:
                expand_spike(network, shard, network.projections + projection, pending_spikes + index, steps)
            if pending_spikes[index].connections.start < pending_spikes[index].connections.stop:
                if remaining_count < index:
                    pending_spikes[remaining_count] = pending_spikes[index]
                remaining_count += 1
        shard.pending_spikes[projection].count = remaining_count
    if shard.nonlinear_events.count:
        qsort(shard.nonlinear_events.items, shard.nonlinear_events.count, sizeof(NonlinearEvent), compare_events)
        deliver_late_events(network, shard, steps.start)
    save_receptor_states(network, shard)
    assign_events_to_tiles(network, shard, steps.start)


cdef void expand_spike(
    const Network* network, Shard* shard, const ProjectionLayout* projection, PendingSpike* spike, Span steps
) noexcept nogil:
    """Create the events of `spike` that are due within `steps`, for connections of equal delay at a time."""
    cdef Index batch_row = spike.member // network.populations[projection.pre].layout.size
    cdef const double* delays = get_delays(projection, batch_row)
    cdef const double* weights = projection.weights
    cdef double spike_step = spike.time / network.arrays.dt
    cdef Index weight_stride = projection.weight_width > 1
    cdef UnitResponse full_steps[MAX_RESPONSES]
    cdef Delivery delivery
    cdef Span connections

    weights += get_batch_offset(batch_row, projection.weight_width, projection.n_weights)
    solve_full_steps(projection, batch_row, full_steps)
    while spike.connections.start < spike.connections.stop:
        connections = spike.connections
        spike.due = spike_step + (delays[connections.start] if spike.delay < 0 else spike.delay)
        if spike.due >= steps.stop:
            return
        if spike.delay < 0:
            connections.stop = connections.start + 1
            while connections.stop < spike.connections.stop and delays[connections.stop] == delays[connections.start]:
                connections.stop += 1
        delivery = Delivery(
            batch_row, connections, spike.due, spike.efficacy, weights + connections.start * weight_stride,
            weight_stride,
        )
        deliver_spike(network, shard, projection, &delivery, full_steps, steps.start)
        spike.connections.start = connections.stop


cdef void expand_arrivals(const Network* network, Shard* shard, Index index, Index step) noexcept nogil:
    """Create the events of the learning projection `index`, for consecutive connections of equal time at a time."""
    cdef const ProjectionLayout* projection = network.projections + index
    cdef const DynamicArray* arrivals = &network.learning[projection.learning].arrivals
    cdef const Arrival* first = <const Arrival*>arrivals.items
    cdef const Arrival* end = first + arrivals.count
    cdef UnitResponse full_steps[MAX_RESPONSES]
    cdef Delivery delivery
    cdef Index count, batch_row = -1
    while first < end:
        count = 1
        while (
            first + count < end and first[count].projection == first.projection and first[count].member == first.member
            and first[count].position == first.position + count and first[count].due == first.due
        ):
            count += 1
        if first.projection == index:
            if first.batch_row != batch_row:
                batch_row = first.batch_row
                solve_full_steps(projection, batch_row, full_steps)
            delivery = Delivery(
                batch_row, Span(first.position, first.position + count), first.due, 1, &first.delivered,
                sizeof(Arrival) // sizeof(double),
            )
            deliver_spike(network, shard, projection, &delivery, full_steps, step)
        first += count


cdef inline const Kinetics* get_kinetics(const ProjectionLayout* projection, Index batch_row) noexcept nogil:
    return <const Kinetics*>(
        projection.kinetics + get_batch_offset(batch_row, 5 * projection.n_responses, projection.n_kinetics)
    )


cdef inline void solve_full_steps(
    const ProjectionLayout* projection, Index batch_row, UnitResponse* results
) noexcept nogil:
    cdef const Kinetics* kinetics = get_kinetics(projection, batch_row)
    cdef Index index
    for index in range(projection.n_responses):
        results[index] = solve_response(kinetics + index, projection.responses[index].downstream >= 0, 1)


cdef inline void deliver_spike(
    const Network* network, Shard* shard, const ProjectionLayout* projection, const Delivery* delivery,
    const UnitResponse* full_steps, Index first_step
) noexcept nogil:
    cdef const Kinetics* kinetics = get_kinetics(projection, delivery.batch_row)
    cdef Index count, index, k, connection_count = delivery.connections.stop - delivery.connections.start
    cdef Index step = <Index>max(delivery.time, <double>first_step)
    cdef double age = <double>(step + 1) - delivery.time
    cdef Effect effects[2]

    if not projection.n_responses:
        if reserve_capacity(&shard.nonlinear_events, connection_count, sizeof(NonlinearEvent)):
            append_events(network, shard, projection, delivery, step, first_step, NULL)
    elif reserve_capacity(&shard.linear_events, 2 * projection.n_responses * connection_count, sizeof(LinearEvent)):
        for index in range(projection.n_responses):
            count = compute_effects(projection.responses[index], kinetics + index, full_steps + index, age, effects)
            for k in range(count):
                append_events(network, shard, projection, delivery, step, first_step, effects + k)


cdef inline void append_events(
    const Network* network, Shard* shard, const ProjectionLayout* projection, const Delivery* delivery, Index step,
    Index first_step, const Effect* effect
) noexcept nogil:
    """Append an event for each connection of `delivery` that ends in `shard`. It is nonlinear if `effect` is NULL."""
    cdef Index batch_row = delivery.batch_row
    cdef Span connections = Span(delivery.connections.start, delivery.connections.stop)
    cdef const Population* post = network.populations + projection.post
    cdef Index connection_count = projection.source_starts[projection.n_source_starts - 1]
    cdef Index epoch_steps = network.arrays.epoch_steps
    cdef const Index* targets = projection.targets + get_batch_offset(batch_row, connection_count, projection.n_targets)
    cdef const double* weights = delivery.weights
    cdef Index k, tile, slot, weight_stride = delivery.weight_stride, first_tile = post.tiles.start
    cdef Index* last_linear_events = network.last_linear_events + step - first_step
    cdef uint32_t member, first_member = <uint32_t>(batch_row * post.layout.size), members = <uint32_t>post.tile_members
    cdef Span shard_tiles = shard.tiles[projection.post]
    cdef DynamicArray* events = &shard.linear_events if effect else &shard.nonlinear_events
    cdef void* items = events.items
    cdef Index count = events.count
    cdef double weight, efficacy = delivery.efficacy, time = delivery.time
    cdef Index due_step = step - (time < step)

    for k in range(connections.start, connections.stop):
        member = first_member + <uint32_t>targets[k]
        tile, slot = first_tile + member // members, (targets[k] >> 32) + member % members
        if not shard_tiles.start <= tile < shard_tiles.stop:
            continue
        weight = efficacy * weights[(k - connections.start) * weight_stride]
        if effect:
            (<LinearEvent*>items)[count] = LinearEvent(
                last_linear_events[tile * epoch_steps], effect.row + slot, weight * effect.before, weight * effect.after
            )
            last_linear_events[tile * epoch_steps] = count + 1
        else:
            (<NonlinearEvent*>items)[count] = NonlinearEvent(
                tile, due_step, projection.receptors, slot, count, time, weight
            )
        count += 1
    events.count = count


cdef inline Index compute_effects(
    LinearResponse response, const Kinetics* kinetics, const UnitResponse* full, double age, Effect* effects
) noexcept nogil:
    """Fill `effects` for an event `age` steps before the end of the step, and return their count.

    `full` is the response over one whole step.
    """
    cdef UnitResponse partial = solve_response(kinetics, response.downstream >= 0, age)
    cdef double upstream = kinetics.upstream_jump * partial.upstream_integral / full.upstream_integral, downstream
    cdef double end = kinetics.upstream_jump * partial.upstream
    effects[0] = Effect(response.upstream, upstream, end - upstream * full.upstream)
    if response.downstream < 0:
        return 1
    downstream = kinetics.downstream_jump * partial.downstream_integral
    downstream += kinetics.upstream_jump * partial.transferred_integral
    downstream = (downstream - upstream * full.transferred_integral) / full.downstream_integral
    end = kinetics.downstream_jump * partial.downstream + kinetics.upstream_jump * partial.transferred
    end -= downstream * full.downstream
    effects[1] = Effect(response.downstream, downstream, end - upstream * full.transferred)
    return 2


cdef UnitResponse solve_response(const Kinetics* kinetics, bint has_downstream, double steps) noexcept nogil:
    """Return the response after `steps`, in the closed form with which the receptors take their own steps."""
    cdef double a = kinetics.upstream_rate * steps, b = kinetics.downstream_rate * steps
    cdef double upstream_mean = compute_mean_decay(a), downstream_mean, transferred, mean
    if not has_downstream:
        return UnitResponse(1 - a * upstream_mean, steps * upstream_mean, 0, 0, 0, 0)
    downstream_mean = compute_mean_decay(b)
    transferred = (1 - (a * upstream_mean if a < b else b * downstream_mean)) * compute_mean_decay(math.fabs(a - b))
    if math.fabs(a) + math.fabs(b) < 2e-4:
        mean = 0.5 - (a + b) / 6 + (a * a + a * b + b * b) / 24
    else:
        mean = ((upstream_mean if a < b else downstream_mean) - transferred) / max(a, b)
    return UnitResponse(
        1 - a * upstream_mean,
        steps * upstream_mean,
        1 - b * downstream_mean,
        steps * downstream_mean,
        kinetics.transfer * steps * transferred,
        kinetics.transfer * steps * steps * mean,
    )


cdef double compute_mean_decay(double x) noexcept nogil:
    """Return (1 - exp(-x)) / x, the mean of an exponential decay over `x` time constants."""
    return first_lane(exprel(splat(-x)))


cdef int compare_events(const void* first, const void* second) noexcept nogil:
    cdef const NonlinearEvent* a = <const NonlinearEvent*>first
    cdef const NonlinearEvent* b = <const NonlinearEvent*>second
    cdef Index difference = (a.tile - b.tile) or (a.step - b.step) or (a.receptors - b.receptors) or (a.slot - b.slot)
    if not difference and a.time != b.time:
        return -1 if a.time < b.time else 1
    difference = difference or (a.sequence - b.sequence)
    return (difference > 0) - (difference < 0)


cdef inline void assign_events_to_tiles(const Network* network, const Shard* shard, Index first_step) noexcept nogil:
    """Point each tile of `shard` to its range of the sorted events, without those before `first_step`."""
    cdef const NonlinearEvent* event = <const NonlinearEvent*>shard.nonlinear_events.items
    cdef const NonlinearEvent* end = event + shard.nonlinear_events.count
    cdef PendingEvents* pending_events
    cdef Index population, tile
    for population in range(network.n_populations):
        for tile in range(shard.tiles[population].start, shard.tiles[population].stop):
            pending_events = network.tiles[tile].pending_events
            if pending_events:
                while event < end and event.tile == tile and event.step < first_step:
                    event += 1
                pending_events.first_step, pending_events.nonlinear_events = first_step, event
                pending_events.linear_events = <LinearEvent*>shard.linear_events.items
                while event < end and event.tile == tile:
                    event += 1
                pending_events.end = event
