"""Prints formulas and operations on scalars as C++ functions, for the device library."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..._ir.intrinsics import Binomial
from ..._ir.operations import Loop, Map, Operation, Random
from ..._ir.program import IrBuilder, Program
from ...formula.expression import Expr, symbol
from .formulas import DOUBLE, FormulaPrinter
from .storage import Storage


def print_function(name: str, arguments: Sequence[str], result_type: str, results: Mapping[str, Expr]) -> str:
    """Return a function of an array of `arguments`, and the struct `result_type`, whose fields are `results`."""
    lines: list[str] = []
    printer = FormulaPrinter(Storage(_create_empty_program(), {0: {}}), 0, {}, lines)
    values = printer.print_assignments(results.items(), DOUBLE, lambda x: f"arguments[{arguments.index(x)}]")
    return "\n".join(
        [
            f"struct {result_type} {{ double {', '.join(results)}; }};",
            f"INLINE {result_type} {name}(const double (&arguments)[{len(arguments)}]) {{",
            *lines,
            f"return {{{', '.join(values)}}};\n}}",
        ]
    )


@functools.cache
def print_binomial_function() -> str:
    """Return `draw_binomial`, the expansion of `Binomial`, of the index and then the formulas of that operation."""
    program, lines, variables = _create_empty_program(), list[str](), dict[str, str]()
    printer = FormulaPrinter(Storage(program, {0: {}}), 0, {}, lines)
    key, counter, trials, probability, uniform = map(symbol, ("key", "counter", "trials", "probability", "uniform"))
    draw = Binomial(0, key, counter, 0, trials, probability, uniform, "result")
    arguments = [formula.name for formula in draw.get_formulas()]

    def get_variable(name: str) -> str:
        return name if name in arguments else variables.setdefault(name, f"b{len(variables)}")

    def print_operations(operations: Iterable[Operation]) -> None:
        for operation in operations:
            printer.names.clear()
            match operation:
                case Map(_, assignments):
                    values = printer.print_assignments(
                        assignments, DOUBLE, lambda x: printer.define(DOUBLE, get_variable(x))
                    )
                    lines.extend(f"{get_variable(x)} = {y};" for (x, _), y in zip(assignments, values, strict=True))
                case Random(_, key, counter, _, outputs):
                    call = f"draw_uniforms({get_variable(key.name)}, {get_variable(counter.name)}, index)"
                    result = printer.define("Uniforms", call)
                    lines.extend(f"{get_variable(x)} = {result}.values[{word}];" for word, x in enumerate(outputs))
                case Loop(condition, body):
                    lines.append(f"while ({get_variable(condition.name)} != 0) {{")
                    print_operations(body)
                    lines.append("}")

    print_operations(draw.expand(program))
    signature = f"OUTLINE double draw_binomial(int index, {', '.join(f'double {name}' for name in arguments)}) {{"
    return "\n".join(
        [signature, f"double {', '.join(variables.values())};", *lines, f"return {variables['result']};\n}}\n"]
    )


def _create_empty_program() -> Program:
    return IrBuilder(1.0, np.array([-1]), {"cell": np.array([0])}).finish()
