/* The definition of an action potential, which docs/features.md states in words. This header and the others
 * that trace_features.h includes compile both as C for the CPU, and with HH_DEVICE as CUDA C++.
 *
 * `update_detector` is causal, and its whole state for a trace is one `Detector`. It divides each flank into segments.
 * A segment ends where V first differs from its start by SEGMENT_HEIGHT, so its slope needs no filter and depends
 * little on noise or on the sampling rate.
 */
#ifndef HH_ACTION_POTENTIAL_H
#define HH_ACTION_POTENTIAL_H

#ifdef HH_DEVICE
#define HH_FUNCTION INLINE
#define HH_CONSTANT constexpr
#define HH_INFINITY __longlong_as_double(0x7ff0000000000000)
#define HH_NAN __longlong_as_double(0x7ff8000000000000)
#else
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#ifdef __GNUC__
#define HH_FUNCTION static inline __attribute__((always_inline))
#else
#define HH_FUNCTION static inline
#endif
#define HH_CONSTANT static const
#define HH_INFINITY ((double)INFINITY)
#define HH_NAN ((double)NAN)
#endif

typedef long long Index;

// Criteria for every peak.
HH_CONSTANT double MIN_AMPLITUDE = 20;  // mV, of the rise and of the fall
HH_CONSTANT double HEIGHT_PER_ROUGHNESS = 100;  // noise makes peaks of any shape, up to this times the roughness
HH_CONSTANT double MAX_NOISE_HEIGHT = 45;  // mV, the upper limit of the height that noise is assumed to reach
HH_CONSTANT double MAX_REVERSAL = 1.5;  // mV; limits what a coarsely sampled peak adds to the roughness

// Segments and upstrokes.
HH_CONSTANT double SEGMENT_HEIGHT = 4;  // mV
HH_CONSTANT double SEGMENT_OFFSET = 2;  // mV from a trough or a peak to its first segment
HH_CONSTANT double SLOPE_TOLERANCE = 1.15;  // slopes within this ratio count as equal
HH_CONSTANT double PAUSE_RATIO = 2;  // a segment this many times slower than the upstroke is a pause
HH_CONSTANT double MIN_UPSTROKE_HEIGHT = 16;  // mV; a smaller rise after a pause does not replace the last upstroke

// A regenerative rise. The acceleration of a step response, an EPSP or a sine only decreases.
HH_CONSTANT double REGENERATIVE_ACCELERATION_GAIN = 1.5;
HH_CONSTANT int REGENERATIVE_SPEEDUP_COUNT = 3;

// A fast spike. Depths are fractions of the height, from the peak down to where the fall is last at its steepest.
HH_CONSTANT double FAST_SLOPE = 10;  // mV/ms
HH_CONSTANT double MIN_ACCELERATION_GAIN = 1.1;
HH_CONSTANT double MIN_SLOPE_RECOVERY = 1.05;  // slope over an earlier minimum, in a rise that a strong step began
HH_CONSTANT double COARSE_INTERVAL = 0.2;  // ms between samples, from which an acceleration may be unresolved
HH_CONSTANT double MIN_DEPTH = 0.4;
HH_CONSTANT double FULL_DEPTH = 0.8;
HH_CONSTANT double MIN_DURATION = 0.15;  // ms from the steepest rise to the steepest fall; a glitch is shorter
HH_CONSTANT double MAX_DURATION = 20;  // ms
HH_CONSTANT double MAX_FLATNESS = 5;  // that duration over the flanks' duration; a square pulse has more
HH_CONSTANT double MIN_TRIANGLE_HEIGHT = 35;  // mV; the passive response to a fast pulse train is a smaller triangle

// A fast spike that has spread to the electrode passively.
HH_CONSTANT double MAX_BRIEF_DURATION = 3.5;  // ms
HH_CONSTANT double MIN_BRIEF_DEPTH = 0.25;
HH_CONSTANT double MIN_ROUNDNESS = 1.5;  // the steepest fall over the fall just after the peak
HH_CONSTANT double MIN_SKEW = 1.5;  // the steepest rise over the steepest fall

