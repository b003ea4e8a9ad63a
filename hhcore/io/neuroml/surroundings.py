"""What a cell provides to the channels and pools on a patch of its membrane."""

import dataclasses
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...description.fields import Number, PerCompartment
from ...formula.algebra import factors_of, product_of
from ...formula.expression import Expr, constant, rewrite, symbol
from .components import EVERYWHERE, MILLI, POTENTIAL
from .equations import Equations, Written
from .expressions import Scaled
from .units import OUR_DECADES

POOLS = ("ca", "ca2")
AREA = symbol("area")  # µm², of one compartment


def outside_of(ion: str) -> Expr:
    """mM"""
    return symbol(f"{ion}_outside")


def influx_of(ion: str) -> Expr:
    """µA/cm², positive inward."""
    return symbol(f"{ion} influx")


def current_of(ion: str) -> dict[str, Scaled]:
    """Such as iCa."""
    return {f"i{ion.capitalize()}": Scaled(influx_of(ion) * AREA, OUR_DECADES["currentDensity"] + OUR_DECADES["area"])}


PROVIDED = {
    **EVERYWHERE,
    "v": POTENTIAL,
    "vShift": Scaled(symbol("vShift"), MILLI),
    "surfaceArea": Scaled(AREA, OUR_DECADES["area"]),
    "caConc": Scaled(symbol("ca")),
    "caConc2": Scaled(symbol("ca2")),
    "caConcExt": Scaled(outside_of("ca")),
    "caConcExt2": Scaled(outside_of("ca2")),
    **current_of("ca"),
    **current_of("ca2"),
}


def pools_read(symbols: Collection[str]) -> list[str]:
    """The kinds of calcium whose concentrations or currents are among `symbols`."""
    return [ion for ion in POOLS if any(x.name in symbols for x in (symbol(ion), outside_of(ion), influx_of(ion)))]


@dataclasses.dataclass(frozen=True)
class Surroundings:
    """The ions of a patch, and the area (µm²) of each of its compartments."""

    insides: Mapping[str, str]  # the flat name of each concentration
    outsides: Mapping[str, float | None]  # mM, or None for one that changes
    areas: Number

    @property
    def meanings(self) -> dict[str, Expr]:
        """The symbols above as formulas of flat names."""
        meanings = {}
        for ion, inside in self.insides.items():
            meanings[ion] = symbol(inside)
            meanings[outside_of(ion).name] = constant(0) if self.outsides[ion] == 0 else symbol(f"{ion}_ion.outside")
            meanings[influx_of(ion).name] = -symbol(f"{ion}_ion.current_density")
        return meanings

    def write(
        self,
        equations: Equations,
        name: str,
        outside: Mapping[str, Expr],
        tables: Mapping[str, Mapping[str, Expr]],
        numbers: Mapping[str, Number] | None = None,
    ) -> Written:
        """As `Equations.write`, for a mechanism on this patch. It has a parameter `area` if that does not cancel."""
        equations.slopes = {state: per_area(slope) for state, slope in equations.slopes.items()}
        tables = {table: {key: per_area(x) for key, x in each.items()} for table, each in tables.items()}
        read = equations.symbols.union(*(x.symbols for each in tables.values() for x in each.values()))
        numbers = {**(numbers or {}), **({AREA.name: self.areas} if AREA.name in read else {})}
        return equations.write(name, {**self.meanings, **outside}, tables, numbers=numbers, taken=self.insides)


def as_compartment_values(values: ArrayLike) -> Number:
    """Return one number, without the rounding error of unit conversion, if `values` are equal up to that error."""
    array = np.atleast_1d(values)
    return float(f"{array[0]:.13g}") if np.allclose(array, array[0], rtol=1e-10, atol=0) else PerCompartment(array)


def per_area(formula: Expr) -> Expr:
    """With the area gone from every product in which it cancels, as in iCa / surfaceArea."""

    def cancelled(node: Expr) -> Expr:
        if node.op not in ("mul", "div") or AREA.name not in node.symbols:
            return node
        product = product_of(factors_of(node, lambda inner: AREA.name in inner.symbols))
        return node if AREA.name in product.symbols else product

    return rewrite(formula, cancelled)
