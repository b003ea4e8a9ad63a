"""Results and features as the objects of xarray, pandas and Neo, with their labels and units."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis.features import Features
from ..description.values import Floats, Integers, flag
from ..errors import ModelError
from ..simulation.labels import Labels, get_labels, get_signal_labels, get_train_labels
from ..simulation.result import Result
from .optional import library

_SPELLINGS = str.maketrans({"µ": "u", "²": "^2", "Ω": "ohm", "·": "*", "°": "deg"})  # as UDUNITS, Pint and Neo read


def dataset(result: Result) -> Any:
    xarray = library("xarray", "to_xarray")
    trains = get_train_labels(result)
    samples = get_labels(result).extended("time", result.t, "ms")
    counts, longest = result.spike_counts.ravel(), int(result.spike_counts.max())
    spikes = np.full((counts.size, longest), np.nan)
    spikes[np.arange(longest) < counts[:, None]] = result._spike_times
    signals = {name: get_signal_labels(result, name).extended("time", result.t, "ms") for name in result.probes}
    variables: dict[str, Any] = {
        name: (signals.get(name, samples).axes, result[name], _attributes(unit)) for name, unit in result._units.items()
    }
    variables["spike_counts"] = trains.axes, result.spike_counts, {}
    variables[_get_mask_name(result)] = trains.axes[: result.failed.ndim], result.failed, {}
    variables["spikes"] = (*trains.axes, "spike"), spikes.reshape(*trains.shape, longest), _attributes("ms")
    for name, values in result.features._of_traces.items() if result._feature_values else ():
        key = f"{name}_feature" if name in variables or name in samples.coordinates else name
        variables[key] = trains.axes, values.reshape(trains.shape), _attributes(result.features.units[name])
    labelled = {**trains.coordinates, **samples.coordinates}
    labelled |= {name: x for labels in signals.values() for name, x in labels.coordinates.items()}
    coordinates = {name: (x.axes, x.values, _attributes(x.unit)) for name, x in labelled.items()}
    return xarray.Dataset(variables, coordinates, _provenance(result))


def frame(result: Result, spikes: bool) -> Any:
    """If any member failed, there is a column that marks its rows. Each row of a probe is a column, at every site."""
    mask_name, failed = _get_mask_name(result), result.failed
    if flag("spikes", spikes) or not result.names:
        counts, times = terminate_failed_trains(result.spike_counts, result._spike_times, result._failed_trains)
        mask = {mask_name: result._failed_trains.repeat(counts)} if failed.any() else {}
        units = {"time": "ms", mask_name: ""}
        table = _ragged_frame(get_train_labels(result), counts, {"time": times, **mask}, units)
    else:
        labels, units = get_labels(result).extended("time", result.t, "ms"), result._units | {mask_name: ""}
        columns: dict[str, Any] = {name: result[name].ravel() for name in result._site_names}
        for name, probe in result.probes.items():
            for label, signal in zip(probe._row_labels, np.moveaxis(result[name], -2, 0), strict=True):
                at_sites = np.broadcast_to(signal[..., None, :], labels.shape) if "site" in labels.axes else signal
                columns[f"{name}[{label}]"], units[f"{name}[{label}]"] = at_sites.ravel(), probe._UNIT
        if failed.any():
            recorded = failed if result._chosen_cells is None else failed[..., result._chosen_cells]
            columns[mask_name] = recorded.repeat(math.prod(labels.shape) // recorded.size)
        table = _frame(labels, columns, units)
    table.attrs |= _provenance(result)
    return table


def terminate_failed_trains(counts: Integers, times: Floats, is_failed: Any) -> tuple[Integers, Floats]:
    """Flat counts and times with one NaN after each failed train, so that even an empty one has a row."""
    return counts.ravel() + is_failed, np.insert(times, np.cumsum(counts)[is_failed], np.nan)


def features_frame(features: Features) -> Any:
    columns: dict[str, Any] = dict(features._of_traces)
    for name, (values, counts) in features._of_spikes.items():
        columns[name] = np.fromiter(np.split(values, np.cumsum(counts)[:-1]), dtype=object, count=len(counts))
    return _frame(features._labels, {name: columns[name] for name in features}, features.units)


def spike_features_frame(features: Features) -> Any:
    """An interval's features stand beside the spike that begins it."""
    counts = features._values.spike_counts
    columns = {
        name: np.insert(values, np.cumsum(own)[own < counts], np.nan)
        for name, (values, own) in features._of_spikes.items()
    }
    return _ragged_frame(features._labels, counts, columns, features.units)


