"""Compiles a learning rule for learning.pxi."""

import math

from ..._core import kernels
from ..._core.records import LearningLayout
from ..._methods.learning import EVENT_INPUTS, PARAMETERS, build_stdp_rule
from .formula_program import compile_formulas


def create_rule_evaluators(layout: LearningLayout) -> list[kernels.FormulaEvaluator]:
    """Return one for each update. Its inputs are those of an event, and then the parameters that are arrays."""
    constants = dict(zip(PARAMETERS, layout.constants.tolist(), strict=True))
    inputs = (*EVENT_INPUTS, *(name for name, value in constants.items() if math.isnan(value)))
    rule = build_stdp_rule(exponent if (exponent := constants["weight_exponent"]) in (0, 1) else None)
    programs = (compile_formulas(outputs, None, inputs) for outputs in rule)
    return [program.bind([constants[name] for name in program.parameter_names]) for program in programs]
