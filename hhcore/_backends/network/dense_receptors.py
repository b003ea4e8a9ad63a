"""Recognition of the receptors that can be a `DenseConductance`."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from ..._discretization.local_values import get_local_values
from ..._discretization.receptor_groups import build_receptor_system, get_carried_ions, make_unshared_placement
from ..._equations.system import System
from ..._methods.currents import linearize_current
from ..._methods.receptors import solve_in_closed_form
from ...description.membrane import Membrane
from ...description.receptor import AnyReceptor
from ...description.values import Floats
from ...formula.calculus import linear_parts
from ...formula.expression import ZERO, Expr, constant, evaluate, substitute
from .linear_responses import Cascade, find_cascades


@dataclasses.dataclass(eq=False)
class DenseReceptor:
    """The formulas read `values` and the states at the start of a step."""

    system: System
    cascades: list[Cascade]
    ends: Mapping[str, Expr]  # each state after the step
    conductances: Mapping[str, tuple[Expr, Expr]]  # per unit of each state: the mean over the step, and its reversal
    values: Mapping[str, Floats]
    compartments: set[int] = dataclasses.field(default_factory=set)  # those that have a connection
    rows: dict[str, int] = dataclasses.field(default_factory=dict)  # once planned, each state's offset from V


def make_dense_receptor(receptor: AnyReceptor, hosts: Iterable[Membrane], dt: float) -> DenseReceptor | None:
    """Return None unless `receptor` is a linear conductance with the same equations on all `hosts`."""
    (system, parameters), *others = (build_receptor_system(receptor, host) for host in hosts)
    if get_carried_ions([make_unshared_placement(receptor)]) or any(
        (other.rates, other.events, other.current) != (system.rates, system.events, system.current)
        for other, _ in others
    ):
        return None
    indices = np.zeros(1, dtype=np.int64)
    values = {name: get_local_values(name, value, indices, [indices]) for name, value in parameters.items()}
    if not (cascades := find_cascades(system, values, indices, dt)):
        return None
    solutions = {name: x for block in system.kinetics for name, x in solve_in_closed_form(block, constant(dt)).items()}
    means = {name: solution.mean for name, solution in solutions.items()}
    shunt, source = (
        linear_parts(substitute(x, means), means) for x in linearize_current(system.inline_algebraic(system.current))
    )
    if not shunt or not source:
        return None
    pairs = zip(means, shunt[1], source[1], strict=True)
    conductances = {name: (g, current / g) for name, g, current in pairs if g is not ZERO or current is not ZERO}
    for formula in (formula for pair in conductances.values() for formula in pair):
        if not formula.symbols <= values.keys() or not np.all(np.isfinite(evaluate(formula, values))):
            return None
    ends = {name: solution.end for name, solution in reversed(solutions.items())}
    return DenseReceptor(system, cascades, ends, conductances, values)
