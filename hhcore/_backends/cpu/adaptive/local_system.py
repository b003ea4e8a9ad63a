"""Symbolic Gaussian elimination of the states of one slot from the linear system of a Rosenbrock stage."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from ...._core.records import GateRows, StagePrograms
from ....formula.calculus import derivative
from ....formula.elimination import find_elimination_order
from ....formula.expression import TIME, ZERO, Expr, symbol
from ....formula.linear_forms import simplify_rates, sum_pairwise
from ..program_builder import Code, ProgramBuilder
from ..workspace import Workspace

SHIFT, TIME_WEIGHT = symbol("@shift"), symbol("@lead")  # as in `Integration`
INWARD, PIVOT = "#inward", "#pivot"  # the rows of the right side (nA) and the diagonal (µS) of V's equation
_MAX_UNSIMPLIFIED_STATES = 3


def get_row_name(name: str, field: str) -> str:
    """Return the name of the row that holds `field`, one of `GateRows`, for the state `name`."""
    assert field in GateRows._fields
    return name if field == "value" else f"{name}@{field}"


def get_work_symbol(name: str) -> Expr:
    return symbol(get_row_name(name, "work"))


def get_slope_row_name(output: str, column: str) -> str:
    """Name the host's row for the derivative of the receptors' `output` by `column`, their states eliminated."""
    return f"{output}@by {column}"


def get_change_row_name(output: str) -> str:
    """Name the host's row for the change of the receptors' `output` that their own right sides cause."""
    return f"{output}@change"


def pack_stage_programs(builder: ProgramBuilder, programs: Sequence[Code]) -> StagePrograms:
    """Add `programs` to `builder`, and return them as the leading fields of the record."""
    spans: list[Any] = [builder.add_program(program) for program in programs]
    return StagePrograms(*spans)


class LocalSystem:
    """The stage equations of states with `rates`, which depend on `inputs` and determine `outputs`.

    `gates` are further states that depend only on V, and that the kernels eliminate. `receptor_inputs` maps each symbol
    to which receptors add to the variables on which that sum depends.
    """

    def __init__(
        self,
        space: Workspace,
        rates: Mapping[str, Expr],
        outputs: Mapping[str, Expr],
        inputs: Sequence[str],
        gates: Collection[str] = (),
        receptor_inputs: Mapping[str, Collection[str]] | None = None,
    ) -> None:
        self._space, self._inputs = space, inputs
        self._factor_names: dict[Expr, str] = {}
        self.factors: dict[str, Expr] = {}  # by row name, the values to compute at the start of a step
        formulas = {**rates, **outputs}
        # For each state and output: its row of the Jacobian, and the other terms of its right side.
        columns = _index_names([*rates, *inputs])
        self._jacobian = {name: _compute_gradient(formula, columns) for name, formula in formulas.items()}
        if len(rates) > _MAX_UNSIMPLIFIED_STATES:
            entries = [entry for name in rates for entry in self._jacobian[name].values()]
            simplified = iter(simplify_rates(entries, rates, space.is_invariant))
            self._jacobian |= {name: {column: next(simplified) for column in self._jacobian[name]} for name in rates}
        self._extra_terms = {
            name: TIME_WEIGHT * self._store_factor(derivative(formula, TIME.name)) for name, formula in formulas.items()
        }
        gate_indices = _index_names(gates)
        for name, formula in formulas.items():
            self._couple_gates(name, formula, gate_indices)
            self._couple_receptors(name, formula, receptor_inputs or {})
        self._eliminate(list(rates))

    def get_slope(self, output: str, column: str) -> Expr:
        """Return the derivative of `output` by the input `column`, after the elimination of the states."""
        return self._jacobian[output].get(column, ZERO)

    def eliminate_forward(
        self, rates: Mapping[str, Expr], outputs: Sequence[str]
    ) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """Return the eliminated right sides by work row, and the change that they cause in each of `outputs`."""
        sides: dict[str, Expr] = {}
        for name in self._inverses:
            sides[name] = self._build_right_side(name, get_work_symbol(name) + rates[name], sides)
        changes = {output: self._build_right_side(output, ZERO, sides) for output in outputs}
        return {get_work_symbol(name).name: side * self._inverses[name] for name, side in sides.items()}, changes

    def substitute_backward(self) -> dict[str, Expr]:
        """Return the increments of the states by work row. The work rows of the inputs must hold their increments."""
        increments = {name: get_work_symbol(name) for name in self._inputs}
        ranks = _index_names([*self._inputs, *reversed(self._upper)])
        for name, coefficients in reversed(self._upper.items()):
            columns = sorted(coefficients, key=ranks.__getitem__)  # the most recent increment is needed last
            increments[name] = sum((coefficients[x] * increments[x] for x in columns), start=get_work_symbol(name))
        return {
            get_work_symbol(name).name: increments[name]
            for name in self._upper
            if increments[name] is not get_work_symbol(name)
        }

    def _build_right_side(self, name: str, start: Expr, sides: Mapping[str, Expr]) -> Expr:
        terms = (multiplier * sides[other] for other, multiplier in self._lower[name].items())
        return sum_pairwise([start + self._extra_terms[name], *terms])

    def _couple_gates(self, name: str, formula: Expr, gates: Mapping[str, int]) -> None:
        for gate, slope in _compute_gradient(formula, gates).items():
            self._add_entry(name, "v", slope * symbol(get_row_name(gate, "v_sensitivity")))
            weight = slope * symbol(get_row_name(gate, "inverse_pivot"))
            if name == INWARD:  # the kernel adds this one itself
                self.factors[get_row_name(gate, "current_weight")] = weight
            else:
                self._extra_terms[name] += self._store_factor(weight) * get_work_symbol(gate)

    def _couple_receptors(self, name: str, formula: Expr, receptor_inputs: Mapping[str, Collection[str]]) -> None:
        for receptor_input, slope in _compute_gradient(formula, _index_names(receptor_inputs)).items():
            self._extra_terms[name] += self._store_factor(slope) * symbol(get_change_row_name(receptor_input))
            for column in receptor_inputs[receptor_input]:
                self._add_entry(name, column, slope * symbol(get_slope_row_name(receptor_input, column)))

    def _eliminate(self, states: Sequence[str]) -> None:
        indices = _index_names(states)
        pattern = [
            (indices[name], indices[column]) for name in states for column in self._jacobian[name] if column in indices
        ]
        self._inverses: dict[str, Expr] = {}
        self._upper: dict[str, dict[str, Expr]] = {}
        self._lower: dict[str, dict[str, Expr]] = {name: {} for name in self._jacobian}
        readers: dict[str, dict[str, None]] = {}  # the rows with an entry in each column
        for name, row in self._jacobian.items():
            for column in row:
                readers.setdefault(column, {})[name] = None
        for pivot in (states[index] for index in find_elimination_order(len(states), pattern)):
            pivot_row = self._jacobian.pop(pivot)
            inverse = 1 / (SHIFT - pivot_row.pop(pivot, ZERO))
            coefficients = {column: entry * inverse for column, entry in pivot_row.items()}
            self._inverses[pivot] = self._store_factor(inverse)
            self._upper[pivot] = {
                column: self._store_factor(coefficient) for column, coefficient in coefficients.items()
            }
            for name in filter(self._jacobian.__contains__, readers.get(pivot, ())):
                entry = self._jacobian[name].pop(pivot)
                self._lower[name][pivot] = self._store_factor(entry * inverse)
                for column, coefficient in coefficients.items():
                    self._add_entry(name, column, entry * coefficient)
                    readers[column][name] = None

    def _add_entry(self, name: str, column: str, value: Expr) -> None:
        self._jacobian[name][column] = self._jacobian[name].get(column, ZERO) + value

    def _store_factor(self, formula: Expr) -> Expr:
        """Return an expression for the value of `formula` at the start of the step, adding a row if it can change."""
        if self._space.is_invariant(formula):
            return formula
        if formula not in self._factor_names:
            self._factor_names[formula] = name = f"@factor{len(self._factor_names)}"
            self._space.add_row(name, 0.0)
            self.factors[name] = formula
        return symbol(self._factor_names[formula])


def _index_names(names: Iterable[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}


def _compute_gradient(formula: Expr, indices: Mapping[str, int]) -> dict[str, Expr]:
    """Return the non-zero derivatives by the names of `indices`, in that order."""
    names = sorted(filter(indices.__contains__, formula.symbols), key=indices.__getitem__)
    slopes = ((name, derivative(formula, name)) for name in names)
    return {name: slope for name, slope in slopes if slope is not ZERO}
