"""Receptors. Each connection has one of its own, which takes its whole step before the solve."""

import abc
import collections
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..description.imported import ImportedMechanism
from ..description.inputs import Input, Synapse
from ..description.mechanism import Mechanism
from ..description.values import Floats
from ..formula.expression import ZERO, Expr, substitute
from .blocks import advanced
from .circuit import Circuit
from .equations import OPENED, Block, Equations
from .formulas import Variables, is_linear
from .member import Member
from .names import RECEPTOR, TIME, WEIGHT
from .patch import Patch
from .random_numbers import RandomNumbers
from .start import checked_start
from .synapse import conductance_course, events_of

_MOST_WAKINGS = 1000  # between two events; a receptor that sends itself more has stopped time


class Part(NamedTuple):
    """Of a step, between events."""

    share: float
    at: Variables  # where the currents are taken


class Connection(abc.ABC):
    """A synapse's receptor, in the compartment that holds it."""

    def __init__(self, synapse: Synapse, circuit: Circuit, member: Member) -> None:
        self.name, self.compartment = synapse.name, circuit.sites[synapse.at].compartment
        host = circuit.compartments[self.compartment].patch
        equations = Equations(host.equations.membrane, member, host.equations.fed, synapse.receptor)
        self.patch = Patch(equations, host.place, host.seat)
        self.state: Variables = {}
        self._synapse, self._member = synapse, member

    def receive(self, time: float, scale: float = 1.0) -> None:
        """One more event, at `time` ms, in a step that is yet to be taken or in the last one.

        The next step then makes up for the current that was missed.
        """
        scales = () if self._synapse.scales is None else self._synapse.scales
        self._synapse = self._synapse._with(times=[*self._synapse.times, time], scales=[*scales, scale])
        self._read_events()

    @abc.abstractmethod
    def _read_events(self) -> None:
        """Those of the synapse as it stands."""

    @abc.abstractmethod
    def step(self, step: int, host: Variables) -> list[Part]:
        """Go from the time `step` dt to the next, with the compartment's variables held at `host`."""

    def read(self, quantity: str, host: Variables) -> float:
        return self.patch.read(f"{RECEPTOR}.{quantity}", self.patch.with_followers(host | self.state))


class _ClosedForm(Connection):
    """Of a `Receptor`."""

    def __init__(self, synapse: Synapse, circuit: Circuit, member: Member, steps: range, dt: float) -> None:
        super().__init__(synapse, circuit, member)
        self._dt = dt
        self._read_events()
        self.state = {OPENED: self._level(steps.start).first}
        self._last_mean: float | None = None  # of the last step, with the events that were known then

    def _read_events(self) -> None:
        self._level = conductance_course(self._synapse, self._member, self._dt)

    def step(self, step: int, host: Variables) -> list[Part]:
        level = self._level(step)
        missed = 0.0 if self._last_mean is None else self._level(step - 1).mean - self._last_mean
        self.state, self._last_mean = {OPENED: level.last}, level.mean
        return [Part(1.0, host | {OPENED: level.mean + missed})]


