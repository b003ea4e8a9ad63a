/* The loop of gap_junction.py in C. Build and run it with:
 *
 *     cc -O2 -shared -fPIC -I"$(python -c 'import hhcore; print(hhcore.get_include())')" \
 *         gap_junction.c -o gap_junction_c.so
 *     python from_c.py
 */
#include <hhcore.h>

/* Take `steps` steps with members 0 and 1 joined by `coupling` uS. Returns an hhcore_status. */
int run_coupled(hhcore_simulation *pair, double coupling, int64_t steps) {
    const hhcore_api *hh = hhcore_api_of(pair);
    int status = hh ? HHCORE_OK : HHCORE_BAD_ARGUMENT;
    for (int64_t step = 0; step < steps && !status; step++) {
        double v[2];
        for (int cell = 0; cell < 2 && !status; cell++) status = hh->get_v(pair, cell, 0, &v[cell]);
        for (int cell = 0; cell < 2 && !status; cell++)
            status = hh->inject(pair, cell, 0, coupling * (v[1 - cell] - v[cell]));
        if (!status) status = hh->step(pair, 1);
    }
    return status;
}

/* Count each member's new spikes, and find the time of the last. Returns an hhcore_status. */
int count_spikes(hhcore_simulation *pair, int64_t counts[2], double *last) {
    const hhcore_api *hh = hhcore_api_of(pair);
    int status = hh ? HHCORE_OK : HHCORE_BAD_ARGUMENT;
    hhcore_spike spikes[8];
    int64_t found = 1;
    while (!status && found) {
        status = hh->read_spikes(pair, spikes, 8, &found);
        for (int64_t i = 0; i < found && !status; i++) {
            counts[spikes[i].member]++;
            *last = spikes[i].time;
        }
    }
    return status;
}
