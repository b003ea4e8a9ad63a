"""One population of a network on a device."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._core.records import PopulationLayout, Role
from ....description.values import Integers
from ..launch import DeviceBatch
from ..plans import Kernel
from ..runtime import Launch
from ..source import read_header
from ..structs import replace_fields
from .source import MEMORY_VIEW

_KERNEL_NAMES = {
    Role.CELLS: "advance_members",
    Role.POISSON: "generate_poisson_spikes",
    Role.TRAINS: "emit_train_spikes",
}


def add_source_kernels(kernel: Kernel, record: PopulationLayout) -> Kernel:
    return kernel if record.role == Role.CELLS else kernel._replace(source=kernel.source + read_header("sources.cuh"))


class DevicePopulation(NamedTuple):
    record: PopulationLayout
    batch: DeviceBatch  # it has a member for each cell of each network
    sampled_cells: Integers
    block_count: int  # of samples

    @property
    def member_count(self) -> int:
        return len(self.batch.batch.state)

    def connect(self, outgoing: Integers, **fields: Any) -> None:
        """Complete the argument of the kernels. `outgoing` has the indices of the projections that start here."""
        record, size, cells = self.record, self.record.size, self.sampled_cells
        order = record.train_cells.argsort(kind="stable")
        arrays = {"outgoing": outgoing, "train_times": record.train_times[order]}
        if record.role == Role.TRAINS:
            arrays["train_starts"] = np.searchsorted(record.train_cells[order], np.arange(size + 1))
        if len(cells):
            members = np.ravel(np.arange(0, self.member_count, size)[:, None] + cells)
            arrays["sample_rows"] = rows = members.argsort(kind="stable")
            arrays["sample_starts"] = np.searchsorted(members[rows], np.arange(self.member_count + 1))
        fields |= {name: getattr(record, name) for name in ("size", "seed", "remaining_hazard", "draw_count")}
        fields |= self.batch.memory.allocate_arrays(**arrays)
        self.batch.run = replace_fields(self.batch.run, outgoing_count=len(outgoing), **fields)

    def create_launch(self, steps: range, queue: NDArray[Any], phase: int = 0) -> Launch:
        """`steps` count from the start of the graph."""
        fields = {"chunk_start": steps.start, "chunk_stop": steps.stop, "queue": queue, "phase": phase}
        return self.batch.create_launch(_KERNEL_NAMES[self.record.role], **fields)

    def get_memory_view(self) -> NDArray[Any]:
        run, is_interleaved = self.batch.run, self.batch.kernel.thread_count == 1
        strides = (1, self.member_count) if is_interleaved else (run["memory_size"], 1)
        return MEMORY_VIEW.pack(memory=run["memory"], member_stride=strides[0], offset_stride=strides[1])


def get_row_stride(array: NDArray[Any]) -> int:
    """Return the distance between the rows of two networks in a batched array."""
    return int(array.shape[1]) if len(array) > 1 else 0
