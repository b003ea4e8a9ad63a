# The main loop of a network.
#
# Time is divided into epochs no longer than the shortest synaptic delay. Within an epoch the tiles that are not coupled
# are independent, and spikes are exchanged between epochs.

from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from hhcore_c cimport hhcore_spike

from .network cimport Learning, Network, Population, Shard, reserve_capacity
from .records cimport PopulationLayout, Role, Span
from .thread_pool cimport run_tasks
from .tile cimport SpikeStore, Tile
from .vector cimport Index

# from coupling.pxi: take_coupled_steps
# from learning.pxi: commit_learning, list_arrivals, load_learning, record_target_spike
# from recording.pxi: end_recording
# from spike_queue.pxi: enqueue_spike, schedule_events
# from spike_sources.pxi: find_first_spike, generate_poisson_spikes
# from step.pxi: begin_run, store_tile, take_steps

cdef struct EpochTask:
    Network* network
    Span epoch


cdef void advance_network(Network* network, Span steps) noexcept nogil:
    cdef Span epoch = Span(steps.start, steps.start)
    cdef EpochTask context
    while epoch.stop < steps.stop:
        epoch = Span(epoch.stop, min(epoch.stop + network.arrays.epoch_steps, steps.stop))
        begin_epoch(network, epoch)
        context = EpochTask(network, epoch)
        run_tasks(network.pool, advance_shard_task, &context, network.n_shards)
        if network.n_graded or network.circuit.node_count:
            take_coupled_steps(network, epoch)
        exchange_spikes(network)


cdef void begin_epoch(Network* network, Span epoch) noexcept nogil:
    """Begin an epoch. The sources fire before the cells step, since they may have no delay."""
    cdef Population* population
    cdef Index index, tile
    if network.n_learning:
        commit_learning(network, epoch.start)
    for index in range(network.n_populations):
        population = network.populations + index
        if population.layout.role == Role.POISSON:
            for tile in range(population.tiles.start, population.tiles.stop):
                generate_poisson_spikes(network.tiles[tile], &population.layout, epoch)
            collect_tile_spikes(network, index)
        elif population.layout.role == Role.TRAINS:
            emit_train_spikes(network, index, epoch.stop)
    if network.n_learning:
        list_arrivals(network, epoch.start, epoch.stop)


cdef void advance_shard_task(const void* context, Index task, Index _thread) noexcept nogil:
    """Schedule the events of a shard, and step its tiles that are not coupled."""
    cdef Network* network = (<const EpochTask*>context).network
    cdef Span epoch = (<const EpochTask*>context).epoch
    cdef Shard* shard = network.shards + task
    cdef const Population* population
    cdef Index index, tile
    schedule_events(network, shard, epoch)
    for index in range(network.n_populations):
        population = network.populations + index
        if population.layout.role == Role.CELLS and not population.layout.is_coupled:
            for tile in range(shard.tiles[index].start, shard.tiles[index].stop):
                take_steps(network.tiles[tile], epoch, network.run.stop)


cdef void exchange_spikes(Network* network) noexcept nogil:
    cdef Index index
    for index in range(network.n_populations):
        if network.populations[index].layout.role == Role.CELLS:
            collect_tile_spikes(network, index)


cdef void collect_tile_spikes(Network* network, Index index) noexcept nogil:
    """Move the spikes of population `index` from its tiles to `network.spikes`, sort them and enqueue them."""
    cdef Index first = network.spikes.count
    move_tile_spikes(network, index)
    if network.spikes.count > first + 1:
        qsort(get_spike(network, first), network.spikes.count - first, sizeof(hhcore_spike), compare_spikes)
    enqueue_new_spikes(network, index, first)


cdef inline void move_tile_spikes(Network* network, Index index) noexcept nogil:
    cdef SpikeStore* store
    cdef Index tile
    for tile in range(network.populations[index].tiles.start, network.populations[index].tiles.stop):
        store = &network.tiles[tile].spike_store
        if store.count and reserve_capacity(&network.spikes, store.count, sizeof(hhcore_spike)):
            memcpy(get_spike(network, network.spikes.count), store.spikes, store.count * sizeof(hhcore_spike))
            network.spikes.count += store.count
        network.spikes.overflowed |= store.overflowed
        store.count, store.overflowed = 0, False


cdef void emit_train_spikes(Network* network, Index index, Index stop_step) noexcept nogil:
    cdef Population* population = network.populations + index
    cdef const PopulationLayout* layout = &population.layout
    cdef Index network_index, first = network.spikes.count
    cdef double time
    while population.next_spike < layout.n_train_times:
        time = layout.train_times[population.next_spike]
        if time / network.arrays.dt >= stop_step:
            break
        if reserve_capacity(&network.spikes, network.arrays.network_count, sizeof(hhcore_spike)):
            for network_index in range(network.arrays.network_count):
                get_spike(network, network.spikes.count)[0] = hhcore_spike(
                    network_index * layout.size + layout.train_cells[population.next_spike], time
                )
                network.spikes.count += 1
        population.next_spike += 1
    enqueue_new_spikes(network, index, first)


