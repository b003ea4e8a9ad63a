"""Networks. Every connection has a receptor of its own, and all cells take each step together."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..description.inputs import Synapse
from ..description.location import Location
from ..description.network.connections import Connection, GapJunction, Graded, Projection
from ..description.network.locations import is_region
from ..description.network.network import Network
from ..description.network.populations import Group, PoissonSource, Population, SpikeSource, as_cells, first_stream
from ..description.probes import FieldProbe, Probes
from ..description.values import Floats, batch_shape
from ..description.waveforms import as_waveform
from ..errors import ModelError, SimulationError, warn
from ..simulation.network.request import RecordingRequest, build_network_requests
from ..simulation.network.result import ConnectionResult, NetworkResult, PopulationResult
from ..simulation.network.state import SYNAPSES, NetworkState
from ..simulation.request import Request, steps_to_time
from ..simulation.state import State, describe_structure
from .circuit import circuit_of
from .coupling import Junction, Release, TargetBlock, count_gap_currents, solve_together
from .fields import compute_signal, create_meter
from .learning import LearningConnection
from .member import Member
from .noise import normal
from .receptors import connection_of, ions_fed_by, with_receptors
from .recorder import Recorder
from .scheme import Neuron, resumed, stack_states
from .spikes import Detector, least_dip
from .start import RESTLESS_V, Start
from .stimulus import drives
from .waveforms import levels_of

Address = tuple[str, int]  # a population, and a cell of it
type Reader = Callable[[str], float]  # returns the present value of a recorded name for one connection


@dataclasses.dataclass(frozen=True)
class _Link:
    """One connection of one network."""

    owner: Connection
    member: Member
    ends: tuple[Address, Address]
    locations: tuple[Location, Location]


class _Cell:
    """`synapses` are those that projections make on it, and its neuron's first connections."""

    def __init__(
        self,
        group: Population,
        member: Member,
        method: str,
        request: Request,
        synapses: list[Synapse],
        locations: list[Location],
    ) -> None:
        self.member = member
        inputs, steps, dt = group.inputs, range(request.steps), request.dt
        synapses = [*synapses, *with_receptors(inputs)]
        locations = [*request.locations, group.source, *locations, *(getattr(item, "at", None) for item in inputs)]
        circuit = circuit_of(group.model, member, locations, ions_fed_by(synapses))
        start = Start(circuit, member, group.initial, 0.0)
        connections = [
            connection_of(x, circuit, start.states, member, steps, dt, index) for index, x in enumerate(synapses)
        ]
        self.neuron, self.restless = Neuron(circuit, start.states, connections, dt, method), start.restless
        self.neuron.channel_populations, self.neuron.random_numbers = start.channel_populations, start.random_numbers
        self.drives = drives(inputs, group, circuit, member, steps, dt)

        membrane = circuit.compartments[circuit.sites[group.source].compartment].patch.equations.membrane
        threshold = member(membrane.threshold if group.threshold is None else group.threshold)
        detector = Detector(threshold, least_dip(inputs, circuit, member, dt), dt)
        deaf = [Detector(math.inf, 0.0, dt) for _ in request.locations]
        self.sampler = Recorder(
            self.neuron, request, deaf, inputs, member, create_meter(group.model, circuit, inputs, request)
        )
        self.spiker = Recorder(
            self.neuron, dataclasses.replace(request, names=(), at=group.source), [detector], (), member
        )

    def node(self, location: Location) -> int:
        """That of the compartment which holds `location`."""
        circuit = self.neuron.circuit
        return circuit.compartments[circuit.sites[location].compartment].node


