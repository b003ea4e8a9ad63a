"""Plots of gates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._equations.blocks import Scheme, match_relaxation
from .._equations.channels import build_gates_form
from .._equations.specialization import get_system
from .._equations.system import System
from .._steady.dynamics import at_start, dynamics_of
from .._steady.schemes import steady_shares
from .._steady.starting import unchecked_start
from ..description.channel import Channel
from ..description.fields import Number, PerCompartment
from ..description.gate import Gate
from ..description.membrane import Membrane
from ..description.values import Floats, series
from ..errors import ModelError, brief
from ..formula.expression import ZERO, Expr, evaluate_all
from .canvas import axes, legend, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Curves(NamedTuple):
    """The last axis of each is the potential."""

    name: str
    inf: Floats
    tau: Floats  # ms; zeros are not drawn


def gates(owner: Membrane | Channel | Gate, v: ArrayLike | None = None, ax: Any = None) -> Axes:
    """Each gate's steady state above its time constant (ms), against `v` (by default -100 to 50 mV).

    A mechanism's state that relaxes counts as a gate. A scheme shows each occupancy, and its slowest time
    constant. Concentrations are as they start. `ax` is a pair of axes. Returns the first.
    """
    potentials = np.linspace(-100, 50, 601) if v is None else series("v", v, "mV")
    if not len(potentials):
        raise ModelError("v needs at least one potential")
    if not (found := list(_curves_of(owner, potentials))):
        raise ModelError(f"there are no gates to plot in {brief(owner)}")
    above, below = axes(ax, rows=2)
    for name, inf, tau in found:
        first, *others = above.plot(potentials, inf.reshape(-1, len(potentials)).T)
        set_label(first, name)
        for line in others:
            line.set_color(first.get_color())
        if np.any(tau):
            below.semilogy(potentials, tau.reshape(-1, len(potentials)).T, color=first.get_color())
    above.set_ylabel("steady state")
    below.set(xlabel="V (mV)", ylabel="time constant (ms)")
    legend(above)
    return above


def _curves_of(owner: object, v: Floats) -> Iterator[_Curves]:
    if isinstance(owner, Gate):
        inf, tau = (at(v.reshape(-1, *[1] * at(0.0).ndim)) for at in (owner.inf_at, owner.tau_at))
        yield _Curves(owner.name, np.moveaxis(inf, 0, -1), np.moveaxis(tau, 0, -1))
    elif isinstance(owner, Membrane | Channel):
        system = get_system(owner) if isinstance(owner, Membrane) else System(build_gates_form(owner))
        parameters = system.get_parameters(owner) if isinstance(owner, Membrane) else system.parameters
        yield from _system_curves(system, parameters, v)
    else:
        raise ModelError(f"gates takes a Membrane, a Channel or a Gate, got {brief(owner)}")


def _system_curves(system: System, parameters: Mapping[str, Number], v: Floats) -> Iterator[_Curves]:
    dynamics = dynamics_of(system)
    values = {name: np.asarray(x)[..., None] for name, x in parameters.items() if not isinstance(x, PerCompartment)}

    def at(name: str, formulas: list[Expr]) -> list[Floats]:
        formulas, known = [at_start(formula) for formula in formulas], values | {"v": v}
        try:
            if any(formula.symbols & system.rates.keys() for formula in formulas):
                known |= unchecked_start(system, values, {"v": v})
            return [value + np.zeros(len(v)) for value in evaluate_all(formulas, known)]
        except KeyError as missing:
            raise ModelError(f"{name} cannot be drawn: {missing} has no single value here") from None

    schemes = {block.names[0]: block for block in system.kinetics if isinstance(block, Scheme)}
    passed = {*system.concentrations, *(name for names in dynamics.occupancies for name in names)}
    for name in system.state_names:
        if name in system.instantaneous:
            yield _Curves(name, *at(name, [system.instantaneous[name], ZERO]))
        elif scheme := schemes.get(name):
            slowest = _slowest(scheme, at(name, list(scheme.transitions.values())))
            for state, share in zip(scheme.names, at(name, list(steady_shares(scheme).values())), strict=True):
                yield _Curves(state, share, slowest * (state == name))
        elif name in system.rates and name not in passed:
            own = dynamics.gates.get(name) or match_relaxation(name, dynamics.rates[name], lambda factor: factor)
            if own:
                yield _Curves(name, *at(name, [own.inf, own.tau]))


def _slowest(scheme: Scheme, rates: list[Floats]) -> Floats:
    """The longest time constant (ms) with which it relaxes."""
    size = len(scheme.names)
    matrices = np.zeros((*np.broadcast_shapes(*(rate.shape for rate in rates)), size, size))
    for (start, end), rate in zip(scheme.transitions, rates, strict=True):
        matrices[..., end, start] += rate
        matrices[..., start, start] -= rate
    decays = np.sort(-np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0)).real)[..., 1]
    return 1 / np.where(decays > 0, decays, np.nan)
