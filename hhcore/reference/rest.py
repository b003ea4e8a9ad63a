"""The lowest stable equilibrium."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats
from ..formula.expression import ZERO
from .blocks import solved as solve_dense
from .circuit import Circuit
from .equations import split
from .formulas import Variables
from .patch import Patch
from .steady import conserved_sums, drifting, settled

_SCAN_SPACING = 0.25  # mV
_LONGEST_NEWTON_STEP = 1.0  # mV; short, so as to meet the nearest equilibrium first
_NEWTON_STEPS = 300
_SETTLED = 1e-10  # mV; the error left after such a step is far smaller
_NUDGE = 1e-6  # mV, for the slope of a steady current
_SHORTEST_TAU = 1e-7  # ms; stands in for zero when stability is judged
_FIRST_SPAN, _LAST_SPAN = 0.1, 1e7  # ms
_MARGIN = 1e-6  # 1/ms


def rest(circuit: Circuit, starts: list[Variables]) -> list[Variables] | None:
    """Each compartment at the lowest stable equilibrium, if there is one. What is conserved is as in `starts`."""
    for guess in _guesses(circuit, starts):
        states = _equilibrium_near(circuit, starts, guess)
        if states and _is_stable(circuit, states):
            return _equilibrate_diffusion(circuit, states) if circuit.species else states
    return _equilibrate_diffusion(circuit, starts) if circuit.species else None


def _equilibrate_diffusion(circuit: Circuit, states: list[Variables]) -> list[Variables] | None:
    """Take implicit steps of growing length with the whole cell. A state that only drifts keeps its value."""
    patches = [compartment.patch for compartment in circuit.compartments]
    keys = [(index, name) for index, patch in enumerate(patches) for name in ("v", *patch.equations.rates)]
    rows = {key: row for row, key in enumerate(keys)}
    linear = _add_axial_currents(
        circuit, np.zeros((len(keys),) * 2), [rows[index, "v"] for index in range(len(patches))]
    )
    layered = [
        i for i, x in enumerate(circuit.compartments) if circuit.layer and circuit.layer.conductances[x.node] < math.inf
    ]
    keys += [(index, PERIAXONAL_V) for index in layered]
    is_moving = np.array([name not in drifting(patches[index].equations) for index, name in keys])
    for species in circuit.species:
        species_rows = [rows[index, species.name] for index in species.nodes]
        if is_moving[species_rows].any() or all(
            patches[i].equations.rates[species.name] is ZERO for i in species.nodes
        ):
            linear[np.ix_(species_rows, species_rows)], is_moving[species_rows] = species.compute_jacobian(), True
    is_positive = np.array([name in patches[index].equations.concentrations for index, name in keys])
    is_potential = np.array([name in ("v", PERIAXONAL_V) for _, name in keys])

    states = [({PERIAXONAL_V: 0.0} if circuit.layer else {}) | state for state in states]
    x, span = np.array([states[index][name] for index, name in keys]), _FIRST_SPAN
    for _ in range(_NEWTON_STEPS):
        rates, jacobian = linear @ x, linear.copy()
        for index, (patch, state) in enumerate(zip(patches, states, strict=True)):
            formulas = {"v": -patch.equations.closed_current / patch.cm, **patch.equations.closed_rates}
            patch_rows = [rows[index, name] for name in formulas]
            rates[patch_rows] += list(patch.values(formulas, state).values())
            jacobian[np.ix_(patch_rows, patch_rows)] += patch.jacobian(list(formulas.values()), list(formulas), state)
        change = solve_dense(np.eye(len(x)) / span - is_moving[:, None] * jacobian, is_moving * rates)
        if (
            not np.isfinite(change).all()
            or np.any((x + change < 0) & is_positive)
            or max(abs(change[is_potential])) > 5
        ):
            span /= 4
            continue
        x = x + change
        for (index, name), value in zip(keys, x.tolist(), strict=True):
            states[index][name] = value
        if span >= _LAST_SPAN and np.all(np.abs(change) <= 1e-7 * np.abs(x) + 1e-15):
            return list(map(Patch.with_followers, patches, states)) if _is_stable(circuit, states, _MARGIN) else None
        span = min(2 * span, _LAST_SPAN)
    return None


def _guesses(circuit: Circuit, starts: list[Variables]) -> Iterator[float]:
    """Rising potentials: the lowest reversal, then each at which the cell's total steady current is zero."""
    reversals: list[float] = []
    pairs = list(zip(circuit.compartments, starts, strict=True))
    for (_, _, patch), at in pairs:
        reversals += filter(math.isfinite, (patch.function(reversal)(at) for reversal in patch.equations.reversals))
    if not reversals:
        return
    lowest, highest = min(reversals), max(reversals)  # beyond these, every current flows the same way
    yield lowest

    def is_outward(v: float) -> bool:
        return sum(size * _steady_current(patch, start, v) for (_, size, patch), start in pairs) > 0

    scan = (lowest + i * _SCAN_SPACING for i in range(math.ceil((highest - lowest) / _SCAN_SPACING) + 2))
    for (low, before), (high, after) in itertools.pairwise((v, is_outward(v)) for v in scan):
        if before != after:
            yield _bisect(is_outward, low, high)


