# The step of the populations that graded synapses or gap junctions couple, and the kernels of `SparseReduce`.

from libc.string cimport memcpy

from .network cimport Network, Population, get_batch_offset
from .records cimport BLOCK, Action, ActionKind, ConnectionGroup, GradedProjection, Rows, Span
from .thread_pool cimport count_tasks, run_tasks
from .tile cimport Tile
from .vector cimport Index, unlikely_

# from actions.pxi: run_actions
# from gap_junctions.pxi: solve_circuits, sum_gap_currents
# from step.pxi: begin_steps

cdef enum:
    CONNECTIONS_PER_TASK = 4096

cdef struct TileTask:
    Tile** tiles
    Span actions
    Index step
    Index* stop  # receives the index of the action at which they stop

cdef struct GradedTask:
    const Network* network
    const GradedProjection* projection
    Index task_count


cdef void take_coupled_steps(const Network* network, Span steps) noexcept nogil:
    """Each population runs its actions up to a collective one. The earliest of those is then performed for all."""
    cdef Population* population
    cdef const Action* earliest
    cdef Index index, tile, step
    for index in range(network.n_populations):
        population = network.populations + index
        for tile in range(population.tiles.start, population.tiles.stop if population.layout.is_coupled else 0):
            begin_steps(network.tiles[tile], steps.start, network.run.stop)
    for step in range(steps.start, steps.stop):
        earliest = resume_populations(network, NULL, step)
        while earliest:
            if earliest.kind == ActionKind.REDUCE:
                reduce_graded_synapses(network)
            elif earliest.kind == ActionKind.SOLVE_GRAPH:
                solve_circuits(network, earliest.source != 0, get_stage_weight(network) if earliest.index else 1)
            elif earliest.kind == ActionKind.SUM_GAP_CURRENTS:
                sum_gap_currents(network)
            earliest = resume_populations(network, earliest, step)


cdef inline double get_stage_weight(const Network* network) noexcept nogil:
    """Return that of the first population with gap junctions."""
    cdef const Population* population = network.populations
    while not population.layout.n_node_slots:
        population += 1
    return network.tiles[population.tiles.start].layout.stage_weight


cdef const Action* resume_populations(const Network* network, const Action* performed, Index step) noexcept nogil:
    """Resume those that waited for an action like `performed`, or start all. Return the earliest action waited for."""
    cdef const Action* earliest = NULL
    cdef Population* population
    cdef const Tile* first
    cdef Span remaining, tiles
    cdef TileTask context
    cdef Index index, stop
    for index in range(network.n_populations):
        population = network.populations + index
        if not population.layout.is_coupled or (performed and not population.waiting_action):
            continue
        first = network.tiles[population.tiles.start]
        if not performed or population.waiting_action.kind == performed.kind:
            remaining = first.layout.step
            if performed:
                remaining.start = population.waiting_action - first.layout.actions + 1
            stop = remaining.start
            if first.layout.actions[stop].kind < ActionKind.REDUCE:
                tiles = population.tiles
                context = TileTask(network.tiles + tiles.start, remaining, step, &stop)
                run_tasks(network.coupling_pool, run_tile_task, &context, tiles.stop - tiles.start)
            population.waiting_action = first.layout.actions + stop if stop < remaining.stop else NULL
        if population.waiting_action and (not earliest or population.waiting_action.kind < earliest.kind):
            earliest = population.waiting_action
    return earliest


cdef void run_tile_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const TileTask* arguments = <const TileTask*>context
    cdef Index stop = run_actions(arguments.tiles[task], arguments.actions, arguments.step, 0)
    if task == 0:
        arguments.stop[0] = stop


cdef void reduce_graded_synapses(const Network* network) noexcept nogil:
    cdef const GradedProjection* projection
    cdef const GradedProjection* previous = NULL
    cdef GradedTask context
    cdef Span tiles
    cdef Index index
    for index in range(network.n_graded):
        projection = network.graded + index
        context = GradedTask(network, projection, 1)
        if not previous or projection.pre != previous.pre or projection.activation_offset != previous.activation_offset:
            tiles = network.populations[projection.pre].tiles
            run_tasks(network.coupling_pool, gather_activations_task, &context, tiles.stop - tiles.start)
        if projection.n_connection_groups and network.coupling_pool:
            context.task_count = count_tasks(projection.n_sources, CONNECTIONS_PER_TASK)
            run_tasks(network.coupling_pool, apply_groups_task, &context, context.task_count)
        elif projection.n_connection_groups:
            apply_connection_groups(network, projection, Span(0, projection.n_connection_groups))
        else:
            apply_layer(network, projection)
        previous = projection


cdef void gather_activations_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const Network* network = (<const GradedTask*>context).network
    cdef const GradedProjection* projection = (<const GradedTask*>context).projection
    cdef const Tile* tile = network.tiles[network.populations[projection.pre].tiles.start + task]
    cdef const double* source = tile.memory + projection.activation_offset
    memcpy(network.activations + tile.first_member, source, tile.active_members * sizeof(double))


