"""The launches of coupling_derivatives.cuh, which differentiate the collective operations of a network."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._core.records import CouplingDerivatives, GapCircuit, GradedColumns, GradedProjection
from ...._ir.autodiff.values import GapProduct, GradedProduct, Linearization, NetworkOperation
from ....description.values import Integers
from ..memory import DeviceMemory
from ..network.gap_junctions import choose_block_size, describe_joined_populations, upload_circuit
from ..network.graded import choose_width, list_targets
from ..network.graph import Stage
from ..network.populations import DevicePopulation, get_row_stride
from ..network.source import CIRCUIT, build_network_source
from ..runtime import Launch, count_blocks
from ..source import read_header
from ..structs import Struct, replace_fields

type Vector = NDArray[Any]

VECTOR = Struct("Vector", {"double*": "values", "Index": "network_stride"})
CONTRACTION = Struct(
    "Contraction",
    {
        "Index": "step network_count row_count width term_count assigns",
        "const QueueHeader*": "header",
        "const Index*": "starts rows left_indices right_indices",
        VECTOR: "result factors[4]",
    },
)
CIRCUIT_DERIVATIVE = Struct(
    "CircuitDerivative", {CIRCUIT: "circuit", VECTOR: "tangents adjoints", "Index": "gap_count is_solve"}
)


class PlacedOperation(NamedTuple):
    """An operation of one population."""

    operation: NetworkOperation
    offsets: Sequence[int]  # of its fields in a member's memory; those of node fields count from V, as slots include it


@functools.cache
def build_coupling_source() -> str:
    declarations = (x.declaration for x in (VECTOR, CONTRACTION, CIRCUIT_DERIVATIVE))
    return "\n".join([build_network_source(), *declarations, read_header("coupling_derivatives.cuh")])


class _TrilinearForm:
    """The sum over some entries of a product of three vectors, each read at its own `indices`."""

    def __init__(self, memory: DeviceMemory, network_count: int, *indices: Integers) -> None:
        self._memory, self._network_count, self._indices = memory, network_count, indices
        self._tasks: dict[int, NDArray[Any]] = {}

    def contract(self, axis: int, result: Vector, *terms: tuple[Vector, Vector], assigns: bool = False) -> NDArray[Any]:
        """Return the task that adds to `result` the derivative by the vector `axis`. Each term has the other two."""
        if axis not in self._tasks:
            order = self._indices[axis].argsort(kind="stable")
            rows, starts = np.unique(self._indices[axis][order], return_index=True)
            left, right = (x[order] for other, x in enumerate(self._indices) if other != axis)
            arrays = {
                "starts": np.append(starts, len(order)),
                "rows": rows,
                "left_indices": left,
                "right_indices": right,
            }
            self._tasks[axis] = CONTRACTION.pack(
                **self._memory.allocate_arrays(**arrays),
                network_count=self._network_count,
                row_count=len(rows),
                width=choose_width(len(order) // len(rows)),
            )
        factors = np.array([*terms[0], *terms[-1]])
        return replace_fields(self._tasks[axis], result=result, factors=factors, term_count=len(terms), assigns=assigns)


class DeviceCouplings:
    """`record.values` is on the device until `store`. `header` is the address of the graph's `QueueHeader`."""

    def __init__(
        self,
        memory: DeviceMemory,
        populations: Sequence[DevicePopulation],
        graded: Sequence[GradedProjection],
        circuit: GapCircuit,
        record: CouplingDerivatives,
        header: int,
        is_backward: bool,
    ) -> None:
        self._memory, self._populations, self._circuit, self._record = memory, populations, circuit, record
        self._header, self._is_backward, self._network_count = header, is_backward, len(record.values)
        self._module = memory.device.load_module(build_coupling_source())
        self._values = memory.allocate_arrays(values=record.values)["values"]
        columns = map(GradedColumns._make, record.graded.reshape(-1, len(GradedColumns._fields)).tolist())
        self._projections = [_Projection(memory, populations, *x) for x in zip(graded, columns, strict=True)]
        self._diagonals: dict[int, int] = {}
        if circuit.node_count:
            uploaded = upload_circuit(memory, populations, circuit, self._network_count)
            self._device_circuit = replace_fields(uploaded, header=header)

    def create_stages(self, waiting: Mapping[int, PlacedOperation]) -> list[Stage]:
        """Return the launches for step 0 of the operation that some populations, by index, have reached.

        The operations must be given in the order of the step.
        """
        operation = next(iter(waiting.values())).operation
        if isinstance(operation, GradedProduct):
            return [
                list(map(self._launch_contraction, x)) for x in self._list_graded_tasks(waiting, operation.direction)
            ]
        if isinstance(operation, GapProduct) and not self._record.needs_gap_currents:
            return []
        return [[self._launch_circuits(waiting, operation)]]

    def store(self) -> None:
        if self._is_backward:
            self._memory.download(self._values, self._record.values)

    @staticmethod
    def move_to_step(launch: Launch, step: int) -> Launch:
        """Return a launch of `create_stages` for another `step` of the graph."""
        argument = launch.argument.copy()
        (argument["circuit"] if argument.dtype == CIRCUIT_DERIVATIVE.dtype else argument)["step"] = step
        return launch._replace(argument=argument)

    def _get_derivatives(self, direction: int, column: int) -> Vector | None:
        """Return the tangents or adjoints of the parameters from `column` on, unless they are inactive."""
        values, offset = self._record.values, direction * self._record.column_count + column
        return VECTOR.pack(values=self._values + 8 * offset, network_stride=values[0].size) if column >= 0 else None

    def _list_graded_tasks(self, waiting: Mapping[int, PlacedOperation], direction: int) -> list[list[NDArray[Any]]]:
        """All projections compute their sums together. They add to the populations in turn, as two may share one."""
        stages = []
        for projection in self._projections:
            derivatives = (self._get_derivatives(direction, x) for x in projection.columns[1:])
            stages.append(projection.differentiate(waiting, *derivatives, is_backward=self._is_backward))
        return [[task for sums, _ in stages for task in sums], *(additions for _, additions in stages)]

    def _launch_contraction(self, task: NDArray[Any]) -> Launch:
        block_count = count_blocks(self._network_count * int(task["row_count"] * task["width"]))
        return Launch(self._module, "contract_vectors", replace_fields(task, header=self._header), block_count)

    def _launch_circuits(self, waiting: Mapping[int, PlacedOperation], operation: NetworkOperation) -> Launch:
        """Each solve factors the matrix again, from the diagonal that is the operand of the first."""
        self._diagonals = self._diagonals or {index: x.offsets[2] for index, x in waiting.items()}
        is_transposed = self._is_backward and isinstance(operation, Linearization)
        names = ("right", "result", "operand") if is_transposed else ("result", "right", "operand")
        fields = {
            index: dict(zip(names, x.offsets, strict=False), diagonal=self._diagonals[index])
            for index, x in waiting.items()
        }
        joined = describe_joined_populations(self._memory, self._populations, fields)
        task = CIRCUIT_DERIVATIVE.pack(
            circuit=replace_fields(self._device_circuit, **self._memory.allocate_arrays(populations=joined)),
            gap_count=self._circuit.gap_count,
            is_solve=not isinstance(operation, GapProduct),
        )
        if isinstance(operation, Linearization) and self._record.conductances >= 0:
            derivatives = self._get_derivatives(operation.direction, self._record.conductances)
            task["adjoints" if is_transposed else "tangents"] = derivatives
        shape = self._network_count, choose_block_size(self._circuit)
        return Launch(self._module, "differentiate_circuits", task, *shape)