def _equilibrium_near(circuit: Circuit, starts: list[Variables], guess: float) -> list[Variables] | None:
    """Newton's method: replace each steady current by its tangent, and solve the tree."""
    v, pairs = [guess] * len(circuit.tree), list(zip(circuit.compartments, starts, strict=True))
    for _ in range(_NEWTON_STEPS):
        shunts, sources = [0.0] * len(v), [0.0] * len(v)
        for (node, size, patch), start in pairs:
            current = size * _steady_current(patch, start, v[node])
            shunts[node] = (size * _steady_current(patch, start, v[node] + _NUDGE) - current) / _NUDGE
            sources[node] = shunts[node] * v[node] - current
        zeros, layer = [0.0] * len(v), circuit.layer
        if layer:
            solved, w = layer.solve((shunts, sources), (layer.get_steady_conductances(), zeros), (zeros, zeros), {})
        else:
            solved, w = circuit.tree.solve(shunts, sources, {}), []
        if not all(map(math.isfinite, solved)):
            return None
        longest = max(abs(new - old) for old, new in zip(v, solved, strict=True))
        if longest < _SETTLED:
            return [
                settled(patch, start, solved[node]) | ({PERIAXONAL_V: w[node]} if w else {})
                for (node, _, patch), start in pairs
            ]
        share = min(_LONGEST_NEWTON_STEP / longest, 1.0)
        v = [old + share * (new - old) for old, new in zip(v, solved, strict=True)]
    return None


def _steady_current(patch: Patch, start: Variables, v: float) -> float:
    return patch.current(settled(patch, start, v))


def _bisect(test: Callable[[float], bool], start: float, stop: float) -> float:
    """Where `test` stops giving the answer that it gives at `start`; `stop` if it never does."""
    answer = test(start)
    while (middle := (start + stop) / 2) not in (start, stop):
        start, stop = (middle, stop) if test(middle) == answer else (start, middle)
    return middle


def _is_stable(circuit: Circuit, states: list[Variables], margin: float = 0.0) -> bool:
    """Whether no eigenvalue of the Jacobian has a positive real part. A decay of `margin` replaces any diffusion."""
    blocks = []
    for (_, _, patch), state in zip(circuit.compartments, states, strict=True):
        is_diffusing = [name in patch.equations.diffusion for name in ("v", *patch.equations.rates)]
        blocks.append(_local_jacobian(patch, state) - margin * np.diag(is_diffusing))
    *v_rows, size = itertools.accumulate(map(len, blocks), initial=0)
    jacobian = np.zeros((size, size))
    for row, block in zip(v_rows, blocks, strict=True):
        jacobian[row : row + len(block), row : row + len(block)] += block
    jacobian = _add_axial_currents(circuit, jacobian, v_rows)
    return bool(np.isfinite(jacobian).all() and np.linalg.eigvals(jacobian).real.max() <= 0)


def _add_axial_currents(circuit: Circuit, jacobian: Floats, v_rows: list[int]) -> Floats:
    tree, compartments = circuit.tree, circuit.compartments
    if circuit.layer:
        capacitances = np.array([c.capacitance for c in compartments])
        return circuit.layer.add_to_jacobian(jacobian, [c.node for c in compartments], v_rows, capacitances)
    for row, raised in zip(v_rows, compartments, strict=True):
        axial = tree.axial_currents(tree.spread({c.node: float(c is raised) for c in compartments}))
        jacobian[v_rows, row] -= [axial[c.node] / c.capacitance for c in compartments]
    return jacobian


def _local_jacobian(patch: Patch, state: Variables) -> Floats:
    """Of a patch by itself, in V and the states. A change of a conserved sum would only stay: here it decays."""
    equations, function = patch.equations, patch.function
    rates = [split(name, rate) for name, rate in equations.closed_rates.items()]
    names = tuple(equations.closed_rates)
    jacobian = patch.jacobian([-equations.closed_current, *(drive for drive, _ in rates)], ["v", *names], state)
    jacobian /= np.array([patch.cm, *(max(function(tau)(state), _SHORTEST_TAU) for _, tau in rates)])[:, None]
    for block in (*equations.kinetics, *equations.pools):
        if len(block) > 1:
            sums, rows = conserved_sums(patch, block), [1 + names.index(name) for name in block]
            jacobian[np.ix_(rows, rows)] -= sums.T @ sums
    return jacobian
