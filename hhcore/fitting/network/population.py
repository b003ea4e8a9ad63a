"""The derivatives of one population, whose constants include the kinetics of the graded synapses that leave it."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..._backends.network.populations import PopulationPlan
from ..._methods.coupling import Coupling
from ..._steady.derivatives import DualValue, differentiate_initial_values
from ...description.network.network import Network
from ...description.values import Floats, Integers
from ...simulation.cell_arrays import CellArrays
from ...simulation.network.request import RecordingRequest
from ...simulation.recording import Recorder
from ...simulation.start import validate_initial
from ...simulation.state import State
from ..cell_derivatives import CellDerivatives, KeyedArrays
from ..initial_derivatives import STATE
from ..linear_map import LinearMap, SparseTerm
from ..parameter_terms import FIRST_INDEX
from .parameters import NetworkParameters, get_kinetic_fields


class PopulationDerivatives(CellDerivatives):
    """`keys` has the key in `linear_map` of each flat name of the network that belongs to this population."""

    is_in_network = True

    def __init__(
        self,
        name: str,
        parameters: NetworkParameters,
        plan: PopulationPlan,
        cells: CellArrays,
        request: RecordingRequest,
        state: State | None,
    ) -> None:
        start = validate_initial(cells.model, plan.cells.initial) if state is None else state
        super().__init__(parameters.populations[name], cells, Recorder(cells, *request), start)
        self.plan, self.recorded_cells, self._shapes = plan, request.cells, parameters.shapes
        self.trace_batch_shape = (*cells.shape[:-1], len(request.cells))
        self.keys = {f"{name}/{key}": key for key in self.parameters.names}
        self.spaces.values |= Coupling(graded_sources=list(plan.graded_sources.values())).collect_arrays()
        self._add_graded_sources(parameters.network, {} if state is None else state._auxiliary_states)

    def create_seeds(self, name: str, element: int) -> KeyedArrays:
        """Return the tangents of the constants and the initial state, along one element of the flat name `name`."""
        if name not in self.keys:
            return {}
        key = self.keys[name]
        tangent = np.eye(1, math.prod(self._shapes[name]), element).reshape(-1, self.linear_map.lengths[key])
        return self.linear_map.apply({key: tangent if len(tangent) > 1 else tangent[0]})

    def select_recorded(self, arrays: KeyedArrays) -> KeyedArrays:
        return {key: x[..., self.recorded_cells, :] if x.shape[-2:-1] > (1,) else x for key, x in arrays.items()}

    def scatter_recorded(self, values: Floats) -> Floats:
        """The transpose of `select_recorded`, for one array."""
        total = np.zeros((*self.cells.shape, values.shape[-1]))
        np.add.at(total, (..., self.recorded_cells, slice(None)), values)  # type: ignore[arg-type]
        return total

    def sum_over_cells(self, adjoints: KeyedArrays) -> dict[Hashable, Floats]:
        """Return the gradient for the flat names of the network, summed over the cells that share a value."""
        gradient: dict[Hashable, Floats] = {}
        for name, key in self.keys.items():
            if key in adjoints:
                is_shared = math.prod(self._shapes[name]) == self.linear_map.lengths[key]
                gradient[name] = adjoints[key].sum(axis=-2) if is_shared else adjoints[key]
        return gradient

    def get_local_names(self, names: Sequence[str]) -> list[str]:
        return [self.keys[name] for name in names if name in self.keys]

    def _add_graded_sources(self, network: Network, restored: Mapping[str, Floats]) -> None:
        """Add the terms for their parameters, and for the steady state of those that are not `restored`."""
        lengths, operations = dict(self.linear_map.lengths), list(self.linear_map.operations)
        for source in self.plan.graded_sources.values():
            seeds: dict[str, dict[Hashable, float]] = {}
            for field, flat_name in get_kinetic_fields(network._by_name[source.name]).items():
                if (name := f"{source.name}.{field}") in self._shapes:
                    self.keys[name] = key = f"#{name}"
                    constant = f"network {source.name}", flat_name
                    lengths |= {key: 1, constant: 1}
                    operations.append(SparseTerm(constant, FIRST_INDEX, key, FIRST_INDEX))
                    seeds[constant[1]] = {constant: 1.0}
            if source.state_key not in restored:
                columns: dict[Hashable, Integers] = {
                    name: FIRST_INDEX + self.cells.get_column(state, self.plan.cells.source)
                    for name, state in source.input_names.items()
                }
                given = {x: DualValue(self.cells.values[..., columns[x]], {x: 1.0}) for x in source.input_names}
                steady = differentiate_initial_values(source.system, source.values, seeds, given)
                for state in source.system.state_names[1:]:
                    column = FIRST_INDEX + self.cells.columns[f"{source.name} {state}"].start
                    operations += [
                        SparseTerm(
                            STATE, column, STATE if key in columns else key, columns.get(key, FIRST_INDEX), coefficient
                        )
                        for key, coefficient in steady[state].derivatives.items()
                    ]
        self.linear_map = LinearMap(lengths, operations)
