"""Stochastic channels, as counts of the channels in each joint state of their gates."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from ..description.channel import Channel
from ..description.constants import DENSITY_TO_TOTAL
from ..description.fields import AREA
from ..description.gate import Gate
from ..description.markov import Markov
from ..description.values import Floats
from ..errors import ModelError
from .formulas import Variables
from .member import Member
from .noise import derive_stream_key, draw_binomial
from .patch import Patch


class ChannelPopulation:
    """The channels of one name in one compartment. `counts` has an axis for each gate, and each copy of a scheme."""

    def __init__(self, channel: Channel, patch: Patch, member: Member) -> None:
        assert channel.seed is not None
        self.channel, self.patch = channel, patch
        self._key = derive_stream_key(channel.seed, channel.name, member.stream, patch.seat.number)
        self._axes = [x for x in channel.gates for _ in range(1 if isinstance(x, Gate) else x.power)]
        self.counts = np.zeros([x.power + 1 if isinstance(x, Gate) else len(x.states) for x in self._axes])
        if instantaneous := [x for gate in self._axes for x in self._get_names(gate) if x in patch.equations.followers]:
            raise ModelError(f"{instantaneous[0]} is instantaneous, so it cannot be stochastic")

    def list_keys(self) -> Iterator[tuple[tuple[int, ...], str]]:
        """Yield each joint state, and the key of its count in a `State`."""
        return ((x, " ".join([self.channel.name, "count", *map(str, x)])) for x in np.ndindex(self.counts.shape))

    def initialize(self, total: int, state: Variables) -> None:
        if self.counts.sum() != total:
            weights = np.ones(())
            for gate in self._axes:
                values = [state[name] for name in self._get_names(gate)]
                occupancies = _compute_binomial_masses(gate.power, values[0]) if isinstance(gate, Gate) else values
                weights = np.multiply.outer(weights, occupancies)
            self.counts.flat = self._draw_multinomial(total, weights.ravel().tolist(), 0, itertools.count())
        self._update_state(state)

    def advance(self, step: int, dt: float, state: Variables) -> None:
        indices = itertools.count(4 * math.ceil((self.counts.size - 1) / 4))  # the first ones are for `initialize`
        for axis, gate in enumerate(self._axes):
            matrix, counts = self._compute_transitions(gate, dt, state), np.moveaxis(self.counts, axis, -1)
            for others in np.ndindex(counts.shape[:-1]):
                before, counts[others] = counts[others].tolist(), 0
                for start, count in enumerate(before):
                    distances = np.abs(np.arange(len(before)) - start)
                    ends = np.argsort(distances if isinstance(gate, Gate) else distances > 0, kind="stable")
                    counts[others][ends] += self._draw_multinomial(count, matrix[start, ends].tolist(), step, indices)
        self._update_state(state)

    def _get_names(self, gate: Gate | Markov) -> list[str]:
        flat = f"{self.channel.name}.{gate.name}"
        return [flat] if isinstance(gate, Gate) else [f"{flat}.{state}" for state in gate.states]

    def _compute_transitions(self, gate: Gate | Markov, dt: float, state: Variables) -> Floats:
        names, function = self._get_names(gate), self.patch.function
        rates = [self.patch.equations.rates[name] for name in names]
        if isinstance(gate, Markov):
            return _exponentiate(self.patch.jacobian(rates, names, state).T * dt)
        alpha, beta = function(rates[0])(state | {names[0]: 0.0}), -function(rates[0])(state | {names[0]: 1.0})
        opened = np.arange(1, gate.power + 1)
        generator = np.diag(alpha * opened[::-1], 1) + np.diag(beta * opened, -1)
        return _exponentiate((generator - np.diag(generator.sum(axis=1))) * dt)

    def _draw_multinomial(self, total: float, weights: list[float], step: int, indices: Iterator[int]) -> list[float]:
        parts = []
        for outcome in range(len(weights) - 1):
            probability = sum(weights[outcome + 1 :]) / (sum(weights[outcome:]) or 1.0)
            later = draw_binomial(self._key, step, next(indices), total, probability)
            parts.append(total - later)
            total = later
        return [*parts, total]

    def _update_state(self, state: Variables) -> None:
        total, conducting, fractions = self.counts.sum(), self.counts, dict[str, float]()
        for axis, gate in enumerate(self._axes):
            marginal, names = (
                np.moveaxis(self.counts, axis, 0).reshape(self.counts.shape[axis], -1).sum(axis=1),
                self._get_names(gate),
            )
            if isinstance(gate, Gate):
                sums, weights = [marginal @ np.arange(gate.power + 1)], np.eye(gate.power + 1)[-1].tolist()
            else:
                sums, flat = marginal.tolist(), f"{self.channel.name}.{gate.name}.open."
                formulas = {x: self.patch.equations.names[flat + x] for x in gate.open}
                weights = [self.patch.values(formulas, state).get(x, 0.0) for x in gate.states]
            conducting = np.tensordot(weights, conducting, 1)
            for name, value in zip(names, sums, strict=True) if total else ():
                fractions[name] = fractions.get(name, 0.0) + float(value / (total * gate.power))
        state |= fractions | {
            f"{self.channel.name}.open_count": float(conducting),
            f"#{self.channel.name}.open_count": 1,
        }


def create_channel_populations(
    patches: Sequence[Patch], states: Sequence[Variables], member: Member, saved: Mapping[str, Floats]
) -> list[ChannelPopulation]:
    """Return those of a cell, and update its `states`. `saved` are the auxiliary states of the initial `State`."""
    populations, sums, columns = [], dict[str, Fraction](), dict[str, int]()
    for patch, state in zip(patches, states, strict=True):
        for channel in patch.equations.stochastic_channels:
            if AREA not in patch.place:
                raise ModelError(
                    f"{channel.name} has a unitary_conductance, and a Membrane has no area; use Cell.point"
                )
            name, population = channel.name, ChannelPopulation(channel, patch, member)
            gbar, unit = (
                patch.function.number(patch.equations.names[f"{name}.{x}"]) for x in ("gbar", "unitary_conductance")
            )
            before = sums.get(name, Fraction())
            sums[name] = before + Fraction(gbar * patch.place[AREA] * DENSITY_TO_TOTAL / unit * (1 + 1e-12))
            for index, key in population.list_keys():
                columns[key] = columns.get(key, -1) + 1
                population.counts[index] = member.row(saved[key])[columns[key]] if key in saved else 0
            population.initialize(math.floor(sums[name] + 0.5) - math.floor(before + 0.5), state)
            populations.append(population)
    return populations


def stack_counts(cells: Sequence[Sequence[ChannelPopulation]], shape: tuple[int, ...]) -> dict[str, Floats]:
    """Return the counts of a batch of `cells` by key, shaped `shape` + (compartments with the channel,)."""
    columns: dict[str, list[float]] = {}
    for population in itertools.chain(*cells):
        for index, key in population.list_keys():
            columns.setdefault(key, []).append(population.counts[index])
    return {key: np.reshape(values, (*shape, -1)) for key, values in columns.items()}


def _compute_binomial_masses(n: int, p: float) -> list[float]:
    return [math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)]


def _exponentiate(generator: Floats) -> Floats:
    """Return the transition matrix, or NaN if a rate is negative or not finite."""
    identity, bound = np.eye(len(generator)), float(-generator.diagonal().min())
    if not (np.isfinite(generator).all() and (generator * (1 - identity) >= 0).all()):
        return identity * math.nan
    squarings = max(math.frexp(bound)[1], 0)
    shifted = (generator + bound * identity) / 2**squarings
    matrix: Floats = sum(np.linalg.matrix_power(shifted, k) / math.factorial(k) for k in range(20))  # type: ignore[assignment]
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix
