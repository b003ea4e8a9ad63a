"""The time derivatives, bounds and error scales of the states that the adaptive method integrates."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ...._equations.blocks import Group, Relaxation, Scheme
from ...._equations.system import System
from ....description.values import Floats
from ....formula.algebra import factors_of, product_of
from ....formula.expression import (
    TIME,
    TRACE,
    ZERO,
    Expr,
    apply,
    collect_symbols,
    evaluate,
    evaluate_all,
    substitute,
    symbol,
)
from ....formula.linear_forms import simplify_rates
from ..emitter import MAX_RATE

_PROBE_STEP = 1e-9  # ms
_SAMPLE_POTENTIALS = np.linspace(-160, 100, 521)  # mV
_SPIKE_POTENTIALS = np.linspace(-70, 30, 21)  # mV
_STIFF_RATE = 300.0  # 1/ms; at most of those potentials, this limits explicit steps to 0.01 ms


class ErrorScale(NamedTuple):
    """The tolerance of a state y is accuracy * (floor + relative |y| + lag |dy/dt|)."""

    floor: float
    relative: float = 1.0
    lag: float = 1.0  # ms; an error during a fast change amounts to a small shift in time


VOLTAGE_SCALE = ErrorScale(1.0, 0.01)  # mV
_FRACTION_SCALE = ErrorScale(0.01, 0.1)
_OCCUPANCY_FACTOR = 10  # multiplies the floor of a fraction, since most states of a scheme do not conduct
_GENERIC_SCALE = ErrorScale(1e-7)  # for a state of unknown unit, whose tolerance is almost purely relative


class StateRates:
    """The derivatives of the states that are not constant. The formulas refer to currents by their symbols."""

    def __init__(self, system: System, is_fixed: Callable[[Expr], bool], values: Mapping[str, Floats]) -> None:
        self._system, self._is_fixed = system, is_fixed
        self.formulas: dict[str, Expr] = {}
        self.scales = find_kinetic_scales(system, values)
        self.relaxations: dict[str, tuple[Expr, Expr]] = {}  # the steady state and the rate, by name
        # The transition rates of schemes. Each is evaluated once, so that the fluxes conserve occupancy exactly.
        self.shared: list[Expr] = []
        for block in (*system.kinetics, *system.pools):
            if isinstance(block, Relaxation):
                self._add_relaxation(block)
            elif isinstance(block, Scheme):
                self._add_scheme(block)
            else:
                self._add_group(block)

        concentrations = (name for name in system.concentrations if name in self.formulas)
        self.resets = dict(system.resets)
        self.resets |= {name: apply("max", system.resets.get(name, symbol(name)), TRACE) for name in concentrations}
        self.needs_short_steps = TIME.name in collect_symbols(system.rates.values())
        self.needs_short_steps |= TIME.name in system.inline_algebraic(system.current).symbols
        for name, value in system.resets.items():
            if not is_fixed(substitute(value, {name: 0.0})):
                self.needs_short_steps = True
            elif name in self.formulas:
                self.relaxations.pop(name, None)
                self.formulas[name] = _stop_at_bound(name, self.formulas[name], value)

    def _add_relaxation(self, block: Relaxation) -> None:
        rate = apply("min", block.rate, MAX_RATE) if block.rate.op == "div" else block.rate
        self.relaxations[block.name] = block.inf, rate
        self.formulas[block.name] = (block.inf - symbol(block.name)) * rate

    def _add_scheme(self, block: Scheme) -> None:
        net_fluxes: dict[tuple[int, int], Expr] = {}  # from the lower index to the higher
        for (start, end), rate in block.transitions.items():
            factors = factors_of(rate, lambda node: not self._is_fixed(node))
            varying = product_of({factor: power for factor, power in factors.items() if not self._is_fixed(factor)})
            fixed = product_of({factor: power for factor, power in factors.items() if self._is_fixed(factor)})
            flux = fixed * (varying * symbol(block.names[start]))
            pair = min(start, end), max(start, end)
            net_fluxes[pair] = apply("add" if start < end else "sub", net_fluxes.get(pair, ZERO), flux)
            self.shared.append(varying)
        self.formulas |= dict.fromkeys(block.names, ZERO)
        for end, operation in ((1, "add"), (0, "sub")):
            for pair, flux in net_fluxes.items():
                name = block.names[pair[end]]
                self.formulas[name] = apply(operation, self.formulas[name], flux)

    def _add_group(self, block: Group) -> None:
        rates = simplify_rates(block.rates, block.names, self._is_fixed) if len(block.names) > 1 else block.rates
        for name, rate in zip(block.names, rates, strict=True):
            if rate is not ZERO or name in self._system.diffusion:
                is_pool = name in self._system.concentrations
                is_empty = apply("less_equal", symbol(name), TRACE)
                self.formulas[name] = apply("select", is_empty, apply("max", rate, 0), rate) if is_pool else rate
                self.scales[name] = _GENERIC_SCALE


def find_kinetic_scales(system: System, values: Mapping[str, Floats]) -> dict[str, ErrorScale]:
    """Return the scales of the states of relaxations and schemes. `values` has those of `system.kinetic_names`."""

    def find_scale(bound: Expr) -> ErrorScale:
        return _find_fraction_scale(bound, _get_kinetic_values(system, [bound], values))

    scales = {}
    for block in system.kinetics:
        is_gate = system.form.gates.issuperset(block.names)
        if isinstance(block, Relaxation):
            scales[block.name] = _FRACTION_SCALE if is_gate else find_scale(block.inf)
        elif isinstance(block, Scheme):
            initial = [system.initial[name] for name in block.names if name in system.initial]
            scale = _FRACTION_SCALE if is_gate or not initial else find_scale(sum(initial, start=ZERO))
            scales |= dict.fromkeys(block.names, scale._replace(floor=_OCCUPANCY_FACTOR * scale.floor))
    return scales


def has_stiff_scheme(system: System, values: Mapping[str, Floats]) -> bool:
    """Return whether a scheme has rates of V alone that are too fast for explicit steps."""
    schemes = (block for block in system.kinetics if isinstance(block, Scheme))
    rates = tuple(filter(system.is_function_of_v, (x for scheme in schemes for x in scheme.transitions.values())))
    return bool(rates) and _are_rates_stiff(rates, _get_kinetic_values(system, rates, values))


def _get_kinetic_values(
    system: System, formulas: Iterable[Expr], values: Mapping[str, Floats]
) -> tuple[tuple[str, float], ...]:
    names = {name for formula in formulas for name in formula.symbols & system.kinetic_names if name in values}
    return tuple([(name, values[name].item()) for name in sorted(names)])


@functools.lru_cache(maxsize=256)
def _are_rates_stiff(rates: tuple[Expr, ...], parameters: tuple[tuple[str, float], ...]) -> bool:
    samples = evaluate_all(rates, dict(parameters) | {"v": _SPIKE_POTENTIALS})
    return bool(np.mean(functools.reduce(np.fmax, samples) > _STIFF_RATE) > 0.5)


@functools.lru_cache(maxsize=256)
def _find_fraction_scale(bound: Expr, parameters: tuple[tuple[str, float], ...]) -> ErrorScale:
    """Return the scale of a state that stays below the largest value of `bound`.

    That value is rounded to a power of two, so that a small change of `parameters` seldom needs another plan. Any other
    symbol but V is taken as 1, so that a scale never depends on the other members of a batch.
    """
    values = dict.fromkeys(bound.symbols, 1.0) | dict(parameters) | {"v": _SAMPLE_POTENTIALS}
    maximum = np.clip(np.max(np.nan_to_num(abs(evaluate(bound, values)))), 1e-300, 1.0)
    return _FRACTION_SCALE._replace(
        floor=max(_FRACTION_SCALE.floor * 2 ** round(np.log2(maximum)), _GENERIC_SCALE.floor)
    )


def _stop_at_bound(name: str, rate: Expr, reset: Expr) -> Expr:
    """Return `rate`, or 0 where `reset` would undo the change of the state over _PROBE_STEP."""
    next_value = symbol(name) + _PROBE_STEP * rate
    return apply("select", apply("equal", substitute(reset, {name: next_value}), next_value), rate, 0)
