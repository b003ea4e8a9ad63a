"""Splitting a point mechanism that reads `v_pre` into the equations of a graded synapse or of a gap junction."""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ...formula.algebra import factors_of, product_of
from ...formula.calculus import derivative
from ...formula.expression import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    V,
    apply,
    collect_symbols,
    constant,
    evaluate,
    inlined,
    replace_nodes,
    substitute,
    substitute_all,
    symbol,
    walk,
)
from ...formula.parser import parse
from ...formula.printer import format_formulas, make_unique_name
from ..fields import PRE_SUFFIX, V_PRE, Formula, PerCompartment
from ..imported import ImportedMechanism
from ..mechanism import NONSPECIFIC, Mechanism
from ..symbol_table import regularize_limits
from ..values import Floats, Value

SOURCE_NAME = "source"  # of the mechanism that runs in the presynaptic cell

_STATE_TABLES = ("states", "sets", "initial")
_DRIVING_FORCE = symbol("#driving force")


class GradedCurrent(NamedTuple):
    """The current activation * block * (v - reversal)."""

    activation: Expr  # of the states, V_PRE and parameters; µS
    block: Expr  # of v and parameters
    reversal: Expr  # of parameters


class VoltageBlock(NamedTuple):
    """A factor of the conductance that depends on the target's v, as the block of NMDA receptors by magnesium does."""

    formula: Expr
    arrays: Mapping[str, Floats]  # its other symbols, each starting with "#"