class _Run:
    """One network of the batch."""

    def __init__(self, network: Network, index: int, method: str, requests: Mapping[str, RecordingRequest]) -> None:
        self._request = request = next(iter(requests.values())).request
        self.sums: dict[str, dict[str, Floats]] = {}  # of each recorded connection, for every cell of its target
        for label in requests.keys() - network.populations.keys():
            shape = network.populations[network._get_population_name(label)].size, request.samples
            self.sums[label] = {name: np.full(shape, np.nan) for name in requests[label].request.names}
        self._readers: list[tuple[str, int, Reader]] = []  # the label, and the target cell
        self._dt, self._steps = request.dt, range(request.steps)
        links = _list_links(network, index)
        self.cells: dict[Address, _Cell] = {}
        self.trains: dict[Address, list[float]] = {}
        self.learners: dict[tuple[str, int], LearningConnection] = {}  # by projection and connection
        self._listeners: dict[Address, list[tuple[Any, float]]] = {}  # each receptor, and the delay to it
        for name, group in network.populations.items():
            for cell in range(group.size):
                member = Member((*network._shape, group.size), index * group.size + cell, first_stream(name))
                if isinstance(group, Population):
                    self._add_cell((name, cell), group, member, method, requests[name].request, links)
                else:
                    self.trains[name, cell] = _generate_train(group, member, self._steps, self._dt)
        for address, train in self.trains.items():
            for time in train:
                self._send(address, time)

        ranks = {address: rank for rank, address in enumerate(self.cells)}
        self._junctions: list[Junction] = []
        self._graded: list[tuple[Release, TargetBlock, int, int, int, float, float]] = []
        for link in links:
            owner, (first, second) = link.owner, link.ends
            if isinstance(owner, GapJunction):
                a, b = (
                    (ranks[end], self.cells[end].node(at)) for end, at in zip(link.ends, link.locations, strict=True)
                )
                self._junctions.append(junction := Junction(a, b, link.member(owner.conductance)))
                self._readers.append((owner._label, second[1], functools.partial(self._read_junction, junction)))
                if owner.a == owner.b:
                    opposite = junction._replace(first=b, second=a)
                    self._readers.append((owner._label, first[1], functools.partial(self._read_junction, opposite)))
            elif isinstance(owner, Projection) and isinstance(receptor := owner._single(link.member), Graded):
                source = self.cells[first]
                release = Release(receptor, source.neuron, source.node(network._cells[first[0]].source), method)
                numbers = link.member(owner.weight), float(receptor.reversal)
                node = self.cells[second].node(link.locations[1])
                block = TargetBlock(receptor, self.cells[second].neuron, node, method)
                self._graded.append((release, block, ranks[first], ranks[second], node, *numbers))
                reader = functools.partial(_read_graded, release, block, self.cells[second].neuron, node, *numbers)
                self._readers.append((owner._label, second[1], reader))
        self._neurons = [cell.neuron for cell in self.cells.values()]

    def run(self) -> None:
        """Until the end, or until a cell fails."""
        if not (cells := list(self.cells.values())):
            return
        trees = [cell.neuron.circuit.tree for cell in cells]
        for step in self._steps:
            for learner in self.learners.values():
                learner.deliver_events(step)
            inputs, before = [next(cell.drives) for cell in cells], [cell.neuron.v for cell in cells]
            if step == 0:
                self._measure_gap_currents()
                for cell, drive in zip(cells, inputs, strict=True):
                    cell.sampler.begin(drive)
                self._sample_sums(0)
            for release, block, source, target, node, weight, reversal in self._graded:
                conductance = weight * release.opening(inputs[source]) * block.begin_step(inputs[target])
                inputs[target].add_conductance(node, conductance, reversal)
            stages = [cell.neuron.stages(step, drive) for cell, drive in zip(cells, inputs, strict=True)]
            solves = [next(own) for own in stages]
            while solves:
                solutions = solve_together(trees, solves, self._junctions)
                solves = [solve for solve in map(resumed, stages, solutions) if solve]
            count_gap_currents(self._junctions, [cell.neuron.v for cell in cells], inputs)
            self._measure_gap_currents()
            for release, *_ in self._graded:
                release.close()
            for (address, cell), drive, v in zip(self.cells.items(), inputs, before, strict=True):
                known = len(self.trains[address])
                cell.sampler.follow(step, drive, v)
                cell.spiker.follow(step, drive, v)
                for time in self.trains[address][known:]:
                    self._send(address, time)
            if any(cell.sampler.failure for cell in cells):
                return
            if (step + 1) % self._request.stride == 0 or step + 1 == self._request.steps:
                self._sample_sums(math.ceil((step + 1) / self._request.stride))

    def sum_signals(self, network: Network, probe: FieldProbe, member: Member) -> Floats:
        """Return the signal of `probe`, for this `member` of the batch of networks."""
        total = np.zeros((probe._row_count, self._request.samples))
        for (name, _), cell in self.cells.items():
            total += compute_signal(
                probe, member, network._cells[name], cell.member, cell.sampler.meter, total.shape[1]
            )
        return total

    def _measure_gap_currents(self) -> None:
        inflows: list[list[tuple[int, float]]] = [[] for _ in self.cells]
        for junction in self._junctions:
            for (neuron, node), sign in ((junction.first, -1), (junction.second, 1)):
                inflows[neuron].append((node, sign * self._read_junction(junction, "current")))
        for cell, currents in zip(self.cells.values(), inflows, strict=True):
            if cell.sampler.meter:
                cell.sampler.meter.gap_currents = currents

    def _sample_sums(self, sample: int) -> None:
        for trace in (trace for traces in self.sums.values() for trace in traces.values()):
            trace[:, sample] = 0.0
        for label, cell, read in self._readers:
            for name, trace in self.sums.get(label, {}).items():
                trace[cell, sample] += read(name)

    def _read_junction(self, junction: Junction, _: str) -> float:
        """Return the current into its second end."""
        first, second = (self._neurons[neuron].v[node] for neuron, node in (junction.first, junction.second))
        return junction.conductance * (first - second)

    def _add_cell(
        self, address: Address, group: Population, member: Member, method: str, request: Request, links: list[_Link]
    ) -> None:
        synapses, senders = [], []
        for link in links:
            if isinstance(owner := link.owner, Projection) and owner.delay is not None and link.ends[1] == address:
                receptor = owner._single(link.member)
                assert not isinstance(receptor, Graded)
                weight = 1.0 if owner.learning else link.member(owner.weight)
                synapses.append(Synapse([], weight, receptor=receptor, at=link.locations[1]))
                senders.append((link, owner, link.member(owner.delay)))
        locations = [at for link in links for end, at in zip(link.ends, link.locations, strict=True) if end == address]
        self.cells[address] = cell = _Cell(group, member, method, request, synapses, locations)
        self.trains[address] = cell.spiker.spikes[0]
        for (link, owner, delay), connection in zip(senders, cell.neuron.connections, strict=False):
            self._readers.append((owner._label, address[1], functools.partial(_read_receptor, connection, cell.neuron)))
            listener: Any = connection
            if owner.learning:
                arguments = owner.learning, link.member(owner.weight), link.member, self.trains[address], self._dt
                self.learners[owner._label, link.member.index[-1]] = listener = LearningConnection(
                    connection, *arguments
                )
            self._listeners.setdefault(link.ends[0], []).append((listener, delay))

    def _send(self, address: Address, time: float) -> None:
        for connection, delay in self._listeners.get(address, ()):
            connection.receive(time + delay)


