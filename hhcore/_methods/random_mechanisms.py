"""The random numbers of imported mechanisms: states that a run sets at the start, in each step or at events."""

from collections.abc import Mapping, Sequence

from .._discretization.mesh import Mesh
from .._equations.form import RandomSource
from .._equations.system import System
from .._ir.operations import Operation, Random
from .._ir.program import IrBuilder, Scope
from ..description.imported import RANDOM_ROLES
from ..errors import ModelError
from ..formula.expression import ONE, TIME, ZERO, Expr, apply, substitute, symbol
from .streams import STEP_INDEX, add_compartment_indices, assign_step_index, derive_stream_key

_START_TOLERANCE = 1e-6  # within which a state counts as being at its declared initial value


class MechanismDraws:
    """The operations for one source in `scope`, which must have the outputs of `LoadIndices`."""

    def __init__(self, builder: IrBuilder, scope: Scope, system: System, source: RandomSource, key: str) -> None:
        self._builder, self._scope, self._system, self._source = builder, scope, system, source
        self._key = builder.add_state(scope, f"#{key}", 0.0, key)
        if coupled := [name for group in system.pools for name in group.names if name in dict(source.roles)]:
            raise ModelError(f"the derivative of a concentration reads the random number {coupled[0].lstrip('#')}")

    def initialize(self) -> list[Operation]:
        """Once drawn, the numbers of the start replace their defaults in the states that have their initial values."""
        scope, initial, names = self._scope, self._system.initial, self._source.get_states("start")
        operations = derive_stream_key(scope, self._key.name, self._source.seed_key)
        operations += scope.assign(dict.fromkeys(self._source.get_states("dt"), ONE * self._builder.dt))
        if not names:
            return operations
        drawn = {name: symbol(f"{name}@drawn") for name in names}
        is_new = apply("less", abs(symbol(names[0]) - initial[names[0]]), 1e-12)
        starts = {name: apply("select", is_new, x, symbol(name)) for name, x in drawn.items()}
        for name in (x for x in initial if x in self._system.rates and not initial[x].symbols.isdisjoint(names)):
            is_declared = apply("less_equal", abs(symbol(name) - initial[name]), _START_TOLERANCE * abs(initial[name]))
            starts[name] = apply("select", is_new * is_declared, substitute(initial[name], drawn), symbol(name))
        return [*operations, *self._draw("start", ZERO, [x.name for x in drawn.values()]), *scope.assign(starts)]

    def begin_step(self) -> list[Operation]:
        draws = self._draw("step", STEP_INDEX, self._source.get_states("step"))
        return [*assign_step_index(self._builder, self._scope), *draws] if draws else []

    def prepare_event(self, changes: Mapping[str, Expr]) -> tuple[list[Operation], dict[str, Expr]]:
        """Return the draws for an event, and `changes` in terms of them."""
        drawn = {name: symbol(f"{name}@drawn") for name in self._source.get_states("event")}
        if not (drawn and changes):
            return [], dict(changes)
        (counter,) = self._source.get_states("event_count")
        draws = self._draw("event", symbol(counter), [x.name for x in drawn.values()])
        return draws, {name: substitute(formula, drawn) for name, formula in changes.items()}

    def split_resets(self) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """Return the resets that may follow each interval of a step, and those that must follow the step only once."""
        names, resets = self._source.get_states("step"), self._system.resets
        once = {name: x for name, x in resets.items() if not x.symbols.isdisjoint(names)}
        end = {TIME.name: TIME + self._builder.dt}
        return {x: resets[x] for x in resets if x not in once}, {name: substitute(x, end) for name, x in once.items()}

    def _draw(self, role: str, counter: Expr, outputs: Sequence[str]) -> list[Operation]:
        first = RANDOM_ROLES.index(role) << 16
        blocks = (tuple(outputs[start : start + 4]) for start in range(0, len(outputs), 4))
        return [Random(self._scope.index, self._key, counter, index, x) for index, x in enumerate(blocks, first)]


def add_membrane_draws(builder: IrBuilder, mesh: Mesh) -> list[Operation]:
    """Add the initial draws of the mechanisms of `mesh` to `builder`, and return those of each step."""
    indices, step = [index for index, x in enumerate(mesh.regions) if x.system.random_sources], list[Operation]()
    add_compartment_indices(builder, mesh, indices)
    for index in indices:
        system = mesh.regions[index].system
        for name, source in system.random_sources.items():
            draws = MechanismDraws(builder, builder.get_scope(index), system, source, f"{name} stream")
            builder.initialize += draws.initialize()
            step += draws.begin_step()
    return step