class _Stepped(Connection):
    """Of a point `Mechanism`."""

    def __init__(
        self,
        synapse: Synapse,
        circuit: Circuit,
        states: list[Variables],
        member: Member,
        steps: range,
        dt: float,
        index: int,
    ) -> None:
        super().__init__(synapse, circuit, member)
        equations, host = self.patch.equations, states[self.compartment]
        self._dt = dt
        self._read_events()
        blocks = [*equations.kinetics, *equations.pools]
        self._draining = [block for block in blocks if _only_drains(equations, block)]
        self._others = [block for block in blocks if block not in self._draining]
        start, receptor, self._numbers = checked_start(self.patch, host | {TIME: 0.0}), synapse.receptor, None
        if isinstance(receptor, ImportedMechanism) and receptor.random:
            self._numbers = RandomNumbers(receptor, RECEPTOR, self.patch, member, index)
            self._numbers.initialize(start)
        step_draws, resets = (
            self._numbers.names["step"] if self._numbers else (),
            equations.pool_resets | equations.last_resets,
        )
        self._step_resets = {name: x for name, x in resets.items() if not x.symbols.isdisjoint(step_draws)}
        self._resets = {name: x for name, x in resets.items() if name not in self._step_resets}
        self._keep(start)
        self._previous_state, self._event_count = self.state, 0  # of the last step
        for step in range(steps.start):
            self.step(step, host)

    def _read_events(self) -> None:
        self._events = collections.defaultdict(list)  # by step: how far into it, and the weight
        for time, weight in events_of(self._synapse, self._member, self._dt):
            self._events[math.floor(time)].append((time % 1, weight))

    def step(self, step: int, host: Variables) -> list[Part]:
        parts = []
        if overdue := self._events.get(step - 1, [])[self._event_count :]:
            without, with_events = host | self._previous_state, host | self._previous_state
            skipped = self._take_step(without, step - 1, [(progress, None) for progress, _ in overdue])
            parts = [Part(-share, at) for share, at in skipped] + self._take_step(with_events, step - 1, overdue)
            self.state = {name: with_events[name] + (x - without[name]) for name, x in self.state.items()}
        at, events = host | self.state, self._events.get(step, [])
        at |= self._numbers.draw_for_step(step, self._dt) if self._numbers else {}
        parts += self._take_step(at, step, events)
        at |= self.patch.values(self._step_resets, at | {TIME: (step + 1) * self._dt})
        self._previous_state, self._event_count = self.state, len(events)
        self._keep(at)
        return parts

    def _take_step(self, at: Variables, step: int, events: Sequence[tuple[float, float | None]]) -> list[Part]:
        """Move `at` through a step. An event whose weight is None only ends a part."""
        done, parts, equations = 0.0, [], self.patch.equations
        for progress, weight in (*events, (1.0, None)):
            woken = 0
            while equations.due and at[equations.due] < (step + progress) * self._dt:
                until = max(at[equations.due] / self._dt - step, done)
                parts += self._parts(at, step, done, until)
                at |= self._handle_event(equations.on_due, at | {TIME: (step + until) * self._dt})
                done, woken = until, woken + 1
                if woken == _MOST_WAKINGS:  # NaN ends this loop, and the run
                    at |= dict.fromkeys(equations.rates, math.nan)
            parts += self._parts(at, step, done, progress)
            if weight is not None:
                at |= self._handle_event(equations.events, at | {WEIGHT: weight, TIME: (step + progress) * self._dt})
            done = progress
        return parts

    def _handle_event(self, changes: Mapping[str, Expr], at: Variables) -> Variables:
        return self.patch.values(changes, at | self._numbers.draw_for_event(at) if self._numbers else at)

    def _parts(self, at: Variables, step: int, begin: float, end: float) -> list[Part]:
        """Move `at` from one share of the step to another: one part, or none."""
        if end <= begin:
            return []
        at[TIME] = (step + (begin + end) / 2) * self._dt
        return [Part(end - begin, self._advance(at, (end - begin) * self._dt))]

    def _advance(self, at: Variables, h: float) -> Variables:
        """Move `at` on by `h` ms. Returns the variables at which the currents are taken."""
        patch = self.patch
        means: Variables = {}
        for block in self._draining:
            jacobian = patch.jacobian([patch.equations.rates[name] for name in block], block, at)
            end, mean = _end_and_mean(h * jacobian, np.array([at[name] for name in block]))
            at |= zip(block, end, strict=True)
            means |= dict(zip(block, mean, strict=True))
        for block in self._others:
            at |= advanced(patch, block, at, patch.with_followers(at), h / 2, is_euler=False)
        middle = patch.with_followers(at | means)
        for block in reversed(self._others):
            at |= advanced(patch, block, at, patch.with_followers(at), h / 2, is_euler=False)
        at |= patch.values(self._resets, at)
        return middle

    def _keep(self, at: Variables) -> None:
        self.state = {name: at[name] for name in self.patch.equations.rates}


def connection_of(
    synapse: Synapse, circuit: Circuit, states: list[Variables], member: Member, steps: range, dt: float, index: int
) -> Connection:
    """At the start of `steps`, where the compartments' variables are `states`. `index` selects its random stream."""
    if isinstance(synapse.receptor, Mechanism):
        return _Stepped(synapse, circuit, states, member, steps, dt, index)
    return _ClosedForm(synapse, circuit, member, steps, dt)


def with_receptors(inputs: Iterable[Input]) -> list[Synapse]:
    return [item for item in inputs if isinstance(item, Synapse) and item.receptor]


def ions_fed_by(synapses: Iterable[Synapse]) -> frozenset[str]:
    mechanisms = (synapse.receptor for synapse in synapses if isinstance(synapse.receptor, Mechanism))
    return frozenset(ion for mechanism in mechanisms for ion in mechanism.currents) - {"nonspecific"}


def _only_drains(equations: Equations, block: Block) -> bool:
    """Whether it is one state that decays, or two that do, of which one drains into the other."""
    rates = [equations.rates[name] for name in block]
    empty = dict.fromkeys(block, 0.0)
    is_homogeneous = all(is_linear(rate, block) and substitute(rate, empty) is ZERO for rate in rates)
    reads = {name: rate.symbols.intersection(block) for name, rate in zip(block, rates, strict=True)}
    decays = all(name in others for name, others in reads.items())
    return is_homogeneous and decays and sorted(map(len, reads.values())) in ([1], [1, 2])


def _end_and_mean(matrix: Floats, y: Floats) -> tuple[list[float], list[float]]:
    """Of exp(matrix t) y, for t from 0 to 1: a Taylor series for a short time, which is then doubled."""
    doublings = max(math.frexp(np.abs(matrix).sum())[1] + 1, 0)
    short, identity = matrix / 2**doublings, np.eye(len(y))
    mean = identity
    for order in range(16, 1, -1):
        mean = identity + short @ mean / order
    change = short @ mean
    for _ in range(doublings):
        mean, change = mean + change @ mean / 2, 2 * change + change @ change
    return (y + change @ y).tolist(), (mean @ y).tolist()
