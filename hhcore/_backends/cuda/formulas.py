"""Prints formulas as C++ statements. Equal values are computed once."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ...formula.expression import OPERATIONS, TRACE, Expr, Interpolation, apply, symbol, walk
from ..selection import Selector
from .storage import Storage

DOUBLE, FLOAT = "double", "float"

# The operands are {0}, {1} and {2}, and their type is {T}. Any other operation is the C++ function of its name.
_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "min": "compute_min({0}, {1})",
    "max": "compute_max({0}, {1})",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "abs": "fabs({0})",
    "limit": "{0}",
    "same": "{0}",
    "flushed": "fabs({0}) < {T}(1e-200) ? 0 : {0}",
    "guarded": "{0} == 0 || {1} == 0 ? {2} : fma({0}, {1}, {2})",
    "select": "{0} != 0 ? {1} : {2}",
    "rarely": "{0} != 0 ? {1} : {2}",
    **{name: f"compute_{name}({{0}})" for name in ("exp", "expm1", "reciprocal")},
    **{name: f"compute_{name}({{0}}, {{1}})" for name in ("exprel", "inverse_exprel")},
}
_NATIVE = ("sinh", "cosh", "tanh", "erf")  # the CPU's selector expands these
_ACCUMULATING = ("add", "sub", "min", "max", "select", "rarely", "flushed", "positive_sum")

_MAX_SHARED_POWER = 8
_MAX_SHARED_INTERCEPT = 30.0  # so that neither factor of a shared exponential overflows much before their product
_MIN_FLOAT = 1e-37  # a smaller constant keeps a denominator from being zero, and must not underflow


class Value(NamedTuple):
    """A node to evaluate in the C++ type `type`."""

    node: Expr
    type: str


def format_number(value: float, type_name: str = DOUBLE) -> str:
    if type_name == FLOAT and 0 < abs(value) < _MIN_FLOAT:
        value = math.copysign(_MIN_FLOAT, value)
    return f"{type_name}({repr(float(value)).replace('inf', 'INFINITE').replace('nan', 'NOT_A_NUMBER')})"


def find_shared_exponentials(formulas: Iterable[Expr], selector: Selector) -> dict[Expr, Expr]:
    """Return, for arguments of exponentials, their exponential as a multiple of a power of one that several share.

    The choice is made once for a whole program, so that a formula rounds the same way wherever it is printed.
    """
    groups: dict[tuple[Expr, float], dict[Expr, tuple[int, float]]] = {}
    arguments = {
        node.args[0]: selector.select_instruction(node)[1]
        for node in walk(formulas)
        if node.op in ("exp", "exprel") and node.symbols
    }
    affine = [(key, x, a.value, b.value) for key, (x, a, b) in arguments.items() if a.is_constant and b.is_constant]
    for argument, x, slope, intercept in sorted(affine, key=lambda item: abs(item[2])):
        if not x.name or not slope or abs(intercept) > _MAX_SHARED_INTERCEPT:
            continue
        ratios = ((base, slope / base) for other, base in groups if other is x)
        bases = (base for base, n in ratios if 0 < n < _MAX_SHARED_POWER + 0.5 and abs(n - round(n)) < 1e-14)
        base = next(bases, slope)
        groups.setdefault((x, base), {})[argument] = round(slope / base), intercept
    return {
        argument: math.exp(intercept) * apply("exp", base * x) ** power
        for (x, base), members in groups.items()
        for argument, (power, intercept) in members.items()
        if len(members) > 1 and argument is not base * x
    }


class FormulaPrinter:
    """Appends to `lines` the statements for formulas at position `i` of `space`."""

    def __init__(self, storage: Storage, space: int, exponentials: Mapping[Expr, Expr], lines: list[str]) -> None:
        self._storage, self._space, self._exponentials, self._lines = storage, space, exponentials, lines
        self._selector = Selector(lambda node: storage.is_invariant(space, node), ())
        self.names: dict[tuple[str, str], str] = {}  # of the values in scope, by their type and C++ expression

    def define(self, type_name: str, text: str, *, is_pure: bool = True) -> str:
        """Return the name of a constant with the value of the C++ expression `text`."""
        if not is_pure or (type_name, text) not in self.names:
            self.names[type_name, text] = f"t{len(self._lines)}"
            self._lines.append(f"const {type_name} {self.names[type_name, text]} = {text};")
        return self.names[type_name, text]

    def print_assignments(
        self, assignments: Iterable[tuple[str, Expr]], type_name: str, read: Callable[[str], str]
    ) -> list[str]:
        """Return the names of the results, as doubles. `read` returns the name of the value of a symbol.

        In single precision, an increment is still added to the assigned buffer in double precision, so that a slow
        state does not stall.
        """
        results, known = [], dict[Value, str]()
        for name, formula in assignments:
            accumulators = {symbol(name)}
            for node in walk([formula]) if type_name == FLOAT else ():
                if node.op in _ACCUMULATING and not accumulators.isdisjoint(node.args[-2:]):
                    accumulators.add(node)
            root = Value(formula, DOUBLE if formula in accumulators else type_name)
            self._print_value(root, accumulators if type_name == FLOAT else None, read, known)
            results.append(self._convert(root, DOUBLE, known))
        return results

    def _print_value(
        self, root: Value, accumulators: set[Expr] | None, read: Callable[[str], str], known: dict[Value, str]
    ) -> None:
        pending = [root]
        while pending:
            node, type_name = value = pending.pop()
            if value in known:
                continue
            if node.is_constant and not (type_name == DOUBLE and self._storage.prefers_argument(self._space, node)):
                known[value] = format_number(node.value, type_name)
            elif self._storage.is_invariant(self._space, node):
                text = self._storage.format_invariant(self._space, node, "i")
                rounded = f"float({text.replace('run.constants', 'run.floats')})"
                known[value] = self.define(type_name, text if type_name == DOUBLE else rounded)
            elif node.name:
                known[value] = read(node.name) if type_name == DOUBLE else self.define(FLOAT, read(node.name))
            else:
                is_mixed = accumulators is not None and type_name == DOUBLE
                template, nodes = self._select_template(node, type_name, is_mixed)
                operands = [Value(x, FLOAT if is_mixed and x not in (accumulators or ()) else type_name) for x in nodes]
                if missing := [operand for operand in operands if operand not in known]:
                    pending += [value, *reversed(missing)]
                    continue
                names = [self._convert(operand, type_name, known) for operand in operands]
                known[value] = self.define(type_name, template.format(*names, T=type_name))

    def _convert(self, value: Value, type_name: str, known: Mapping[Value, str]) -> str:
        return known[value] if value.type == type_name else self.define(type_name, known[value])

    def _select_template(self, node: Expr, type_name: str, is_mixed: bool) -> tuple[str, tuple[Expr, ...]]:
        """Return a C++ expression for `node`, and its operands."""
        op, operands = node.op, node.args
        if isinstance(op, Interpolation):
            offset = self._storage.add_interpolation(op)
            return f"interpolate_table<{op.is_stepwise:d}>(run.uniforms + {offset}, {len(op.x)}, {{0}})", operands
        if op == "positive_sum":
            return f"compute_positive_sum({{0}}, {{1}}, {format_number(TRACE, type_name)})", operands
        if op not in _NATIVE and not is_mixed:
            op, operands = self._selector.select_instruction(node)
        shared = self._exponentials if type_name == DOUBLE else {}
        if op in ("exp", "expm1", "exprel"):
            argument = operands[1] * operands[0] + operands[2]
            power = shared.get(node.args[0]) if op != "expm1" else None
            if op == "exprel":
                return _TEMPLATES[op], (argument, power - 1 if power else apply("expm1", argument))
            return ("{0}", (power,)) if power else (_TEMPLATES[op], (argument,))
        if op == "div":
            numerator, denominator = operands
            if not numerator.is_constant or numerator.value != 1:
                return "{0} * {1}", (numerator, 1 / denominator)
            if denominator.op == "exprel":
                return _TEMPLATES["inverse_exprel"], self._select_template(denominator, type_name, False)[1]
            op, operands = "reciprocal", (denominator,)
        if op not in _TEMPLATES and op not in OPERATIONS and op != "fma":
            raise NotImplementedError(f"the CUDA back end has no code for the operation {op}")
        return _TEMPLATES.get(op) or f"{op}({', '.join(f'{{{index}}}' for index in range(len(operands)))})", operands