// A spike whose upstroke is made by a pulse.
HH_CONSTANT double JUMP_RATIO = 4;  // the slope during the pulse over that after it; at most 3.2 for a parabola
HH_CONSTANT int MIN_STEEP_COUNT = 10;  // segments of the fall; a passive decay of MAX_PULSE_HEIGHT has at most 8
HH_CONSTANT double MIN_PULSE_HEIGHT = 60;  // mV
HH_CONSTANT double MAX_PULSE_HEIGHT = 200;  // mV

typedef struct {
    double t, v;
} Sample;

typedef struct {
    Sample segment_start;
    double last_slope;  // mV/ms, of the last segment; 0 before the first
    double second_last_slope, last_start_v;
    // The current upstroke: the part of the rise since its last pause.
    double base_v;
    double pause_slope;  // of the segment before it, or 0
    double max_slope;
    double min_acceleration;  // slope^2 / height above base_v, which is constant under a constant acceleration
    double dip_slope;  // the smallest slope that was below max_slope
    double reference_slope;  // of the last segment that was a speedup
    Sample reference_start;
    int speedup_count;  // segments that were faster than reference_slope by SLOPE_TOLERANCE
    // The whole rise.
    bool is_convex;  // the slope increased somewhere within an upstroke
    bool is_accelerating, is_regenerative;
    bool outlasts_jump;  // the rise continued after an abrupt drop of its slope, as at the end of a pulse
    Sample steepest;  // reference_start of the last upstroke of MIN_UPSTROKE_HEIGHT
    double trough_v, peak_slope;
} Rise;

typedef struct {
    double start_time;  // of its first segment
    Sample segment_start;
    double max_slope;
    double recent_max_slope;  // since the slope last dropped by PAUSE_RATIO
    int steep_count;  // segments since then that were as steep as any
    bool has_slowed;
    Sample steepest;  // the end of the last segment that was as steep as any
} Fall;

typedef struct {
    Index trace, sample_index;
    double time;  // of the vertex of the parabola through the highest sample and its neighbours
    double start_time;  // of the trough before the peak
    double v;
    double min_v;  // since the previous spike, or the start of the trace
    Index next;  // the index in a `PeakList` of the trace's next spike
} Peak;

// It is zero before the first sample.
typedef struct {
    Index sample_count;
    double last_step;  // mV, to `previous`
    Sample previous;
    bool is_rising;  // V has risen by MIN_AMPLITUDE from `trough`, and not yet fallen by as much from `top`
    bool is_pending;  // the last peak may yet prove to be an action potential
    bool has_min_v;  // whether `peak.min_v` belongs to the next spike
    int crossing_count;  // of the threshold, in this excursion
    Sample trough, top, before_top;
    Peak peak;
    // The roughness is the mean of `get_reversal`. Each peak halves the weight of the samples before it.
    double reversal_sum, forgotten_count;
    Rise rise;
    Fall fall;
    Rise pending_rise;  // to the pending peak
} Detector;

HH_FUNCTION double get_min(double a, double b) { return b < a ? b : a; }
HH_FUNCTION double get_max(double a, double b) { return b > a ? b : a; }
HH_FUNCTION bool is_finite(double x) { return fabs(x) < HH_INFINITY; }

HH_FUNCTION Sample make_sample(double t, double v) {
    const Sample sample = {t, v};
    return sample;
}

HH_FUNCTION Sample interpolate(Sample before, Sample after, double v) {
    return make_sample(before.t + (v - before.v) / (after.v - before.v) * (after.t - before.t), v);
}

HH_FUNCTION double get_vertex_time(Sample before, Sample top, Sample after) {
    const double rise = (top.v - before.v) / (top.t - before.t), fall = (top.v - after.v) / (after.t - top.t);
    return (before.t + top.t + rise / (rise + fall) * (after.t - before.t)) / 2;
}

