"""A snapshot of a model, enough to continue a run exactly."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..description.base import batch_text, shortened
from ..description.cell import Cell, Model, morphology_of
from ..description.contents import get_gate_state_names
from ..description.gate import Gate
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.periaxonal import PERIAXONAL_V
from ..description.regions import in_region
from ..description.values import Floats, Value, read_only
from ..errors import ModelError, unknown_name

if TYPE_CHECKING:
    from ..description.selection import Selection

_POOL_ALIAS = "_ion.inside"
HYSTERESIS_PREFIX = "dip at "  # of the keys of the spike detector's state, which depends on where a run recorded


class State(Mapping[str, Value]):
    """Every state variable at the time `t` (ms): `state["v"]` in mV, `state["na.m"]`, `state["ca"]` in mM.

    A value has the batch's shape and, on a cable or a tree, a last axis of compartments. It is 0 in
    compartments that lack the channel or pool. A state fits any model with the same formulas and
    compartments, whatever its numbers. Get one from `rest`, `Result.state` or `Simulation.state()`.
    """

    t: float
    _structure: Mapping[str, Any]
    _values: dict[str, Floats]  # batch + (compartments,)
    _auxiliary_states: dict[str, Floats]  # the internal state of the integrator and the inputs, batch + (any,)

    def __init__(
        self,
        structure: Mapping[str, Any],
        values: Mapping[str, Floats],
        t: float = 0.0,
        auxiliary: Mapping[str, Floats] | None = None,
    ) -> None:
        arrays = {name: read_only(value) for name, value in values.items()}
        vars(self).update(t=t, _structure=structure, _values=arrays, _auxiliary_states=dict(auxiliary or {}))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self._values["v"].shape[:-1]

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise unknown_name("state", name, self._values)
        value = self._values[name if name in self._values else name.removesuffix(_POOL_ALIAS)]
        return value if self._has_compartments else value[..., 0][()]

    def __setattr__(self, name: str, value: object) -> None:
        if type(self) is State and name != "t" and not name.startswith("_"):
            raise AttributeError(
                f"a State cannot be changed; to start from another {name}, pass initial= a mapping such as "
                "dict(state) | {'v': -70}, or write to Simulation.v"
            )
        super().__setattr__(name, value)

    def __setstate__(self, attributes: Mapping[str, Any]) -> None:
        """Pickles of earlier releases name the auxiliary states "_carry"."""
        vars(self).update({"_auxiliary_states" if name == "_carry" else name: x for name, x in attributes.items()})

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._values or name.removesuffix(_POOL_ALIAS) in self._values)

    def get(self, name: str, default: Any = None) -> Any:
        """The value of `name`, or `default` if the model has no such state."""
        return self[name] if name in self else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, State):
            return NotImplemented
        actual, others = self._dynamic_values, other._dynamic_values
        same_kind = (self.t, self._structure, actual.keys()) == (other.t, other._structure, others.keys())
        return same_kind and all(np.array_equal(actual[name], others[name], equal_nan=True) for name in actual)

    def __repr__(self) -> str:
        with np.printoptions(threshold=4, edgeitems=1, precision=6):
            values = ", ".join(f"{name}={np.asarray(value)}" for name, value in self.items())
        return f"<State at {self.t:g} ms{batch_text(self.shape, ())}: {shortened(values, 1500)}>"

    def rewound(self) -> State:
        """The same state at t = 0 ms, to start an experiment whose inputs are timed from zero."""
        return State(self._structure, self._values, 0.0, self._auxiliary_states)

    def select(self, index: Any) -> State:
        """The members at a NumPy `index` or mask of the batch."""
        from ..description.selection import Selection

        return self._select(Selection(self.shape, index))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to an `.npz` file, for `load_state`."""
        from ..io.states import save_state

        save_state(self, path)

    @property
    def _dynamic_values(self) -> dict[str, Floats]:
        return self._values | {
            name: value for name, value in self._auxiliary_states.items() if not name.startswith(HYSTERESIS_PREFIX)
        }

    @property
    def _has_compartments(self) -> bool:
        return self._structure["branch_compartments"] is not None

    def _select(self, selection: Selection) -> State:
        values, auxiliary = (
            {name: selection.select_array(x) for name, x in arrays.items()}
            for arrays in (self._values, self._auxiliary_states)
        )
        return State(self._structure, values, self.t, auxiliary)

    def _check_finite(self) -> None:
        for name, values in self._values.items():
            if not np.isfinite(values).all():
                raise ModelError(f"the state's {name} is not finite")

    def _check_compatible(self, model: Model) -> None:
        actual, expected = self._structure, describe_structure(model)
        if actual == expected:
            return
        if actual["branch_compartments"] != expected["branch_compartments"] or actual["parents"] != expected["parents"]:
            sizes = [
                f"{sum(s)} compartments in {len(s)} branches" if s else "a point neuron"
                for s in (actual["branch_compartments"], expected["branch_compartments"])
            ]
            cause = (
                f"it is for {sizes[0]}, and this model is {sizes[1]}"
                if sizes[0] != sizes[1]
                else "its compartments are arranged otherwise"
            )
        else:
            names = sorted(actual["variables"].keys() | expected["variables"].keys())
            name = next(n for n in names if actual["variables"].get(n) != expected["variables"].get(n))
            if name in actual["variables"] and name in expected["variables"]:
                cause = f"{name} has other formulas or lies in other regions"
            else:
                cause = f"{name} is only in the {'state' if name in actual['variables'] else 'model'}"
        hint = "" if self._has_compartments else "; to take its values by name, pass dict(state)"
        raise ModelError(f"the state belongs to another model: {cause}{hint}")


def describe_structure(model: Model) -> dict[str, Any]:
    """Return what must be equal in two models for the state of one to fit the other, as plain JSON data."""
    morphology = morphology_of(model)
    regions = dict.fromkeys(morphology.regions) if morphology else ["all"]
    variables: dict[str, Any] = {}
    for region in regions:
        membrane = model if isinstance(model, Membrane) else in_region(model.membrane, region)
        for name, definition in _get_state_formulas(membrane).items():
            variables.setdefault(name, {})[region] = definition
    if getattr(model, "periaxonal", None):
        variables[PERIAXONAL_V] = {"all": []}
    return {
        "branch_compartments": model.branch_compartments.tolist() if morphology and isinstance(model, Cell) else None,
        "parents": morphology.parents.tolist() if morphology else None,
        "variables": variables,
    }


def _get_state_formulas(membrane: Membrane) -> dict[str, list[str]]:
    """For each state but V, the formulas that give it its meaning."""
    cache = membrane._contents.structure_cache
    if State not in cache:
        cache[State] = _collect_state_formulas(membrane)
    formulas: dict[str, list[str]] = cache[State]
    return formulas


def _collect_state_formulas(membrane: Membrane) -> dict[str, list[str]]:
    formulas: dict[str, Iterable[object]] = {}
    for part in membrane.channels:
        if isinstance(part, Mechanism):
            formulas |= {f"{part.name}.{name}": [rate] for name, rate in part.states.items()}
            continue
        for gate in part.gates:
            texts = gate._formulas().values() if isinstance(gate, Gate) else ()
            formulas |= dict.fromkeys(get_gate_state_names(part, gate), texts)
    return {
        name: [text for text in formulas.get(name, ()) if isinstance(text, str)]
        for name in membrane._contents.state_names[1:]
    }
