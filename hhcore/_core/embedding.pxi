# The functions behind hhcore.h, which documents them.

from libc cimport math
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove

from hhcore_c cimport (
    HHCORE_API_VERSION, HHCORE_BAD_ARGUMENT, HHCORE_BUSY, HHCORE_NOT_FINITE, HHCORE_OK, HHCORE_SPIKES_LOST, hhcore_api,
    hhcore_simulation, hhcore_spike,
)

from .integrator cimport Integrator
from .network cimport Network
from .records cimport Span
from .tile cimport SpikeStore, Tile
from .vector cimport Index

# from adaptive.pxi: integrate
# from network.pxi: step_networks
# from lane_scheduler.pxi: begin_members
# from step.pxi: advance_tiles


cdef extern from "claim.h" nogil:
    bint claim "hh_claim"(long* flag)
    void release "hh_release"(long* flag)

cdef struct Engine:
    const hhcore_api* api  # first, where hhcore_api_of looks for it
    long claimed
    Index step
    Tile tile  # with networks, it only holds what the functions here read and write
    Network** networks
    Index n_networks
    Integrator* integrator  # or NULL, for the fixed steps


cdef inline int claim_engine(hhcore_simulation* simulation, bint arguments_are_valid) noexcept nogil:
    if not simulation or not arguments_are_valid:
        return HHCORE_BAD_ARGUMENT
    return HHCORE_OK if claim(&(<Engine*>simulation).claimed) else HHCORE_BUSY


cdef inline int release_engine(hhcore_simulation* simulation, int status) noexcept nogil:
    release(&(<Engine*>simulation).claimed)
    return status


cdef inline Tile* get_tile(hhcore_simulation* simulation) noexcept nogil:
    return &(<Engine*>simulation).tile


cdef inline bint is_in_range(hhcore_simulation* simulation, Index member, Index compartment) noexcept nogil:
    return (
        simulation != NULL
        and 0 <= member < get_tile(simulation).batch_size
        and 0 <= compartment < get_tile(simulation).compartments
    )


cdef int api_shape(hhcore_simulation* simulation, int64_t* members, int64_t* compartments) noexcept nogil:
    if not simulation or not members or not compartments:
        return HHCORE_BAD_ARGUMENT
    members[0], compartments[0] = get_tile(simulation).batch_size, get_tile(simulation).compartments
    return HHCORE_OK


cdef int api_time(hhcore_simulation* simulation, double* time) noexcept nogil:
    cdef int status = claim_engine(simulation, time != NULL)
    if status:
        return status
    time[0] = (<Engine*>simulation).step * get_tile(simulation).layout.dt
    return release_engine(simulation, HHCORE_OK)


cdef int api_step(hhcore_simulation* simulation, int64_t steps) noexcept nogil:
    cdef int status = claim_engine(simulation, 0 <= steps <= <int64_t>1 << 40)
    if status:
        return status
    return release_engine(simulation, HHCORE_OK if step_engine(<Engine*>simulation, steps) else HHCORE_NOT_FINITE)


cdef inline bint step_engine(Engine* engine, Index steps) noexcept nogil:
    cdef Tile* tile = &engine.tile
    cdef Span run = Span(engine.step, engine.step + steps)
    engine.step = run.stop
    if engine.integrator and steps:
        begin_members(engine.integrator, Span(0, tile.batch_size), run)
        integrate(engine.integrator, -1)
        return engine.integrator.is_finite
    if engine.n_networks:
        return step_networks(engine.networks, engine.n_networks, run, &tile.spike_store)
    cdef Index tiles = 1 if tile.batch_size <= tile.members else (tile.batch_size - 1) // tile.members + 1
    return advance_tiles(tile, Span(0, tiles), run, run)


cdef int api_get_v(hhcore_simulation* simulation, int64_t member, int64_t compartment, double* v) noexcept nogil:
    cdef int status = claim_engine(simulation, is_in_range(simulation, member, compartment) and v != NULL)
    if status:
        return status
    v[0] = get_tile(simulation).batch.state[member * get_tile(simulation).batch.n_state_offsets + compartment]
    return release_engine(simulation, HHCORE_OK)


cdef int api_set_v(hhcore_simulation* simulation, int64_t member, int64_t compartment, double v) noexcept nogil:
    cdef int status = claim_engine(simulation, is_in_range(simulation, member, compartment) and math.isfinite(v))
    if status:
        return status
    get_tile(simulation).batch.state[member * get_tile(simulation).batch.n_state_offsets + compartment] = v
    return release_engine(simulation, HHCORE_OK)


cdef int api_inject(
    hhcore_simulation* simulation, int64_t member, int64_t compartment, double current
) noexcept nogil:
    cdef int status = claim_engine(simulation, is_in_range(simulation, member, compartment) and math.isfinite(current))
    if status:
        return status
    get_tile(simulation).batch.injected[member * get_tile(simulation).compartments + compartment] = current
    return release_engine(simulation, HHCORE_OK)


cdef int api_read_spikes(
    hhcore_simulation* simulation, hhcore_spike* spikes, int64_t capacity, int64_t* count
) noexcept nogil:
    cdef int status = claim_engine(simulation, spikes != NULL and capacity >= 0 and count != NULL)
    if status:
        return status
    cdef SpikeStore* store = &get_tile(simulation).spike_store
    count[0] = min(capacity, store.count)
    store.count -= count[0]
    memcpy(spikes, store.spikes, count[0] * sizeof(hhcore_spike))
    memmove(store.spikes, store.spikes + count[0], store.count * sizeof(hhcore_spike))
    status = HHCORE_SPIKES_LOST if store.overflowed else HHCORE_OK
    store.overflowed = False
    return release_engine(simulation, status)


cdef hhcore_api API = hhcore_api(
    HHCORE_API_VERSION, api_shape, api_time, api_step, api_get_v, api_set_v, api_inject, api_read_spikes
)

API_ADDRESS = <size_t>&API
