"""The geometry of one branch: a chain of truncated cones."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Cone(NamedTuple):
    """From `start` to `stop` along its branch, between two diameters; all µm."""

    start: float
    stop: float
    first: float
    last: float

    def diameter(self, x: float) -> float:
        return self.first + (self.last - self.first) * (x - self.start) / (self.stop - self.start)


class Branch:
    """A branch through `points` (x, y, z, diameter; µm), in `count` compartments of equal length.

    A position is measured in compartments from the start, so the first centre is at 0.5. If `is_stepped`, a sudden
    change of diameter has no area.
    """

    def __init__(
        self, points: Sequence[Sequence[float]], count: int, stretch: float, widen: float, is_stepped: bool = False
    ) -> None:
        self.count = count
        self._cones: list[Cone] = []
        length = 0.0
        for (*here, first), (*there, last) in itertools.pairwise(points):
            start, length = length, length + stretch * math.dist(here, there)
            if length > start or not is_stepped:
                self._cones.append(Cone(start, length, widen * first, widen * last))
        self.spacing = length / count  # µm

    def diameter(self, position: float) -> float:
        """µm"""
        x = position * self.spacing
        return next(cone.diameter(x) for cone in self._cones if cone.start < x <= cone.stop)

    def mean_diameter(self, start: float, stop: float) -> float:
        """Between two positions, µm."""
        total = sum((cone.first + cone.last) / 2 * (cone.stop - cone.start) for cone in self._between(start, stop))
        return total / ((stop - start) * self.spacing)

    def area(self, start: float, stop: float) -> float:
        """Of the membrane between two positions, µm²."""
        return sum(
            math.pi * (cone.first + cone.last) / 2 * math.hypot(cone.stop - cone.start, (cone.last - cone.first) / 2)
            for cone in self._between(start, stop)
        )

    def compute_volume(self, start: float, stop: float) -> float:
        """Between two positions, µm³."""
        return sum(
            math.pi * (cone.stop - cone.start) * (cone.first**2 + cone.first * cone.last + cone.last**2) / 12
            for cone in self._between(start, stop)
        )

    def resistance(self, start: float, stop: float) -> float:
        """The integral of dx / cross-section between two positions, 1/µm."""
        return sum(
            (cone.stop - cone.start) / (math.pi * cone.first * cone.last / 4) for cone in self._between(start, stop)
        )

    def _between(self, start: float, stop: float) -> Iterator[Cone]:
        low, high = start * self.spacing, math.inf if stop == self.count else stop * self.spacing
        for cone in self._cones:
            left, right = max(cone.start, low), min(cone.stop, high)
            if left < right:
                yield Cone(left, right, cone.diameter(left), cone.diameter(right))
            elif cone.start == cone.stop and low <= cone.start < high:
                yield cone  # a sudden change of diameter: a ring with an area and no length
