"""A membrane's currents in the form that the solve takes: leaks, ohmic terms, and a linearized remainder."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from .._equations.conductances import Ohmic, match_linear_current
from .._equations.system import System
from .._ir.intrinsics import OhmicTerm
from ..formula.algebra import factors_of, product_of
from ..formula.calculus import derivative
from ..formula.expression import ONE, TIME, ZERO, Expr, V, apply, collect_symbols, symbol

SIZE = symbol("#size")  # converts a compartment's densities to totals


class LinearCurrent(NamedTuple):
    """The outward current shunt V - source."""

    shunt: Expr = ZERO
    source: Expr = ZERO

    def add(self, other: "LinearCurrent") -> "LinearCurrent":
        return LinearCurrent(self.shunt + other.shunt, self.source + other.source)


def linearize_current(current: Expr) -> LinearCurrent:
    """Return `current` if it is linear in V, and otherwise its tangent, with a negative slope replaced by zero."""
    if linear := match_linear_current(current):
        shunt = sum((term.conductance for term in linear.terms), start=ZERO)
        source = sum((term.conductance * term.reversal for term in linear.terms), start=ZERO)
        return LinearCurrent(shunt, source - linear.offset)
    slope = apply("max", derivative(current, "v"), 0)
    return LinearCurrent(slope, slope * V - current)


class MembraneCurrents:
    """Splits the currents of `system`. `is_static` tests whether a formula reads only parameters."""

    def __init__(
        self, system: System, is_static: Callable[[Expr], bool], linearize: Callable[[Expr], LinearCurrent]
    ) -> None:
        self._is_static = is_static
        self._pools = {name for group in system.pools for name in group.names}
        self._terms: list[tuple[Ohmic, str]] = []  # with the buffer that stores the conductance for the pools, if any
        self.leak = LinearCurrent()  # densities that are constant
        self.remainder = LinearCurrent()  # densities
        self.for_pools: dict[str, Expr] = {}  # each current by name, with the conductances that the solve used
        read_by_pools = frozenset().union(*(rate.symbols for group in system.pools for rate in group.rates))
        for current in system.currents:
            if linear := match_linear_current(current.value):
                self._add_linear(LinearCurrent(ZERO, -linear.offset))
                terms = (self._add_term(term, current.name in read_by_pools) for term in linear.terms)
                self.for_pools[current.name] = sum(terms, start=linear.offset)
            else:
                self.remainder = self.remainder.add(linearize(current.value))
                self.for_pools[current.name] = current.value

    @property
    def symbols(self) -> frozenset[str]:
        """All that the terms and the remainder read."""
        formulas = (*self.remainder, *(formula for term, _ in self._terms for formula in term))
        return collect_symbols(formulas)

    @property
    def remainder_totals(self) -> dict[str, Expr]:
        """The assignments to the buffers of `OhmicSum.remainder`."""
        parts = self.remainder._asdict() if self.remainder != LinearCurrent() else {}
        return {f"@remainder {part}": SIZE * density for part, density in parts.items()}

    def build_terms(self, aliases: Mapping[str, str]) -> tuple[tuple[OhmicTerm, ...], dict[Expr, str]]:
        """Return the terms, and the formulas that must be computed for them, each with the name of its buffer.

        `aliases` names the buffers from which the solve reads some of the states.
        """
        computed: dict[Expr, str] = {}

        def get_buffer(formula: Expr) -> str:
            if formula.name and formula is not TIME:
                return aliases.get(formula.name, formula.name)
            return computed.setdefault(formula, f"@computed{len(computed)}")

        terms = []
        for (conductance, reversal), output in self._terms:
            factors = factors_of(conductance, lambda node: not self._is_static(node))
            static = {factor: power for factor, power in factors.items() if self._is_static(factor)}
            states = {x: power for x, power in factors.items() if x.name and power > 0 and x not in static}
            rest = product_of({x: power for x, power in factors.items() if x not in static | states})
            powers = tuple((get_buffer(x), power) for x, power in (states | {rest: 1}).items() if x is not ONE)
            reversal_operand = reversal if self._is_static(reversal) else symbol(get_buffer(reversal))
            terms.append(OhmicTerm(SIZE * product_of(static), powers, reversal_operand, output))
        return tuple(terms), computed

    def _add_linear(self, current: LinearCurrent) -> None:
        if all(map(self._is_static, current)):
            self.leak = self.leak.add(current)
        else:
            self.remainder = self.remainder.add(current)

    def _add_term(self, term: Ohmic, is_read_by_pools: bool) -> Expr:
        """Return the current density of `term` for the pools."""
        conductance, reversal = term
        if self._is_static(conductance) and self._is_static(reversal):
            self._add_linear(LinearCurrent(conductance, conductance * reversal))
        elif is_read_by_pools and not self._is_static(conductance) and self._pools.isdisjoint(conductance.symbols):
            self._terms.append((term, output := f"@conductance{len(self._terms)}"))
            conductance = symbol(output) / SIZE
        else:
            self._terms.append((term, ""))
        return conductance * (V - reversal)


def get_ion_inflows(system: System) -> list[str]:
    """Return the names of the buffers to which receptors add their currents of an ion."""
    return sorted(name for name in system.required_symbols if name.endswith(".received"))
