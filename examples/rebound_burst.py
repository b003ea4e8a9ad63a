"""A T-type calcium current recovers during hyperpolarisation, and drives a burst on release."""

import matplotlib.pyplot as plt

import hhcore as hh

hold = hh.CurrentDensity(hh.Step(-80, start=100, stop=1100))
result = hh.simulate(hh.models.connor_stevens_t(), hold, duration=1300, record=["v", "cat.m", "cat.h"])
print(f"{result.spike_counts} spikes, the first {result.spikes[0] - 1100:.1f} ms after release")

result.plot()
plt.savefig("rebound_burst.png", dpi=120)
