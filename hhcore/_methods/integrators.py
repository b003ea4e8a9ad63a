"""Operations that advance blocks of states by a time h, with all else held constant."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from .._equations import blocks
from .._ir.intrinsics import MarkovStep, Relax, Relaxation, compute_implicit_weight
from .._ir.operations import Loop, Operation, Ref
from .._ir.program import Scope
from ..formula.calculus import derivative
from ..formula.elimination import solve_linear_system
from ..formula.expression import ONE, TRACE, ZERO, Expr, apply, replace_all_nodes, substitute, symbol, walk
from ..formula.linear_forms import simplify_rates, sum_pairwise

type Simplifier = Callable[[Sequence[Expr]], list[Expr]]

_MIN_SUBSTEP = 2.0**-10  # of h

# The state of a step that is retried in substeps, as fractions of h.
_REMAINING, _SUBSTEP, _IS_FINAL = symbol("@remaining"), symbol("@substep"), symbol("@is_final")


def advance_blocks(scope: Scope, independent: Sequence[blocks.Block], h: Expr, second_order: bool) -> list[Operation]:
    """Return the operations for blocks that do not read one another."""
    operations: list[Operation] = []
    gates = tuple(
        Relaxation(block.name, block.inf, _compute_fraction(block, h, second_order), h * block.rate)
        for block in independent
        if isinstance(block, blocks.Relaxation)
    )
    if gates:
        aliases = scope.get_aliases(formula for _, *formulas in gates for formula in formulas)
        operations.append(Relax(scope.index, gates, second_order, aliases=aliases))
    for scheme in (block for block in independent if isinstance(block, blocks.Scheme)):
        rates = tuple((pair, rate * h) for pair, rate in scheme.transitions.items())
        aliases = scope.get_aliases(scheme.transitions.values())
        operations.append(MarkovStep(scope.index, scheme.names, rates, second_order, aliases=aliases))
    for group in (block for block in independent if isinstance(block, blocks.Group)):
        operations += advance_group(scope, group, h, second_order)
    return operations


def advance_group(
    scope: Scope,
    group: blocks.Group,
    h: Expr,
    second_order: bool,
    concentrations: Collection[str] = (),
    computed: Mapping[Expr, Expr] | None = None,
) -> list[Operation]:
    """Return the operations for coupled states. `computed` maps subexpressions to the buffers that hold them."""

    def assign(formulas: Mapping[str, Expr]) -> list[Operation]:
        values = list(formulas.values())
        return scope.assign(
            dict(zip(formulas, replace_all_nodes(values, computed) if computed else values, strict=True))
        )

    def simplify(formulas: Sequence[Expr]) -> list[Expr]:
        return simplify_rates(formulas, group.names, scope.space.is_static, computed or ())

    if len(group.names) == 1:
        (name,), (rate,) = group.names, group.rates
        slope = _differentiate_rate(rate, [name])[name]
        return assign({name: advance_scalar(name, rate, slope, h, second_order, name in concentrations)})
    start = scope.assign({_REMAINING.name: ONE, _SUBSTEP.name: ONE, _IS_FINAL.name: ZERO})
    body = assign(_try_substep(group, h, second_order, concentrations, simplify))
    return [*start, Loop(Ref(scope.index, _REMAINING.name), tuple(body))]


def advance_scalar(name: str, rate: Expr, slope: Expr, h: Expr, second_order: bool, is_concentration: bool) -> Expr:
    """Return the new value of an uncoupled state. `slope` is the derivative of its `rate` with respect to it."""
    change = rate * (h * apply("exprel", slope * h)) if second_order else rate / (1 / h - slope)
    return apply("positive_sum", symbol(name), change) if is_concentration else symbol(name) + change


def _differentiate_rate(rate: Expr, names: Iterable[str]) -> dict[str, Expr]:
    """The derivative of a root is infinite at zero, and would freeze the state there, so it then counts as zero."""
    powers = (node for node in walk([rate]) if node.op in ("sqrt", "pow"))
    roots = (x for x in powers if not (x.op == "pow" and x.args[1].is_constant and x.args[1].value >= 1))
    singular = frozenset().union(*(root.args[0].symbols for root in roots))
    slopes = {name: derivative(rate, name) for name in names}
    return {
        name: apply("select", apply("less", abs(slope), math.inf), slope, 0) if name in singular else slope
        for name, slope in slopes.items()
    }


def _compute_fraction(block: blocks.Relaxation, h: Expr, second_order: bool) -> Expr:
    """Return the fraction of the way to the steady state. Each form stays finite where the given tau or rate is 0."""
    if second_order:
        return -apply("expm1", -h * block.rate)
    return h / (block.tau + h) if block.rate.op == "div" else block.rate / (block.rate + 1 / h)


def _try_substep(
    group: blocks.Group, h: Expr, second_order: bool, concentrations: Collection[str], simplify: Simplifier
) -> dict[str, Expr]:
    """Return the assignments of one attempt. It is rejected and halved if a state would become negative."""
    states = [symbol(name) for name in group.names]
    pairs = list(zip(group.names, simplify(group.rates), strict=True))
    is_depleted = {name: _test_depletion(name, rate, h) if name in concentrations else ZERO for name, rate in pairs}
    active = blocks.Group(group.names, tuple(apply("select", is_depleted[name], 0, rate) for name, rate in pairs))
    is_empty = apply("equal", _SUBSTEP * h, 0)  # as in a lane that has finished
    changes = _compute_implicit_changes(active, apply("select", is_empty, 1, _SUBSTEP * h), second_order, simplify)
    becomes_negative = [
        apply("less", state + change, 0) * apply("less_equal", 0, state)
        for state, change in zip(states, changes, strict=True)
    ]
    is_rejected = apply("select", _IS_FINAL + is_empty, 0, sum_pairwise(becomes_negative))
    formulas = {}
    for state, change, is_negative in zip(states, changes, becomes_negative, strict=True):
        after = state + change
        if state.name in concentrations:
            after = apply("rarely", is_negative, apply("positive_sum", state, change), after)
            after = apply("select", is_depleted[state.name], TRACE, after)
        formulas[state.name] = apply("select", is_rejected + is_empty, state, after)

    remaining = apply("select", is_rejected, _REMAINING, _REMAINING - _SUBSTEP)
    is_final = apply("select", is_rejected, apply("less_equal", _SUBSTEP, _MIN_SUBSTEP), 0)
    retry = apply("select", is_final, _REMAINING, 0.5 * _SUBSTEP)
    substep = apply("select", is_rejected, retry, apply("min", 2 * _SUBSTEP, remaining))
    return formulas | {_IS_FINAL.name: is_final, _SUBSTEP.name: substep, _REMAINING.name: remaining}


def _test_depletion(name: str, rate: Expr, h: Expr) -> Expr:
    """Return the test that a concentration is about to pass zero, both at its present `rate` and at its rate at zero.

    It then stays at zero. Otherwise the other states of its block would follow it to a negative value.
    """
    at_present, at_zero = (
        apply("less", symbol(name) + x * (2 * _MIN_SUBSTEP * h), 0) for x in (rate, substitute(rate, {name: TRACE}))
    )
    return apply("rarely", at_present, at_zero, 0)


def _compute_implicit_changes(group: blocks.Group, h: Expr, second_order: bool, simplify: Simplifier) -> list[Expr]:
    """Return D k, where (J - D / h) k + f = 0, J is the Jacobian of the rates f, and D holds the implicit weights."""
    columns = {name: index for index, name in enumerate(group.names)}
    slopes = {
        (row, columns[name]): slope
        for row, rate in enumerate(group.rates)
        for name, slope in _differentiate_rate(rate, sorted(filter(columns.__contains__, rate.symbols))).items()
    }
    matrix = dict(zip(slopes, simplify(list(slopes.values())), strict=True))
    weights = []
    for index in range(len(group.names)):
        slope = matrix.get((index, index), ZERO)
        weights.append(compute_implicit_weight(slope * h) if second_order else ONE)
        matrix[index, index] = slope + weights[-1] * (-1 / h)
    return [weight * k for weight, k in zip(weights, solve_linear_system(matrix, group.rates), strict=True)]
