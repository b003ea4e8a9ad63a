"""Names and coordinates for the axes of a batch. They derive from the arrays that made it, so they survive saving."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..description.cell import Model, membranes_of
from ..description.channel import Channel
from ..description.inputs import Conductance, CurrentClamp, CurrentDensity, Input, VoltageClamp
from ..description.mechanism import Mechanism
from ..description.network.network import Network
from ..description.stimulation import ExtracellularCurrent, UniformField
from .result import ION_UNITS, Result, list_batched_inputs

_MODEL_UNITS = {
    "cm": "µF/cm²",
    "temperature": "°C",
    "threshold": "mV",
    "initial": "mV",
    "ra": "Ω·cm",
    "area": "µm²",
    "coupling": "µS",
    "periaxonal.width": "µm",
    "periaxonal.conductance": "mS/cm²",
    "periaxonal.capacitance": "µF/cm²",
    "periaxonal.resistivity": "Ω·cm",
}
_CHANNEL_UNITS = {"gbar": "mS/cm²", "reversal": "mV", "permeability": "cm/s", "unitary_conductance": "µS"}
_INPUT_UNITS = {
    "reversal": "mV",
    "resistance": "MΩ",
    "conductivity": "S/m",
    "weight": "µS",
    "frequency": "Hz",
    "f0": "Hz",
    "f1": "Hz",
} | dict.fromkeys(("start", "stop", "duration", "width", "period", "tau", "tau_rise", "tau_decay"), "ms")
_INPUT_UNITS |= {"tau_recovery": "ms", "tau_facilitation": "ms"}
_CONNECTION_UNITS = _INPUT_UNITS | {"delay": "ms", "conductance": "µS"}
_WAVEFORM_UNITS = {CurrentClamp: "nA", CurrentDensity: "µA/cm²", VoltageClamp: "mV", Conductance: "µS"}
_WAVEFORM_UNITS |= {ExtracellularCurrent: "nA", UniformField: "V/m"}
_AMPLITUDE_FIELDS = ("amplitude", "mean")  # in the unit of the waveform


class Coordinate(NamedTuple):
    axes: tuple[str, ...]
    values: NDArray[Any]
    unit: str = ""  # empty if there is none, or it is not known


@dataclasses.dataclass(frozen=True)
class Labels:
    """Each axis has a coordinate of its own name. Other coordinates vary along one axis or several."""

    axes: tuple[str, ...] = ()
    coordinates: Mapping[str, Coordinate] = dataclasses.field(default_factory=dict)

    @classmethod
    def numbered(cls, shape: tuple[int, ...], prefix: str) -> Self:
        axes = tuple(prefix if len(shape) == 1 else f"{prefix}_{axis_index}" for axis_index in range(len(shape)))
        return cls(axes, {axis: Coordinate((axis,), np.arange(n)) for axis, n in zip(axes, shape, strict=True)})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.coordinates[axis].values) for axis in self.axes)

    def extended(self, axis: str, values: NDArray[Any], unit: str = "") -> "Labels":
        """Return the labels with a new last axis."""
        return Labels((*self.axes, axis), {**self.coordinates, axis: Coordinate((axis,), values, unit)})

    def flat(self, name: str) -> NDArray[Any]:
        """Return a coordinate's value for each element, in the order of `ravel`."""
        axes, values, _ = self.coordinates[name]
        expanded = values.reshape(
            [length if axis in axes else 1 for axis, length in zip(self.axes, self.shape, strict=True)]
        )
        return np.broadcast_to(expanded, self.shape).ravel()


def get_labels(result: Result) -> Labels:
    """Return the labels of the axes before time in the recordings of `result`."""
    labels = _get_member_labels(result)
    if (cells := result._chosen_cells) is not None:
        coordinates = {name: x for name, x in labels.coordinates.items() if labels.axes[-1] not in x.axes}
        labels = Labels(labels.axes[:-1], coordinates).extended("cell", cells)
    if isinstance(result.at, list):
        return labels.extended("site", np.array(["default" if site is None else str(site) for site in result.at]))
    return labels


def get_signal_labels(result: Result, name: str) -> Labels:
    """Return the labels of the axes before time in the signal of the probe `name`."""
    return _get_member_labels(result).extended(f"{name}_row", result.probes[name]._row_labels)


def get_train_labels(result: Result) -> Labels:
    """Return the labels of the axes of `result.spike_counts`. In a network those cover all cells, and no sites."""
    return _get_member_labels(result) if result.spike_counts.shape == result.state.shape else get_labels(result)


