"""Channels placed on a membrane."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...description.channel import Channel
from ...description.constants import DENSITY_TO_TOTAL, ZERO_CELSIUS
from ...description.mechanism import NONSPECIFIC, Mechanism
from ...errors import unknown_name
from ...formula.expression import ONE, ZERO, Expr, V, apply, constant, substitute, symbol
from ...formula.printer import format_formula, make_unique_name
from .branches import Branches
from .components import MILLI, Component, Setting, is_channel
from .core_channels import GHK2_FOLD
from .core_types import type_of
from .document import Document
from .elements import Element
from .equations import Equations, variable_at
from .expressions import Scaled, read_expression
from .kinetics import Kinetics, Term
from .segments import Segments
from .surroundings import PROVIDED, Surroundings, outside_of, pools_read
from .units import OUR_DECADES


class _Kind(NamedTuple):
    """One of the standard's ways to place a channel."""

    law: str  # of its current
    pool: str | None = None  # whose concentrations drive it


_KINDS = {
    "channelDensity": _Kind("ohmic"),
    "channelDensityVShift": _Kind("ohmic"),
    "channelDensityNonUniform": _Kind("ohmic"),
    "channelPopulation": _Kind("ohmic"),
    "channelDensityNernst": _Kind("nernst", "ca"),
    "channelDensityNonUniformNernst": _Kind("nernst", "ca"),
    "channelPopulationNernst": _Kind("nernst", "ca"),
    "channelDensityNernstCa2": _Kind("nernst", "ca2"),
    "channelDensityGHK": _Kind("ghk", "ca"),
    "channelDensityNonUniformGHK": _Kind("ghk", "ca"),
    "channelDensityGHK2": _Kind("ghk2", "ca"),
}
_CUSTOM = _Kind("custom")


@dataclasses.dataclass(frozen=True)
class Placed:
    """A density in one region: the parts that it became, and how to reach its variables through their flat names."""

    parts: Sequence[Channel | Mechanism]
    starts: Mapping[str, float]  # of the gates that do not start at their steady state
    root: Component  # the density, or else its channel
    meanings: Mapping[str, Expr]
    own: Mapping[str, Expr]  # the density's variables, where `root` is its channel

    @property
    def influx(self) -> Expr:
        """µA/cm², positive inward."""
        return -sum((symbol(f"{part.name}.current_density") for part in self.parts), start=ZERO)

    def variable(self, steps: Sequence[str]) -> Expr:
        if not self.own:
            return variable_at(self.root, steps, self.meanings)
        if len(steps) > 1 and steps[0] in ("ionChannel", self.root.element["id"]):
            return variable_at(self.root, steps[1:], self.meanings)
        if "/".join(steps) not in self.own:
            raise unknown_name("variable", "/".join(steps), [*self.own, f"{self.root.element['id']}/..."])
        return self.own[steps[0]]


