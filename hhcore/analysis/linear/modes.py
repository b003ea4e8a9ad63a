"""Eigenvalues and eigenvectors: all those of a small matrix, and the slowest and the growing of a tree."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._discretization.mesh import Mesh
from ..._steady.circuit import Circuit
from ..._steady.small_signal import Complexes
from ...description.values import Floats, Integers
from ...errors import ModelError

_MAX_DENSE_SIZE = 200  # up to here all eigenvalues cost less than an iteration for some
_SHIFT = 1e-9  # 1/ms; off zero, which is an eigenvalue where nothing conducts
_TIGHT_TOLERANCE, _LOOSE_TOLERANCE = 1e-12, 1e-3  # relative to the distance from the shift
_MAX_SHIFT_COUNT, _SHIFT_FACTOR = 6, 50
_RESTARTS = 3  # enough for any eigenvalue that stands apart
_MAX_UNSTABLE_MODES = 500
_CAYLEY_RESTARTS = 30


def argsort_eigenvalues(eigenvalues: Complexes) -> Integers:
    """The order of falling real part along the last axis, with the upper one of a pair first."""
    return np.lexsort((-eigenvalues.imag, -eigenvalues.real))


def compute_eigensystem(matrices: Floats) -> tuple[Complexes, Complexes]:
    """Eigenvalues in that order, and eigenvectors in columns."""
    return _sort_eigenpairs(*np.linalg.eig(matrices))


def find_slowest_modes(matrix: Any, count: int) -> tuple[Complexes, Complexes]:
    """The same for the `count` eigenvalues of least magnitude, of a dense or a sparse matrix."""
    if isinstance(matrix, np.ndarray):
        values, vectors = compute_eigensystem(matrix)
    elif matrix.shape[0] <= max(_MAX_DENSE_SIZE, 2 * count + 3):
        values, vectors = compute_eigensystem(matrix.toarray())
    else:
        values, vectors = _run_arnoldi(matrix, count + 1, 0)  # one more, so as not to split a pair at random
        for seed in range(1, count):
            largest, known_count = np.sort(np.abs(values))[:count][-1], len(values)
            values, vectors = _merge_eigenpairs(values, vectors, *_run_arnoldi(matrix, count + 1, seed))
            if np.all(np.abs(values[known_count:]) > (1 - 1e-9) * largest):
                break
        values, vectors = _sort_eigenpairs(values, vectors)
    selected = np.sort(np.argsort(np.abs(values), kind="stable")[:count])
    return values[selected], vectors[:, selected]


def count_unstable_modes(circuit: Circuit) -> int:
    """How many modes of one member grow."""
    count = int(np.nan_to_num(circuit.count_modes_in_sector(np.pi / 2)[0]))
    if count > _MAX_UNSTABLE_MODES:
        raise ModelError(
            f"the cell is unstable, with {count} growing modes, and at most {_MAX_UNSTABLE_MODES} can be listed; "
            "see slowest(count), or linearize its membrane"
        )
    return count


def find_leading_modes(circuit: Circuit, matrix: Any, unstable_count: int, count: int) -> tuple[Complexes, Complexes]:
    """`count` eigenpairs of one member: the `unstable_count` ones, and then the others nearest zero."""
    if not unstable_count:
        return find_slowest_modes(matrix, count)
    if matrix.shape[0] <= max(_MAX_DENSE_SIZE, 2 * count + 3):
        values, vectors = compute_eigensystem(matrix.toarray())
        selected = np.lexsort((np.abs(values), values.real <= 0))[:count]
        return _sort_eigenpairs(values[selected], vectors[:, selected])
    local = np.concatenate([membrane.eigenvalues().ravel() for membrane in circuit.membranes])
    shift = 1.5 * np.abs(local[local.real > 0]).max(initial=1e-3)
    values, vectors = _find_unstable_modes(matrix, unstable_count, shift, 0)
    seeds = itertools.count(1)
    while (known_count := len(values)) < unstable_count:
        values, vectors = _merge_eigenpairs(
            values, vectors, *_find_unstable_modes(matrix, unstable_count, shift, next(seeds))
        )
        if len(values) == known_count:
            raise ModelError(
                f"the cell is unstable, but only {known_count} of its {unstable_count} growing modes could be "
                "resolved; see slowest(count)"
            )
    if len(values) < count:
        slow, slow_vectors = find_slowest_modes(matrix, count)
        selected = np.lexsort((np.abs(slow), slow.real > 0))[: count - len(values)]
        values, vectors = np.append(values, slow[selected]), np.column_stack([vectors, slow_vectors[:, selected]])
    return _sort_eigenpairs(values, vectors)


def build_tree_matrix(circuit: Circuit, names: Sequence[str]) -> Any:
    """The sparse B of one member. Its variables run by name, and then by the compartments that have them.

    If the cell keeps its charge, that fixes one variable of one compartment, which is left out.
    """
    from scipy import sparse

    mesh = circuit.mesh
    present = np.zeros((len(names), len(mesh.nodes)), dtype=bool)
    selections = []
    for region, membrane in zip(mesh.regions, circuit.membranes, strict=True):
        rows_of_names = [names.index(name) for name in membrane.names]
        selections.append(np.ix_(np.array(rows_of_names), region.compartments))
        present[selections[-1]] = True
    numbers = np.cumsum(present).reshape(present.shape) - 1

    entries, capacitance = [], np.empty(len(mesh.nodes))
    for region, membrane, selection in zip(mesh.regions, circuit.membranes, selections, strict=True):
        variables = numbers[selection].T
        blocks = np.broadcast_arrays(membrane.matrix()[0], variables[:, :, None], variables[:, None, :])
        entries.append([block.ravel() for block in blocks])
        capacitance[region.compartments] = membrane.cm[0] * mesh.size[0, region.compartments]
    axial = _build_axial_matrix(mesh)
    entries.append([-axial.data / capacitance[axial.row], axial.row, axial.col])
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csc_array((data, (rows, columns)), shape=(present.sum(),) * 2)
    if circuit.keeps_charge:
        weights = np.zeros(matrix.shape[0])
        for region, membrane, selection in zip(mesh.regions, circuit.membranes, selections, strict=True):
            weights[numbers[selection]] = membrane.charge[membrane.dynamic, 0] * mesh.size[0, region.compartments]
        fixed = np.flatnonzero(weights)[-1]
        selected = np.delete(np.arange(len(weights)), fixed)
        matrix = matrix - matrix[:, [fixed]] @ sparse.csr_array(weights[None] / weights[fixed])
        matrix = sparse.csc_array(matrix[selected][:, selected])
    matrix.eliminate_zeros()
    return matrix


def _build_axial_matrix(mesh: Mesh) -> Any:
    """The matrix (µS) that gives the current leaving each compartment, with the zero-area nodes eliminated."""
    from scipy import sparse

    links: list[dict[int, float]] = [{} for _ in mesh.parents]
    for node, (parent, coupling) in enumerate(zip(mesh.parents.tolist(), mesh.coupling[0].tolist(), strict=True)):
        if parent >= 0:
            links[node][parent] = links[parent][node] = coupling
    for star_node in mesh.zero_area_nodes.tolist():  # a star becomes a mesh
        star, total = links[star_node], sum(links[star_node].values())
        for one in star:
            del links[one][star_node]
            for other in star.keys() - {one}:
                links[one][other] = links[one].get(other, 0.0) + star[one] * star[other] / total
    compartments = {node: compartment for compartment, node in enumerate(mesh.nodes.tolist())}
    entries = []
    for node, row in compartments.items():
        entries += [(-coupling, row, compartments[other]) for other, coupling in links[node].items()]
        entries.append((sum(links[node].values()), row, row))
    data, rows, columns = zip(*entries, strict=True)
    return sparse.coo_array((data, (rows, columns)))


def _merge_eigenpairs(
    values: Complexes, vectors: Complexes, new_values: Complexes, new_vectors: Complexes
) -> tuple[Complexes, Complexes]:
    """Append the new eigenpairs whose vectors are independent of the known ones.

    One Arnoldi run may find a repeated eigenvalue, as of a symmetric tree, only once. Each other start adds a vector.
    """
    for value, vector in zip(new_values, new_vectors.T, strict=True):
        basis = vectors[:, np.abs(values - value) <= 1e-6 * abs(value) + _TIGHT_TOLERANCE]
        if np.linalg.norm(vector - basis @ np.linalg.lstsq(basis, vector)[0]) > 1e-3 * np.linalg.norm(vector):
            values, vectors = np.append(values, value), np.column_stack([vectors, vector])
    return values, vectors


def _factor_shifted(matrix: Any, shift: float) -> Callable[[Floats], Floats]:
    """Return the solver of `matrix` minus `shift`. On a tree, this ordering makes a solve twice as fast."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    shifted = sparse.csc_array(matrix - shift * sparse.identity(matrix.shape[0]))
    solve: Callable[[Floats], Floats] = splu(shifted, "MMD_AT_PLUS_A", relax=1, panel_size=1).solve
    return solve


