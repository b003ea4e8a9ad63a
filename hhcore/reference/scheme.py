"""One step in time, by either method.

C dV/dt = -(membrane currents) - (axial currents) + (inputs)     at each node
  dy/dt = f(V, y)                                                 for each block of kinetics or pools
"""

import math
import operator
from collections.abc import Generator, Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats
from ..formula.expression import Expr
from ..simulation.request import steps_to_time
from .blocks import POOL_FLOOR, advanced
from .channel_noise import ChannelPopulation
from .circuit import Circuit
from .formulas import Variables, divide
from .names import TIME, received
from .patch import Patch
from .random_numbers import RandomNumbers
from .receptors import Connection
from .stimulus import Drive
from .waveforms import Level

GAMMA = 1 - math.sqrt(2 / 3)
BETA = (1 / GAMMA - 1) / 2


class Solve(NamedTuple):
    """The arguments of `Tree.solve`."""

    shunts: list[float]
    sources: list[float]
    held: dict[int, float]


type Stages = Generator[Solve, list[float], None]  # stops at each solve, and is sent the solution


class Neuron:
    """A circuit and its variables, which `step` moves on by `dt` ms."""

    def __init__(
        self, circuit: Circuit, states: list[Variables], connections: Sequence[Connection], dt: float, method: str
    ) -> None:
        self.circuit, self.connections, self.dt = circuit, connections, dt
        self.states = states  # of each compartment
        pairs = list(zip(circuit.compartments, states, strict=True))
        self.v = circuit.tree.spread(v := {c.node: x["v"] for c, x in pairs})
        self.w = self.mean_w = [0.0] * len(self.v)  # the potential of the periaxonal layer, less that of the medium
        if circuit.layer:
            self.v, self.w = circuit.layer.spread(v, {c.node: x[PERIAXONAL_V] for c, x in pairs})
        self._layer_start = self.v, self.w  # V and w from which the layer's equation takes the next stage
        self._solved_w: list[list[float]] = []  # by each solve of this step
        self._method = {"backward_euler": self._backward_euler, "second_order": self._second_order}[method]
        self._is_euler = method == "backward_euler"
        self._patches = [compartment.patch for compartment in circuit.compartments]
        self.random_numbers: Sequence[RandomNumbers] = ()
        self.channel_populations: Sequence[ChannelPopulation] = ()
        self._earlier = [dict(state) for state in states]  # at the start of the last step
        self.mean_v = self.v  # over the last step, with the weights by which the solves move charge

    def step(self, step: int, drive: Drive) -> None:
        """From the time `step` dt to the next."""
        stages = self.stages(step, drive)
        solve: Solve | None = next(stages)
        while solve:
            solve = resumed(stages, self.circuit.tree.solve(*solve))

    def stages(self, step: int, drive: Drive) -> Stages:
        """The same, with the solves left to the caller, who may join them with those of other neurons."""
        self._layer_start, self._solved_w = (self.v, self.w), []
        yield from self._method(step, drive)
        if self._solved_w:
            weights = [1.0] if self._is_euler else [GAMMA * BETA, GAMMA * BETA, GAMMA]
            self.w, self.mean_w = self._solved_w[-1], np.dot(weights, self._solved_w).tolist()
            for compartment, state in zip(self.circuit.compartments, self.states, strict=True):
                state[PERIAXONAL_V] = self.w[compartment.node]
        self._assign([patch.equations.last_resets for patch in self._patches])
        self.states = list(map(Patch.with_followers, self._patches, self.states))

    def command_at(self, command: Level, progress: float) -> float:
        """What a clamp with a resistance commands in the solve that reaches `progress` of the step."""
        if self._is_euler:
            return command.mean
        lacking = command.mean - (command.first + command.last) / 2 if progress < 1 else 0
        return command.first + progress * (command.last - command.first) + lacking / (1 - GAMMA)

    def _backward_euler(self, step: int, drive: Drive) -> Stages:
        self._jump_to_commands(drive)
        middles = self._move_receptors(step, drive, [{} for _ in self.states])
        self._draw_random_states(step)
        self._move_kinetics(self.dt)
        frozen = list(map(Patch.with_followers, self._patches, map(operator.or_, self.states, middles)))
        tangents = list(map(Patch.tangent, self._patches, frozen))

        self._set_v((yield self._implicit_step(self.v, self.dt, tangents, drive, 1.0)))
        self.mean_v = self.v

        self._move_pools(step, [at | {"v": state["v"]} for at, state in zip(frozen, self.states, strict=True)])

    def _second_order(self, step: int, drive: Drive) -> Stages:
        dt, h = self.dt, GAMMA * self.dt
        trends = list(map(_trend, self._patches, self._earlier, self.states))  # taken before any jump
        self._jump_to_commands(drive)
        self._earlier = [dict(state) for state in self.states]
        middles = self._move_receptors(step, drive, trends)
        self._draw_random_states(step)
        self._move_kinetics(dt / 2)
        frozen = [
            patch.with_followers(state | middle | _ahead(patch, state, trend, ["v", *chain(*patch.equations.pools)]))
            for patch, state, middle, trend in zip(self._patches, self.states, middles, trends, strict=True)
        ]
        tangents = list(map(Patch.tangent, self._patches, frozen))

        v, stages = self.v, []
        for progress in (GAMMA, (BETA + 1) * GAMMA):
            solved = yield self._implicit_step(v, h, tangents, drive, progress)
            stages.append(solved)
            v = [old + BETA * (new - old) for old, new in zip(v, solved, strict=True)]
        self._set_v((yield self._implicit_step(v, h, tangents, drive, 1.0)))
        self.mean_v = [GAMMA * (BETA * (a + b) + c) for a, b, c in zip(*stages, self.v, strict=True)]

        means = [(old["v"] + new["v"]) / 2 for old, new in zip(self._earlier, self.states, strict=True)]
        self._move_pools(step, [at | {"v": mean} for at, mean in zip(frozen, means, strict=True)])
        self._move_kinetics(dt / 2)

    def _jump_to_commands(self, drive: Drive) -> None:
        held = _held(drive, 0.0)
        self._set_v([held.get(node, v) for node, v in enumerate(self.v)])

    def _draw_random_states(self, step: int) -> None:
        for numbers in self.random_numbers:
            self.states[numbers.patch.seat.number] |= numbers.draw_for_step(step, self.dt)
        for population in self.channel_populations:
            population.advance(step, self.dt, self.states[population.patch.seat.number])

    def _move_kinetics(self, h: float) -> None:
        for patch, state in zip(self._patches, self.states, strict=True):
            for block in filter(patch.equations.drawn_states.isdisjoint, patch.equations.kinetics):
                state |= advanced(patch, block, state, state, h, self._is_euler)

    def _move_receptors(self, step: int, drive: Drive, trends: list[Variables]) -> list[Variables]:
        """Their mean currents join the `drive`. Returns each compartment's time and ions received in mid-step."""
        middles = [
            {TIME: (step + 0.5) * self.dt, **dict.fromkeys(map(received, patch.equations.fed), 0.0)}
            for patch in self._patches
        ]
        for connection in self.connections:
            index, patch = connection.compartment, connection.patch
            (node, size, host), state, middle = self.circuit.compartments[index], self.states[index], middles[index]
            at = state | {TIME: middle[TIME]} | _ahead(host, state, trends[index], trends[index])
            for share, own in connection.step(step, at):
                shunt, source = patch.tangent(own)
                drive.shunts[node] += share * shunt
                drive.sources[node] += share * source
                for current in patch.equations.currents:
                    if current.ion:
                        middle[received(current.ion)] += share * patch.function(current.value)(own) / size
        return middles

    def _move_pools(self, step: int, middles: list[Variables]) -> None:
        """Through the whole step, which brings the clock to its end."""
        around_diffusion = set() if self._is_euler else {species.name for species in self.circuit.species}
        for patch, state, at in zip(self._patches, self.states, middles, strict=True):
            for block in patch.equations.pools:
                h = self.dt if around_diffusion.isdisjoint(block) else self.dt / 2
                state |= advanced(patch, block, state, at, h, self._is_euler)
        for species in self.circuit.species:
            species.advance(self.states, self.dt, self._is_euler)
        for patch, state, at in zip(self._patches, self.states, middles, strict=True):
            for block in filter(around_diffusion.intersection, patch.equations.pools):
                state |= advanced(patch, block, state, at, self.dt / 2, self._is_euler)
            state[TIME] = steps_to_time(step + 1, self.dt)
        self._assign([patch.equations.pool_resets for patch in self._patches])

    def _assign(self, resets: Sequence[Mapping[str, Expr]]) -> None:
        for patch, state, formulas in zip(self._patches, self.states, resets, strict=True):
            state |= patch.values(formulas, state)

    def _implicit_step(
        self, v: list[float], h: float, tangents: list[tuple[float, float]], drive: Drive, progress: float
    ) -> Solve:
        """For the V' of C (V' - V) / h = source - shunt * V' - (axial current at V')."""
        shunts, sources, inflows = list(drive.shunts), list(drive.sources), list(drive.electrode_sources)
        for (node, size, _), (shunt, source) in zip(self.circuit.compartments, tangents, strict=True):
            shunts[node] += size * shunt
            sources[node] += size * source
        for _, node, resistance, command in drive.electrodes.values():
            if resistance:
                sources[node] += (extra := (self.command_at(command, progress) - command.mean) / resistance)
                inflows[node] += extra
        for compartment in self.circuit.compartments:
            shunts[compartment.node] += compartment.capacitance / h
            sources[compartment.node] += compartment.capacitance / h * v[compartment.node]
        if not (layer := self.circuit.layer):
            return Solve(shunts, sources, _held(drive, progress))

        # The charge of a clamp's jump passes through the layer, whose equation therefore starts from V before the jump.
        (start_v, start_w), capacities = self._layer_start, np.divide(layer.capacitances, h)
        into_layer = capacities * start_w + drive.layer_sources
        for compartment in self.circuit.compartments:
            into_layer[compartment.node] += (
                compartment.capacitance / h * (v[compartment.node] - start_v[compartment.node])
            )
        membrane = np.subtract(shunts, drive.electrode_shunts).tolist(), np.subtract(sources, inflows).tolist()
        myelin = (capacities + layer.conductances).tolist(), into_layer.tolist()
        solved = layer.solve(membrane, myelin, (drive.electrode_shunts, inflows), _held(drive, progress))
        self._solved_w.append(solved[1])
        self._layer_start = tuple((self._layer_start + BETA * np.subtract(solved, self._layer_start)).tolist())
        return Solve(shunts, sources, dict(enumerate(solved[0])))

    def _set_v(self, v: list[float]) -> None:
        self.v = v
        for compartment, state in zip(self.circuit.compartments, self.states, strict=True):
            state["v"] = v[compartment.node]