class Density:
    """One channel on the part of a cell that `site` names: the element itself, or a <variableParameter>.

    It becomes a `Channel` for each term of its open fraction. Any other dynamics make a `Mechanism`.
    """

    def __init__(self, element: Element, site: Element, kinetics: Kinetics | None, document: Document) -> None:
        self.element, self.site, self._kinetics, self._document = element, site, kinetics, document
        self._law, self.follows = _KINDS.get(element.kind, _CUSTOM)
        self.is_counted = "basePointCurrent" in type_of(element, document).lineage
        channel = kinetics.channel.element if kinetics else element
        self.name = channel.get("id", channel.kind)
        self.ion, self.disputed_ions = _find_carried_ion(element, channel, self.follows)
        shifter = next((holder for holder in (channel, element) if holder.get("vShift")), None)
        self._shift = document.quantity(shifter, "vShift", "mV") if shifter else 0.0
        self._strength = "permeability" if self._law == "ghk" else "condDensity"
        self._decade = OUR_DECADES["permeability" if self._law == "ghk" else "conductanceDensity"]
        if self.is_graded and site["parameter"] != self._strength:
            raise site.unsupported(f"a non-uniform {site['parameter']}")

        self._terms = kinetics.terms if kinetics and self._law != "custom" else None
        if self._terms is None:
            equations, current = self._equations(ONE)
            self.symbols = equations.symbols | current.symbols  # what it reads
        else:
            driving = (self.follows, "temperature") if self.follows else ()
            self.symbols = frozenset(driving).union(*(term.symbols | term.factor.symbols for term in self._terms))

    @property
    def is_graded(self) -> bool:
        """Whether it varies with path length."""
        return self.site is not self.element

    @property
    def pools(self) -> list[str]:
        """The ions whose concentrations or currents it reads."""
        return pools_read(self.symbols)

    def profile(self, segments: Segments, branches: Branches) -> Expr:
        """A graded density (mS/cm² or cm/s) as a function of `path`, the µm from the start of the root."""
        value = self.site.one("inhomogeneousValue")
        variables = _path_variable(value, self.site.get("segmentGroup", "all"), segments, branches)

        def lookup(name: str) -> Scaled:
            if name not in variables:
                raise unknown_name("variable", name, variables)
            return Scaled(variables[name])

        with value.blamed():
            return read_expression(value["value"], lookup).at(self._decade)

    def place(self, name: str, around: Surroundings, profile: Expr | None, area: float) -> Placed:
        """In one region. A counted population is spread over `area` µm²."""
        with self.element.blamed():
            if self._terms is None or not self._kinetics:
                return self._as_mechanism(name, around, profile, area * DENSITY_TO_TOTAL)
            return self._as_channels(name, around, profile, area * DENSITY_TO_TOTAL, self._kinetics.channel)

    def _as_channels(
        self, name: str, around: Surroundings, profile: Expr | None, size: float, channel: Component
    ) -> Placed:
        """`size` turns a density into a total."""
        terms = self._terms or []
        density = profile or constant(self._given_density(channel.element, size))
        if self.follows and around.outsides[self.follows] == 0:  # the standard passes no current in such a bath
            density = ZERO
        titles = [make_unique_name(name if len(terms) == 1 else f"{name}_{rank + 1}") for rank in range(len(terms))]
        pairs = list(zip(titles, terms, strict=True))
        parts = [self._channel(title, term, density, around) for title, term in pairs]
        starts = {f"{title}.{gate}": start for title, term in pairs for gate, start in term.starts.items()}
        meanings = around.meanings | {"vShift": constant(self._shift)}
        for title, term in reversed(pairs):
            meanings |= {own: symbol(f"{title}.{local}") for own, local in term.names.items()}
            meanings |= {"vShift": symbol(f"{title}.vShift")} if "vShift" in term.symbols else {}

        placed = Placed(parts, starts, channel, meanings, {})
        conductance = sum((symbol(f"{title}.conductance") for title in titles), start=ZERO)
        own = {"erev": symbol(f"{titles[0]}.reversal")} if self._law in ("ohmic", "nernst") else {}
        if self.is_counted:
            own |= {"i": placed.influx * size, "geff": conductance * size}
        else:
            own |= {"iDensity": placed.influx} | ({} if self._law == "ghk" else {"gDensity": conductance})
        return dataclasses.replace(placed, own=own)

    def _given_density(self, channel: Element, size: float) -> float:
        """mS/cm², or cm/s."""
        if self.is_counted:
            return self.element.number("number") * self._document.quantity(channel, "conductance", "uS") / size
        return self._document.quantity(self.element, self._strength, "cm_per_s" if self._law == "ghk" else "mS_per_cm2")

    def _channel(self, name: str, term: Term, density: Expr, around: Surroundings) -> Channel:
        strength, parameters = _adjustable(density, term.factor)
        offered = {outside_of(ion).name: x for ion, x in around.outsides.items() if x is not None}
        parameters |= {key: x for key, x in (offered | {"vShift": self._shift}).items() if key in term.symbols}
        others = {key: x for key, x in around.meanings.items() if key not in offered and x.name != key}
        define = {key: format_formula(meaning) for key, meaning in others.items() if key in term.symbols}
        ion = self.ion if self.ion in around.insides else None
        if self._law == "ghk":
            return Channel.ghk(name, format_formula(strength), self.ion, term.gates, parameters, define=define)
        return Channel(
            name, format_formula(strength), self._reversal(around), term.gates, parameters, ion, define=define
        )

    def _reversal(self, around: Surroundings) -> float | str:
        if self._law == "ohmic":
            return self._document.quantity(self.element, "erev", "mV")
        if around.outsides[self.ion] == 0:
            return 0.0
        if self._law == "nernst":
            return "nernst"
        if self._law != "ghk2":
            raise self.element.unsupported()
        # A conductance with the driving force of GHK has a reversal that moves with V.
        fold = 1000 * GHK2_FOLD * (symbol("temperature") + ZERO_CELSIUS)
        ratio = symbol(self.ion) / outside_of(self.ion)
        drive = fold * (ratio / apply("exprel", -V / fold) - 1 / apply("exprel", V / fold))
        return format_formula(substitute(V - drive, around.meanings))

    def _equations(self, profile: Expr | None) -> tuple[Equations, Expr]:
        """And the current, positive inward, in µA/cm² or for a population in nA."""
        given = {self._strength: Scaled(profile, self._decade)} if profile and self.is_graded else {}
        setting = Setting(self._document, PROVIDED | {"vShift": Scaled(constant(self._shift), MILLI)})
        root = Component(self.element, setting, given=given)
        exposure, dimension = ("i", "current") if self.is_counted else ("iDensity", "currentDensity")
        current = root.exposed(exposure).at(OUR_DECADES[dimension])
        return Equations(root), current

    def _as_mechanism(self, name: str, around: Surroundings, profile: Expr | None, size: float) -> Placed:
        equations, current = self._equations(profile)
        currents = {
            self.ion if self.ion in around.insides else NONSPECIFIC: -current / (size if self.is_counted else 1)
        }
        mechanism, meanings = around.write(equations, make_unique_name(name), {}, {"currents": currents})
        return Placed([mechanism], {}, equations.root, meanings, {})


