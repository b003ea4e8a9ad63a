"""The records of a kinetic scheme: sparse Gaussian elimination in a fixed order."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from ..._core import LANES
from ..._core.records import BandState, Product, Row, ScaledRow, Scheme, SchemeLink, SchemeState
from ...formula.elimination import Pair, find_elimination_order
from .program_builder import ProgramBuilder, append_records


def find_band_order(size: int, pairs: Iterable[Pair]) -> list[int] | None:
    """Return a Cuthill-McKee order of the states in which `pairs` are at most two indices apart, if there is one."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for first, second in pairs:
        neighbours[first].add(second)
        neighbours[second].add(first)
    for start in sorted(range(size), key=lambda state: len(neighbours[state])):
        order, visited = [start], {start}
        for index, state in enumerate(order):
            order += sorted(neighbours[state] - visited, key=lambda other: (len(neighbours[other]), other))
            visited |= neighbours[state]
            if len(order) > index + 3:
                break
        else:
            return order if len(order) == size else None
    return None


def add_banded_scheme(
    builder: ProgramBuilder, states: Sequence[Row], rates: Mapping[Pair, tuple[Row, Row]], second_order: bool
) -> int:
    """As `add_scheme`, for states in band order. Each of `rates` is the product of a temporary and a constant."""
    scaled = {pair: ScaledRow(factor.offset * LANES, row.offset * LANES) for pair, (row, factor) in rates.items()}
    absent = next(iter(scaled.values()))._replace(factor=builder.memory.get_constant_row(0.0).offset * LANES)
    records = [
        BandState(row, *(scaled.get(pair, absent) for pair in ((i, i + 1), (i, i + 2), (i + 1, i), (i + 2, i))))
        for i, row in enumerate(states)
    ]
    scratch = builder.get_band_scratch(len(states))
    builder.schemes.append(Scheme(append_records(builder.band_states, records), second_order, scratch))
    return len(builder.schemes) - 1


def add_scheme(
    builder: ProgramBuilder, states: Sequence[Row], rates: Mapping[Pair, tuple[Row, Row]], second_order: bool
) -> int:
    """Add the records that `schemes.pxi` reads, and return the scheme's index.

    Each of `rates`, keyed by (from, to), is the product of two rows.
    """
    order = find_elimination_order(len(states), rates)
    counter = itertools.count()

    def allocate_scratch() -> Row:
        return Row(builder.get_scheme_scratch(next(counter)), 0)

    extra_weight, column_sum, inverse, solution = ({state: allocate_scratch() for state in order} for _ in range(4))
    flows = {pair: [Product(*rows)] for pair, rows in rates.items()}
    exit_rates: dict[int, list[Product]] = {state: [] for state in order}
    for (start, _), rows in rates.items():
        exit_rates[start].append(Product(*rows))
    column_updates: dict[int, list[Product]] = {state: [] for state in order}
    right_updates: dict[int, list[Product]] = {state: [] for state in order}

    records = []
    for state, later_states in order.items():
        forward, backward = ({other: allocate_scratch() for other in later_states} for _ in range(2))
        links = []
        for other in later_states:
            forward_flows, backward_flows = flows.get((state, other), []), flows.get((other, state), [])
            spans = append_records(builder.products, forward_flows), append_records(builder.products, backward_flows)
            links.append(SchemeLink(*spans, forward[other].offset, backward[other].offset, solution[other].offset))
            right_updates[other] += [Product(forward[other], solution[state])] if forward_flows else []
            column_updates[other] += [Product(backward[other], column_sum[state])] if backward_flows else []
        for start, end in itertools.permutations(later_states, 2):
            if flows.get((start, state)) and flows.get((state, end)):
                flows.setdefault((start, end), []).append(Product(backward[start], forward[end]))
        records.append(
            SchemeState(
                occupancy=states[state],
                exit_rates=append_records(builder.products, exit_rates[state]),
                column_updates=append_records(builder.products, column_updates[state]),
                right_updates=append_records(builder.products, right_updates[state]),
                links=append_records(builder.scheme_links, links),
                extra_weight=extra_weight[state].offset,
                column_sum=column_sum[state].offset,
                inverse=inverse[state].offset,
                solution=solution[state].offset,
            )
        )
    builder.schemes.append(Scheme(append_records(builder.scheme_states, records), second_order))
    return len(builder.schemes) - 1
