"""The derivative passes of the populations of some networks, which take their steps together."""

import itertools
from collections.abc import Iterator, Sequence

from ...._core.records import CouplingDerivatives, GapCircuit, GradedProjection, NetworkArrays
from ...._ir.autodiff.values import GapProduct, GradedProduct, GraphCorrection, GraphSolution
from ....description.values import Floats
from ..launch import Trains
from ..memory import DeviceMemory
from ..network.graph import MAX_GRAPH_LAUNCHES, DeviceNetwork, Stage, iterate_phases, merge_trains
from ..network.populations import DevicePopulation
from ..network.spike_queue import QueueState
from ..runtime import Launch
from .couplings import DeviceCouplings, PlacedOperation
from .launch import AdjointPass, TangentPass
from .sweeps import create_sweeps

_GAP_OPERATIONS = GraphSolution, GraphCorrection, GapProduct


class DeviceNetworkPass:
    """A `DeviceRun`. Each of `passes` extends the batch of its population, and all have one length of segment.

    The graph of the model records the tapes at every step, and a second graph takes the derivative steps.
    """

    def __init__(
        self,
        memory: DeviceMemory,
        arrays: NetworkArrays,
        populations: Sequence[DevicePopulation],
        passes: Sequence[TangentPass | AdjointPass],
        graded: Sequence[GradedProjection],
        circuit: GapCircuit,
        couplings: CouplingDerivatives,
        steps: range,
    ) -> None:
        self._populations, self._passes, self._network_count = populations, passes, arrays.network_count
        self._is_backward = passes[0].plan.is_backward
        for each in passes:
            each.model.run["tape"] = each.tape
        queue_state = QueueState.create((), arrays.network_count)
        self._model = DeviceNetwork(memory, arrays, populations, (), graded, circuit, (), queue_state, steps)
        self._queue = self._model.queue.get_argument(0)
        header = int(self._queue["header"])
        self._couplings = DeviceCouplings(memory, populations, graded, circuit, couplings, header, self._is_backward)

        self._phases = list(self._list_phases())
        launch_count = sum(len(phases) + sum(map(len, stages)) for phases, stages in self._phases)
        self._graph_steps = range(min(max(MAX_GRAPH_LAUNCHES // (launch_count + 1), 1), passes[0].segment_steps))
        self._graph = memory.device.create_graph(list(self._create_stages()))
        self.advance, self.step_multiple = create_sweeps(self, passes), self._model.step_multiple

    def advance_model(self, steps: range, tape_start: int) -> None:
        self.record_steps(steps, tape_start)

    def record_steps(self, steps: range, tape_start: int) -> None:
        self._model.advance(steps.start, steps.stop, tape_start)

    def differentiate_steps(self, steps: range, tape_start: int) -> None:
        starts = steps[:: len(self._graph_steps)]
        for start in reversed(starts) if self._is_backward else starts:
            self._model.queue.set_graph_steps(start, steps.stop, tape_start)
            self._graph.launch()

    def grow_capacities(self, completed_fraction: float) -> bool:
        return self._model.grow_capacities(completed_fraction)

    def store(self, blocks: Sequence[Floats]) -> Trains:
        self._couplings.store()
        remaining, pairs = iter(blocks), zip(self._populations, self._passes, strict=True)
        outputs = [each.store(list(itertools.islice(remaining, x.block_count))) for x, each in pairs]
        return merge_trains(outputs, self._network_count)

    def _list_phases(self) -> Iterator[tuple[dict[int, int], list[Stage]]]:
        """Yield the phase that some coupled populations run, by index, and the launches that follow it."""
        operations = {index: x.plan.operations for index, x in enumerate(self._passes) if x.plan.operations}
        kinds = (_GAP_OPERATIONS, GradedProduct) if self._is_backward else (GradedProduct, _GAP_OPERATIONS)
        for phases, kind in iterate_phases({index: [x for x, _ in y] for index, y in operations.items()}, kinds):
            waiting = {index: PlacedOperation(*operations[index][phase]) for index, phase in phases.items() if kind}
            yield phases, self._couplings.create_stages(waiting) if kind else []

    def _create_stages(self) -> Iterator[Stage]:
        steps = self._graph_steps
        yield [self._create_launch(index, steps, 0) for index, x in enumerate(self._passes) if not x.plan.operations]
        for step in reversed(steps) if self._is_backward else steps:
            for phases, stages in self._phases:
                yield [self._create_launch(index, range(step, step + 1), phase) for index, phase in phases.items()]
                yield from ([DeviceCouplings.move_to_step(launch, step) for launch in stage] for stage in stages)

    def _create_launch(self, index: int, steps: range, phase: int) -> Launch:
        run = self._passes[index].model.run
        sampled = {name: run[name] for name in ("sample_starts", "sample_rows")}
        return self._passes[index].create_launch(steps, queue=self._queue, phase=phase, **sampled)
