# Spike detection and the sampling of traces.

from libc.stdlib cimport realloc

from hhcore_c cimport hhcore_spike

from .records cimport Readout
from .tile cimport SpikeStore, Tile
from .vector cimport LANES, Index, at_least, get_lane_bits, less, less_equal, load, select, splat, unlikely_, vec

# from reduction.pxi: has_samples, reduce_tile

cdef const double MAX_REARM_TIME = 5  # ms; this long below the threshold re-arms the detector, whatever the depth


cdef inline vec read_interpolated(const double* near, const double* far, double fraction, Index k) noexcept nogil:
    """In a tile of one member, the value is in the first lane, and the other lanes hold other nodes."""
    cdef vec value = load(near + k * LANES)
    return value if near == far else value + fraction * (load(far + k * LANES) - value)


cdef inline void begin_recording(Tile* tile) noexcept nogil:
    cdef Readout readout
    cdef Index probe, k
    for probe in range(tile.recording.n_probes):
        readout = tile.recording.probes[probe]
        for k in range(tile.member_vectors):
            tile.previous_v[probe * tile.member_vectors + k] = read_interpolated(
                tile.memory + readout.near, tile.memory + readout.far, tile.recording.fractions[probe], k
            )
    if tile.stimulus.rearm_integral:
        copy_hysteresis(tile, True)


cdef inline void end_recording(Tile* tile) noexcept nogil:
    if tile.stimulus.rearm_integral:
        copy_hysteresis(tile, False)


cdef void copy_hysteresis(Tile* tile, bint into_tile) noexcept nogil:
    """Copy between the batch and the tile. A value from a noisier run is capped at this run's `rearm_integral`."""
    cdef const double* required = tile.memory + tile.stimulus.rearm_integral
    cdef double* row
    cdef double* tile_value
    cdef Index member, probe
    for member in range(tile.active_members):
        row = tile.batch.hysteresis + (tile.first_member + member) * tile.recording.n_probes
        for probe in range(tile.recording.n_probes):
            tile_value = <double*>(tile.hysteresis + probe * tile.member_vectors) + member
            if into_tile:
                tile_value[0] = min(row[probe], required[member])
            else:
                row[probe] = tile_value[0]


cdef inline vec update_hysteresis(
    const Tile* tile, Index k, vec remaining, vec threshold, vec v_before, vec v_after
) noexcept nogil:
    """Return the subthreshold integral (mV·ms) that is still required to re-arm the detector after a step."""
    cdef vec required = (<const vec*>(tile.memory + tile.stimulus.rearm_integral))[k]
    cdef vec increment = tile.layout.dt * at_least(threshold - v_after, required * (1 / MAX_REARM_TIME))
    remaining = select(less(v_before, threshold), remaining, required)
    return select(less(v_after, threshold), at_least(remaining - increment, splat(0)), required)


cdef inline void find_spikes(Tile* tile, Index step) noexcept nogil:
    if unlikely_(tile.stimulus.rearm_integral):
        find_spikes_with_hysteresis(tile, step)
    else:
        find_spikes_at_probes(tile, step, False)


cdef void find_spikes_with_hysteresis(Tile* tile, Index step) noexcept nogil:
    find_spikes_at_probes(tile, step, True)


cdef inline void find_spikes_at_probes(Tile* tile, Index step, bint is_noisy) noexcept nogil:
    cdef const double* near
    cdef Index probe
    for probe in range(tile.recording.n_probes):
        near = tile.memory + tile.recording.probes[probe].near
        if tile.recording.probes[probe].near == tile.recording.probes[probe].far:
            find_crossings(tile, probe, near, near, step, is_noisy)
        else:
            find_crossings(tile, probe, near, tile.memory + tile.recording.probes[probe].far, step, is_noisy)


cdef inline void find_crossings(
    Tile* tile, Index probe, const double* near, const double* far, Index step, bint is_noisy
) noexcept nogil:
    cdef const vec* threshold = <vec*>(tile.memory + tile.recording.probes[probe].target)
    cdef vec* previous_v = tile.previous_v + probe * tile.member_vectors
    cdef vec* hysteresis = tile.hysteresis + probe * tile.member_vectors
    cdef vec v_before, v_after
    cdef int crossed_lanes
    cdef Index k
    for k in range(tile.member_vectors):
        v_before = previous_v[k]
        v_after = read_interpolated(near, far, tile.recording.fractions[probe], k)
        previous_v[k] = v_after
        crossed_lanes = get_lane_bits(less(v_before, threshold[k]) & less_equal(threshold[k], v_after))
        if is_noisy:
            crossed_lanes &= ~get_lane_bits(less(splat(0), hysteresis[k]))
            hysteresis[k] = update_hysteresis(tile, k, hysteresis[k], threshold[k], v_before, v_after)
        if unlikely_(crossed_lanes):
            store_crossings(
                tile, probe, k, crossed_lanes, <double>step + (threshold[k] - v_before) / (v_after - v_before)
            )


cdef void store_crossings(Tile* tile, Index probe, Index k, int crossed_lanes, vec steps) noexcept nogil:
    cdef int lane
    for lane in range(LANES):
        if crossed_lanes >> lane & 1 and k * LANES + lane < tile.active_members:
            store_spike(tile, k * LANES + lane, probe, (<double*>&steps)[lane])


cdef void store_spike(Tile* tile, Index member, Index probe, double step) noexcept nogil:
    cdef SpikeStore* store = &tile.spike_store
    cdef void* reallocated
    if store.count == store.capacity:
        reallocated = realloc(store.spikes, 2 * store.capacity * sizeof(hhcore_spike)) if store.may_grow else NULL
        if not reallocated:
            store.overflowed = True
            return
        store.spikes, store.capacity = <hhcore_spike*>reallocated, 2 * store.capacity
    member += tile.first_member
    store.spikes[store.count] = hhcore_spike(member * tile.recording.n_probes + probe, step * tile.layout.dt)
    store.count += 1


cdef inline Index get_next_sample(const Tile* tile, Index step) noexcept nogil:
    """Return the index of the first sample later than `step`."""
    return (step - tile.recording.first_step) // tile.recording.stride + 1 if has_samples(tile) else 0


cdef inline Index get_sample_step(const Tile* tile, Index sample) noexcept nogil:
    if not has_samples(tile):
        return -1
    return min(tile.recording.first_step + sample * tile.recording.stride, tile.recording.last_step)


cdef inline void take_sample(const Tile* tile, Index sample) noexcept nogil:
    cdef const double* near
    cdef const double* far
    cdef double* destination
    cdef double fraction
    cdef Readout readout
    cdef Index trace, member, member_count

    if unlikely_(tile.recording.sum_count):
        reduce_tile(tile, sample)
    for trace in range(tile.recording.n_traces):
        readout, fraction = tile.recording.traces[trace], tile.recording.fractions[tile.recording.n_probes + trace]
        near, far = tile.memory + readout.near, tile.memory + readout.far
        destination = tile.recording.samples + readout.target + tile.first_member * readout.stride + sample
        member_count = tile.active_members if readout.stride else 1
        if near == far:
            for member in range(member_count):
                destination[member * readout.stride] = near[member]
        else:
            for member in range(member_count):
                destination[member * readout.stride] = near[member] + fraction * (far[member] - near[member])
