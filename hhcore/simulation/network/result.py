"""The result of a network's run."""

import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._version import __version__
from ...description.network.network import Network
from ...description.values import Floats, Integers
from ...errors import ModelError, unknown_name
from ..result import Result
from .state import NetworkState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...description.probes import Probes


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationResult(Result):
    """A `Result` whose last batch axis is the cell.

    Its recordings are those of `cells`, in that order. Its spikes are those of every cell, found at the population's
    `source`, so they have no axis of sites.
    """

    cells: Integers
    _network: Network | None = None  # whose parameters label the batch

    @property
    def _chosen_cells(self) -> Integers | None:
        return self.cells if self.names and self.cells.tolist() != list(range(self.state.shape[-1])) else None

    def __repr__(self) -> str:
        batch = f", batch {self.state.shape[:-1]}" if self.state.shape[:-1] else ""
        recorded = f"{', '.join(self.names)} of {len(self.cells):,}" if self.names else "spikes only"
        span = f"from {self.t[0]:g} to {self.t[-1]:g} ms{batch}"
        return f"<Result of {self.state.shape[-1]:,} cells {span}: {recorded}; {self.spike_counts.sum():,} spikes>"

    def select(self, index: Any) -> Result:
        """Raise `ModelError`; cells cannot be run without their network, whose result has `select`."""
        raise ModelError(
            "the cells of a population depend on their network; use select on the network's result for members of "
            "its batch, or index this result's arrays for cells"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each recording against time, or the spikes if there is none. Returns the first axes."""
        from ...plot.networks import population

        return population(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as the result of a batch, for `load_result`. That needs the traces of all cells at one site."""
        if isinstance(self.at, list) or self._chosen_cells is not None:
            raise ModelError("the traces and the spikes of this population differ in shape; save the network's result")
        super().save(path)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConnectionResult(PopulationResult):
    """The sums of a projection or a gap junction for each of `cells`. All else is that of the target population.

    Currents are in nA, positive into the cell, and conductances in µS.
    """

    _label: str

    @staticmethod
    def from_target(
        target: PopulationResult, label: str, cells: Integers, traces: Mapping[str, Floats]
    ) -> "ConnectionResult":
        fields = {field.name: getattr(target, field.name) for field in dataclasses.fields(target)}
        fields.update(at=None, cells=cells, _traces=traces)
        return ConnectionResult(**fields, _label=label)

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        assert self._network
        receptor = getattr(self._network._by_name[self._label], "receptor", None)
        units = {"conductance": "µS", **getattr(receptor, "standard_units", {}), "current": "nA"}
        return {name: units.get(name, "") for name in self.names}

    def __repr__(self) -> str:
        recorded = f"{', '.join(self.names)} of {len(self.cells):,} cells"
        return f"<Result of {self._label} from {self.t[0]:g} to {self.t[-1]:g} ms: {recorded}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Raise `ModelError`; a connection's recordings are saved with the network's result."""
        raise ModelError(f"{self._label} is a connection; save the network's result, or use to_pandas().to_csv(path)")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NetworkResult(Mapping[str, PopulationResult]):
    """The `Result` of each population and source, and then of each recorded connection, by name.

    `state` is the last state of the whole network. `result[name]` of one of `probes` is its signal, shaped
    batch + (row, time); iteration omits those.
    """

    state: NetworkState
    model: Network
    method: str
    dt: float
    version: str = __version__
    probes: "Probes" = dataclasses.field(default_factory=dict)
    _results: Mapping[str, PopulationResult]
    _signals: Mapping[str, Floats] = dataclasses.field(default_factory=dict)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        results = {}
        for name, result in self._results.items():
            threshold = getattr(self.model.populations[self.model._get_population_name(name)], "threshold", None)
            results[name] = dataclasses.replace(result, _network=self.model, threshold=threshold)
        object.__setattr__(self, "_results", results)

    @property
    def _populations(self) -> dict[str, PopulationResult]:
        return {name: result for name, result in self.items() if name in self.model.populations}

    @property
    def t(self) -> Floats:
        """The times of the samples, ms."""
        return next(iter(self._results.values())).t

    @property
    def failed(self) -> NDArray[np.bool_]:
        """Booleans of the batch's shape: True for a network with a cell in `result[name].failed`."""
        return np.asarray(np.any([result.failed.any(axis=-1) for result in self.values()], axis=0))

    def __setstate__(self, attributes: Mapping[str, Any]) -> None:
        vars(self).update({"probes": {}, "_signals": {}, **attributes})  # the pickles of earlier releases lack those

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            kind = "population, recorded connection or probe" if self.probes else "population or recorded connection"
            raise unknown_name(kind, name, [*self._results, *self.probes])
        return self._signals[name] if name in self._signals else self._results[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._results or name in self._signals)

    def get(self, name: str, default: object = None) -> object:  # type: ignore[override]
        """`result[name]`, or `default` if there is none."""
        return self._results.get(name, self._signals.get(name, default))

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        spikes = ", ".join(f"{result.spike_counts.sum():,} in {name}" for name, result in self._populations.items())
        batch = f", batch {self.state.shape}" if self.state.shape else ""
        probes = f"; probes: {', '.join(self.probes)}" if self.probes else ""
        return f"<Result of a network from {self.t[0]:g} to {self.t[-1]:g} ms{batch}; spikes: {spikes}{probes}>"

    def select(self, index: Any) -> "NetworkResult":
        """The networks at a NumPy `index` or mask of the batch, as `Result.select`."""
        from ...description.selection import Selection

        selection = Selection(self.state.shape, index)
        results = {name: x._select(selection, x.state.shape[-1:]) for name, x in self._results.items()}
        return dataclasses.replace(
            self,
            **selection.select_description({"model": self.model, "probes": self.probes}),
            state=self.state._select(selection),
            _results=results,
            _signals={name: selection.select_array(signal) for name, signal in self._signals.items()},
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a raster above the rates and the probes; of a batch, for its first network. Returns the raster."""
        from ...plot.networks import raster_and_rates

        return raster_and_rates(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an `.npz` file, for `load_result`."""
        from ...io.networks import save_network_result

        save_network_result(self, path)
