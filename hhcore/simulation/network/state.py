"""A snapshot of a network."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._backends.network.shadows import get_shadow_prefix
from ..._core.records import LATER_CONNECTIONS
from ..._methods.learning import INITIAL_TARGET
from ...description.network.connections import Projection
from ...description.network.network import Network
from ...description.network.populations import Population
from ...description.values import Floats
from ...errors import ModelError, unknown_name
from ..state import State

if TYPE_CHECKING:
    from ..._backends.network.plan import NetworkPlan
    from ...description.selection import Selection

# The columns of a pending spike. SOURCE is -1 in padding. DELAY is in ms, or else ALL_CONNECTIONS or LATER_CONNECTIONS.
# CONNECTION is the only one that the spike is for, or -1.
SOURCE, TIME, EFFICACY, DELAY, CONNECTION = range(PENDING_COLUMN_COUNT := 5)


class ProjectionArray(NamedTuple):
    """The format of an array that a `State` holds for a projection, which is shaped batch + (rows, columns)."""

    initial_row: tuple[float, ...]
    time_column: int | None = None  # it holds a time on the clock, which `rewound` shifts


# By the last word of the array's key. A writable field of `ProjectionLayout` is listed under its own name.
PROJECTION_ARRAYS = {
    "flights": ProjectionArray((-1.0,) * PENDING_COLUMN_COUNT, TIME),  # a row for each pending spike
    "delays": ProjectionArray((0.0,)),  # of each connection (ms), if a pending spike has no delay of its own
    "history": ProjectionArray((0.0, 1.0, 0.0), 2),  # the use, resources and last spike time of each source
    "synapses": ProjectionArray((0.0, 0.0, 0.0), 2),  # with learning, the SYNAPSE_STATES of each connection
    "targets": ProjectionArray(INITIAL_TARGET, 1),  # and the TARGET_STATES of each cell
}
PENDING, DELAYS, SYNAPSES = " flights", " delays", " synapses"


class NetworkState(State):
    """The `State` of a network: `state["e"]` is that of a population, and `state["e/v"]` one of its variables.

    For a projection that learns, `state["e->i.weight"]` has the weight of each connection.

    It also holds the pending spikes, the plasticity and the random streams. It fits a network with the same
    populations and projections, whatever their numbers, so long as the same projections have equal receptors.
    """

    def __init__(
        self,
        populations: Mapping[str, State],
        sources: Mapping[str, State],
        checksums: Mapping[str, int],
        t: float,
        auxiliary: Mapping[str, Floats],
    ) -> None:
        values = {f"{owner}/{name}": x for owner, state in populations.items() for name, x in state._values.items()}
        values |= {
            f"{key.removesuffix(SYNAPSES)}.weight": x[..., 0] for key, x in auxiliary.items() if key.endswith(SYNAPSES)
        }
        super().__init__({"outlines": dict(checksums)}, values, t, auxiliary)
        self._populations, self._sources = dict(populations), dict(sources)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch of networks."""
        return next(iter(self._groups.values())).shape[:-1]

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise unknown_name("state", name, [*self._populations, *self._values])
        owner, slash, variable = name.partition("/")
        return self._populations[owner][variable] if slash else (self._values | self._populations)[owner]

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and hasattr(self, "_sources"):  # even t, by which the pending spikes are timed
            raise AttributeError("the State of a network cannot be changed; use rewound(), or write to Simulation.v")
        super().__setattr__(name, value)

    def __setstate__(self, attributes: Mapping[str, Any]) -> None:
        super().__setstate__(attributes)
        self._auxiliary_states = upgrade_auxiliary_states(self._auxiliary_states)  # a pickle may be of format 1

    def __contains__(self, name: object) -> bool:
        owner, slash, variable = name.partition("/") if isinstance(name, str) else ("", "", "")
        if not slash:
            return owner in self._populations or owner in self._values
        return owner in self._populations and variable in self._populations[owner]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, State):
            return NotImplemented
        return isinstance(other, NetworkState) and self._groups == other._groups and super().__eq__(other)

    def __repr__(self) -> str:
        return f"<State of a network at {self.t:g} ms: {', '.join(self._groups)}>"

    def rewound(self) -> "NetworkState":
        """The same state at t = 0 ms. Pending spikes keep the time that they have left."""
        auxiliary = dict(self._auxiliary_states)
        for name, value in self._auxiliary_states.items():
            if (column := PROJECTION_ARRAYS[name.rpartition(" ")[2]].time_column) is not None:
                auxiliary[name] = value.copy()
                auxiliary[name][..., column] -= self.t
        cells, sources = (
            {name: x.rewound() for name, x in states.items()} for states in (self._populations, self._sources)
        )
        return NetworkState(cells, sources, self._structure["outlines"], 0.0, auxiliary)

    @property
    def _groups(self) -> dict[str, State]:
        return self._populations | self._sources

    @property
    def _has_compartments(self) -> bool:
        return True

    def _select(self, selection: "Selection") -> "NetworkState":
        cells, sources = (
            {name: x._select(selection) for name, x in states.items()} for states in (self._populations, self._sources)
        )
        auxiliary = {name: selection.select_array(x) for name, x in self._auxiliary_states.items()}
        return NetworkState(cells, sources, self._structure["outlines"], self.t, auxiliary)

    def _check_compatible(self, model: object) -> None:
        if not isinstance(model, Network):
            raise ModelError("the state belongs to a network; state[name] is that of one of its populations")
        if unmatched := self._groups.keys() ^ model.populations.keys():
            owner = "state" if min(unmatched) in self._groups else "network"
            raise ModelError(f"the state belongs to another network: {min(unmatched)!r} is only in the {owner}")
        for name, group in model.populations.items():
            state = self._groups[name]
            if state.shape[-1] != group.size or isinstance(group, Population) != (name in self._populations):
                raise ModelError(f"the state belongs to another network: {name!r} is of another size or kind")
            if isinstance(group, Population):
                try:
                    state._check_compatible(group.model)
                except ModelError as error:
                    raise ModelError(f"{name}: {error}") from None

    def _find_shadowed(self, network: Network) -> frozenset[str]:
        """Return the projections of `network` whose shadow receptors this holds."""
        keys = (key for state in self._populations.values() for key in state._auxiliary_states)
        prefixes = {key.partition("/")[0] + "/" for key in keys}
        return frozenset(label for label in network._by_name if get_shadow_prefix(label) in prefixes)

    def _check_finite(self) -> None:
        super()._check_finite()
        for name, values in self._auxiliary_states.items():
            if not np.isfinite(values).all():
                raise ModelError(f"the state's {name} is not finite")

    def _check_connections(self, network: Network, plan: "NetworkPlan") -> None:
        """Refuse a network in which receptors, plasticity or pending spikes would pass to other connections."""
        checksums, prefix = self._structure["outlines"], "the state belongs to another network:"
        if not checksums and plan.projections:
            raise ModelError("a State of hh.reference holds no receptors or pending spikes, so it cannot be continued")

        def has_changed(key: str) -> bool:
            return key in checksums and checksums[key] != plan.checksums.get(key)

        for name in filter(has_changed, plan.population_plans):
            raise ModelError(f"{prefix} {name!r} has other projections or receptors")
        for label in (key.removesuffix(SYNAPSES) for key in self._auxiliary_states if key.endswith(SYNAPSES)):
            if label not in plan.learning:
                raise ModelError(
                    f"{prefix} it holds the learned weights of {label}, which has no learning here; to freeze them, "
                    "keep its STDP, with potentiation and depression 0"
                )
            count = len(plan.learning[label].target_connections)
            if has_changed(f"{label}/pairs") or self._auxiliary_states[label + SYNAPSES].shape[-2] != count:
                raise ModelError(f"{prefix} {label} has other pairs, and the state holds a weight for each connection")
        for name in plan.projections:
            projection = network._by_name[label := name.rpartition(" ")[0]]
            assert isinstance(projection, Projection)
            pending = self._auxiliary_states.get(name + PENDING, np.empty((0, PENDING_COLUMN_COUNT)))
            history, size = self._auxiliary_states.get(f"{name} history"), network.populations[projection.pre].size
            has_other_size = np.any(pending[..., SOURCE] >= size) or (history is not None and history.shape[-2] != size)
            if has_other_size or ((pending.size or history is not None) and has_changed(f"{label}/sources")):
                raise ModelError(f"{prefix} {label} has other sources")
            is_by_connection = name + DELAYS in self._auxiliary_states or bool(np.any(pending[..., CONNECTION] >= 0))
            is_by_connection |= not plan.population_plans[projection.post].allocations[label].is_shared
            if is_by_connection and has_changed(f"{label}/pairs"):
                raise ModelError(
                    f"{prefix} {label} has other pairs, and the state holds a receptor or a pending spike for each "
                    "connection; to keep only the cells, give each Population its initial="
                )
            if has_changed(f"{label}/receptors"):
                raise ModelError(f"{prefix} {label} has other locations, or others use its receptors")


def validate_network_state(network: Network, state: object) -> NetworkState:
    if not isinstance(state, NetworkState):
        raise ModelError(
            "a network starts or continues only from the State of a network; give other starting values to each "
            "Population as initial="
        )
    state._check_compatible(network)
    return state


def upgrade_auxiliary_states(auxiliary: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the saved arrays of the projections in the current format. Raises `ValueError` for an unknown one."""
    checked = {}
    for name, value in auxiliary.items():
        if name.endswith(PENDING) and value.shape[-1:] == (3,):  # format 1 has no delay and no connection
            value = np.concatenate([value, np.broadcast_to([LATER_CONNECTIONS, -1], (*value.shape[:-1], 2))], axis=-1)
        array = PROJECTION_ARRAYS.get(name.rpartition(" ")[2])
        if not array or value.ndim < 2 or value.shape[-1] != len(array.initial_row):
            raise ValueError("an array of its projections is not understood")
        checked[name] = value
    return checked