def _read_receptor(connection: Any, neuron: Neuron, name: str) -> float:
    return float(connection.read(name, neuron.states[connection.compartment]))


def _read_graded(
    release: Release, block: TargetBlock, target: Neuron, node: int, weight: float, reversal: float, name: str
) -> float:
    s = release.read_activation()
    conductance = weight * s * block.compute_factor(target.v[node])
    return {"s": s, "conductance": conductance, "current": conductance * (reversal - target.v[node])}[name]


def simulate_network(
    network: Network,
    dt: float,
    method: str,
    duration: object,
    record: object,
    at: object,
    every: object,
    cells: object,
    probes: Probes,
) -> NetworkResult:
    if any(
        batch_shape({"the network": network._shape, name: x._shape}) != network._shape for name, x in probes.items()
    ):
        raise ModelError(f"the reference needs probes whose batch is within that of the network, {network._shape}")
    every = dt if every is None and probes else every
    requests, connections = build_network_requests(network, dt, 0, duration, record, at, every, cells)
    probed = {name: x._replace(request=dataclasses.replace(x.request, probes=probes)) for name, x in requests.items()}
    runs = [_Run(network, index, method, probed | connections) for index in range(math.prod(network._shape))]
    if any(cell.restless for run in runs for cell in run.cells.values()):
        warn(f"some cells have no stable rest, and start from {RESTLESS_V:g} mV; give initial=")
    for run in runs:
        run.run()

    results = {
        name: _build_population_result(network, name, runs, method, requests[name]) for name in network.populations
    }
    states = {name: result.state for name, result in results.items()}
    own = {name: states.pop(name) for name in network._cells}
    request, learned = next(iter(requests.values())).request, {}
    for name in (name for name, x in network._by_name.items() if isinstance(x, Projection) and x.learning):
        count = len(network.pairs(name)[0])
        weights = [run.learners[name, k].compute_weight(request.steps) for run in runs for k in range(count)]
        learned[name + SYNAPSES] = np.reshape(weights, (*network._shape, count, 1)) * [1, 0, 0]  # it has no traces
    state = NetworkState(own, states, {}, request.end, learned)
    for label, (request, chosen) in (item for item in connections.items() if item[1].request.names):
        shape = *network._shape, len(chosen), -1
        traces = {x: np.reshape([run.sums[label][x][chosen] for run in runs], shape) for x in request.names}
        results[label] = ConnectionResult.from_target(results[network._by_name[label]._ends[1]], label, chosen, traces)
    signals = {}
    for name, probe in probes.items():
        sums = [run.sum_signals(network, probe, Member(network._shape, index)) for index, run in enumerate(runs)]
        signals[name] = np.reshape(sums, (*network._shape, probe._row_count, -1))
    result = NetworkResult(
        state=state, model=network, method=method, dt=dt, probes=probes, _results=results, _signals=signals
    )
    if failures := [
        (*x.sampler.failure, *address) for run in runs for address, x in run.cells.items() if x.sampler.failure
    ]:
        step, variable, name, cell = min(failures)
        raise SimulationError(
            f"{name}/{variable} stopped being finite at {steps_to_time(step, dt):g} ms in cell {cell}", result
        )
    return result


