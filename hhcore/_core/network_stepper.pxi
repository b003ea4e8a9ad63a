# The Python interface of the network kernels.

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy

from hhcore_c cimport hhcore_spike

from .network cimport CircuitWork, DynamicArray, Learning, Network, PendingSpike, Population, RuleProgram, Shard
from .records cimport (
    ALL_CONNECTIONS, BLOCK, LATER_CONNECTIONS, MAX_EPOCH_STEPS, MAX_RESPONSES, GradedProjection, NetworkArrays,
    ProjectionLayout, Role, Span, bind_gap_circuit, bind_graded_projection, bind_learning_layout, bind_network_arrays,
    bind_population_layout, bind_projection_layout, bind_recording_plan,
)
from .tile cimport PendingEvents, Tile
from .vector cimport Index, vec

# from evaluator.pxi: FormulaEvaluator
# from gap_junctions.pxi: get_circuit_work_size, initialize_circuit_work
# from learning.pxi: STATE_COUNT, TIME_INPUT
# from network.pxi: advance_network, load_network, pop_overflow_flags, store_network
# from spike_queue.pxi: add_pending_spike, enqueue_spike
# from stepper.pxi: Handle, Stepper
# from threads.pxi: ThreadPool


@cython.no_gc_clear
cdef class NetworkStepper(Handle):
    """Steps one partition. `steppers[population][tile]` hold the tiles, which are divided among the shards."""

    cdef Network network
    cdef dict recording_arrays  # keeps alive the arrays of each tile's `RecordingPlan`
    cdef ThreadPool pool

    def __cinit__(
        self, arrays, layouts, steppers, projections, graded, circuit, learning, evaluators, Index shard_count
    ):
        cdef Network* network = &self.network
        self.recording_arrays = {}
        bind_network_arrays(&network.arrays, arrays, self.retained)
        if not 1 <= network.arrays.epoch_steps <= MAX_EPOCH_STEPS or shard_count < 1:
            raise ValueError(f"epoch_steps must be from 1 to {MAX_EPOCH_STEPS}, and shard_count at least 1")
        self.bind_populations(layouts, steppers)
        self.bind_projections(projections, graded)
        self.bind_circuit(circuit)
        self.bind_learning(learning, evaluators)
        self.create_shards(shard_count)

    def __dealloc__(self):
        # The shards are stored in `retained` arrays, which are released only after this method.
        cdef Shard* shard
        cdef Index shard_index, index
        free(self.network.spikes.items)
        for index in range(self.network.n_learning):
            free(self.network.learning[index].arrivals.items)
            free(self.network.learning[index].pending_targets.items)
        for shard_index in range(self.network.n_shards):
            shard = self.network.shards + shard_index
            free(shard.linear_events.items)
            free(shard.nonlinear_events.items)
            for index in range(self.network.n_projections):
                free(shard.pending_spikes[index].items)

    def set_recording(self, Index population, Index tile, record):
        """Replace the traces that a tile records by those of `record`. Its spike probe must be the same."""
        cdef Span tiles = self.network.populations[population].tiles
        self.recording_arrays[population, tile] = retained = []
        bind_recording_plan(&self.network.tiles[tiles.start + tile].recording, record, retained)

    def set_pool(self, ThreadPool pool, bint includes_coupled):
        """Step on the threads of `pool`, or with None on the calling thread."""
        cdef Network* network = &self.network
        cdef Index index
        self.pool, network.pool = pool, NULL if pool is None else &pool.pool
        network.coupling_pool = network.pool if includes_coupled else NULL
        for index in range(network.arrays.network_count if network.circuit_work else 0):
            network.circuit_work[index].pool = network.coupling_pool

    def start_run(self, Index first_step, Index stop_step):
        with nogil:
            load_network(&self.network, Span(first_step, stop_step))

    def advance(self, Index first_step, Index stop_step):
        with nogil:
            advance_network(&self.network, Span(first_step, stop_step))

    def finish_run(self):
        """Store the state, and return whether all of it is finite."""
        cdef bint finite
        with nogil:
            finite = store_network(&self.network)
        if pop_overflow_flags(&self.network):
            raise MemoryError("out of memory for the spikes and synaptic events of this run")
        return finite

    def pop_spikes(self):
        """Remove and return the spikes since the last call, as the bytes of `hhcore_spike` structs."""
        cdef DynamicArray* spikes = &self.network.spikes
        data = (<char*>spikes.items)[:spikes.count * sizeof(hhcore_spike)] if spikes.count else b""
        spikes.count = 0
        return data

    def enqueue_spikes(self, Index population, const unsigned char[::1] spikes):
        """Between epochs, enqueue `hhcore_spike` structs that members of `population` fired on another MPI rank."""
        cdef hhcore_spike spike
        cdef Index index, size = self.network.populations[population].layout.size
        for index in range(spikes.shape[0] // <Index>sizeof(hhcore_spike)):
            memcpy(&spike, &spikes[index * sizeof(hhcore_spike)], sizeof(hhcore_spike))
            if not 0 <= spike.member < self.network.arrays.network_count * size:
                raise IndexError(f"population {population} has no member {spike.member}")
            enqueue_spike(&self.network, population, spike.member, spike.time)

    def get_pending_spikes(self, Index projection):
        """Return (member, time, efficacy, delay, connection) for each spike, as `add_pending_spike` takes them."""
        cdef DynamicArray* queue = self.network.shards[0].pending_spikes + projection
        cdef const PendingSpike* spike
        cdef Index index
        cdef double delay
        rows = []
        for index in range(queue.count):
            spike = <const PendingSpike*>queue.items + index
            delay = spike.delay
            if delay < 0:
                delay = ALL_CONNECTIONS if spike.due < self.network.run.stop else LATER_CONNECTIONS
            rows.append((spike.member, spike.time, spike.efficacy, delay, spike.connection))
        return rows

    def set_pending_spikes(self, Index projection, pending_spikes, Index step):
        """Restore the rows of `get_pending_spikes`, and make `step` the current step."""
        cdef const ProjectionLayout* record = self.network.projections + projection
        cdef Index shard, members = self.network.populations[record.pre].layout.size
        for shard in range(self.network.n_shards):
            self.network.shards[shard].pending_spikes[projection].count = 0
        self.network.run = Span(step, step)
        for member, time, efficacy, delay, connection in pending_spikes:
            if not 0 <= member < members * self.network.arrays.network_count:
                raise IndexError(f"the source of projection {projection} has no member {member}")
            if connection >= record.source_starts[record.n_source_starts - 1] or (connection >= 0 and not delay >= 0):
                raise IndexError(f"connection {connection} or delay {delay} is invalid in projection {projection}")
            if record.learning >= 0:  # the spike may have another delay than those that follow it
                self.network.learning[record.learning].has_repeats = True
            add_pending_spike(&self.network, projection, int(member), time, efficacy, delay, int(connection))

    cdef bind_populations(self, layouts, steppers):
        cdef Network* network = &self.network
        cdef Population* population
        cdef Tile* tile
        cdef Stepper stepper
        cdef Index member, member_count
        self.retained.append(steppers)
        network.populations = <Population*>self.allocate(len(layouts) * sizeof(Population))
        network.tiles = <Tile**>self.allocate(sum(map(len, steppers)) * sizeof(Tile*))
        for layout, tile_steppers in zip(layouts, steppers):
            population = network.populations + network.n_populations
            network.n_populations += 1
            bind_population_layout(&population.layout, layout, self.retained)
            population.tiles = Span(network.n_tiles, network.n_tiles + len(tile_steppers))
            for stepper in tile_steppers:
                network.tiles[network.n_tiles] = tile = &stepper.engine.tile
                network.n_tiles += 1
                population.tile_members = tile.members
            if population.layout.is_coupled:
                member_count = network.arrays.network_count * population.layout.size
                population.member_memory = <double**>self.allocate(member_count * sizeof(double*))
                for member in range(member_count):
                    tile = network.tiles[population.tiles.start + member // population.tile_members]
                    population.member_memory[member] = tile.memory + member % population.tile_members

    cdef bind_projections(self, projections, graded):
        cdef Network* network = &self.network
        cdef PendingEvents* pending_events = <PendingEvents*>self.allocate(network.n_tiles * sizeof(PendingEvents))
        cdef Index index, tile, max_size = 0
        cdef Span tiles
        network.last_linear_events = <Index*>self.allocate(network.n_tiles * network.arrays.epoch_steps * sizeof(Index))
        network.projections = <ProjectionLayout*>self.allocate(len(projections) * sizeof(ProjectionLayout))
        network.graded = <GradedProjection*>self.allocate(len(graded) * sizeof(GradedProjection))
        network.n_projections, network.n_graded = len(projections), len(graded)
        for index in range(network.n_projections):
            bind_projection_layout(network.projections + index, projections[index], self.retained)
            if network.projections[index].n_responses > MAX_RESPONSES:
                raise ValueError(f"projection {index} has more than {MAX_RESPONSES} linear responses")
            tiles = network.populations[network.projections[index].post].tiles
            for tile in range(tiles.start, tiles.stop):
                network.tiles[tile].pending_events = pending_events + tile
                pending_events[tile].last_linear_events = network.last_linear_events + tile * network.arrays.epoch_steps
        for index in range(network.n_graded):
            bind_graded_projection(network.graded + index, graded[index], self.retained)
            max_size = max(max_size, network.populations[network.graded[index].pre].layout.size)
        network.activations = <double*>self.allocate(network.arrays.network_count * max_size * sizeof(double))

    cdef bind_circuit(self, record):
        cdef Network* network = &self.network
        cdef Population* population
        cdef Index network_index, index, cell, slot, count = network.arrays.network_count, node = 0
        bind_gap_circuit(&network.circuit, record, self.retained)
        if not network.circuit.node_count:
            return
        cdef Index size = get_circuit_work_size(&network.circuit)
        cdef vec* memory = <vec*>self.allocate(count * size * sizeof(vec))
        cdef double** address = <double**>self.allocate(count * network.circuit.node_count * sizeof(double*))
        network.node_addresses, network.circuit_work = address, <CircuitWork*>self.allocate(count * sizeof(CircuitWork))
        for index in range(network.n_populations):
            population = network.populations + index
            population.nodes = Span(node, node + population.layout.size * population.layout.n_node_slots)
            node = population.nodes.stop
        for network_index in range(count):
            initialize_circuit_work(&network.circuit, network_index, memory, network.circuit_work + network_index)
            memory += size
            for index in range(network.n_populations):
                population = network.populations + index
                for cell in range(network_index * population.layout.size, (network_index + 1) * population.layout.size):
                    for slot in range(population.layout.n_node_slots):
                        address[0] = population.member_memory[cell] + population.layout.node_slots[slot]
                        address += 1

    cdef bind_learning(self, layouts, evaluators):
        """`evaluators` has those of `create_rule_evaluators` for each of `layouts`."""
        cdef Network* network = &self.network
        cdef Learning* learning
        cdef Index index
        self.retained.append(evaluators)
        network.learning = <Learning*>self.allocate(len(layouts) * sizeof(Learning))
        for layout, (on_arrival, on_spike, on_commit) in zip(layouts, evaluators):
            learning = network.learning + network.n_learning
            network.n_learning += 1
            bind_learning_layout(&learning.layout, layout, self.retained)
            learning.on_arrival = get_rule_program(on_arrival, learning)
            learning.on_spike = get_rule_program(on_spike, learning)
            learning.on_commit = get_rule_program(on_commit, learning)
            learning.latest_arrivals = <Index*>self.allocate(learning.layout.n_synapses // STATE_COUNT * sizeof(Index))
        for index in range(network.n_projections):
            if network.projections[index].learning >= 0:
                learning = network.learning + network.projections[index].learning
                learning.has_repeats = network.populations[network.projections[index].pre].layout.role != Role.CELLS

    cdef create_shards(self, Index count):
        """Divide each population's tiles evenly. The parts are rotated, so that small populations spread out."""
        cdef Network* network = &self.network
        cdef Shard* shard
        cdef Span tiles
        cdef Index shard_index, index, part, tile_count
        network.shards = <Shard*>self.allocate(count * sizeof(Shard))
        for shard_index in range(count):
            shard = network.shards + shard_index
            shard.tiles = <Span*>self.allocate(network.n_populations * sizeof(Span))
            shard.pending_spikes = <DynamicArray*>self.allocate(network.n_projections * sizeof(DynamicArray))
            network.n_shards += 1
            for index in range(network.n_populations):
                tiles = network.populations[index].tiles
                tile_count, part = tiles.stop - tiles.start, (shard_index + index) % count
                if network.populations[index].layout.is_coupled:
                    shard.tiles[index] = Span(tiles.start, tiles.start if shard_index else tiles.stop)
                else:
                    shard.tiles[index] = Span(
                        tiles.start + tile_count * part // count, tiles.start + tile_count * (part + 1) // count
                    )


cdef RuleProgram get_rule_program(FormulaEvaluator evaluator, const Learning* learning):
    """The blocks of the inputs follow those of the outputs."""
    cdef Index first_input = evaluator.output_count - (TIME_INPUT + 1 + learning.layout.parameter_count)
    return RuleProgram(&evaluator.tile, evaluator.body, evaluator.outputs + first_input * BLOCK, evaluator.outputs)


cdef class NetworkHandle(Handle):
    """The C interface's handle of a batch of networks, whose `arrays` are partitioned in order among `steppers`."""

    cdef tuple steppers

    def __cinit__(self, arrays, steppers, Index spike_capacity):
        cdef Tile* tile = &self.engine.tile
        cdef NetworkArrays batch
        bind_network_arrays(&batch, arrays, self.retained)
        tile.layout.dt, tile.batch_size, tile.compartments = batch.dt, batch.network_count, batch.compartment_count
        tile.batch.state, tile.batch.injected = batch.v, <double*>batch.injected
        tile.batch.n_state_offsets = batch.compartment_count
        self.set_steppers(steppers)
        self.allocate_spike_store(spike_capacity)

    def set_steppers(self, steppers):
        """Replace the steppers by others of the same `arrays`. The address of the handle stays valid."""
        cdef NetworkStepper stepper
        self.engine.networks = <Network**>self.allocate(len(steppers) * sizeof(Network*))
        self.steppers, self.engine.n_networks = tuple(steppers), 0
        for stepper in steppers:
            self.engine.networks[self.engine.n_networks] = &stepper.network
            self.engine.n_networks += 1