def stack_states(neurons: Sequence[Neuron], shape: tuple[int, ...]) -> dict[str, Floats]:
    """Return each state of a batch of `neurons`, shaped `shape` + (compartments,). It is 0 where it is absent."""
    names = dict.fromkeys(name for patch in neurons[0]._patches for name in ("v", *patch.equations.states))
    names |= dict.fromkeys([PERIAXONAL_V] if neurons[0].circuit.layer else [])
    return {x: np.reshape([[at.get(x, 0.0) for at in cell.states] for cell in neurons], (*shape, -1)) for x in names}


def resumed(stages: Stages, solution: list[float]) -> Solve | None:
    """The next solve, or None once the step is over."""
    try:
        return stages.send(solution)
    except StopIteration:
        return None


def _held(drive: Drive, progress: float) -> dict[int, float]:
    """Where the ideal clamps hold their nodes when `progress` of the step has passed."""
    return {node: c.first + progress * (c.last - c.first) for node, c in drive.commands.items()}


def _trend(patch: Patch, earlier: Variables, now: Variables) -> Variables:
    """Over the last step: the ratio of each concentration, and the change of V and of each other state."""
    concentrations = patch.equations.concentrations
    changes = {name: now[name] - earlier[name] for name in ("v", *patch.equations.states)}
    return changes | {name: divide(now[name] + POOL_FLOOR, earlier[name] + POOL_FLOOR) for name in concentrations}


def _ahead(patch: Patch, state: Variables, trend: Variables, names: Iterable[str]) -> Variables:
    """Those of `names`, extrapolated by half a step. A factor is close to the ratio's root, but from 1/3 to 3."""
    return {
        name: state[name] * (3 * trend[name] + 1) / (trend[name] + 3)
        if name in patch.equations.concentrations
        else state[name] + trend[name] / 2
        for name in names
    }
