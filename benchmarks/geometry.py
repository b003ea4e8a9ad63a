"""The cells' shapes, as trees of cylinders that every simulator can build exactly."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

RA = 100.0  # Ω·cm


@dataclass(frozen=True, eq=False)
class Geometry:
    """Branches in µm, each joined to the far end of an earlier one.

    Current enters the first compartment of the first branch. Spikes are read from the last compartment of
    the last branch, so that they count only if they crossed the cell.
    """

    parents: Integers
    lengths: Floats
    diameters: Floats
    max_length: float

    @property
    def branch_compartments(self) -> Integers:
        return np.ceil(self.lengths / self.max_length).astype(np.int64)

    @property
    def compartments(self) -> int:
        return int(self.branch_compartments.sum())

    @property
    def electrode(self) -> tuple[int, float]:
        """Branch and fraction. A compartment's centre is the same place in every simulator."""
        return 0, 0.5 / int(self.branch_compartments[0])

    @property
    def probe(self) -> tuple[int, float]:
        return len(self.parents) - 1, 1 - 0.5 / int(self.branch_compartments[-1])


def cylinder(length: float, diameter: float, max_length: float) -> Geometry:
    return Geometry(np.array([-1]), np.array([float(length)]), np.array([float(diameter)]), max_length)


def axon(compartments: int) -> Geometry:
    return cylinder(length=compartments, diameter=1, max_length=1)


def binary_tree(branches: int, compartments_each: int) -> Geometry:
    parents = (np.arange(branches) - 1) // 2
    # Half a compartment of slack keeps rounding from deciding the count.
    return Geometry(parents, np.full(branches, 50.0), np.ones(branches), 50 / (compartments_each - 0.5))


def reconstruction(swc: Path, max_length: float) -> Geometry:
    """A traced cell, with each branch reduced to the cylinder of its length and mean diameter.

    Simulators disagree on somata and taper. Neither changes the cost of a step; the branching does.
    """
    import morphio

    traced = morphio.Morphology(swc, warning_handler=morphio.WarningHandlerCollector())
    soma = float(traced.soma.diameters[0])
    parents, lengths, diameters = [-1], [soma], [soma]
    for section in traced.sections:
        pieces = np.linalg.norm(np.diff(section.points, axis=0), axis=1)
        parents.append(0 if section.is_root else section.parent.id + 1)
        lengths.append(float(pieces.sum()))
        diameters.append(np.average((section.diameters[:-1] + section.diameters[1:]) / 2, weights=pieces))
    return Geometry(np.array(parents), np.array(lengths), np.array(diameters), max_length)


# For peers that have no point neuron. Its area is 100,000 µm², on which 1 nA is 1 µA/cm².
POINT = cylinder(length=100, diameter=1000 / np.pi, max_length=200)
