"""Voltage clamps.

After a jump of its command, a clamp's current may decay too fast for the end of a step to represent the step. For some
steps the clamp is then *settling*, and reports the mean over the step, which carries the right charge.
"""

import functools
import math

import numpy as np

from .._discretization.mesh import Mesh
from .._ir.operations import CAPACITY, DIAGONAL, NODES, RIGHT, SHUNT, SOURCE, VOLTAGE, If, Reading, Ref
from .._ir.program import IrBuilder, Origin, Scope
from ..description.cell import Model
from ..description.inputs import VoltageClamp
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Integers
from ..formula.expression import ONE, ZERO, Expr, apply, symbol
from .delivery import add_argument, find_input_nodes, get_reading_name, read_waveforms
from .inputs import MIN_RESISTANCE, GroupedInputs, InputStructure
from .parameters import LINKS, RESTING_SHUNT, RESTING_SOURCE, get_electrode_fields
from .stages import Method, Stage

CLAMP_CONDUCTANCE = 1e25  # µS; a node with this conductance takes its reversal potential to rounding


_MIN_JUMP = 1e-6  # mV
_RESOLUTION = 0.02  # the fraction of a jump's current by which the ends of a step may differ from its mean
_SETTLING_STEPS = 16  # a transient that outlasts n steps hides at most 1 / (2 e n) of the charge
_IS_FINITE = "#clamp is_finite"  # a clamp must not hide a V that has diverged
_MEAN_CURRENT, _STIFF_CURRENT, _LINK = symbol("#clamp mean"), symbol("#clamp stiff"), symbol("#clamp link")


def get_clamp_assumptions(inputs: GroupedInputs, start: float, stop: float) -> dict[str, Expr]:
    """Return the buffers that are constant in a finite run from `start` until `stop` (ms), with their values.

    An ideal clamp that is always on makes its V independent of the currents, which saves their derivatives.
    """
    clamps = [item for item, *_ in inputs.items if isinstance(item, VoltageClamp)]
    is_on = {get_reading_name(len(inputs.items) - len(clamps), Reading.IS_ON): ONE}
    return {_IS_FINITE: ONE} | (is_on if all(clamp._is_on_throughout(start, stop) for clamp in clamps) else {})


