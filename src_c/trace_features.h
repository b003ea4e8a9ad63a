/* The features of a block of traces: the one definition for stored traces, for runs on the CPU and for runs on CUDA.
 *
 * Give each trace to `scan_chunk` in pieces, or to `scan_trace` whole. Then set the spike arrays, and call
 * `finish_trace`. Only a whole trace gives its noise, the shapes of its spikes and its time constants.
 * hhcore/_features/plan.py fills a `Measurement`, and has the same fields.
 */
#ifndef HH_TRACE_FEATURES_H
#define HH_TRACE_FEATURES_H

#include "spike_shape.h"
#include "spike_train.h"
#include "trace_scan.h"

enum { NOISE_SAMPLE_COUNT = 256, NODE_COUNT = 64, TRIAL_COUNT = 1024, COARSE_STEP = 11 };

// The rows of `trace_values` and of `spike_values`.
enum {
    ROW_SPIKE_COUNT, ROW_LATENCY, ROW_ADAPTATION, ROW_BURST_COUNT, ROW_SPIKES_PER_BURST, ROW_BURST_PERIOD,
    ROW_DUTY_CYCLE, ROW_BASELINE, ROW_STEADY_STATE, ROW_SAG, ROW_TIME_CONSTANT, ROW_TIME_CONSTANT_FIT,
    ROW_INPUT_RESISTANCE, TRACE_ROW_COUNT
};
enum {
    ROW_PEAK_TIME, ROW_PEAK_VOLTAGE, ROW_TROUGH, ROW_ONSET, ROW_HALF_WIDTH, ROW_UPSTROKE, ROW_DOWNSTROKE,
    SPIKE_ROW_COUNT
};

HH_CONSTANT double MIN_DEFLECTION = 1e-3;  // mV; less may be a model that settles
HH_CONSTANT double RANGE_PER_DEVIATION = 10;  // of noise, peak to peak over a long trace
HH_CONSTANT double RANGE_PER_WHITE_NOISE = 200;  // allows for noise that is correlated over hundreds of samples
HH_CONSTANT double MAX_NOISE_RANGE = 15;  // mV
HH_CONSTANT double THRESHOLD_BAND = 5;  // mV to either side
HH_CONSTANT int MIN_BAND_SAMPLE_COUNT = 16;

// Third differences over `lag` samples, each from one of `starts`, whose median magnitude estimates white noise.
typedef struct {
    const Index* starts;
    const double* weights;  // four for each
    Index lag;
} Differences;

typedef struct {
    ScanPlan scan;
    double origin, start, stop;  // ms: the start of the window, and the part of it that the traces cover
    Index measures_shapes;
    Index has_command;  // whether `step_currents` decide if a step is negative
    const Index* noise_samples;  // at evenly spaced times; null if the traces are known to be noiseless
    Differences white, correlated;
    SampleRange fitted;  // its weights are NODE_COUNT decays, for each sample
    const double* interpolation;  // from the nodes to TRIAL_COUNT trials, whose log tau is evenly spaced
    double min_log_tau, max_log_tau;

    Index trace_count, spike_total;
    const double* thresholds;  // mV; NaN to find spikes by shape, and infinite where there can be none
    const double* step_currents;
    Scan* scans;
    PeakList* peaks;
    Index* spike_counts;  // in the window; zero before the first sample
    const Index* spike_starts;  // their cumulative sums, from zero
    double *trace_values, *spike_values;
} Measurement;

// Return the value that would be at `rank` if the first `count` of `values` were sorted. It reorders them.
HH_FUNCTION double select_rank(double* values, int count, int rank) {
    for (int low = 0, high = count - 1; low < high;) {
        const double pivot = values[rank];
        int left = low, right = high;
        while (left <= right) {
            while (values[left] < pivot) left++;
            while (pivot < values[right]) right--;
            if (left > right) break;
            const double swapped = values[left];
            values[left++] = values[right], values[right--] = swapped;
        }
        if (right < rank) low = left;
        if (rank < left) high = right;
    }
    return values[rank];
}

HH_FUNCTION double get_residual(const Differences* differences, const Trace* trace, int index) {
    double sum = 0;
    for (int k = 0; k < 4; k++)
        sum += differences->weights[4 * index + k] * read_v(trace, differences->starts[index] + k * differences->lag);
    return fabs(sum);
}

// Return the standard deviation (mV) of the uncorrelated noise. It is a median, so spikes do not count.
HH_FUNCTION double estimate_white_noise(const Measurement* m, const Trace* trace) {
    double residuals[NOISE_SAMPLE_COUNT], lower = 0;
    for (int index = 0; index < NOISE_SAMPLE_COUNT; index++) residuals[index] = get_residual(&m->white, trace, index);
    const double upper = select_rank(residuals, NOISE_SAMPLE_COUNT, NOISE_SAMPLE_COUNT / 2);
    for (int index = 0; index < NOISE_SAMPLE_COUNT / 2; index++) lower = get_max(lower, residuals[index]);
    return (lower + upper) / 2;
}

