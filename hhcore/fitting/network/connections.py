"""The weights, reversal potentials and gap conductances of a network, as columns of `CouplingDerivatives`."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..._backends.network.batch_arrays import flatten_batch
from ..._backends.network.graded import lay_out_graded_projection
from ..._backends.network.plan import NetworkPlan
from ..._backends.network.synapse_allocation import find_junction_compartments
from ..._core.arrays import pack_records
from ..._core.records import CouplingDerivatives, GradedColumns, GradedProjection
from ...description.inputs import VoltageClamp
from ...description.network.connections import GapJunction, Graded, Projection
from ...description.network.rules import Pairs
from ...description.values import Floats, Integers
from ...simulation.capacity import check_memory
from .parameters import NetworkParameters


class ConnectionDerivatives:
    """`graded` replaces that of `plan`, in a network without its sources of spikes.

    Its connections share a sum only where they also share their derivatives.
    """

    def __init__(self, parameters: NetworkParameters, plan: NetworkPlan, shape: tuple[int, ...]) -> None:
        self._parameters, self._plan, self._shape = parameters, plan, shape
        self._columns: dict[str, tuple[slice, Integers]] = {}  # by flat name; with its element for each column
        self._column_count, self._first_conductance = 0, -1
        self._graded_columns: list[GradedColumns] = []
        self.graded: list[GradedProjection] = []
        network, junctions = parameters.network, {}
        for label, connection in network._by_name.items():
            if len((pairs := network._find_pairs(connection))[0]):
                if isinstance(connection, GapJunction):
                    junctions[label] = connection, pairs
                elif isinstance(connection, Projection):
                    self._add_projection(connection, pairs)
        if any(f"{label}.conductance" in parameters.shapes for label in junctions):
            self._first_conductance = self._column_count
            for label, (junction, pairs) in junctions.items():
                elements = self._list_elements(name := f"{label}.conductance", len(pairs[0]))
                self._add_columns(name, elements[self._find_conducting(junction, pairs)])

    def create_record(self, directions: Sequence[tuple[str, int]] = ()) -> CouplingDerivatives:
        """Return the tangents for each flat name and element in `directions`, or else adjoints of zero."""
        shape = math.prod(self._shape), len(directions) or 1, self._column_count
        check_memory(f"the derivatives of {shape[2]:,} connections", 8 * math.prod(shape), "use a smaller batch")
        values = np.zeros(shape)
        for direction, (name, element) in enumerate(directions):
            if name in self._columns:
                columns, elements = self._columns[name]
                values[:, direction, columns] = elements == element
        joined = (x.cells for x in self._plan.population_plans.values() if len(x.record.node_slots))
        is_clamped = any(isinstance(item, VoltageClamp) for cells in joined for item in cells.inputs)
        graded = pack_records(self._graded_columns)
        return CouplingDerivatives(values, self._column_count, self._first_conductance, graded, is_clamped)

    def collect_gradient(self, record: CouplingDerivatives) -> Mapping[Hashable, Floats]:
        """Return batch + (elements,) for each flat name that has columns."""
        gradient: dict[Hashable, Floats] = {}
        for name, (columns, elements) in self._columns.items():
            size = math.prod(self._parameters.shapes[name])
            sums = [np.bincount(elements, row, size) for row in record.values[:, 0, columns]]
            gradient[name] = np.array(sums, dtype=float).reshape(*self._shape, size)
        return gradient

    def _add_projection(self, projection: Projection, pairs: Pairs) -> None:
        """The elements pass through the layout as one more row of the batch, so that only equal ones are merged."""
        assert isinstance(projection.receptor, Graded)
        count, plans = len(pairs[0]), {x: self._plan.population_plans[x] for x in self._parameters.populations}
        label, receptor = projection._label, projection.receptor
        fields = {f"{label}.weight": projection.weight, f"{label}.{receptor._reversal_field or ''}": receptor.reversal}
        weights, reversals = (
            np.vstack([np.broadcast_to(rows, (len(rows), count)), self._list_elements(name, count)])
            for name, rows in ((name, flatten_batch(x, self._shape)) for name, x in fields.items())
        )
        ends = list(plans).index(projection.pre), list(plans).index(projection.post)
        (layout,) = lay_out_graded_projection(
            projection, pairs, ends, list(plans.values()), self._shape, 1, (weights, reversals)
        )
        first_columns = (
            self._add_columns(name, rows[-1].astype(np.int64)) if name in self._parameters.shapes else -1
            for name, rows in zip(fields, (layout.weights, layout.reversals), strict=True)
        )
        source = list(plans[projection.pre].graded_sources).index(projection.receptor._membrane)
        self._graded_columns.append(GradedColumns(source, *first_columns))
        self.graded.append(layout._replace(weights=layout.weights[:-1], reversals=layout.reversals[:-1]))

    def _list_elements(self, name: str, count: int) -> Integers:
        """Return the element of the parameter `name` that each of `count` connections has."""
        is_array = math.prod(self._parameters.shapes.get(name, ())) > 1
        return np.arange(count) if is_array else np.zeros(count, dtype=np.int64)

    def _add_columns(self, name: str, elements: Integers) -> int:
        first, self._column_count = self._column_count, self._column_count + len(elements)
        if name in self._parameters.shapes:
            self._columns[name] = slice(first, self._column_count), elements
        return first

    def _find_conducting(self, junction: GapJunction, pairs: Pairs) -> Integers:
        """Return the junctions that the circuit has: all but those from a compartment to itself."""
        population = self._plan.population_plans[junction.a]
        if junction.a != junction.b:
            return np.arange(len(pairs[0]))
        first, second = (
            find_junction_compartments(population.cells.model, population.plan.mesh, x) for x in junction.at
        )
        return np.flatnonzero((pairs[0] != pairs[1]) | (first != second))
