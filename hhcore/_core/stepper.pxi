# The Python interface of the kernels that step cells.

cimport cython
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from hhcore_c cimport hhcore_simulation, hhcore_spike

from .buffers cimport get_buffer_pointer
from .integrator cimport Integrator, PackedGates, WaveformSegment
from .junctions cimport JUNCTION_FIELDS
from .records cimport (
    BLOCK, FINGERPRINT, UNROLLED_VECTORS, Layout, RecordingPlan, Rows, SingleCellMode, Span, Stimulus, TermShape,
    Unknown, bind_batch_arrays, bind_integration, bind_layout, bind_recording_plan, bind_stimulus,
)
from .sample_sink cimport SampleSink
from .tile cimport ActiveTerms, SingleCellTable, SpikeStore, Tile
from .vector cimport LANES, Index, scalar_fma, vec

# from adaptive.pxi: integrate
# from dense_output.pxi: Quartic
# from embedding.pxi: API, Engine, api_step, claim, release
# from explicit_single_cell.pxi: pack_gates
# from lane_scheduler.pxi: begin_members, get_progress
# from sample_stream.pxi: STREAM_LENGTH, get_stream_stride
# from reduction.pxi: BLOCK_ROWS
# from single_cell.pxi: find_single_cell_tables
# from step.pxi: advance_tiles
# from threads.pxi: ThreadPool

from numpy import zeros

from .records import compute_fingerprint

if compute_fingerprint() != FINGERPRINT:
    raise ImportError("hhcore's kernels were built from different records; rebuild them with `pip install -e .`")

VECTOR_LANES = LANES
RECORDS_FINGERPRINT = FINGERPRINT
HAS_FMA = scalar_fma(1 + 2.0**-30, 1 - 2.0**-30, -1) != 0  # whether a multiply-add is rounded only once

cdef enum:
    CACHE_LINE = 64


