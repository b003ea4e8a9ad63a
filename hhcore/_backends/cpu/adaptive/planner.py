"""The rows and records of the adaptive method. Its inputs are IR, as those of the fixed steps are."""

import math
from collections.abc import Sequence

import numpy as np

from ...._core import LANES
from ...._core.arrays import pack_records
from ...._core.records import BLOCK, STAGE_ROW_COUNT, Integration, Row, SingleCell, Span, StagePrograms, Unknown
from ...._discretization.mesh import Mesh
from ...._discretization.receptor_groups import ReceptorGroup
from ...._ir.operations import NODES, Ref
from ...._methods.currents import SIZE, get_ion_inflows
from ...._methods.delivery import START_VOLTAGE, add_inputs
from ...._methods.inputs import InputStructure
from ...._methods.parameters import RESTING_SHUNT, RESTING_SOURCE, collect_arrays, create_builder, get_electrode_fields
from ....description.cell import Model
from ....description.periaxonal import PERIAXONAL_V
from ....description.values import Integers
from ....formula.expression import TIME, Expr, symbol
from ..layout import Plan, Planner
from ..receptors import compile_receptors
from ..workspace import Workspace
from .conditions import CROSSED, PREDICTED, build_condition_programs
from .local_system import INWARD, PIVOT, SHIFT, TIME_WEIGHT, get_row_name, pack_stage_programs
from .membranes import MembraneStages
from .rates import VOLTAGE_SCALE, ErrorScale, StateRates, has_stiff_scheme

CLOCK = "adaptive@clock"  # the key of the time that each member has reached; see `Integration`

_TABLE_ERROR_FRACTION, _MAX_TABLE_ERROR = 0.1, 1e-5  # of the accuracy; a cubic's error averages out along a trajectory
_MIN_MEAN_STEP = 5e-7  # ms
_CHATTER_STEP = 2.0  # ms per unit of accuracy; a state that slides along a condition forces a shorter mean step
_MIN_EXPLICIT_CHANGE = 0.04  # mV in a step, at an accuracy of 1e-5


