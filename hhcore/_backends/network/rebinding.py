"""Binding the plan of a network to other weights, conductances and runtime parameters of its cells."""

import dataclasses
import functools

import numpy as np

from ..._core.records import ProjectionLayout
from ..._discretization.receptor_groups import Placement, make_unshared_placement
from ..._methods.inputs import group_inputs
from ...description.inputs import Synapse
from ...description.network.connections import GapJunction, Graded, Projection
from ...description.network.network import Network
from ...description.network.populations import as_cells
from ...description.network.rules import Pairs
from ...description.values import Integers
from ..cpu.plans import Numerics
from ..cpu.rebinding import PlanBinder
from ..cpu.stimulus import lay_out_inputs
from .batch_arrays import flatten_batch
from .gap_junctions import build_gap_circuit
from .graded import lay_out_graded_projection
from .plan import NetworkPlan
from .rank_assignment import is_coupling


class NetworkBinder:
    """The `plan` of `network` for a batch of `shape`, on one rank. Threads may use it at once."""

    def __init__(self, network: Network, plan: NetworkPlan, shape: tuple[int, ...], numerics: Numerics) -> None:
        self._network, self._plan, self._shape, self._numerics = network, plan, shape, numerics
        self._connection_indices: dict[str, Integers] = {}

    def bind(self, network: Network) -> NetworkPlan | None:
        """Return the plan of `network`, or None if that has another structure.

        Both networks must come from one by `replace`, which changes no population's size and no connection's pairs.
        """
        changed = {name: x for name, x in network._by_name.items() if x is not self._network._by_name[name]}
        for name, connection in changed.items():
            strength_field = "conductance" if isinstance(connection, GapJunction) else "weight"
            old_fields = self._network._by_name[name]._fields
            for field, value in connection._fields.items():
                if field != strength_field and not np.array_equal(value, old_fields[field]):  # type: ignore[arg-type]
                    return None

        populations = dict(self._plan.population_plans)
        for name, group in network.populations.items():
            if group is not self._network.populations[name]:
                if self._plan.device != "cpu":
                    return None
                cells = as_cells(group)
                old_and_new = zip(populations[name].cells.inputs, cells.inputs, strict=True)
                if any(isinstance(new, Synapse) and new is not old for old, new in old_and_new):
                    return None  # a plan holds the values of its receptors
                grouped = group_inputs(cells.inputs, (cells.rotations, cells.positions))
                cell_plan = self._population_binders[name].bind(cells.model)
                if not cell_plan or grouped.structure != populations[name].input_layout.inputs.structure:
                    return None
                inputs = lay_out_inputs(cells.model, cell_plan, cells.inputs, grouped, cells.threshold)
                populations[name] = dataclasses.replace(
                    populations[name], cells=cells, plan=cell_plan, input_layout=inputs
                )

        projections = {
            key: self._bind_weights(key, x) if isinstance(x := changed.get(key.rpartition(" ")[0]), Projection) else old
            for key, old in self._plan.projections.items()
        }
        plan = dataclasses.replace(self._plan, population_plans=populations, projections=projections)
        return self._bind_couplings(network, plan) if any(map(is_coupling, changed.values())) else plan

    def _bind_weights(self, key: str, projection: Projection) -> ProjectionLayout:
        weights = flatten_batch(projection.weight, self._shape)
        if weights.shape[1] > 1:
            if key not in self._connection_indices:
                self._connection_indices[key] = self._plan.find_connections[key]()
            weights = np.take_along_axis(weights, self._connection_indices[key], axis=1)
        return self._plan.projections[key]._replace(
            weights=np.ascontiguousarray(weights), weight_width=weights.shape[1]
        )

    def _bind_couplings(self, network: Network, plan: NetworkPlan) -> NetworkPlan:
        """Their records are built again, since the grouping of graded synapses depends on the weights."""
        names, populations = list(plan.population_plans), list(plan.population_plans.values())
        graded, junctions = [], {}
        for name, pairs in self._coupling_pairs.items():
            if isinstance(connection := network._by_name[name], GapJunction):
                junctions[name] = connection, pairs
            elif isinstance(connection, Projection):
                ends = names.index(connection.pre), names.index(connection.post)
                graded += lay_out_graded_projection(connection, pairs, ends, populations, self._shape, plan.layer_size)
        circuit = build_gap_circuit(junctions, plan.population_plans if junctions else {}, self._shape, plan.device)
        return dataclasses.replace(plan, graded=graded, circuit=circuit)

    @functools.cached_property
    def _coupling_pairs(self) -> dict[str, Pairs]:
        pairs = {name: self._network._find_pairs(x) for name, x in self._network._by_name.items() if is_coupling(x)}
        return {name: x for name, x in pairs.items() if len(x[0])}

    @functools.cached_property
    def _population_binders(self) -> dict[str, PlanBinder]:
        binders = {}
        for name, population in self._plan.population_plans.items():
            inputs = population.cells.inputs
            placements = [Placement.from_synapse(item) for item in inputs if isinstance(item, Synapse)]
            for projection in map(self._network._by_name.__getitem__, population.allocations):
                assert isinstance(projection, Projection) and not isinstance(projection.receptor, Graded)
                placements.append(make_unshared_placement(projection.receptor))
            locations = [item.at for item in inputs if hasattr(item, "at") and not getattr(item, "receptor", None)]
            binders[name] = PlanBinder(population.cells.model, population.plan, locations, placements, self._numerics)
        return binders
