"""The instructions, tables, schemes and temporaries that the programs of one layout share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core import LANES
from ..._core.records import (
    BAND_ROW_COUNT,
    BAND_VECTORS,
    BLOCK,
    UNROLLED_VECTORS,
    BandState,
    Instruction,
    Opcode,
    Product,
    Row,
    Scheme,
    SchemeLink,
    SchemeState,
    Span,
)
from ...description.values import Integers
from ...formula.expression import ONE, Expr
from .formula_program import compile_formulas
from .memory import Memory
from .table_set import TableSet
from .tables import TOLERANCE, TableDefinition

type Code = list[Instruction]


class ProgramBuilder:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self.instructions: Code = []
        self.tables = TableSet()
        self.schemes: list[Scheme] = []
        self.scheme_states: list[SchemeState] = []
        self.band_states: list[BandState] = []
        self.scheme_links: list[SchemeLink] = []
        self.products: list[Product] = []
        self.bundles = bytearray()
        self.fallback_output = memory.reserve(2 * LANES * LANES) // LANES  # the outputs of a table's fallback
        self.tolerance = TOLERANCE  # of the tables
        self.time_offset = 0  # of the row that holds the time, or 0 if no program reads it
        self._fallbacks: dict[tuple[TableDefinition, int, Row], Span] = {}
        self._temporaries: dict[tuple[int, int], Row] = {}
        self._scheme_scratch: dict[int, int] = {}
        self._band_scratch: dict[int, int] = {}
        self._bundle_scratch: list[int] = []

    def add_program(self, code: Code) -> Span:
        return append_records(self.instructions, code)

    def add_table_fallback(
        self, definition: TableDefinition, scope: int, argument: Row, get_invariant_row: Callable[[Expr], Row]
    ) -> Span:
        """Return the program that evaluates the columns for one vector, where the table is invalid.

        It interrupts another program, so it has temporaries of its own.
        """
        if (key := (definition, scope, argument)) not in self._fallbacks:
            outputs = [Row(self.fallback_output + index, 0) for index in range(len(definition.columns))]
            code = compile_formulas(definition.columns).relocate_body(
                [argument, *outputs], get_invariant_row, lambda index: self.get_temporary_row(index, LANES)
            )
            if definition.are_updates:
                code += [Instruction(Opcode.SUB_REVERSED, row, row, get_invariant_row(ONE)) for row in outputs[1::2]]
            self._fallbacks[key] = self.add_program(code)
        return self._fallbacks[key]

    def get_temporary_row(self, index: int, slot_count: int = BLOCK) -> Row:
        if (index, slot_count) not in self._temporaries:
            self._temporaries[index, slot_count] = Row(
                self.memory.reserve(slot_count) // LANES, slot_count // LANES - 1
            )
        return self._temporaries[index, slot_count]

    def get_scheme_scratch(self, index: int) -> int:
        """Return the first vector of a scratch row, which all schemes share."""
        if index not in self._scheme_scratch:
            self._scheme_scratch[index] = self.memory.reserve(UNROLLED_VECTORS * LANES) // LANES
        return self._scheme_scratch[index]

    def get_band_scratch(self, state_count: int) -> int:
        """Return the first vector of the scratch rows that the banded schemes of `state_count` share."""
        if state_count not in self._band_scratch:
            size = state_count * BAND_ROW_COUNT * BAND_VECTORS * LANES
            self._band_scratch[state_count] = self.memory.reserve(size) // LANES
        return self._band_scratch[state_count]

    def get_bundle_scratch(self, index: int) -> int:
        """Return a scratch vector, which all bundles share."""
        while index >= len(self._bundle_scratch):
            self._bundle_scratch.append(self.memory.reserve(LANES) // LANES)
        return self._bundle_scratch[index]

    def add_bundle_streams(self, streams: Integers) -> int:
        """Add a stream of words for each vector of a patch, and return their index in `Layout.bundles`."""
        start, words = len(self.bundles) // 8, np.append(streams.shape[1], streams)
        self.bundles += np.pad(words, (0, len(words) % 2)).astype(np.uint32).tobytes()
        return start

    def get_time_row(self) -> Row:
        self.time_offset = self.time_offset or self.memory.reserve(UNROLLED_VECTORS * LANES)
        return Row(self.time_offset // LANES, 0)


def append_records(records: list[Any], new_records: Sequence[Any]) -> Span:
    """Return the span of `new_records` in `records`."""
    records += new_records
    return Span(len(records) - len(new_records), len(records))
