"""The `System` of a membrane, which is shared by all membranes whose values satisfy the same assumptions."""

import collections
import dataclasses
import functools
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..description.fields import Number, PerCompartment
from ..description.membrane import Membrane
from ..formula.assumptions import Assumptions, decide, decide_sign, resolve_conditions
from ..formula.expression import ZERO, Expr, evaluate, evaluate_all, substitute, symbol
from .blocks import Group
from .structure import Structure, get_structure
from .system import System

NEUTRAL_VALUES = (0.0, 1.0, -1.0)  # they are folded, since they remove terms or operations
_MAX_VARIANTS = 8  # of one structure and pattern of neutral values
_RANK_TOLERANCE = 1e-13

type _Values = tuple[Number | None, ...]  # for each of `Structure.parameter_names`; None for a non-zero linear one


def get_system(membrane: Membrane, receptor_ions: frozenset[str] = frozenset()) -> System:
    """Return the cached system of `membrane`."""
    structure, numbers = get_structure(membrane), membrane._contents.symbol_table.numbers
    linear_names = {name for name in structure.linear_names if type(numbers[name]) is not float or numbers[name]}
    values: Any = tuple([None if name in linear_names else numbers[name] for name in structure.parameter_names])
    if not (membrane._shape and any(isinstance(value, np.ndarray | PerCompartment) for value in values)):
        return _find_cached_system(structure, values, receptor_ions)
    systems = _batch_systems.setdefault(membrane, {})
    if receptor_ions not in systems:
        systems[receptor_ions] = _find_system(structure, values, receptor_ions)
    return systems[receptor_ions]


def _find_system(structure: Structure, values: _Values, receptor_ions: frozenset[str]) -> System:
    """Return a system whose assumptions hold for `values`, and so equals the one that would be built for them."""
    pattern: tuple[Any, ...] = tuple([x if isinstance(x, float) and x in NEUTRAL_VALUES else type(x) for x in values])
    variants = _get_variants(structure, pattern, receptor_ions)
    parameters = {name: x for name, x in zip(structure.parameter_names, values, strict=True) if x is not None}
    for assumptions, system in list(variants):
        if assumptions.hold_for(parameters):
            return system
    variants.appendleft(variant := _build_system(structure, parameters, receptor_ions))
    return variant[1]


_find_cached_system = functools.lru_cache(maxsize=64)(_find_system)
_batch_systems: weakref.WeakKeyDictionary[Membrane, dict[frozenset[str], System]] = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=64)
def _get_variants(*_key: Hashable) -> collections.deque[tuple[Assumptions, System]]:
    return collections.deque(maxlen=_MAX_VARIANTS)


def _build_system(
    structure: Structure, parameters: Mapping[str, Number], receptor_ions: frozenset[str]
) -> tuple[Assumptions, System]:
    """Fold only the parameters on whose exact values the structure of the equations depends."""
    floats = {name: value for name, value in parameters.items() if isinstance(value, float)}
    folded = {name: value for name, value in floats.items() if value in NEUTRAL_VALUES}
    known = {name: x for name, x in parameters.items() if name not in folded and not isinstance(x, PerCompartment)}
    assumptions = Assumptions(known)

    def fold_parameters(formula: Expr) -> None:
        for name in sorted(formula.symbols & floats.keys()):
            folded[name] = decide(evaluate, symbol(name), assumptions, floats[name])

    def build() -> System:
        return System(
            dataclasses.replace(structure.form, parameters=folded),
            runtime_names=tuple(name for name in structure.parameter_names if name not in folded),
            kinetic_names=frozenset(floats.keys() - folded.keys()),
            assumptions=assumptions,
            receptor_ions=receptor_ions,
        )

    for term, is_exponent in structure.parameter_terms:
        term = resolve_conditions(substitute(term, folded), assumptions, floats.keys())
        if term.symbols and term.symbols <= floats.keys():
            is_zero = bool(term.args) and not decide_sign(term, assumptions).is_nonzero
            if is_zero or (is_exponent and decide(_is_half_integer, term, assumptions, False)):
                fold_parameters(term)
    system = build()
    rates = _collect_coupled_rates(system)
    if not rates.symbols.isdisjoint(system.kinetic_names) and decide(_has_special_rank, rates, assumptions, True):
        fold_parameters(rates)
        system = build()
    assumptions.freeze()
    return assumptions, system


def _is_half_integer(exponent: Expr, values: Mapping[str, Any]) -> bool:
    return bool(evaluate(exponent, values) % 0.5 == 0)


def _collect_coupled_rates(system: System) -> Expr:
    """Return the total current and the rates of all groups, as the arguments of one expression."""
    groups = [block for block in (*system.pools, *system.kinetics) if isinstance(block, Group)]
    total_current = sum((symbol(current.name) for current in system.currents), start=ZERO)
    return Expr("tuple", (total_current, *(rate for group in groups for rate in group.rates)), 0.0, "")


def _has_special_rank(rates: Expr, values: Mapping[str, Any]) -> bool:
    """Return whether `rates.args` conserve a linear sum that depends on a coincidence among the float `values`.

    The symbolic search finds only the sums that hold for all values of the symbols. So the rank of the rates at
    arbitrary states is compared with their rank for perturbed parameters.
    """
    names, sample_count = sorted(rates.symbols), len(rates.args) + 2
    noise = np.sin(np.arange(len(names) * (sample_count + 1)) ** 2.0).reshape(len(names), -1)
    samples = {
        name: value * np.array([[1], [1 + 0.01 * row[0]]])
        if isinstance(value := values.get(name), float)
        else 1 + row[1:] / 2
        for name, row in zip(names, noise, strict=True)
    }
    matrices = np.empty((2, len(rates.args), sample_count))
    for index, rate in enumerate(evaluate_all(rates.args, samples)):
        matrices[:, index] = np.where(np.isfinite(rate), rate, 0)
    matrices /= np.abs(matrices).max(axis=-1, keepdims=True) + 1e-300
    rank, generic_rank = (np.linalg.svd(matrices, compute_uv=False) > _RANK_TOLERANCE).sum(axis=-1)
    return bool(rank < generic_rank)
