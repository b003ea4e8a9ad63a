"""SWC: a row of id, type, x, y, z, radius and parent for each sample."""

import numpy as np

from ...description.values import Floats, Integers
from ..table import Table
from .header import COLUMN_TITLES, find_layout, find_scales
from .sizes import Scales
from .stray_rows import check_extra_cells, check_lines_around
from .tracing import UNTYPED, Report, Tracing, climb

MAX_LINES = 2_000_000

_WHOLE_NUMBERS = {"id": (0, 2**53 - 1), "type": (-(2**31), 2**31), "parent": (-(2**53), 2**53 - 1)}
_FORK, _END = 5, 6  # types that some programs give in place of a region


def read_swc(report: Report, text: str, scale: float | None, decimal: str | None) -> tuple[Tracing, Scales]:
    """The samples in order of id, and the µm in a unit of the file: `scale`, or else what the header says."""
    if text.count("\n") > MAX_LINES:
        raise report.error(f"has more than the limit of {MAX_LINES:,} lines")
    table = Table(report.file, text.replace("\t", " "), decimal)  # SWC separates by any mix of tabs and spaces
    check_lines_around(report, table)
    layout = find_layout(table)
    if max(layout.columns) >= table.width:
        raise table.error(0, f"expected {len(COLUMN_TITLES)} columns ({', '.join(COLUMN_TITLES)}), found {table.width}")
    columns = dict(zip(COLUMN_TITLES, table.get_numbers(layout.columns, check_alignment=False).T, strict=True))
    diameters = columns["radius"] if layout.has_diameters else 2 * columns["radius"]
    ids, types, parent_ids = (_whole_numbers(table, name, columns[name]) for name in _WHOLE_NUMBERS)
    check_extra_cells(table)
    order = np.argsort(ids, kind="stable")
    tracing = Tracing(
        report.file,
        ids=ids,
        types=types,
        points=np.column_stack([columns["x"], columns["y"], columns["z"], diameters]),
        parents=_parent_rows(table, ids, parent_ids, order),
        lines=table.line_numbers[table.row_indices],
        detached=np.zeros(len(ids), dtype=bool),
    )
    tracing = _without_fork_and_end_types(tracing.take(order))
    return tracing, Scales(scale, scale) if scale else find_scales(table, layout)


def _whole_numbers(table: Table, name: str, values: Floats) -> Integers:
    low, high = _WHOLE_NUMBERS[name]
    if (bad := np.flatnonzero((values % 1 != 0) | (values < low) | (values > high))).size:
        raise table.error(
            bad[0],
            f"the {name} must be a whole number from {low} to {high}, found {values[bad[0]]:.17g}; "
            f"the columns of SWC are {', '.join(COLUMN_TITLES)}",
        )
    return values.astype(np.int64)


def _parent_rows(table: Table, ids: Integers, parent_ids: Integers, order: Integers) -> Integers:
    """The row of each sample's parent, or -1. `order` sorts the ids."""
    if (repeats := np.flatnonzero(np.diff(ids[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2]
        line = table.line_numbers[table.row_indices[first]]
        raise table.error(second, f"the id {ids[second]} is already used on line {line}")
    is_root = parent_ids < 0
    if not is_root.any() and ids.min() > 0:  # some programs write 0 for no parent
        is_root = parent_ids == 0
    rows = order[np.minimum(np.searchsorted(ids[order], parent_ids), len(ids) - 1)]
    if (orphans := np.flatnonzero((ids[rows] != parent_ids) & ~is_root)).size:
        row = orphans[0]
        raise table.error(row, f"the parent of sample {ids[row]}, {parent_ids[row]}, is not in the file")
    parents = np.where(is_root, -1, rows)
    tops, _ = climb(parents)
    if (on_cycles := tops[~is_root[tops]]).size:
        row = int(on_cycles.min())
        raise table.error(row, f"sample {ids[row]} is its own ancestor: the parents form a cycle")
    return parents


def _without_fork_and_end_types(tracing: Tracing) -> Tracing:
    """Where 5 labels every fork and 6 every end, and nothing else, both take the type of their neurite."""
    children = tracing.child_counts()
    in_neurite = ~tracing.is_soma & (tracing.parents >= 0)
    is_fork, is_end = tracing.types == _FORK, tracing.types == _END
    if np.any(((is_fork != (children > 1)) | (is_end != (children == 0)))[in_neurite]):
        return tracing
    is_label = is_fork | is_end
    sources, _ = climb(tracing.parents, ~is_label)
    inherited = np.where((is_label | tracing.is_soma)[sources], UNTYPED, tracing.types[sources])
    return tracing.replace(types=np.where(is_label, inherited, tracing.types))
