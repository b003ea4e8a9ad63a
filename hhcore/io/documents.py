"""Descriptions as JSON, and the versioned envelope that every saved file has."""

import itertools
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._version import __version__
from ..description import inputs, stimulation, waveforms
from ..description.base import REQUIRED, Description, defaults_of
from ..description.cell import Cable, Cell, CoupledCell, PointCell
from ..description.channel import Channel, GhkChannel
from ..description.fields import PerCompartment
from ..description.gate import Gate
from ..description.imported import ImportedMechanism
from ..description.ion import Ion
from ..description.location import Location, checked_sites
from ..description.markov import Markov, rate_name
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.morphology import Morphology
from ..description.network.connections import GapJunction, Graded, GradedMechanism, Projection
from ..description.network.learning import STDP
from ..description.network.network import Network
from ..description.network.populations import PoissonSource, Population, SpikeSource
from ..description.periaxonal import PeriaxonalLayer
from ..description.pool import Pool
from ..description.probes import DipoleProbe, LinearProbe, PotentialProbe
from ..description.receptor import Plasticity, Receptor
from ..description.threshold import DefaultThreshold
from ..description.values import scalar
from ..errors import FormatError, ModelError, brief, unknown_name
from .paths import PathLike
from .text import file_error, line_at

FORMAT_VERSION = 2  # it adds optional fields, and tells a default threshold from a given one

_TYPE = "$type"
_INFINITY = {_TYPE: "infinity"}
_DEFAULT_THRESHOLD = "default"

# These names are in people's files: they stay. A waveform or an input is saved under the name of its class.
_TYPES: dict[str, type[Description]] = {
    "Gate": Gate,
    "Channel": Channel,
    "Channel.ghk": GhkChannel,
    "Markov": Markov,
    "Mechanism": Mechanism,
    "Mechanism.imported": ImportedMechanism,
    "Ion": Ion,
    "PerCompartment": PerCompartment,
    "Receptor": Receptor,
    "Plasticity": Plasticity,
    "Pool": Pool,
    "Membrane": Membrane,
    "Morphology": Morphology,
    "PeriaxonalLayer": PeriaxonalLayer,
    "Cell": Cell,
    "Cell.point": PointCell,
    "Cell.cable": Cable,
    "Cell.coupled": CoupledCell,
    "Network": Network,
    "Population": Population,
    "SpikeSource": SpikeSource,
    "PoissonSource": PoissonSource,
    "Projection": Projection,
    "GapJunction": GapJunction,
    "Graded": Graded,
    "GradedMechanism": GradedMechanism,
    "PotentialProbe": PotentialProbe,
    "DipoleProbe": DipoleProbe,
    "LinearProbe": LinearProbe,
    "STDP": STDP,
}
_TYPES |= {
    name: kind
    for name, kind in (vars(waveforms) | vars(inputs) | vars(stimulation)).items()
    if isinstance(kind, type) and issubclass(kind, waveforms.Waveform | inputs.Input) and "__init__" in vars(kind)
}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.,\de\s]*\]")


def dump(kind: str, content: Mapping[str, object], *, readable: bool = False) -> str:
    """The text of a document of `kind`: "model", "state" or "result"."""
    document = {"format": f"hhcore {kind}", "version": FORMAT_VERSION, "written_by": __version__, **content}
    if not readable:
        return json.dumps(_encoded(document))
    text = json.dumps(_encoded(document), indent=2)
    return _LIST_OF_NUMBERS.sub(lambda found: f"[{' '.join(found.group()[1:-1].split())}]", text) + "\n"


def load(kind: str, text: str, path: PathLike) -> dict[str, Any]:
    """The content of a document of `kind`, with its descriptions rebuilt and checked."""
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
        _check_envelope(kind, document)
        content: dict[str, Any] = _Decoder(text, document["version"]).decode(document)
    except json.JSONDecodeError as error:
        hint = "; the file may be cut short" if error.pos >= len(text.rstrip()) - 1 else ""
        raise file_error(path, f"not valid JSON: {error.msg}{hint}", error.lineno) from None
    except RecursionError:
        raise file_error(path, "it is nested too deeply") from None
    except ValueError as error:
        raise FormatError(f"{path}{', ' if str(error).startswith('line') else ': '}{error}") from None
    return content


