"""Shadow receptors, which let one projection be recorded although its receptors are merged with another's.

A shadow is a copy of merged receptors that receives the events of one projection, and acts on nothing. The merged
receptors remain as they are, so a shadow changes no result.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._core.records import ProjectionLayout
from ...description.values import Integers
from .synapse_allocation import SynapseAllocation


class Shadow(NamedTuple):
    group_index: int  # of its receptor group, or DENSE_GROUP
    rows: Mapping[str, int]  # the offset of each state


class ShadowProjection(NamedTuple):
    """The connections and the pending spikes of the layout `key`, with a shadow as their target."""

    key: str
    receptors: int
    responses: Integers

    def get_layout(self, projections: Mapping[str, ProjectionLayout]) -> ProjectionLayout:
        return projections[self.key]._replace(receptors=self.receptors, responses=self.responses)


def get_shadow_prefix(label: str) -> str:
    """Return what precedes, in a `State`, the key of the original of each shadow state of projection `label`."""
    return f"shadow {label}/"


def find_merged_projections(allocations: Mapping[str, SynapseAllocation], label: str) -> Iterator[str]:
    """Yield the other projections that have a receptor in common with `label`."""
    allocation, indices = allocations[label], allocations[label].get_distinct_indices()
    for name, other in allocations.items() if allocation.is_shared else ():
        is_same_kind = name != label and other.dense_receptor is allocation.dense_receptor
        if is_same_kind and np.isin(other.get_distinct_indices(), indices).any():
            yield name
