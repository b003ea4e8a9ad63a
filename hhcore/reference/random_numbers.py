"""The random numbers of an imported mechanism."""

import math

from ..description.imported import RANDOM_ROLES, ImportedMechanism
from .formulas import Variables
from .member import Member
from .noise import derive_stream_key, draw_uniforms
from .patch import Patch


class RandomNumbers:
    """Those of one instance, at the compartment or synapse `position`. Its states start with `flat`."""

    def __init__(self, mechanism: ImportedMechanism, flat: str, patch: Patch, member: Member, position: int) -> None:
        assert mechanism.seed is not None
        self.patch, self._key = patch, derive_stream_key(mechanism.seed, mechanism.name, member.stream, position)
        self.names = {
            role: [f"{flat}.{x}" for x in mechanism.random if mechanism.random[x] == role] for role in RANDOM_ROLES
        }

    def initialize(self, state: Variables) -> None:
        """Unless that has been done, draw the numbers of the start, and recompute the initial values that read them."""
        names, initial = self.names["start"], self.patch.equations.initial
        defaults = self.patch.values(initial, state)
        if names and abs(state[names[0]] - defaults[names[0]]) < 1e-12:
            drawn = self._draw("start", 0)
            starts = self.patch.values(
                {x: initial[x] for x in initial if initial[x].symbols & drawn.keys()}, state | drawn
            )
            state |= drawn | {x: y for x, y in starts.items() if math.isclose(state[x], defaults[x], rel_tol=1e-6)}
            state |= self.patch.with_followers(state)

    def draw_for_step(self, step: int, dt: float) -> Variables:
        return self._draw("step", step) | dict.fromkeys(self.names["dt"], dt)

    def draw_for_event(self, state: Variables) -> Variables:
        return self._draw("event", int(sum(state[name] for name in self.names["event_count"])))

    def _draw(self, role: str, counter: int) -> Variables:
        first = RANDOM_ROLES.index(role) * 2**16
        return {x: draw_uniforms(self._key, counter, first + k // 4)[k % 4] for k, x in enumerate(self.names[role])}
