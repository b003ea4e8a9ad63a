"""A spike along the 1952 axon, and one on its way into a tree."""

import matplotlib.pyplot as plt
import numpy as np

import hhcore as hh

squid = hh.models.squid_1952()
axon = hh.Cell.cable(squid.replace({"temperature": 18.5}), 1e5, 476, ra=35.4, compartments=2000)
print(f"{hh.conduction_velocity(axon):.2f} m/s")
along = hh.simulate(axon, hh.CurrentClamp(hh.Step(2e4, stop=0.3)), duration=8, at=np.linspace(0, 1, 201))

parents = (np.arange(63) - 1) // 2
tree = hh.Cell(hh.Morphology.from_branches(parents, lengths=150, diameters=2), squid, max_length=10)
moment = hh.simulate(tree, hh.CurrentClamp(1), duration=2.5).state

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
hh.plot.space_time(along, ax=left)
hh.plot.morphology(tree, moment["v"], ax=right)
figure.savefig("propagation.png", dpi=120)