def _get_member_labels(result: Result) -> Labels:
    arrays = _find_swept_parameters(result.model)
    for name, item, values in list_batched_inputs(result.inputs):
        arrays[name] = values, _get_input_unit(item, name.rpartition(".")[2])
    for name, probe in result.probes.items():
        if isinstance(conductivity := getattr(probe, "conductivity", None), np.ndarray):
            arrays[f"{name}.conductivity"] = conductivity, "S/m"
    if (network := getattr(result, "_network", None)) is not None:
        cell_arrays = {
            name: x for name, x in arrays.items() if x[0].shape[-1] > 1 or name not in result.model.parameters
        }
        cells = "cell" if result._chosen_cells is None else "every_cell"
        arrays = (
            {cells: (np.arange(result.state.shape[-1]), "")}
            | dict(_find_swept_network_parameters(network))
            | cell_arrays
        )
    swept = {f"{name}_parameter" if name in result else name: x for name, x in arrays.items()}
    return _build_labels(result.state.shape, swept)


def get_model_labels(model: Model, shape: tuple[int, ...]) -> Labels:
    """Return the labels of a batch of `shape`, from the arrays among the parameters of `model`."""
    return _build_labels(shape, _find_swept_parameters(model))


def _build_labels(shape: tuple[int, ...], swept: Mapping[str, tuple[NDArray[Any], str]]) -> Labels:
    """An axis is named after the first parameter that varies along it alone and has no repeated value."""
    numbered = Labels.numbered(shape, "member")
    spans = {}
    for name, (values, _) in swept.items():
        first = len(shape) - values.ndim
        spans[name] = tuple(first + axis_index for axis_index, length in enumerate(values.shape) if length > 1)
        if not spans[name] and shape[first] == 1:  # an axis of a grid that has one value
            spans[name] = (first,)

    def is_index(name: str, axis_index: int) -> bool:
        return spans[name] == (axis_index,) and len(np.unique(swept[name][0])) == shape[axis_index]

    axes = tuple(
        next((name for name in spans if is_index(name, axis_index)), x) for axis_index, x in enumerate(numbered.axes)
    )
    coordinates = {axis: numbered.coordinates[axis] for axis in axes if axis not in swept}
    for name, span in spans.items():
        if span:
            values, unit = swept[name]
            coordinates[name] = Coordinate(tuple(axes[i] for i in span), values.reshape([shape[i] for i in span]), unit)
    return Labels(axes, coordinates)


def _find_swept_parameters(model: Model) -> dict[str, tuple[NDArray[Any], str]]:
    """Return the values and unit of each parameter that is an array."""
    swept, parameters = {}, model.parameters
    for flat, values in parameters.items():
        if isinstance(values, np.ndarray):
            name = flat.rpartition("/")[2]
            peers = [x for other, x in parameters.items() if other.rpartition("/")[2] == name]
            is_shared = len(peers) > 1 and all(isinstance(x, np.ndarray) and np.array_equal(x, values) for x in peers)
            swept[name if is_shared else flat] = values, _get_model_unit(model, name)
    return swept


def _find_swept_network_parameters(network: Network) -> Iterator[tuple[str, tuple[NDArray[Any], str]]]:
    """Yield the arrays that vary from network to network, and not among cells or connections."""
    for flat, values in network.parameters.items():
        if isinstance(values, np.ndarray) and values.ndim > 1 and values.shape[-1] == 1:
            if (population := network._cells.get(flat.partition("/")[0])) is not None:
                name = flat.rpartition("/")[2]
                item = next((x for x in population.inputs if name in x.parameters), None)
                unit = (
                    _get_input_unit(item, name.rpartition(".")[2]) if item else _get_model_unit(population.model, name)
                )
            elif "/" in flat:
                unit = "Hz"  # a source has only its rate
            else:
                owner, _, field = flat.rpartition(".")
                is_mechanism = isinstance(getattr(network._by_name.get(owner), "receptor", None), Mechanism)
                unit = "" if is_mechanism and field != "delay" else _CONNECTION_UNITS.get(field, "")
            yield flat, (values, unit)


def _get_input_unit(item: Input, field: str) -> str:
    if field == "weight" and getattr(item, "receptor", None) is not None:
        return ""  # the receptor's own
    return _WAVEFORM_UNITS.get(type(item), "") if field in _AMPLITUDE_FIELDS else _INPUT_UNITS.get(field, "")


def _get_model_unit(model: Model, name: str) -> str:
    owner, dot, field = name.partition(".")
    if not dot or name in _MODEL_UNITS:
        return _MODEL_UNITS.get(name, "")
    for part in (part for membrane in membranes_of(model) for part in membrane.channels if part.name == owner):
        declared = {**getattr(part, "units", {}), **getattr(part, "standard_units", {})}
        units: Mapping[str, str] = _CHANNEL_UNITS if isinstance(part, Channel) else declared
        return units.get(field, "")
    return (ION_UNITS if owner.endswith("_ion") else {"tau": "ms", "rest": "mM"}).get(field, "")
