"""Two cells joined by a gap junction, in a loop of your own. Only the first is driven."""

import numpy as np

import hhcore as hh

COUPLING = 0.005  # µS

cell = hh.Cell.point(hh.models.squid(), area=1000)
pair = hh.Simulation(cell, hh.CurrentClamp([0.15, 0.0]))
v, injected = pair.v, pair.injected

for _ in range(4000):
    np.subtract(v[::-1], v, out=injected)
    injected *= COUPLING
    pair.step()

members, times = pair.new_spikes()
print(*np.bincount(members), f"{times[-1]:.6f}")
