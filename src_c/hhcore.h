/* The C interface of hhcore: step a simulation from compiled code.
 *
 * Build the simulation in Python and pass on `simulation.handle`, the address of an hhcore_simulation.
 * It is valid while that Python object lives. There is nothing to link, and no call needs the GIL,
 * allocates or blocks. Times are in ms and potentials in mV. A member is a flat index into the batch.
 *
 * Of a network, a member is a whole network, whose compartments run over populations, then cells; a spike's
 * member is its network times the number of cells, plus its cell. Its steps allocate when a burst of events
 * is the largest yet, and report HHCORE_SPIKES_LOST at the next read if that fails.
 *
 * Later versions only append to hhcore_api and hhcore_status, so compiled code keeps working.
 */
#ifndef HHCORE_H
#define HHCORE_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define HHCORE_API_VERSION 1

typedef struct hhcore_simulation hhcore_simulation;

typedef enum {
    HHCORE_OK = 0,
    HHCORE_BAD_ARGUMENT = 1, /* a null pointer, an index or count out of range, or a value that is not finite */
    HHCORE_BUSY = 2,         /* another thread is using the simulation; nothing was done */
    HHCORE_NOT_FINITE = 3,   /* the steps were taken, and some member is not finite */
    HHCORE_SPIKES_LOST = 4   /* the spikes returned are valid, but later ones were dropped: the buffer was full */
} hhcore_status;

typedef struct {
    int64_t member;
    double time;
} hhcore_spike;

/* Each function returns an hhcore_status. */
typedef struct {
    int64_t version;
    int (*shape)(hhcore_simulation *simulation, int64_t *members, int64_t *compartments);
    int (*time)(hhcore_simulation *simulation, double *time);
    int (*step)(hhcore_simulation *simulation, int64_t steps);
    int (*get_v)(hhcore_simulation *simulation, int64_t member, int64_t compartment, double *v);
    int (*set_v)(hhcore_simulation *simulation, int64_t member, int64_t compartment, double v);

    /* Add `current` to the inputs until it is set again: nA on a Cell, uA/cm2 on a Membrane. */
    int (*inject)(hhcore_simulation *simulation, int64_t member, int64_t compartment, double current);

    /* Remove up to `capacity` unread spikes and copy them to `spikes`; `count` is their number. Those of one
     * member come in order of time. */
    int (*read_spikes)(hhcore_simulation *simulation, hhcore_spike *spikes, int64_t capacity, int64_t *count);
} hhcore_api;

/* The functions for `simulation`, or null if it is null or its hhcore is older than this header. */
static inline const hhcore_api *hhcore_api_of(const hhcore_simulation *simulation) {
    const hhcore_api *api = simulation ? *(const hhcore_api *const *)simulation : 0;
    return api && api->version >= HHCORE_API_VERSION ? api : 0;
}

#ifdef __cplusplus
}
#endif
#endif
