"""Calcium builds up during a burst until the potassium channel that it opens ends the burst."""

import matplotlib.pyplot as plt

import hhcore as hh

result = hh.simulate(hh.models.stomatogastric(), duration=1000, record=["v", "ca", "kca.conductance"])
print(f"{result.spike_counts} spikes; calcium peaks at {result['ca'].max() / hh.units.uM:.1f} µM")

result.plot()
plt.savefig("calcium_burst.png", dpi=120)
