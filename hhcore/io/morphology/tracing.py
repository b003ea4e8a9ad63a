"""A neuron as it was traced: samples, each joined to its parent."""

import dataclasses
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...description.values import Floats, Integers
from ...errors import FormatError
from ..text import file_error

type Flags = NDArray[np.bool_]

UNTYPED, SOMA = 0, 1  # SWC types
NO_ID = -1  # of a sample that the reader added
NO_LENGTH = 1e-4  # µm; anything shorter is a point repeated, up to rounding
MAX_COORDINATE = 1e12  # far beyond any cell in any unit, and far below overflow


@dataclasses.dataclass(frozen=True)
class Report:
    """What there is to say of a file. Its warnings are issued once it has been read."""

    file: Path
    warnings: list[str] = dataclasses.field(default_factory=list)
    accepts_any_outline: bool = False

    def warn(self, problem: str, line: int | None = None) -> None:
        self.warnings.append(str(self.error(problem, line)))

    def reject_outline(self, problem: str, line: int) -> None:
        """Raise for an outline that is unlikely to be a soma's, unless the caller has confirmed it."""
        if not self.accepts_any_outline:
            raise self.error(f"{problem}, or give soma='outline' to read it as drawn", line)

    def error(self, problem: str, line: int | None = None) -> FormatError:
        return file_error(self.file, problem, line)


@dataclasses.dataclass(frozen=True)
class Tracing:
    """Arrays with an entry for each sample."""

    file: Path
    ids: Integers
    types: Integers
    points: Floats  # x, y, z and diameter
    parents: Integers  # indices into these arrays; -1 for a root
    lines: Integers  # in the file; 0 where unknown
    detached: Flags  # whether the sample opens a branch, with no membrane between it and its parent

    @property
    def is_soma(self) -> Flags:
        flags: Flags = self.types == SOMA
        return flags

    @property
    def in_soma_chain(self) -> Flags:
        """Whether both the sample and its parent are soma."""
        return self.is_soma & self.is_soma[self.parents] & (self.parents >= 0)

    def child_counts(self, among: Flags | bool = True) -> Integers:
        """How many children each sample has, of those that `among` marks."""
        return np.bincount(self.parents[(self.parents >= 0) & among], minlength=len(self.parents))

    def distances_to_parents(self, samples: Integers) -> Floats:
        steps = self.points[samples, :3] - self.points[self.parents[samples], :3]
        distances: Floats = np.linalg.norm(steps, axis=1)
        return distances

    def replace(self, **arrays: Any) -> Self:
        return dataclasses.replace(self, **arrays)

    def take(self, samples: Integers) -> Self:
        """These samples, in this order. Their parents must be among them."""
        new_index = np.full(len(self.parents) + 1, -1)  # the extra entry keeps a parent of -1 as it is
        new_index[samples[::-1]] = np.arange(len(samples))[::-1]  # a sample taken twice has its first place
        arrays = {name: value[samples] for name, value in vars(self).items() if name != "file"}
        return self.replace(**arrays | {"parents": new_index[arrays["parents"]]})

    def path_to_root(self, sample: int) -> list[int]:
        path = [sample]
        while (parent := int(self.parents[path[-1]])) >= 0:
            path.append(parent)
        return path

    def rooted_at(self, sample: int) -> Self:
        """The same tree, hung from `sample`."""
        path = self.path_to_root(sample)
        parents = self.parents.copy()
        parents[path] = [-1, *path[:-1]]
        return self.replace(parents=parents)

    def error(self, sample: int, problem: str) -> FormatError:
        """The error for a `problem` at a sample."""
        return file_error(self.file, problem, int(self.lines[sample]))


def climb(parents: Integers, stops: Flags | bool = False) -> tuple[Integers, Integers]:
    """For each node the nearest root or stop at or above it, and the steps up to there.

    Each pass doubles the stride, so a long chain costs a few passes. A node that hangs on a cycle ends on it.
    """
    is_top = (parents < 0) | stops
    tops, steps = np.where(is_top, np.arange(len(parents)), parents), (~is_top).astype(np.int64)
    for _ in range(len(parents).bit_length()):
        if is_top[tops].all():
            break
        tops, steps = tops[tops], steps + steps[tops]
    return tops, steps
