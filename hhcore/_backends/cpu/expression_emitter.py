"""Compilation of expressions into virtual instructions, without tables."""

import itertools
from collections.abc import Callable, Mapping

from ..._core.records import Opcode, Row
from ...formula.expression import Expr, symbol
from ..selection import Selector
from .register_allocation import Operand, Register, VirtualInstruction


class ExpressionEmitter:
    """Emits each subexpression once.

    `rows` holds the symbols that vary, and `get_invariant_row` gives the row of a formula that reads none of them.
    `known` maps formulas to the rows in which an earlier program has left them.
    """

    def __init__(
        self, rows: Mapping[str, Row], get_invariant_row: Callable[[Expr], Row], known: Mapping[Expr, Row] | None = None
    ) -> None:
        self._rows, self._get_invariant_row = rows, get_invariant_row
        self._known: dict[Expr, Operand] = {}
        self._formulas_by_operand: dict[Operand, list[Expr]] = {}  # some may have left `_known` since
        for formula, row in (*(known or {}).items(), *((symbol(name), row) for name, row in rows.items())):
            self._set_operand(formula, row)
        self._precomputed = set(known or ())
        self._selector = Selector(self._is_invariant, self._precomputed)
        self._registers = itertools.count()
        self.instructions: list[VirtualInstruction] = []

    def emit_into(self, row: Row, root: Expr) -> None:
        """Emit the instructions that leave the value of `root` in `row`."""
        is_new, start = root not in self._known, len(self.instructions)
        value = self._emit_value(root)
        if is_new and len(self.instructions) > start and self.instructions[-1].targets == (value,):
            self.instructions[-1] = self.instructions[-1]._replace(targets=(row,))
            for formula in self._get_formulas(value):
                self._set_operand(formula, row)
        elif value != row:
            self.instructions.append(VirtualInstruction(Opcode.COPY, (row,), (value,)))

    def _is_invariant(self, node: Expr) -> bool:
        return self._rows.keys().isdisjoint(node.symbols)

    def _set_operand(self, formula: Expr, operand: Operand) -> None:
        self._known[formula] = operand
        self._formulas_by_operand.setdefault(operand, []).append(formula)

    def _get_formulas(self, operand: Operand) -> set[Expr]:
        """Return the formulas whose value is in `operand`."""
        return {x for x in self._formulas_by_operand.get(operand, ()) if self._known.get(x) == operand}

    def _emit_value(self, root: Expr) -> Operand:
        pending = [root]
        while pending:
            node = pending.pop()
            if node not in self._known and self._is_invariant(node):
                self._set_operand(node, self._get_invariant_row(node))
            if node in self._known:
                continue
            opcode, args = self._selector.select_instruction(node)
            unconditional_args = args[::2] if opcode == "rarely" else args
            if missing := [arg for arg in unconditional_args if arg not in self._known]:
                pending += [node, *reversed(missing)]
            elif opcode == "same":
                self._set_operand(node, self._known[args[0]])
            else:
                self._set_operand(node, self._emit_operation(opcode, args))
        return self._known[root]

    def _emit_operation(self, opcode: str, args: tuple[Expr, ...]) -> Register:
        if opcode == "rarely":  # the costly branch is skipped unless a lane takes it, so its values are not shared
            known, known_count, start = self._known, len(self._known), len(self.instructions)
            test, costly, usual = known[args[0]], self._emit_value(args[1]), known[args[2]]
            skip = VirtualInstruction(Opcode.SKIP_IF_ZERO, (), (test,), len(self.instructions) - start)
            self.instructions.insert(start, skip)
            while len(known) > known_count:
                known.popitem()
            opcode, operands = "select", [test, costly, usual]
        else:
            operands = [self._known[arg] for arg in args]
        register = next(self._registers)
        self.instructions.append(VirtualInstruction(Opcode[opcode.upper()], (register,), tuple(operands)))
        return register
