/* Reads a trace in consecutive chunks, and keeps its spikes and a fixed number of sums. */
#ifndef HH_TRACE_SCAN_H
#define HH_TRACE_SCAN_H

#include "action_potential.h"

HH_CONSTANT double MAX_DOUBLE = 1.7976931348623157e308;
HH_CONSTANT double MAX_SMOOTH_REVERSAL = 1e-4;  // mV for each sample; it selects the faster of two equivalent loops

// The times (ms) of the samples: `t`, or without it those of consecutive steps, as `steps_to_time` rounds them.
typedef struct {
    const double* t;
    Index offset, count;  // the index of the sample at t[0], and the number of samples
    double first_step, multiplier, divisor, end;
} TimeGrid;

// The samples from `start` up to `stop`. `weights` is null if they are equal.
typedef struct {
    Index start, stop;
    const double* weights;
} SampleRange;

typedef struct {
    TimeGrid times;
    SampleRange peaks;  // the spikes that count
    SampleRange baseline, steady_state;
    SampleRange minimum;  // empty unless a feature needs the lowest V
} ScanPlan;

// On a device the list does not grow, and `count` includes the peaks that did not fit.
typedef struct {
    Peak* items;
    unsigned long long count, capacity;
} PeakList;

// Weighted sums of V - `origin`, the first sample, so that a constant has no rounding error.
typedef struct {
    double origin, sum, square_sum;
} Moments;

// The state of one trace. It is zero before the first sample.
typedef struct {
    Index sample_count;
    Index peak_count, first_peak, last_peak;  // of all its spikes, which are linked in the `PeakList`
    bool has_non_finite_sample;
    double min_v;
    Moments baseline, steady_state;
    Detector detector;
} Scan;

HH_FUNCTION double get_time(const TimeGrid* times, Index index) {
    if (times->t) return times->t[index - times->offset];
    if (index == times->count - 1) return times->end;
    return (times->first_step + (double)index) * times->multiplier / times->divisor;
}

// Return the index of the copy, or -1 if there is no memory for it.
HH_FUNCTION Index append_peak(PeakList* list, const Peak* peak) {
#ifdef HH_DEVICE
    const unsigned long long index = atomicAdd(&list->count, 1ull);
#else
    const unsigned long long index = list->count++;
    Peak* items = index == list->capacity ? (Peak*)realloc(list->items, (2 * index + 64) * sizeof(Peak)) : NULL;
    if (items) list->items = items, list->capacity = 2 * index + 64;
#endif
    if (index >= list->capacity) return -1;
    list->items[index] = *peak;
    return (Index)index;
}

#ifndef HH_DEVICE  // the threads of a warp would leave these loops at different samples

// The `skip_` functions do the work of a detector for the next samples that change only its trough and its roughness.
// They return how many of the `count` samples those are.

HH_FUNCTION Index end_skip(Detector* detector, const TimeGrid* times, const double* v, Index stride, Index count) {
    if (!count) return 0;
    const double last = v[(count - 1) * stride];
    detector->last_step = last - (count > 1 ? v[(count - 2) * stride] : detector->previous.v);
    detector->sample_count += count;
    detector->previous = make_sample(get_time(times, detector->sample_count - 1), last);
    return count;
}

// Return the V (mV) that ends a skip, if V is not within SEGMENT_OFFSET of the trough.
HH_FUNCTION double get_skip_limit(const Detector* detector) {
    return get_min(detector->rise.segment_start.v + SEGMENT_HEIGHT, detector->trough.v + MIN_AMPLITUDE);
}

// Samples that continue in the direction of the last step add no roughness.
HH_FUNCTION Index skip_monotonic_samples(
    Detector* detector, const TimeGrid* times, const double* v, Index stride, Index count
) {
    double previous = detector->previous.v;
    const double offset_v = detector->trough.v + SEGMENT_OFFSET;
    Index index = 0;
    if (detector->last_step <= 0) {
        const double low = previous >= offset_v ? offset_v : -MAX_DOUBLE;
        for (; index < count && v[index * stride] <= previous && v[index * stride] >= low; index++)
            previous = v[index * stride];
    } else if (previous > detector->trough.v) {
        const double high = previous >= offset_v ? get_skip_limit(detector) : offset_v;
        for (; index < count && v[index * stride] >= previous && v[index * stride] < high; index++)
            previous = v[index * stride];
    }
    if (end_skip(detector, times, v, stride, index) && previous <= detector->trough.v)
        detector->trough = detector->previous;
    return index;
}

