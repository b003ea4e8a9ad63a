// The events that reach the receptors of a member: those of its inputs, and those that a network lists for it.

// Return the index of the first event of `receptor` from `step` on. Its last event is a sentinel at an infinite time.
INLINE Index find_event(const Run& run, Index receptor, Index step) {
    const double before = nextafter(double(step), -INFINITE);
    return find_first_above(run.event_times, run.event_starts[receptor], run.event_starts[receptor + 1], before);
}

// The outputs of the operation `LoadEvents`, in turn. A receptor has either an input's events or a `list`.
struct EventInterval {
    Index event;
    int list;
    double start, end, stop, has_event, weight, scale;

    INLINE EventInterval(const Run& run, Index receptor, Index step, int list = 0)
        : event(find_event(run, receptor, step)), list(list), end(step), stop(step + 1) {}

    INLINE void advance(const Run& run, Member member) {
        const Event* listed = IS_NETWORK && list ? run.queue.events + list : nullptr;
        const double time = listed ? listed->first : run.event_times[event];
        has_event = time < stop;
        start = end, end = stop, weight = scale = 0;
        if (!has_event) return;
        end = time;
        if (listed) weight = listed->second, list = listed->next;
        else scale = run.event_scales[event], weight = scale * member.get_global(run.event_weights[event++]);
    }
};

INLINE int& get_event_list(const Run& run, Member member, Index channel, Index step) {
    const Index list = (step & run.queue.step_mask) * run.channel_count + channel;
    return run.event_lists[list * run.member_count + member.index];
}

INLINE int sort_if_needed(const Run& run, int list) {
    return run.queue.events[list].next ? sort_events(run.queue.events, list) : list;
}

// Remove and return the sorted list of one receptor's events in `step`.
INLINE int take_events(const Run& run, Member member, Index channel, Index step) {
    if (channel >= run.channel_count) return 0;
    int& head = get_event_list(run, member, channel, step);
    const int list = head;
    return list ? (head = 0, sort_if_needed(run, list)) : 0;
}

// Call `add` with the offset and the increment of each linear event. The call after the step empties the list.
template <bool is_before, class Add>
INLINE void apply_linear_events(const Run& run, Member member, Index step, Add add) {
    if (get_first_position()) return;
    int& head = get_event_list(run, member, 0, step);
    int list = head;
    if (!list) return;
    head = is_before ? list = sort_if_needed(run, list) : 0;
    for (Event event; list; list = event.next) {
        event = run.queue.events[list];
        add(event.offset, is_before ? event.first : event.second);
    }
}

template <class Getter> INLINE double* get_previous_state(Getter get_address, int index) { return get_address(index); }
INLINE double* get_previous_state(decltype(nullptr), int) { return nullptr; }

// Call `take_step` for the events in `list`. `values` are the receptor's states, and then its outputs.
//
// If some events were due before `step`, passes 0 and 1 repeat the previous step without and with them, and the
// difference is added. Those start from the `previous` states, or from zero for a linear receptor, which has none.
template <int STATE_COUNT, class Getter, class Step, class... Values>
INLINE void deliver_network_events(
    const Run& run, Index receptor, Index step, int list, Getter previous, Step take_step, Values&... values
) {
    constexpr int COUNT = sizeof...(values);
    double* const current[COUNT + 1] = {&values...};
    double saved[COUNT + 1] = {}, changes[COUNT + 1] = {};
    const double first_time = list ? run.queue.events[list].first : step;
#pragma unroll 1
    for (int pass = first_time < step ? 0 : 2; pass < 3; pass++) {
        EventInterval interval(run, receptor, step - (pass < 2), pass ? list : 0);
        if (pass < 2) interval.end = get_previous_state(previous, 0) ? fmin(first_time, interval.end) : first_time;
#pragma unroll
        for (int k = 0; k < STATE_COUNT; k++) {
            double* const earlier = get_previous_state(previous, k);
            if (pass == 0) saved[k] = *current[k];
            if (pass < 2) *current[k] = earlier ? *earlier : 0;
            else if (earlier) *earlier = *current[k];
        }
        take_step(interval);
        if (pass == 1) list = interval.list;
#pragma unroll
        for (int k = 0; k < COUNT; k++) {
            if (pass == 1 && k < STATE_COUNT) *current[k] += saved[k] - changes[k];
            else if (pass < 2) changes[k] = *current[k] - changes[k];
            else if (k >= STATE_COUNT) *current[k] += changes[k];
        }
    }
}
