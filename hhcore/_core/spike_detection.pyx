"""Finds and measures spikes in sampled potentials. The definitions are in src_c/trace_features.h and its includes."""

from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from .sample_sink cimport SampleSink

from numpy import empty, zeros


cdef extern from "trace_features.h" nogil:
    ctypedef long long Index
    const double HH_NAN
    enum:
        TRACE_ROW_COUNT
        SPIKE_ROW_COUNT

    ctypedef struct Peak:
        Index trace
    ctypedef struct Rise:
        bint is_regenerative
    ctypedef struct Detector:
        Index sample_count
        bint is_rising
        Peak peak
        Rise rise
    ctypedef struct TimeGrid:
        const double* t
        Index offset, count
    ctypedef struct ScanPlan:
        TimeGrid times
    ctypedef struct PeakList:
        Peak* items
        unsigned long long count, capacity
    ctypedef struct Scan:
        Index sample_count, peak_count
        Detector detector
    ctypedef struct Measurement:
        ScanPlan scan
        const Index* noise_samples
        Index trace_count, spike_total
        const double* thresholds
        const double* step_currents
        Scan* scans
        PeakList* peaks
        Index* spike_counts
        const Index* spike_starts
        double* trace_values
        double* spike_values

    Index append_peak(PeakList* peaks, const Peak* peak)
    Index scan_spikes(const ScanPlan*, Scan*, PeakList*, double, double, const double*, Index, Index)
    void scan_chunk(const Measurement* m, Index index, Scan* scan, double, const double* v, Index stride, Index count)
    void scan_trace(const Measurement* m, Index index, Scan* scan, const double* v, Index stride)
    void store_train(const Measurement* m, Index index, bint is_valid)
    bint finish_trace(const Measurement* m, Index index, const double* v, Index stride)


cdef struct Consumer:
    Measurement measurement
    Index first_train
    double* traces  # a row for each, or NULL if no feature needs a whole trace


SCAN_SIZE = sizeof(Scan)
PEAK_SIZE = sizeof(Peak)


def detect_by_shape(const double[::1] t, const double[:, ::1] v, unsigned char[:, ::1] scans):
    """Return the `Peak` records, as bytes, of the action potentials that the samples `v[trace]` complete.

    `scans` has SCAN_SIZE bytes for each trace. They are zero before the first call, and carry the trace over to the
    next. A trace ends at its first sample that is not finite.
    """
    cdef PeakList peaks = PeakList(NULL, 0, 0)
    cdef ScanPlan plan
    cdef Scan* scan
    cdef Py_ssize_t trace
    if v.shape[1] != t.shape[0] or scans.shape[0] != v.shape[0] or scans.shape[1] != sizeof(Scan):
        raise ValueError("v needs a column for each of t, and scans a row of SCAN_SIZE for each row of v")
    memset(&plan, 0, sizeof(plan))
    with nogil:
        for trace in range(v.shape[0] if t.shape[0] else 0):
            scan = <Scan*>&scans[trace, 0]
            scan.detector.peak.trace, scan.peak_count = trace, 0
            plan.times.t, plan.times.offset = &t[0], scan.detector.sample_count
            scan_spikes(&plan, scan, &peaks, HH_NAN, 0, &v[trace, 0], 1, t.shape[0])
    return release_peaks(&peaks)


def get_unfinished_peaks(const unsigned char[:, ::1] scans):
    """Return the `Peak` records, as bytes, of regenerative rises from which V has not yet fallen."""
    cdef PeakList peaks = PeakList(NULL, 0, 0)
    cdef const Scan* scan
    cdef Py_ssize_t trace
    if scans.shape[1] != sizeof(Scan):
        raise ValueError("scans needs rows of SCAN_SIZE")
    for trace in range(scans.shape[0]):
        scan = <const Scan*>&scans[trace, 0]
        if scan.detector.is_rising and scan.detector.rise.is_regenerative:
            append_peak(&peaks, &scan.detector.peak)
    return release_peaks(&peaks)


def measure_trains(bytes record, Index[::1] counts, double[::1] times):
    """Return `Measurement.trace_values` with only the rows of `store_train`. `times` are train after train."""
    cdef Measurement measurement
    cdef Index index
    read_measurement(&measurement, record)
    cdef const Index[::1] starts = get_starts(counts)
    if starts[counts.shape[0]] != times.shape[0]:
        raise ValueError("times must have the length that counts sum to")
    trace_values = zeros((TRACE_ROW_COUNT, counts.shape[0]))
    cdef double[:, ::1] rows = trace_values
    measurement.trace_count = counts.shape[0]
    measurement.spike_counts, measurement.spike_starts = &counts[0], &starts[0]
    measurement.trace_values, measurement.spike_values = &rows[0, 0], &times[0] if times.shape[0] else &rows[0, 0]
    with nogil:
        for index in range(measurement.trace_count):
            store_train(&measurement, index, True)
    return trace_values


