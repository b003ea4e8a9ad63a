"""Where a run starts."""

import functools
import math
from collections.abc import Callable, Mapping

from ..description.fields import Number, PerCompartment
from ..description.imported import ImportedMechanism
from ..description.mechanism import Mechanism
from ..description.periaxonal import PERIAXONAL_V
from ..errors import ModelError
from ..simulation.state import State
from .channel_noise import create_channel_populations
from .circuit import Circuit
from .equations import Equations
from .formulas import Variables
from .member import Member
from .names import TIME
from .patch import Patch
from .random_numbers import RandomNumbers
from .rest import rest
from .steady import drifting, overridden, schemes_of, started

type Initial = State | Mapping[str, Number] | Number | None

RESTLESS_V = -65.0  # mV, for a model with no stable equilibrium


class Start:
    """The `states` of one member's compartments at `time` ms. It is `restless` if it needed a rest and has none."""

    def __init__(self, circuit: Circuit, member: Member, initial: Initial, time: float) -> None:
        self._circuit, self._member = circuit, member
        self.restless = False
        self._patches = [compartment.patch for compartment in circuit.compartments]
        self._users = [self._given(patch, lambda _: initial) for patch in self._patches]
        self._own = [self._given(patch, lambda equations: equations.membrane.initial) for patch in self._patches]
        parts = (part for patch in self._patches for part in patch.equations.membrane.channels)
        self._is_declared = any(type(part) is Mechanism and part.initial for part in parts)  # typed, not imported
        self.states = [patch.with_followers(self._state(i) | {TIME: time}) for i, patch in enumerate(self._patches)]
        self.random_numbers = [
            RandomNumbers(part, part.name, patch, member, patch.seat.number)
            for patch in self._patches
            for part in patch.equations.membrane.channels
            if isinstance(part, ImportedMechanism) and part.random
        ]
        for numbers in self.random_numbers:
            numbers.initialize(self.states[numbers.patch.seat.number])
        saved = initial._auxiliary_states if isinstance(initial, State) else {}
        self.channel_populations = create_channel_populations(self._patches, self.states, member, saved)
        for index, state in enumerate(self.states if circuit.layer else ()):
            state[PERIAXONAL_V] = self._get_myelin_potential(index, initial)

    def _get_myelin_potential(self, index: int, initial: Initial) -> float:
        """It is as given, or else at rest where V is, or else 0."""
        if isinstance(initial, State):
            return self._member.row(initial._values[PERIAXONAL_V])[index]
        if isinstance(initial, Mapping) and (given := initial.get(PERIAXONAL_V)) is not None:
            return self._member.row(given.values)[index] if isinstance(given, PerCompartment) else self._member(given)
        return 0.0 if "v" in self._users[index] | self._own[index] else self._rest[index].get(PERIAXONAL_V, 0.0)

    def _state(self, index: int) -> Variables:
        """What the user gives is laid over the membrane's own values, and those over rest, until one has V."""
        patch, users = self._patches[index], self._users[index]
        if "v" in users:
            return checked_start(patch, users)
        schemes = schemes_of(patch)
        touched = {name for scheme in schemes if users.keys() & scheme for name in scheme}
        own = {name: value for name, value in self._own[index].items() if name not in touched}
        if self._is_declared:  # rest gives no more than the potential
            return checked_start(patch, own | users | {"v": (own if "v" in own else self._rest[index])["v"]})
        if "v" in own:
            return overridden(checked_start(patch, own), users, schemes)
        return overridden(self._rest[index], own | users, schemes)

    def _given(self, patch: Patch, initial_of: Callable[[Equations], Initial]) -> Variables:
        """This compartment's share of the `initial` that each region has."""
        if isinstance(state := initial_of(patch.equations), State):
            names = ("v", *patch.equations.states)
            return {name: self._member.row(state._values[name])[patch.seat.number] for name in names}

        def offered(equations: Equations) -> dict[str, Number]:
            initial = initial_of(equations)
            named = {} if initial is None else initial if isinstance(initial, Mapping) else {"v": initial}
            return {name: value for name, value in named.items() if name == "v" or name in equations.states}

        def picked(name: str, value: PerCompartment) -> float:
            def applies(equations: Equations) -> bool:
                return isinstance(other := offered(equations).get(name), PerCompartment) and other == value

            return patch.seat.pick(f"initial {name}", self._member.row(value.values), applies)

        values = offered(patch.equations)
        return {
            name: picked(name, x) if isinstance(x, PerCompartment) else self._member(x) for name, x in values.items()
        }

    @functools.cached_property
    def _rest(self) -> list[Variables]:
        starts = [
            started(patch, {"v": RESTLESS_V} | own | {n: users[n] for n in drifting(patch.equations) if n in users})
            for patch, own, users in zip(self._patches, self._own, self._users, strict=True)
        ]
        states = rest(self._circuit, starts)
        self.restless = states is None
        return states or [checked_start(patch, {"v": RESTLESS_V}) for patch in self._patches]


def checked_start(patch: Patch, given: Variables) -> Variables:
    """Every variable, from V and any others."""
    state = started(patch, given)
    for name in state:
        if name in patch.equations.rates and not math.isfinite(state[name]):
            raise ModelError(
                f"{name.removeprefix('#')} has no steady state at {given['v']:g} mV; give it an initial value"
            )
    return state
