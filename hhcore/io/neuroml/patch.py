"""The densities and species that share a region, put together."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...description.channel import Channel
from ...description.constants import DENSITY_TO_TOTAL
from ...description.fields import Number
from ...description.mechanism import Mechanism
from ...description.membrane import Membrane
from ...errors import ModelError, unknown_name
from ...formula.expression import ZERO, Expr, V, apply, constant, substitute, symbol
from ...formula.printer import make_unique_name
from .densities import Density, Placed
from .equations import variable_at
from .pools import CALCIUM_OUTSIDE, Species, fixed_calcium
from .surroundings import AREA, POOLS, Surroundings, outside_of, pools_read

INJECTED = symbol("#injected")  # nA, by all of a cell's inputs


class Spread(NamedTuple):
    """A density, with its `profile` if it is graded, and the `area` (µm²) that it covers if it is counted."""

    density: Density
    profile: Expr | None = None
    area: float = 0.0


class Patch:
    """What a region's membrane is made of. `areas` (µm²) are those of its compartments."""

    def __init__(self, spreads: Sequence[Spread], all_species: Sequence[Species], areas: Number) -> None:
        self._species = all_species
        stores = [(species, species.make_pool(areas)) for species in all_species]
        self._pools = {pool.name: pool for _, pool in stores if pool}
        self._initial = {pool.name: species.start for species, pool in stores if pool and species.start != pool.rest}
        outsides = {species.ion: species.fixed_outside for species in self._species}
        readers: list[Density | Species] = [*(spread.density for spread in spreads), *self._species]
        for ion in (ion for reader in readers for ion in pools_read(reader.symbols)):
            if ion not in outsides:
                self._pools[ion], outsides[ion] = fixed_calcium(ion), CALCIUM_OUTSIDE
        insides = {ion: ion if ion in self._pools else f"{ion}_ion.inside" for ion in outsides}
        self._around = Surroundings(insides, outsides, areas)

        self._placed: list[tuple[Density, Placed]] = []
        names: set[str] = set()
        for density, profile, area in spreads:
            name = make_unique_name(density.name)
            name = make_unique_name(density.element.get("id", name), names) if name in names else name
            names.add(name)
            self._placed.append((density, density.place(name, self._around, profile, area)))
        self._parts: list[Channel | Mechanism] = [part for _, placed in self._placed for part in placed.parts]
        self._meanings: list[Mapping[str, Expr]] = []
        for species in self._species:
            name = make_unique_name(species.model.element["id"], {*insides, *(part.name for part in self._parts)})
            mechanism, meanings = species.mechanism(name, self._around)
            is_needed = mechanism.states or mechanism.fluxes or mechanism.sets
            self._parts += [mechanism] if is_needed else []
            self._meanings.append({own: x for own, x in meanings.items() if is_needed or not _is_part_of(x, name)})

    def membrane(self, cm: float, temperature: float, threshold: float | None, v: float | None) -> Membrane:
        initial = ({} if v is None else {"v": v}) | self._initial
        initial |= {state: start for _, placed in self._placed for state, start in placed.starts.items()}
        ions = [ion for species in self._species for ion in species.ions]
        return Membrane(self._parts, cm, self._pools.values(), temperature, threshold, initial or None, ions=ions)

    def totals(self, area: float, threshold: float) -> dict[str, Expr]:
        """What the standard's cells expose, in our units, for a compartment of `area` µm²."""

        def current(ion: str | None = None) -> Expr:
            influxes = (placed.influx for density, placed in self._placed if ion in (None, density.ion))
            return sum(influxes, start=ZERO) * (area * DENSITY_TO_TOTAL)

        totals = {"v": V, "spiking": apply("less", threshold, V), "iSyn": INJECTED, "iMemb": current() + INJECTED}
        totals |= {"iChannels": current(), "totChanCurrent": current(), "totSpecCap": symbol("cm")}
        totals["surfaceArea"] = constant(area)
        meanings = self._around.meanings
        for ion, suffix in zip(POOLS, ("", "2"), strict=True):
            totals[f"iCa{suffix}"] = current(ion)
            totals[f"caConc{suffix}"] = meanings.get(ion, ZERO)
            totals[f"caConcExt{suffix}"] = meanings.get(outside_of(ion).name, ZERO)
        return totals

    def of_density(self, name: str, steps: Sequence[str], area: float) -> Expr:
        """The variable at a path from the density with this id."""
        by_id = {density.element.get("id"): placed for density, placed in self._placed}
        if name not in by_id:
            raise unknown_name("density at this place", name, by_id)
        return substitute(by_id[name].variable(steps), {AREA.name: area})

    def of_species(self, name: str, steps: Sequence[str], area: float) -> Expr:
        """The variable at a path from the species with this id, or from its concentration model."""
        for species, meanings in zip(self._species, self._meanings, strict=True):
            if species.element.get("id") == name:
                if len(steps) > 1 and steps[0] in ("concentrationModel", species.model.element["id"]):
                    steps = steps[1:]
                return substitute(variable_at(species.model, steps, meanings), {AREA.name: area})
        raise ModelError(f"no species {name} is at this place")


def _is_part_of(formula: Expr, mechanism: str) -> bool:
    return formula.name.startswith(f"{mechanism}.")
