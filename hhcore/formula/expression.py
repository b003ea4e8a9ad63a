"""Expression graphs, and the few ways of building and walking them.

Equal expressions are one object, so common subexpressions are shared and comparing or hashing is free.
Building folds constants and drops neutral terms. Recent results are remembered, since a search or a loop over
values works through the same formulas again and again.
"""

from __future__ import annotations

import functools
import graphlib
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import ModelError

TRACE = 1e-30  # mM; what an empty pool keeps, so that it has a logarithm and never underflows


def _exprel(x: Any) -> Any:
    return np.where((x == 0) | (x == np.inf), x + 1.0, np.expm1(x) / x)


def _select(test: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(test != 0, if_true, if_false)


def _positive_sum(level: Any, change: Any) -> Any:
    fall = np.minimum(change, 0) / (level + TRACE)
    return level / (1 + fall * (fall - 1)) + (np.maximum(change, 0) + TRACE)


# What each operation means. A comparison gives 1.0 or 0.0.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "exp": np.exp,
    "expm1": np.expm1,
    "exprel": _exprel,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "tanh": np.tanh,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "sin": np.sin,
    "cos": np.cos,
    "atan": np.arctan,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "floor": np.floor,
    "limit": np.positive,  # marks a formula whose removable singularities `regularize` is to fill
    "flushed": lambda x: np.where(np.abs(x) < 1e-200, 0.0, x),  # a decay ends before subnormal numbers slow it
    "positive_sum": _positive_sum,
    "guarded": lambda a, b, c: np.where((a == 0) | (b == 0), c, a * b + c),  # zero times anything at all is zero
    "select": _select,
    "rarely": _select,  # a selection whose first branch is costly and almost never taken
}
COMPARISONS = ("less", "less_equal", "equal")


class Interpolation(str):
    """The `op` of a function of one argument that is constant below `x[0]` and from `x[-1]`.

    Between knots it is linear, or with `is_stepwise` it holds the value of the knot to the left.
    The string is a digest of the data, so equal tables give one expression.
    """

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    is_stepwise: bool

    def __new__(cls, x: ArrayLike, y: ArrayLike, is_stepwise: bool = False) -> Self:
        import hashlib  # slow to load, and few formulas have a table

        points = np.array([x, y], dtype=float)
        self = super().__new__(cls, f"interp_{is_stepwise:d}{hashlib.sha256(points.tobytes()).hexdigest()}")
        (self.x, self.y), self.is_stepwise = points, is_stepwise
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpolation, (self.x, self.y, self.is_stepwise)

    def __call__(self, argument: Any) -> Any:
        if self.is_stepwise:
            return self.y[np.searchsorted(self.x[1:], argument, side="right")]
        return np.interp(argument, self.x, self.y)


def get_function(op: str) -> Callable[..., Any]:
    return op if isinstance(op, Interpolation) else OPERATIONS[op]


class Expr:
    """A constant (`value`), a symbol (`name`), or an operation on `args`."""

    __slots__ = ("__weakref__", "args", "name", "op", "symbols", "value")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Expr, ...], value: float, name: str) -> None:
        self.op, self.args, self.value, self.name = op, args, value, name
        self.symbols: frozenset[str] = frozenset([name] if name else []).union(*[arg.symbols for arg in args])

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.op, self.args, self.value, self.name)

    def __repr__(self) -> str:
        return f"{self.op}{self.args}" if self.args else self.name or repr(self.value)

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("mul", -1.0, self)

    def __abs__(self) -> Expr:
        return apply("abs", self)


type Operand = Expr | float

_interned: weakref.WeakValueDictionary[object, Expr] = weakref.WeakValueDictionary()
_INTERNING_LOCK = threading.RLock()  # a weak dictionary's setdefault is not atomic
if hasattr(os, "register_at_fork"):  # or a child could inherit the lock from a thread that it lacks
    os.register_at_fork(
        before=_INTERNING_LOCK.acquire, after_in_parent=_INTERNING_LOCK.release, after_in_child=_INTERNING_LOCK.release
    )


def _intern(op: str, args: tuple[Expr, ...] = (), value: float = 0.0, name: str = "") -> Expr:
    key = (op, args, value.hex(), name)
    if known := _interned.get(key):
        return known
    with _INTERNING_LOCK:
        return _interned.setdefault(key, Expr(op, args, value, name))


def constant(value: float) -> Expr:
    return _intern("constant", value=float(value) + 0.0)  # adding zero turns -0.0 into 0.0


@functools.lru_cache(maxsize=4096)
def symbol(name: str) -> Expr:
    return _intern("symbol", name=name)


ZERO, ONE, _MINUS_ONE = constant(0), constant(1), constant(-1)
V, TIME = symbol("v"), symbol("#t")  # mV and ms. No name of a user's starts with "#"


@functools.lru_cache(maxsize=8192)
def apply(op: str, *operands: Operand) -> Expr:
    """The expression `op(*operands)`, simplified."""
    args = tuple([operand if isinstance(operand, Expr) else constant(operand) for operand in operands])
    if all(arg.is_constant for arg in args):
        with np.errstate(all="ignore"):
            return constant(get_function(op)(*(np.float64(arg.value) for arg in args)))
    first, last = args[0], args[-1]
    if op in ("select", "rarely") and (first.is_constant or args[1] is last):
        return last if first is ZERO else args[1]
    if (op == "add" and first is ZERO) or (op == "mul" and first is ONE):
        return last
    if (op in ("add", "sub") and last is ZERO) or (op in ("mul", "div", "pow") and last is ONE):
        return first
    if (op in ("mul", "div") and first is ZERO) or (op == "mul" and last is ZERO):
        return ZERO
    if op == "pow" and last is ZERO:
        return ONE
    if op == "mul" and first is _MINUS_ONE and last.op == "mul" and last.args[0] is _MINUS_ONE:
        return last.args[1]
    return _intern(op, args)