cdef void enqueue_new_spikes(Network* network, Index index, Index first) noexcept nogil:
    """Enqueue `network.spikes[first:]`, and renumber them from members of population `index` to senders."""
    cdef const PopulationLayout* layout = &network.populations[index].layout
    cdef Index spike_index, size = layout.size, first_cell = layout.first_cell
    cdef hhcore_spike* spike
    cdef Learning* learning
    cdef Index rule
    for spike_index in range(first, network.spikes.count):
        spike = get_spike(network, spike_index)
        for rule in range(network.n_learning):
            learning = network.learning + rule
            if learning.layout.post == index:
                record_target_spike(
                    learning, spike.member // size, learning.layout.first_target + spike.member % size, spike.time
                )
        enqueue_spike(network, index, spike.member, spike.time)
        spike.member = spike.member // size * network.arrays.sender_count + first_cell + spike.member % size


cdef inline hhcore_spike* get_spike(const Network* network, Index index) noexcept nogil:
    return <hhcore_spike*>network.spikes.items + index


cdef int compare_spikes(const void* first, const void* second) noexcept nogil:
    cdef const hhcore_spike* a = <const hhcore_spike*>first
    cdef const hhcore_spike* b = <const hhcore_spike*>second
    if a.time != b.time:
        return -1 if a.time < b.time else 1
    return (a.member > b.member) - (a.member < b.member)


cdef void load_network(Network* network, Span run) noexcept nogil:
    """Load the state into the memories of the tiles, where it stays until `store_network`."""
    cdef Population* population
    cdef Index index, tile
    network.run = run
    memset(network.last_linear_events, 0, network.n_tiles * network.arrays.epoch_steps * sizeof(Index))
    for index in range(network.n_learning):
        load_learning(network.learning + index)
    for index in range(network.n_populations):
        population = network.populations + index
        population.next_spike = find_first_spike(population, run.start, network.arrays.dt)
        if population.layout.role == Role.CELLS:
            copy_potentials(network, population, True)
        for tile in range(population.tiles.start, population.tiles.stop):
            network.tiles[tile].spike_store.count = 0
            begin_run(network.tiles[tile], (tile - population.tiles.start) * population.tile_members, run.start)


cdef bint store_network(Network* network) noexcept nogil:
    """Copy the state back to the batch. Return whether all of it is finite."""
    cdef bint finite = True
    cdef Index index
    commit_learning(network, network.run.stop)
    for index in range(network.n_tiles):
        finite &= store_tile(network.tiles[index])
        end_recording(network.tiles[index])
    for index in range(network.n_populations):
        if network.populations[index].layout.role == Role.CELLS:
            copy_potentials(network, network.populations + index, False)
    return finite


cdef void copy_potentials(const Network* network, const Population* population, bint into_population) noexcept nogil:
    """Copy V between `network.arrays` and the batch of `population`. Injected currents are only copied in."""
    cdef const Tile* tile = network.tiles[population.tiles.start]
    cdef size_t size = tile.compartments * sizeof(double)
    cdef double* state
    cdef Index network_index, member, offset
    for network_index in range(network.arrays.network_count):
        offset = network_index * network.arrays.compartment_count + population.layout.first_compartment
        for member in range(network_index * population.layout.size, (network_index + 1) * population.layout.size):
            state = tile.batch.state + member * tile.batch.n_state_offsets
            if into_population:
                memcpy(state, network.arrays.v + offset, size)
                memcpy(tile.batch.injected + member * tile.compartments, network.arrays.injected + offset, size)
            else:
                memcpy(network.arrays.v + offset, state, size)
            offset += tile.compartments


cdef bint pop_overflow_flags(Network* network) noexcept nogil:
    """Return whether any allocation has failed since the last call."""
    cdef bint overflowed = network.spikes.overflowed
    cdef Shard* shard
    cdef Index shard_index, index
    for shard_index in range(network.n_shards):
        shard = network.shards + shard_index
        overflowed |= shard.linear_events.overflowed or shard.nonlinear_events.overflowed
        shard.linear_events.overflowed = shard.nonlinear_events.overflowed = False
        for index in range(network.n_projections):
            overflowed |= shard.pending_spikes[index].overflowed
            shard.pending_spikes[index].overflowed = False
    for index in range(network.n_learning):
        overflowed |= network.learning[index].arrivals.overflowed or network.learning[index].pending_targets.overflowed
        network.learning[index].arrivals.overflowed = network.learning[index].pending_targets.overflowed = False
    network.spikes.overflowed = False
    return overflowed


cdef bint step_networks(Network** networks, Index count, Span run, SpikeStore* store) noexcept nogil:
    """Run `count` partitions for the C interface, appending the spikes of cells, but not of sources, to `store`."""
    cdef bint finite = True
    cdef Network* network
    cdef hhcore_spike spike
    cdef Index index, spike_index, sender, network_index, first = 0
    for index in range(count):
        network = networks[index]
        load_network(network, run)
        advance_network(network, run)
        finite &= store_network(network)
        store.overflowed |= pop_overflow_flags(network)
        for spike_index in range(network.spikes.count):
            spike = get_spike(network, spike_index)[0]
            sender = spike.member % network.arrays.sender_count
            if sender < network.arrays.cell_count:
                network_index = first + spike.member // network.arrays.sender_count
                spike.member = network_index * network.arrays.cell_count + sender
                if store.count < store.capacity:
                    store.spikes[store.count] = spike
                    store.count += 1
                else:
                    store.overflowed = True
        network.spikes.count = 0
        first += network.arrays.network_count
    return finite
