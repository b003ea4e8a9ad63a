"""A cell's biophysical properties, laid over its branches."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...description.cell import Cell
from ...description.location import Place
from ...description.membrane import Membrane
from ...errors import ModelError, unknown_name
from ...formula.expression import Expr, constant, substitute, symbol
from .anatomy import RegionHint, parts_of, region_names
from .branches import Branches
from .densities import Density, read_densities
from .document import Document
from .elements import Element
from .patch import Patch, Spread
from .pools import Species
from .segments import Segments
from .surroundings import as_compartment_values

_UNITS = {
    "specificCapacitance": "uF_per_cm2",
    "initMembPotential": "mV",
    "spikeThresh": "mV",
    "resistivity": "ohm_cm",
}
_MEMBRANE_TAGS = ("membraneProperties", "membraneProperties2CaPools")
_INSIDE_TAGS = ("intracellularProperties", "intracellularProperties2CaPools")


class _Makeup(NamedTuple):
    """What a branch is made of. Branches that are made alike form a region."""

    part: str
    sites: tuple[int, ...]  # which of the file's properties cover it
    path: Expr | None  # its path length from the root in terms of `distance`, if a density needs it


class Biophysics:
    """The `cell` that a <biophysicalProperties> makes of these `segments` at `temperature` °C."""

    def __init__(self, element: Element, segments: Segments, document: Document, temperature: float) -> None:
        self._element, self._document, self._temperature = element, document, temperature
        membrane, inside = _sections(element)
        self._densities = read_densities([part for part in membrane.parts if part.kind not in _UNITS], document)
        self._species = [Species(part, document, temperature) for part in inside if part.kind == "species"]
        self._values = [part for part in (*membrane.parts, *inside) if part.kind in _UNITS]
        for density in self._densities:
            if density.follows not in (None, *(species.ion for species in self._species)):
                raise density.element.error(f"its current needs a <species> for {density.follows}")

        # Densities come first, so that the index of a density is that of its site.
        self._sites = [d.site for d in self._densities] + [s.element for s in self._species] + self._values
        self._covered = [segments.covered_by(site) for site in self._sites]
        covering: dict[int, list[int]] = defaultdict(list)
        for site, covered in enumerate(self._covered):
            for segment in covered:
                covering[segment].append(site)
        character = {segment: (part, tuple(covering[segment])) for segment, part in parts_of(segments).items()}
        self.branches = Branches(segments, character)
        self._characters = [character[run[0]] for run in self.branches.runs]
        self._profiles = {
            site: density.profile(segments, self.branches)
            for site, density in enumerate(self._densities)
            if density.is_graded
        }
        self._areas = self.branches.compartment_areas
        self._patches: list[tuple[Patch, float]] = []  # of each branch, with its threshold
        self.cell = self._cell()
        self._refuse_ambiguities(segments)
        parts: list[Density | Species] = [*self._densities, *self._species]
        self.feels_temperature = any("temperature" in part.symbols for part in parts)

    def variable(self, steps: Sequence[str], at: Place) -> Expr:
        """The variable at a path from the cell, in the compartment that holds `at`."""
        (patch, threshold), area = self._patches[at[0]], self.branches.compartment_area(at)
        *holders, name = steps
        if holders and holders[0] not in (self._element.tag, self._element.get("id")):
            raise unknown_name("part of the cell", holders[0], [self._element.get("id", self._element.tag)])
        sections = {part.tag for part in self._element.parts if len(holders) > 1 and _is_called(part, holders[1])}
        if len(holders) > 1 and not sections:
            raise ModelError(f"the cell's properties have no {holders[1]}")
        if len(holders) > 2:
            follow = patch.of_density if sections.issubset(_MEMBRANE_TAGS) else patch.of_species
            return follow(holders[2], steps[3:], area)
        if name not in (totals := patch.totals(area, threshold)):
            raise unknown_name("variable", name, totals)
        return totals[name]

    def _cell(self) -> Cell:
        """With a region for each set of branches that are made alike."""
        paths, has_soma = self._paths()
        makeups = [
            _Makeup(part, sites, path if self._profiles.keys() & sites else None)
            for (part, sites), path in zip(self._characters, paths, strict=True)
        ]
        if self._profiles:  # the paths count on the root being all of the region "soma"
            makeups[1:] = [m._replace(part="soma_rest") if m.part == "soma" else m for m in makeups[1:]]
        distinct: dict[_Makeup, list[int]] = {}  # and the branches that are made so
        for branch, makeup in enumerate(makeups):
            distinct.setdefault(makeup, []).append(branch)
        names = region_names([self._hint(makeup) for makeup in distinct], has_soma)
        regions = dict(zip(distinct, names, strict=True))
        with self._element.blamed():
            patches = {makeup: self._patch(makeup, branches) for makeup, branches in distinct.items()}
            membranes = {name: self._membrane(patches[makeup], makeup, name) for makeup, name in regions.items()}
            self._patches = [(patches[makeup], self._value("spikeThresh", makeup) or 0.0) for makeup in makeups]
            return Cell(
                self.branches.morphology([regions[makeup] for makeup in makeups]),
                _one_if_alike(membranes),
                _one_if_alike({name: self._resistivity(makeup, name) for makeup, name in regions.items()}),
                compartments=self.branches.counts,
            )

    def _paths(self) -> tuple[list[Expr], bool]:
        """Each branch's path length from the root, and whether a region may be called "soma".

        `distance` leaves out the length of that region, so a density could not vary along it.
        """
        branches, distance = self.branches, symbol("distance")
        part, sites = self._characters[0]
        if part != "soma" or (branches.counts[0] > 1 and self._profiles.keys() & sites):
            return [distance] * len(branches.runs), not self._profiles
        paths = [constant(branches.path_length((0, 0.5)))]
        for parent, fraction in branches.roots[1:]:
            paths.append(paths[parent] if parent else distance + branches.path_length((0, fraction)))
        return paths, True

    def _branches_of(self, site: int) -> list[int]:
        return [branch for branch, run in enumerate(self.branches.runs) if run[0] in self._covered[site]]

    def _refuse_ambiguities(self, segments: Segments) -> None:
        """Refuse what jLEMS and its export to NEURON both run, with different results."""
        ions = {species.ion for species in self._species}
        for density in self._densities:
            if ions & density.disputed_ions:
                raise density.element.error(
                    f"its ion is {density.element['ion']} and its channel's species is another, so it is ambiguous "
                    "whether its current changes the concentration; give both the same ion"
                )
        seen = set()
        for site, covered in zip(self._sites, self._covered, strict=True):
            if covered and site.kind in ("specificCapacitance", "species") and len(segments.by_id) == 1:
                if (key := (site.kind, site.kind == "species" and (site.get("ion") or site["id"]))) in seen:
                    raise site.error(
                        f"an earlier {site.kind} covers the cell's only segment too. jLEMS would add them, and NEURON "
                        "keep the later one; remove one"
                    )
                seen.add(key)

    def _hint(self, makeup: _Makeup) -> RegionHint:
        by_size = sorted(makeup.sites, key=lambda site: len(self._covered[site]))
        groups = (self._sites[site].get("segmentGroup", "all") for site in by_size)
        return RegionHint(makeup.part, [group for group in groups if group != "all"])

    def _patch(self, makeup: _Makeup, branches: list[int]) -> Patch:
        spreads = [self._spread(site, makeup.path) for site in makeup.sites if site < len(self._densities)]
        indexed = enumerate(self._species, len(self._densities))
        by_ion = {species.ion: species for site, species in indexed if site in makeup.sites}  # the later one holds
        areas = as_compartment_values(np.concatenate([self._areas[branch] for branch in branches]))
        return Patch(spreads, list(by_ion.values()), areas)

    def _spread(self, site: int, path: Expr | None) -> Spread:
        density, profile = self._densities[site], self._profiles.get(site)
        if not density.is_counted:
            return Spread(density, substitute(profile, {"path": path}) if profile and path else profile)
        covered = self._branches_of(site)
        if len(self._covered[site]) > 1 and sum(self.branches.counts[branch] for branch in covered) > 1:
            raise density.element.unsupported("a number of channels on several compartments; give it one segment")
        return Spread(density, area=float(sum(self._areas[branch].sum() for branch in covered)))

    def _membrane(self, patch: Patch, makeup: _Makeup, region: str) -> Membrane:
        if (cm := self._value("specificCapacitance", makeup)) is None:
            raise self._element.error(f"no <specificCapacitance> covers the region {region}")
        threshold = self._value("spikeThresh", makeup)
        return patch.membrane(cm, self._temperature, threshold, self._value("initMembPotential", makeup))

    def _resistivity(self, makeup: _Makeup, region: str) -> float:
        ra = self._value("resistivity", makeup)
        if ra is None and sum(self.branches.counts) > 1:
            raise self._element.error(f"no <resistivity> covers the region {region}")
        return 100.0 if ra is None else ra  # one compartment makes no use of it

    def _value(self, kind: str, makeup: _Makeup) -> float | None:
        """The last value of this kind that covers a region."""
        given = [self._sites[site] for site in makeup.sites if self._sites[site].kind == kind]
        return self._document.quantity(given[-1], "value", _UNITS[kind]) if given else None


def _sections(biophysics: Element) -> tuple[Element, Sequence[Element]]:
    """The membrane's properties, and the parts of the intracellular ones."""
    biophysics.allow_only((*_MEMBRANE_TAGS, *_INSIDE_TAGS, "extracellularProperties"))
    for outside in biophysics.all("extracellularProperties"):
        outside.allow_only(())
    membrane, inside = biophysics.one(*_MEMBRANE_TAGS), biophysics.optional(*_INSIDE_TAGS)
    if inside:
        inside.allow_only(("species", "resistivity"))
    return membrane, inside.parts if inside else []


def _is_called(section: Element, name: str) -> bool:
    return name in (section.tag, section.tag.removesuffix("2CaPools"), section.attributes.get("id"))


def _one_if_alike[Item](by_region: Mapping[str, Item]) -> Item | Mapping[str, Item]:
    first, *others = by_region.values()
    return first if all(other == first for other in others) else by_region
