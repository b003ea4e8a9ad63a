"""Evaluating formulas without NumPy's overhead for each operation, where every symbol has a single value."""

import functools
from collections.abc import Mapping
from typing import Any

from ...formula.expression import Expr, collect_symbols, evaluate_all
from .formula_program import compile_formulas


def evaluate_formulas(formulas: tuple[Expr, ...], values: Mapping[str, Any]) -> list[Any]:
    """As `evaluate_all`, but the results are floats if each symbol of `formulas` has one element in `values`."""
    try:
        scalars = {name: x if type(x := values[name]) is float else x.item() for name in _collect_symbols(formulas)}
    except ValueError:  # an array with several elements
        return evaluate_all(formulas, values)
    program = compile_formulas(formulas)
    return program.bind([scalars[name] for name in program.parameter_names]).evaluate(scalars.get("v", 0.0))


_collect_symbols = functools.lru_cache(maxsize=256)(collect_symbols)
