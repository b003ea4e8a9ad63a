"""The equilibria of a point neuron under a steady current, and where their stability changes."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._steady import point
from .._steady.curve import SteadyCurve, curves_of
from .._steady.members import chunks, rows, rows_of, select_member_rows
from .._steady.resting import build_anchored_mesh
from .._steady.small_signal import Complexes, SmallSignal
from ..description.cell import Model
from ..description.values import Floats, Integers, batch_shape, number
from ..errors import ModelError, brief
from ..simulation.state import State, describe_structure
from .isopotential import membrane_of
from .linear.modes import argsort_eigenvalues
from .linear.resonance import RADIANS_PER_MS_PER_HZ

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPACING = 0.05  # mV, between the potentials that are searched
_RESOLUTION = 1e-11  # to which a bifurcation is placed, relative to 1 mV + |v|
_SPARSE_STRIDE = 10
_MAX_CHUNK_MEMBERS = 1024
_SUBDIVISIONS = 32  # of an interval with a bifurcation, in each pass
_ON_AXIS = 1e-5  # 1/ms; a real part that is still larger there has jumped across zero with some formula


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state at `v` (mV) under `density` (µA/cm²). Its `eigenvalues` (1/ms) fall in real part."""

    v: float
    density: float
    stable: bool
    eigenvalues: Complexes = dataclasses.field(repr=False)
    state: State = dataclasses.field(repr=False)

    def __getitem__(self, name: str) -> Any:
        return self.state[name]


@dataclasses.dataclass(frozen=True)
class Bifurcation:
    """Where eigenvalues cross the imaginary axis: at `density` (µA/cm²) and `v` (mV).

    `frequency` (Hz) is that of the oscillation born at a Hopf point, and 0 at a fold.
    """

    kind: Literal["hopf", "fold"]
    density: float
    v: float
    frequency: float


class Bifurcations(list[Bifurcation]):
    """A list of bifurcations in order of density, which can draw the curve of equilibria they lie on."""

    _curve: tuple[Floats, Floats, Any]  # density, v and stability
    _limits: tuple[float, float]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw V at equilibrium against the current density: solid where stable, dashed where not."""
        from ..plot.linear import bifurcation_diagram

        return bifurcation_diagram(*self._curve, [(b.kind, b.density, b.v) for b in self], self._limits, ax)


def equilibria(membrane: Model, density: ArrayLike = 0.0) -> Any:
    """A list of every `Equilibrium` under a steady `density` (µA/cm²), the lowest potential first.

    Each has `.v` (mV), `.stable`, `.eigenvalues` (1/ms) and `.state`. A batch gives an array of such lists.
    """
    curve, values, shape, (densities,) = _flatten_batch(membrane, "equilibria", density=density)
    structure, results = describe_structure(membrane), np.empty(shape, dtype=object)
    for chunk in chunks(results.size, _MAX_CHUNK_MEMBERS):
        lists = _find_equilibria(curve, rows_of(values, chunk), rows(densities, chunk), len(chunk), structure)
        results.flat[chunk] = np.fromiter(lists, dtype=object)
    return results[()]


def bifurcations(membrane: Model, density: tuple[ArrayLike, ArrayLike]) -> Any:
    """A list of the folds and Hopf points of equilibria with `density` = (low, high) in µA/cm², lowest first.

    Each has `.kind` ("hopf" or "fold"), `.density`, `.v` (mV) and `.frequency` (Hz). The list's `.plot()`
    draws the diagram. A batch gives an array of such lists.
    """
    try:
        low, high = density
    except (TypeError, ValueError):
        raise ModelError(f"density must be a pair (low, high) in µA/cm², got {brief(density)}") from None
    curve, values, shape, limits = _flatten_batch(membrane, "bifurcations", low=low, high=high)
    lows, highs = (np.broadcast_to(x[:, 0], math.prod(shape)) for x in limits)
    if (lows >= highs).any():
        index = np.argmax(lows >= highs)
        raise ModelError(f"density must be (low, high) with low < high, got ({lows[index]:g}, {highs[index]:g})")
    if curve.is_of_charge:
        raise ModelError(
            "every current of this membrane changes a concentration that nothing restores, so injected charge "
            "gathers for ever and only a density of 0 has equilibria; see equilibria(membrane)"
        )
    search, results = _BifurcationSearch(curve, values), np.empty(shape, dtype=object)
    scans = [
        search.scan_member(member, low, high)
        for member, (low, high) in enumerate(zip(lows.tolist(), highs.tolist(), strict=True))
    ]
    for member, bifurcation in search.refine_intervals([x for _, intervals in scans for x in intervals]):
        if lows[member] <= bifurcation.density <= highs[member]:
            scans[member][0].append(bifurcation)
    for member, (result, _) in enumerate(scans):
        result.sort(key=lambda x: x.density)
        results.flat[member] = result
    return results[()]


def _flatten_batch(
    model: Model, caller: str, **densities: object
) -> tuple[SteadyCurve, dict[str, Floats], tuple[int, ...], list[Floats]]:
    """Return the curve, its values, the batch's shape and `densities`. Arrays have a row for each member or for all."""
    membrane_of(model, caller)
    mesh = build_anchored_mesh(model, required_only=True)
    (curve,) = curves_of(mesh)
    arrays = {name: np.asarray(number("density", value, "µA/cm²")) for name, value in densities.items()}
    shape = batch_shape({"membrane": model._shape} | {name: x.shape for name, x in arrays.items()})
    members = np.arange(math.prod(shape))
    values = {name: select_member_rows(x, shape, members) for name, x in mesh.regions[0].values.items()}
    return curve, values, shape, [select_member_rows(x[..., None], shape, members) for x in arrays.values()]