def _run_arnoldi(matrix: Any, count: int, seed: int) -> tuple[Complexes, Complexes]:
    """At least `count` eigenpairs, among them those nearest zero.

    A gate gives one eigenvalue for each compartment, and most of them crowd at -1/tau. Seen from zero they
    cannot be told apart, so the shift closes in on such a cluster until they can.
    """
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    size = matrix.shape[0]
    start = np.random.default_rng(seed).standard_normal(size)  # no symmetry of the tree, and the same every time
    shift, resolved_pairs = _SHIFT, []
    for _ in range(_MAX_SHIFT_COUNT):
        inverse = LinearOperator(matrix.shape, _factor_shifted(matrix, shift), dtype=float)
        find_near_shift = functools.partial(
            eigs, matrix, count, sigma=shift, OPinv=inverse, v0=start, ncv=min(size, 2 * count + 30)
        )
        try:
            values, vectors = find_near_shift(tol=_TIGHT_TOLERANCE, maxiter=_RESTARTS)
            break
        except ArpackNoConvergence as failure:
            resolved = list(zip(failure.eigenvalues, failure.eigenvectors.T, strict=False))
        values, vectors = find_near_shift(tol=_LOOSE_TOLERANCE)
        cluster = values[np.argsort(np.abs(values - shift))[min(len(resolved), count - 1)]]
        if abs(cluster.imag) > abs(cluster.real - shift) / _SHIFT_FACTOR:  # no real shift comes near it
            values, vectors = find_near_shift(tol=_TIGHT_TOLERANCE)
            break
        resolved_pairs += resolved
        shift = cluster.real + (shift - cluster.real) / _SHIFT_FACTOR
    for value, vector in resolved_pairs:
        if not np.any(np.abs(values - value) < 1e-9 * abs(value)):
            values, vectors = np.append(values, value), np.column_stack([vectors, vector])
    return values, vectors


