"""The linear theory of a continuous, uniform fiber with sealed ends."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._steady.newton import Booleans
from .._steady.small_signal import Complexes
from ..description.cell import Model
from ..description.constants import DENSITY_TO_TOTAL, OHM_CM_TO_MEGOHM_UM
from ..description.fields import GEOMETRY, PerCompartment
from ..description.membrane import Membrane
from ..description.values import Floats, Integers, integer, number, series, shapes_of
from ..description.waveforms import WaveformLike, as_waveform
from ..errors import ModelError, brief
from ..formula.parser import parse
from ..simulation.capacity import check_memory
from ..simulation.state import State
from .isopotential import membrane_of
from .linear.kernels import Kernel, from_matrix, from_transfer, opening_of, without_zero
from .linear.modes import compute_eigensystem
from .linear.operating_point import OperatingPoint
from .linear.resonance import complex_frequencies, require_finite
from .linear.superposition import Drive, superposed
from .response import Response

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Eigenvalues move smoothly with the mode and come to a limit, so these modes stand for all.
_TELLING_MODES = np.unique(np.rint(np.append(np.arange(64), np.geomspace(64, 1e7, 256))))
_FASTEST_DIFFUSION = 1e6  # 1/ms; a mode that is faster has reached that limit
_MAX_MODES = 10**6
_SIZES = (1e-30, 1e30)  # µm and Ω·cm; within these, no product of them overflows


def linearize_fiber(
    membrane: Model,
    length: ArrayLike,
    diameter: ArrayLike,
    ra: ArrayLike = 100.0,
    about: ArrayLike | State | None = None,
) -> LinearFiber:
    """A sealed fiber of `length` and `diameter` (µm) and resistivity `ra` (Ω·cm), for small deviations.

    It is not divided into compartments. `about` is as for `linearize` of the membrane.
    """
    return LinearFiber(membrane, length, diameter, ra, about)


class LinearFiber:
    """What `linearize_fiber` returns. Mode n varies along the fiber as cos(nπx / length).

    Wherever `modes` is asked for, a whole number means that many, from mode 0, and a sequence means those.
    The axes of a batch come first in every result.
    """

    def __init__(self, membrane: Model, length: ArrayLike, diameter: ArrayLike, ra: ArrayLike, about: object) -> None:
        sizes = {
            "length": number("length", length, "µm", "positive"),
            "diameter": number("diameter", diameter, "µm", "positive"),
            "ra": number("ra", ra, "Ω·cm", "positive"),
        }
        for name, size in sizes.items():
            if np.min(size) < _SIZES[0] or np.max(size) > _SIZES[1]:
                raise ModelError(f"{name} must be from {_SIZES[0]:g} to {_SIZES[1]:g}, got {brief(size)}")
        self._point = OperatingPoint(_uniform(membrane_of(membrane, "linearize_fiber")), about, shapes_of(sizes))
        self._length, diameter, ra = (np.broadcast_to(x, self._point.shape).ravel() for x in sizes.values())
        self._resistance = ra * OHM_CM_TO_MEGOHM_UM / (np.pi * diameter**2 / 4)  # MΩ/µm
        self._size = np.pi * diameter * DENSITY_TO_TOTAL  # turns a density into a total per µm
        self._cm = self._point.membranes[0].cm[:, 0]

    @property
    def names(self) -> tuple[str, ...]:
        """The variables of each mode, "v" first. Instantaneous gates are not among them."""
        return self._point.dynamic_names

    @property
    def state(self) -> State:
        """The membrane's steady state, from which deviations are measured."""
        return self._point.state

    @property
    def stable(self) -> Booleans:
        """Whether every mode decays."""
        return self._point.batched(self._openings > 0)

    def __repr__(self) -> str:
        return f"<LinearFiber {self._point}: {', '.join(self.names)}>"

    def eigenvalues(self, modes: ArrayLike) -> Complexes:
        """1/ms, shaped (modes, variables). Those of one mode fall in real part."""
        return self._eigensystem(modes)[0]

    def eigenvectors(self, modes: ArrayLike) -> Complexes:
        """Shaped (modes, variables, variables): each column, of length 1, belongs to one eigenvalue."""
        return self._eigensystem(modes)[1]

    def eigenfunctions(self, modes: ArrayLike, x: ArrayLike) -> Floats:
        """cos(nπx / length) at `x` (µm), shaped (modes,) + x. An eigenvector scales it for each variable."""
        wavenumbers = np.pi * _mode_numbers(modes) / self._length[:, None]
        places = self._places(x)
        check_memory("this table of eigenfunctions", 16 * wavenumbers.size * places.size, "ask for fewer modes or x")
        return self._point.batched(np.cos(np.multiply.outer(wavenumbers, places)))

    def impedance(self, hz: ArrayLike, x: ArrayLike = 0.0) -> Complexes:
        """Complex MΩ from a current at x = 0 to the potential at `x` (µm), shaped x + hz."""
        places, s = self._places(x), complex_frequencies(hz)
        check_memory("the impedance", 64 * len(self._cm) * places.size * s.size, "ask for fewer x or hz at a time")
        with np.errstate(all="ignore"):
            found = np.array([self._transfer(m, places.ravel(), s.ravel()) for m in range(len(self._cm))])
        require_finite(found, s.ravel(), str(self._point), self._point.keeps_charge)
        return self._point.batched(found.reshape(-1, *places.shape, *s.shape))

    def response(self, waveform: WaveformLike, x: ArrayLike, t: ArrayLike) -> Response:
        """Deviations at `x` (µm) and `t` (ms), shaped x + t, when `waveform` nA enters at x = 0 from t = 0.

        This is the whole series over modes, to 1e-9 of the largest deviation at x = 0. It is summed in closed
        form for each frequency, so it has no tail to neglect, even at x = 0 while the current flows.
        """
        places = self._places(x)

        def kernels(name: str, member: int, duration: float) -> list[Kernel]:
            def compute_gain(s: Complexes) -> Complexes:
                return self._point.compute_gains(name, member, np.zeros(1, dtype=np.int64), s).ravel()

            transfer = functools.partial(self._transfer, member, places.ravel())
            return [from_transfer(lambda s: transfer(s) * compute_gain(s), self._openings[member], duration)]

        return self._respond(waveform, t, places.shape, kernels)

    def terms(self, waveform: WaveformLike, x: ArrayLike, t: ArrayLike, modes: ArrayLike = 10) -> Response:
        """The single terms of the series that `response` sums, shaped (modes,) + x + t."""
        numbers, places = _mode_numbers(modes), self._places(x)

        def kernels(name: str, member: int, duration: float) -> list[Kernel]:
            capacitance = self._cm[member] * self._size[member] * self._length[member]  # nF
            readout = self._point.compute_readout(name, member, 0)
            found = []
            for n, matrix in zip(numbers, self._matrices(member, numbers), strict=True):
                shape = (2 if n else 1) * np.cos(n * np.pi * places.ravel() / self._length[member])
                integrates = n == 0 and self._point.keeps_charge
                found.append(from_matrix(matrix, np.outer(shape / capacitance, readout), duration, integrates))
            return found

        return self._respond(waveform, t, numbers.shape + places.shape, kernels)

    def plot(self, ax: Axes | None = None, *, modes: ArrayLike = 30) -> Axes:
        """Draw the eigenvalues of `modes` in the complex plane."""
        from ..plot.linear import spectrum

        return spectrum(self.eigenvalues(modes), ax, _mode_numbers(modes)[:, None])

    def _places(self, x: ArrayLike) -> Floats:
        places = np.asarray(number("x", x, "µm", "non-negative"))
        if places.max() > self._length.min():
            raise ModelError(f"x must be from 0 to the length, {self._length.min():g} µm, got {places.max():g}")
        return places

    def _diffusion(self, member: int, numbers: Any) -> Floats:
        """The rate (1/ms) at which axial current drains each mode."""
        diffusivity = 1 / (self._resistance[member] * self._size[member] * self._cm[member])  # µm²/ms
        rates: Floats = diffusivity * (np.pi * numbers / self._length[member]) ** 2
        return rates

    def _matrices(self, member: int, numbers: Any) -> Floats:
        matrices = np.repeat(self._point.patch(member, 0).matrix()[None], len(numbers), axis=0)
        matrices[:, 0, 0] -= self._diffusion(member, numbers)
        return matrices

    def _eigensystem(self, modes: ArrayLike) -> tuple[Complexes, Complexes]:
        self._point.require_one_layout()
        numbers = _mode_numbers(modes)
        size = len(self._cm) * len(numbers) * len(self.names) ** 2
        check_memory("this eigensystem", 64 * size, "ask for fewer modes or members at a time")
        values, vectors = compute_eigensystem(np.array([self._matrices(m, numbers) for m in range(len(self._cm))]))
        return self._point.batched(values), self._point.batched(vectors)

    @functools.cached_property
    def _openings(self) -> Floats:
        def opening(member: int) -> float:
            count = np.searchsorted(self._diffusion(member, _TELLING_MODES), _FASTEST_DIFFUSION) + 1
            uniform, *others = np.linalg.eigvals(self._matrices(member, _TELLING_MODES[:count]))
            return opening_of(np.concatenate([without_zero(uniform) if self._point.keeps_charge else uniform, *others]))

        return np.array([opening(member) for member in range(len(self._cm))])

    def _transfer(self, member: int, x: Floats, s: Complexes) -> Complexes:
        """r cosh γ(ℓ - x) / (γ sinh γℓ) in a form that cannot overflow; a row for each x."""
        resistance, length = self._resistance[member], self._length[member]
        gamma = np.sqrt(resistance * self._size[member] * self._point.patch(member, 0).pivots(s)[0])
        waves = np.exp(-np.outer(x, gamma)) + np.exp(-np.outer(2 * length - x, gamma))
        transfer: Complexes = resistance / gamma * waves / -np.expm1(-2 * gamma * length)
        return transfer

    def _respond(
        self,
        waveform: WaveformLike,
        t: ArrayLike,
        sites: tuple[int, ...],
        kernels: Callable[[str, int, float], Sequence[Kernel]],
    ) -> Response:
        drive = Drive(as_waveform(waveform), kernels)
        self._point.require_stable(self._openings > 0, "response")
        return superposed([drive], t, self._point.shape, sites, self._point.observable_names([0]))


def _uniform(membrane: Membrane) -> Membrane:
    for name, value in membrane._fields().items():
        spatial = parse(value).symbols.intersection(GEOMETRY) if isinstance(value, str) else ()
        if spatial or isinstance(value, PerCompartment):
            raise ModelError(
                f"{name} is {f'a formula of {min(spatial)}' if spatial else 'a PerCompartment'}, and linearize_fiber "
                f"takes a membrane that is the same on any fiber; give {name.rpartition('.')[2]} as a number, "
                "or linearize a Cell.cable"
            )
    return membrane


def _mode_numbers(modes: Any) -> Integers:
    if not isinstance(modes, Sequence) and np.ndim(modes) == 0:
        return np.arange(integer("modes", modes, 1, _MAX_MODES))
    numbers = series("modes", modes, "", "non-negative")
    if not len(numbers) or np.any(numbers % 1) or numbers.max() > 2**53:
        raise ModelError(f"modes must be a count, or a sequence of whole numbers, got {brief(modes)}")
    return numbers.astype(np.int64)
