"""From the name of a model or a file, and the options that change it, to what is run."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import models
from ..description.cell import Cell, Model
from ..description.membrane import Membrane
from ..description.morphology import Morphology
from ..description.network.network import Network
from ..errors import FormatError, ModelError, unknown_name
from ..io.models import load_model
from ..io.morphology import read_morphology
from ..io.neuroml import Experiment, read_lems, read_neuroml
from ..io.nmodl import read_nmodl
from ..io.recordings import read_recording
from ..io.results import load_result
from ..io.text import read_text

Source = Model | Network | Experiment | Morphology

MODEL_FORMATS = ".json, NeuroML, LEMS, .mod, .swc, .asc or .h5"


def source_of(options: argparse.Namespace) -> Source:
    """A shape stays one unless `--membrane` covers it."""
    source = _read(options.model, options.temperature)
    if options.membrane is not None:
        if not isinstance(source, Morphology):
            raise ModelError("--membrane is for a shape: a .swc, .asc or .h5 file")
        if not isinstance(membrane := _read(options.membrane), Membrane):
            raise ModelError(f"--membrane needs a membrane, and {options.membrane} is more than that")
        source = Cell(source, membrane)
    if options.add:
        if not isinstance(source, Membrane | Cell):
            raise ModelError("--add is for a membrane or a cell")
        source = source.add(*map(read_nmodl, options.add))
    return source


def _read(name: str, temperature: float | None = None) -> Source:
    reader = _select_reader(name)
    if temperature is None:
        return reader(name)
    if reader is not read_neuroml:
        raise ModelError("--temperature is for a NeuroML cell; for a membrane or another cell, use --set temperature=C")
    return read_neuroml(name, temperature=temperature)


def _select_reader(name: str) -> Callable[[str], Source]:
    if name in models.__all__:
        return lambda name: getattr(models, name)()
    suffix = Path(name).suffix.lower()
    if not suffix and not Path(name).exists():
        raise unknown_name("model", name, models.__all__)
    if suffix in (".swc", ".asc", ".h5"):
        return read_morphology
    if suffix == ".mod":
        return lambda name: Membrane(read_nmodl(name))
    if suffix in (".hoc", ".ses"):
        raise FormatError(
            f"{name}: NEURON's hoc format is not supported; export the cell as NeuroML, or pass its morphology "
            "(.swc, .asc or .h5) with --membrane and its .mod files with --add"
        )
    text = read_text(name).lstrip()
    if text.startswith("<"):
        return read_lems if re.search(r"<(\w+:)?Lems[\s>]", text) else read_neuroml
    if suffix != ".json" and not re.match(r'\{\s*"', text):
        raise FormatError(f"{name}: this file format is not supported; a model file is {MODEL_FORMATS}")
    return load_model


def data_of(options: argparse.Namespace, *more: str) -> Any:
    """A recording, read with the usual options and `more`, or a saved result."""
    reading = given_in(options, "channel", "sweeps", "unit", "time_unit", "time_column", "decimal", "holding", *more)
    is_result = Path(options.file).suffix.lower() == ".npz"
    if is_result and reading:
        raise ModelError(f"--{next(iter(reading)).replace('_', '-')} does not apply to a saved result")
    if options.output and options.output.exists() and options.output.samefile(options.file):
        raise ModelError("--output would overwrite the recording")
    return load_result(options.file) if is_result else read_recording(options.file, **reading)


def given_in(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def settings_in(options: argparse.Namespace) -> dict[str, float]:
    changes = {}
    for setting in options.set or ():
        name, _, value = setting.partition("=")
        try:
            changes[name.strip()] = float(value)
        except ValueError:
            raise ModelError(f"--set needs NAME=NUMBER, got {setting!r}") from None
    return changes


def edited(model: Model | Morphology, options: argparse.Namespace) -> Model:
    if isinstance(model, Morphology):
        raise ModelError(f"{options.model} is only a shape; cover it, as in --membrane squid")
    if options.area is not None:
        if not isinstance(model, Membrane):
            raise ModelError("--area is for a membrane, and this model has a size already")
        model = Cell.point(model, options.area)
    if options.current is not None and isinstance(model, Membrane):
        raise ModelError("--current is in nA, and a membrane has no size; add --area, or use --density")
    return model.replace(settings_in(options))


def refuse_options(options: argparse.Namespace, names: Sequence[str], what: str) -> None:
    if unused := given_in(options, *names):
        raise ModelError(f"--{next(iter(unused))} does not apply to {what}, which says that itself")