def _check_envelope(kind: str, document: object) -> None:
    found = document.get("format") if isinstance(document, dict) else None
    if not isinstance(document, dict) or found != f"hhcore {kind}":
        raise FormatError(f"this is not an hhcore {kind}" + (f" but {brief(found)}" if found else ""))
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise FormatError(f"the format version must be a whole number from 1, got {brief(version)}")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"format version {brief(version)} is newer than the {FORMAT_VERSION} that hhcore {__version__} reads; "
            "upgrade hhcore"
        )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if key in seen:
            raise FormatError(f"the key {brief(key)} is given twice in one object")
        seen[key] = value
    return seen


def _encoded(value: Any) -> Any:
    if isinstance(value, Description):
        kind = next(kind for kind in type(value).__mro__ if kind in _NAMES)
        arguments = value._arguments()
        needed = {name for name, default in defaults_of(kind).items() if default is REQUIRED}
        if isinstance(value, Projection | GapJunction):  # to which an empty array is not the same as none
            needed |= {name for name, own in arguments.items() if isinstance(own, np.ndarray | list)}
        fields = {name: x for name, x in _encoded(arguments).items() if name in needed or x not in (None, [], {})}
        return {_TYPE: _NAMES[kind]} | fields
    if isinstance(value, Mapping):
        if _TYPE in value:
            raise ModelError(f"the name {_TYPE!r} has a meaning of its own in saved files; rename what has it")
        return {rate_name(key) if isinstance(key, tuple) else key: _encoded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _encoded(value.tolist()) if np.isposinf(value).any() else value.tolist()
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, DefaultThreshold):
        return {_TYPE: _DEFAULT_THRESHOLD, "value": float(value)}
    return _INFINITY if value == math.inf else value


class _Decoder:
    """Counts the typed objects as it meets them, to find the line of one that is wrong."""

    def __init__(self, text: str, version: int) -> None:
        self._text, self._version, self._met = text, version, 0

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) if isinstance(item, list | dict) else item for item in value]
        if not isinstance(value, dict):
            return value
        rank, self._met = self._met, self._met + (_TYPE in value)
        fields = {name: self.decode(item) for name, item in value.items()}
        if self._version == 1 and fields.get(_TYPE) == "Membrane" and fields.get("threshold") == 0:
            del fields["threshold"]  # version 1 has the default threshold in every membrane, as a plain number
        try:
            return _built(fields.pop(_TYPE), fields) if _TYPE in fields else fields
        except ModelError as error:
            marks = itertools.islice(re.finditer(f'"{re.escape(_TYPE)}"', self._text), rank, rank + 1)
            line = line_at(self._text, next((mark.start() for mark in marks), 0))
            raise FormatError(f"line {line}: {error}") from None


def _built(name: object, fields: dict[str, Any]) -> object:
    if name == _INFINITY[_TYPE]:
        return math.inf
    if name == _DEFAULT_THRESHOLD:
        return DefaultThreshold(scalar("the value of a default threshold", fields.get("value"), "mV"))
    if not isinstance(name, str) or name not in _TYPES:
        raise unknown_name(_TYPE, name, _TYPES)
    defaults = defaults_of(_TYPES[name])
    if strangers := fields.keys() - defaults.keys():
        raise unknown_name(f"field of a {name}", min(strangers), defaults)
    if missing := [field for field, default in defaults.items() if default is REQUIRED and field not in fields]:
        raise ModelError(f"this {name} lacks its {missing[0]!r}")
    if name == "GapJunction" and isinstance(fields.get("at"), list):
        fields["at"] = tuple(map(_places, fields["at"]))
    else:
        fields |= {field: _places(fields[field]) for field in ("at", "source") if field in fields}
    return _TYPES[name](**fields)


def saved_sites(saved: object) -> Location | list[Location]:
    """The `at` of a result."""
    locations, axis = checked_sites("at", _places(saved))
    return locations if axis else locations[0]


def _places(saved: object) -> object:
    """JSON has no tuples. A pair that starts with a whole number is one location, and any other list holds several."""
    if not isinstance(saved, list):
        return saved
    return tuple(saved) if len(saved) == 2 and type(saved[0]) is int else list(map(_places, saved))
