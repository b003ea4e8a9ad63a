"""The order in which a derivative pass records the segments of a run on its tape, and differentiates them."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol


class TapedRun(Protocol):
    """Cells or networks on a device. Each method takes some steps of the segment that starts at `tape_start`."""

    def advance_model(self, steps: range, tape_start: int) -> None:
        """It need not record them."""

    def record_steps(self, steps: range, tape_start: int) -> None: ...

    def differentiate_steps(self, steps: range, tape_start: int) -> None: ...


def create_sweeps(run: TapedRun, passes: Sequence[Any]) -> Callable[[int, int], None]:
    """Return `DeviceRun.advance` for `run`, which steps the `TangentPass`es or the `AdjointPass`es `passes`."""
    if passes[0].plan.is_backward:
        return _AdjointSweeps(run, passes).advance

    def advance_tangents(start: int, stop: int) -> None:
        for first in range(start, stop, passes[0].segment_steps):
            steps = range(first, min(first + passes[0].segment_steps, stop))
            run.record_steps(steps, first)
            run.differentiate_steps(steps, first)

    return advance_tangents


class _Visit(NamedTuple):
    """A sweep through the steps of one segment."""

    launch: Callable[[range, int], None]  # takes some of the steps, and the first step of the segment
    steps: range  # those that remain, in the order of the sweep
    first_step: int


class _AdjointSweeps:
    """A forward sweep saves a checkpoint for each segment. Then each, last first, is recorded and backpropagated."""

    def __init__(self, run: TapedRun, passes: Sequence[Any]) -> None:
        self._run, self._passes = run, passes
        self._steps, self._segment_steps = steps, length = passes[0].steps, passes[0].segment_steps
        segments = [steps[x : x + length] for x in range(0, len(steps), length)]
        self._visits = collections.deque(_Visit(self._advance_model, x, x.start) for x in segments[:-1])
        for x in reversed(segments):
            self._visits += _Visit(self._replay_steps, x, x.start), _Visit(run.differentiate_steps, x[::-1], x.start)
        self._total_steps = sum(len(visit.steps) for visit in self._visits)

    def advance(self, start: int, stop: int) -> None:
        """The steps only select a fraction of the work."""
        done, due = ((step - self._steps.start) * self._total_steps // len(self._steps) for step in (start, stop))
        while done < due:
            launch, steps, first_step = visit = self._visits.popleft()
            if rest := steps[due - done :]:
                self._visits.appendleft(visit._replace(steps=rest))
            done += len(steps := steps[: due - done])
            launch(steps[:: steps.step], first_step)

    def _advance_model(self, steps: range, first_step: int) -> None:
        for each in self._passes if steps.start == first_step else ():
            each.copy_checkpoint("save_checkpoint", first_step)
        self._run.advance_model(steps, first_step)

    def _replay_steps(self, steps: range, first_step: int) -> None:
        is_last = first_step + self._segment_steps >= self._steps.stop
        for each in self._passes if steps.start == first_step and not is_last else ():
            each.copy_checkpoint("restore_checkpoint", first_step)
        self._run.record_steps(steps, first_step)
        for each in self._passes if steps.stop == self._steps.stop else ():
            each.mark_diverged_members()