cdef class Scanner:
    """Measures one block of traces. `record` is a `Measurement` without its arrays for each trace or spike.

    The caller keeps alive what `record` points to. `traces` has a row for each trace, or is None. It is either filled
    by the caller, for `scan_traces`, or by a stepper through the `SampleSink` at `address`.
    """

    cdef SampleSink sink
    cdef Consumer consumer
    cdef PeakList peaks
    cdef bytes record
    cdef const double[::1] thresholds, step_currents
    cdef const double[:, ::1] traces
    cdef Index[::1] counts

    def __cinit__(
        self, bytes record, const double[::1] thresholds, const double[::1] step_currents, traces, Index first_train=0
    ):
        cdef Index count = thresholds.shape[0]
        cdef Measurement* measurement = &self.consumer.measurement
        if not count or step_currents.shape[0] != count:
            raise ValueError("thresholds and step_currents need a value for each of one or more traces")
        self.thresholds, self.step_currents, self.counts = thresholds, step_currents, zeros(count, "q")
        measurement.scans = <Scan*>calloc(count, sizeof(Scan))
        if not measurement.scans:
            raise MemoryError
        self.set_record(record)
        if traces is not None:
            self.traces = traces
            if self.traces.shape[0] < count or self.traces.shape[1] != measurement.scan.times.count:
                raise ValueError("traces needs a row for each of thresholds, and a column for each time")
            self.consumer.traces = <double*>&self.traces[0, 0]
        self.consumer.first_train, self.sink = first_train, SampleSink(&self.consumer, consume_samples)

    def __dealloc__(self):
        free(self.consumer.measurement.scans)
        free(self.peaks.items)

    @property
    def address(self):
        return <size_t>&self.sink

    def set_record(self, bytes record):
        cdef Measurement* measurement = &self.consumer.measurement
        cdef Scan* scans = measurement.scans
        read_measurement(measurement, record)
        measurement.trace_count, measurement.scans, measurement.peaks = self.counts.shape[0], scans, &self.peaks
        measurement.thresholds, measurement.step_currents = &self.thresholds[0], &self.step_currents[0]
        measurement.spike_counts = &self.counts[0]

    def scan_traces(self):
        cdef Measurement* measurement = &self.consumer.measurement
        cdef Index index
        with nogil:
            for index in range(measurement.trace_count):
                scan_trace(measurement, index, measurement.scans + index, get_trace(&self.consumer, index), 1)

    def finish(self):
        """Return `spike_counts`, `trace_values` and `spike_values`, and whether a fit lacked its decays."""
        cdef Measurement* measurement = &self.consumer.measurement
        cdef const Index[::1] starts = get_starts(self.counts)
        cdef Index index, total = starts[measurement.trace_count]
        cdef bint lacks_decays = False
        check_capacity(&self.peaks)
        trace_values, spike_values = empty((TRACE_ROW_COUNT, measurement.trace_count)), empty((SPIKE_ROW_COUNT, total))
        cdef double[:, ::1] trace_rows = trace_values, spike_rows = spike_values
        measurement.spike_total, measurement.spike_starts = total, &starts[0]
        measurement.trace_values = &trace_rows[0, 0]
        measurement.spike_values = &spike_rows[0, 0] if total else measurement.trace_values
        with nogil:
            for index in range(measurement.trace_count):
                lacks_decays |= finish_trace(measurement, index, get_trace(&self.consumer, index), 1)
        return self.counts.base, trace_values, spike_values, lacks_decays


cdef void consume_samples(void* context, int64_t train, const double* v, int64_t stride, int64_t count) noexcept nogil:
    cdef Consumer* consumer = <Consumer*>context
    cdef Index index = train - consumer.first_train, sample
    cdef Scan* scan = consumer.measurement.scans + index
    cdef double* trace = get_trace(consumer, index)
    for sample in range(count if trace else 0):
        trace[scan.sample_count + sample] = v[sample * stride]
    if not consumer.measurement.noise_samples:
        scan_chunk(&consumer.measurement, index, scan, 0, v, stride, count)
        return
    scan.sample_count += count
    if scan.sample_count == consumer.measurement.scan.times.count:
        scan.sample_count = 0
        scan_trace(&consumer.measurement, index, scan, trace, 1)


cdef inline double* get_trace(const Consumer* consumer, Index index) noexcept nogil:
    return consumer.traces + index * consumer.measurement.scan.times.count if consumer.traces else NULL


cdef read_measurement(Measurement* measurement, bytes record):
    if len(record) != sizeof(Measurement):
        raise TypeError("record does not match the struct Measurement; rebuild hhcore with `pip install -e .`")
    memcpy(measurement, <const char*>record, sizeof(Measurement))


cdef get_starts(const Index[::1] counts):
    """Return the cumulative sums of `counts`, from zero to their total."""
    cdef Index[::1] starts = zeros(counts.shape[0] + 1, "q")
    cdef Index index
    for index in range(counts.shape[0]):
        starts[index + 1] = starts[index] + counts[index]
    return starts


cdef check_capacity(const PeakList* peaks):
    if peaks.count > peaks.capacity:
        raise MemoryError("out of memory for the detected spikes")


cdef bytes release_peaks(PeakList* peaks):
    try:
        check_capacity(peaks)
        return (<char*>peaks.items)[: peaks.count * sizeof(Peak)] if peaks.count else b""
    finally:
        free(peaks.items)
