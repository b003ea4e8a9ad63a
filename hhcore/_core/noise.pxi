# Noise terms of waveforms: an Ornstein-Uhlenbeck process that is sampled once per step, or white noise if decay is 0.

from .records cimport NoiseRows, Term
from .tile cimport Tile, get_member_row
from .vector cimport Index, equal, fma, draw_four_normals, select, splat, vec

# from waveforms.pxi: CURVATURE, MEAN, RUN_START, Reading


cdef inline Index get_stream(const Tile* tile, const Term* term, Index member, Index lane) noexcept nogil:
    """Return the stream of `member`, which is in `lane`. The streams of a population start at a multiple of 2**32."""
    cdef double given = get_member_row(tile, term.rows, NoiseRows.stream)[lane]
    return tile.batch.first_member + member if given < 0 else (tile.batch.first_member >> 32 << 32) + <Index>given


cdef inline void draw_tile_normals(const Tile* tile, const Term* term, Index step, vec* normals) noexcept nogil:
    cdef const double* streams = get_member_row(tile, term.rows, NoiseRows.stream)
    cdef Index first = get_stream(tile, term, tile.first_member, 0)
    if streams[0] < 0:
        draw_four_normals(term.seed, first, NULL, step // 4, tile.member_vectors, normals)
    else:
        draw_four_normals(term.seed, first - <Index>streams[0], streams, step // 4, tile.member_vectors, normals)


cdef inline void add_noise(Tile* tile, const Term* term, Index step, Reading reading, vec* level) noexcept nogil:
    cdef const vec* amplitude = <vec*>get_member_row(tile, term.rows, NoiseRows.amplitude)
    cdef const vec* decay = <vec*>get_member_row(tile, term.rows, NoiseRows.decay)
    cdef const vec* innovation = <vec*>get_member_row(tile, term.rows, NoiseRows.innovation)
    cdef vec* value = <vec*>get_member_row(tile, term.rows, NoiseRows.value)
    cdef vec* has_started = <vec*>get_member_row(tile, term.rows, NoiseRows.has_started)
    cdef vec* normals = <vec*>get_member_row(tile, term.rows, NoiseRows.normals)
    cdef const vec* normal = <vec*>get_member_row(tile, term.rows, NoiseRows.normals + step % 4)
    cdef Index k, vectors = tile.member_vectors
    cdef bint is_first_step = tile.is_newly_loaded
    cdef vec x

    if reading == MEAN or reading == RUN_START:
        if is_first_step or step % 4 == 0:
            draw_tile_normals(tile, term, step, normals)
        for k in range(vectors):
            x = fma(decay[k], value[k], innovation[k] * normal[k])
            if is_first_step:
                x = select(equal(has_started[k], splat(0)), normal[k], x)
            level[k] = fma(amplitude[k], x, level[k])
            if reading == MEAN:
                value[k], has_started[k] = x, splat(1)
    elif reading != CURVATURE:
        for k in range(vectors):
            level[k] = fma(amplitude[k], value[k], level[k])