// Return the smaller of two consecutive steps of V if their signs differ, else 0. It needs no branch.
HH_FUNCTION double get_reversal(double step, double next_step) {
    return get_min((fabs(step) + fabs(next_step) - fabs(step + next_step)) / 2, MAX_REVERSAL);
}

// Segments that end between the same two samples are merged.
HH_FUNCTION Sample get_segment_end(Sample start, Sample previous, Sample sample) {
    double height = fabs(sample.v - start.v);
    height = height < 2 * SEGMENT_HEIGHT ? SEGMENT_HEIGHT : SEGMENT_HEIGHT * floor(height / SEGMENT_HEIGHT);
    return interpolate(previous, sample, start.v + copysign(height, sample.v - start.v));
}

HH_FUNCTION void add_rise_segment(Rise* rise, Sample end) {
    const Sample start = rise->segment_start;
    const double slope = (end.v - start.v) / (end.t - start.t);
    const bool is_first = rise->last_slope == 0;
    const bool follows_pause = !is_first && rise->last_slope < get_min(slope, rise->max_slope / PAUSE_RATIO);
    if (is_first) {
        rise->trough_v = rise->base_v, rise->steepest = start;
        rise->is_convex = rise->is_accelerating = rise->is_regenerative = rise->outlasts_jump = false;
        rise->pause_slope = rise->peak_slope = rise->second_last_slope = 0;
    }
    if (follows_pause) rise->base_v = rise->last_start_v, rise->pause_slope = rise->last_slope;
    if (is_first || follows_pause) {
        rise->max_slope = slope, rise->dip_slope = rise->min_acceleration = HH_INFINITY, rise->speedup_count = 0;
        rise->reference_slope = slope, rise->reference_start = start;
    } else if (slope >= SLOPE_TOLERANCE * rise->reference_slope) {
        rise->reference_slope = slope, rise->reference_start = start, rise->speedup_count++;
    }
    if (end.v >= rise->base_v + MIN_UPSTROKE_HEIGHT && slope >= PAUSE_RATIO * rise->pause_slope)
        rise->steepest = rise->reference_start;

    const double acceleration = slope * slope / ((start.v + end.v) / 2 - rise->base_v);
    const double gain = acceleration / rise->min_acceleration;
    rise->peak_slope = get_max(rise->peak_slope, slope);
    rise->is_convex |= !(is_first || follows_pause) && slope > rise->last_slope;
    rise->is_accelerating |= gain >= MIN_ACCELERATION_GAIN || slope >= MIN_SLOPE_RECOVERY * rise->dip_slope;
    rise->is_regenerative |=
        gain >= REGENERATIVE_ACCELERATION_GAIN && rise->speedup_count >= REGENERATIVE_SPEEDUP_COUNT;
    rise->min_acceleration = get_min(rise->min_acceleration, acceleration);
    rise->max_slope = get_max(rise->max_slope, slope);
    if (slope < rise->max_slope) rise->dip_slope = get_min(rise->dip_slope, slope);
    rise->outlasts_jump |= JUMP_RATIO * slope <= get_max(rise->last_slope, rise->second_last_slope);
    rise->second_last_slope = rise->last_slope, rise->last_slope = slope;
    rise->last_start_v = start.v, rise->segment_start = end;
}

HH_FUNCTION void extend_rise(Rise* rise, Sample previous, Sample sample) {
    if (!(sample.v >= rise->segment_start.v + SEGMENT_HEIGHT)) return;
    add_rise_segment(rise, get_segment_end(rise->segment_start, previous, sample));
    rise->is_accelerating |= sample.t - previous.t >= COARSE_INTERVAL && sample.v - previous.v >= MIN_AMPLITUDE;
}

