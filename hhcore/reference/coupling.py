"""Gap junctions and graded synapses."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..description.network.connections import OPENED, Graded
from ..formula.expression import ONE, evaluate
from .blocks import advanced
from .circuit import circuit_of
from .member import Member
from .names import TIME
from .scheme import Neuron, Solve
from .start import checked_start
from .stimulus import Drive
from .tree import Tree


class Junction(NamedTuple):
    first: tuple[int, int]  # a neuron, and a node of it
    second: tuple[int, int]
    conductance: float  # µS


class Release:
    """The state of a graded synapse. It moves as a gate would at the `node` of its source."""

    def __init__(self, receptor: Graded, source: Neuron, node: int, method: str) -> None:
        self._patch = circuit_of(receptor._membrane, Member((), 0), [], frozenset()).compartments[0].patch
        self._source, self._node, self._is_euler = source, node, method == "backward_euler"
        self._compartment = [compartment.node for compartment in source.circuit.compartments].index(node)
        receptor._check_inputs(source.circuit.compartments[self._compartment].patch.equations.states)
        self._input_names = receptor._inputs
        self._state = checked_start(self._patch, {"v": source.v[node], **self._read_inputs()})
        self._trend = 0.0  # of V, over the last step

    def opening(self, drive: Drive) -> float:
        """Go to where the solve needs the state, and return it. `drive` is the source's, whose clamp acts at once."""
        command = drive.commands.get(self._node)
        self._state["v"] = command.first if command else self._source.v[self._node]
        self._advance(self._source.dt if self._is_euler else self._source.dt / 2)
        midpoint = {"v": self._state["v"] + self._trend / 2, TIME: self._state[TIME] + self._source.dt / 2}
        return self._patch.with_followers(self._state | midpoint)[OPENED]

    def read_activation(self) -> float:
        """Return the state between two steps."""
        return self._patch.with_followers(self._state | {"v": self._source.v[self._node]})[OPENED]

    def close(self) -> None:
        """After the solve."""
        v = self._source.v[self._node]
        self._trend = 0.0 if self._is_euler else v - self._state["v"]
        self._state |= {"v": v, TIME: self._source.states[0][TIME], **self._read_inputs()}
        if not self._is_euler:
            self._advance(self._source.dt / 2)
        for resets in (self._patch.equations.pool_resets, self._patch.equations.last_resets):
            self._state |= self._patch.values(resets, self._state)

    def _read_inputs(self) -> dict[str, float]:
        return {copy_name: self._source.states[self._compartment][x] for copy_name, x in self._input_names.items()}

    def _advance(self, h: float) -> None:
        for block in self._patch.equations.kinetics:
            self._state |= advanced(self._patch, block, self._state, self._state, h, self._is_euler)


class TargetBlock:
    """The factor by which the potential at the `node` of `target` multiplies the conductance of a graded synapse."""

    def __init__(self, receptor: Graded, target: Neuron, node: int, method: str) -> None:
        self._formula = receptor._block.formula if receptor._block else ONE
        self._target, self._node, self._is_euler = target, node, method == "backward_euler"
        self._start_v = target.v[node]  # of the last step

    def begin_step(self, drive: Drive) -> float:
        """Return the factor for the solve. `drive` is the target's."""
        v, command = self._target.v[self._node], drive.commands.get(self._node)
        trend = 0.0 if self._is_euler else v - self._start_v
        self._start_v = command.first if command else v
        return self.compute_factor(self._start_v + trend / 2)

    def compute_factor(self, v: float) -> float:
        return float(evaluate(self._formula, {"v": v}))


def solve_together(trees: Sequence[Tree], solves: Sequence[Solve], junctions: Sequence[Junction]) -> list[list[float]]:
    """The potentials of each tree.

    Each is solved by itself, and again with 1 nA into each of its junctions. That leaves as many equations as there
    are junctions, for their currents.
    """
    alone = [tree.solve(*solve) for tree, solve in zip(trees, solves, strict=True)]
    if not junctions:
        return alone
    starts = [0, *itertools.accumulate(map(len, trees))]
    incidence, responses = np.zeros((2, starts[-1], len(junctions)))
    for rank, junction in enumerate(junctions):
        for (neuron, node), sign in ((junction.first, 1), (junction.second, -1)):
            shunts, _, held = solves[neuron]
            unit = [float(other == node) for other in range(len(shunts))]
            response = trees[neuron].solve(shunts, unit, dict.fromkeys(held, 0.0))
            incidence[starts[neuron] + node, rank] += sign
            responses[starts[neuron] : starts[neuron + 1], rank] += sign * np.array(response)
    v, drops = np.concatenate(alone), np.array([[junction.conductance] for junction in junctions]) * incidence.T
    v -= responses @ np.linalg.solve(np.eye(len(junctions)) + drops @ responses, drops @ v)
    return [v[start:stop].tolist() for start, stop in itertools.pairwise(starts)]


def count_gap_currents(junctions: Sequence[Junction], v: Sequence[list[float]], drives: Sequence[Drive]) -> None:
    """Among the inputs of the step that has ended, so that a clamp's current includes them."""
    for (a, node_a), (b, node_b), conductance in junctions:
        current = conductance * (v[a][node_a] - v[b][node_b])
        drives[a].sources[node_a] -= current
        drives[b].sources[node_b] += current