def _find_equilibria(
    curve: SteadyCurve, values: Mapping[str, Floats], density: Floats, count: int, structure: Mapping[str, Any]
) -> list[list[Equilibrium]]:
    """Return a list for each of `count` members."""
    lists: list[list[Equilibrium]] = [[] for _ in range(count)]
    members, v = _find_potentials(curve, values, density, count)
    if not len(members):
        return lists
    settled = curve.dynamics.settled(rows_of(values, members) | {"v": v[:, None]})
    eigenvalues, is_stable = _compute_spectra(SmallSignal.about(curve.dynamics, settled).mapped(lambda x: x[..., 0]), v)
    states = {name: np.broadcast_to(settled[name], (len(v), 1)) for name in curve.dynamics.system.state_names}
    densities = np.broadcast_to(density, (count, 1))[:, 0].tolist()
    for index, (member, potential) in enumerate(zip(members.tolist(), v.tolist(), strict=True)):
        state = State(structure, {name: x[index] for name, x in states.items()})
        lists[member].append(Equilibrium(potential, densities[member], is_stable[index], eigenvalues[index], state))
    return lists


def _find_potentials(
    curve: SteadyCurve, values: Mapping[str, Floats], density: Floats, count: int
) -> tuple[Integers, Floats]:
    """Return the member and the potential (mV) of each equilibrium."""
    members, grid = np.arange(count), point.get_grid(spacing=_SPACING)
    if curve.is_of_charge:  # injected charge accumulates without limit
        members = np.flatnonzero(np.broadcast_to(density == 0, (count, 1)))
        if not len(members):
            return members, np.empty(0)
    values, density, candidates = rows_of(values, members), rows(density, members), np.arange(len(members))
    for v in (grid[len(grid) // 2, None], grid):  # one sample excludes nearly every member
        if len(candidates):
            is_balanced = curve.at(rows_of(values, candidates) | {"v": v}) == rows(density, candidates)
            candidates = candidates[np.broadcast_to(is_balanced, (len(candidates), len(v))).all(axis=1)]
    if len(candidates):
        raise ModelError("the membrane has no conductance, so every potential is an equilibrium")
    if (span := curve.reversal_span(values)).is_certain:
        # Beyond the reversals the current has one sign, unless a gate is negative. Fewer samples serve there.
        low, high = (span.low if density.min() >= 0 else -np.inf), (span.high if density.max() <= 0 else np.inf)
        is_sampled = (grid > low - 1) & (grid < high + 1)
        is_sampled[::_SPARSE_STRIDE] = True
        grid = grid[is_sampled]
    indices, v = point.find_roots(curve, values, len(members), grid, density)
    return members[indices], v


def _compute_spectra(patches: SmallSignal, v: Floats) -> tuple[dict[int, Complexes], list[bool]]:
    """Return the sorted eigenvalues by the index of the patch, and whether each patch is stable."""
    spectra: dict[int, Complexes] = {}
    is_stable = np.empty(len(v), dtype=bool)
    # Patches with the same instantaneous gates have matrices of one size.
    groups = (
        np.unique(patches.tau == 0, axis=1, return_inverse=True)[1] if (patches.tau == 0).any() else np.zeros(len(v))
    )
    for group in np.unique(groups):
        indices = np.flatnonzero(groups == group)
        selected = patches.mapped(functools.partial(np.take, indices=indices, axis=-1))
        eigenvalues = selected.eigenvalues()
        if len(invalid := indices[~np.isfinite(eigenvalues).all(axis=-1)]):
            raise ModelError(
                f"the model's formulas have no finite value or slope at the equilibrium at {v[invalid[0]]:.6g} mV, "
                "so its stability is unknown"
            )
        ordered: Complexes = np.take_along_axis(eigenvalues, argsort_eigenvalues(eigenvalues), axis=-1)
        spectra.update(zip(indices.tolist(), ordered, strict=True))
        is_stable[indices] = selected.is_stable()
    return spectra, is_stable.tolist()


class _Interval(NamedTuple):
    """Two potentials (mV) at which one member has different numbers of unstable modes."""

    member: int
    low: float
    high: float
    low_count: int
    high_count: int

    @property
    def crossing_count(self) -> int:
        return abs(self.high_count - self.low_count)


@dataclasses.dataclass(frozen=True)
class _BifurcationSearch:
    """Every potential is an equilibrium under one density, so V parametrizes the curve of them."""

    curve: SteadyCurve
    values: dict[str, Floats]

    def scan_member(self, member: int, low: float, high: float) -> tuple[Bifurcations, list[_Interval]]:
        """Return an empty list that has the curve between the densities `low` and `high`, and its intervals."""
        v = point.get_grid(spacing=_SPACING)
        density = self._compute_density(member, v)
        before, after = np.append(density[0], density[:-1]), np.append(density[1:], density[-1])
        least, greatest = np.minimum(before, after), np.maximum(before, after)
        is_shown = (np.minimum(least, density) <= high) & (np.maximum(greatest, density) >= low)
        is_extremum = (density < least) | (density > greatest)  # a fold may reach the range between two samples
        is_searched = is_shown | (np.convolve(is_extremum, np.ones(3), "same") > 0)
        counts = np.full(len(v), -1)
        counts[is_searched] = self._count_unstable_modes([member], v[None, is_searched])[0]
        changes = np.flatnonzero((counts[:-1] != counts[1:]) & (np.minimum(counts[:-1], counts[1:]) >= 0))
        result = Bifurcations()
        result._curve, result._limits = (
            (np.where(is_shown & (counts >= 0), density, np.nan), v, counts == 0),
            (low, high),
        )
        return result, [_Interval(member, *v[i : i + 2].tolist(), *counts[i : i + 2].tolist()) for i in changes]

    def refine_intervals(self, intervals: list[_Interval]) -> Iterator[tuple[int, Bifurcation]]:
        """Yield each bifurcation after its member."""
        while intervals:
            wide: list[_Interval] = []
            for interval in intervals:
                if interval.high - interval.low < _RESOLUTION * (1 + abs(interval.low)):
                    yield from ((interval.member, x) for x in self._classify(interval))
                else:
                    wide.append(interval)
            intervals = [x for chunk in itertools.batched(wide, _MAX_CHUNK_MEMBERS) for x in self._subdivide(chunk)]

    def _compute_density(self, member: int, v: Floats) -> Floats:
        return np.ravel(self.curve.at(rows_of(self.values, [member]) | {"v": v}) + np.zeros(len(v)))

    def _linearize(self, members: Sequence[int], v: Floats) -> SmallSignal:
        """`v` has a row for each of `members`."""
        dynamics = self.curve.dynamics
        return SmallSignal.about(dynamics, dynamics.settled(rows_of(self.values, list(members)) | {"v": v}))

    def _count_unstable_modes(self, members: Sequence[int], v: Floats) -> Integers:
        """Return -1 where a formula has no value."""
        patches = self._linearize(members, v)
        counts = np.where(patches.is_finite(), 0, -1)
        # Far from rest, rates span so many orders that only the bound can tell a slow mode's sign.
        is_undecided = (counts == 0) & ~(patches.least_conductance() > 0)
        counts[is_undecided] = np.sum(patches.mapped(lambda x: x[..., is_undecided]).growth() > 0, axis=-1)
        return counts

    def _subdivide(self, intervals: Sequence[_Interval]) -> Iterator[_Interval]:
        members, lows, highs, *_ = zip(*intervals, strict=True)
        grids = np.linspace(lows, highs, _SUBDIVISIONS + 1, axis=-1)
        inner_counts = self._count_unstable_modes(members, grids[:, 1:-1])
        for interval, v, inner in zip(intervals, grids.tolist(), inner_counts.tolist(), strict=True):
            counts = [interval.low_count, *inner, interval.high_count]
            changes = (i for i in range(_SUBDIVISIONS) if counts[i] != counts[i + 1])
            # So near the axis, rounding can add changes that the ends do not call for.
            for i in itertools.islice(changes, interval.crossing_count):
                yield _Interval(interval.member, *v[i : i + 2], *counts[i : i + 2])

    def _classify(self, interval: _Interval) -> list[Bifurcation]:
        member, v = interval.member, (interval.low + interval.high) / 2
        density = self._compute_density(member, np.array([v])).item()
        if interval.crossing_count % 2:
            slopes = self.curve.with_slope(rows_of(self.values, [member]) | {"v": v + np.array([-1e-6, 1e-6])})[1]
            return [Bifurcation("fold", density, v, 0.0)] if np.prod(slopes) < 0 else []
        eigenvalues = self._linearize([member], np.array([[v]])).eigenvalues()[0, 0]
        critical = eigenvalues[(eigenvalues.imag > 0) & (np.abs(eigenvalues.real) < _ON_AXIS)]
        critical = critical[
            np.argsort(np.abs(critical.real))[: interval.crossing_count // 2]
        ]  # a slow pair may be near
        return [Bifurcation("hopf", density, v, float(z.imag) / RADIANS_PER_MS_PER_HZ) for z in critical]
