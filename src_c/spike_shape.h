/* The onset, the half-width and the steepest slopes of a detected spike. */
#ifndef HH_SPIKE_SHAPE_H
#define HH_SPIKE_SHAPE_H

#include "action_potential.h"

HH_CONSTANT double ONSET_SLOPE = 10;  // mV/ms
HH_CONSTANT int ONSET_SAMPLE_COUNT = 3;  // consecutive samples that must exceed ONSET_SLOPE
HH_CONSTANT double UPSTROKE_DEPTH = 20;  // mV below the peak; the upstroke's slope is measured from there to half of it
HH_CONSTANT double SLOPE_MARGIN = 8;  // standard deviations of a slope's noise, from ONSET_SLOPE to that slope
HH_CONSTANT double MIN_SLOPE_NOISE = 0.5;  // mV/ms; this and the next bound the noise that is allowed on a slope
HH_CONSTANT double MAX_SLOPE_NOISE = 4;
HH_CONSTANT double MAX_SLOPE_RADIUS = 0.5;  // ms to either side of a central difference
HH_CONSTANT double MIN_RISE_PER_NOISE = 6;  // of an upstroke, in standard deviations of the noise
HH_CONSTANT double FLANK_DEPTH = 0.8;  // the fraction of the way from a peak to a trough that has the steepest slope

// All samples of a trace. Those of V are `stride` apart.
typedef struct {
    const double *t, *v;
    Index stride, sample_count;
} Trace;

// The flanks are searched from `first` up to `end`: no further than the neighbouring peaks.
typedef struct {
    Trace trace;
    Index peak, first, end;
} Spike;

HH_FUNCTION double read_v(const Trace* trace, Index index) { return trace->v[index * trace->stride]; }
HH_FUNCTION Sample read_sample(const Trace* trace, Index index) {
    return make_sample(trace->t[index], read_v(trace, index));
}

// Return the changes of t and V between the samples `radius` before and after `index`.
HH_FUNCTION Sample get_central_difference(const Trace* trace, Index index, Index radius) {
    const Index last = trace->sample_count - 1;
    const Sample before = read_sample(trace, index > radius ? index - radius : 0);
    const Sample after = read_sample(trace, index + radius < last ? index + radius : last);
    return make_sample(after.t - before.t, after.v - before.v);
}

HH_FUNCTION bool is_steep(const Trace* trace, Index index, Index radius) {
    const Sample change = get_central_difference(trace, index, radius);
    return change.v > ONSET_SLOPE * change.t;
}

// Return the index of the nearest sample below `level` on the flank that `direction` selects, or -1.
HH_FUNCTION Index find_sample_below(const Spike* spike, double level, Index direction) {
    if (level != level) return -1;
    for (Index index = spike->peak + direction; spike->first <= index && index < spike->end; index += direction)
        if (read_v(&spike->trace, index) < level) return index;
    return -1;
}

// Return the time at which a flank, followed from the peak, first falls below `level`, or NaN.
HH_FUNCTION double find_crossing_time(const Spike* spike, double level, Index direction) {
    const Index below = find_sample_below(spike, level, direction);
    if (below < 0) return HH_NAN;
    return interpolate(read_sample(&spike->trace, below), read_sample(&spike->trace, below - direction), level).t;
}

// Return V at the first of the consecutive steep samples that make the upstroke, or NaN. `noise` is in mV.
HH_FUNCTION double measure_onset(const Spike* spike, double trough, double noise) {
    const Trace* trace = &spike->trace;
    const double top = read_v(trace, spike->peak), depth = get_min(UPSTROKE_DEPTH, (top - trough) / 2);
    Index index = find_sample_below(spike, top - depth / 2, -1) + 1, end = index;
    if (!index) return HH_NAN;
    // A slope is taken over enough samples for noise not to bring the upstroke below ONSET_SLOPE.
    const double duration = find_crossing_time(spike, top - depth / 2, -1) - find_crossing_time(spike, top - depth, -1);
    const double margin = (depth / 2 / duration - ONSET_SLOPE) / SLOPE_MARGIN;
    const double slope_noise = get_min(get_max(margin, MIN_SLOPE_NOISE), MAX_SLOPE_NOISE);
    const double interval = trace->t[index] - trace->t[index - 1];
    const double span = get_min(noise / (sqrt(2.0) * slope_noise), MAX_SLOPE_RADIUS) / interval;
    const Index radius = span > 1 ? (Index)ceil(get_min(span, (double)trace->sample_count)) : 1;

    while (end <= spike->peak && is_steep(trace, end, radius)) end++;
    // Go back through the runs of steep samples, each from index + 1 up to end. Noise splits some off the top.
    for (; index >= spike->first && index >= radius; index--) {
        if (is_steep(trace, index, radius)) continue;
        if (end - (index + 1) >= ONSET_SAMPLE_COUNT) {
            // A spike that is too slow to have an onset must not get that of an artefact, or of the noise.
            const double onset = read_v(trace, index + 1);
            const double rise = read_v(trace, end < spike->peak ? end : spike->peak) - onset;
            if (rise > get_max((top - onset) / 2, MIN_RISE_PER_NOISE * noise)) return onset;
        }
        end = index;
    }
    return HH_NAN;
}

HH_FUNCTION double measure_half_width(const Spike* spike, double onset) {
    const double level = (onset + read_v(&spike->trace, spike->peak)) / 2;
    return find_crossing_time(spike, level, 1) - find_crossing_time(spike, level, -1);
}

// Return the steepest central slope (mV/ms) of the flank that `direction` selects, which leads to `trough`.
HH_FUNCTION double measure_max_slope(const Spike* spike, double trough, Index direction) {
    const double top = read_v(&spike->trace, spike->peak), level = top - FLANK_DEPTH * (top - trough);
    const double sign = (double)-direction;
    Sample steepest = make_sample(1, 0);
    for (Index index = spike->peak; spike->first <= index && index < spike->end; index += direction) {
        const Sample change = get_central_difference(&spike->trace, index, 1);
        if (sign * change.v * steepest.t > sign * steepest.v * change.t) steepest = change;
        else if (read_v(&spike->trace, index) < level) break;
    }
    return steepest.v / steepest.t;
}

#endif
