"""The `Job` of a run that records connections, or sums of membrane currents.

It steps the job of any back end through windows of a few samples, and sums those of the receptors after each. The
memory is therefore that of the sums and of one window.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ...description.values import Floats
from ..job import Checkpoint, Job, Mask
from ..probe_expressions import Source
from ..recording import Schedule
from ..request import steps_to_time
from ..worker import SharedRun, Worker
from .connection_sums import ConnectionSums, Selection
from .job import NetworkJob
from .partitions import Sampling

WINDOW_SIZE = 2**20  # sampled values
_MIN_WINDOW_SAMPLES = 8  # each window loads and stores the whole state


@dataclasses.dataclass(frozen=True)
class SummingJob:
    """Its blocks are those of `job`, and then one for each name of each of `sums`, shaped (members, 1, samples)."""

    job: NetworkJob
    sums: Sequence[ConnectionSums]
    stride: int  # steps between samples

    @property
    def steps(self) -> range:
        return self.job.steps

    @property
    def member_count(self) -> int:
        return self.job.member_count

    @property
    def part_size(self) -> int:
        return self.job.part_size

    @property
    def train_count(self) -> int:
        return self.job.train_count

    @property
    def step_cost(self) -> int:
        return self.job.step_cost

    def select_members(self, start: int, stop: int) -> Self:
        sums = [x._replace(terms=[term.select_networks(range(start, stop)) for term in x.terms]) for x in self.sums]
        return dataclasses.replace(self, job=self.job.select_members(start, stop), sums=sums)

    def copy(self) -> Self:
        return dataclasses.replace(self, job=self.job.copy())

    def reschedule(self, steps: range, groups: Sequence[tuple[Source, ...]] = (), population: int = 0) -> Job:
        return self.job.reschedule(steps, groups, population)

    def save_checkpoint(self) -> Checkpoint:
        return self.job.save_checkpoint()

    def restore_checkpoint(self, checkpoint: Checkpoint, step: int) -> None:
        self.job.restore_checkpoint(checkpoint, step)

    def find_diverged(self) -> Mask:
        return self.job.find_diverged()

    def allocate_samples(self) -> tuple[Any, list[Floats]]:
        blocks, sample_count = self.job.allocate_samples()[1], len(self.steps[:: self.stride]) + 1
        for sums in self.sums:
            blocks += [np.empty((self.member_count * len(sums.cell_indices), 1, sample_count)) for _ in sums.names]
        return [x.reshape(self.member_count, -1, *x.shape[1:]) for x in blocks], blocks

    def run_parts(self, worker: Worker, recording: Sequence[Floats]) -> None:
        while parts := worker.claim_parts(1):
            start, stop = parts.start * self.part_size, parts.stop * self.part_size
            part = self.select_members(start, stop)
            part._run_windows(worker, parts, [x[start:stop] for x in recording], part.member_count / self.member_count)

    def _run_windows(self, worker: Worker, parts: range, outputs: Sequence[Floats], fraction: float) -> None:
        """Step this job of one part, which is `fraction` of the work of `worker`'s run."""
        traces = [Selection(index, x.cells, y) for index, x in self.job.samplings.items() for y in x.schedule.groups]
        samplings = self._merge_selections(
            [*traces, *(y for s in self.sums for x in s.terms for y in x.inputs.values())]
        )
        size = self.member_count * sum(len(x.cells) * sum(map(len, x.schedule.groups)) for x in samplings.values())
        length = self.stride * max(WINDOW_SIZE // max(size, 1), _MIN_WINDOW_SAMPLES)
        trains, times, is_finite = [], [], True
        for first in range(0, len(self.steps), length):
            steps = self.steps[first : first + length]
            run, blocks = self._run_window(worker, steps, samplings, fraction * len(steps) / len(self.steps))
            trains.append(np.arange(len(run.spike_counts)).repeat(run.spike_counts))
            times.append(run.spike_times.get_array())
            is_finite &= run.is_finite
            # The previous window has the first sample, with the inputs' values from before any jump at that time.
            samples = _WindowSamples(samplings, blocks, self.member_count, skipped_count=int(first > 0))
            sample_steps = np.append(steps[:: self.stride], steps.stop)[samples.skipped_count :]
            window = slice(start := first // self.stride + samples.skipped_count, start + len(sample_steps))
            t = steps_to_time(sample_steps.astype(float), self.job.networks.arrays.dt)
            results = [*map(samples.get, traces), *(y for x in self.sums for y in _compute_sums(x, samples, t))]
            for output, values in zip(outputs, results, strict=True):
                output[..., window] = values
        worker.store_spikes(parts, np.concatenate(trains), np.concatenate(times), is_finite)

    def _merge_selections(self, selections: Sequence[Selection]) -> dict[int, Sampling]:
        """A back end samples all groups of a population in the same cells."""
        samplings = {}
        for index in sorted({x.population for x in selections}):
            _, cells, groups = zip(*(x for x in selections if x.population == index), strict=True)
            probes = self.job.networks.populations[index].probes
            schedule = Schedule(
                probes, list(dict.fromkeys(groups)), stride=self.stride, needs_whole_step=True, needs_all_levels=True
            )
            samplings[index] = Sampling(schedule, np.unique(np.concatenate(cells)))
        return samplings

    def _run_window(
        self, worker: Worker, steps: range, samplings: Mapping[int, Sampling], fraction: float
    ) -> tuple[SharedRun, list[Floats]]:
        scheduled = {index: x._replace(schedule=x.schedule.select_steps(steps)) for index, x in samplings.items()}
        job, reported = dataclasses.replace(self.job, steps=steps, samplings=scheduled), 0.0

        def forward_progress(progress: float) -> None:
            nonlocal reported
            worker.add_progress(fraction * (progress - reported))
            reported = progress

        run, (recording, blocks) = SharedRun(steps, 1, self.part_size * self.train_count, 1), job.allocate_samples()
        job.run_parts(window_worker := Worker(run, worker.chunk_size, forward_progress), recording)
        worker.chunk_size = window_worker.chunk_size
        return run, blocks


class _WindowSamples:
    """The `blocks` of `samplings`, without their first `skipped_count` samples."""

    def __init__(
        self, samplings: Mapping[int, Sampling], blocks: Iterable[Floats], network_count: int, skipped_count: int
    ) -> None:
        self._samplings, self.network_count, self.skipped_count = samplings, network_count, skipped_count
        keys = ((index, group) for index, x in samplings.items() for group in x.schedule.groups)
        self._blocks = dict(zip(keys, blocks, strict=True))

    def get(self, selection: Selection) -> Floats:
        block, cells = (
            self._blocks[selection.population, selection.sources],
            self._samplings[selection.population].cells,
        )
        block = block.reshape(self.network_count, -1, *block.shape[1:])[..., self.skipped_count :]
        return block if np.array_equal(cells, selection.cells) else block[:, np.searchsorted(cells, selection.cells)]


def _compute_sums(sums: ConnectionSums, samples: _WindowSamples, t: Floats) -> list[Floats]:
    totals = {name: np.zeros((samples.network_count, sums.cell_indices.max() + 1, len(t))) for name in sums.names}
    with np.errstate(all="ignore"):  # the samples of a cell that diverged are masked later
        for term in sums.terms:
            term.add_sums({name: samples.get(x) for name, x in term.inputs.items()}, t, totals)
    return [total[:, sums.cell_indices, None] for total in totals.values()]
