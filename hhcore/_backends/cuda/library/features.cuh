// The kernels that apply trace_features.h, with a thread for each trace.

struct MeasurementPass {
    Measurement measurement;
    const double* v;  // a row for each sample, or null
    Index sample_count, is_first, is_whole_trace;
};

INLINE Index get_trace_index() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

extern "C" __global__ void scan_traces(const __grid_constant__ MeasurementPass pass) {
    const Measurement* m = &pass.measurement;
    const Index index = get_trace_index();
    if (index >= m->trace_count) return;
    Scan scan = {};
    if (pass.is_first) m->spike_counts[index] = 0;
    else scan = m->scans[index];
    if (pass.is_whole_trace) scan_trace(m, index, &scan, pass.v + index, m->trace_count);
    else scan_chunk(m, index, &scan, 0, pass.v + index, m->trace_count, pass.sample_count);
    m->scans[index] = scan;
}

extern "C" __global__ void finish_traces(const __grid_constant__ MeasurementPass pass) {
    const Index index = get_trace_index(), count = pass.measurement.trace_count;
    if (index < count) finish_trace(&pass.measurement, index, pass.is_whole_trace ? pass.v + index : nullptr, count);
}