cdef void apply_layer(const Network* network, const GradedProjection* layer) noexcept nogil:
    """As `apply_connection_groups`, for one connection per target member. All but the gather is vectorized."""
    cdef const double* activations = network.activations
    cdef const Index* sources
    cdef const double* weights
    cdef const double* reversals
    cdef double* shunt
    cdef double* source
    cdef const Tile* tile
    cdef double gathered[BLOCK]
    cdef double conductance
    cdef Index index, member, first, count

    for index in range(network.populations[layer.post].tiles.start, network.populations[layer.post].tiles.stop):
        tile = network.tiles[index]
        first = 0
        while first < tile.active_members:
            count, member = min(tile.active_members - first, <Index>BLOCK), tile.first_member + first
            sources, weights, reversals = layer.sources + member, layer.weights + member, layer.reversals + member
            shunt, source = tile.rows.shunt + layer.slot + first, tile.rows.source + layer.slot + first
            if layer.shunt_offset:
                shunt = tile.rows.v + layer.shunt_offset + layer.slot + first
                source = tile.rows.v + layer.source_offset + layer.slot + first
            for member in range(count):
                gathered[member] = activations[sources[member]]
            for member in range(count):
                conductance = weights[member] * gathered[member]
                shunt[member] += conductance
                source[member] += conductance * reversals[member]
            first += count


cdef void apply_groups_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const GradedTask* arguments = <const GradedTask*>context
    cdef Span groups = Span(find_first_group(arguments, task), find_first_group(arguments, task + 1))
    apply_connection_groups(arguments.network, arguments.projection, groups)


cdef inline Index find_first_group(const GradedTask* context, Index task) noexcept nogil:
    """A task cannot start with a group that shares its sum or its target with the previous one."""
    cdef Index count = context.projection.n_connection_groups, index = count * task // context.task_count
    cdef const ConnectionGroup* group = context.projection.connection_groups + index
    while 0 < index < count and (
        group.connections.start == group.connections.stop
        or (group.slot == (group - 1).slot and group.cells.start < (group - 1).cells.stop)
    ):
        index, group = index + 1, group + 1
    return index


cdef inline void apply_connection_groups(
    const Network* network, const GradedProjection* projection, Span groups
) noexcept nogil:
    """Add the conductances of the middle of the step to the inputs of their targets."""
    cdef const Population* pre = network.populations + projection.pre
    cdef const Population* post = network.populations + projection.post
    cdef Rows rows = network.tiles[post.tiles.start].rows
    cdef Index shunt = projection.shunt_offset or rows.shunt - rows.v
    cdef Index source = projection.source_offset or rows.source - rows.v
    cdef Index index, _, first_member, group_count = projection.n_connection_groups
    cdef Index weight_stride = get_batch_offset(1, projection.n_sources, projection.n_weights)
    cdef Index reversal_stride = get_batch_offset(1, group_count, projection.n_reversals)
    cdef const double* weights = projection.weights
    cdef const double* reversals = projection.reversals
    cdef const double* activations = network.activations
    cdef double** member_memory = post.member_memory
    cdef double* target
    cdef double total = 0
    cdef const ConnectionGroup* group

    for _ in range(network.arrays.network_count):
        for index in range(groups.start, groups.stop):
            group = projection.connection_groups + index
            if group.connections.start < group.connections.stop:
                total = sum_conductances(group.connections, projection.sources, weights, activations)
            if unlikely_(group.cells.stop - group.cells.start > 1):
                first_member = member_memory - post.member_memory
                broadcast_conductance(post, first_member, group, shunt, source, total, reversals[index])
            else:
                target = member_memory[group.cells.start] + group.slot
                target[shunt] += total
                target[source] += total * reversals[index]
        weights, reversals = weights + weight_stride, reversals + reversal_stride
        activations, member_memory = activations + pre.layout.size, member_memory + post.layout.size


cdef void broadcast_conductance(
    const Population* post, Index first_member, const ConnectionGroup* group, Index shunt, Index source, double total,
    double reversal,
) noexcept nogil:
    """Add the conductance `total` to every cell of `group`. Within a tile, these are contiguous."""
    cdef Index k, count, member = first_member + group.cells.start, stop = first_member + group.cells.stop
    cdef double* target
    while member < stop:
        target = post.member_memory[member] + group.slot
        count = min(stop - member, post.tile_members - member % post.tile_members)
        for k in range(count):
            target[shunt + k] += total
        for k in range(count):
            target[source + k] += total * reversal
        member += count


cdef inline double sum_conductances(
    Span connections, const Index* sources, const double* weights, const double* activations
) noexcept nogil:
    """A long sum uses four independent accumulators, and a short one is fully unrolled."""
    cdef Index k = connections.start
    cdef double a = weights[k] * activations[sources[k]], b = 0, c = 0, d = 0
    k += 1
    if unlikely_(k + 4 <= connections.stop):
        while k + 4 <= connections.stop:
            a += weights[k] * activations[sources[k]]
            b += weights[k + 1] * activations[sources[k + 1]]
            c += weights[k + 2] * activations[sources[k + 2]]
            d += weights[k + 3] * activations[sources[k + 3]]
            k += 4
        a = (a + b) + (c + d)
    if k < connections.stop:
        a += weights[k] * activations[sources[k]]
        if k + 1 < connections.stop:
            a += weights[k + 1] * activations[sources[k + 1]]
            if k + 2 < connections.stop:
                a += weights[k + 2] * activations[sources[k + 2]]
    return a
