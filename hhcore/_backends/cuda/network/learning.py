"""The states of the learning rules on a device, and the launches of learning.cuh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._core.records import LearningLayout
from ..memory import DeviceMemory
from ..runtime import Launch, count_blocks
from ..source import LEARNING
from .populations import get_row_stride
from .source import COMMIT


class DeviceRules:
    def __init__(self, memory: DeviceMemory, layouts: Sequence[LearningLayout]) -> None:
        self._memory, self.layouts = memory, layouts
        self._structs = np.array(list(map(self._upload_rule, layouts)), dtype=LEARNING.dtype)
        first = memory.allocate_arrays(rules=self._structs)["rules"]
        self.addresses = first + LEARNING.dtype.itemsize * np.arange(len(layouts))

    def create_commits(self, module: Any, header: int, step: int, dt: float) -> list[Launch]:
        """`step` counts from the start of the graph."""
        launches = []
        for layout, address in zip(self.layouts, self.addresses, strict=True):
            count = len(layout.targets) * (len(layout.target_starts) - 1)
            task = COMMIT.pack(learning=address, header=header, step=step, member_count=count, dt=dt)
            launches.append(Launch(module, "commit_target_spikes", task, count_blocks(count)))
        return launches

    def store(self) -> None:
        for layout, struct in zip(self.layouts, self._structs, strict=True):
            self._memory.download(struct["synapses"], layout.synapses)
            self._memory.download(struct["targets"], layout.targets)

    def _upload_rule(self, layout: LearningLayout) -> Any:
        names = ("target_starts", "target_connections", "constants", "parameters", "synapses", "targets")
        lists = np.zeros(len(layout.synapses) * len(layout.target_connections), dtype=np.int32)
        return LEARNING.pack(
            **self._memory.allocate_arrays(arrival_lists=lists, **{name: getattr(layout, name) for name in names}),
            size=len(layout.target_starts) - 1,
            connection_count=len(layout.target_connections),
            parameter_stride=get_row_stride(layout.parameters),
            parameter_step=layout.parameter_count * (layout.parameter_width > 1),
        )
