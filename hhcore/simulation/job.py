"""The boundary between the runner and a back end.

A job steps a batch whose *members*, cells or whole networks, are independent. A *part* is the group of consecutive
members that the kernels step together: a tile of cells, or a partition of networks. Threads, executors and the search
for failures divide a job between parts, so no result depends on how it was divided.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from .._core.records.basics import WritableNumbers
from ..description.values import Floats, Integers
from .probe_expressions import Source
from .worker import Worker

if TYPE_CHECKING:
    from .._features.values import FeatureValues

type Checkpoint = dict[str, Floats]  # a copy of every array that stepping modifies, by name
type Mask = NDArray[np.bool_]


class Outcome(NamedTuple):
    """The raw output of a job."""

    blocks: list[Floats]  # of samples; the first axis of each runs over the members in order
    spike_counts: Integers  # (members, trains)
    spike_times: Floats  # ms, in the order of `spike_counts.flat`
    is_finite: bool
    error: Exception | None = None  # the first that a task of an executor raised
    lost_members: Sequence[int] = ()  # of the tasks that raised; they were not stepped
    features: FeatureValues | None = None  # of each train


class Job(Protocol):
    """Some steps of a batch, which modify its arrays in place. It pickles, apart from what `save_checkpoint` holds."""

    @property
    def steps(self) -> range: ...

    @property
    def member_count(self) -> int: ...

    @property
    def part_size(self) -> int:
        """The members in each part but the last."""

    @property
    def train_count(self) -> int:
        """The spike trains of each member."""

    @property
    def step_cost(self) -> int:
        """The cost of one step of one part, in units of a few nanoseconds."""

    def select_members(self, start: int, stop: int) -> Self:
        """Return the job of some whole parts. Its arrays are views."""

    def copy(self) -> Job:
        """Return a job that steps other arrays. It needs `restore_checkpoint` before it runs."""

    def reschedule(self, steps: range, groups: Sequence[tuple[Source, ...]] = (), population: int = 0) -> Job:
        """Return a job for other `steps`, which samples only `groups`, in all cells of `population` at every step."""

    def save_checkpoint(self) -> Checkpoint: ...

    def restore_checkpoint(self, checkpoint: Checkpoint, step: int) -> None: ...

    def find_diverged(self) -> Mask:
        """Return whether each cell has a state that is not finite, shaped (members, cells of a member)."""

    def allocate_samples(self) -> tuple[Any, list[Floats]]:
        """Return the argument `recording` of `run_parts`, and the blocks that it will fill."""

    def run_parts(self, worker: Worker, recording: Any) -> None:
        """Step the parts that `worker` claims, until none is left. Each thread calls this once."""


def count_parts(job: Job) -> int:
    return -(-job.member_count // job.part_size)


def get_state_arrays(record: tuple[Any, ...]) -> dict[str, Floats]:
    """Return the arrays of a kernel record that stepping modifies. Each has a row for each member.

    Rollback, executors, MPI and the `State` of a projection iterate over these, so they cover a new writable field.
    """
    return {name: getattr(record, name) for name in _get_state_fields(type(record))}


def copy_state_arrays[Record: tuple[Any, ...]](record: Record) -> Record:
    copies = {name: array.copy() for name, array in get_state_arrays(record).items()}
    return record._replace(**copies)  # type: ignore[attr-defined,no-any-return]


@functools.cache
def _get_state_fields(record_type: type) -> tuple[str, ...]:
    writable = (name for name, annotation in record_type.__annotations__.items() if annotation == WritableNumbers)
    return tuple(name for name in writable if name != "injected")  # an input, which the C interface writes