class AdaptivePlanner(Planner):
    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        groups: Sequence[ReceptorGroup],
        inputs: InputStructure,
        dt: float,
        accuracy: float,
        members: int,
    ) -> None:
        builder = create_builder(mesh, dt)
        for index, region in enumerate(mesh.regions):
            for name in region.system.state_names[1:]:
                builder.add_state(builder.get_scope(index), name, 1.0, name)
            builder.spaces[index].concentrations = frozenset(region.system.concentrations)
        self._receptor_scopes, self._equations = [], []
        for index, group in enumerate(groups):
            from ...._methods.receptors import add_receptor_space  # deferred: most models have no receptor
            from .receptors import ReceptorEquations

            self._receptor_scopes.append(add_receptor_space(builder, mesh, index, group))
            self._equations.append(ReceptorEquations(group, mesh.regions[group.region].system))
        self._double_cable = None
        if mesh.layer:
            from ...._methods.periaxonal import DoubleCable

            self._double_cable = DoubleCable(builder, mesh, None)
        self._diffusion = None
        if mesh.diffusion:
            from ...._methods.diffusion import DiffusionStages

            self._diffusion = DiffusionStages(builder, mesh)
        add_inputs(builder, model, mesh, inputs, is_stage=True)
        super().__init__(builder.finish(), mesh, collect_arrays(mesh, groups), members)

        self._accuracy, self._groups = accuracy, groups
        self.builder.tolerance = min(max(_TABLE_ERROR_FRACTION * accuracy, self.builder.tolerance), _MAX_TABLE_ERROR)
        system, values = mesh.regions[0].system, mesh.regions[0].values
        needs_implicit = self.is_tree or groups or inputs.clamps or system.resets or has_stiff_scheme(system, values)
        self._may_be_explicit = not needs_implicit
        self._slot_count = len(self.packing.nodes) * members
        # The fields of `Integration` that are rows.
        self._own_rows = {name: self._reserve(self._slot_count) for name in ("capacitance", "v_work")}
        self._own_rows["inverse_capacitance"] = self._reserve(self._slot_count) if self._may_be_explicit else 0
        self._own_rows["inward_current"] = self.rows["right"] // LANES
        self._own_rows |= {name: self._reserve(BLOCK) for name in ("shift", "time", "time_weight")}
        self._own_rows |= {name: self._reserve(members) for name in ("proposed_step", "clock", "is_implicit")}
        named = ((SHIFT, "shift"), (TIME, "time"), (TIME_WEIGHT, "time_weight"))
        self._stage_rows = {formula.name: Row(self._own_rows[name], BLOCK // LANES - 1) for formula, name in named}
        self._slot_mask = self._make_slot_mask(self.packing.positions, len(self.packing.nodes))

        self._membrane_rates: list[StateRates] = []
        self._unknowns: list[tuple[Unknown, ErrorScale]] = []
        self._has_fixed_reversals = True

    def plan(self, groups: Sequence[ReceptorGroup], receptor_indices: Sequence[tuple[int, int]]) -> Plan:
        patches = [self._compile_membrane(index) for index in range(len(self.mesh.regions))]
        for index in range(len(patches), len(self.program.node_partition)):
            self.compiler.add_patch(index, (), ())
        receptors = [self._compile_receptors(index) for index in range(len(groups))]
        inputs = self.compiler.add_block(self.compiler.compile(self.program.step))
        first_solve, later_solve = self._compile_solves()
        electrode_shunt, electrode_source = (
            self.buffers.get_row(Ref(NODES, name)).offset for name in get_electrode_fields(self.mesh)
        )
        has_start_v = START_VOLTAGE in self.program.spaces[NODES].buffers
        stage_rows = self._reserve(STAGE_ROW_COUNT * self._slot_count)
        v = Unknown(0, self._own_rows["v_work"], stage_rows, self._slot_count // LANES, self._slot_mask)

        unknowns, scales = zip(*self._unknowns, (v, VOLTAGE_SCALE), strict=True)
        all_rates = (*self._membrane_rates, *(equations.rates for equations in self._equations))
        needs_short_steps = any(rates.needs_short_steps for rates in all_rates)
        has_conditions = any(programs.crossed for programs in (*patches, *receptors))
        integration = Integration(
            unknowns=pack_records(unknowns),
            tolerances=self._accuracy * np.ravel(scales),
            patches=pack_records([*patches, pack_stage_programs(self.builder, [[]] * 6)]),
            receptors=pack_records(receptors),
            max_step=1.0 if needs_short_steps else math.inf,
            has_conditions=has_conditions,
            has_fixed_reversals=self._has_fixed_reversals,
            min_mean_step=max(_MIN_MEAN_STEP, _CHATTER_STEP * self._accuracy * has_conditions),
            has_zero_area_nodes=bool(len(self.mesh.zero_area_nodes) or self.mesh.layer),  # w may have no capacitance
            min_explicit_change=_MIN_EXPLICIT_CHANGE * (self._accuracy / 1e-5) ** 0.2 * self._may_be_explicit,
            electrode_shunt=electrode_shunt,
            electrode_source=electrode_source,
            first_solve=first_solve,
            later_solve=later_solve,
            start_v=self.buffers.get_row(Ref(NODES, START_VOLTAGE)).offset if has_start_v else 0,
            **self._own_rows | ({} if needs_short_steps else {"time": 0}),
        )
        plan = self._finish(groups, receptor_indices, Span(0, 0), inputs, SingleCell())
        keys = {"adaptive@step": "proposed_step", CLOCK: "clock", "adaptive@regime": "is_implicit"}
        auxiliary_states = {key: (np.array([self._own_rows[row] * LANES]), 0.0) for key, row in keys.items()}
        return plan._replace(auxiliary_states={**plan.auxiliary_states, **auxiliary_states}, integration=integration)

    def _compile_membrane(self, index: int) -> StagePrograms:
        system, space = self.mesh.regions[index].system, self.buffers.workspaces[index]
        first = self.buffers.patch_starts[index]
        fields = {
            INWARD: self._own_rows["inward_current"],
            PIVOT: self.rows["capacity"] // LANES,
            get_row_name("v", "work"): self._own_rows["v_work"],
        }
        space.rows |= self._stage_rows | {name: Row(offset + first, -1) for name, offset in fields.items()}
        for name in (inflows := get_ion_inflows(system)):
            space.add_row(name, 0.0)
        diffusion = self._diffusion if system.diffusion else None
        for name in diffusion.fields if diffusion else ():
            self.buffers.get_row(Ref(index, name))
        stages = MembraneStages(system, space, self._find_receptor_outputs(index, inflows), diffusion)
        self.compiler.add_patch(index, stages.terms, tuple(stages.currents.remainder_totals))
        space.fill_row((self._own_rows["capacitance"] + first) * LANES, SIZE * system.cm)
        if self._may_be_explicit:
            space.fill_row((self._own_rows["inverse_capacitance"] + first) * LANES, 1 / (SIZE * system.cm))
        for name, leak in zip((RESTING_SHUNT, RESTING_SOURCE), stages.currents.leak, strict=True):
            space.fill_row(self.buffers.get_offset(Ref(index, name)), SIZE * leak)
        self._has_fixed_reversals &= all(space.is_invariant(term.reversal) for term in stages.terms)
        self._membrane_rates.append(stages.rates)

        programs = stages.build_stage_programs(self._may_be_explicit)
        for name in stages.rates.formulas:
            slot_mask = self._slot_mask and self._slot_mask + first
            self._add_unknown(space, stages.rates, name, slot_mask, stages.get_unknown_rows(name))
        formulas = [*map(system.inline_algebraic, (*system.rates.values(), *system.resets.values(), system.current))]
        return self._add_conditions(programs, space, stages.rates, formulas, {"v": VOLTAGE_SCALE})

    def _compile_solves(self) -> list[Span]:
        """Return the solves of the first and the later stages. The potential across any myelin becomes an unknown."""
        if not (self._double_cable or self._diffusion):
            return [Span(0, 0)] * 2
        space, (v_work, w_work) = self.buffers.workspaces[NODES], (get_row_name(x, "work") for x in ("v", PERIAXONAL_V))
        space.rows |= self._stage_rows | {v_work: Row(self._own_rows["v_work"], -1)}
        if self._double_cable:
            row, work = (self.buffers.get_row(Ref(NODES, name)).offset for name in (PERIAXONAL_V, w_work))
            stage_rows = self._reserve(STAGE_ROW_COUNT * self._slot_count)
            self._unknowns.append((Unknown(row, work, stage_rows, space.vector_count, self._slot_mask), VOLTAGE_SCALE))
            stages = self._double_cable.build_adaptive_stages(SHIFT, symbol(v_work), symbol(w_work))
            stages = self._diffusion.extend_layer_stages(SHIFT, stages) if self._diffusion else stages
        elif self._diffusion:
            stages = self._diffusion.build_cable_stages(SHIFT, symbol(v_work))
        return [self.compiler.add_block(self.compiler.compile(operations)) for operations in stages]

    def _compile_receptors(self, index: int) -> StagePrograms:
        from .receptors import compile_receptor_stages

        group, equations, scope = self._groups[index], self._equations[index], self._receptor_scopes[index]
        space = self.buffers.workspaces[scope.index]
        space.rows |= self._stage_rows
        stages, reads, writes = compile_receptor_stages(self.compiler, scope, equations, self._find_host_offsets(group))
        delivery = equations.build_event_delivery(scope, index)
        self.receptor_records.append(compile_receptors(self.compiler, self.scratch_mappings, delivery, reads, writes))

        slot_mask = self._make_slot_mask(np.arange(len(group.nodes)), space.vector_count * LANES)
        for name in equations.formulas:
            rows = {"row": space.rows[name].offset, "work": space.rows[get_row_name(name, "work")].offset}
            self._add_unknown(space, equations.rates, name, slot_mask, rows)
        formulas = [*equations.inline_algebraic(group.system.rates).values(), *equations.outputs.values()]
        host_scales = {"v": VOLTAGE_SCALE} | self._membrane_rates[group.region].scales
        inputs = {name: host_scales[name] for name in equations.inputs if name in host_scales}
        return self._add_conditions(stages, space, equations.rates, formulas, inputs)

    def _add_conditions(
        self,
        programs: StagePrograms,
        space: Workspace,
        rates: StateRates,
        formulas: Sequence[Expr],
        inputs: dict[str, ErrorScale],
    ) -> StagePrograms:
        """Return `programs` with those that locate the conditions of `formulas`, which read states and `inputs`."""
        clocks = [name for name, rate in rates.formulas.items() if space.is_invariant(rate)]
        start, end = build_condition_programs(space, formulas, inputs | rates.scales, clocks, self._accuracy)
        if not end:
            return programs
        return programs._replace(
            start_conditions=self.builder.add_program(start),
            end_conditions=self.builder.add_program(end),
            crossed=space.rows[CROSSED].offset,
            predicted=space.rows[PREDICTED].offset,
        )

    def _find_host_offsets(self, group: ReceptorGroup) -> dict[str, Integers]:
        """Return each row's offsets at the hosts. The rows of V's equation span all regions."""
        rows, first = self.buffers.workspaces[group.region].rows, self.buffers.patch_starts[group.region]
        names = rows if group.reads_host else ("v", get_row_name("v", "work"), INWARD, PIVOT)
        return {name: (rows[name].offset - first) * LANES + self.slots[group.nodes] for name in names}

    def _find_receptor_outputs(self, region: int, inflows: Sequence[str]) -> dict[str, list[str]]:
        """Return the rows of a region that receptors add to, each with the states that the sum depends on."""
        outputs: dict[str, dict[str, None]] = {name: {} for name in inflows}
        integrated = self.mesh.regions[region].system.rates
        for group, equations in zip(self._groups, self._equations, strict=True):
            for output in equations.outputs if group.reads_host and group.region == region else ():
                columns = (name for name in equations.inputs if name in integrated or output != INWARD)
                outputs.setdefault(output, {}).update(dict.fromkeys(columns))
        return {output: list(columns) for output, columns in outputs.items()}

    def _add_unknown(
        self, space: Workspace, rates: StateRates, name: str, slot_mask: int, rows: dict[str, int]
    ) -> None:
        stage_rows = self._reserve(STAGE_ROW_COUNT * space.vector_count * LANES)
        unknown = Unknown(stage_rows=stage_rows, vector_count=space.vector_count, slot_mask=slot_mask, **rows)
        self._unknowns.append((unknown, rates.scales[name]))

    def _make_slot_mask(self, positions: Integers, padded_count: int) -> int:
        """Return a row that is 1 at `positions` and 0 in the padding, or 0 if a tile has no such padding."""
        if self.members > 1:
            return 0
        row = self._reserve(padded_count)
        self.memory.fill(row * LANES + positions, 1.0)
        return row

    def _reserve(self, doubles: int) -> int:
        return self.memory.reserve(doubles) // LANES
