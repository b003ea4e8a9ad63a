"""Rules by which the weights of a projection change."""

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ModelError
from ..part import Part
from ..values import Value, anywhere, number


class STDP(Part):
    """Spike-timing-dependent plasticity, to which all pairs of spikes contribute.

    The rule acts on u = (w - min_weight) / (max_weight - min_weight), which is clipped to [0, 1]. With n for the
    `weight_exponent`, which is 0 for the additive rule and 1 for the multiplicative one:

    - A presynaptic spike, on arrival after its delay, delivers w, lowers u by depression * u^n * y, and adds 1 to x.
    - A postsynaptic spike raises u by potentiation * (1 - u)^n * x, and adds 1 to y.

    The trace x decays with `tau_potentiation`, and y with `tau_depression` (ms).
    """

    name = "learning"
    potentiation: Value
    depression: Value
    max_weight: Value
    min_weight: Value
    tau_potentiation: Value
    tau_depression: Value
    weight_exponent: Value

    def __init__(
        self,
        potentiation: ArrayLike,
        depression: ArrayLike,
        max_weight: ArrayLike,
        min_weight: ArrayLike = 0.0,
        tau_potentiation: ArrayLike = 20.0,
        tau_depression: ArrayLike = 20.0,
        weight_exponent: ArrayLike = 0.0,
    ) -> None:
        self._set(
            potentiation=number("STDP potentiation", potentiation, ""),
            depression=number("STDP depression", depression, ""),
            max_weight=number("STDP max_weight", max_weight, "µS"),
            min_weight=number("STDP min_weight", min_weight, "µS"),
            tau_potentiation=number("STDP tau_potentiation", tau_potentiation, "ms", "positive"),
            tau_depression=number("STDP tau_depression", tau_depression, "ms", "positive"),
            weight_exponent=number("STDP weight_exponent", weight_exponent, "", "non-negative"),
        )
        self._check_batch()
        if anywhere(self.max_weight <= self.min_weight):
            raise ModelError("STDP max_weight must be greater than min_weight")
        if np.shape(self.tau_depression)[-1:] > (1,):
            raise ModelError(
                "STDP tau_depression is shared by the connections onto a cell, so an array needs a last axis of "
                "length 1; give other values a projection of their own"
            )

    def _check_weights(self, label: str, weight: Value, allows_negative: bool) -> None:
        if not allows_negative and anywhere(self.min_weight < 0):
            raise ModelError(f"{label}: STDP min_weight must not be negative, since the weight is a conductance")
        if anywhere((weight < self.min_weight) | (weight > self.max_weight)):
            raise ModelError(
                f"{label}.weight must be between the min_weight and the max_weight of its STDP; "
                f"got {np.min(weight):g} to {np.max(weight):g}"
            )
