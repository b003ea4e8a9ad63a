"""The inside of an ion, fed by its current and relaxing to rest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..errors import ModelError
from .fields import RESERVED, Formula, FormulaLike, formula, numbers_in, optional_formula
from .ion import checked_valence, valence_by_name
from .part import Part, chosen
from .values import Sign, identifier


class Pool(Part):
    """An intracellular concentration c (mM) with dc/dt = -gain * i - (c - rest) / tau.

    i (µA/cm², positive outward) is the total current of the ion that has the name of this pool.

    rest, tau: the resting concentration in mM, and the time constant of the decay in ms.
    gain, depth: either the gain in mM/ms per µA/cm², or the depth in µm of the shell that the ions enter.
    outside: the extracellular concentration in mM, which a Nernst reversal potential requires.
    valence: by default that of the ion that `name` denotes, such as 1 for "k" and -1 for "cl", and otherwise 2.
    """

    rest: Formula
    tau: Formula
    gain: Formula | None
    depth: Formula | None
    outside: Formula | None
    valence: int

    def __init__(
        self,
        name: str,
        rest: FormulaLike,
        tau: FormulaLike,
        gain: FormulaLike | None = None,
        depth: FormulaLike | None = None,
        outside: FormulaLike | None = None,
        valence: int | None = None,
    ) -> None:
        name = identifier("a pool's name", name)
        if name in (*RESERVED, "cm", "threshold", "initial"):
            raise ModelError(f"{name!r} is a reserved name; rename the pool")
        if (gain is None) == (depth is None):
            raise ModelError(f"pool {name} needs either gain or depth, and not both")
        self._set(
            name=name,
            rest=formula(f"{name}.rest", rest, "mM", "non-negative"),
            tau=formula(f"{name}.tau", tau, "ms", "positive"),
            gain=optional_formula(f"{name}.gain", gain, "mM/ms per µA/cm²"),
            depth=optional_formula(f"{name}.depth", depth, "µm", "positive"),
            outside=optional_formula(f"{name}.outside", outside, "mM", "positive"),
            valence=(valence_by_name(name) or 2) if valence is None else checked_valence(f"pool {name}", valence),
        )
        # Without a Nernst reversal, a positive gain says all there is to say, whatever the name suggests.
        is_unused = valence is None and outside is None and np.all(numbers_in(self.gain) >= 0)
        if self._gain_opposes_valence and not is_unused:
            sign = "non-negative" if self.valence > 0 else "zero or negative"
            raise ModelError(f"{name}.gain must be {sign} for an ion of valence {self.valence}, got {self.gain}")
        self._check_batch()

    @property
    def _gain_opposes_valence(self) -> bool:
        return bool(np.any(self.valence * numbers_in(self.gain) < 0))

    @property
    def _constants(self) -> Mapping[str, Sign]:
        return {"rest": "non-negative", "tau": "positive", "gain": "any", "depth": "positive", "outside": "positive"}

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({"valence": None} if self._gain_opposes_valence else {})

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return {field: getattr(self, field) for field in self._constants}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        own = chosen(changes, self._constants)
        displaced = {"gain": None, "depth": None} if own.keys() & {"gain", "depth"} else {}
        return self._with(**(displaced | own))
