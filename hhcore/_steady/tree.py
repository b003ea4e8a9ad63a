"""The equilibria of cables and trees. Arrays have a row for each member, or one for all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._discretization.axial_currents import compute_axial_inflow
from .._discretization.mesh import Mesh, Region
from ..description.values import Floats
from . import point
from .circuit import Circuit, compute_node_totals, factor_tree, get_pivots, solve_tree
from .curve import SteadyCurve
from .members import mesh_rows
from .small_signal import SmallSignal

_STARTS = 5  # uniform potentials to descend from, the lowest reversal first
_LONGEST_STEP = 2.5  # mV
_LAST_STEP = 1e-7  # mV
_MAX_ITERATIONS = 300
_SHIFTS = 1e-6 * 4.0 ** np.arange(20)  # mS/cm²


def region_values(v: Floats, region: Region) -> dict[str, Floats]:
    """A region's parameters and its share of `v`, whose last axis has every compartment or one for all."""
    return {**region.values, "v": v if v.shape[-1] == 1 else v[..., region.compartments]}


def find_lowest_stable(mesh: Mesh, curves: Sequence[SteadyCurve], count: int) -> Floats:
    """The potentials (mV) of each member's lowest stable equilibrium, or NaN. One column if it is uniform."""
    first = mesh.regions[0]
    varies = any(array.shape[-1] > 1 for array in first.values.values())
    if len(mesh.nodes) == 1 or (len(mesh.regions) == 1 and not varies):
        v = point.find_lowest_stable(curves[0], first.values, count)[:, None]
        return v if len(mesh.nodes) == 1 else _if_stable(mesh, curves, v)

    spans = [curve.reversal_span(region.values) for curve, region in zip(curves, mesh.regions, strict=True)]
    ranges = [(span.low, span.high) for span in spans]
    resting, tried = (np.full((count, len(mesh.nodes)), np.nan) for _ in range(2))
    for start in np.linspace(np.min(ranges), np.max(ranges), _STARTS):
        if not len(searching := np.flatnonzero(np.isnan(resting[:, 0]))):
            break
        some = mesh_rows(mesh, (count,), searching)
        starts = np.repeat([start, 0.0] if mesh.layer else [start], len(mesh.parents))  # V, and then the myelin's
        v = _descend(some, curves, np.tile(starts, (len(searching), 1)))[:, mesh.nodes]
        is_new = ~np.all(np.abs(v - tried[searching]) < 1e-3, axis=-1, keepdims=True)
        tried[searching], resting[searching] = v, _if_stable(some, curves, np.where(is_new, v, np.nan))
    return resting


def _if_stable(mesh: Mesh, curves: Sequence[SteadyCurve], v: Floats) -> Floats:
    """`v`, with NaN for the members that are unstable there."""
    stable = ~np.isnan(v[:, 0])
    if len(members := np.flatnonzero(stable)):
        some = mesh_rows(mesh, (len(v),), members)
        membranes = [
            SmallSignal.about(curve.dynamics, curve.dynamics.settled(region_values(v[members], region)))
            for curve, region in zip(curves, some.regions, strict=True)
        ]
        stable[members] = Circuit(some, membranes, len(members)).is_stable()
    return np.where(stable[:, None], v, np.nan)


def _descend(mesh: Mesh, curves: Sequence[SteadyCurve], v: Floats) -> Floats:
    """The potentials at the nodes where the steady currents lead from `v`, or NaN if they lead nowhere.

    Those currents are the gradient of an energy, and this is Newton's descent to its nearest minimum. Its
    steps are short, so that from below it stops at the lowest.
    """
    count, moving = len(v), np.ones(len(v), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            local = [
                curve.with_slope(region_values(v[:, mesh.nodes], region))
                for curve, region in zip(curves, mesh.regions, strict=True)
            ]
            currents, slopes = zip(*local, strict=True)
            if curves[0].is_of_charge:  # no steady current flows, so V is uniform, and the whole charge says where
                excess, slope = (
                    compute_node_totals(mesh, each, count).real.sum(axis=-1)[:, None] for each in (currents, slopes)
                )
                step = -excess / np.abs(slope)
            else:
                outward, pivots = compute_node_totals(mesh, currents, count), _positive_pivots(mesh, slopes, count)
                step = _compute_newton_step(mesh, v, outward, pivots)
            longest = np.where(np.abs(v) > point.EVEN_REACH, np.abs(v) / 10, _LONGEST_STEP)
            v = v + moving[:, None] * np.clip(step, -longest, longest)
            moving &= np.abs(step).max(axis=-1) > _LAST_STEP
            if not moving.any():
                break
    return np.where(moving[:, None], np.nan, v)


def _compute_newton_step(mesh: Mesh, v: Floats, outward: Any, pivots: Any) -> Floats:
    """`outward` has the membrane's current at each node, nA."""
    if not mesh.layer:
        return solve_tree(mesh, pivots, compute_axial_inflow(mesh.parents, mesh.coupling, v) - outward).real
    from .periaxonal import compute_steady_inflow, solve_double_cable

    inflow = compute_steady_inflow(mesh, v)
    inflow[:, : len(mesh.parents)] -= outward.real
    return np.asarray(solve_double_cable(mesh, pivots, inflow).real)


def _positive_pivots(mesh: Mesh, slopes: Sequence[Any], count: int) -> Any:
    """The pivots with about the least added leak that makes all positive, so that a step goes downhill."""
    added = np.zeros((count, 1))
    for shift in _SHIFTS:
        pivots = factor_tree(mesh, [slope + added for slope in slopes], count)
        if not (indefinite := np.any(get_pivots(mesh, pivots).real <= 0, axis=-1)).any():
            break
        added[indefinite] = shift
    return pivots
