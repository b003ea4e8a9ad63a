"""The operations on a membrane before and after the solve for V.

The second-order method is a Strang splitting: the kinetics take half a step on either side of the solve, and the pools
take a whole step with the mean V. Backward Euler advances the kinetics by a whole step before the solve.
Diffusion follows the pools' step. In the second-order method, a block that diffuses takes half of its step after that.
"""

from collections.abc import Collection, Mapping, Sequence

from .._equations.blocks import Block, Group
from .._equations.system import System
from .._ir.intrinsics import OhmicSum, OhmicTerm
from .._ir.operations import Operation
from .._ir.program import IrBuilder, Scope
from ..formula.algebra import factored
from ..formula.calculus import derivative
from ..formula.expression import TIME, ZERO, Expr, V, collect_symbols, constant, replace_nodes, substitute, symbol
from .currents import MembraneCurrents, get_ion_inflows, linearize_current
from .extrapolation import Extrapolation
from .integrators import advance_blocks, advance_group, advance_scalar


class MembraneStep:
    """Declares the states of `system` in `scope`, under keys that start with `key_prefix`.

    `extra_kinetics` are advanced together with the system's own.
    """

    def __init__(
        self,
        builder: IrBuilder,
        scope: Scope,
        system: System,
        second_order: bool,
        key_prefix: str = "",
        extra_kinetics: Sequence[Block] = (),
    ) -> None:
        self._scope, self._system, self._dt, self._second_order = scope, system, builder.dt, second_order
        scope.space.concentrations = frozenset(system.concentrations)
        for name in system.state_names[1:]:
            builder.add_state(scope, name, 1.0, key_prefix + name)
        self.currents = MembraneCurrents(system, scope.space.is_static, linearize_current)
        self._algebraic = {name: x for name, x in system.algebraic_states.items() if name not in system.drawn_states}
        self._instantaneous = {name: x for name, x in self._algebraic.items() if name not in system.assigned}
        self._pools = [name for group in system.pools for name in group.names]
        self._midpoint = {TIME.name: TIME + builder.dt / 2}
        fast = {*system.state_names, *get_ion_inflows(system)} - {"v", *self._pools}
        # A reset that involves the kinetics must wait for them to reach the end of the step.
        self._late_resets = {name: x for name, x in system.resets.items() if not fast.isdisjoint({name, *x.symbols})}

        at_midpoint = self.currents.symbols.union(*(gate.symbols for gate in self._instantaneous.values()))
        at_midpoint |= {group.names[0] for group in system.pools if self._is_nonlinear_scalar(group)}
        for group in system.pools:  # a block reads the pools of another at the midpoint too
            at_midpoint |= collect_symbols(group.rates) - {"v", *group.names}
        names = [name for name in ("v", *self._pools) if name in at_midpoint]
        extrapolated = names if second_order else []
        self._extrapolation = Extrapolation(builder, scope, extrapolated, system.concentrations, key_prefix)
        # Backward Euler copies the pools instead, since each block must read the others' old values.
        self._copies = {name: f"{name}@ahead" for name in names if name != "v" and not second_order}
        self._terms, self._computed = self.currents.build_terms(self._extrapolation.aliases | self._copies)
        h = constant(builder.dt / 2 if second_order else builder.dt)
        kinetics = (block for block in system.kinetics if system.drawn_states.isdisjoint(block.names))
        self._kinetics = advance_blocks(scope, [*kinetics, *extra_kinetics], h, second_order)

    def begin_step(self) -> list[Operation]:
        """Return the operations that advance the kinetics, and compute all that the currents read."""
        copies = {copy: symbol(name) for name, copy in self._copies.items()}
        if self._second_order and self._pools and "v" not in self._extrapolation.aliases:
            copies["v@before"] = V
        midpoint = self._scope.with_aliases(self._extrapolation.aliases)
        factors = {name: formula for formula, name in self._computed.items()} | self.currents.remainder_totals
        return [
            *self._kinetics,
            *self._extrapolation.predict(),
            *self._scope.assign(copies),
            *midpoint.assign(_substitute_each(self._instantaneous, self._midpoint)),
            *midpoint.assign(_substitute_each(factors, self._midpoint)),
        ]

    def sum_currents(self, extra_terms: Sequence[OhmicTerm]) -> OhmicSum:
        return OhmicSum(self._scope.index, (*self._terms, *extra_terms), tuple(self.currents.remainder_totals))

    def advance_pools(self, diffusing: Collection[str] = ()) -> tuple[list[Operation], list[Operation]]:
        """Return the operations that follow the solve: before the diffusion of the states `diffusing`, and after it."""
        early_resets = {name: x for name, x in self._system.resets.items() if name not in self._late_resets}
        scope, before, after = self._scope, list[Operation](), list[Operation]()
        if self._second_order and self._pools:
            before += scope.assign({"v@mean": 0.5 * (V + symbol("v@before"))})
            scope = scope.with_aliases({"v": "v@mean"})
        predicted = {name: symbol(x) for name, x in (self._extrapolation.aliases | self._copies).items() if name != "v"}
        computed = {substitute(x, predicted | self._midpoint): symbol(name) for x, name in self._computed.items()}
        for group in self._system.pools:
            is_split = self._second_order and any(name in diffusing for name in group.names)
            h = constant(self._dt / 2 if is_split else self._dt)
            before += (
                operations := self._advance_pool_group(scope, self._inline_currents(group), h, predicted, computed)
            )
            after += operations if is_split else []
        after += self._scope.assign(_substitute_each(early_resets, {TIME.name: TIME + self._dt}))
        return before, after + ([] if self._late_resets else self._extrapolation.update_trends())

    def end_step(self) -> list[Operation]:
        """Return the operations that follow `AdvanceClock`."""
        return [
            *(self._kinetics if self._second_order else ()),
            *self._scope.assign(self._late_resets),
            *(self._extrapolation.update_trends() if self._late_resets else ()),
            *self._scope.assign(self._algebraic),
        ]

    def _advance_pool_group(
        self, scope: Scope, group: Group, dt: Expr, predicted: Mapping[str, Expr], computed: Mapping[Expr, Expr]
    ) -> list[Operation]:
        concentrations = self._system.concentrations
        if len(group.names) > 1 or group.names[0] not in predicted:
            others = {name: ahead for name, ahead in predicted.items() if name not in group.names}
            rates = tuple(substitute(rate, others | self._midpoint) for rate in group.rates)
            return advance_group(scope, Group(group.names, rates), dt, self._second_order, concentrations, computed)
        # Evaluated at the value that the solve used, the current carries the same charge and is already computed.
        (name,), ahead = group.names, predicted[group.names[0]]
        rate = substitute(group.rates[0], {**predicted, **self._midpoint})
        slope = derivative(rate, ahead.name)
        rate += slope * (symbol(name) - ahead) if self._second_order else ZERO
        after = advance_scalar(name, rate, slope, dt, self._second_order, name in concentrations)
        return scope.assign({name: replace_nodes(after, computed) if computed else after})

    def _inline_currents(self, group: Group) -> Group:
        return Group(group.names, tuple(factored(substitute(x, self.currents.for_pools)) for x in group.rates))

    def _is_nonlinear_scalar(self, group: Group) -> bool:
        """Return whether `group` is one pool whose rate is not linear in itself."""
        name, *others = group.names
        return not others and name in derivative(self._inline_currents(group).rates[0], name).symbols


def _substitute_each(formulas: Mapping[str, Expr], replacements: Mapping[str, Expr]) -> dict[str, Expr]:
    return {name: substitute(formula, replacements) for name, formula in formulas.items()}
