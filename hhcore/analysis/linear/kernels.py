"""Impulse responses as sums of exponentials."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._steady.circuit import Circuit
from ..._steady.small_signal import Complexes
from ...description.values import Floats
from ...errors import ModelError

_DISTINCT = 3e-3  # eigenvalues closer than this, relatively, would make an eigen-expansion cancel
_WIDEST = 1.0  # radians; a wider opening saves little
_NARROWEST = 2e-3  # radians; the contour needs about 600 points over the opening
_E_FOLDS = 26  # of accuracy in the trapezoid rule
_FASTEST = 1e12  # 1/ms; what is faster counts as instantaneous
_LONGEST = 1e100  # ms; the contour cannot be scaled beyond this, or below its inverse


class Kernel(NamedTuple):
    """Output i answers an impulse with Re Σ weights[i, j] exp(poles[j] t), and direct[i] times itself."""

    poles: Complexes  # 1/ms
    weights: Complexes
    direct: Floats


def opening_of(eigenvalues: NDArray[Any]) -> float:
    """The angle by which all eigenvalues keep left of the imaginary axis: positive if they are stable."""
    return float(np.min(np.arctan2(-eigenvalues.real, np.abs(eigenvalues.imag))))


def without_zero(eigenvalues: NDArray[Any]) -> NDArray[Any]:
    """Less the one that a conserved charge makes zero, but for rounding."""
    return np.delete(eigenvalues, np.abs(eigenvalues).argmin())


def opening_of_tree(circuit: Circuit) -> float:
    """At least half of that angle, for a stable circuit of one member."""
    opening = _WIDEST
    while opening >= _NARROWEST and circuit.count_modes_in_sector(np.pi / 2 + opening)[0] != 0:
        opening /= 2
    return opening


def from_matrix(matrix: Floats, readouts: Floats, duration: float, integrates: bool) -> Kernel:
    """For dz/dt = matrix z + (input, 0, ...) and the outputs `readouts` z, up to `duration` ms.

    If it `integrates` its input, one eigenvalue is zero.
    """
    poles, vectors = np.linalg.eig(matrix)
    identity = np.eye(len(matrix))
    if integrates:
        poles = without_zero(poles)
    elif np.all(np.abs(poles[:, None] - poles) / np.abs(poles) + identity > _DISTINCT):
        weights = readouts @ vectors * np.linalg.solve(vectors, identity[0])
        return Kernel(poles.astype(complex), weights.astype(complex), np.zeros(len(readouts)))

    def transfer(s: Complexes) -> Complexes:
        states = np.linalg.solve(s[:, None, None] * identity - matrix, identity[None, :, :1])
        return np.asarray(readouts @ states[..., 0].T, dtype=complex)

    return from_transfer(transfer, opening_of(poles), duration)


def from_transfer(transfer: Callable[[Complexes], Complexes], opening: float, duration: float) -> Kernel:
    """For a transfer function, with a row for each output, whose poles have `opening`; up to `duration` ms.

    This is the inverse Laplace transform by the trapezoid rule on a hyperbola round the poles, whose lower
    half is the mirror image of the upper. It converges exponentially, however many and close the poles are.
    """
    if opening < _NARROWEST:
        raise ModelError(
            "the model is all but unstable here: one mode rings for hundreds of cycles, which is too long "
            "to follow; choose another point with about="
        )
    if duration > _LONGEST:
        raise ModelError(f"t must be at most {_LONGEST:g} ms, got {duration:g}")
    tilt, scale = min(opening, _WIDEST) / 2, min(1 / duration, _LONGEST)
    spacing = 2 * np.pi * 0.8 * tilt / _E_FOLDS  # the integrand is analytic within `tilt` of the real axis
    angles = 1j * np.arange(spacing / 2, math.asinh(_FASTEST * max(duration, 1)), spacing) - tilt
    poles, anchor = scale * (1 + np.sin(angles)), 2 * scale
    values = transfer(np.append(poles, anchor))
    weights = values[:, :-1] * (scale * spacing / np.pi * np.cos(angles))
    # What lies beyond the contour's end is what the sum lacks at any one slow frequency.
    return Kernel(poles, weights, (values[:, -1] - weights @ (1 / (anchor - poles))).real)
