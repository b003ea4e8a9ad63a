"""Receptors take their whole step before the solve, and add their mean conductance and current to their hosts."""

import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._discretization.mesh import Mesh
from .._discretization.receptor_groups import HOST_OFFSET, ReceptorGroup
from .._equations.blocks import Block, Group, Relaxation, get_linear_coefficients
from .._equations.form import RandomSource
from .._ir.intrinsics import WEIGHT_CHANGE, DeliverEvents
from .._ir.operations import (
    INTERVAL_LENGTH,
    INTERVAL_START,
    NODES,
    SHUNT,
    SOURCE,
    Gather,
    Indices,
    LoadIndices,
    Operation,
    Ref,
)
from .._ir.program import Buffer, IrBuilder, Origin, Role, Scope
from ..description.chemistry import received
from ..description.imported import NEVER
from ..description.symbol_table import WEIGHT
from ..description.values import Integers
from ..formula.expression import TIME, ZERO, Expr, apply, collect_symbols, substitute, symbol
from .currents import SIZE, LinearCurrent, get_ion_inflows, linearize_current
from .extrapolation import Extrapolation
from .integrators import advance_blocks
from .parameters import PADDING_V, SIZES, get_region_origins

if TYPE_CHECKING:
    from .random_mechanisms import MechanismDraws

_START, _LENGTH = symbol(INTERVAL_START), symbol(INTERVAL_LENGTH)


class ClosedForm(NamedTuple):
    """The solution for a state over an interval."""

    mean: Expr
    end: Expr


def get_state_key(group: ReceptorGroup) -> str:
    """Return the key under which a `State` stores the states of `group`."""
    checksum = zlib.crc32(" ".join(group.system.rates).encode())
    return "synapses" if group.has_time_constants else f"{group.shadow_prefix}receptors {group.index} {checksum}"


def add_receptor_space(builder: IrBuilder, mesh: Mesh, index: int, group: ReceptorGroup) -> Scope:
    """Return a new space with the parameters and the states of the receptor group number `index`."""
    scope = builder.add_space(name := f"receptors {index}", len(group.nodes))
    origins = scope.space.origins
    origins[SIZE.name] = Origin(SIZES, group.compartments)
    origins |= get_region_origins(mesh, group.region, group.compartments) if group.reads_host else {}
    origins |= {x: Origin((name, x), np.arange(len(group.nodes))) for x in (*group.parameters, WEIGHT_CHANGE.name)}
    for state in group.system.rates:
        builder.add_state(scope, state, NEVER if state == group.system.form.due else 1.0, get_state_key(group))
    scope.space.buffers["v"] = Buffer(initial=PADDING_V)
    return scope


def build_event_handler(scope: Scope, changes: Mapping[str, Expr]) -> tuple[Operation, ...]:
    """Return the operations that apply `changes` to the states of `scope` at INTERVAL_START."""
    states = (name for name in changes if scope.space.buffers.get(name, Buffer()).role is Role.STATE)
    return tuple(scope.assign({name: substitute(changes[name], {TIME.name: _START}) for name in states}))