cdef class Handle:
    """The object behind the C interface: a step counter, a lock against concurrent use, and a spike store."""

    cdef Engine engine
    cdef list retained  # keeps alive every array that the engine points into

    def __cinit__(self):
        self.retained = []
        self.engine.api = &API

    cdef allocate_spike_store(self, Index spike_capacity):
        cdef SpikeStore* store = &self.engine.tile.spike_store
        store.may_grow, store.capacity = not spike_capacity, spike_capacity or 64
        store.spikes = <hhcore_spike*>malloc(store.capacity * sizeof(hhcore_spike))
        if not store.spikes:
            raise MemoryError

    def __dealloc__(self):
        free(self.engine.tile.spike_store.spikes)

    def step(self, Index steps):
        """Call `step` of the C interface with the GIL held, which is faster for a few steps."""
        return api_step(<hhcore_simulation*>&self.engine, steps)

    def claim(self):
        return bool(claim(&self.engine.claimed))

    def release(self):
        release(&self.engine.claimed)

    @property
    def clock(self):
        return self.engine.step

    @clock.setter
    def clock(self, Index step):
        self.engine.step = step

    @property
    def address(self):
        return <size_t>&self.engine

    def drain_spikes(self):
        """Empty the spike store. Return its structs as bytes, and whether it overflowed."""
        cdef SpikeStore* store = &self.engine.tile.spike_store
        drained = (<char*>store.spikes)[:store.count * sizeof(hhcore_spike)], store.overflowed
        store.count, store.overflowed = 0, False
        return drained

    def append_spikes(self, const unsigned char[::1] spikes, bint overflowed):
        """The inverse of `drain_spikes`. Spikes beyond the capacity are dropped, and count as an overflow."""
        cdef SpikeStore* store = &self.engine.tile.spike_store
        cdef Index total_count = spikes.shape[0] // sizeof(hhcore_spike)
        cdef Index count = min(total_count, store.capacity - store.count)
        if count:
            memcpy(store.spikes + store.count, &spikes[0], count * sizeof(hhcore_spike))
        store.count += count
        store.overflowed |= overflowed or count < total_count

    cdef void* allocate(self, size_t size) except NULL:
        """Return `size` zeroed bytes, aligned to a cache line and freed with this object."""
        cdef size_t address = <size_t>get_buffer_pointer(self.retained, zeros((size + CACHE_LINE) // 8 + 1), 8, NULL)
        return <void*>(address + -address % CACHE_LINE)

    cdef void* copy_aligned(self, const void* data, size_t size) except NULL:
        return memcpy(self.allocate(size), data, size)


cdef class Stepper(Handle):
    """The memory for one tile, bound to a batch. Each thread has a stepper, and all share the batch."""

    cdef object sink_owner

    def __cinit__(self, layout, stimulus, batch, recording, Index spike_capacity=0, integration=None):
        """With a non-zero `spike_capacity` the spike store never grows, so that stepping never allocates."""
        self.set_layout(layout)
        self.set_stimulus(stimulus)
        self.set_batch(batch)
        self.set_recording_plan(recording)
        cdef Tile* tile = &self.engine.tile
        if integration is not None:
            self.set_integration(integration)
        elif tile.layout.single_cell.mode != SingleCellMode.NEVER and tile.recording.n_probes == 1:
            self.allocate_single_cell_tables(&tile.layout.single_cell.gates)
            find_single_cell_tables(tile)
        self.allocate_spike_store(spike_capacity)

    def set_sink(self, owner):
        """Send V at each probe and every step to the `SampleSink` at `owner.address`."""
        cdef Tile* tile = &self.engine.tile
        if not tile.stream:
            tile.stream = <vec*>self.allocate(STREAM_LENGTH * get_stream_stride(tile) * sizeof(vec))
        self.sink_owner, tile.sink = owner, <const SampleSink*><size_t>owner.address

    def set_pool(self, ThreadPool pool):
        """Divide each step among the threads of `pool`."""
        cdef Tile* tile = &self.engine.tile
        cdef const Integrator* integrator = self.engine.integrator
        if integrator:  # the planner reserves `shift`, `time` and `time_weight` in this order
            last_row = integrator.plan.time_weight if integrator.plan.time else integrator.plan.shift
            tile.clock_rows = Span(integrator.plan.shift * LANES, last_row * LANES + BLOCK)
        elif tile.layout.time_offset:
            tile.clock_rows = Span(tile.layout.time_offset, tile.layout.time_offset + UNROLLED_VECTORS * LANES)
        self.retained.append(pool)
        pool.attach_tile(tile)

    def advance(self, Index first_tile, Index stop_tile, Index first_step, Index stop_step):
        """Call `advance_tiles` without the GIL. The steps must be the whole run unless there is only one tile."""
        cdef Tile* tile = &self.engine.tile
        cdef Span run = Span(tile.recording.first_step, tile.recording.last_step)
        cdef bint is_finite
        if first_tile < 0 or (stop_tile - 1) * tile.members >= tile.batch_size:
            raise IndexError(f"tiles {first_tile} to {stop_tile} are out of range for {tile.batch_size} members")
        if not run.start <= first_step <= stop_step <= run.stop:
            raise IndexError(f"steps {first_step} to {stop_step} are outside the run, {run.start} to {run.stop}")
        with nogil:
            is_finite = advance_tiles(tile, Span(first_tile, stop_tile), Span(first_step, stop_step), run)
        return is_finite

    def begin(self, Index first_member, Index stop_member):
        """Start the adaptive integration of a range of members, over the steps of the recording plan."""
        cdef Tile* tile = &self.engine.tile
        if not self.engine.integrator or not 0 <= first_member < stop_member <= tile.batch_size:
            raise IndexError(f"members {first_member} to {stop_member} are out of range, or the method is not adaptive")
        cdef Span run = Span(tile.recording.first_step, tile.recording.last_step)
        begin_members(self.engine.integrator, Span(first_member, stop_member), run)

    def integrate(self, Index max_attempts):
        """Attempt steps without the GIL. Return whether all members are done, the progress, and whether finite."""
        cdef Integrator* integrator = self.engine.integrator
        cdef bint is_done
        if not integrator:
            raise TypeError("integrate needs a stepper of the adaptive method")
        with nogil:
            is_done = integrate(integrator, max_attempts)
        return is_done, get_progress(integrator), integrator.is_finite

    cdef set_layout(self, record):
        cdef Tile* tile = &self.engine.tile
        cdef Layout* layout = &tile.layout
        bind_layout(layout, record, self.retained)
        if layout.n_rows * sizeof(double*) != sizeof(Rows):
            raise TypeError("layout.rows does not match the kernels' struct Rows")
        if <size_t>layout.coefficients % sizeof(vec):  # unpickling may lose the alignment
            layout.coefficients = <vec*>self.copy_aligned(layout.coefficients, layout.n_coefficients * sizeof(vec))
        tile.members, tile.member_vectors = layout.members, (layout.members + LANES - 1) // LANES
        tile.slots = layout.patches[layout.n_patches - 1].vectors.stop * LANES
        # A sentinel after the last junction is the parent of each member's root, with a conductance of zero.
        tile.junctions = <double*>self.allocate((layout.n_edges + tile.member_vectors) * JUNCTION_FIELDS * sizeof(vec))

    cdef set_stimulus(self, record):
        cdef Tile* tile = &self.engine.tile
        cdef Stimulus* stimulus = &tile.stimulus
        cdef Index index
        bind_stimulus(stimulus, record, self.retained)
        tile.cursors = <Index*>self.allocate(2 * stimulus.n_terms * sizeof(Index))
        cdef Index* term_indices = tile.cursors + stimulus.n_terms
        tile.levels_constant_until = <double*>self.allocate(stimulus.n_waveforms * sizeof(double))
        tile.active_terms = <ActiveTerms*>self.allocate(stimulus.n_waveforms * sizeof(ActiveTerms))
        for index in range(stimulus.n_waveforms):
            tile.active_terms[index].terms = term_indices + stimulus.waveforms[index].terms.start
            tile.active_terms[index].next_onset = stimulus.waveforms[index].terms.start

    cdef set_batch(self, record):
        cdef Tile* tile = &self.engine.tile
        cdef Index row
        bind_batch_arrays(&tile.batch, record, self.retained)
        tile.batch_size, tile.compartments = record.injected.shape
        tile.first_member = -1
        tile.memory = <double*>self.copy_aligned(tile.batch.template, tile.batch.n_template * sizeof(double))
        for row in range(tile.layout.n_rows):
            (<double**>&tile.rows)[row] = tile.memory + tile.layout.rows[row]

    cdef set_recording_plan(self, record):
        cdef Tile* tile = &self.engine.tile
        bind_recording_plan(&tile.recording, record, self.retained)
        if tile.stimulus.rearm_integral and tile.batch.n_hysteresis != tile.batch_size * tile.recording.n_probes:
            raise ValueError("batch.hysteresis must have a value for each member and probe")
        tile.previous_v = <vec*>self.allocate(2 * tile.recording.n_probes * tile.member_vectors * sizeof(vec))
        tile.hysteresis = tile.previous_v + tile.recording.n_probes * tile.member_vectors
        if tile.recording.sum_count:
            row_size = BLOCK_ROWS * sizeof(double)
            tile.summand_values = <double*>self.allocate(tile.members * tile.recording.n_summands * row_size)
            tile.sum_values = <double*>self.allocate(tile.recording.weight_width * row_size)

    cdef set_integration(self, record):
        cdef Tile* tile = &self.engine.tile
        cdef Integrator* integrator = <Integrator*>self.allocate(sizeof(Integrator))
        cdef Index lane, index, waveforms = tile.stimulus.n_waveforms, max_active = tile.stimulus.max_active_terms
        if BLOCK % tile.members:
            raise ValueError("the adaptive method needs a tile size that divides BLOCK")
        bind_integration(&integrator.plan, record, self.retained)
        self.engine.integrator, integrator.tile = integrator, tile
        integrator.can_compact = tile.members > 1 and not (tile.layout.n_edges or tile.layout.n_receptors)
        for index in range(tile.stimulus.n_terms):
            if tile.stimulus.terms[index].shape in (TermShape.RAMP, TermShape.SINE, TermShape.TRACE):
                integrator.inputs_vary = True

        cdef Index count = tile.members * waveforms, capacity = 0
        cdef WaveformSegment* segments = <WaveformSegment*>self.allocate(count * sizeof(WaveformSegment))
        cdef ActiveTerms* active_terms = <ActiveTerms*>self.allocate(count * sizeof(ActiveTerms))
        cdef Span terms
        for index in range(waveforms):
            terms = tile.stimulus.waveforms[index].terms
            capacity += min(terms.stop - terms.start, max_active)
        cdef Index* storage = <Index*>self.allocate(tile.members * capacity * sizeof(Index))
        for lane in range(tile.members):
            integrator.lanes[lane].segments = segments + lane * waveforms
            integrator.lanes[lane].active_terms = active_terms + lane * waveforms
            for index in range(waveforms):
                active_terms[lane * waveforms + index].terms, terms = storage, tile.stimulus.waveforms[index].terms
                storage += min(terms.stop - terms.start, max_active)
        for index in range(tile.batch.n_state_offsets):
            if tile.batch.state_offsets[index] == integrator.plan.clock * LANES:
                integrator.clock_column = index
            if tile.batch.state_offsets[index] == integrator.plan.is_implicit * LANES:
                integrator.implicit_column = index
        self.find_unknown_indices(integrator)
        if tile.members == 1 and integrator.plan.min_explicit_change:
            self.allocate_single_cell_tables(&integrator.plan.patches.explicit_gates)
            integrator.packed_gates = <PackedGates*>self.allocate(tile.layout.n_tables * sizeof(PackedGates))
            if not pack_gates(integrator):
                integrator.packed_gates = NULL

    cdef find_unknown_indices(self, Integrator* integrator):
        cdef const RecordingPlan* recording = &self.engine.tile.recording
        cdef Index readout_count = recording.n_probes + recording.n_traces
        cdef Index* unknown_indices = <Index*>self.allocate((readout_count + recording.n_summands) * sizeof(Index))
        cdef const Unknown* unknown
        cdef Index output, index, offset, n_probes = recording.n_probes
        for output in range(readout_count + recording.n_summands):
            if output < n_probes:
                offset = recording.probes[output].near
            elif output < readout_count:
                offset = recording.traces[output - n_probes].near
            else:
                offset = recording.summands[output - readout_count]
            unknown_indices[output] = -1
            for index in range(integrator.plan.n_unknowns):
                unknown = integrator.plan.unknowns + index
                if unknown.row <= offset // LANES < unknown.row + unknown.vector_count:
                    unknown_indices[output] = index
        integrator.unknown_indices = unknown_indices
        if recording.sum_count:
            integrator.summand_quartics = self.allocate(recording.n_summands * sizeof(Quartic))

    cdef allocate_single_cell_tables(self, const Span* program):
        cdef Tile* tile = &self.engine.tile
        cdef Index max_tables = program.stop - program.start
        tile.single_cell_tables = <SingleCellTable*>self.allocate(max_tables * sizeof(SingleCellTable))
        tile.factor_pointers = <const double**>self.allocate(tile.layout.n_factors * sizeof(double*))
        tile.gate_pointers = <const double**>self.allocate(tile.layout.n_currents * sizeof(double*))
