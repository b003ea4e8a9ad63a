"""The columns of a batch's state matrix, and the other things that depend on a plan's structure but on no value."""

import dataclasses
import weakref
import zlib
from typing import Any

import numpy as np

from .._backends.cpu.layout import Plan
from .._backends.cpu.stimulus import InputLayout
from .._ir.operations import NODES, Ref
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers

ZERO_AREA_PREFIX = "v@bare "  # of the key of those nodes' potentials in a `State`


class StateLayout:
    """`columns` has the slice of every array of a `State` by its key: V, the model's other states, then the rest."""

    def __init__(self, plan: Plan, input_layout: InputLayout) -> None:
        mesh, variables = plan.mesh, plan.variables
        offsets = {name: variable.offsets for name, variable in variables.items()}
        offsets |= {name: array for name, (array, _) in plan.auxiliary_states.items()}
        offsets |= {name: np.array(rows, dtype=np.int64) for name, rows in input_layout.auxiliary_states.items()}
        offsets |= {x.state_key: np.column_stack(list(x.offsets.values())).ravel() for x in plan.receptors if x.offsets}
        self.zero_area_key = ""
        if len(mesh.parents) > len(mesh.nodes):  # the key identifies their locations, which depend on the inputs
            checksum = zlib.crc32(mesh.axis.nodes.astype("<i8").tobytes()) if mesh.axis else 0
            self.zero_area_key = f"{ZERO_AREA_PREFIX}{checksum}"
            offsets[self.zero_area_key] = plan.slots[mesh.zero_area_nodes]
            if mesh.layer:
                in_layer = plan.addresses.get_offsets(Ref(NODES, PERIAXONAL_V), mesh.zero_area_nodes)
                offsets[self.zero_area_key] = np.append(offsets[self.zero_area_key], in_layer)

        self.offsets = np.concatenate(list(offsets.values()))  # in the memory of a tile, for each column
        self.columns: dict[str, slice] = {}
        stop = 0
        for name, array in offsets.items():
            self.columns[name] = slice(stop, stop := stop + len(array))
        self.auxiliary_columns = {name: columns for name, columns in self.columns.items() if name not in variables}
        self.initial_row = np.zeros(stop)
        for name, (_, value) in plan.auxiliary_states.items():
            self.initial_row[self.columns[name]] = value

        def find_columns(name: str, compartments: Integers) -> Integers | slice:
            if len(compartments) == len(variables[name].compartments):
                return self.columns[name]
            return np.searchsorted(variables[name].compartments, compartments) + int(self.columns[name].start)

        self.region_columns = [
            {name: find_columns(name, region.compartments) for name in region.system.state_names}
            for region in mesh.regions
        ]
        self._variables, self._compartment_count = variables, len(mesh.nodes)

    def split_matrix(self, matrix: Floats, copy: bool = True) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return the model's states, with 0 in the compartments that lack one, and the other arrays."""
        matrix, values = np.array(matrix[..., : len(self.offsets)], copy=copy or None), {}
        for name, (compartments, *_) in self._variables.items():
            if len(compartments) == self._compartment_count:
                values[name] = matrix[..., self.columns[name]]
            else:
                values[name] = np.zeros((*matrix.shape[:-1], self._compartment_count))
                values[name][..., compartments] = matrix[..., self.columns[name]]
        return values, {name: matrix[..., columns] for name, columns in self.auxiliary_columns.items()}


@dataclasses.dataclass
class PlanCache:
    """The last of each thing that was derived from one plan, after its key. Each is replaced in one assignment."""

    variables: object  # the plan's, which all its bindings have in common
    layout: tuple[Any, StateLayout] | None = None
    input_layout: tuple[Any, Any, InputLayout] | None = None
    recorder: tuple[Any, Any, Any] | None = None


_plan_caches: dict[int, PlanCache] = {}  # by the id of `Plan.slots`


def get_plan_cache(plan: Plan) -> PlanCache:
    """Return the cache of all bindings of `plan`, which is released with them."""
    cache = _plan_caches.get(key := id(plan.slots))
    if cache is None:
        weakref.finalize(plan.slots, _plan_caches.pop, key, None)
    if cache is None or cache.variables is not plan.variables:
        cache = _plan_caches[key] = PlanCache(plan.variables)
    return cache


def get_state_layout(cache: PlanCache, plan: Plan, input_layout: InputLayout) -> StateLayout:
    key, entry = [(name, *rows) for name, rows in input_layout.auxiliary_states.items()], cache.layout
    if not entry or entry[0] != key:
        entry = cache.layout = key, StateLayout(plan, input_layout)
    return entry[1]