class PointerEquations:
    """The formulas of `mechanism`, inlined so that they read only its states, its `numbers` and external names."""

    def __init__(self, mechanism: Mechanism) -> None:
        self._mechanism = mechanism
        if not mechanism.point:
            raise self._make_error("is a density mechanism; it must be a POINT_PROCESS, or have point=True")
        if mechanism.on_event or (isinstance(mechanism, ImportedMechanism) and mechanism.due):
            raise self._make_error("also handles events, which such a connection does not deliver")
        if ions := mechanism.currents.keys() - {NONSPECIFIC}:
            raise self._make_error(f"carries the ion {min(ions)}; only a nonspecific current is supported")
        if isinstance(mechanism, ImportedMechanism) and mechanism.temperature is not None:
            raise self._make_error("depends on the temperature, which is not supported")
        if isinstance(mechanism, ImportedMechanism) and mechanism.random:
            raise self._make_error("draws random numbers, which such a connection does not support")
        self.numbers: dict[str, Value] = {}
        formulas = {}
        for name, value in {**mechanism.parameters, **mechanism.define}.items():
            if isinstance(value, str):
                formulas[name] = parse(value)
            elif not isinstance(value, PerCompartment):
                self.numbers[name] = value
        self.inputs: dict[str, str] = {}  # the states of the presynaptic cell that it reads, by the name of their copy
        for name in (name for name in mechanism._presynaptic_names if name != V_PRE):
            copy_name = make_unique_name(name.replace(".", "__"), {*mechanism._locals, *self.inputs, name})
            self.inputs[copy_name], formulas[name] = name.removesuffix(PRE_SUFFIX), symbol(copy_name)
        self._definitions = inlined(formulas)
        self.current = self._inline("the current", mechanism.currents.get(NONSPECIFIC, 0.0), "v")

    def compute_junction_conductance(self) -> Value:
        """Return g, µS, if the current is g * (v - v_pre)."""
        conductance = derivative(self.current, V.name)
        variables = self.current.symbols.difference(self.numbers, [V.name, V_PRE])
        variables |= {name for name in (V.name, V_PRE) if not _is_affine(self.current, name)}
        if variables := variables | conductance.symbols.difference(self.numbers):
            raise self._make_error(
                f"is not ohmic: its conductance depends on {min(variables)}. "
                f"A GapJunction needs the current g * (v - {V_PRE}), with a constant g"
            )
        value: Value = evaluate(conductance, self.numbers)
        for v, v_pre in ((0.0, 0.0), (0.0, -1.0)):
            current = evaluate(self.current, {**self.numbers, V.name: v, V_PRE: v_pre})
            if not np.allclose(current, value * (v - v_pre), rtol=1e-12, atol=0):
                raise self._make_error(f"is not a gap junction: its current is not g * (v - {V_PRE})")
        return value

    @functools.cached_property
    def graded_current(self) -> GradedCurrent:
        remainder, block = self._split_block(self.current)
        for node in (x for x in walk([remainder]) if self._is_postsynaptic(x) and _is_affine(x, V.name)):
            current = replace_nodes(remainder, {node: _DRIVING_FORCE})
            if _is_affine(current, _DRIVING_FORCE.name) and substitute(current, {_DRIVING_FORCE.name: ZERO}) is ZERO:
                activation, inner_block = self._split_block(derivative(current, _DRIVING_FORCE.name))
                if V.name not in activation.symbols:
                    slope = derivative(node, V.name)
                    quotient = -substitute(node, {V.name: ZERO}) / slope
                    reversal = next((x for x in node.args if x is not V and node in (V - x, x - V)), quotient)
                    return GradedCurrent(activation * slope, block * inner_block, reversal)
        raise self._make_error(
            "is not a graded synapse: its current must be g * block * (v - reversal), where g depends only on the "
            "source cell and the states, block only on v, and reversal on neither. "
            f"Give g * (v - {V_PRE}) to a GapJunction"
        )

    def build_source_mechanism(self) -> tuple[Mechanism, str]:
        """Return the part that runs in the presynaptic cell, where `v_pre` is v, and its name of the activation."""
        mechanism = self._mechanism
        keys = [(table, state) for table in _STATE_TABLES for state in getattr(mechanism, table)]
        formulas = [self._inline(f"the state {state}", getattr(mechanism, table)[state]) for table, state in keys]
        formulas = substitute_all([*formulas, self.graded_current.activation], {V_PRE: V})
        read_names = collect_symbols(formulas)
        parameters = {name: value for name, value in self.numbers.items() if name in read_names}
        self._check_shared(parameters)
        local_names = {*mechanism._locals, *self.inputs}
        new_names = (name for index in itertools.count(1) if (name := f"_{index}") not in local_names)
        texts, definitions = format_formulas(formulas, {}, lambda: next(new_names))
        tables: dict[str, dict[str, Formula]] = {table: {} for table in _STATE_TABLES}
        for (table, state), formula in zip(keys, formulas, strict=False):
            tables[table][state] = texts[formula]
        activation = make_unique_name("activation", local_names)
        source = Mechanism(
            SOURCE_NAME,
            states=tables["states"] | dict.fromkeys(self.inputs, 0.0),
            sets=tables["sets"],
            initial=tables["initial"],
            define={**definitions, activation: texts[formulas[-1]]},
            parameters=parameters,
        )
        return source, f"{SOURCE_NAME}.{activation}"

    def build_block(self) -> VoltageBlock | None:
        if (formula := self.graded_current.block) is ONE:
            return None
        numbers = {name: value for name, value in self.numbers.items() if name in formula.symbols}
        self._check_shared(numbers)
        scalars = {name: value for name, value in numbers.items() if isinstance(value, float)}
        arrays = {name: value for name, value in numbers.items() if isinstance(value, np.ndarray)}
        formula = regularize_limits(apply("limit", substitute(formula, scalars)), arrays, ())
        formula = substitute(formula, {name: symbol(f"#{name}") for name in arrays})
        return VoltageBlock(formula, {f"#{name}": value for name, value in arrays.items()})

    def _check_shared(self, parameters: Mapping[str, Value]) -> None:
        for name, value in parameters.items():
            if np.shape(value)[-1:] > (1,):
                raise self._make_error(
                    f"shares {name} among its connections, so an array needs a last axis of length 1; scale each "
                    "connection with weight=, or give other values a projection of their own"
                )

    def _split_block(self, product: Expr) -> tuple[Expr, Expr]:
        """Return the product of the other factors, and that of the nonlinear functions of v alone."""
        factors = factors_of(product)
        blocks = {x: n for x, n in factors.items() if self._is_postsynaptic(x) and (n < 0 or not _is_affine(x, V.name))}
        return product_of({x: n for x, n in factors.items() if x not in blocks}), product_of(blocks)

    def _is_postsynaptic(self, formula: Expr) -> bool:
        return V.name in formula.symbols and not formula.symbols.difference(self.numbers, [V.name])

    def _inline(self, owner: str, value: Formula, *allowed_names: str) -> Expr:
        if not isinstance(value, str | float):
            raise self._make_error(f"has an array for {owner}; give it as a parameter")
        formula = substitute(parse(value), self._definitions) if isinstance(value, str) else constant(value)
        if "pi" not in self._mechanism._locals:
            formula = substitute(formula, {"pi": np.pi})
        if external := formula.symbols.difference(
            self.numbers, self._mechanism.states, self.inputs, [V_PRE, "t", *allowed_names]
        ):
            name = min(external).removeprefix("#")
            raise self._make_error(f"reads {name} of the target cell in {owner}, which is not supported")
        return formula

    def _make_error(self, problem: str) -> ModelError:
        return ModelError(f"the mechanism {self._mechanism.name}, which joins two cells, {problem}")


def _is_affine(formula: Expr, name: str) -> bool:
    """Return whether `formula` is a * x + b in the symbol `name`, with no jump."""
    jumps = (node for node in walk([formula]) if node.op in (*COMPARISONS, "floor"))
    return all(name not in node.symbols for node in (derivative(formula, name), *jumps))