HH_FUNCTION Index skip_rough_samples(
    Detector* detector, const TimeGrid* times, const double* v, Index stride, Index count
) {
    double previous = detector->previous.v, last_step = detector->last_step, reversal_sum = detector->reversal_sum;
    double low = detector->trough.v + SEGMENT_OFFSET;
    const double* next = v;
    Index index = 0, lowest = -1;
    if (previous >= low) {
        const double high = get_skip_limit(detector);
        for (; index < count && low <= *next && *next < high; index++, next += stride) {
            reversal_sum += get_reversal(last_step, *next - previous);
            last_step = *next - previous, previous = *next;
        }
    } else {
        for (low = detector->trough.v; index < count && *next < low + SEGMENT_OFFSET; index++, next += stride) {
            if (*next < -MAX_DOUBLE) break;
            if (*next <= low) low = *next, lowest = index;
            reversal_sum += get_reversal(last_step, *next - previous);
            last_step = *next - previous, previous = *next;
        }
    }
    if (lowest >= 0) detector->trough = make_sample(get_time(times, detector->sample_count + lowest), low);
    detector->reversal_sum = reversal_sum;
    return end_skip(detector, times, v, stride, index);
}

HH_FUNCTION Index skip_samples_below(
    Detector* detector, const TimeGrid* times, double threshold, const double* v, Index stride, Index count
) {
    double low = detector->trough.v;
    Index index = 0, lowest = -1;
    for (; index < count && v[index * stride] < threshold; index++) {
        if (!(v[index * stride] < low)) continue;
        if (v[index * stride] < -MAX_DOUBLE) break;
        low = v[index * stride], lowest = index;
    }
    if (lowest >= 0) detector->trough = make_sample(get_time(times, detector->sample_count + lowest), low);
    return end_skip(detector, times, v, stride, index);
}

HH_FUNCTION Index skip_samples(
    Detector* detector, const TimeGrid* times, double threshold, const double* v, Index stride, Index count
) {
    if (detector->is_rising || detector->is_pending || !detector->sample_count) return 0;
    if (threshold == threshold) return skip_samples_below(detector, times, threshold, v, stride, count);
    const bool is_smooth = detector->reversal_sum < MAX_SMOOTH_REVERSAL * (double)detector->sample_count;
    if (is_smooth) return skip_monotonic_samples(detector, times, v, stride, count);
    return skip_rough_samples(detector, times, v, stride, count);
}

#endif

// Return how many of the spikes that these samples complete are in `plan->peaks`. A `threshold` of NaN selects shape.
HH_FUNCTION Index scan_spikes(
    const ScanPlan* plan, Scan* scan, PeakList* list, double threshold, double noise_range, const double* v,
    Index stride, Index count
) {
    Detector* detector = &scan->detector;
    const bool is_by_shape = threshold != threshold;
    Index spike_count = 0;
    for (Index index = 0; index < count && !scan->has_non_finite_sample; index++) {
#ifndef HH_DEVICE
        index += skip_samples(detector, &plan->times, threshold, v + index * stride, stride, count - index);
        if (index == count) break;
#endif
        const Sample sample = make_sample(get_time(&plan->times, detector->sample_count), v[index * stride]);
        if (!is_finite(sample.v)) {
            scan->has_non_finite_sample = true;
        } else if (is_by_shape ? update_detector(detector, sample)
                               : update_threshold_detector(detector, sample, threshold, noise_range)) {
            const Index position = append_peak(list, &detector->peak), top = detector->peak.sample_index;
            if (position < 0) continue;
            if (scan->peak_count++) list->items[scan->last_peak].next = position;
            else scan->first_peak = position;
            scan->last_peak = position;
            spike_count += plan->peaks.start <= top && top < plan->peaks.stop;
        }
    }
    return spike_count;
}

// Return the part of `range` that is among the `count` samples from `first` on.
HH_FUNCTION SampleRange intersect_range(SampleRange range, Index first, Index count) {
    if (range.start < first) range.start = first;
    if (range.stop > first + count) range.stop = first + count;
    return range;
}

HH_FUNCTION void add_moments(
    Moments* total, SampleRange range, const double* v, Index stride, Index first, Index count
) {
    const SampleRange part = intersect_range(range, first, count);
    if (part.start >= part.stop) return;
    Moments moments = *total;
    if (part.start == range.start) moments.origin = v[(part.start - first) * stride];
    for (Index index = part.start; index < part.stop; index++) {
        const double deviation = v[(index - first) * stride] - moments.origin;
        const double weighted = range.weights ? range.weights[index - range.start] * deviation : deviation;
        moments.sum += weighted, moments.square_sum += weighted * deviation;
    }
    *total = moments;
}

// Process the next `count` samples, and return as `scan_spikes`. No result depends on how a trace is divided.
HH_FUNCTION Index scan_samples(
    const ScanPlan* plan, Scan* scan, PeakList* list, double threshold, double noise_range, const double* v,
    Index stride, Index count
) {
    const Index first = scan->sample_count;
    const SampleRange part = intersect_range(plan->minimum, first, count);
    double min_v = first ? scan->min_v : HH_INFINITY;
    bool has_nan = false;
    for (Index index = part.start; index < part.stop; index++) {
        const double value = v[(index - first) * stride];
        min_v = get_min(min_v, value), has_nan |= value != value;
    }
    add_moments(&scan->baseline, plan->baseline, v, stride, first, count);
    add_moments(&scan->steady_state, plan->steady_state, v, stride, first, count);
    scan->min_v = has_nan ? HH_NAN : min_v, scan->sample_count += count;
    return scan_spikes(plan, scan, list, threshold, noise_range, v, stride, count);
}

#endif