def _list_links(network: Network, index: int) -> list[_Link]:
    links = []
    for name, connection in network._by_name.items():
        i, j = (side.tolist() for side in network.pairs(name))
        sides = list(connection._locations)
        if is_region(sides[1]):
            sides[1] = list(zip(*(array.tolist() for array in network.get_locations(name)), strict=True))
        for rank in range(len(i)):
            first, second = (at[rank] if isinstance(at, list) else at for at in sides)
            ends = (connection._ends[0], i[rank]), (connection._ends[1], j[rank])
            links.append(
                _Link(connection, Member((*network._shape, len(i)), index * len(i) + rank), ends, (first, second))
            )
    return links


def _generate_train(source: Group, member: Member, steps: range, dt: float) -> list[float]:
    """A Poisson source fires whenever the integral of its rate has used up an exponential wait."""
    if isinstance(source, SpikeSource):
        return [time for time in source.times[member.index[-1]].tolist() if time / dt < steps.stop]
    assert isinstance(source, PoissonSource)

    def draw(count: int) -> float:
        return sum(normal(source._stream_seed, member.stream, 4 * count + part) ** 2 for part in (0, 2)) / 2

    train, wait = [], draw(0)
    for step, level in levels_of(as_waveform(source.rate), member, steps, dt).items():
        expected = max(level.mean, 0.0) * dt / 1000
        wait -= expected
        while wait < 0:
            train.append((step + 1 + wait / expected) * dt)
            wait += draw(len(train))
    return train


def _build_population_result(
    network: Network, name: str, runs: list[_Run], method: str, recording: RecordingRequest
) -> PopulationResult:
    (request, chosen), group = recording, network.populations[name]
    shape, model = (*network._shape, group.size), as_cells(group).model
    trains = [run.trains[name, cell] for run in runs for cell in range(group.size)]
    last = {"v": np.zeros((*shape, 1))}
    if isinstance(group, Population):
        last = stack_states([run.cells[name, cell].neuron for run in runs for cell in range(group.size)], shape)
    samplers = [run.cells[name, cell].sampler for run in runs for cell in chosen.tolist()]
    traces = (*network._shape, len(chosen), *request.sites_shape, -1)
    return PopulationResult(
        _times=request,
        spike_counts=np.reshape([len(train) for train in trains], shape),
        state=State(describe_structure(model), last, request.end),
        model=model,
        inputs=getattr(group, "inputs", ()),
        method=method,
        dt=request.dt,
        at=request.at,
        cells=chosen,
        _traces={x: np.reshape([sampler.traces[x] for sampler in samplers], traces) for x in request.names},
        _spike_times=np.array([time for train in trains for time in train], dtype=float),
    )
