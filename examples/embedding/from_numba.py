"""The loop of gap_junction.py, compiled by Numba."""

import numba
import numpy as np

import hhcore as hh

api = hh.c_api()
step, get_v, inject = api.step, api.get_v, api.inject


@numba.njit(nogil=True)
def run_coupled(pair: int, coupling: float, steps: int) -> None:
    v = np.empty(2)
    for _ in range(steps):
        status = get_v(pair, 0, 0, v[0:].ctypes) or get_v(pair, 1, 0, v[1:].ctypes)
        current = coupling * (v[1] - v[0])
        if status or inject(pair, 0, 0, current) or inject(pair, 1, 0, -current) or step(pair, 1):
            raise RuntimeError("a call of hhcore failed")


pair = hh.Simulation(hh.Cell.point(hh.models.squid(), area=1000), hh.CurrentClamp([0.15, 0.0]))
run_coupled(pair.handle, 0.005, 4000)
members, times = pair.new_spikes()
print(*np.bincount(members), f"{times[-1]:.6f}")
