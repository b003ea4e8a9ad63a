"""Hyperpolarisation frees the A-current from inactivation, and the A-current delays the first spike."""

import matplotlib.pyplot as plt
import numpy as np

import hhcore as hh

prepulses = np.array([0.0, -50.0])  # µA/cm²
drive = hh.CurrentDensity(hh.Steps([(50, prepulses), (100, 12)]))
result = hh.simulate(hh.models.connor_stevens(), drive, duration=150, record=["v", "a.b"])

figure, (potential, inactivation) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
for member, prepulse in enumerate(prepulses):
    label = f"after {prepulse:g} µA/cm²: first spike in {result.spikes[member][0] - 50:.1f} ms"
    potential.plot(result.t, result.v[member], label=label)
    inactivation.plot(result.t, result["a.b"][member])
    print(label)
potential.set(ylabel="V (mV)")
inactivation.set(xlabel="time (ms)", ylabel="b, the share not inactivated")
figure.legend(loc="outside upper center", frameon=False)
figure.savefig("a_current_delay.png", dpi=120)