HH_FUNCTION void extend_fall(Fall* fall, Sample previous, Sample sample) {
    if (sample.v > fall->segment_start.v - SEGMENT_HEIGHT) return;
    const Sample start = fall->segment_start, end = get_segment_end(start, previous, sample);
    const double slope = (start.v - end.v) / (end.t - start.t);
    if (fall->max_slope == 0 || PAUSE_RATIO * slope < fall->recent_max_slope) {
        fall->recent_max_slope = slope, fall->steep_count = 0, fall->has_slowed = fall->max_slope > 0;
    } else if (slope * SLOPE_TOLERANCE >= fall->recent_max_slope) {
        fall->recent_max_slope = get_max(fall->recent_max_slope, slope), fall->steep_count++;
    }
    fall->segment_start = end, fall->max_slope = get_max(fall->max_slope, slope);
    if (slope * SLOPE_TOLERANCE >= fall->max_slope) fall->steepest = end;
}

// Classify the pending peak by its fall. A passive decay is steepest at its start, and repolarisation is not.
HH_FUNCTION bool classify_by_fall(const Detector* detector) {
    const Rise* rise = &detector->pending_rise;
    const Fall* fall = &detector->fall;
    const double duration = fall->steepest.t - rise->steepest.t, height = detector->top.v - rise->steepest.v;
    const double depth = (detector->top.v - fall->steepest.v) / height, amplitude = detector->top.v - rise->trough_v;
    // A pulse has made the upstroke, and the membrane has then held V up and repolarised it.
    if ((rise->outlasts_jump || fall->has_slowed) && fall->steep_count >= MIN_STEEP_COUNT &&
        MIN_PULSE_HEIGHT <= amplitude && amplitude <= MAX_PULSE_HEIGHT)
        return true;
    const double flank_duration = height / rise->peak_slope + height / fall->max_slope;
    const double max_duration = get_min(MAX_DURATION, MAX_FLATNESS * flank_duration);
    if (fall->max_slope < FAST_SLOPE || !(MIN_DURATION <= duration && duration <= max_duration)) return false;
    if (rise->is_accelerating && depth >= MIN_DEPTH) return true;
    // A triangle, which is what a schematic or a coarsely sampled spike is.
    if (rise->last_slope * SLOPE_TOLERANCE >= rise->max_slope && height >= MIN_TRIANGLE_HEIGHT && depth >= FULL_DEPTH)
        return true;
    // A spike that has spread to the electrode passively: it has an EPSP's shape, but is briefer.
    return rise->is_convex &&
           (fall->start_time - detector->top.t) * fall->max_slope >= MIN_ROUNDNESS * SEGMENT_OFFSET &&
           rise->peak_slope >= MIN_SKEW * fall->max_slope && depth >= MIN_BRIEF_DEPTH &&
           detector->top.v - detector->trough.v >= FULL_DEPTH * height &&
           detector->trough.t - rise->steepest.t <= MAX_BRIEF_DURATION;
}

HH_FUNCTION void set_top(Detector* detector, Sample sample) {
    detector->before_top = detector->previous, detector->top = detector->fall.segment_start = sample;
    detector->peak.sample_index = detector->sample_count, detector->peak.time = sample.t, detector->peak.v = sample.v;
}

// Call it for each sample of a peak that is no new top.
HH_FUNCTION void refine_peak_time(Detector* detector, Sample sample) {
    if (detector->peak.sample_index == detector->sample_count - 1 && sample.t > detector->top.t)
        detector->peak.time = get_vertex_time(detector->before_top, detector->top, sample);
}

// Return the lowest V since the last spike.
HH_FUNCTION double get_min_v(const Detector* detector) {
    return detector->has_min_v ? get_min(detector->peak.min_v, detector->trough.v) : detector->trough.v;
}

HH_FUNCTION void begin_peak(Detector* detector, Sample sample) {
    detector->peak.start_time = detector->trough.t, detector->peak.min_v = get_min_v(detector);
    detector->is_rising = detector->has_min_v = true;
    set_top(detector, sample);
}

