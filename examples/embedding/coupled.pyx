"""The loop of gap_junction.py in Cython, without the GIL. from_cython.py builds and runs it."""

from hhcore_c cimport hhcore_api, hhcore_api_of, hhcore_simulation


def run_coupled(simulation, double coupling, long steps):
    """Take `steps` steps with members 0 and 1 joined by `coupling` µS."""
    cdef hhcore_simulation* pair = <hhcore_simulation*><size_t>simulation.handle
    cdef const hhcore_api* hh = hhcore_api_of(pair)
    cdef double first, second
    cdef int status = 0
    if not hh:
        raise RuntimeError("this module was built for a newer hhcore")
    with nogil:
        while steps and not status:
            status = (
                hh.get_v(pair, 0, 0, &first)
                or hh.get_v(pair, 1, 0, &second)
                or hh.inject(pair, 0, 0, coupling * (second - first))
                or hh.inject(pair, 1, 0, coupling * (first - second))
                or hh.step(pair, 1)
            )
            steps -= 1
    if status:
        raise RuntimeError(f"hhcore status {status}")