def _find_unstable_modes(matrix: Any, count: int, shift: float, seed: int) -> tuple[Complexes, Complexes]:
    """Up to `count` eigenpairs with a positive real part, given a `shift` (1/ms) of about their size.

    The Cayley transform (λ + shift) / (λ - shift) takes these, and no others, outside the unit circle.
    """
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    size, solve = matrix.shape[0], _factor_shifted(matrix, shift)
    cayley = LinearOperator(matrix.shape, lambda z: z + 2 * shift * solve(z), dtype=float)
    start = np.random.default_rng(seed).standard_normal(size)
    try:
        images, vectors = eigs(
            cayley, count, v0=start, ncv=min(size, 3 * count + 60), tol=_TIGHT_TOLERANCE, maxiter=_CAYLEY_RESTARTS
        )
    except ArpackNoConvergence as failure:  # as when a symmetric tree repeats a value
        images, vectors = failure.eigenvalues.astype(complex), failure.eigenvectors.astype(complex)
    outside = np.abs(images) > 1
    return shift * (images[outside] + 1) / (images[outside] - 1), vectors[:, outside]


def _sort_eigenpairs(values: Any, vectors: Any) -> tuple[Complexes, Complexes]:
    order = argsort_eigenvalues(values)
    return (
        np.take_along_axis(values, order, axis=-1).astype(complex),
        np.take_along_axis(vectors, order[..., None, :], axis=-1).astype(complex),
    )
