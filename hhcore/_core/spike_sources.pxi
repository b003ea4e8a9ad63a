# Poisson sources and prescribed spike trains.

from .network cimport Population
from .records cimport PopulationLayout, Span
from .tile cimport Tile
from .vector cimport Index, draw_four_normals, first_lane, unlikely_, vec

# from recording.pxi: store_spike
# from waveforms.pxi: read_waveforms


cdef void generate_poisson_spikes(Tile* tile, const PopulationLayout* layout, Span steps) noexcept nogil:
    """A source fires whenever the integral of its rate exceeds an exponential random number of mean 1."""
    cdef const double* rate = tile.memory + tile.layout.waveform_targets[0].mean
    cdef double* remaining_hazard = tile.memory + layout.remaining_hazard
    cdef double* draw_count = tile.memory + layout.draw_count
    cdef double hazard, dt_seconds = tile.layout.dt / 1000
    cdef Index step, member, stream

    for step in range(steps.start, steps.stop):
        if step >= tile.constant_until:
            read_waveforms(tile, step)
        for member in range(tile.active_members):
            hazard = max(rate[member], 0) * dt_seconds
            remaining_hazard[member] -= hazard
            while unlikely_(remaining_hazard[member] < 0) and not tile.spike_store.overflowed:
                if draw_count[member]:
                    store_spike(tile, member, 0, step + 1 + remaining_hazard[member] / hazard)
                stream = tile.batch.first_member + tile.first_member + member
                remaining_hazard[member] += draw_exponential(layout, stream, draw_count[member])
                draw_count[member] += 1


cdef double draw_exponential(const PopulationLayout* layout, Index stream, double position) noexcept nogil:
    """Return half the sum of the squares of two standard normal numbers, which is exponential with mean 1."""
    cdef vec normals[4]
    draw_four_normals(layout.seed, stream, NULL, <Index>position, 1, normals)
    return first_lane(normals[0] * normals[0] + normals[2] * normals[2]) / 2


cdef Index find_first_spike(const Population* population, Index step, double dt) noexcept nogil:
    """Return the index of the first of `train_times` that is not before `step`."""
    cdef Index middle, low = 0, high = population.layout.n_train_times
    while low < high:
        middle = (low + high) // 2
        if population.layout.train_times[middle] / dt < step:
            low = middle + 1
        else:
            high = middle
    return low
