"""The programs of an adaptive stage for one patch of membrane."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from ...._core import LANES
from ...._core.records import GateRows, Opcode, StagePrograms
from ...._equations.system import System
from ...._methods.currents import SIZE, LinearCurrent, MembraneCurrents
from ....formula.calculus import derivative
from ....formula.expression import ZERO, Expr, substitute, symbol
from ..program_builder import Code
from ..workspace import Workspace
from .local_system import (
    INWARD,
    PIVOT,
    SHIFT,
    LocalSystem,
    get_change_row_name,
    get_row_name,
    get_slope_row_name,
    get_work_symbol,
    pack_stage_programs,
)
from .rates import StateRates

if TYPE_CHECKING:
    from ...._methods.diffusion import DiffusionStages


class MembraneStages:
    """The adaptive counterpart of a fixed step. `LocalSystem` describes `receptor_inputs`."""

    def __init__(
        self,
        system: System,
        space: Workspace,
        receptor_inputs: Mapping[str, Collection[str]],
        diffusion: "DiffusionStages | None",
    ) -> None:
        self._system, self._space, self._receptor_inputs, self._diffusion = system, space, receptor_inputs, diffusion
        variables = {"v", *system.state_names, *space.rows}
        self.rates = StateRates(system, lambda formula: formula.symbols.isdisjoint(variables), space.values)
        receptor_columns = {column for columns in receptor_inputs.values() for column in columns}
        self.gates = {
            name: (inf, rate)
            for name, (inf, rate) in self.rates.relaxations.items()
            if system.is_function_of_v(inf) and system.is_function_of_v(rate) and name not in receptor_columns
        }
        self._gate_row_stride = 0
        for name in self.rates.relaxations:  # the explicit method reads tables for more of them than `gates`
            fields = GateRows._fields if name in self.gates else ("value", "work")
            self._gate_row_stride = space.add_strided_rows(
                [get_row_name(name, field) for field in fields], [float(field == "value") for field in fields]
            )
        for name in system.state_names[1:]:
            space.add_row(name)
        self._change_rows = [get_change_row_name(output) for output in receptor_inputs if output != INWARD]
        self._slope_rows = [
            get_slope_row_name(output, column) for output, columns in receptor_inputs.items() for column in columns
        ]
        for name in (
            *(get_row_name(name, "work") for name in self.rates.formulas),
            *self._change_rows,
            *self._slope_rows,
        ):
            space.add_row(name, 0.0)

        self.currents = MembraneCurrents(system, space.is_invariant, lambda current: LinearCurrent(ZERO, -current))
        self.terms, self._computed = self.currents.build_terms({})

    def build_stage_programs(self, may_be_explicit: bool) -> StagePrograms:
        system, space = self._system, self._space
        rates = {name: rate for name, rate in self.rates.formulas.items() if name not in self.gates}
        inlined_rates = {name: system.inline_algebraic(rate) for name, rate in rates.items()}
        ionic = -SIZE * system.inline_algebraic(system.current)
        receptor_inputs = {output: columns for output, columns in self._receptor_inputs.items() if output != INWARD}
        for column in self._receptor_inputs.get(INWARD, ()):  # only the derivative of this term is used
            ionic += symbol(get_slope_row_name(INWARD, column)) * symbol(column)
        diffusing = list(system.diffusion) if self._diffusion else []
        outputs = {INWARD: ionic} | {name: inlined_rates.pop(name) for name in diffusing}
        local = LocalSystem(space, inlined_rates, outputs, ["v", *diffusing], self.gates, receptor_inputs)

        # The leaks are already in the diagonal.
        pivot = symbol(PIVOT) - (local.get_slope(INWARD, "v") + SIZE * self.currents.leak.shunt)
        stage_rates = {name: substitute(rate, self.currents.for_pools) for name, rate in rates.items()}
        right_sides, changes = local.eliminate_forward(stage_rates, list(outputs))
        couplings, increments = self._couple_diffusion(local, stage_rates, changes, right_sides)
        if changes[INWARD] is not ZERO:
            right_sides[INWARD] = symbol(INWARD) + changes[INWARD]
        known = {formula: space.rows[name] for formula, name in self._computed.items()}
        slopes = [derivative(factor, "v") for factor in self.rates.shared]
        programs = [
            self._compile_gate_tables(Opcode.FACTOR_GATES, SHIFT.name)
            + space.compile_assignments(
                local.factors | {PIVOT: pivot} | couplings, shared=[*self.rates.shared, *slopes], for_jacobian=True
            )
            + self._compile_clearing([*receptor_inputs, *self._slope_rows]),
            self._compile_gate_tables(Opcode.ADD_RATES, INWARD) + self._compile_current_inputs(),
            space.compile_assignments(right_sides, known=known, shared=self.rates.shared)
            + self._compile_clearing([*receptor_inputs, *self._change_rows]),
            space.compile_assignments(*filter(None, [increments]), local.substitute_backward()),
            space.compile_assignments(self.rates.resets),
            space.compile_assignments(system.algebraic_states),
        ]
        if may_be_explicit:
            emitter = space.create_emitter()
            tabulated = emitter.emit_gate_rates(self.rates.relaxations, self._gate_row_stride // LANES)
            explicit_rates = {get_row_name(name, "work"): x for name, x in stage_rates.items() if name not in tabulated}
            programs.append(emitter.finish() + self._compile_current_inputs())
            programs.append(space.compile_assignments(explicit_rates, known=known, shared=self.rates.shared))
        return pack_stage_programs(space.builder, programs)

    def get_unknown_rows(self, name: str) -> dict[str, int]:
        """Return the row fields of the `Unknown` of state `name`."""
        fields = ("work", "inverse_pivot", "v_sensitivity") if name in self.gates else ("work",)
        rows = {field: self._space.rows[get_row_name(name, field)].offset for field in fields}
        return rows | {
            "row": self._space.rows[name].offset,
            "v_work": self._space.rows[get_row_name("v", "work")].offset,
        }

    def _couple_diffusion(
        self, local: LocalSystem, rates: Mapping[str, Expr], changes: dict[str, Expr], right_sides: dict[str, Expr]
    ) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """Return the slopes that `DiffusionStages` needs, and the increments. Update `changes` and `right_sides`."""
        if not (diffusion := self._diffusion):
            return {}, {}
        names, slopes = list(self._system.diffusion), {}
        for row, output in {"v": INWARD, **{name: name for name in names}}.items():
            for column in names if row == "v" else ("v", *names):
                if (slope := local.get_slope(output, column)) is not ZERO:
                    slopes[(field := diffusion.get_slope(row, column)).name] = slope
                    changes[output] -= ZERO if column == "v" else field * symbol(column)
        for name in names:
            side = get_work_symbol(name) + rates[name] + changes[name] + SHIFT * symbol(name)
            right_sides[diffusion.get_side(name).name] = side
        return slopes, {get_work_symbol(name).name: diffusion.get_solution(name) - symbol(name) for name in names}

    def _compile_gate_tables(self, opcode: Opcode, row: str) -> Code:
        emitter = self._space.create_emitter()
        emitter.emit_gate_tables(opcode, self.gates, self._space.rows[row], self._gate_row_stride // LANES)
        return emitter.finish()

    def _compile_current_inputs(self) -> Code:
        values = {name: formula for formula, name in self._computed.items()} | self.currents.remainder_totals
        return self._space.compile_assignments(self._system.instantaneous, values)

    def _compile_clearing(self, names: Collection[str]) -> Code:
        """Zero the rows `names`, in which the receptors accumulate their outputs."""
        return self._space.compile_assignments(dict.fromkeys(names, ZERO))
