"""Compartments as line segments in space, and their transfer resistances to points of a homogeneous medium."""

from typing import Any, Literal, NamedTuple

import numpy as np

from .values import Floats, Value

type Source = Literal["line", "point"]

IMAGINARY_STEP = 1e-30  # a complex-step derivative has no cancellation, so this can be far below the rounding error


class Segments(NamedTuple):
    """The compartments of a cell, in µm. Each array may have batch axes first."""

    starts: Floats  # (compartment, 3)
    ends: Floats  # (compartment, 3)
    diameters: Floats  # (compartment,), at the centres

    @property
    def midpoints(self) -> Floats:
        return (self.starts + self.ends) / 2

    def transform(self, rotations: Floats | None, positions: Floats | None) -> "Segments":
        """Map each point x to `rotations @ x + positions`. Their axes before (3, 3) and (3,) are batch axes."""
        points = self.starts, self.ends
        if rotations is not None:
            points = self.starts @ rotations.swapaxes(-1, -2), self.ends @ rotations.swapaxes(-1, -2)
        if positions is not None:
            points = points[0] + positions[..., None, :], points[1] + positions[..., None, :]
        return Segments(*points, self.diameters)


def compute_transfer_resistances(segments: Segments, position: Floats, conductivity: Value, source: Source) -> Floats:
    """Return the potential at `position` per unit current of each segment, in mV/nA, shaped batch + (compartment,).

    By reciprocity it is also the potential at each segment per unit current at `position`. The batch axes are those
    of `segments`, those of `position` (µm) before its last, and those of `conductivity` (S/m). The result is analytic
    in all of them, so complex arguments give complex-step derivatives.
    """
    scale, squared_radii = 1 / (4 * np.pi * np.asarray(conductivity)[..., None]), segments.diameters**2 / 4
    offsets = [position[..., axis, None] - x for axis, x in enumerate(np.moveaxis(segments.midpoints, -1, 0))]
    squared_distances = _compute_dot_product(offsets, offsets)
    if source == "point":
        return np.asarray(scale / np.sqrt(_apply_lower_bound(squared_distances, squared_radii)))
    axes = np.moveaxis(segments.ends - segments.starts, -1, 0)
    lengths = np.sqrt(_apply_lower_bound(_compute_dot_product(axes, axes), 1e-12 * squared_radii))  # a loop has none
    axial = _compute_dot_product(offsets, axes) / lengths
    squared_radial = _apply_lower_bound(squared_distances - axial**2, squared_radii)
    to_start, to_end = (np.sqrt((axial + x) ** 2 + squared_radial) for x in (lengths / 2, -lengths / 2))
    return np.asarray(2 * scale / lengths * np.arctanh(lengths / (to_start + to_end)))


def _compute_dot_product(first: Any, second: Any) -> Any:
    """The first index of each is the coordinate."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _apply_lower_bound(values: Floats, bounds: Floats) -> Any:
    """As `np.maximum`, by the real parts."""
    return np.where(values.real > bounds.real, values, bounds)


def normalize_vectors(vectors: Floats) -> Floats:
    """Scale the non-zero vectors on the last axis to length 1."""
    scaled = vectors / np.abs(vectors).max(axis=-1, keepdims=True)  # the squares must not overflow
    return np.asarray(scaled / np.sqrt(np.square(scaled).sum(axis=-1, keepdims=True)))
