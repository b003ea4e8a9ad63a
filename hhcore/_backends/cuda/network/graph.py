"""The graph of launches that takes some networks through several epochs."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...._core.records import GapCircuit, GradedProjection, LearningLayout, NetworkArrays, ProjectionLayout, Role
from ...._ir.operations import Collective, GraphSolve, SparseReduce, SumGapCurrents
from ....description.values import Floats
from ..launch import Trains
from ..memory import DeviceMemory
from ..runtime import Launch
from ..structs import replace_fields
from .gap_junctions import choose_block_size, upload_circuit
from .graded import create_graded_stages
from .learning import DeviceRules
from .populations import DevicePopulation
from .source import build_network_source
from .spike_queue import DeviceQueue, QueueState

type Stage = list[Launch]

MAX_EPOCH_STEPS = 16  # the event lists have a row for each
MAX_GRAPH_LAUNCHES = 256

_MAX_GRAPH_STATE_STEPS = 10**9  # so that Python can handle a signal every few tens of milliseconds
_CIRCUIT_KERNELS = {GraphSolve: "solve_circuits", SumGapCurrents: "sum_gap_currents"}


class DeviceNetwork:
    """A graph has an even number of epochs. Those beyond the end of a chunk change nothing."""

    def __init__(
        self,
        memory: DeviceMemory,
        arrays: NetworkArrays,
        populations: Sequence[DevicePopulation],
        projections: Sequence[ProjectionLayout],
        graded: Sequence[GradedProjection],
        circuit: GapCircuit,
        learning: Sequence[LearningLayout],
        queue_state: QueueState,
        steps: range,
    ) -> None:
        self._arrays, self._populations, self._circuit, self._stop_step = arrays, populations, circuit, steps.stop
        self._epoch_steps = epoch_steps = min(arrays.epoch_steps, MAX_EPOCH_STEPS, len(steps))
        self._module = module = memory.device.load_module(build_network_source())
        self._rules = DeviceRules(memory, learning)
        self.queue = DeviceQueue(memory, queue_state, populations, projections, self._rules, epoch_steps)
        self._graded_stages = create_graded_stages(memory, module, populations, graded, arrays.network_count)
        self._upload_circuit = functools.cache(
            lambda: upload_circuit(memory, populations, circuit, arrays.network_count)
        )

        stages, launch_count, state_count = list[Stage](), 0, sum(x.batch.batch.state.size for x in populations)
        for first_epoch in itertools.count(0, 2):
            pair = [*self._create_epoch(first_epoch), *self._create_epoch(first_epoch + 1)]
            stages, launch_count = stages + pair, launch_count + sum(map(len, pair))
            self.step_multiple = count = (first_epoch + 2) * epoch_steps
            if count >= min(len(steps), _MAX_GRAPH_STATE_STEPS // state_count) or launch_count >= MAX_GRAPH_LAUNCHES:
                break
        self._graph = memory.device.create_graph(stages)

    def advance(self, start: int, stop: int, tape_start: int = 0) -> None:
        for first_step in range(start, stop, self.step_multiple):
            self.queue.set_graph_steps(first_step, stop, tape_start)
            self._graph.launch()

    def grow_capacities(self, completed_fraction: float) -> bool:
        overflow_count = sum(x.batch.grow_capacities(completed_fraction) for x in self._populations)
        return self.queue.grow_capacities() or overflow_count > 0

    def store(self, blocks: Sequence[Floats]) -> Trains:
        """`blocks` are those of each population in turn. The trains are ordered by network, and then by sender."""
        self._rules.store()
        self.queue.store(self._stop_step, self._arrays.dt)
        outputs, remaining = {}, iter(blocks)
        for population in self._populations:
            own_blocks = list(itertools.islice(remaining, population.block_count))
            outputs[population.record.first_cell] = population.batch.store(own_blocks)
        return merge_trains([outputs[key] for key in sorted(outputs)], self._arrays.network_count)

    def _create_epoch(self, index: int) -> Iterator[Stage]:
        """The sources fire first, since they may have no delay."""
        steps = range(index * self._epoch_steps, (index + 1) * self._epoch_steps)
        first_queue, queue = self.queue.get_argument(index % 2), self.queue.get_argument(1 - index % 2)
        yield [x.create_launch(steps, first_queue) for x in self._populations if x.record.role != Role.CELLS]
        arguments, learns = (steps, 1 - index % 2, self._arrays.dt), bool(self._rules.layouts)
        for name in ("expand_spikes", *["deliver_arrivals"] * learns):
            yield self.queue.create_launches(self._module, name, *arguments)
        cells = [x for x in self._populations if x.record.role == Role.CELLS]
        yield [x.create_launch(steps, queue) for x in cells if not x.record.is_coupled]
        collectives = {k: x.batch.kernel.collectives for k, x in enumerate(cells) if x.record.is_coupled}
        for step in steps:
            for phases, kind in iterate_phases(collectives, (SparseReduce, GraphSolve, SumGapCurrents)):
                yield [cells[k].create_launch(range(step, step + 1), queue, phase) for k, phase in phases.items()]
                if kind is SparseReduce:
                    yield from self._graded_stages
                elif kind:
                    circuit = replace_fields(self._upload_circuit(), step=step, header=queue["header"])
                    shape = self._arrays.network_count, choose_block_size(self._circuit)
                    yield [Launch(self._module, _CIRCUIT_KERNELS[kind], circuit, *shape)]
        if learns:
            yield self.queue.create_launches(self._module, "commit_arrivals", *arguments)
            yield self._rules.create_commits(self._module, int(queue["header"]), steps.start, self._arrays.dt)


def iterate_phases(
    collectives: Mapping[int, Sequence[Collective]], kinds: Sequence[Any]
) -> Iterator[tuple[dict[int, int], Any]]:
    """Order the phases of a step. Each population runs up to its next collective, and the earliest is done for all.

    Yield the phase of each population that runs next, with the item of `kinds` at which they stop; at the end, None.
    """
    phases = dict.fromkeys(collectives, 0)
    for kind in kinds:
        while waiting := {k: x for k, x in phases.items() if any(isinstance(y, kind) for y in collectives[k][x:][:1])}:
            yield waiting, kind
            phases |= {k: phase + 1 for k, phase in waiting.items()}
    yield phases, None


def merge_trains(outputs: Sequence[Trains], network_count: int) -> Trains:
    """Join those of the populations, so that they are ordered by network first."""
    counts, times, is_finite = zip(*outputs, strict=True)
    rows, all_times = [x.reshape(network_count, -1) for x in counts], np.concatenate(times)
    if network_count > 1:
        networks = np.concatenate([np.arange(network_count).repeat(x.sum(axis=1)) for x in rows])
        all_times = all_times[networks.argsort(kind="stable")]
    return Trains(np.hstack(rows).ravel(), all_times, all(is_finite))
