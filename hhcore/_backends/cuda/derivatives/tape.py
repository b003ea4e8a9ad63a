"""The layout of the frames of `library/tape.cuh`, and the statements with which the model's kernel records one."""

import itertools
from collections.abc import Collection

import numpy as np

from ...._ir.autodiff.values import SsaStep
from ...._ir.operations import Ref
from ....description.values import Integers
from ..storage import Storage


class Tape:
    """Holds those of the `values` of `step` that the model's kernel computes. `model` is that kernel's storage.

    locations: for each of them, the frame ("before" or "after" the step) and its offset there.
    """

    def __init__(self, model: Storage, step: SsaStep, values: Collection[Ref]) -> None:
        candidates = [(state.before, "before", state.buffer) for state in step.states]
        candidates += [(value, "after", buffer) for value, buffer in step.stored]
        taped = [candidate for candidate in candidates if candidate[0] in values]
        self._model = model
        self._sizes = {buffer: model.program.spaces[buffer.space].size for *_, buffer in taped}
        *starts, self.frame_size = itertools.accumulate(self._sizes.values(), initial=0)
        self._offsets = dict(zip(self._sizes, starts, strict=True))
        self.locations = {value: (frame, self._offsets[buffer]) for value, frame, buffer in taped}

    def map_offsets(self, memory_size: int) -> Integers:
        """Return the offset in a frame of each state in the model's memory that the tape has."""
        offsets = np.full(memory_size, -1)
        for buffer, size in self._sizes.items():
            if (row := self._model.get_row(buffer)).is_state:
                offsets[row.offset + self._model.get_start(buffer) :][:size] = self._offsets[buffer] + np.arange(size)
        return offsets

    def format_macros(self) -> str:
        """Return the text that precedes the source of the model's kernel."""
        lines = [
            "#define RECORD_FRAME(step) if (run.tape) {",
            "const Frame frame(run, member, step);",
            "synchronize();",
        ]
        for buffer, size in self._sizes.items():
            row, start, offset = self._model.get_row(buffer), self._model.get_start(buffer), self._offsets[buffer]
            value = f"b{row.number}" if self._model.is_register(row) else f"member.get<ROW{row.number}>({start} + i)"
            lines.append(f"for (int i = get_first_position(); i < {size}; i += THREADS) frame[{offset} + i] = {value};")
        lines += [f"record_spike_counts(run, member, frame, {self.frame_size});", "}"]
        return "#define IS_RECORDING (run.tape != nullptr)\n" + " \\\n".join(lines) + "\n"