class ClampStep:
    """Adds the operations for all clamps of a cell to `builder`. Its public methods are called in their order here."""

    def __init__(self, builder: IrBuilder, model: Model, mesh: Mesh, inputs: InputStructure, method: Method) -> None:
        assert inputs.clamps
        self._builder, self._method, self._group, group = builder, method, inputs.clamps, inputs.clamps
        self._fields, self._has_layer = get_electrode_fields(mesh), bool(mesh.layer)
        self._nodes = find_input_nodes(model, mesh, group.locations)
        self._scope = scope = builder.share_space("clamps", len(self._nodes))
        # A site is a node that has clamps. What is assigned to it is first summed over them.
        self._sites, self._site_indices = np.unique(self._nodes, return_inverse=True)
        if len(self._sites) == len(self._nodes):
            self._site_scope, self._sites = scope, self._nodes
        else:
            self._site_scope = builder.share_space("clamp sites", len(self._sites))

        first = sum(len(other.locations) for other in inputs.groups) + len(inputs.derivatives)
        readings = (Reading.MEAN, Reading.START, Reading.END, Reading.CURVATURE, Reading.IS_ON)
        self._mean, self._start, self._end, self._curvature, self._is_on = read_waveforms(
            builder, inputs, scope, first, readings
        )
        self._access, self._is_held = ZERO, self._is_on  # µS, and 0 for an ideal clamp
        if group.has_resistive:
            resistance = add_argument(scope, "clamps", "resistance")
            access = apply("select", resistance, 1 / apply("max", resistance, MIN_RESISTANCE), 0)
            self._access = self._define("access", access)
            self._is_held = self._define("is_held", apply("select", resistance, 0, self._is_on) * group.has_ideal)
        self._conductance = self._define("conductance", self._is_on * self._access)
        self._is_site_held = self._sum_by_site("is_held", self._is_held)

        keys = [f"clamp {name}" for name in group.names]
        self._holding = builder.add_state(scope, "#clamp holding", 0.0, keys)
        self._electrode = builder.add_state(scope, "#clamp electrode", 0.0, keys)
        self._may_settle = method.is_second_order and (group.has_resistive or not builder.is_point)
        if self._may_settle:
            keys = [f"settling {name}" for name in group.names]
            self._final_current = builder.add_state(scope, "#clamp final current", 0.0, keys)
            self._settling = builder.add_state(scope, "#clamp settling", 0.0, keys)  # the steps that remain

    def add_connection(self) -> None:
        """Add the resistances to SHUNT and SOURCE, and let the nodes of ideal clamps jump to their commands."""
        for field, total in zip(self._fields, (self._conductance, self._conductance * self._mean), strict=True):
            if total is not ZERO:
                self._builder.scatter(self._scope, f"#clamp {field}", total, Ref(NODES, field), self._nodes, adds=True)
        self._v_before = self._define("v_before", self._gather(VOLTAGE))
        if self._may_settle:
            self._detect_jump()
        self._hold_voltage("start", self._start)

    def add_stage(self, stage: Stage) -> None:
        """Put the commands at the time of `stage` into the cable equation."""
        index = self._method.stages.index(stage)
        self._accumulate_mean_current(stage.charge_weight)
        if not index:
            self._right = self._builder.define(self._site_scope, "#clamp right", self._gather_at_sites(RIGHT))
        if not index and self._group.has_ideal:
            diagonal = self._gather_at_sites(DIAGONAL)
            self._assign_at_sites(DIAGONAL, apply("select", self._is_site_held, CLAMP_CONDUCTANCE, diagonal))

        command = self._end if stage.time == 1 else self._start + stage.time * (self._end - self._start)
        # The stages before the last make up for the difference between the mean command and the straight line.
        shortfall = ZERO if stage.time == 1 else self._compute_deviation() / (1 - self._method.stage_length)
        extra = self._conductance * (command + shortfall - self._mean) * self._method.is_second_order
        held = self._sum_by_site(f"held right {index}", self._is_held * (CLAMP_CONDUCTANCE * command))
        right = apply("select", self._is_site_held, held, self._right + self._sum_by_site(f"extra {index}", extra))
        if right is not self._right:
            self._assign_at_sites(RIGHT, right)

    def add_currents(self, gap_current: str | None) -> None:
        """End the step exactly on the commands, and compute the currents. `gap_current` is a node field, if any.

        The current of an ideal clamp lacks the channel and axial currents, which a probe adds from the states.
        """
        self._accumulate_mean_current(self._method.stage_length)
        self._hold_voltage("end", self._end)
        command = self._end if self._method.is_second_order else self._mean
        current = self._conductance * (command - self._gather(VOLTAGE)) if self._group.has_resistive else ZERO
        if self._group.has_ideal:
            inward = self._gather(SOURCE) - self._gather(RESTING_SOURCE)
            inward -= (self._gather(SHUNT) - self._gather(RESTING_SHUNT)) * self._end
            if self._has_layer:
                shunt, source = map(self._gather, self._fields)
                inward += source - shunt * self._end
            inward += self._gather(gap_current) if gap_current else ZERO
            change = self._end - self._v_before + self._curvature / 2
            charging = self._gather(CAPACITY) * self._method.stage_length * change
            current = apply("select", self._is_held, charging - inward, current)
        self._builder.step += self._scope.assign({self._holding.name: self._is_held, self._electrode.name: current})
        if self._may_settle:
            self._report_mean_while_settling()

    def _hold_voltage(self, label: str, command: Expr) -> None:
        if self._group.has_ideal:
            target, v = self._sum_by_site(label, self._is_held * command), self._gather_at_sites(VOLTAGE)
            is_finite = self._builder.define(self._site_scope, _IS_FINITE, apply("less", abs(v), math.inf))
            self._assign_at_sites(VOLTAGE, apply("select", self._is_site_held * is_finite, target, v))

    def _compute_deviation(self) -> Expr:
        """Return the mean command less that of the straight line between the ends of the step, mV."""
        return self._mean - (self._start + self._end) / 2

    def _detect_jump(self) -> None:
        """A command may jump between two steps, or within this one."""
        drop = apply("select", self._access, self._final_current / self._access, 0)
        # A smooth command deviates from its straight line by less than this.
        bound = _MIN_JUMP + abs(self._curvature) / 6 + _RESOLUTION * abs(self._end - self._start)
        jumps_within = self._define("jumps within", apply("less", bound, abs(self._compute_deviation())))
        jumps_between = apply("less", _MIN_JUMP, abs(self._start - self._v_before - drop))
        is_stiff = self._conductance if self._builder.is_point else self._is_on
        self._has_jumped = self._define("has_jumped", apply("select", is_stiff, jumps_between + jumps_within, 0))
        resets = {self._settling.name: self._is_on * self._settling, _MEAN_CURRENT.name: ZERO}
        self._builder.step += self._scope.assign(resets)
        self._needs_mean = Ref(self._scope.index, self._define("needs_mean", self._has_jumped + self._settling).name)

    def _accumulate_mean_current(self, weight: float) -> None:
        """Add `weight` times the stiff current: that through the resistance, or else that into neighbouring nodes."""
        if self._may_settle:
            step, start = self._builder.step, len(self._builder.step)
            through_access = self._access * (self._mean - self._gather(VOLTAGE))
            axial = ZERO if self._builder.is_point or not self._group.has_ideal else self._sum_axial_currents()
            step += self._scope.assign({_STIFF_CURRENT.name: apply("select", self._access, through_access, axial)})
            step += self._scope.assign({_MEAN_CURRENT.name: _MEAN_CURRENT + weight * _STIFF_CURRENT})
            step[start:] = [If(self._needs_mean, tuple(step[start:]))]

    @functools.cached_property
    def _links(self) -> tuple[Scope, Integers, Integers]:
        """A space for the axial conductances at the clamps, and the clamp and the neighbouring node of each."""
        parents = self._builder.parents
        # A conductance is named by its child node.
        links = [np.flatnonzero(parents == node).tolist() + [node] * bool(node) for node in self._nodes.tolist()]
        clamps, children = np.repeat(np.arange(len(links)), [*map(len, links)]), np.concatenate(links).astype(np.int64)
        scope = self._builder.share_space("clamp links", len(children))
        scope.space.origins[_LINK.name] = Origin(LINKS, children)
        return scope, clamps, np.where(children == self._nodes[clamps], parents[children], children)

    def _sum_axial_currents(self) -> Expr:
        (scope, clamps, neighbours), builder, total = self._links, self._builder, Ref(self._scope.index, "#clamp axial")
        drop = ZERO
        for field in (VOLTAGE, PERIAXONAL_V) if self._has_layer else (VOLTAGE,):
            near = builder.gather(scope, f"#clamp link near {field}", Ref(NODES, field), self._nodes[clamps])
            drop += near - builder.gather(scope, f"#clamp link far {field}", Ref(NODES, field), neighbours)
        builder.step += self._scope.assign({total.name: ZERO})
        builder.scatter(scope, "#clamp link current", _LINK * drop, total, clamps, adds=True)
        return symbol(total.name)

    def _report_mean_while_settling(self) -> None:
        mean, current = _MEAN_CURRENT, self._electrode
        first = self._access * (self._start - self._v_before)
        spread = apply("max", abs(first - mean), abs(current - mean))
        is_unresolved = apply("less", _RESOLUTION * abs(mean - symbol("#clamp previous")), spread)
        starts = self._has_jumped * apply("select", self._access, is_unresolved, ONE)
        settling = apply("select", starts, _SETTLING_STEPS, self._settling)
        reported = apply(
            "select", settling, apply("select", self._access, mean, current + (mean - _STIFF_CURRENT)), current
        )
        update = self._scope.assign({current.name: reported, self._settling.name: apply("max", settling - 1, 0)})
        shift = self._scope.assign({"#clamp previous": self._final_current, self._final_current.name: current})
        self._builder.step += [*shift, If(self._needs_mean, tuple(update))]

    def _define(self, name: str, formula: Expr) -> Expr:
        return self._builder.define(self._scope, f"#clamp {name}", formula)

    def _gather(self, field: str) -> Expr:
        return self._builder.gather(self._scope, f"#clamp node {field}", Ref(NODES, field), self._nodes)

    def _gather_at_sites(self, field: str) -> Expr:
        return self._builder.gather(self._site_scope, f"#clamp site {field}", Ref(NODES, field), self._sites)

    def _assign_at_sites(self, field: str, formula: Expr) -> None:
        self._builder.scatter(
            self._site_scope, "#clamp site value", formula, Ref(NODES, field), self._sites, adds=False
        )

    def _sum_by_site(self, label: str, formula: Expr) -> Expr:
        name = f"#clamp {label} by site"
        if formula is ZERO or self._site_scope is self._scope:
            return self._builder.define(self._scope, name, formula) if formula.args else formula
        self._builder.step += self._site_scope.assign({name: ZERO})
        total = Ref(self._site_scope.index, name)
        self._builder.scatter(self._scope, name, formula, total, self._site_indices, adds=True)
        return symbol(name)
