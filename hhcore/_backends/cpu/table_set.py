"""The tables of one set of programs, which are fitted when their parameters are bound."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._core import LANES
from ..._core.arrays import pack_records
from ..._core.records import MAX_TABLE_FUNCTIONS, NO_ROW, DerivativePlan, Layout, Row, Span, Table
from ...description.values import Floats, Integers
from .formula_program import compile_formulas
from .memory import CACHE_LINE, allocate_aligned
from .tables import FittedTable, TableDefinition, fit_table


class TableParameters(NamedTuple):
    """The scalar parameters that a table may read, and the index of the mapping in which `bind` finds their values."""

    names: frozenset[str] = frozenset()
    scope: int = 0


class TableUse(NamedTuple):
    """All of a `Table` record that is independent of parameter values."""

    definition: TableDefinition
    scope: int
    targets: Sequence[Row]
    follows_same_argument: bool  # whether the previous instruction reads a table of the same argument and axis
    formula: Span
    fallback_output: int
    rate_factors: Sequence[Row]


class TableSet:
    def __init__(self) -> None:
        self._uses: list[TableUse] = []
        self._parameters: dict[tuple[int, str], None] = {}  # scope and name
        self._last_binding: tuple[object, list[float], Layout | DerivativePlan] | None = None
        self._last_records: tuple[object, Integers] | None = None

    def add(self, use: TableUse) -> int:
        """Return the index of its record."""
        self._uses.append(use)
        self._parameters |= {(use.scope, x): None for x in compile_formulas(use.definition.columns).parameter_names}
        return len(self._uses) - 1

    def bind[Record: (Layout, DerivativePlan)](self, record: Record, scopes: Sequence[Mapping[str, Floats]]) -> Record:
        """Return `record` with `tables` and `coefficients` fitted for the parameter values of `scopes`."""
        values, last = [scopes[scope][name].item() for scope, name in self._parameters], self._last_binding
        if last and last[0] is record and last[1] == values and isinstance(last[2], type(record)):
            return last[2]
        named_values: dict[int, dict[str, float]] = {use.scope: {} for use in self._uses}
        for (scope, name), value in zip(self._parameters, values, strict=True):
            named_values[scope][name] = value
        tables, coefficients = self._pack([fit_table(use.definition, named_values[use.scope]) for use in self._uses])
        bound = record._replace(tables=tables, coefficients=coefficients)
        self._last_binding = record, values, bound
        return bound

    def _pack(self, tables: Sequence[FittedTable]) -> tuple[Integers, Floats]:
        """Return the records, and the coefficients."""
        starts, coefficients = _concatenate([x for table in tables for x in (table.coefficients, table.subintervals)])
        sizes = [
            (starts[id(x.coefficients)], starts[id(x.subintervals)], x.density, len(x.subintervals)) for x in tables
        ]
        if (last := self._last_records) and last[0] == sizes:
            return last[1], coefficients
        records = []
        for index, (use, (cubics, subintervals, density)) in enumerate(zip(self._uses, tables, strict=True)):
            axis = use.definition.axis
            records.append(
                Table(
                    starts[id(cubics)] // LANES,
                    len(cubics),
                    cubics.shape[1] // LANES,
                    axis.is_logarithmic,
                    density,
                    1 - axis.lowest * density,
                    use.follows_same_argument and tables[index - 1].density == density,
                    len(use.targets),
                    len(use.definition.columns),
                    starts[id(subintervals)] // LANES,
                    len(subintervals),
                    use.formula,
                    use.fallback_output,
                    *((*x, *[NO_ROW] * (MAX_TABLE_FUNCTIONS - len(x))) for x in (use.targets, use.rate_factors)),
                )
            )
        self._last_records = sizes, (packed := pack_records(records))
        return packed, coefficients


def _concatenate(arrays: Sequence[Floats]) -> tuple[dict[int, int], Floats]:
    """Store each distinct array once, on a cache line. Return the start of each by its `id`, and the result."""
    distinct = {id(array): array for array in arrays}
    starts, size = {}, 0
    for key, array in distinct.items():
        starts[key], size = size, size + -(-array.size // CACHE_LINE) * CACHE_LINE
    if sum(array.size > 0 for array in distinct.values()) == 1:  # the cubics of one table, which are aligned
        return dict.fromkeys(starts, 0), arrays[0].ravel()
    result = allocate_aligned(size)
    for key, array in distinct.items():
        result[starts[key] :][: array.size] = array.ravel()
        result[starts[key] + array.size :][: -array.size % CACHE_LINE] = 0
    return starts, result
