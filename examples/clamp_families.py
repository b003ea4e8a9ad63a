"""The conductances of the squid axon after voltage steps, as Hodgkin and Huxley measured them in 1952."""

import matplotlib.pyplot as plt
import numpy as np

import hhcore as hh

squid = hh.models.squid_1952()
steps = hh.units.from_1952(-np.array([10.0, 26, 38, 63, 88, 109]))  # the paper's depolarisations
names = ["na.conductance", "k.conductance", "clamp.current_density"]
family = hh.simulate(squid, hh.VoltageClamp(steps), duration=10, initial=-65, record=["v", *names])

figure, panels = plt.subplots(2, 2, figsize=(11, 6.5), layout="constrained")
for name, panel in zip(names, panels.flat, strict=False):
    hh.plot.clamp_family(family, name, ax=panel)
hh.plot.iv_curve(family, "clamp.current_density", ax=panels[1, 1])
figure.savefig("clamp_families.png", dpi=120)
