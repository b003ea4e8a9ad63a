"""What each command does."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._steady.resting import find_resting_values
from ..analysis.features import features
from ..analysis.firing import fi_curve
from ..description.cell import Model
from ..description.inputs import CurrentClamp, CurrentDensity
from ..description.membrane import Membrane
from ..description.morphology import Morphology
from ..description.network.network import Network
from ..description.values import Floats
from ..description.waveforms import Step
from ..errors import FormatError, ModelError
from ..fitting.fit import fit, format_parameter
from ..fitting.target import Target, create_windowed_target
from ..io.feature_tables import aligned, feature_columns, window_advice
from ..io.models import save_model
from ..io.neuroml import Experiment
from ..io.nmodl import read_nmodl
from ..io.nmodl.summary import summary
from ..io.paths import checked_target, replacing
from ..io.recordings import Recording
from ..io.result_tables import csv_text
from ..plot.canvas import axes
from ..plot.survey import survey
from ..simulation.embedding import build_info
from ..simulation.result import Result
from ..simulation.simulate import simulate
from .sources import data_of, edited, given_in, refuse_options, settings_in, source_of

_NUMERICS = ("dt", "duration", "method", "accuracy", "initial", "threshold", "device", "dtype")
_OF_ONE_CELL = ("density", "current", "area", "start", "stop", "features", "window")
_MOST_DRIVES = 10_000_000


def run(options: argparse.Namespace) -> None:
    source = source_of(options)
    if isinstance(source, Network):
        _run_network(source, options)
        return
    if isinstance(source, Experiment):
        refuse_options(options, (*_OF_ONE_CELL, "set", "record", "every", "device", "dtype"), "a LEMS file")
        recorded = source.run(**given_in(options, *_NUMERICS))
        results = {quantity: recorded[quantity] for quantity in source.quantities}
        for quantity in source.unrecorded:
            print(f"hhcore: warning: {quantity} is not recorded: {source._refusals[quantity]}", file=sys.stderr)
    else:
        drive = given_in(options, "density", "current")
        if not drive and (timing := given_in(options, "start", "stop")):
            raise ModelError(f"--{next(iter(timing))} needs --density or --current")
        carrier = CurrentClamp if "current" in drive else CurrentDensity
        inputs = [carrier(Step(level, **given_in(options, "start", "stop"))) for level in drive.values()]
        arguments: dict[str, Any] = {"duration": 100.0} | given_in(options, *_NUMERICS, "record", "every")
        arguments |= given_in(options, "features", "window")
        results = {options.model: simulate(edited(source, options), inputs, **arguments)}

    if options.output:
        for path, result in zip(_numbered(options.output, len(results)), results.values(), strict=True):
            result.save(path)
    for name in source.outputs if isinstance(source, Experiment) else results:
        result = results[name]
        if options.features:
            print(aligned(feature_columns(result.features)))
            continue
        for index in np.ndindex(result.spike_counts.shape):
            times = result.spikes[index]
            listed = f" at {' '.join(f'{time:.3f}' for time in times)} ms" if len(times) else ""
            print(f"{name}{list(index) or ''}: {len(times)} spikes in {result.t[-1]:g} ms{listed}")
    if options.plot:
        _save_figure(_drawn(results), options.plot)


def _run_network(network: Network, options: argparse.Namespace) -> None:
    refuse_options(options, (*_OF_ONE_CELL, "initial", "threshold"), "a network")
    if options.output and options.output.suffix.lower() != ".npz":
        raise ModelError("the result of a network is saved as .npz")
    arguments: dict[str, Any] = {"duration": 100.0, "record": ()} | given_in(options, *_NUMERICS, "record", "every")
    result = simulate(network.replace(settings_in(options)), **arguments)
    if options.output:
        result.save(options.output)
    for name, own in result.items():
        print(f"{name}: {own.spike_counts.sum()} spikes of {own.spike_counts.size} cells in {result.t[-1]:g} ms")
    if options.plot:
        _save_figure(result.plot(), options.plot)


def _numbered(path: Path, count: int) -> list[Path]:
    """A path for each of `count` results, all checked before any is written."""
    paths = [path] if count == 1 else [path.with_stem(f"{path.stem}-{rank}") for rank in range(1, count + 1)]
    for each in paths:
        checked_target(each)
    return paths


def fi(options: argparse.Namespace) -> None:
    source = source_of(options)
    if isinstance(source, Experiment | Network) or (model := edited(source, options))._shape:
        raise ModelError("fi takes one model, and not a LEMS experiment, a network or a batch")
    ((kind, (low, high, count)),) = (given_in(options, "density", "current") or {"density": (0, 20, 41)}).items()
    if not (1 <= count <= _MOST_DRIVES and count == int(count) and np.isfinite(high - low)):
        raise ModelError(f"--{kind} needs a finite LOW and HIGH, and a whole COUNT from 1 to {_MOST_DRIVES:,}")
    drives: dict[str, Any] = {kind: np.linspace(low, high, int(count))}
    curve = fi_curve(model, **drives, **given_in(options, *_NUMERICS))

    unit = "nA" if kind == "current" else "uA/cm2"
    titles = [f"{kind} ({unit})", "spikes", "rate (Hz)", "steady rate (Hz)", "latency (ms)"]
    columns = np.vstack([curve.drive, curve.counts, curve.rate, curve.steady_rate, curve.latency])
    if options.output:
        _save_table(titles, columns, options.output)
    print("  ".join(titles))
    for row in columns.T:
        cells = ("-" if np.isnan(value) else f"{value:.5g}" for value in row)
        print("  ".join(cell.rjust(len(title)) for cell, title in zip(cells, titles, strict=True)))
    if options.plot:
        _save_figure(curve.plot(), options.plot)


def list_features(options: argparse.Namespace) -> None:
    source = data_of(options, "dt")
    if not isinstance(source, Result | Recording):
        raise ModelError(f"{options.file} holds a network; give hh.features the result of one population")
    arguments = given_in(options, "window", "threshold")
    if isinstance(source, Result) and source._feature_values is not None and not arguments:
        columns = feature_columns(source.features)
    else:
        columns = feature_columns(features(source, **arguments))
    if options.sweeps:
        columns["sweep"] = np.array(options.sweeps)
    if options.output:
        _save_table(list(columns), np.vstack(list(columns.values())), options.output)
    print(aligned(columns))
    if options.window is None and isinstance(source, Recording):
        print(f"hhcore: {window_advice(source.t, source.command)}", file=sys.stderr)


def fit_model(options: argparse.Namespace) -> None:
    if isinstance(source := source_of(options), Experiment | Network):
        raise ModelError("fit takes a membrane or a cell, and not a LEMS experiment or a network")
    bounds = {}
    for setting in options.vary:
        name, _, ends = setting.partition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise ModelError(f"--vary needs NAME=LOW:HIGH, got {setting!r}") from None
        bounds[name.strip()] = low, high
    model, target = edited(source, options), _target(options)
    if isinstance(model, Membrane) and (any(item._needs_size for item in target.inputs) or "area" in bounds):
        raise ModelError("the recording is in nA, and a membrane has no size; add --area, and vary it if you like")
    best = fit(model, target, bounds, **given_in(options, "dt", "seed", "starts", "device", "dtype"))
    for name, value in best.parameters.items():
        error = best.standard_errors[name]
        has_error = isinstance(error, float) and not np.isnan(error)
        print(f"{name}: {format_parameter(value)}" + (f" +- {error:.2g}" if has_error else ""))
    print(f"error: {best.error:.6g}\ndt: {best.dt:g}\nsimulations: {best.simulations}")
    if options.output:
        save_model(best.model, options.output)
    if options.plot:
        _save_figure(best.plot(), options.plot)


def _target(options: argparse.Namespace) -> Target:
    """A saved result is matched in the first of its recordings."""
    comparing = given_in(options, "features", "window", "threshold")
    if isinstance(data := data_of(options), Recording):
        return data.target(**comparing)
    if not isinstance(data, Result) or not data.names:
        raise ModelError(f"{options.file} holds no recording of a membrane or a cell")
    name = data.names[0]
    return create_windowed_target(data.inputs, data.t, data[name], name=name, at=data.at, **comparing)


def info(options: argparse.Namespace) -> None:
    if options.model is None:
        if parts := given_in(options, "membrane", "add", "temperature"):
            raise ModelError(f"--{next(iter(parts))} needs a model")
        facts = build_info() | {"models": models.__all__}
    elif isinstance(source := source_of(options), Experiment):
        facts = {
            "duration": source.duration,
            "dt": source.dt,
            "cells": [*source.cells],
            "outputs": [*source.quantities],
        }
    elif isinstance(source, Morphology):
        facts = {"branches": len(source.parents), "regions": [*dict.fromkeys(source.regions)]}
        facts |= {"length": f"{source.lengths.sum():.6g} um", "area": f"{source.area:.6g} um2"}
    elif isinstance(source, Network):
        facts = {name: f"{group.size} cells" for name, group in source.populations.items()}
        facts |= {name: value for name, value in source.parameters.items() if isinstance(value, float)}
    else:
        facts = {"compartments": source.compartments, **source.parameters, "rest": _rest_text(source)}
    for name, fact in facts.items():
        print(f"{name}: {', '.join(fact) if isinstance(fact, list | tuple) else fact}")


def _rest_text(model: Model) -> str:
    try:
        values, is_stable = find_resting_values(model)
    except ModelError as error:
        return str(error)
    if not is_stable.all():
        return "none is stable"
    v = values["v"]
    return f"{v.min():.4f} to {v.max():.4f} mV" if v.size > 1 else f"{v.min():.4f} mV"


def check(options: argparse.Namespace) -> None:
    if len(options.files) > 1 and (options.set or options.plot or options.pointer):
        raise ModelError("--pointer, --set and --plot take one file")
    pointers = {name.strip(): target for name, _, target in (text.partition("=") for text in options.pointer or ())}
    refused = 0
    for file in options.files:
        try:
            mechanism = read_nmodl(file, parameters=settings_in(options), pointers=pointers)
        except (FormatError, OSError) as refusal:
            if len(options.files) == 1:
                raise
            refused += 1
            print(f"refused: {refusal}\n")
            continue
        print(summary(mechanism) + "\n" * (len(options.files) > 1))
        if options.plot:
            picture = Path(f"{Path(file).stem}.png") if options.plot is True else options.plot
            _save_figure(survey(mechanism, options.temperature), picture)
            print(f"drawn to {picture}")
    if refused:
        raise FormatError(f"{refused} of {len(options.files)} files are refused")


def _drawn(results: Mapping[str, Result]) -> Any:
    if len(results) == 1:
        return next(iter(results.values())).plot()
    panels = axes(rows=len(results))
    for panel, (name, result) in zip(panels, results.items(), strict=True):
        result.plot(panel).set_title(name, fontsize="small", parse_math=False)
        panel.label_outer()
    return panels[0]


def _save_table(titles: list[str], columns: Floats, path: Path) -> None:
    with replacing(path) as file:
        file.write(csv_text(titles, columns).encode())


def _save_figure(ax: Any, path: Path) -> None:
    with replacing(path) as file:
        ax.figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
