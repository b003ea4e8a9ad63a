"""The steady state and time constant of a gate as functions of V: their evaluation and their range checks."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, unknown_name
from ..formula.expression import (
    ZERO,
    Expr,
    apply,
    collect_symbols,
    evaluate,
    evaluate_all,
    substitute_all,
    symbol,
    walk,
)
from ..formula.parser import parse
from .fields import GEOMETRY, PerCompartment, batch_shapes
from .markov import Markov, rate_name
from .part import Part
from .symbol_table import SymbolTable
from .values import Floats, Value, batch_shape, number

type SampleCheck = Callable[..., "Report"]  # takes a name, sampled curves and V

NEVER_ZERO = 1e-200  # 1/ms; keeps a gate whose rates are both zero from dividing by zero

_CHECKED_POTENTIALS = np.linspace(-100.0, 50.0, 61)  # mV
_QUICK_POTENTIALS = _CHECKED_POTENTIALS - np.copysign(1e-6, _CHECKED_POTENTIALS)  # off the removable singularities
_CHECKED_MEMBERS = 4096  # of a larger batch, an even sample is checked
_WARNING_MARGIN = 0.5  # a steady state further than this from 0 to 1 gets a warning
_ROUNDING_TOLERANCE = 1e-9  # by which a gate may be negative where a model rests or starts
GATE_TOLERANCE = 0.01  # by which a gate may leave its range during a run, as fitted formulas do


class Report(NamedTuple):
    """The findings of a check that did not raise."""

    warning: str = ""
    upper_bound: float | None = None  # of a gate that leaves its range at some potentials: 1 for rates, else inf
    is_local: bool = False  # the check is incomplete without the values of each compartment


class Curves(NamedTuple):
    """They include the temperature factor and `rate_scale`. Each of the user's formulas is marked as a "limit"."""

    inf: Expr
    tau: Expr  # ms
    alpha: Expr  # 1/ms
    beta: Expr

    @classmethod
    def from_fields(cls, gate: str, fields: Collection[str], instantaneous: bool, speed: Expr) -> Self:
        given = {field: apply("limit", symbol(f"{gate}.{field}")) for field in fields}
        speed = speed * given["rate_scale"]
        if "alpha" in given:
            alpha, beta = given["alpha"], given["beta"]
            tau = 1 / ((alpha + beta) * speed)
            return cls(alpha / (alpha + beta + NEVER_ZERO), ZERO if instantaneous else tau, alpha * speed, beta * speed)
        inf, tau = given["inf"], given.get("tau", ZERO) / speed
        return cls(inf, ZERO if instantaneous else tau, inf / tau, (1 - inf) / tau)


class GateContext(NamedTuple):
    """The symbols and the temperature factor of the channel that contains a gate."""

    symbol_table: SymbolTable
    prefix: str  # "na.", or nothing for a gate by itself
    speed: Expr  # due to temperature

    def evaluate(self, gate: Part, curve: Expr, v: ArrayLike, keywords: Mapping[str, object]) -> Floats:
        """`keywords` give or override values by the names that the gate's formulas use."""
        texts = (parse(text) for text in gate._fields().values() if isinstance(text, str))
        formula_names = {"temperature"}.union(*(text.symbols for text in texts)) - {"v"}
        given = {}
        for name, value in keywords.items():
            flat = self._resolve_keyword(gate, name)
            if name not in formula_names and flat not in self.symbol_table.inline_definitions(curve).symbols:
                raise unknown_name("keyword", name, sorted(formula_names))
            given[flat] = number(name, value)
        expression, known = self.symbol_table.prepare_evaluation(curve, given)
        known["v"] = np.asarray(v if getattr(v, "size", None) == 0 else number("v", v, "mV"), dtype=float)
        if missing := expression.symbols - known.keys():
            raise ModelError(f"{self.prefix}{gate.name}: unknown name {min(missing)!r}; give its value as a keyword")
        used = {name: known[name] for name in expression.symbols | {"v"}}
        result: Floats = evaluate(expression, used) + np.zeros(batch_shape(batch_shapes(used)))
        return result

    def _resolve_keyword(self, gate: Part, name: str) -> str:
        candidates = (f"{self.prefix}{gate.name}.{name}", self.prefix + name)
        return self.symbol_table.resolve_alias(next((flat for flat in candidates if flat in self.symbol_table), name))


