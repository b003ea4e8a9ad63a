"""The equations of a membrane or of a receptor, for one member, sorted into blocks."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..description.channel import Channel, GhkChannel
from ..description.constants import FARADAY
from ..description.gate import Gate
from ..description.imported import ImportedMechanism
from ..description.markov import Markov
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.receptor import AnyReceptor, Receptor
from ..errors import ModelError
from ..formula.expression import ONE, ZERO, Expr, V, apply, constant, inlined, substitute, symbol
from .formulas import is_linear
from .member import Member
from .names import ION_QUANTITIES, RECEPTOR, Names, received

type Block = tuple[str, ...]

OPENED = f"{RECEPTOR}.opened"  # the variable for a `Receptor`'s conductance before any block, µS

_ANY_REVERSAL = (constant(-150), constant(100))  # mV; taken for a current that states none


class Current(NamedTuple):
    """Positive outward: µA/cm² through a membrane, nA through a receptor."""

    ion: str | None
    value: Expr
    is_linear: bool  # in V


class Equations:
    """Of `membrane`, or else of a `receptor` that sits in it.

    A state has one of the `rates`, or is one of the `followers`, which equal their formulas. The `currents` read
    instantaneous gates as variables, and so do `rates` through currents, because a step holds them. No other formula
    reads a follower: `closed_rates` and `closed_current` are those two without.
    """

    def __init__(
        self, membrane: Membrane, member: Member, fed: frozenset[str], receptor: AnyReceptor | None = None
    ) -> None:
        self.membrane, self.fed = membrane, fed
        self.names = Names(membrane, member, fed, receptor)
        self.cm, self.concentrations = self.names["cm"], self.names.concentrations
        self.states: list[str] = []
        self.gates: set[str] = set()  # whose rates must not be negative
        self.schemes: list[Block] = []  # the states of each `Markov`
        self.stochastic_channels: list[Channel] = []
        self.drawn_states: set[str] = set()  # their gates
        self.reversals: list[Expr] = []
        self.rates: dict[str, Expr] = {}  # per ms
        self.initial: dict[str, Expr] = {}  # as the mechanisms declare it
        self.events: dict[str, Expr] = {}
        self.due: str | None = None  # the state that holds the time of the next event that a receptor has sent itself
        self.on_due: dict[str, Expr] = {}
        self.diffusion = {} if receptor else {name: self.names[flat] for name, flat in self.names.diffusion.items()}
        self.cross_sections: dict[str, Expr] = {}  # µm², of the diffusing states that do not fill the cable
        self.observables: dict[str, Expr] = {}
        self.slopes: set[str] = set()  # the observables of which the slope in V is wanted
        self._instantaneous: dict[str, Expr] = {}
        self._sets: dict[str, Expr] = {}
        self._currents: dict[str, tuple[str | None, Expr]] = {}  # by the variable that stands for each
        self._host_currents: dict[str, Expr] = {}

        if receptor:
            self._add_receptor(receptor, Equations(membrane, member, fed))
        else:
            self._add_membrane()
        self._sort()

    def _add_membrane(self) -> None:
        names = self.names
        for part in self.membrane.channels:
            if isinstance(part, Channel):
                self._add_channel(part)
            else:
                self._add_mechanism(part.name, part)
                self.reversals += _ANY_REVERSAL if part.currents else ()
                self._observe_slope(f"{part.name}.conductance", names[f"{part.name}.current_density"])
            self.observables |= {f"{part.name}.{name}": names[f"{part.name}.{name}"] for name in part.define}
        for name in self.concentrations:
            self.states.append(name)
            self.rates[name] = sum((names[flux] for flux in names.writers("fluxes", name)), start=ZERO)
        for pool in self.membrane.pools:
            rest, tau = (names[names.of_pool(pool.name, field)] for field in ("rest", "tau"))
            current = names[names.of_ion(pool.name, "current_density")]
            if pool.gain is None:  # 1 µA/cm² into a shell 1 µm deep is 10 C/m³ each ms
                gain = 10 / (pool.valence * FARADAY * names[names.of_pool(pool.name, "depth")])
            else:
                gain = names[names.of_pool(pool.name, "gain")]
            self.rates[pool.name] += (rest - symbol(pool.name)) / tau - gain * current
        flats = (names.of_ion(ion, quantity) for ion in names.ions for quantity in ION_QUANTITIES)
        self.observables |= {flat: names[flat] for flat in flats if flat in names}
        self.observables["current_density"] = sum(map(symbol, self._currents), start=ZERO)

    def _add_receptor(self, receptor: AnyReceptor, host: "Equations") -> None:
        self._host_currents = {name: value for name, (_, value) in host._currents.items()}
        if isinstance(receptor, Receptor):
            conductance = symbol(OPENED) * (ONE if receptor.block is None else self.names[f"{RECEPTOR}.block"])
            self._currents[RECEPTOR] = None, conductance * (V - self.names[f"{RECEPTOR}.reversal"])
            self.observables[f"{RECEPTOR}.conductance"] = conductance
        else:
            self._add_mechanism(RECEPTOR, receptor)
            self._observe_slope(f"{RECEPTOR}.conductance", self.names[f"{RECEPTOR}.current_density"])
            self.observables |= {f"{RECEPTOR}.{name}": self.names[f"{RECEPTOR}.{name}"] for name in receptor.define}
        self.observables[f"{RECEPTOR}.current"] = -sum(map(symbol, self._currents), start=ZERO)

    def _add_channel(self, channel: Channel) -> None:
        name, names, speed = channel.name, self.names, ONE
        if channel.reference_temperature is not None:
            speed = names[f"{name}.q10"] ** ((names["temperature"] - names[f"{name}.reference_temperature"]) / 10)
        first_state = len(self.states)
        for gate in channel.gates:
            flat = f"{name}.{gate.name}"
            if isinstance(gate, Gate):
                self._add_gate(flat, gate, speed * names[f"{flat}.rate_scale"])
            else:
                self._add_scheme(flat, gate, speed * names[f"{flat}.rate_scale"])
        if channel.unitary_conductance is not None:
            self.stochastic_channels.append(channel)
            self.drawn_states.update(self.states[first_state:])
            self.states.append(f"{name}.open_count")
            self._instantaneous[f"{name}.open_count"] = names[f"#{name}.mean_open_count"]
        self._currents[channel._flat("current_density")] = channel.ion, names[f"#{name}.current"]
        self.reversals += _ANY_REVERSAL if isinstance(channel, GhkChannel) else [names[f"{name}.reversal"]]
        self.observables[f"{name}.conductance"] = names[channel._flat("conductance")]
        self.observables[f"{name}.current_density"] = symbol(channel._flat("current_density"))

    def _add_gate(self, flat: str, gate: Gate, speed: Expr) -> None:
        names, x = self.names, symbol(flat)
        if gate.alpha is not None:
            alpha, beta = names[f"{flat}.alpha"], names[f"{flat}.beta"]
            inf, rate = alpha / (alpha + beta + 1e-200), (alpha * (1 - x) - beta * x) * speed  # shut if both are 0
        else:
            inf, tau = names[f"{flat}.inf"], ZERO if gate.tau is None else names[f"{flat}.tau"]
            rate = (inf - x) / (tau / speed)
        if gate.instantaneous or split(flat, rate)[1] is ZERO:
            self._instantaneous[flat] = inf
        else:
            self.rates[flat] = rate
        self.states.append(flat)
        self.gates.add(flat)
        self.observables |= {f"{flat}.{name}": names[f"{flat}.{name}"] for name in gate.define}

    def _add_scheme(self, flat: str, scheme: Markov, speed: Expr) -> None:
        states = tuple(f"{flat}.{state}" for state in scheme.states)
        self.states += states
        self.schemes.append(states)
        self.rates |= dict.fromkeys(states, ZERO)
        for start, end in scheme.transitions:
            rate = self.names[f"{flat}.{start}->{end}"] * speed
            flow = apply("select", apply("less", rate, 0), math.nan, rate) * symbol(f"{flat}.{start}")
            self.rates[f"{flat}.{start}"] -= flow
            self.rates[f"{flat}.{end}"] += flow

    def _add_mechanism(self, flat: str, mechanism: Mechanism) -> None:
        names = self.names

        def table(name: str) -> dict[str, Expr]:
            keys = getattr(mechanism, name)
            return {names.target(flat, mechanism, key): names[f"{flat}.{name}.{key}"] for key in keys}

        for state, rate in table("states").items():
            self.states.append(state)
            drive, tau = split(state, rate)
            if tau is ZERO and is_linear(drive, [state]):
                empty, full = (substitute(drive, {state: x}) for x in (0.0, 1.0))
                self._instantaneous[state] = empty / (empty - full)
            else:
                self.rates[state] = rate
        for ion in mechanism.currents:
            carried = None if ion == "nonspecific" else ion
            self._currents[f"{flat}.current_density.{ion}"] = carried, names[f"{flat}.currents.{ion}"]
        self.observables[f"{flat}.current_density"] = names[f"{flat}.current_density"]
        sets, initial = table("sets"), table("initial")
        self._sets |= {name: value for name, value in sets.items() if name in (*self.states, *self.concentrations)}
        self.events |= table("on_event")
        self.cross_sections |= table("cross_sections") if isinstance(mechanism, ImportedMechanism) else {}
        if isinstance(mechanism, ImportedMechanism) and mechanism.due:
            self.due, self.on_due = f"{flat}.{mechanism.due}", table("on_due")
        own = {name: names[f"initial {name}"] for name in (*sets, *initial) if f"initial {name}" in names}
        self.initial |= {name: substitute(value, own) for name, value in initial.items()}

    def _observe_slope(self, name: str, current: Expr) -> None:
        """Unless the mechanism has something of that name."""
        if name not in self.names and name not in self.states:
            self.observables[name] = current
            self.slopes.add(name)

    def _sort(self) -> None:
        self._sets |= {name: apply("max", x, 0) for name, x in self._sets.items() if name in self.concentrations}
        leads = reached({name: value.symbols for name, value in self._sets.items()})
        assigned = {name: value for name, value in self._sets.items() if name not in leads[name]}
        currents = {name: value for name, (_, value) in self._currents.items()}
        held = inlined(assigned | currents | self._host_currents)
        followers = inlined(self._instantaneous | assigned)
        closing = inlined(followers | currents | self._host_currents)
        rates = _each({name: rate for name, rate in self.rates.items() if name not in assigned}, followers)

        inflows = {*currents, *map(received, self.fed)}
        if algebraic := sorted(self.diffusion.keys() - rates.keys()):
            raise ModelError(f"{algebraic[0]} is assigned by a formula at all times, so it cannot have diffusion")
        pools = {
            *self.concentrations,
            *self.diffusion,
            *(name for name, rate in rates.items() if rate.symbols & inflows),
        }
        pools.update(*(closing[name].symbols for name in assigned if name in self.concentrations))
        blocks = _blocks(rates, pools, inflows)
        self.kinetics = [block for block in blocks if pools.isdisjoint(block)]
        self.pools = [block for block in blocks if not pools.isdisjoint(block)]

        self.rates, self.closed_rates = _each(rates, held), _each(rates, closing)
        self.followers = {name: closing[name] for name in followers}
        self.currents = [
            Current(ion, held[name], is_linear(held[name], ["v"])) for name, (ion, _) in self._currents.items()
        ]
        self.closed_current = sum((closing[name] for name in currents), start=ZERO)
        self.reversals = [substitute(reversal, closing) for reversal in self.reversals]
        declared = {
            name: self.initial.pop(name) for name in self.concentrations if name in assigned.keys() & self.initial
        }
        self.initial = _each(_each(self.initial, declared), closing)
        self.events, self.on_due = _each(self.events, closing), _each(self.on_due, closing)
        self.observables = _each(self.observables, held) | {name: symbol(name) for name in self.states}

        resets = _each({name: value for name, value in self._sets.items() if name not in assigned}, closing)
        others = {name for block in self.kinetics for name in block}
        self.pool_resets = {name: value for name, value in resets.items() if others.isdisjoint({name, *value.symbols})}
        self.last_resets = {name: value for name, value in resets.items() if name not in self.pool_resets}


@functools.lru_cache(maxsize=1024)
def split(name: str, rate: Expr) -> tuple[Expr, Expr]:
    """The rate of the state `name` as (drive, tau), with rate = drive / tau. A tau of 0 is harmless in this form."""
    if rate.op in ("mul", "div") and name not in rate.args[1].symbols:
        drive, tau = split(name, rate.args[0])
        return drive, tau * rate.args[1] if rate.op == "div" else tau / rate.args[1]
    return rate, ONE


def reached(reads: Mapping[str, Collection[str]]) -> dict[str, set[str]]:
    """For each name, those of them that it reads, directly or through others."""
    found = {name: reads.keys() & others for name, others in reads.items()}
    for through in reads:
        for others in found.values():
            if through in others:
                others |= found[through]
    return found


def _blocks(rates: Mapping[str, Expr], pools: Collection[str], currents: Collection[str]) -> list[Block]:
    """Reading a state or a current ties the reader to it, unless it is a pool or still, and the reader no pool."""
    ties = {name: {name} for name in (*rates, *currents)}
    for name, rate in rates.items():
        for other in rate.symbols & ties.keys():
            if name in pools or not (other in pools or rates.get(other) is ZERO):
                ties[name].add(other)
                ties[other].add(name)
    tied = reached(ties)
    return list(dict.fromkeys(tuple(other for other in rates if other in tied[name]) for name in rates))


def _each(formulas: Mapping[str, Expr], meanings: Mapping[str, Expr]) -> dict[str, Expr]:
    return {name: substitute(formula, meanings) for name, formula in formulas.items()}
