"""The target of a simulation: its cells, their inputs and connections, and what its quantities mean."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...description.inputs import Input, Synapse, VoltageClamp
from ...description.mechanism import Mechanism
from ...description.network.populations import PoissonSource
from ...description.values import Floats
from ...errors import ModelError, brief, unknown_name
from ...formula.expression import Expr, V, symbol
from ...formula.parser import parse
from ...formula.printer import make_unique_name
from .cell_model import CellModel
from .cells import NETWORK_KINDS, NO_TEMPERATURE, is_cell, network_temperature, read_cell
from .columns import Column, input_name
from .document import Document
from .elements import Element, keyed
from .projections import LONE_CONNECTIONS, PROJECTIONS, Link, Side, links_of
from .spike_sources import SOURCES, SYNAPTIC_INPUTS, read_spikes
from .stimuli import Stimulus, is_stimulus, read_stimulus
from .synapses import Continuous, Spiking, is_synapse, read_continuous, read_spiking
from .wiring import End, WiringDraft

# "pop[0]", or "../pop/0/cell" where the cell's id may be left out, and then perhaps a path within it.
_CELL = r"(?:\.\./|\./)?(?P<population>[^/\[\]]+)(?:\[(?P<index>\d{1,15})\]|/(?P<instance>\d{1,15})(?:/[^/]+)?)"
_TARGET = re.compile(_CELL, re.ASCII)
_QUANTITY = re.compile(_CELL + r"(?:/(?P<segment>\d{1,15}))?/(?P<path>.+)", re.ASCII)
_ATTACHED = re.compile(r"\w+:(?P<source>[^:]+):(?P<rank>\d{1,15})", re.ASCII)  # as in "synapses:pulse:0"

_POPULATIONS = ("population", "populationList")
_LAYOUT = ("space", "region", "cellSet")


class Member(NamedTuple):
    """One cell of a network."""

    name: str  # such as "pop[0]"
    model: CellModel


class Population(NamedTuple):
    model: CellModel
    indices: range | set[int]


class Sources(NamedTuple):
    spikes: Floats | PoissonSource
    indices: range | set[int]


class Network:
    """A <network>, or a cell that is simulated by itself. `used` gains each member that anything names.

    Spikes at known times become inputs of their targets, up to `horizon` ms. All other connections go to `wiring`.
    """

    def __init__(
        self, element: Element, document: Document, horizon: float, seed: int, temperature: float | None
    ) -> None:
        self._document, self._horizon, self._seed = document, horizon, seed
        self.wiring, self.has_endless_trains = WiringDraft(), False
        self._sources: dict[str, Sources] = {}
        self._spiking: dict[tuple[int, float | None, float], Spiking] = {}  # by element, weight and scale
        self._continuous: dict[tuple[int, float], Continuous] = {}
        self._wired: set[tuple[str, str]] = set()  # a member, and the id of a synapse on it that is in the wiring
        self.used: dict[str, CellModel] = {}
        self._stimuli: dict[str, list[Stimulus]] = defaultdict(list)
        self._populations: dict[str, Population] = {}
        self._alone: Member | None = None
        self._temperature = temperature
        if element.kind not in NETWORK_KINDS:
            self._alone = Member(element["id"], read_cell(element, document, temperature))
            return
        element.allow_only((*_POPULATIONS, *PROJECTIONS, *LONE_CONNECTIONS, *_LAYOUT, "explicitInput", "inputList"))
        if temperature is None:
            self._temperature = network_temperature(element, document)
        self._read_populations(element)
        for part in element.parts:
            if part.kind == "explicitInput":
                self._attach(part, part, "input")
            elif part.kind == "inputList":
                part.allow_only(("input", "inputW"))
                for site in part.parts:
                    self._attach(site, part, "component")
            elif part.kind in (*PROJECTIONS, *LONE_CONNECTIONS):
                for link in links_of(part, document):
                    add = self._add_spiking if len(link.synapses) == 1 else self._add_continuous
                    add(link)

    def inputs(self, member: str) -> tuple[Input, ...]:
        attached = (stimulus.input for stimulus in self._stimuli[member] if stimulus.input)
        return (*attached, *self.used[member].own_inputs)

    @staticmethod
    def names_a_potential(quantity: str) -> bool:
        return bool((match := _QUANTITY.fullmatch(quantity)) and match["path"] == "v")

    def get_member_name(self, target: str) -> str | None:
        """Return the name, such as "pop[0]", of the cell at a path, or None if it is no such path."""
        if self._alone:
            return self._alone.name
        match = _TARGET.fullmatch(target)
        return f"{match['population']}[{int(match['index'] or match['instance'])}]" if match else None

    def column(self, record: Element) -> Column:
        """What the quantity of an <OutputColumn> or a <Line> is."""
        quantity = record["quantity"]
        if self._alone:
            member, segment, steps = self._alone, None, quantity.split("/")
        elif match := _QUANTITY.fullmatch(quantity):
            member, steps = self._member(record, match), match["path"].split("/")
            segment = int(match["segment"]) if match["segment"] else None
        elif quantity == "temperature" and (member_of_any := self._any_member()):
            return Column(member_of_any.name, None, symbol("temperature"), "network.temperature")
        else:
            raise record.error(f"expected a quantity such as pop[0]/v or pop/0/cell/v, got {brief(quantity)}")
        at = member.model.place(record, segment, 0.5)
        with record.blamed():
            if (formula := self._of_input(member.name, steps)) is None:
                formula = member.model.variable(steps, at)
                is_potential = formula is V or member.model.is_potential(steps)
            else:
                is_potential = False
        self.used[member.name] = member.model
        return Column(member.name, at, formula, "v" if is_potential else _recording_name(formula, steps))

    def _read_populations(self, network: Element) -> None:
        """A model is read once for the populations that share it."""
        document, temperature = self._document, self._temperature
        models: dict[str, CellModel] = {}
        for part in keyed((part for part in network.parts if part.kind in _POPULATIONS), "id").values():
            if part["component"] not in models:
                cell = document.find(part, "component", lambda other: is_cell(other, document))
                if cell.kind in SOURCES:
                    spikes = read_spikes(cell, document, self._horizon, self._seed)
                    self._sources[part["id"]] = Sources(spikes, _indices(part))
                    self.has_endless_trains |= cell.kind == "spikeGenerator"
                    continue
                models[part["component"]] = read_cell(cell, document, temperature)
            self._populations[part["id"]] = Population(models[part["component"]], _indices(part))

    def _attach(self, site: Element, holder: Element, attribute: str) -> None:
        name, model = self._member(site, _matched(site, site["target"]))
        self.used[name] = model
        segment = site.whole("segmentId") if site.get("segmentId") else None
        at = model.place(site, segment, site.fraction("fractionAlong", 0.5))
        source = self._document.find(holder, attribute, lambda x: is_stimulus(x) or x.kind in SYNAPTIC_INPUTS)
        weight = site.number("weight", 1.0)
        if source.kind in SYNAPTIC_INPUTS:
            _check_takes_current(site, model)
            self._add_synaptic_input(source, End(name, at), weight)
            return
        clamp_name = make_unique_name(
            "clamp", {item.name for item in self.inputs(name) if isinstance(item, VoltageClamp)}
        )
        stimulus = read_stimulus(source, self._document, model.intake(site), weight, at, clamp_name)
        self._check_temperature(source, stimulus.input)
        self._stimuli[name].append(stimulus)

    def _check_temperature(self, element: Element, item: object) -> None:
        """Refuse an input or a receptor whose formulas read a temperature that nothing states."""
        receptor = getattr(item, "receptor", item)
        if self._temperature is None and isinstance(receptor, Mechanism):
            texts = (text for text in receptor._fields().values() if isinstance(text, str))
            if any("temperature" in parse(text).symbols for text in texts):
                raise element.error(NO_TEMPERATURE)

    def _add_synaptic_input(self, source: Element, target: End, scale: float) -> None:
        spikes = read_spikes(source, self._document, self._horizon, self._seed)
        synapse = self._synapse(self._document.find(source, "synapse", is_synapse), None, scale)
        self._feed(source, spikes, f"{source['id']} {len(self.wiring.sources)}", target, synapse, 1.0, 0.0)

    def _add_spiking(self, link: Link) -> None:
        synapse, weight = self._synapse(link.synapses[0], None), link.weight
        if not synapse.takes_weight:
            synapse, weight = self._synapse(link.synapses[0], weight), 1.0
        match, target = _matched(link.element, link.sides[0].cell), self._end(link.element, link.sides[1])
        if sources := self._sources.get(match["population"]):
            sender = _member_name(link.element, match, sources.indices)
            self._feed(link.element, sources.spikes, sender, target, synapse, weight, link.delay)
        else:
            ends = self._end(link.element, link.sides[0], receives=False), target
            self.wiring.add_synapse(link.element, ends, synapse.receptor, weight, link.delay)
            self._wired.add((target.member, synapse.source.element["id"]))

    def _feed(
        self,
        user: Element,
        spikes: Floats | PoissonSource,
        sender: str,
        target: End,
        synapse: Spiking,
        weight: float,
        delay: float,
    ) -> None:
        if isinstance(spikes, PoissonSource):
            self.wiring.sources[sender] = spikes
            self.wiring.add_synapse(user, (End(sender, None), target), synapse.receptor, weight, delay)
            self._wired.add((target.member, synapse.source.element["id"]))
            return
        with user.blamed():
            events = Synapse(spikes + delay, weight, at=target.at, receptor=synapse.receptor)
        self._stimuli[target.member].append(Stimulus(events, synapse.source, synapse.meanings))

    def _add_continuous(self, link: Link) -> None:
        for element in link.synapses:
            if (id(element), link.weight) not in self._continuous:
                self._continuous[id(element), link.weight] = read_continuous(element, self._document, link.weight)
        on_pre, on_post = (self._continuous[id(element), link.weight] for element in link.synapses)
        pre, post = (self._end(link.element, side) for side in link.sides)
        if on_pre.linear and on_pre.linear == on_post.linear:
            self.wiring.add_junction(link.element, (pre, post), on_pre.linear)
            return
        for ends, synapse in (((post, pre), on_pre), ((pre, post), on_post)):
            for receptor, weight, start in synapse.parts:
                self.wiring.add_synapse(link.element, ends, receptor, weight, start=start)

    def _synapse(self, element: Element, weight: float | None, scale: float = 1.0) -> Spiking:
        if (id(element), weight, scale) not in self._spiking:
            self._spiking[id(element), weight, scale] = read_spiking(element, self._document, weight, scale)
            self._check_temperature(element, self._spiking[id(element), weight, scale].receptor)
        return self._spiking[id(element), weight, scale]

    def _end(self, user: Element, side: Side, *, receives: bool = True) -> End:
        name, model = self._member(user, _matched(user, side.cell))
        if receives:
            _check_takes_current(user, model)
        self.used[name] = model
        return End(name, model.place(user, side.segment, side.fraction))

    def _member(self, user: Element, match: re.Match[str]) -> Member:
        population = match["population"]
        if population in self._sources:
            raise user.error(f"{brief(population)} is a population of spike sources, which have only their spikes")
        if population not in self._populations:
            raise user.error(str(unknown_name("population", population, self._populations)))
        model, indices = self._populations[population]
        return Member(_member_name(user, match, indices), model)

    def _any_member(self) -> Member | None:
        for name, (model, indices) in self._populations.items():
            if indices and not self.used:
                self.used[f"{name}[{next(iter(indices))}]"] = model
        return next((Member(*item) for item in self.used.items()), None)

    def _of_input(self, member: str, steps: Sequence[str]) -> Expr | None:
        """The variable at a path that starts with one of the member's sources, and otherwise None."""
        match = _ATTACHED.fullmatch(steps[0])
        wanted, rank = (match["source"], int(match["rank"])) if match else (steps[0], 0)
        if (member, wanted) in self._wired:
            raise ModelError(f"{wanted} cannot be recorded: only a synapse whose spikes have given times can")
        stimuli = self._stimuli[member]
        found = [index for index, stimulus in enumerate(stimuli) if stimulus.source.element["id"] == wanted]
        if len(steps) < 2 or not found:
            return None
        if rank >= len(found):
            raise ModelError(f"the cell has only {len(found)} of the input {wanted}")
        acting_before = sum(stimulus.input is not None for stimulus in stimuli[: found[rank]])
        return stimuli[found[rank]].variable(steps[1:], input_name(acting_before))


def _matched(user: Element, cell: str) -> re.Match[str]:
    if not (match := _TARGET.fullmatch(cell)):
        raise user.error(f"expected a target such as pop[0] or ../pop/0/cell, got {brief(cell)}")
    return match


def _member_name(user: Element, match: re.Match[str], indices: range | set[int]) -> str:
    population, index = match["population"], int(match["index"] or match["instance"])
    if index not in indices:
        raise user.error(f"the population {brief(population)} has no member {index}")
    return f"{population}[{index}]"


def _check_takes_current(user: Element, model: CellModel) -> None:
    if model.intake(user) != "i":
        raise user.unsupported("a synapse on a cell without dimensions")


def _indices(population: Element) -> range | set[int]:
    if instances := population.all("instance"):
        return {instance.whole("id", rank) for rank, instance in enumerate(instances)}
    return range(population.whole("size"))


def _recording_name(formula: Expr, steps: Sequence[str]) -> str:
    """The flat name of a quantity that has one, and otherwise the end of its path."""
    if formula.name in ("ca", "ca2") or ("." in formula.name and not formula.name.startswith("#")):
        return formula.name
    return ".".join(map(make_unique_name, ["cell", *steps][-2:]))