class ReceptorStep:
    """Adds to `builder` the operations for the receptor group number `index`."""

    def __init__(self, builder: IrBuilder, mesh: Mesh, index: int, group: ReceptorGroup, second_order: bool) -> None:
        self._builder, self._index, self._system, system = builder, index, group.system, group.system
        self._scope = add_receptor_space(builder, mesh, index, group)
        host = mesh.regions[group.region]
        # The buffers of the hosts that the receptors may read or add to, and the positions there.
        self._hosts = {name: (Ref(NODES, name), group.nodes) for name in ("v", SHUNT, SOURCE)}
        self._offsets = HOST_OFFSET if HOST_OFFSET in group.parameters else ""
        if group.reads_host:
            positions: Integers = np.searchsorted(host.compartments, group.compartments)
            names = (*host.system.state_names[1:], *get_ion_inflows(host.system))
            self._hosts |= {name: (Ref(group.region, name), positions) for name in names}

        total = LinearCurrent()
        for current in system.currents:
            total = total.add(linearize_current(system.inline_algebraic(current.value)))
        totals = {SHUNT: total.shunt, SOURCE: total.source}
        for ion in (ion for ion in group.ions if received(ion).name in self._hosts):
            carried = (system.inline_algebraic(current.value) for current in system.currents if current.ion == ion)
            totals[received(ion).name] = sum(carried, start=ZERO) / SIZE
        self._outputs = {f"@{target}": x for target, x in totals.items() if x is not ZERO and not group.shadow_prefix}

        formulas = [*self._outputs.values(), *map(system.inline_algebraic, system.rates.values())]
        formulas += (x for table in (system.events, system.on_due, system.resets) for x in table.values())
        symbols = collect_symbols(formulas)
        self._inputs = [name for name in self._hosts if name in symbols and name not in totals]
        extrapolated = [name for name in self._inputs if second_order and not name.endswith(".received")]
        key_prefix = f"{get_state_key(group)} "
        self._extrapolation = Extrapolation(builder, self._scope, extrapolated, system.concentrations, key_prefix)
        self._draws = self._create_draws(*system.random_sources.values()) if system.random_sources else None
        self._resets, self._step_resets = self._draws.split_resets() if self._draws else (system.resets, {})

    def add_prediction(self) -> None:
        self._add_host_reads()
        self._builder.step += self._draws.begin_step() if self._draws else ()
        self._builder.step += self._extrapolation.predict()

    def add_step(self) -> None:
        system, scope = self._system, self._scope.with_aliases(self._extrapolation.aliases)
        when_due = {name: apply("select", WEIGHT, x, symbol(name)) for name, x in system.on_due.items()}
        on_event, on_self_event = (self._build_handler(scope, changes) for changes in (system.events, when_due))
        states, outputs, advance, due = tuple(system.rates), tuple(self._outputs), self._advance(scope), system.form.due
        self._builder.step.append(
            DeliverEvents(scope.index, self._index, states, outputs, tuple(advance), on_event, on_self_event, due or "")
        )

    def add_outputs(self) -> None:
        for output in self._outputs:
            host = self._hosts[output[1:]]
            self._builder.scatter(self._scope, output, symbol(output), *host, adds=True, member_offsets=self._offsets)
        self._builder.step += self._scope.assign(self._step_resets)

    def add_trend_update(self) -> None:
        if self._extrapolation.aliases:
            self._add_host_reads()
            self._builder.step += self._extrapolation.update_trends()

    def _create_draws(self, source: RandomSource) -> "MechanismDraws":
        """The index of the group is part of each receptor's position in the streams."""
        from .random_mechanisms import MechanismDraws

        builder, scope, position = self._builder, self._scope, LoadIndices.OUTPUTS[-1]
        draws = MechanismDraws(builder, scope, self._system, source, f"receptors {self._index} stream")
        builder.initialize += [
            LoadIndices(scope.index),
            *scope.assign({position: symbol(position) + self._index * 2**32}),
        ]
        operations, positions = draws.initialize(), Indices.from_array(np.arange(scope.space.size))
        for name in sorted(
            {ref.name for operation in operations for ref in operation.get_reads()} & self._hosts.keys()
        ):
            host, indices = self._hosts[name]
            builder.initialize.append(Gather(host, Ref(scope.index, name), Indices.from_array(indices), positions))
        builder.initialize += operations
        return draws

    def _build_handler(self, scope: Scope, changes: Mapping[str, Expr]) -> tuple[Operation, ...]:
        draws, changes = self._draws.prepare_event(changes) if self._draws else ([], changes)
        return (*draws, *build_event_handler(scope, changes))

    def _add_host_reads(self) -> None:
        for name in self._inputs:
            self._builder.gather(self._scope, name, *self._hosts[name], member_offsets=self._offsets)

    def _advance(self, scope: Scope) -> list[Operation]:
        """A block without a closed form takes two half steps, and the outputs read it between them."""
        system, operations = self._system, list[Operation]()
        if TIME.name in system.required_symbols:
            operations += scope.assign({"@midpoint": _START + 0.5 * _LENGTH})
            scope = scope.with_aliases({TIME.name: "@midpoint"})
        pools = (Group(group.names, tuple(map(system.inline_algebraic, group.rates))) for group in system.pools)
        solutions: dict[str, ClosedForm] = {}
        half_steps = []
        for block in (*system.kinetics, *pools):
            solutions |= (solution := solve_in_closed_form(block, _LENGTH))
            half_steps += [] if solution else [advance_blocks(scope, [block], 0.5 * _LENGTH, second_order=True)]

        means, fraction = {name: solution.mean for name, solution in solutions.items()}, _LENGTH / self._builder.dt
        return [
            *operations,
            *(operation for half_step in half_steps for operation in half_step),
            *scope.assign({name: symbol(name) + substitute(x, means) * fraction for name, x in self._outputs.items()}),
            *(operation for half_step in reversed(half_steps) for operation in half_step),
            *scope.assign({name: apply("flushed", solution.end) for name, solution in reversed(solutions.items())}),
            *scope.assign(self._resets),
        ]


def solve_in_closed_form(block: Block, h: Expr) -> Mapping[str, ClosedForm]:
    """Return the solution if `block` is a state that only decays, or two of which one drains into the other."""
    if isinstance(block, Relaxation) and block.inf is ZERO:
        return {block.name: _solve_decay(symbol(block.name), block.rate, h)}
    if not isinstance(block, Group) or len(block.names) != 2:
        return {}
    coefficients = get_linear_coefficients(block.names, block.rates) or {}
    for first, second in ((0, 1), (1, 0)):
        if coefficients.keys() == {(first, first), (second, first), (second, second)}:
            rates = -coefficients[first, first], -coefficients[second, second], coefficients[second, first]
            return solve_cascade(symbol(block.names[first]), symbol(block.names[second]), *rates, h)
    return {}


def _solve_decay(state: Expr, rate: Expr, h: Expr) -> ClosedForm:
    return ClosedForm(state * apply("exprel", rate * -h), state * apply("exp", rate * -h))


def solve_cascade(x: Expr, y: Expr, x_rate: Expr, y_rate: Expr, gain: Expr, h: Expr) -> dict[str, ClosedForm]:
    """Solve dx/dt = -x_rate x, and dy/dt = gain x - y_rate y."""
    a, b = x_rate * h, y_rate * h
    slower, faster = apply("min", a, b), apply("max", a, b)
    # The transfer from x to y and its mean are the first and second divided differences of exp at -a, -b and 0.
    transfer = apply("exp", -slower) * apply("exprel", slower - faster)
    series = 0.5 - (a + b) / 6 + (a * a + a * b + b * b) / 24  # where the difference below would cancel
    mean = apply("select", apply("less", abs(a) + abs(b), 2e-4), series, (apply("exprel", -slower) - transfer) / faster)
    decay = _solve_decay(y, y_rate, h)
    return {
        x.name: _solve_decay(x, x_rate, h),
        y.name: ClosedForm(decay.mean + x * (gain * h * mean), decay.end + x * (gain * h * transfer)),
    }
