"""The usual synaptic receptor, and short-term plasticity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from .fields import Formula, FormulaLike, PerCompartment, optional_formula
from .mechanism import Mechanism
from .part import Part, chosen
from .values import Value, anywhere, number, scoped


class Plasticity(Part):
    """Short-term depression and facilitation after Tsodyks and Markram, computed separately for each connection.

    An event raises the utilization U by `u` * (1 - U), delivers weight * U * R, and then lowers the resources R by U *
    R. Between events, R recovers to 1 with `tau_recovery`, and U decays to 0 with `tau_facilitation`. Both time
    constants are in ms, and 0 means instantaneous.
    """

    name = "plasticity"
    u: Value
    tau_recovery: Value
    tau_facilitation: Value

    def __init__(self, u: ArrayLike, tau_recovery: ArrayLike, tau_facilitation: ArrayLike = 0.0) -> None:
        self._set(
            u=number("Plasticity u", u, "", "non-negative"),
            tau_recovery=number("Plasticity tau_recovery", tau_recovery, "ms", "non-negative"),
            tau_facilitation=number("Plasticity tau_facilitation", tau_facilitation, "ms", "non-negative"),
        )
        if anywhere(self.u > 1):
            raise ModelError(f"Plasticity u is a fraction and must be at most 1, got {brief(u)}")
        self._check_batch()


class Receptor(Part):
    """A conductance that rises with `tau_rise` and decays with `tau_decay` (ms), and reverses at `reversal` (mV).

    A single event produces a peak conductance equal to its weight in µS, and the responses to events add up. `block` is
    a formula of `v` that multiplies the conductance, as magnesium does for NMDA receptors. `plasticity` makes the
    effective weight depend on earlier events.
    """

    name = "receptor"
    tau_decay: Value
    tau_rise: Value
    reversal: Value
    block: Formula | None
    plasticity: Plasticity | None

    def __init__(
        self,
        tau_decay: ArrayLike,
        tau_rise: ArrayLike = 0.0,
        reversal: ArrayLike = 0.0,
        *,
        block: FormulaLike | None = None,
        plasticity: Plasticity | None = None,
    ) -> None:
        if not isinstance(plasticity, Plasticity | None):
            raise ModelError(f"plasticity must be a Plasticity, got {brief(plasticity)}")
        if isinstance(block, PerCompartment):
            raise ModelError("block cannot be a PerCompartment, because a receptor is in a single compartment")
        self._set(
            tau_decay=number("tau_decay", tau_decay, "ms", "positive"),
            tau_rise=number("tau_rise", tau_rise, "ms", "non-negative"),
            reversal=number("reversal", reversal, "mV"),
            block=optional_formula("block", block, "", "non-negative"),
            plasticity=plasticity,
        )
        self._check_batch()
        if anywhere(self.tau_rise > self.tau_decay):
            raise ModelError(f"tau_rise {brief(tau_rise)} is longer than tau_decay {brief(tau_decay)}")

    @property
    def _inner(self) -> tuple[Part, ...]:
        return (self.plasticity,) if self.plasticity else ()

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return {"tau_decay": self.tau_decay, "tau_rise": self.tau_rise, "reversal": self.reversal, "block": self.block}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        plasticity = self.plasticity and self.plasticity._replace(scoped(changes, "plasticity"))
        return self._with(plasticity=plasticity, **chosen(changes, self._own_fields()))


type AnyReceptor = Receptor | Mechanism


def checked_receptor(receptor: object) -> AnyReceptor:
    if not isinstance(receptor, Receptor | Mechanism):
        raise ModelError(f"receptor must be a Receptor, or a Mechanism with point=True, got {brief(receptor)}")
    if isinstance(receptor, Mechanism):
        if receptor._reads_v_pre:
            raise ModelError(f"the mechanism {receptor.name} reads v_pre, so it needs a Projection or a GapJunction")
        if not receptor.point:
            raise ModelError(f"the mechanism {receptor.name} is a density mechanism; a receptor needs point=True")
        if any(isinstance(value, PerCompartment) for value in receptor._fields().values()):
            raise ModelError(f"the receptor {receptor.name} is in one compartment, so it cannot use PerCompartment")
    return receptor