COMPARISON_OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda a, b: apply("less", a, b),
    "<=": lambda a, b: apply("less_equal", a, b),
    ">": lambda a, b: apply("less", b, a),
    ">=": lambda a, b: apply("less_equal", b, a),
    "==": lambda a, b: apply("equal", a, b),
    "!=": lambda a, b: 1 - apply("equal", a, b),
}


def walk(roots: Iterable[Expr], descend: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Each distinct node once, after its arguments. `descend` says whose arguments are visited."""
    done: dict[Expr, None] = {}
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, expanded = pending.pop()
        if node in done:
            continue
        if expanded or not descend(node):
            done[node] = None
        else:
            pending.append((node, True))
            pending += [(arg, False) for arg in reversed(node.args)]
    return list(done)


def collect_symbols(formulas: Iterable[Expr]) -> frozenset[str]:
    return frozenset[str]().union(*(formula.symbols for formula in formulas))


def rewrite(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Rebuild from the leaves up, passing each rebuilt node through `rule`."""
    return rewrite_all([root], rule)[0]


def rewrite_all(roots: Sequence[Expr], rule: Callable[[Expr], Expr]) -> list[Expr]:
    """What the roots share is rebuilt once."""
    rebuilt: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = tuple([rebuilt[arg] for arg in node.args])
        rebuilt[node] = rule(node if args == node.args else apply(node.op, *args))
    return [rebuilt[root] for root in roots]


def replace_nodes(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """`root` with whole subexpressions exchanged, all at once."""
    return replace_all_nodes([root], replacements)[0]


def replace_all_nodes(
    roots: Sequence[Expr], replacements: Mapping[Expr, Expr], may_hold_one: Callable[[Expr], bool] = lambda _: True
) -> list[Expr]:
    rebuilt: dict[Expr, Expr] = {}
    for node in walk(roots, lambda node: node not in replacements and may_hold_one(node)):
        if node in replacements:
            rebuilt[node] = replacements[node]
        else:
            args = tuple([rebuilt.get(arg, arg) for arg in node.args])
            rebuilt[node] = node if args == node.args else apply(node.op, *args)
    return [rebuilt[root] for root in roots]


def dependency_order(reads: Mapping[str, Iterable[str]]) -> list[str]:
    """The names, each after those of them that it reads. A cycle is a `ModelError`."""
    graph = {name: sorted(other for other in others if other in reads) for name, others in reads.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        first, *others, _ = reversed(error.args[1])
        raise ModelError(f"{first} refers to itself" + (f" through {', '.join(others)}" if others else "")) from None


def inlined(definitions: Mapping[str, Expr]) -> dict[str, Expr]:
    """Definitions that may read one another, written out until none does."""
    done: dict[str, Expr] = {}
    for name in dependency_order({name: definition.symbols for name, definition in definitions.items()}):
        done[name] = substitute(definitions[name], done)
    return {name: done[name] for name in definitions}


def substitute(root: Expr, replacements: Mapping[str, Operand]) -> Expr:
    """`root` with symbols exchanged, all at once."""
    return substitute_all([root], replacements)[0]


def substitute_all(roots: Iterable[Expr], replacements: Mapping[str, Operand]) -> list[Expr]:
    wanted = tuple(roots)
    used = frozenset([(name, replacements[name]) for root in wanted for name in root.symbols if name in replacements])
    return list(_substituted(wanted, used) if used else wanted)


@functools.lru_cache(maxsize=2048)
def _substituted(roots: tuple[Expr, ...], replacements: frozenset[tuple[str, Operand]]) -> list[Expr]:
    nodes = {symbol(name): new if isinstance(new, Expr) else constant(new) for name, new in replacements}
    names = frozenset(name for name, _ in replacements)
    return replace_all_nodes(roots, nodes, lambda node: not names.isdisjoint(node.symbols))


def evaluate_all(roots: Iterable[Expr], values: Mapping[str, Any]) -> list[Any]:
    """The value of each root for NumPy arrays that broadcast. Nothing warns: callers check for NaN."""
    wanted = tuple(roots)
    constants, symbols, operations = _schedule(wanted)
    known = constants | {node: values[node.name] for node in symbols}
    with np.errstate(all="ignore"):
        for node, operation, spent in operations:
            known[node] = operation(*map(known.__getitem__, node.args))
            for arg in spent:
                del known[arg]
    return [known[root] for root in wanted]


class _Schedule(NamedTuple):
    constants: dict[Expr, Any]
    symbols: list[Expr]
    operations: list[tuple[Expr, Callable[..., Any], set[Expr]]]  # and what none needs after it, as it may be large


@functools.lru_cache(maxsize=256)
def _schedule(roots: tuple[Expr, ...]) -> _Schedule:
    nodes, outputs = walk(roots), frozenset(roots)
    last_reader = {arg: node for node in nodes for arg in node.args if arg.args and arg not in outputs}
    return _Schedule(
        {node: node.value for node in nodes if node.is_constant},
        [node for node in nodes if node.name],
        [(x, get_function(x.op), {arg for arg in x.args if last_reader.get(arg) is x}) for x in nodes if x.args],
    )


def evaluate(root: Expr, values: Mapping[str, Any]) -> Any:
    return evaluate_all([root], values)[0]
