/* The features that depend only on the times of a trace's spikes. */
#ifndef HH_SPIKE_TRAIN_H
#define HH_SPIKE_TRAIN_H

#include "action_potential.h"

HH_CONSTANT double BURST_RATIO = 2;  // the least ratio of an interval between bursts to the longest within one

typedef struct {
    double latency, adaptation, burst_count, spikes_per_burst, burst_period, duty_cycle;
} TrainFeatures;

// Return the least interval (ms) that separates bursts, or infinity if the intervals do not form two classes.
// The classes are those of k-means, started from the mean interval. Its boundary moves in one direction only.
HH_FUNCTION double find_min_burst_gap(const double* times, Index count) {
    if (count < 3) return HH_INFINITY;
    const double total = times[count - 1] - times[0];
    double boundary = total / (double)(count - 1), max_short = 0, min_long = 0;
    for (Index iteration = 0, previous_count = -1; iteration < count; iteration++) {
        Index short_count = 0;
        double short_sum = 0;
        max_short = 0, min_long = HH_INFINITY;
        for (Index k = 1; k < count; k++) {
            const double interval = times[k] - times[k - 1];
            if (interval > boundary) min_long = get_min(min_long, interval);
            else short_count++, short_sum += interval, max_short = get_max(max_short, interval);
        }
        if (!short_count || short_count == count - 1) return HH_INFINITY;
        if (short_count == previous_count) break;
        boundary = (short_sum / (double)short_count + (total - short_sum) / (double)(count - 1 - short_count)) / 2;
        previous_count = short_count;
    }
    return min_long >= BURST_RATIO * max_short ? BURST_RATIO * max_short : HH_INFINITY;
}

// A burst that is nearer than a gap to `start` or `stop` may be truncated there, and enters no mean that it would bias.
HH_FUNCTION void measure_bursts(const double* times, Index count, double start, double stop, TrainFeatures* features) {
    const double min_gap = find_min_burst_gap(times, count);
    double burst_count = 0, onset_count = 0, first_onset = 0, last_onset = 0;
    double complete_count = 0, spike_sum = 0, duration_sum = 0;
    for (Index first = 0, last = 0; first < count && is_finite(min_gap); first = ++last) {
        while (last + 1 < count && times[last + 1] - times[last] < min_gap) last++;
        if (last == first) continue;
        burst_count++;
        if (times[first] - start < min_gap) continue;
        last_onset = times[first];
        if (++onset_count == 1) first_onset = last_onset;
        if (stop - times[last] < min_gap) continue;
        complete_count++, spike_sum += (double)(last - first + 1), duration_sum += times[last] - times[first];
    }
    features->burst_count = burst_count;
    features->spikes_per_burst = complete_count > 0 ? spike_sum / complete_count : HH_NAN;
    features->burst_period = onset_count > 1 ? (last_onset - first_onset) / (onset_count - 1) : HH_NAN;
    features->duty_cycle = onset_count > 1 ? duration_sum / complete_count / features->burst_period : HH_NAN;
}

// `times` (ms) increase, and are all that were observed from `start` to `stop`. Latencies count from `origin`.
HH_FUNCTION TrainFeatures measure_train(const double* times, Index count, double origin, double start, double stop) {
    TrainFeatures features;
    double sum = 0;
    for (Index k = 3; k < count; k++) {
        const double before = times[k - 1] - times[k - 2], after = times[k] - times[k - 1];
        sum += (after - before) / (after + before);
    }
    features.latency = count ? times[0] - origin : HH_NAN;
    features.adaptation = count > 3 ? sum / (double)(count - 3) : HH_NAN;
    measure_bursts(times, count, start, stop, &features);
    return features;
}

#endif
