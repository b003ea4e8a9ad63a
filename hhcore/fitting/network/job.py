"""The `Job` that steps a batch of networks with their tangents, or runs their adjoint."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from ..._core import kernels
from ..._core.records import CouplingDerivatives
from ...description.values import Integers
from ...simulation.job import Checkpoint, copy_state_arrays
from ...simulation.network.job import NetworkJob
from ...simulation.network.partitions import PartitionStepper
from ...simulation.worker import Worker

_COUPLINGS = "couplings"  # a key of a checkpoint


@dataclasses.dataclass(frozen=True)
class NetworkDerivativeJob(NetworkJob):
    """It has no `steppers`: a partition has its tiles and their tapes only while it runs."""

    plans: Sequence[Any]  # the `DerivativePlan` or `DevicePlan` of each population
    loss_rows: Sequence[Integers]  # of each population: the row of `loss_data` for each member of a partition
    couplings: CouplingDerivatives

    _BATCHED_FIELDS: ClassVar[tuple[str, ...]] = ("loss_data",)  # of a plan; each network has equally many rows

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def select_members(self, start: int, stop: int) -> Self:
        return dataclasses.replace(
            super().select_members(start, stop),
            plans=[self._select_plan_rows(plan, start, stop) for plan in self.plans],
            couplings=self.couplings._replace(values=self.couplings.values[start:stop]),
        )

    def copy(self) -> Self:
        return dataclasses.replace(self, networks=self.networks.copy(), couplings=copy_state_arrays(self.couplings))

    def save_checkpoint(self) -> Checkpoint:
        return super().save_checkpoint() | {_COUPLINGS: self.couplings.values.copy()}

    def restore_checkpoint(self, checkpoint: Checkpoint, step: int) -> None:
        super().restore_checkpoint(checkpoint, step)
        self.couplings.values[...] = checkpoint[_COUPLINGS]

    def _select_plan_rows(self, plan: Any, start: int, stop: int) -> Any:
        counts = {name: len(getattr(plan, name)) // self.member_count for name in self._BATCHED_FIELDS}
        return plan._replace(**{name: getattr(plan, name)[start * x : stop * x] for name, x in counts.items()})

    def run_parts(self, worker: Worker, recording: Any) -> None:
        while parts := worker.claim_parts(1):
            first = parts.start * self.part_size
            part = self.select_members(first, first + self.part_size)
            stepper = PartitionStepper(part.networks, 1)
            with stepper.start_run(self.steps, recording, first):
                kernel = kernels.NetworkDerivativeStepper(stepper.kernel, part.plans, self.loss_rows, part.couplings)
                for first_step, stop_step in worker.split_steps(parts):
                    kernel.advance(first_step, stop_step)
                is_finite, spikes = stepper.kernel.finish_run(), stepper.pop_spikes()
            worker.store_spikes(parts, spikes["member"], spikes["time"], is_finite)