def check_gate(
    name: str, curves: Curves, given_by_rates: bool, symbol_table: SymbolTable, local_values: Mapping[str, Floats]
) -> Report:
    """`local_values`, if not empty, has the parameters and geometry, with a last axis of compartments."""
    expressions, values = _prepare_curves([curves.inf, curves.tau], symbol_table, local_values)
    report = _check(_check_rate_gate_samples if given_by_rates else _check_gate_samples, name, expressions, values)
    return report._replace(is_local=_is_local(expressions, symbol_table))


def check_gate_values(gates: Collection[str], state: Mapping[str, Floats]) -> None:
    """Refuse a resting or starting `state` in which one of `gates` is negative."""
    for name in gates:
        if (is_negative := np.less(state[name], -_ROUNDING_TOLERANCE)).any():
            values, v, is_negative = np.broadcast_arrays(state[name], state["v"], is_negative)
            where = f"at {v[is_negative][0]:g} mV, where the model rests, starts or is held"
            raise make_range_error(name, values[is_negative][0], where)


def make_range_error(gate: str, value: float, where: str) -> ModelError:
    problem = "is negative" if value < 0 else "has a negative rate, and exceeds 1"
    return ModelError(
        f"the gate {gate} {problem} ({value:.3g}) {where}; correct its formula, or bound it with max(0, ...)"
    )


def check_scheme(name: str, scheme: Markov, symbol_table: SymbolTable, local_values: Mapping[str, Floats]) -> Report:
    """Check its rates, and that no rate of zero disconnects it in one member of a batch or in one compartment."""
    flat_names = [f"{name}.{rate_name(pair)}" for pair in scheme.transitions]
    for flat in flat_names:
        _check(_check_rate_samples, flat, *_prepare_curves([apply("limit", symbol(flat))], symbol_table, local_values))
    rates, values = _prepare_curves([symbol(flat) for flat in flat_names], symbol_table, local_values)
    arrays = {flat: x for flat, x in values.items() if flat not in symbol_table.concentrations}
    for member in find_zero_patterns(rates, arrays):
        member_rates = zip(scheme.transitions, substitute_all(rates, member), strict=True)
        where = " and ".join(f"{flat} is {value:g}" for flat, value in member.items())
        owner = f"scheme {name} where {where}" if where else f"scheme {name}"
        scheme._check_connected(owner, [pair for pair, rate in member_rates if rate is not ZERO])
    return Report(is_local=_is_local(rates, symbol_table))


class QuickCheck:
    """A sufficient test of a gate or a scheme whose parameters are floats. It needs no symbolic work on their values.

    `curves` are a gate's steady state and time constant, unless they `are_rates` or factors of rates.
    """

    def __init__(self, curves: Sequence[Expr], are_rates: bool, symbol_table: SymbolTable) -> None:
        self._curves, self._are_rates = substitute_all(curves, symbol_table.definitions), are_rates
        starts = {name: symbol_table.inline_definitions(x).name for name, x in symbol_table.concentrations.items() if x}
        self._flat_names = {name: starts.get(name, name) for curve in self._curves for name in curve.symbols - {"v"}}
        self.names = frozenset(self._flat_names.values())  # of the parameters that any check of these curves reads

    def is_passed(self, numbers: Mapping[str, object]) -> bool:
        values = {name: numbers.get(flat) for name, flat in self._flat_names.items()}
        if not all(isinstance(value, float) for value in values.values()):
            return False
        samples = map(np.asarray, evaluate_all(self._curves, {**values, "v": _QUICK_POTENTIALS}))
        if self._are_rates:
            return all(rate.min() >= 0 and 0 < rate.max() < np.inf for rate in samples)
        inf, tau = samples
        return bool(-GATE_TOLERANCE <= inf.min() <= 1 and 0 <= inf.max() <= 1 + GATE_TOLERANCE and tau.min() >= 0)


def _is_local(curves: tuple[Expr, ...], symbol_table: SymbolTable) -> bool:
    names = (name for curve in curves for name in curve.symbols)
    return any(name in GEOMETRY or isinstance(symbol_table.numbers.get(name), PerCompartment) for name in names)


def find_zero_patterns(rates: Collection[Expr], arrays: Mapping[str, Any]) -> Iterator[dict[str, float]]:
    """Yield the values of one member for each pattern of zeros that `arrays` give to the parts of `rates`."""
    if not arrays:
        yield {}
        return
    members = dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    parts = [node for node in walk(rates) if node.symbols and node.symbols <= arrays.keys()]
    zeros = np.stack([value.ravel() == 0 for value in evaluate_all(parts, members)], axis=-1)
    remaining = np.arange(len(zeros))
    while len(remaining):
        yield {flat: float(array.flat[remaining[0]]) for flat, array in members.items()}
        remaining = remaining[np.any(zeros[remaining] != zeros[remaining[0]], axis=-1)]


