"""Cutting a tree of samples into branches.

A branch is a run of samples of one type between forks, led by a copy of the point that it grows from. Until
the last step, the branch -1 stands for the place of the root sample.
"""

from typing import NamedTuple

import numpy as np

from ...description.morphology import Morphology
from ...description.values import Floats, Integers
from ..text import file_error
from .tracing import NO_ID, NO_LENGTH, SOMA, Flags, Tracing, climb


class _Places(NamedTuple):
    branches: Integers
    fractions: Floats


class _Runs(NamedTuple):
    samples: Integers  # all but the root: run after run, and each run in order
    starts: Integers  # where each run begins in `samples`
    sizes: Integers

    @property
    def heads(self) -> Integers:
        return self.samples[self.starts]

    @property
    def owners(self) -> Integers:
        """The run of each of `samples`."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def morphology_of(tracing: Tracing) -> Morphology:
    """The branches of one tree in µm. If its root is in the soma, the soma is branch 0."""
    runs = _runs(tracing)
    points = np.insert(tracing.points[runs.samples], runs.starts, _leading_points(tracing, runs), axis=0)
    lengths, places = _measure(tracing, runs, points)
    kept = lengths >= NO_LENGTH
    if not kept.any():
        raise file_error(tracing.file, "has no soma, and no two samples apart; check that sizes are in µm")

    # A branch without length is merged into the place where it hangs, with all that hangs on it.
    hooks = _hooks(tracing, runs, places)
    hooks, places = (_off_merged_branches(each, hooks, kept) for each in (hooks, places))
    at_root = np.flatnonzero(kept & (hooks.branches < 0))
    types = tracing.types[runs.heads]
    trunk = at_root[np.argmax(types[at_root] == SOMA)]
    order = np.append(trunk, np.setdiff1d(np.flatnonzero(kept), trunk))
    new_index = np.zeros(len(kept) + 1, dtype=np.int64)  # the extra entry puts the root sample on branch 0
    new_index[order] = np.arange(len(order))

    sizes = runs.sizes[order] + 1
    offsets = np.append(0, np.cumsum(sizes))
    rows = np.arange(offsets[-1]) + np.repeat(runs.starts[order] + order - offsets[:-1], sizes)
    samples = np.column_stack([tracing.ids, new_index[places.branches], places.fractions])
    return Morphology(
        points=points[rows],
        offsets=offsets,
        parents=np.append(-1, new_index[hooks.branches[order[1:]]]),
        attachments=np.append(1.0, hooks.fractions[order[1:]]),
        regions=types[order].tolist(),
        samples=samples[tracing.ids != NO_ID],
    )


def _runs(tracing: Tracing) -> _Runs:
    parents, types = tracing.parents, tracing.types
    # Neurites that leave the soma do not cut it.
    ways_on = np.where(tracing.is_soma, tracing.child_counts(tracing.is_soma), tracing.child_counts())
    opens = (parents[parents] < 0) | (ways_on[parents] != 1) | (types != types[parents]) | tracing.detached
    heads, depths = climb(parents, opens)
    samples = np.lexsort((depths, heads))
    samples = samples[parents[samples] >= 0]
    starts = np.flatnonzero(opens[samples])
    return _Runs(samples, starts, np.diff(starts, append=len(samples)))


def _leading_points(tracing: Tracing, runs: _Runs) -> Floats:
    """Where each run starts: at its parent, or at its own first sample if no membrane joins the two."""
    heads = runs.heads
    parents = tracing.parents[heads]
    is_stem = tracing.is_soma[parents] & ~tracing.is_soma[heads]
    inside_soma = tracing.child_counts(tracing.is_soma) + tracing.in_soma_chain > 1
    # Import3d joins a stem of one sample to the soma by membrane, unless it forks and is not sample two.
    stands_alone = (runs.sizes > 1) | ((tracing.child_counts()[heads] > 1) & (heads > 1))
    is_detached = tracing.detached[heads] | (is_stem & inside_soma[parents] & stands_alone)
    points = tracing.points[np.where(is_detached, heads, parents)]
    points[is_stem, 3] = tracing.points[heads[is_stem], 3]
    return points


def _measure(tracing: Tracing, runs: _Runs, points: Floats) -> tuple[Floats, _Places]:
    """The length of each run, and the place of each sample."""
    owners = runs.owners
    rows = np.arange(len(owners)) + owners + 1  # of the samples, among the leading points
    arcs = np.append(0.0, np.cumsum(np.linalg.norm(points[rows, :3] - points[rows - 1, :3], axis=1)))
    lengths = arcs[runs.starts + runs.sizes] - arcs[runs.starts]
    places = _Places(np.full(len(tracing.ids), -1), np.zeros(len(tracing.ids)))
    places.branches[runs.samples] = owners
    places.fractions[runs.samples] = (arcs[1:] - arcs[runs.starts][owners]) / lengths.clip(NO_LENGTH)[owners]
    return lengths, places


def _hooks(tracing: Tracing, runs: _Runs, places: _Places) -> _Places:
    """Where each run hangs: on an end of its parent's run, or on the middle of a soma."""
    parents = tracing.parents[runs.heads]
    fractions = np.full(len(tracing.ids), 0.5)
    fractions[runs.samples[runs.starts + runs.sizes - 1]] = 1.0
    fractions[tracing.parents < 0] = 0.0
    return _Places(places.branches[parents], fractions[parents])


def _off_merged_branches(places: _Places, hooks: _Places, kept: Flags) -> _Places:
    """`places`, with those on branches that are not `kept` moved to where those branches hang."""
    stays = np.append(kept, True)  # the last entry is for the branch -1
    topmost, _ = climb(hooks.branches, stays[hooks.branches])
    staying, source = stays[places.branches], topmost[places.branches]
    return _Places(*(np.where(staying, own, hook[source]) for own, hook in zip(places, hooks, strict=True)))
