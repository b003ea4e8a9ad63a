"""Equations at one place, where their formulas have values."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..description.values import Floats
from ..errors import ModelError
from ..formula.expression import Expr
from .equations import Equations
from .formulas import Functions, Variables


class Seat(NamedTuple):
    """Which compartment of its cell a patch is, to choose from a `PerCompartment`."""

    number: int
    regions: Mapping[Equations, Sequence[int]]  # the compartments of each

    def pick(self, name: str, row: Sequence[float], applies: Callable[[Equations], bool]) -> float:
        """`row` runs over all the regions to which it `applies`, or else over each of them."""
        sharers = [numbers for equations, numbers in self.regions.items() if applies(equations)]
        for numbers in (sorted(itertools.chain(*sharers)), *sharers):
            if len(numbers) == len(row) and self.number in numbers:
                return row[numbers.index(self.number)]
        raise ModelError(f"{name} has {len(row)} values for {sum(map(len, sharers))} compartments")


class Patch:
    """`place` gives the distance and diameter (µm) of the compartment, if it has any."""

    def __init__(self, equations: Equations, place: Mapping[str, float], seat: Seat | None = None) -> None:
        self.equations, self.place, self.seat = equations, place, seat or Seat(0, {equations: [0]})
        own = {name: self._pick(name, row) for name, row in equations.names.rows.items()}
        self.function = Functions({**place, **own})
        if varying := [flat for flat, reads in equations.names.varying.items() if not reads <= place.keys()]:
            raise ModelError(f"{varying[0]} depends on distance or diameter, which a point neuron lacks")
        for name, (value, sign) in equations.names.bounded.items():
            number = self.function.number(value)
            if not 0 <= number < math.inf or (sign == "positive" and number == 0):
                raise ModelError(f"{name} must be finite and {sign}, got {number:g} at {place}")
        self.cm = self.function.number(equations.cm)  # µF/cm²

    def _pick(self, name: str, row: list[float]) -> float:
        return self.seat.pick(name.removeprefix("#"), row, lambda other: other.names.rows.get(name) == row)

    def values(self, formulas: Mapping[str, Expr], at: Variables) -> Variables:
        return {name: self.function(formula)(at) for name, formula in formulas.items()}

    def with_followers(self, at: Variables) -> Variables:
        """`at`, with the states that have no time course at the values of their formulas.

        A variable "#x" marks the state x as drawn at random, and its formula as only its mean.
        """
        return at | self.values({name: x for name, x in self.equations.followers.items() if f"#{name}" not in at}, at)

    def current(self, at: Variables) -> float:
        """All together, positive outward."""
        return sum(self.function(current.value)(at) for current in self.equations.currents)

    def tangent(self, at: Variables) -> tuple[float, float]:
        """(shunt, source), such that the currents near `at` add up to shunt * V - source."""
        shunt = source = 0.0
        for _, value, is_linear in self.equations.currents:
            current, slope = self.function.dual(value, "v")(at)
            slope = slope if is_linear else max(slope, 0.0)
            shunt, source = shunt + slope, source + slope * at["v"] - current
        return shunt, source

    def jacobian(self, formulas: Sequence[Expr], names: Sequence[str], at: Variables) -> Floats:
        dual = self.function.dual
        return np.array([[dual(f, name)(at)[1] if name in f.symbols else 0.0 for name in names] for f in formulas])

    def read(self, name: str, at: Variables) -> float:
        """Something that can be recorded."""
        formula = self.equations.observables[name]
        return self.function.dual(formula, "v")(at)[1] if name in self.equations.slopes else self.function(formula)(at)