def block(result: Result) -> Any:
    neo, quantities = library("neo", "to_neo"), library("quantities", "to_neo")
    labels, t, ms = get_labels(result), result.t, quantities.ms
    if result._chosen_cells is not None or labels.shape != result.spike_counts.shape:
        raise ModelError("to_neo pairs each trace with its spikes; record all cells of the population, at one site")
    only_site = "default" if result.at is None else str(result.at)
    sites = labels.coordinates["site"].values if "site" in labels.axes else np.array([only_site])
    members = math.prod(labels.shape) // len(sites)
    values = {name: labels.flat(name)[:: len(sites)] for name in labels.coordinates if name != "site"}
    trains = np.split(result._spike_times, np.cumsum(result.spike_counts)[:-1])
    is_even = np.allclose(np.diff(t), t[1] - t[0], rtol=1e-6, atol=0)

    # The parameters' units stay text: that of a .mod file is the user's, and Neo would evaluate it.
    whole = neo.Block(units={name: _spelt(x.unit) for name, x in labels.coordinates.items() if x.unit})
    whole.annotate(**_provenance(result))
    segments, has_failures = [], result.failed.any()
    for member in range(members):
        mask = {"failed": bool(result.failed.flat[member])} if has_failures else {}
        segment = neo.Segment(index=member, **mask)
        for name, column in values.items():
            segment.annotations[name] = column[member].item()
        for name, unit in result._units.items():
            signal = result[name].reshape(members, -1, len(t))[member].T
            channels = {"row": result.probes[name]._row_labels} if name in result.probes else {"site": sites}
            common = {"units": _spelt(unit) or "dimensionless", "name": name, "array_annotations": channels}
            if is_even:
                period = (t[-1] - t[0]) / (len(t) - 1) * ms
                segment.analogsignals.append(
                    neo.AnalogSignal(signal, t_start=t[0] * ms, sampling_period=period, **common)
                )
            else:
                segment.irregularlysampledsignals.append(neo.IrregularlySampledSignal(t * ms, signal, **common))
        for site, times in zip(sites.tolist(), trains[member * len(sites) : (member + 1) * len(sites)], strict=True):
            times = times.clip(t[0], t[-1])  # against rounding, which Neo would refuse
            segment.spiketrains.append(
                neo.SpikeTrain(times, t_start=t[0] * ms, t_stop=t[-1] * ms, units="ms", site=site, **mask)
            )
        segments.append(segment)
    whole.segments.extend(segments)
    return whole


def _frame(labels: Labels, columns: Mapping[str, Any], units: Mapping[str, str]) -> Any:
    """A row for each element, indexed by the axes. Other coordinates are columns."""
    pandas = library("pandas", "to_pandas")
    levels = [labels.coordinates[axis].values for axis in labels.axes]
    if len(levels) > 1:
        index = pandas.MultiIndex.from_product(levels, names=labels.axes)
    else:
        index = pandas.Index(levels[0], name=labels.axes[0]) if levels else None
    others = {name: labels.flat(name) for name in labels.coordinates if name not in labels.axes}
    table = pandas.DataFrame(others | dict(columns), index)
    known = {name: x.unit for name, x in labels.coordinates.items()} | {name: units[name] for name in columns}
    table.attrs["units"] = {name: _spelt(unit) for name, unit in known.items() if unit}
    return table


def _ragged_frame(labels: Labels, counts: Integers, columns: Mapping[str, Any], units: Mapping[str, str]) -> Any:
    """A row for each spike, indexed by the axes and its number in its train."""
    trains = _frame(labels, dict.fromkeys(columns, np.zeros(len(counts))), units)
    table = trains.iloc[np.repeat(np.arange(len(counts)), counts)]
    ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return table.assign(**columns, spike=ranks).set_index("spike", append=bool(labels.axes))


def _get_mask_name(result: Result) -> str:
    """The name "failed", with trailing underscores if a pool has that name."""
    name = "failed"
    while name in result:
        name += "_"
    return name


def _spelt(unit: str) -> str:
    return unit.translate(_SPELLINGS)


def _attributes(unit: str) -> dict[str, str]:
    return {"units": _spelt(unit)} if unit else {}


def _provenance(result: Result) -> dict[str, Any]:
    return {"method": result.method, "dt": result.dt, "hhcore_version": result.version}
