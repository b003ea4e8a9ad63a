"""A membrane's equations for small deviations from a steady state: its one Jacobian.

The *gates* x are the states that relax by themselves, and the *primaries* u are V and all other independent
variables. Each primary has an outflow: the current density for V, and -du/dt for the others. Then

    capacity du/dt = -direct u - by_gate x,    tau dx/dt = gate_slopes u - x,

where the capacity is cm for V and otherwise 1. A gate is instantaneous in the patches where its tau is 0.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..description.values import Floats
from ..formula.expression import Expr, evaluate_all
from .dynamics import Dynamics
from .newton import Booleans

type Complexes = NDArray[np.complex128]
type Table = list[list[Any]]  # a small matrix whose entries are arrays that broadcast

_SLOWEST_GATE = 1e100  # ms; stands in for the infinite tau of a gate whose rates have both underflowed
_ROUNDING = 1e-15
_MAX_UNSTACKED_SIZE = 6  # of a table whose entries are eliminated one by one


def pivots_of(table: Table) -> list[Any]:
    """Eliminate the primaries, last first. The first pivot is all that V feels."""
    if len(table) > _MAX_UNSTACKED_SIZE:
        return _compute_sparse_pivots(table)
    rows = [list(row) for row in table]
    for last in range(len(rows) - 1, 0, -1):
        for row in rows[:last]:
            share = row[last] / rows[last][last]
            row[:last] = [row[column] - share * rows[last][column] for column in range(last)]
    return [row[index] for index, row in enumerate(rows)]


def _compute_sparse_pivots(table: Table) -> list[Any]:
    """As `pivots_of`, for numbers. Each pivot updates the non-zero rows and columns in one array operation."""
    entries = [np.asarray(entry) for row in table for entry in row]
    shape = np.broadcast_shapes(*{entry.shape for entry in entries})
    stacked = np.empty((len(entries), *shape), dtype=np.result_type(float, *{entry.dtype for entry in entries}))
    for index, entry in enumerate(entries):
        stacked[index] = entry
    matrix = stacked.reshape(len(table), len(table), math.prod(shape))
    for last in range(len(table) - 1, 0, -1):
        rows, columns = (np.flatnonzero(x.any(axis=-1)) for x in (matrix[:last, last], matrix[last, :last]))
        matrix[np.ix_(rows, columns)] -= (matrix[rows, last] / matrix[last, last])[:, None] * matrix[last, columns]
    return [matrix[index, index].reshape(shape).copy() for index in range(len(table))]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SmallSignal:
    """The coefficients above, for many patches of one membrane: the patches' axes come last in each."""

    dynamics: Dynamics
    cm: Floats  # µF/cm²
    direct: Floats  # primaries, primaries
    by_gate: Floats  # primaries, gates
    gate_slopes: Floats  # gates, primaries
    tau: Floats  # gates; ms
    charge: Floats  # the weights of all variables in the charge, if that is conserved; else of none

    @classmethod
    def about(cls, dynamics: Dynamics, values: Mapping[str, Any]) -> Self:
        """`values` holds the parameters and every state variable."""
        groups = dynamics.jacobian
        indices: dict[Expr, int] = {}  # of the distinct entries, since most of a large block's are zero
        order = [indices.setdefault(entry, len(indices)) for group in groups for entry in group]
        stacked = np.array(np.broadcast_arrays(values["v"], *evaluate_all(indices, values))[1:])[order]
        cm, direct, by_gate, slopes, tau, charge = np.split(stacked, np.cumsum([len(g) for g in groups[:-1]]))
        u, x, patches = len(dynamics.primaries), len(dynamics.gates), stacked.shape[1:]
        return cls(
            dynamics,
            cm[0],
            direct.reshape(u, u, *patches),
            by_gate.reshape(u, x, *patches),
            slopes.reshape(x, u, *patches),
            np.minimum(tau, _SLOWEST_GATE),
            charge,
        )

    @property
    def _arrays(self) -> list[Floats]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)[1:]]

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """With `change`, which must touch only the patches' axes, applied to every array."""
        return type(self)(self.dynamics, *map(change, self._arrays))

    def is_finite(self) -> Booleans:
        finite = [np.isfinite(a).all(axis=tuple(range(a.ndim - self.cm.ndim))) for a in self._arrays]
        return np.asarray(np.all(finite, axis=0))

    def pivots(self, s: Any) -> list[Any]:
        """At the complex frequency `s` (1/ms): the admittance in mS/cm², and then a pivot for each other primary."""
        lags = [1 + s * tau for tau in self.tau]
        table = self._table(lambda row, column, gate, loop: loop / lags[gate], self.direct)
        for index, row in enumerate(table):
            row[index] = row[index] + (s if index else s * self.cm)
        return pivots_of(table)

    def least_conductance(self) -> Floats:
        """A bound (mS/cm²) under the admittance's real part wherever Re s ≥ 0, or -inf if none is found.

        1 / (1 + s tau) lies in the disc whose diameter is 0 to 1. So each diagonal entry is given its least
        real part, and each other entry its greatest size, with the sign that does most harm.
        """
        if self.dynamics.charge:  # the admittance is 0 at s = 0, where rounding would decide
            return np.full(self.cm.shape, -np.inf)

        def worst(row: int, column: int, gate: int, loop: Floats) -> Floats:
            lagging = np.minimum(loop, 0) if row == column else -np.abs(loop)
            return np.where(self.tau[gate] == 0, loop, lagging) if row == column else lagging

        direct, diagonal = -np.abs(self.direct), np.diag_indices(len(self.direct))
        direct[diagonal] = self.direct[diagonal]
        with np.errstate(all="ignore"):
            bound, *others = pivots_of(self._table(worst, direct))
        return np.where(np.all(np.array(others) > 0, axis=0), bound, -np.inf)

    def _table(self, term: Callable[[int, int, int, Floats], Any], direct: Any) -> Table:
        """`direct`, plus a `term` for each path from one primary through a gate to another."""
        table = [list(row) for row in direct]
        for row, column, gate, loop in self._loops:
            table[row][column] = table[row][column] + term(row, column, gate, loop)
        return table

    @functools.cached_property
    def _loops(self) -> Sequence[tuple[int, int, int, Floats]]:
        is_output, is_input = (x.any(axis=tuple(range(2, x.ndim))) for x in (self.by_gate, self.gate_slopes))
        loops = (
            (row, column, gate, self.by_gate[row, gate] * self.gate_slopes[gate, column])
            for row, gate in np.argwhere(is_output).tolist()
            for column in np.flatnonzero(is_input[gate]).tolist()
        )
        return [loop for loop in loops if loop[-1].any()]

    @property
    def dynamic(self) -> list[int]:
        """Which variables have a time course of their own, in any patch."""
        primaries, gates, _ = self._layout()
        return sorted([*primaries, *(gate for gate, tau in zip(gates, self.tau, strict=True) if tau.any())])

    @property
    def names(self) -> list[str]:
        """Of the `dynamic` variables."""
        return [self.dynamics.variables[index] for index in self.dynamic]

    def matrix(self) -> Floats:
        """B in dz/dt = B z for the `dynamic` variables z, with the patches' axes first.

        Where a gate is instantaneous in only some patches, it is cut off there and decays at 1/ms.
        """
        primaries, gates, follows = self._layout()
        dynamic, rate = self.dynamic, 1 / np.where(follows, 1.0, self.tau)
        full = np.zeros((len(primaries) + len(gates),) * 2 + self.cm.shape)
        full[np.ix_(primaries, primaries)] = -self.direct
        full[np.ix_(primaries, gates)] = -self.by_gate
        full = self.reduced(full)
        full[0] /= self.cm
        columns = [dynamic.index(primary) for primary in primaries]
        for gate, row in enumerate(gates):
            if row in dynamic:
                full[row, columns] = np.where(follows[gate], 0.0, rate[gate] * self.gate_slopes[gate])
                full[row, dynamic.index(row)] = -rate[gate]
        return np.moveaxis(full[dynamic], (0, 1), (-2, -1))

    def isolated_matrix(self) -> Floats:
        """`matrix` for a patch that no current enters. If it keeps its charge, that fixes one variable."""
        matrix = self.matrix()
        if not self.dynamics.charge:
            return matrix
        fixed = self.names.index(self.dynamics.fixed_by_charge)
        weights = np.moveaxis(self.charge[self.dynamic], 0, -1)[..., None, :]
        matrix = matrix - matrix[..., fixed, None] * (weights / weights[..., fixed, None])
        return np.delete(np.delete(matrix, fixed, axis=-1), fixed, axis=-2)

    def reduced(self, rows: Floats) -> Floats:
        """Rows of weights on all variables, as weights on the `dynamic` ones."""
        primaries, gates, follows = self._layout()
        rows = rows.copy()
        rows[:, primaries] += np.einsum("rg...,gu...->ru...", rows[:, gates] * follows, self.gate_slopes)
        rows[:, gates] *= ~follows
        return rows[:, self.dynamic]

    def _layout(self) -> tuple[list[int], list[int], Booleans]:
        """Where the primaries and the gates stand among all variables, and which gates follow at once."""
        place = self.dynamics.variables.index
        return [*map(place, self.dynamics.primaries)], [*map(place, self.dynamics.gates)], self.tau == 0

    def eigenvalues(self) -> Complexes:
        """Of `isolated_matrix`, along a last axis; NaN where it is not finite."""
        with np.errstate(all="ignore"):
            matrices = self.isolated_matrix()
        finite = np.isfinite(matrices).all(axis=(-2, -1))
        eigenvalues = np.full(matrices.shape[:-1], np.nan, dtype=complex)
        eigenvalues[finite] = np.linalg.eigvals(matrices[finite])
        return eigenvalues

    def growth(self) -> Floats:
        """The real parts of `eigenvalues`. A scheme's slowest decay may be lost in the rounding of its fastest."""
        eigenvalues = self.eigenvalues()
        rounding = _ROUNDING * np.abs(eigenvalues).max(axis=-1, keepdims=True) if self.dynamics.occupancies else 0.0
        return eigenvalues.real - rounding

    def is_stable(self) -> Booleans:
        """Of each patch by itself."""
        stable = np.array(self.least_conductance() > 0)
        if not stable.all():
            doubtful = ~stable
            stable[doubtful] = self.mapped(lambda array: array[..., doubtful]).growth().max(axis=-1) < 0
        return stable
