"""The arrays of cells that have one plan, and their conversion to and from `State`."""

import math
from collections.abc import Mapping

import numpy as np

from .._backends.cpu.layout import Plan
from .._backends.cpu.stimulus import InputLayout
from .._backends.states import ReceptorPatch, get_host_cells
from .._core.records import BatchArrays
from .._discretization.axial_currents import solve_zero_area_nodes
from .._steady.resting import check_kinetics
from .._steady.starting import starting_values
from ..description.cell import Model
from ..description.inputs import Input
from ..description.location import Location
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats
from ..errors import ModelError
from .capacity import MIN_CHECKED_BYTES, check_memory
from .request import Settings
from .spike_hysteresis import SpikeHysteresis
from .start import (
    InitialValues,
    Rest,
    compute_layer_start,
    compute_start_values,
    find_point_start,
    get_rest,
)
from .state import State, describe_structure
from .state_layout import get_plan_cache, get_state_layout


class CellArrays:
    """A batch of independent cells, or one population in a batch of networks.

    `values` is shaped batch + (columns,). `columns` names its slices: the model's states, then the others.
    """

    _rest: Rest | None = None

    def __init__(
        self,
        model: Model,
        inputs: tuple[Input, ...],
        settings: Settings,
        shape: tuple[int, ...],
        plan: Plan,
        input_layout: InputLayout,
    ) -> None:
        self.settings, self.shape, self.size = settings, shape, math.prod(shape)
        self.model, self.inputs, self.plan, self.input_layout = model, inputs, plan, input_layout
        self.gate_bounds = check_kinetics(plan.mesh)  # for each region, of the gates that a run must check
        self.has_gate_bounds = any(self.gate_bounds)
        self._cache = get_plan_cache(plan)
        self._layout = layout = get_state_layout(self._cache, plan, input_layout)
        self.columns, width, size = layout.columns, len(layout.offsets), self.size

        batched = plan.image.parameters + input_layout.image.parameters
        parameter_offsets = np.concatenate([x.offsets for x in batched]) if batched else layout.offsets[:0]
        row_length = 3 * width + len(parameter_offsets) + model.compartments  # a run adds a checkpoint and a State
        if (byte_count := 8 * size * row_length) > MIN_CHECKED_BYTES:
            check_memory(f"a batch of {size:,} members", byte_count, "run it in parts")
        parameters = np.empty((size, len(parameter_offsets)))
        start = 0
        for offsets, values in batched:
            parameters.reshape(*shape, -1)[..., start : (start := start + len(offsets))] = values

        self.values, self.injected = np.empty((*shape, width)), np.zeros((*shape, model.compartments))
        self.v = self.values[..., : model.compartments]
        self.hysteresis = SpikeHysteresis(model, shape, is_noisy=bool(input_layout.stimulus.rearm_integral))
        self.arrays = BatchArrays(
            template=np.concatenate([plan.image.template, input_layout.image.template]),
            parameters=parameters,
            parameter_offsets=parameter_offsets,
            state=self.values.reshape(size, width),
            state_offsets=layout.offsets,
            injected=self.injected.reshape(size, -1),
            hysteresis=self.hysteresis.at_default_location,
            first_member=0,
        )

    def initialize(self, given: InitialValues) -> None:
        """Start from the `given` states, over the membranes' `initial`, over rest."""
        if not given and not self.plan.receptors and (rest := find_point_start(self.model, self.plan.mesh)):
            self.values[...] = self._layout.initial_row
            self.values[..., : len(self.plan.variables)] = [rest[name] for name in self.plan.variables]
        else:
            starts = compute_start_values(self.model, self.plan.mesh, given, self.find_rest)
            # Members that start alike share a row, which is much faster to repeat than each of its columns.
            shape = np.broadcast_shapes(*{np.shape(x)[:-1] for values in starts for x in values.values()})
            rows = self.values if shape == self.shape else np.empty((*shape, self.values.shape[-1]))
            rows[...] = self._layout.initial_row
            for columns, values in zip(self._layout.region_columns, starts, strict=True):
                for name, value in values.items():
                    rows[..., columns[name]] = value
            if rows is not self.values:
                self._fill_values(rows)
            if self.plan.mesh.layer:
                self.values[..., self.columns[PERIAXONAL_V]] = compute_layer_start(self.plan.mesh, given, self._rest)
        self._import_auxiliary_states({})

    def find_rest(self, held: InitialValues) -> Rest:
        """As `get_rest`. A batch has one start, so the derivatives of that reuse the search."""
        self._rest = self._rest or get_rest(self.model, held)
        return self._rest

    def get_index(self, location: Location, population: str | None = None, cell: int | None = None) -> int:
        if population is not None or cell is not None:
            raise ModelError("population= and cell= select a cell of a Network, and this model is none")
        return self.plan.mesh.find_site(self.model, location).compartment

    def get_column(self, name: str, location: Location) -> int:
        """Return the index in the last axis of `values` of the state `name` at `location`."""
        position = np.flatnonzero(self.plan.variables[name].compartments == self.get_index(location))[0]
        return int(self.columns[name].start + position)

    def import_state(self, state: State, step: int) -> None:
        state._check_finite()
        self.values[...] = self._layout.initial_row
        for name, variable in self.plan.variables.items():
            self.values[..., self.columns[name]] = state._values[name][..., variable.compartments]
        self._import_auxiliary_states(state._auxiliary_states)
        self.hysteresis.import_states(state._auxiliary_states, step)

    def export_state(self, t: float, step: int) -> State:
        return self.build_state(self.values, t, self.hysteresis.export_states(step))

    def build_state(self, matrix: Floats, t: float, auxiliary: dict[str, Floats], copy: bool = True) -> State:
        values, from_matrix = self._layout.split_matrix(matrix, copy)
        return State(describe_structure(self.model), values, t, from_matrix | auxiliary)

    def _fill_values(self, rows: Floats) -> None:
        if self.settings.device == "cpu":
            self.values[...] = rows
        else:
            from .._backends.cuda.host import fill_in_parallel

            fill_in_parallel(self.values, rows)

    def _import_auxiliary_states(self, auxiliary: Mapping[str, Floats]) -> None:
        """Inputs are matched by kind and order. Those that `auxiliary` does not cover keep their initial values."""
        if (key := self._layout.zero_area_key) and key not in auxiliary:
            self.values[..., self.columns[key]] = self._solve_zero_area_nodes()
        for patch in self.plan.receptors:
            if patch.offsets:
                self._initialize_receptors(patch, self.values[..., self.columns[patch.state_key]])
        for name in auxiliary.keys() & self._layout.auxiliary_columns.keys() if auxiliary else ():
            view = self.values[..., self.columns[name]]
            view[..., : auxiliary[name].shape[-1]] = auxiliary[name][..., : view.shape[-1]]

    def _solve_zero_area_nodes(self) -> Floats:
        if not (mesh := self.plan.mesh).layer:
            return solve_zero_area_nodes(mesh, self.v)
        from .._steady.periaxonal import get_zero_area_indices, solve_held_circuit

        potentials = solve_held_circuit(mesh, self.v, self.values[..., self.columns[PERIAXONAL_V]])
        return potentials[..., get_zero_area_indices(mesh)]

    def _initialize_receptors(self, patch: ReceptorPatch, columns: Floats) -> None:
        """Write their steady state without events, for the current states of their host compartments."""
        system, hosts, cells = patch.group.system, {}, get_host_cells(patch.values)
        for name in self.plan.variables.keys() & (system.required_symbols | {"v"}):
            indices = np.searchsorted(self.plan.variables[name].compartments, patch.group.compartments)
            values = self.values[..., self.columns[name]]
            hosts[name] = values[..., indices] if cells is None else values[..., cells, indices]
        starts = starting_values(system, {**patch.values, **hosts}, {"v": hosts["v"]})
        for index, name in enumerate(patch.offsets):
            columns[..., index :: len(patch.offsets)] = starts[name]