// Return the median residual of the samples near `threshold`, or of all if those are few.
HH_FUNCTION double estimate_noise_near(
    const Measurement* m, const Differences* differences, const Trace* trace, double threshold
) {
    double residuals[NOISE_SAMPLE_COUNT];
    int count = 0;
    for (int index = 0; index < NOISE_SAMPLE_COUNT; index++) {
        if (fabs(read_v(trace, m->noise_samples[index]) - threshold) < THRESHOLD_BAND)
            residuals[count++] = get_residual(differences, trace, index);
    }
    if (count < MIN_BAND_SAMPLE_COUNT)
        for (count = 0; count < NOISE_SAMPLE_COUNT; count++) residuals[count] = get_residual(differences, trace, count);
    return select_rank(residuals, count, count / 2);
}

// Return the largest excursion (mV) that noise, white or coloured, may cause near `threshold`. Differences over a long
// lag measure correlated noise, but a smooth signal too. Those between neighbours vanish for it, and give a bound.
HH_FUNCTION double estimate_noise_range(const Measurement* m, const Trace* trace, double threshold) {
    const double white = RANGE_PER_WHITE_NOISE * estimate_noise_near(m, &m->white, trace, threshold);
    const double correlated = RANGE_PER_DEVIATION * estimate_noise_near(m, &m->correlated, trace, threshold);
    return get_min(get_min(white, correlated), MAX_NOISE_RANGE);
}

HH_FUNCTION void scan_chunk(
    const Measurement* m, Index index, Scan* scan, double noise_range, const double* v, Index stride, Index count
) {
    const Index found = scan_samples(&m->scan, scan, m->peaks, m->thresholds[index], noise_range, v, stride, count);
    m->spike_counts[index] = scan->has_non_finite_sample ? 0 : m->spike_counts[index] + found;  // it may hide a spike
}

HH_FUNCTION void scan_trace(const Measurement* m, Index index, Scan* scan, const double* v, Index stride) {
    const Trace trace = {m->scan.times.t, v, stride, m->scan.times.count};
    const double threshold = m->thresholds[index];
    const double range = m->noise_samples && is_finite(threshold) ? estimate_noise_range(m, &trace, threshold) : 0;
    scan_chunk(m, index, scan, range, v, stride, trace.sample_count);
}

HH_FUNCTION void store_spikes(const Measurement* m, Index index, const Trace* trace) {
    const Scan* scan = m->scans + index;
    const Index total = m->spike_total;
    const double noise = m->measures_shapes && m->noise_samples ? estimate_white_noise(m, trace) : 0;
    const Peak *peak = m->peaks->items + scan->first_peak, *next = peak;
    double* values = m->spike_values + m->spike_starts[index];
    Spike spike = {*trace, 0, 0, 0};
    for (Index rank = 1; rank <= scan->peak_count && peak->sample_index < m->scan.peaks.stop; rank++, peak = next) {
        const bool is_last = rank == scan->peak_count;
        if (!is_last) next = m->peaks->items + peak->next;
        spike.first = spike.peak, spike.peak = peak->sample_index;
        spike.end = is_last ? trace->sample_count : next->sample_index;
        if (spike.peak < m->scan.peaks.start) continue;
        values[ROW_PEAK_TIME * total] = peak->time, values[ROW_PEAK_VOLTAGE * total] = peak->v;
        values[ROW_TROUGH * total] = peak->min_v;
        if (m->measures_shapes) {
            const double next_trough = is_last ? get_min_v(&scan->detector) : next->min_v;
            values[ROW_ONSET * total] = measure_onset(&spike, peak->min_v, noise);
            values[ROW_HALF_WIDTH * total] = measure_half_width(&spike, values[ROW_ONSET * total]);
            values[ROW_UPSTROKE * total] = measure_max_slope(&spike, peak->min_v, -1);
            values[ROW_DOWNSTROKE * total] = measure_max_slope(&spike, next_trough, 1);
        }
        values++;
    }
}

HH_FUNCTION void store_train(const Measurement* m, Index index, bool is_valid) {
    const Index count = m->spike_counts[index], total = m->trace_count;
    const double* times = m->spike_values + m->spike_starts[index];
    const TrainFeatures train = measure_train(times, count, m->origin, m->start, m->stop);
    double* values = m->trace_values + index;
    values[ROW_SPIKE_COUNT * total] = is_valid ? (double)count : HH_NAN;
    values[ROW_LATENCY * total] = train.latency, values[ROW_ADAPTATION * total] = train.adaptation;
    values[ROW_BURST_COUNT * total] = is_valid ? train.burst_count : HH_NAN;
    values[ROW_SPIKES_PER_BURST * total] = train.spikes_per_burst;
    values[ROW_BURST_PERIOD * total] = train.burst_period, values[ROW_DUTY_CYCLE * total] = train.duty_cycle;
}

// Return the mean (mV), or NaN, and write the variance.
HH_FUNCTION double get_mean(const Moments* moments, SampleRange range, double* variance) {
    const double weight = range.weights ? 1 : (double)(range.stop - range.start), shift = moments->sum / weight;
    *variance = moments->square_sum / weight - shift * shift;
    return is_finite(moments->origin + shift) ? moments->origin + shift : HH_NAN;
}

