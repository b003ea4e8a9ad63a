"""Hands a simulation to the loop in gap_junction.c, which says how to build it."""

import ctypes

import hhcore as hh

library = ctypes.CDLL("./gap_junction_c.so")
pair = hh.Simulation(hh.Cell.point(hh.models.squid(), area=1000), hh.CurrentClamp([0.15, 0.0]))
handle, counts, last = ctypes.c_void_p(pair.handle), (ctypes.c_int64 * 2)(), ctypes.c_double()

status = library.run_coupled(handle, ctypes.c_double(0.005), ctypes.c_int64(4000))
if status := status or library.count_spikes(handle, counts, ctypes.byref(last)):
    raise SystemExit(f"hhcore status {status}")
print(*counts, f"{last.value:.6f}")