def read_densities(elements: Sequence[Element], document: Document) -> list[Density]:
    """The densities and populations that these elements are."""
    densities = []
    known: dict[int, Kinetics] = {}
    for element in elements:
        kind = type_of(element, document)
        if not {"baseChannelDensity", "basePointCurrent"}.intersection(kind.lineage):
            raise element.unsupported(f"{element.kind} on a membrane")
        kinetics = None
        if element.kind in _KINDS or element.has("ionChannel"):
            channel = document.find(element, "ionChannel", is_channel)
            kinetics = known[id(channel)] = known.get(id(channel)) or Kinetics(channel, document)
        densities += [Density(element, site, kinetics, document) for site in _sites(element)]
    return densities


def _find_carried_ion(density: Element, channel: Element, follows: str | None) -> tuple[str, set[str]]:
    """Return the ion, and those on which simulators disagree.

    jLEMS goes by the density's `ion`, and its export to NEURON by the channel's `species`. A density that follows the
    concentration of its channel's species carries that.
    """
    stated = [ion for ion in (density.get("ion"), channel.get("species")) if ion]
    if follows and stated and follows not in stated:
        raise density.unsupported(f"{density.kind}, which follows {follows}, for a current of {stated[0]}")
    is_disputed = len(set(stated)) > 1 and follows != stated[1]
    return follows or (stated[0] if stated else ""), set(stated) if is_disputed else set()


def _sites(density: Element) -> list[Element]:
    if density.kind not in _KINDS:
        for variable in density.all("variableParameter"):
            raise variable.unsupported(f"a non-uniform parameter of {density.kind}")
        return [density]
    is_graded = "NonUniform" in density.kind
    density.allow_only(["variableParameter"] if is_graded else [])
    if is_graded and not density.parts:
        raise density.error("<variableParameter> is missing")
    return density.parts or [density]


def _adjustable(density: Expr, factor: Expr) -> tuple[Expr, dict[str, Any]]:
    """A maximal conductance and its parameters. One that is a formula keeps a number to sweep."""
    if not density.is_constant:
        return symbol("density_scale") * density * factor, {"density_scale": 1.0}
    if not factor.is_constant:
        return symbol("density") * factor, {"density": density.value}
    return density * factor, {}


def _path_variable(value: Element, home: str, segments: Segments, branches: Branches) -> dict[str, Expr]:
    """The variable of the <inhomogeneousParameter> that `value` names. One in the group `home` comes first."""
    declared: dict[str, dict[str, Element]] = {}  # by id, and then by group
    for name, group in segments.groups.items():
        for parameter in group.all("inhomogeneousParameter"):
            declared.setdefault(parameter["id"], {})[name] = parameter
    if (wanted := value["inhomogeneousParameter"]) not in declared:
        raise value.error(str(unknown_name("inhomogeneous parameter", wanted, declared)))
    found = {home: declared[wanted][home]} if home in declared[wanted] else declared[wanted]
    first, *others = (_measure(x, *branches.reach(segments.members(name, x))) for name, x in found.items())
    if any(other != first for other in others):
        raise value.error(f"the groups {', '.join(found)} each have their own {wanted}")
    return first


def _measure(parameter: Element, nearest: float, farthest: float) -> dict[str, Expr]:
    """Its variable in terms of `path`, on a group that lies between these path lengths (µm)."""
    parameter.allow_only(("proximal", "distal"))
    if parameter["metric"] != "Path Length from root":
        raise parameter.unsupported(f"the metric {parameter['metric']}")
    proximal, distal = parameter.optional("proximal"), parameter.optional("distal")
    origin, start = (nearest, proximal.number("translationStart")) if proximal else (0.0, 0.0)
    length = symbol("path") - origin
    if distal:
        if farthest == origin:
            raise distal.error("its group has no length to normalise")
        length = length * (distal.number("normalizationEnd") - start) / (farthest - origin)
    return {parameter["variable"]: length + start}