// Return the time (ms) from the start of the window until V has gone 1 - 1/e of the way from `baseline` to `min_v`.
HH_FUNCTION double measure_time_constant(const Measurement* m, const Trace* trace, double baseline, double min_v) {
    const double level = min_v + (baseline - min_v) / 2.718281828459045;
    for (Index index = m->scan.minimum.start; index < m->scan.minimum.stop; index++) {
        if (!(read_v(trace, index) <= level)) continue;
        const double time = interpolate(read_sample(trace, index), read_sample(trace, index - 1), level).t - m->origin;
        return level < read_v(trace, index - 1) && time > 0 ? time : HH_NAN;
    }
    return HH_NAN;
}

HH_FUNCTION double interpolate_score(const Measurement* m, const double* scores, int trial) {
    const double* weights = m->interpolation + trial * NODE_COUNT;
    double sums[4] = {0, 0, 0, 0};
    for (int node = 0; node < NODE_COUNT; node += 4)
        for (int k = 0; k < 4; k++) sums[k] += weights[node + k] * scores[node + k];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

// Least squares for a + b exp(-t / tau): the best tau is that whose decay correlates most with the trace.
HH_FUNCTION double fit_time_constant(const Measurement* m, const Trace* trace) {
    const double last = read_v(trace, m->fitted.stop - 1);
    double scores[NODE_COUNT] = {0}, best_score = 0;
    int best = 0;
    for (Index index = m->fitted.start; index < m->fitted.stop; index++) {
        const double deviation = read_v(trace, index) - last;
        const double* decays = m->fitted.weights + (index - m->fitted.start) * NODE_COUNT;
        for (int node = 0; node < NODE_COUNT; node++) scores[node] += deviation * decays[node];
    }
    for (int step = COARSE_STEP, first = 0, stop = TRIAL_COUNT; step; step /= COARSE_STEP) {  // then around the best
        for (int trial = first; trial < stop; trial += step) {
            const double score = interpolate_score(m, scores, trial);
            if (score > best_score) best = trial, best_score = score;
        }
        first = best > step ? best - step : 0, stop = best + step < TRIAL_COUNT ? best + step : TRIAL_COUNT;
    }
    if (!best || best == TRIAL_COUNT - 1) return HH_NAN;
    const double left = interpolate_score(m, scores, best - 1), right = interpolate_score(m, scores, best + 1);
    const double fraction = (best + (left - right) / (left - 2 * best_score + right) / 2) / (TRIAL_COUNT - 1);
    return exp(m->min_log_tau + fraction * (m->max_log_tau - m->min_log_tau));
}

// Return whether the trace answers a negative step. Only then does it have a sag and time constants.
HH_FUNCTION bool store_step_response(const Measurement* m, Index index, const Trace* trace) {
    const Scan* scan = m->scans + index;
    const Index total = m->trace_count;
    double baseline_variance, steady_variance, *values = m->trace_values + index;
    const double baseline = get_mean(&scan->baseline, m->scan.baseline, &baseline_variance);
    const double steady = get_mean(&scan->steady_state, m->scan.steady_state, &steady_variance);
    const double current = m->step_currents[index], drop = baseline - steady;
    const bool is_quiet = !m->spike_counts[index];
    const bool is_deflected = drop > MIN_DEFLECTION && drop * drop > 9 * get_max(baseline_variance, steady_variance);
    bool is_negative = m->has_command ? is_finite(drop) && current < 0 : is_quiet && is_deflected;
    is_negative &= m->scan.minimum.start < m->scan.minimum.stop;
    values[ROW_BASELINE * total] = baseline, values[ROW_STEADY_STATE * total] = steady;
    const bool has_resistance = is_quiet && !scan->has_non_finite_sample && current != 0;
    values[ROW_INPUT_RESISTANCE * total] = has_resistance ? -drop / current : HH_NAN;
    values[ROW_SAG * total] = is_negative ? steady - scan->min_v : HH_NAN;
    values[ROW_TIME_CONSTANT * total] =
        is_negative && trace->v ? measure_time_constant(m, trace, baseline, scan->min_v) : HH_NAN;
    values[ROW_TIME_CONSTANT_FIT * total] = is_negative && m->fitted.weights ? fit_time_constant(m, trace) : HH_NAN;
    return is_negative;
}

// Write the values of a trace. `v` is the whole trace, or null. Return whether it lacked `fitted.weights` for its fit.
HH_FUNCTION bool finish_trace(const Measurement* m, Index index, const double* v, Index stride) {
    const Trace trace = {m->scan.times.t, v, stride, m->scan.times.count};
    if (m->spike_counts[index]) store_spikes(m, index, &trace);
    store_train(m, index, !m->scans[index].has_non_finite_sample);
    return store_step_response(m, index, &trace) && !m->fitted.weights && m->fitted.start < m->fitted.stop;
}

#endif
