# Passes V at each probe and every step to the tile's `SampleSink`.

from .integrator cimport Integrator, as_vectors
from .tile cimport Tile
from .vector cimport LANES, Index, equal, get_lane_bits, less, load, select, splat, vec

# from dense_output.pxi: Quartic, Quartics, build_quartics, extract_lane

cdef enum:
    STREAM_LENGTH = 128  # the samples that a sink gets at once


cdef inline Index get_stream_stride(const Tile* tile) noexcept nogil:
    """Return the vectors in a row of `tile.stream`. Rows that are a power of two apart would evict one another."""
    return (tile.recording.n_probes * tile.member_vectors + 1) // 2 * 2 | 2


cdef void stream_probes(Tile* tile) noexcept nogil:
    """Append `tile.previous_v` to the stream."""
    cdef vec* row = tile.stream + tile.stream_length * get_stream_stride(tile)
    cdef Index k
    for k in range(tile.recording.n_probes * tile.member_vectors):
        row[k] = tile.previous_v[k]
    tile.stream_length += 1
    if tile.stream_length == STREAM_LENGTH:
        flush_stream(tile)


cdef void flush_stream(Tile* tile) noexcept nogil:
    cdef Index probe, member, stride = get_stream_stride(tile) * LANES, count = tile.stream_length
    cdef const double* first
    for probe in range(tile.recording.n_probes if count else 0):
        first = <double*>(tile.stream + probe * tile.member_vectors)
        for member in range(tile.active_members):
            send_samples(tile, tile.first_member + member, probe, first + member, stride, count)
    tile.stream_length = 0


cdef inline void send_samples(
    const Tile* tile, Index member, Index probe, const double* v, Index stride, Index count
) noexcept nogil:
    tile.sink.consume(tile.sink.context, member * tile.recording.n_probes + probe, v, stride, count)


cdef void stream_first_samples(const Integrator* integrator, Index lane) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef double v
    cdef Index probe
    for probe in range(tile.recording.n_probes):
        v = tile.memory[tile.recording.probes[probe].near + lane]
        v += tile.recording.fractions[probe] * (tile.memory[tile.recording.probes[probe].far + lane] - v)
        send_samples(tile, integrator.lanes[lane].member, probe, &v, 1, 1)


cdef void stream_accepted_steps(const Integrator* integrator) noexcept nogil:
    """Send the samples within each accepted step of the adaptive method, including any at its end."""
    cdef Quartics quartics
    cdef Index probe, k, lane
    cdef int accepted_lanes
    for k in range(integrator.active_vectors):
        accepted_lanes = get_lane_bits(less(splat(0), as_vectors(<double*>integrator.clocks.is_accepted)[k]))
        for probe in range(integrator.tile.recording.n_probes if accepted_lanes else 0):
            build_quartics(integrator, probe, k, &quartics)
            for lane in range(k * LANES, min((k + 1) * LANES, integrator.tile.members)):
                if accepted_lanes >> (lane % LANES) & 1:
                    stream_quartic(integrator, probe, lane, extract_lane(&quartics, lane))


cdef inline void stream_quartic(const Integrator* integrator, Index probe, Index lane, Quartic quartic) noexcept nogil:
    """The arithmetic is that of `evaluate_quartic`, with consecutive samples in the lanes."""
    cdef double now = integrator.clocks.now[lane], end = integrator.clocks.end[lane]
    cdef double[8] offsets = [0, 1, 2, 3, 4, 5, 6, 7]
    cdef vec* values = integrator.tile.stream
    cdef vec s, inner
    cdef Index k, count, step = <Index>now + 1
    while step <= <Index>end:
        count = min(<Index>end + 1 - step, <Index>STREAM_LENGTH)
        for k in range((count + LANES - 1) // LANES):
            s = (load(offsets) + <double>(step + k * LANES) - now) / splat(end - now)
            inner = quartic.terms[0] + s * (quartic.terms[1] + s * quartic.terms[2])
            inner = quartic.start + s * (quartic.end - quartic.start + (1.0 - s) * inner)
            values[k] = select(equal(s, splat(1)), splat(quartic.end), inner)
        send_samples(integrator.tile, integrator.lanes[lane].member, probe, <double*>values, 1, count)
        step += count
