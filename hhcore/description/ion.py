"""Ions: their concentrations, reversals and charges."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from ..errors import ModelError
from .fields import Formula, FormulaLike, optional_formula
from .part import Part
from .values import Sign, identifier, integer

NERNST = "nernst"
SIDES = ("inside", "outside")
QUANTITY = re.compile(r"(?P<ion>\w+)_ion\.(?P<quantity>inside|outside|reversal|current_density)")


class Usual(NamedTuple):
    """What an ion has where nothing is said of it."""

    inside: float | None = None  # mM
    outside: float | None = None
    reversal: float | None = None  # mV


USUAL = {"na": Usual(10.0, 140.0, 50.0), "k": Usual(54.4, 2.5, -77.0), "ca": Usual(5e-5, 2.0, 132.4579341637009)}

_VALENCES = {
    1: "na|k|li|cs|rb|nh4|sodium|potassium|lithium|proton",
    2: "ca|mg|ba|sr|zn|calcium|magnesium|barium",
    -1: "cl|hco3|chloride|bicarbonate",
}
_PLACES = r"(i|o|e|in|out|int|ext|inside|outside|conc|pool|ion|plus|\d+|_\w*)?"


def valence_by_name(name: str) -> int | None:
    """Of "k", and of "K", "ki", "k_out" or "potassium"; None for a name that tells nothing."""
    return next((z for z, names in _VALENCES.items() if re.fullmatch(f"({names}){_PLACES}", name.lower())), None)


def checked_valence(owner: str, valence: object) -> int:
    checked = integer(f"{owner}: valence", valence, -8, 8)
    if checked == 0:
        raise ModelError(f"{owner}: valence must not be 0")
    return checked


class Ion(Part):
    """The concentrations and the reversal potential of an ion.

    inside, outside: the concentrations in mM. If the model changes them, these are their initial values.
    reversal: the reversal potential in mV, or "nernst". By default it is the Nernst potential if a concentration is
        given or changes, and otherwise the ion's default value.
    valence: the charge number. That of a common ion is inferred from `name`.
    diffusion: a diffusion coefficient in µm²/ms, with which the inside concentration diffuses along the cell.

    The default values of "na", "k" and "ca" are those of NEURON. For the ion "ca", formulas can read "ca_ion.inside",
    "ca_ion.outside", "ca_ion.reversal" and "ca_ion.current_density".
    """

    reversal: Formula | None
    inside: Formula | None
    outside: Formula | None
    valence: int | None
    diffusion: Formula | None

    def __init__(
        self,
        name: str,
        *,
        reversal: FormulaLike | None = None,
        inside: FormulaLike | None = None,
        outside: FormulaLike | None = None,
        valence: int | None = None,
        diffusion: FormulaLike | None = None,
    ) -> None:
        name = identifier("an ion's name", name)
        self._set(
            name=name,
            reversal=optional_formula(f"{name}_ion.reversal", reversal, "mV"),
            inside=optional_formula(f"{name}_ion.inside", inside, "mM", "non-negative"),
            outside=optional_formula(f"{name}_ion.outside", outside, "mM", "non-negative"),
            valence=None if valence is None else checked_valence(f"ion {name}", valence),
            diffusion=optional_formula(f"{name}_ion.diffusion", diffusion, "µm²/ms", "non-negative"),
        )
        self._check_batch()

    @property
    def _constants(self) -> Mapping[str, Sign]:
        return {"inside": "non-negative", "outside": "non-negative", "reversal": "any", "diffusion": "non-negative"}

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return {field: getattr(self, field) for field in self._constants}


def is_nernst(reversal: object) -> bool:
    return isinstance(reversal, str) and reversal == NERNST