// Return whether the rise alone makes the peak an action potential. If not, its fall may.
HH_FUNCTION bool end_rise(Detector* detector, Sample sample) {
    const Rise* rise = &detector->rise;
    const double weight = (double)(detector->sample_count + 1) - detector->forgotten_count;
    const double noise_height = get_min(HEIGHT_PER_ROUGHNESS * detector->reversal_sum / weight, MAX_NOISE_HEIGHT);
    const bool exceeds_noise = detector->top.v - rise->trough_v >= noise_height;
    detector->reversal_sum /= 2, detector->forgotten_count += weight / 2;
    detector->is_rising = false, detector->trough = sample, detector->pending_rise = *rise;
    detector->is_pending = exceeds_noise && rise->peak_slope >= FAST_SLOPE && !rise->is_regenerative;
    return exceeds_noise && rise->is_regenerative;
}

HH_FUNCTION bool end_sample(Detector* detector, Sample sample, bool is_spike) {
    if (is_spike) detector->has_min_v = false;
    detector->previous = sample, detector->sample_count++;
    return is_spike;
}

// Process the next sample, which must be finite. Return whether it shows that `detector->peak` is an action potential.
HH_FUNCTION bool update_detector(Detector* detector, Sample sample) {
    if (!detector->sample_count) detector->trough = detector->previous = sample;
    const Sample previous = detector->previous;
    bool is_spike = false;
    detector->reversal_sum += get_reversal(detector->last_step, sample.v - previous.v);
    detector->last_step = sample.v - previous.v;
    if (detector->is_rising && sample.v > detector->top.v) {
        set_top(detector, sample);
        extend_rise(&detector->rise, previous, sample);
    } else if (detector->is_rising) {
        const double start_v = detector->top.v - SEGMENT_OFFSET;
        refine_peak_time(detector, sample);
        if (previous.v > start_v && start_v >= sample.v) {
            detector->fall.segment_start = interpolate(previous, sample, start_v);
            detector->fall.start_time = detector->fall.segment_start.t, detector->fall.max_slope = 0;
        }
        if (sample.v > detector->top.v - MIN_AMPLITUDE) extend_fall(&detector->fall, previous, sample);
        else is_spike = end_rise(detector, sample);
    }
    if (detector->is_rising) return end_sample(detector, sample, false);
    const double start_v = detector->trough.v + SEGMENT_OFFSET;
    if (sample.v <= detector->trough.v) {
        detector->trough = sample;
        if (detector->is_pending) {
            extend_fall(&detector->fall, previous, sample);
            is_spike = classify_by_fall(detector);
            detector->is_pending = !is_spike;
        }
    } else if (sample.v >= start_v) {
        if (previous.v < start_v) {
            detector->rise.segment_start = interpolate(previous, sample, start_v);
            detector->rise.base_v = detector->trough.v, detector->rise.last_slope = 0;
        }
        extend_rise(&detector->rise, previous, sample);
        if (sample.v >= detector->trough.v + MIN_AMPLITUDE) begin_peak(detector, sample);
    }
    return end_sample(detector, sample, is_spike);
}

// As `update_detector`, for complete excursions above `threshold`. One must rise and fall by `noise_range` (mV). One
// that crosses the threshold repeatedly must also exceed it by half of that.
HH_FUNCTION bool update_threshold_detector(Detector* detector, Sample sample, double threshold, double noise_range) {
    bool is_spike = false;
    if (!detector->is_rising) {
        if (!detector->sample_count || sample.v < detector->trough.v) {
            detector->trough = sample;
        } else if (detector->trough.v < threshold && sample.v >= get_max(threshold, detector->trough.v + noise_range)) {
            begin_peak(detector, sample);
            detector->crossing_count = 1;
        }
        return end_sample(detector, sample, false);
    }
    if (sample.v > detector->top.v) set_top(detector, sample);
    else refine_peak_time(detector, sample);
    if (sample.v >= threshold) {
        detector->crossing_count += detector->crossing_count < 3 && detector->previous.v < threshold;
    } else if (sample.v <= detector->top.v - noise_range) {
        is_spike = detector->crossing_count < 3 || detector->top.v >= threshold + noise_range / 2;
        detector->is_rising = false, detector->trough = sample;
    }
    return end_sample(detector, sample, is_spike);
}

#endif
