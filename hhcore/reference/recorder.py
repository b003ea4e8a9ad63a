"""Watching one member's run: samples, spikes, and the first value that is not finite."""

import itertools
import math
from collections.abc import Iterator, Sequence

from ..description.inputs import (
    Conductance,
    CurrentClamp,
    CurrentDensity,
    ExtracellularInput,
    Input,
    Synapse,
    VoltageClamp,
)
from ..description.periaxonal import PERIAXONAL_V
from ..simulation.request import MEMBRANE_CURRENT, Request, steps_to_time
from .ammeter import Ammeter
from .circuit import Site
from .fields import CurrentMeter
from .member import Member
from .names import RECEPTOR, received
from .scheme import Neuron
from .spikes import Detector
from .stimulus import Drive


class Recorder:
    """Records `neuron` at the request's sites. Each site has one of the `detectors`. `meter` gets each sample."""

    def __init__(
        self,
        neuron: Neuron,
        request: Request,
        detectors: list[Detector],
        inputs: Sequence[Input],
        member: Member,
        meter: CurrentMeter | None = None,
    ) -> None:
        self.meter = meter
        self.neuron, self._request, self._detectors = neuron, request, detectors
        self._sites = [neuron.circuit.sites[location] for location in request.locations]
        self._inputs, self._member = {item.name: item for item in inputs if item.name}, member
        self._ammeters = {item.name: Ammeter() for item in inputs if isinstance(item, VoltageClamp)}
        self._levels: dict[str, float] = {}  # of the named waveforms and conductances, at the sample
        self._outside: list[float] = []  # the potential at the outer face of the membrane, at the sample
        self.traces = {name: [[math.nan] * request.samples for _ in self._sites] for name in request.names}
        self.spikes: list[list[float]] = [[] for _ in self._sites]  # ms
        self.failure: tuple[int, str] | None = None  # the step at which a variable stopped being finite

    def run(self, drives: Iterator[Drive]) -> None:
        """Take a step for each drive. After a failure the samples stay NaN."""
        first = next(drives)
        self.begin(first)
        for step, drive in enumerate(itertools.chain([first], drives), start=self._request.first_step):
            if self.failure:
                return
            before = self.neuron.v
            self.neuron.step(step, drive)
            self.follow(step, drive, before)

    def begin(self, first: Drive) -> None:
        if not self._has_failed(self._request.first_step):
            self._levels = {name: level.first for name, level in first.levels.items()}
            self._set_outside([(potentials, level.first) for potentials, level in first.fields])
            self._sample(0, [(item, level.first) for item, level in first.injections])

    def follow(self, step: int, drive: Drive, before: list[float]) -> None:
        """After a step that began at the potentials `before`."""
        if self._has_failed(step + 1):
            return
        self._find_spikes(step, before)
        for name, ammeter in self._ammeters.items():
            ammeter.follow(drive.electrodes.get(name), self.neuron, drive, before)
        done = step + 1 - self._request.first_step
        if done % self._request.stride == 0 or done == self._request.steps:
            self._levels = {name: level.last for name, level in drive.levels.items()}
            self._set_outside([(potentials, level.last) for potentials, level in drive.fields])
            self._sample(
                math.ceil(done / self._request.stride), [(item, level.last) for item, level in drive.injections]
            )

    def _set_outside(self, fields: Sequence[tuple[list[float], float]]) -> None:
        """`fields` has the potentials of each extracellular input for a waveform of 1, and its level."""
        self._outside = [w + sum(x[node] * level for x, level in fields) for node, w in enumerate(self.neuron.w)]

    def _has_failed(self, step: int) -> bool:
        lost = [name for state in self.neuron.states for name, x in state.items() if not math.isfinite(x)]
        for connection in self.neuron.connections:
            lost += [
                name.replace(RECEPTOR, connection.name or "a receptor")
                for name, x in connection.state.items()
                if not math.isfinite(x)
            ]
        if lost:
            self.failure = step, "v" if "v" in lost else lost[0]
        return bool(lost)

    def _find_spikes(self, step: int, before: list[float]) -> None:
        for (node, _), detector, train in zip(self._sites, self._detectors, self.spikes, strict=True):
            if (share := detector.crossing(before[node], self.neuron.v[node])) is not None:
                train.append(steps_to_time(step + share, self._request.dt))

    def _sample(self, index: int, injections: Sequence[tuple[Input, float]]) -> None:
        if self.meter:
            self.meter.add_sample(
                self.neuron.v, self._outside, injections, {name: x.reading for name, x in self._ammeters.items()}
            )
        for name, traces in self.traces.items():
            for site, trace in zip(self._sites, traces, strict=True):
                trace[index] = self._read(name, site)

    def _read(self, name: str, site: Site) -> float:
        if name == "v":
            return self.neuron.v[site.node]
        if name == MEMBRANE_CURRENT and self.meter:
            return self.meter.samples[-1][site.compartment]
        if name == PERIAXONAL_V and self.neuron.circuit.layer:
            return self._outside[site.node]
        patch = self.neuron.circuit.compartments[site.compartment].patch
        if name in patch.equations.observables:
            return patch.read(name, self.neuron.states[site.compartment] | self._sum_ion_currents(site.compartment))
        owner, _, quantity = name.partition(".")
        return self._of_input(self._inputs[owner], owner, quantity)

    def _sum_ion_currents(self, index: int) -> dict[str, float]:
        """Return the density of each ion's current through the receptors of a compartment, by its variable."""
        (_, size, patch), host = self.neuron.circuit.compartments[index], self.neuron.states[index]
        densities = dict.fromkeys(map(received, patch.equations.fed), 0.0)
        for connection in (x for x in self.neuron.connections if x.compartment == index):
            for ion, value, _ in connection.patch.equations.currents:
                if ion:
                    variables = connection.patch.with_followers(host | connection.state)
                    densities[received(ion)] += connection.patch.function(value)(variables) / size
        return densities

    def _of_input(self, item: Input, name: str, quantity: str) -> float:
        neuron = self.neuron
        size = sum(compartment.size for compartment in neuron.circuit.compartments)
        if quantity == "current_density":
            return self._of_input(item, name, "current") / size
        for connection in neuron.connections:
            if connection.name == name:
                return connection.read(quantity, neuron.states[connection.compartment])
        match item, quantity:
            case VoltageClamp(), "current":
                return self._ammeters[name].reading
            case CurrentDensity(), "current":
                return self._levels[name] * size
            case (CurrentClamp() | ExtracellularInput(), "current") | (_, "conductance"):
                return self._levels[name]
            case Conductance(at=at, reversal=reversal) | Synapse(at=at, reversal=reversal), "current":
                return self._levels[name] * (self._member(reversal) - neuron.v[neuron.circuit.sites[at].node])
        raise NotImplementedError(f"the reference knows no {quantity} of a {type(item).__name__}")
