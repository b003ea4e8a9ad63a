"""Probes: linear functions of the membrane currents of all compartments, such as an extracellular potential."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import ModelError, brief, unknown_name
from .base import Description
from .cell import Cell, Model, check_coordinates
from .geometry import Segments, Source, compute_transfer_resistances
from .inputs import Input
from .membrane import Membrane
from .network.network import Network
from .parameter_names import has_parameter
from .values import Floats, Value, batch_shape, identifier, mapping, number, scoped, validate_vectors

type Probes = Mapping[str, FieldProbe]

_CHUNK_SIZE = 12_000  # elements of a matrix that are computed together, so that the temporaries stay in the cache
_SOURCES = ("line", "point")
_RESERVED_NAMES = ("v", "membrane_current", "time", "site", "member", "spike", "spikes", "spike_counts")  # in results


class FieldProbe(Description):
    """A matrix with a column for each compartment. Its product with the membrane currents (nA) is the signal."""

    _UNIT: ClassVar[str] = ""
    _NEEDS_COORDINATES: ClassVar[bool] = True

    _shape: tuple[int, ...] = ()
    _row_count: int

    @property
    def _parameters(self) -> dict[str, Value]:
        """The arguments that have a flat name."""
        return {}

    @property
    def _row_labels(self) -> NDArray[Any]:
        return np.arange(self._row_count)

    def _check_model(self, name: str, model: Model) -> None:
        check_coordinates(model, f"the {type(self).__name__} {name!r}")

    def _append_batch_axis(self) -> Self:
        """Return a probe whose batch, if it has one, has a last axis of length 1."""
        return self

    def _compute_matrix(self, segments: Segments | None) -> Floats:
        """Return batch + (row, compartment). `segments` may be None unless `_NEEDS_COORDINATES`."""
        raise NotImplementedError


class PotentialProbe(FieldProbe):
    """The extracellular potential (mV) at each row of `positions` (µm), in a medium of `conductivity` S/m.

    With `source="line"`, the current of a compartment is spread uniformly along its axis. With `source="point"`, it is
    concentrated at the midpoint. The distance to either source is at least the compartment's radius. `positions` has
    the shape batch + (row, 3).
    """

    _UNIT = "mV"

    positions: Floats
    conductivity: Value
    source: Source

    def __init__(self, positions: ArrayLike, conductivity: ArrayLike = 0.3, source: Source = "line") -> None:
        if not isinstance(source, str) or source not in _SOURCES:
            raise unknown_name("source of a PotentialProbe", source, _SOURCES)
        self._set(
            positions=np.atleast_2d(validate_vectors("PotentialProbe positions", positions)),
            conductivity=number("PotentialProbe conductivity", conductivity, "S/m", "positive"),
            source=source,
        )
        shapes = {"the batch of positions": self.positions.shape[:-2], "conductivity": np.shape(self.conductivity)}
        self._set(_shape=batch_shape(shapes), _row_count=self.positions.shape[-2])

    @property
    def _parameters(self) -> dict[str, Value]:
        return {"positions": self.positions, "conductivity": self.conductivity}

    def _append_batch_axis(self) -> Self:
        positions = self.positions[..., None, :, :] if self.positions.ndim > 2 else self.positions
        conductivity = self.conductivity[..., None] if isinstance(self.conductivity, np.ndarray) else self.conductivity
        return self._with(positions=positions, conductivity=conductivity)

    def _compute_matrix(self, segments: Segments | None) -> Floats:
        assert segments
        starts, ends, diameters = segments
        by_row = Segments(starts[..., None, :, :], ends[..., None, :, :], diameters[..., None, :])
        conductivity = np.asarray(self.conductivity)[..., None]
        row_size = math.prod(np.broadcast_shapes(starts.shape[:-1], diameters.shape, (*self._shape, 1)))
        chunks = np.array_split(self.positions, min(row_size * self._row_count // _CHUNK_SIZE + 1, self._row_count), -2)
        return np.concatenate([compute_transfer_resistances(by_row, x, conductivity, self.source) for x in chunks], -2)


class DipoleProbe(FieldProbe):
    """The current dipole moment (nA·µm), Σ membrane current * midpoint. The rows of its signal are x, y and z."""

    _UNIT = "nA·µm"
    _row_count = 3

    def __init__(self) -> None:
        pass

    @property
    def _row_labels(self) -> NDArray[Any]:
        return np.array(["x", "y", "z"])

    def _compute_matrix(self, segments: Segments | None) -> Floats:
        assert segments
        return segments.midpoints.swapaxes(-1, -2)


class LinearProbe(FieldProbe):
    """The signal `matrix @ I`, where I is the vector of the compartments' membrane currents (nA).

    `matrix` has the shape batch + (row, compartment).
    """

    _NEEDS_COORDINATES = False

    matrix: Floats

    def __init__(self, matrix: ArrayLike) -> None:
        if not np.ndim(values := number("LinearProbe matrix", matrix)):
            raise ModelError(f"LinearProbe matrix must have a column for each compartment, got {brief(matrix)}")
        self._set(matrix=np.atleast_2d(values))
        self._set(_shape=self.matrix.shape[:-2], _row_count=self.matrix.shape[-2])

    def _check_model(self, name: str, model: Model) -> None:
        if isinstance(model, Membrane):
            raise ModelError(f"the LinearProbe {name!r} reads currents in nA, and a Membrane has no size; use a Cell")
        if self.matrix.shape[-1] != model.compartments:
            raise ModelError(
                f"the LinearProbe {name!r} has {self.matrix.shape[-1]} columns, "
                f"and the cell has {model.compartments} compartments"
            )

    def _append_batch_axis(self) -> Self:
        return self._with(matrix=self.matrix[..., None, :, :]) if self._shape else self

    def _compute_matrix(self, segments: Segments | None) -> Floats:
        return self.matrix


def validate_probes(probes: object, model: object) -> Probes:
    """Return the argument `probes` of a run of `model`, which may be a network."""
    if isinstance(probes, FieldProbe):
        raise ModelError(f"probes must map names to probes, as in probes={{'lfp': probe}}; got {brief(probes)}")
    for name, probe in mapping("probes", probes).items():
        if identifier("a probe's name", name) in _RESERVED_NAMES:
            raise ModelError(f"the name {name!r} is reserved in results; rename the probe")
        if not isinstance(probe, FieldProbe):
            raise ModelError(
                f"probes[{name!r}] must be a PotentialProbe, a DipoleProbe or a LinearProbe, got {brief(probe)}"
            )
        if isinstance(model, Membrane | Cell):
            probe._check_model(name, model)
        elif isinstance(model, Network):
            _check_network(name, probe, model)
    return dict(mapping("probes", probes))


def _check_network(name: str, probe: FieldProbe, network: Network) -> None:
    if isinstance(probe, LinearProbe):
        raise ModelError(f"the LinearProbe {name!r} does not support a Network; record membrane_current instead")
    if name in network.populations or name in network._by_name:
        raise ModelError(f"{name!r} names both a probe and a population or connection; rename the probe")
    for population, cells in network._cells.items():
        check_coordinates(cells.model, f"{population}: the {type(probe).__name__} {name!r} sums all cells, so it")


class ProbeParameter(NamedTuple):
    value: Value
    shape: tuple[int, ...]  # of one member's value


def find_probe_parameter(name: str, probes: Probes, model: object, inputs: Sequence[Input]) -> ProbeParameter | None:
    """Return the parameter of `probes` with the flat name `name`, such as "lfp.conductivity", if there is one."""
    owner, _, field = name.partition(".")
    if owner not in probes or field not in (parameters := probes[owner]._parameters):
        return None
    if isinstance(model, Cell) and has_parameter(name, model, inputs):
        raise ModelError(f"{name} is a parameter both of a probe and of the model or an input; rename the probe")
    return ProbeParameter(parameters[field], np.shape(parameters[field])[-2:] if field == "positions" else ())


def replace_probe_parameters(probes: Probes, changes: Mapping[str, object]) -> Probes:
    """`changes` has flat names that `find_probe_parameter` accepts."""
    replaced = dict(probes)
    for name, probe in probes.items():
        if fields := scoped(changes, name):
            replaced[name] = probe._with(**fields)
    return replaced
