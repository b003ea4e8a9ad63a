"""The result of a run."""

from __future__ import annotations

import dataclasses
import functools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..description.base import batch_text, shortened
from ..description.cell import Model, membranes_of
from ..description.inputs import Input
from ..description.location import Location
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers, Value, get_train_indices
from ..errors import ModelError, unknown_name
from .request import MEMBRANE_CURRENT, Request
from .state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._features.values import FeatureValues
    from ..description.probes import Probes
    from ..description.selection import Selection


_UNITS = {"conductance": "mS/cm²", "current_density": "µA/cm²", "current": "nA"}
ION_UNITS = {"inside": "mM", "outside": "mM", "reversal": "mV"}


def get_unit(name: str, inputs: Iterable[Input] = (), mechanisms: Mapping[str, object] | None = None) -> str:
    """Return the unit of a recording; empty for a gate, or if unknown. Imported `mechanisms` declare theirs."""
    owner, dot, quantity = name.partition(".")
    if not dot or name == PERIAXONAL_V:
        return {"v": "mV", PERIAXONAL_V: "mV", "current_density": "µA/cm²", MEMBRANE_CURRENT: "nA"}.get(name, "mM")
    is_input = any(item.name == owner for item in inputs)
    declared: Mapping[str, str] = getattr((mechanisms or {}).get(owner), "standard_units", {})
    if quantity in declared and quantity != "current_density" and not (is_input and quantity == "current"):
        return declared[quantity]
    if quantity == "conductance" and is_input:
        return "µS"
    return (_UNITS | ION_UNITS if owner.endswith("_ion") else _UNITS).get(quantity, "")


def get_mechanisms(model: Model, inputs: Iterable[Input] = ()) -> dict[str, object]:
    """The channels and mechanisms of `model` and the receptors of `inputs`, by the names that recordings begin with."""
    receptors = {item.name: getattr(item, "receptor", None) for item in inputs if item.name}
    return {part.name: part for membrane in membranes_of(model) for part in membrane.channels} | receptors


def list_batched_inputs(inputs: Sequence[Input]) -> Iterator[tuple[str, Input, Floats]]:
    """Yield the flat name, the input and the values of each array in `inputs`. An unnamed input gets a name."""
    for index, item in enumerate(inputs):
        owner = item.name or ("input" if len(inputs) == 1 else f"input{index}")
        for name, values in item._numbers().items():
            if isinstance(values, np.ndarray):
                yield f"{owner}.{name}", item, values


class SpikeTimes:
    """The spike times (ms) of a batch or of several sites. Index it as `spike_counts` to get an array."""

    def __init__(self, times: Floats, starts: Integers, counts: Integers) -> None:
        self._times, self._starts, self._counts = times, starts, counts

    @property
    def shape(self) -> tuple[int, ...]:
        return self._counts.shape

    def __len__(self) -> int:
        return len(self._counts)

    def __getitem__(self, index: Any) -> Any:
        start, count = self._starts[index], self._counts[index]
        return type(self)(self._times, start, count) if np.ndim(count) else self._times[start : start + count]

    def __iter__(self) -> Iterator[Any]:
        return map(functools.partial(operator.getitem, self), range(len(self)))

    def __repr__(self) -> str:
        return f"<{self._counts.sum()} spike times in trains of shape {self.shape}>"