class _Projection:
    """Graded synapses as two trilinear forms: (totals, weights, activations) and (targets, reversals, totals)."""

    def __init__(
        self,
        memory: DeviceMemory,
        populations: Sequence[DevicePopulation],
        layout: GradedProjection,
        columns: GradedColumns,
    ) -> None:
        self._layout, self.columns = layout, columns
        self._pre, self._post = pre, post = populations[layout.pre], populations[layout.post]
        connections, groups, cells, slots, total_indices = list_targets(layout)
        count, total_count = post.member_count // post.record.size, len(connections)
        totals = np.arange(total_count).repeat(connections[:, 1] - connections[:, 0])
        sources = _get_indices(pre, layout.sources, 0)
        self._sums = _TrilinearForm(memory, count, totals, np.arange(len(totals)), sources)
        self._targets = _TrilinearForm(memory, count, _get_indices(post, cells, slots), groups, total_indices)
        arrays = {"weights": layout.weights, "reversals": layout.reversals, "ones": np.ones_like(layout.reversals[:1])}
        addresses = memory.allocate_arrays(**arrays, totals=8 * count * total_count, changes=8 * count * total_count)
        self._weights, self._reversals, self._ones, self._totals, self._total_derivatives = (
            VECTOR.pack(values=x, network_stride=get_row_stride(arrays[name]) if name in arrays else total_count)
            for name, x in addresses.items()
        )

    def differentiate(
        self,
        waiting: Mapping[int, PlacedOperation],
        weight_derivatives: Vector | None,
        reversal_derivatives: Vector | None,
        *,
        is_backward: bool,
    ) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
        """Return two stages of tasks. The first writes only the totals of this projection."""
        sums, targets, totals, changes = self._sums, self._targets, self._totals, self._total_derivatives
        shunt, source = (_get_row(self._post, x) for x in waiting[self._layout.post].offsets[:2])
        rows = np.reshape(waiting[self._layout.pre].offsets[2:], (2, -1))[:, self.columns.source]
        activation_derivatives, activations = (_get_row(self._pre, x) for x in rows)
        first, second = [], []
        if reversal_derivatives is not None:
            first.append(sums.contract(0, totals, (self._weights, activations), assigns=True))
        if is_backward:
            first.append(targets.contract(2, changes, (shunt, self._ones), (source, self._reversals), assigns=True))
            second.append(sums.contract(2, activation_derivatives, (changes, self._weights)))
            if weight_derivatives is not None:
                second.append(sums.contract(1, weight_derivatives, (changes, activations)))
            if reversal_derivatives is not None:
                second.append(targets.contract(1, reversal_derivatives, (source, totals)))
        else:
            terms = [] if weight_derivatives is None else [(weight_derivatives, activations)]
            first.append(sums.contract(0, changes, (self._weights, activation_derivatives), *terms, assigns=True))
            terms = [] if reversal_derivatives is None else [(reversal_derivatives, totals)]
            second.append(targets.contract(0, shunt, (self._ones, changes)))
            second.append(targets.contract(0, source, (self._reversals, changes), *terms))
        return first, second


def _get_indices(population: DevicePopulation, cells: Integers, slots: Integers | int) -> Integers:
    """Return the indices in a vector of `_get_row`."""
    view = population.get_memory_view()
    indices: Integers = cells * int(view["member_stride"]) + slots * int(view["offset_stride"])
    return indices


def _get_row(population: DevicePopulation, offset: int) -> Vector:
    view = population.get_memory_view()
    address = view["memory"] + 8 * offset * view["offset_stride"]
    return VECTOR.pack(values=address, network_stride=population.record.size * view["member_stride"])