def _prepare_curves(
    curves: list[Expr], symbol_table: SymbolTable, local_values: Mapping[str, Floats]
) -> tuple[tuple[Expr, ...], dict[str, Value]]:
    """Return the regularized curves, and the known values of their remaining symbols."""
    given = {name: values for name, values in local_values.items() if name not in symbol_table.formulas}
    expressions, curve_values = zip(*(symbol_table.prepare_evaluation(curve, given) for curve in curves), strict=True)
    known = {name: value for mapping in curve_values for name, value in mapping.items()}
    names = collect_symbols(expressions)
    return expressions, {name: known[name] for name in sorted(names & known.keys())}


def _check(check_samples: SampleCheck, name: str, curves: tuple[Expr, ...], values: Mapping[str, Any]) -> Report:
    """Curves that depend on a symbol without a value are skipped."""
    if any(curve.symbols.difference(values, ["v"]) for curve in curves):
        return Report()
    if any(isinstance(value, np.ndarray) for value in values.values()):
        return check_samples(name, *_sample_curves(curves, values))
    return _check_cached(check_samples, name, curves, tuple(values.items()))


@functools.lru_cache(maxsize=1024)  # a loop over other parameters repeats the same curves
def _check_cached(
    check_samples: SampleCheck, name: str, curves: tuple[Expr, ...], values: tuple[tuple[str, float], ...]
) -> Report:
    return check_samples(name, *_sample_curves(curves, dict(values)))


def _sample_curves(curves: tuple[Expr, ...], values: Mapping[str, Value]) -> list[Any]:
    """Return samples of the curves and then of V, with a row for each member."""
    members = np.broadcast_arrays(*values.values())
    sample = {n: m.flat[:: -(-m.size // _CHECKED_MEMBERS)][:, None] for n, m in zip(values, members, strict=True)}
    samples = evaluate_all(curves, sample | {"v": _CHECKED_POTENTIALS})
    return list(np.atleast_2d(*np.broadcast_arrays(*samples, _CHECKED_POTENTIALS)))


def _check_gate_samples(name: str, inf: Floats, tau: Floats, v: Floats, given_by_rates: bool = False) -> Report:
    if np.any(tau < 0):
        raise ModelError(f"{name}: tau is negative ({tau[tau < 0][0]:g} ms) at {v[tau < 0][0]:g} mV")
    for field, undefined in (("steady state", ~np.isfinite(inf)), ("tau", np.isnan(tau))):
        if undefined.all(axis=-1).any():
            raise ModelError(f"{name}: the {field} is not finite at any potential from -100 to 50 mV")
    if (inf < 0).all(axis=-1).any() or (given_by_rates and (inf > 1).all(axis=-1).any()):
        what = "alpha or beta" if given_by_rates else "the steady state"
        raise ModelError(f"{name}: {what} is negative at every potential from -100 to 50 mV; check its signs")
    inf = np.where(np.isfinite(inf), inf, 0.5)
    upper_bound = 1.0 if given_by_rates else np.inf  # above 1, alpha / (alpha + beta) has a negative rate
    is_in_range = inf.min() >= -GATE_TOLERANCE and inf.max() <= upper_bound + GATE_TOLERANCE
    report = Report(upper_bound=None if is_in_range else upper_bound)
    worst = np.abs(inf - 0.5).argmax()
    if abs(inf.flat[worst] - 0.5) <= 0.5 + _WARNING_MARGIN:
        return report
    extreme = f"the steady state reaches {inf.flat[worst]:.3g} at {v.flat[worst]:g} mV"
    return report._replace(warning=f"{name}: {extreme}, and a gate belongs between 0 and 1; check its formula")


_check_rate_gate_samples = functools.partial(_check_gate_samples, given_by_rates=True)


def _check_rate_samples(name: str, rate: Floats, v: Floats) -> Report:
    if np.any(rate < 0):
        raise ModelError(f"the rate {name} is negative ({rate[rate < 0][0]:g}/ms) at {v[rate < 0][0]:g} mV")
    if (~np.isfinite(rate)).all(axis=-1).any():
        raise ModelError(f"the rate {name} is not finite at any potential from -100 to 50 mV")
    return Report()