class _DeferredField:
    """Computes a field of a result from `_create_deferred` when it is first read. The field has no default."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Result | None, owner: type) -> Any:
        if result is None:
            raise AttributeError(self._name)
        return vars(result).setdefault(self._name, vars(result)["_builders"][self._name]())


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The recordings and spikes of a run, and what made it.

    `result[name]` and `result.v` are shaped batch + sites + (time,), at the times `t` (ms); the sites' axis
    is there only if `at` was a list. Potentials are in mV, pools in mM, conductances in mS/cm², current
    densities in µA/cm² and currents in nA. `spike_counts` is shaped batch + sites. `state` is the last state.
    `threshold` (mV) is the one given to the run or to the `Population`, and None if the membrane's applied.
    The signal `result[name]` of one of `probes` is shaped batch + (row, time).
    """

    spike_counts: Integers
    state: State = _DeferredField()  # type: ignore[assignment]
    model: Model = _DeferredField()  # type: ignore[assignment]
    inputs: tuple[Input, ...]
    method: str
    dt: float
    at: Location | list[Location]
    accuracy: float | None = None  # of the adaptive method
    threshold: Value | None = None
    version: str = __version__
    probes: Probes = dataclasses.field(default_factory=dict)
    _times: Floats | Request
    _traces: Mapping[str, Floats]
    _spike_times: Floats  # train after train, in the order of spike_counts.flat
    _feature_values: FeatureValues | None = None

    @functools.cached_property
    def t(self) -> Floats:
        """The times of the samples, ms."""
        return self._times.t if isinstance(self._times, Request) else self._times

    @property
    def names(self) -> tuple[str, ...]:
        """What was recorded."""
        return tuple(self._traces)

    @property
    def v(self) -> Floats:
        """The membrane potential, mV."""
        return self["v"]

    @functools.cached_property
    def spikes(self) -> Any:
        """The times (ms) of upward threshold crossings: an array, or one at each index of `spike_counts`."""
        counts = self.spike_counts
        if not counts.shape:
            return self._spike_times
        return SpikeTimes(self._spike_times, np.cumsum(counts).reshape(counts.shape) - counts, counts)

    @functools.cached_property
    def features(self) -> Any:
        """What `hh.features` gives for the names in the run's `features=`. A failed member has NaN, and no spikes."""
        from ..analysis.features.table import get_run_features

        if self._feature_values is None:
            raise ModelError("the run measured no features; give it features=[names], or call hh.features(result)")
        return get_run_features(self, self._feature_values)

    @functools.cached_property
    def failed(self) -> NDArray[np.bool_]:
        """Booleans of the batch's shape: True for a member that did not reach the end of the run.

        Its traces are NaN from the failure on, and its spikes are only those before the failure.
        """
        finite = [np.isfinite(values).all(axis=-1) for values in self.state._dynamic_values.values()]
        return np.asarray(~np.all(finite, axis=0))

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        """The unit of each recording; empty if it has none, or it is not known."""
        mechanisms = get_mechanisms(self.model, self.inputs)
        units = {name: get_unit(name, self.inputs, mechanisms) for name in self.names}
        return units | {name: probe._UNIT for name, probe in self.probes.items()}

    @property
    def _site_names(self) -> list[str]:
        """The `names` that were recorded at the sites: all but the probes."""
        return [name for name in self._traces if name not in self.probes]

    @property
    def _failed_trains(self) -> NDArray[np.bool_]:
        """`failed` for each element of `spike_counts.flat`."""
        return self.failed.repeat(self.spike_counts.size // self.failed.size)

    @property
    def _chosen_cells(self) -> Integers | None:
        """The recorded indices along the batch's last axis, or None if all are recorded in order."""
        return None

    @staticmethod
    def _create_deferred(fields: Mapping[str, Any], **builders: Callable[[], Any]) -> Result:
        """`builders` supply `model` and `state`, and `fields` the others."""
        result = object.__new__(Result)
        vars(result).update(fields, _builders=builders)
        return result

    def __setstate__(self, attributes: Mapping[str, Any]) -> None:
        vars(self).update({"probes": {}, **attributes})  # the pickles of earlier releases lack that field

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name not in ("_builders", "features")}
        return attributes | {"model": self.model, "state": self.state}

    def select(self, index: Any) -> Result:
        """The members at a NumPy `index` or mask of the batch, with their model, inputs, features and state.

        Each keeps its stream of noise, so a run of the new `model` and `inputs` repeats or continues theirs.
        """
        from ..description.selection import Selection

        return self._select(Selection(self.state.shape, index))

    def _select(self, selection: Selection, cell_shape: tuple[int, ...] = ()) -> Self:
        counts, features = self.spike_counts, self._feature_values
        trains = selection.get_trains(counts.size)
        descriptions = {name: getattr(self, name) for name in ("model", "inputs", "threshold", "probes")}
        return dataclasses.replace(
            self,
            **selection.select_description(descriptions, cell_shape),
            state=self.state._select(selection),
            spike_counts=selection.select_array(counts),
            _spike_times=self._spike_times[get_train_indices(counts.ravel(), trains)],
            _traces={name: selection.select_array(trace) for name, trace in self._traces.items()},
            _feature_values=features and features.select(trains),
        )

    def spike_table(self) -> tuple[Integers, Floats]:
        """Every spike in order of time: its flat index into `spike_counts`, and its time (ms)."""
        members = np.repeat(np.arange(self.spike_counts.size, dtype=np.int64), self.spike_counts.ravel())
        order = np.argsort(self._spike_times, kind="stable")
        return members[order], self._spike_times[order]

    def __getitem__(self, name: str) -> Floats:
        if name not in self:
            raise unknown_name("recording (see record=)", name, self._traces)
        return self._traces[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._traces

    def __repr__(self) -> str:
        names = [*self.model._batched, *(name for name, _, _ in list_batched_inputs(self.inputs))]
        axes = batch_text(self.state.shape, names or ["initial or threshold"])
        axes += f", {len(self.at)} sites" if isinstance(self.at, list) else ""
        recorded = shortened(", ".join(self.names), 400) or "spikes only"
        if self._feature_values:
            measured = f"features {shortened(', '.join(self._feature_values.arrays), 400)}"
            recorded = f"{recorded}; {measured}" if self.names else measured
        return f"<Result from {self.t[0]:g} to {self.t[-1]:g} ms{axes}: {recorded}; {self.spike_counts.sum()} spikes>"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each recording against time, or the spikes if there is none. Returns the first axes."""
        from ..plot import traces

        return traces(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an `.npz` or a `.csv` file, for `load_result`."""
        from ..io.results import save_result

        save_result(self, path)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the recordings and spikes. A batch's axes are named after what varies along them."""
        from ..io.export import dataset

        return dataset(self)

    def to_pandas(self, *, spikes: bool = False) -> Any:
        """A `DataFrame` with a row for each sample; with `spikes`, or if nothing was recorded, for each spike."""
        from ..io.export import frame

        return frame(self, spikes)

    def to_neo(self) -> Any:
        """A `neo.Block` with a segment for each member of the batch, which holds its signals and spike trains."""
        from ..io.export import block

        return block(self)
