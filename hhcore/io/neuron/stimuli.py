"""Clamps and extracellular potentials as inputs. The cells of a population share each input as a batch."""

import collections
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...description.fields import PerCompartment
from ...description.inputs import CurrentClamp, Input, VoltageClamp
from ...description.stimulation import ExtracellularPotential
from ...description.values import Floats
from ...description.waveforms import Sampled, Step, Sum, Waveform
from .cells import HELD_CONDUCTANCE
from .geometry import Tree
from .mechanisms import compress_batch
from .snapshot import CABLE, EXTRACELLULAR, Address, Instance, Play, Snapshot, make_copy_error
from .waveforms import sample_play

CLAMPS = ("IClamp", "SEClamp", "VClamp")

_LEVELS = {"IClamp": ("amp",), "SEClamp": ("amp1", "amp2", "amp3"), "VClamp": ("amp[0]", "amp[1]", "amp[2]")}
_CLAMP_OUTPUTS = ("i", "vc", "vo0", "vi0")
_MAX_AMPLIFIER_TAU = 0.001  # ms; the default of a VClamp's tau1


class _Term(NamedTuple):
    times: Floats | None  # None for a step
    numbers: Floats  # the samples, or else the amplitude, the start and the stop


class _Clamp(NamedTuple):
    name: str
    terms: list[_Term]
    resistance: float | None  # None for a current clamp


def make_input_name(point_name: str) -> str:
    """Return "IClamp_0" for "IClamp[0]"."""
    return point_name.replace("[", "_").removesuffix("]")


def check_played_variables(snapshot: Snapshot) -> None:
    """Raise for a play into a variable that is neither an input here nor a parameter of a translated mechanism."""
    for address, binding in snapshot.bindings.items():
        name = address.instance.mechanism
        if name in CLAMPS:
            is_supported = address.name in _CLAMP_OUTPUTS or (
                address.name in _LEVELS[name] and isinstance(binding, Play)
            )
        elif name == EXTRACELLULAR:
            is_supported = address.name == "e"
        else:
            is_supported = name != CABLE and snapshot.mechanisms[name].valence is None
        if not is_supported:
            raise make_copy_error(
                snapshot.describe_address(address), "a Vector or target_var writes to it, and it must be constant"
            )


def build_clamps(trees: Sequence[Tree], points_by_tree: Sequence[Sequence[int]]) -> Iterator[Input]:
    """A cell that lacks one of the clamps has it switched off."""
    groups: dict[tuple[Any, ...], dict[int, _Clamp]] = {}
    for cell, (tree, points) in enumerate(zip(trees, points_by_tree, strict=True)):
        counts = collections.Counter[Hashable]()
        for index in (index for index in points if tree.snapshot.points[index].mechanism in CLAMPS):
            clamp, point = _read_clamp(tree.snapshot, index), tree.snapshot.points[index]
            times = (None if term.times is None else term.times.tobytes() for term in clamp.terms)
            key = tree.get_location(point.site), point.mechanism, *times
            counts[key] += 1
            groups.setdefault((*key, counts[key]), {})[cell] = clamp
    for (location, *_), clamps in groups.items():
        first, cells = next(iter(clamps.values())), range(len(trees))
        terms: list[Waveform] = []
        for index, term in enumerate(first.terms):
            rows = np.array([clamps[x].terms[index].numbers if x in clamps else 0 * term.numbers for x in cells])
            if term.times is None:
                terms.append(Step(*(compress_batch(column) for column in rows.T)))
            else:
                terms.append(Sampled(term.times, rows[0] if np.all(rows == rows[0]) else rows))
        waveform = terms[0] if len(terms) == 1 else Sum(terms)
        if first.resistance is None:
            yield CurrentClamp(waveform, location, name=first.name)
        else:
            resistance = compress_batch([clamps.get(cell, first).resistance for cell in cells])
            stop = compress_batch([np.inf if cell in clamps else 0.0 for cell in cells])
            yield VoltageClamp(waveform, location, resistance, stop=stop, name=first.name)


def build_extracellular_potentials(trees: Sequence[Tree]) -> Iterator[Input]:
    """Segments whose `e_extracellular` differ only by a factor share one input."""
    snapshot, waveforms, factors = trees[0].snapshot, dict[Hashable, Waveform](), dict[Hashable, Floats]()
    starts = np.cumsum([0, *trees[0].compartment_counts])
    for (cell, tree), branch in itertools.product(enumerate(trees), range(len(trees[0].sections))):
        instance = Instance(tree.sections[branch], EXTRACELLULAR)
        for segment, factor in enumerate(snapshot.values[instance]["e"] if instance in snapshot.values else ()):
            key: Hashable = None
            waveform: Waveform = Step(1.0)
            if isinstance(play := snapshot.bindings.get(Address(instance, "e", segment)), Play):
                times, values = sample_play(play, factor)
                factor = values[np.abs(values[:-1]).argmax()] or values[-1]
                shape = values / (factor or 1.0)
                key, waveform = (times.tobytes(), (shape.round(9) + 0.0).tobytes()), Sampled(times, shape)
            if factor:
                waveforms.setdefault(key, waveform)
                if key not in factors:
                    factors[key] = np.zeros((len(trees), starts[-1]))
                factors[key][cell, starts[branch] + segment] = factor
    for index, (key, rows) in enumerate(factors.items()):
        potentials = PerCompartment(rows[0] if np.all(rows == rows[0]) else rows)
        yield ExtracellularPotential(waveforms[key], potentials, name=f"e_extracellular_{index}")


def has_extracellular_potential(snapshot: Snapshot, section: int) -> bool:
    """Return whether `vext` of a section can differ from 0."""
    if (values := snapshot.values.get(instance := Instance(section, EXTRACELLULAR))) is None:
        return False
    is_played = any(Address(instance, "e", segment) in snapshot.bindings for segment in range(len(values["e"])))
    return bool(is_played or values["e"].any() or values["xg[0]"].min() < HELD_CONDUCTANCE)


def _read_clamp(snapshot: Snapshot, index: int) -> _Clamp:
    point, subject = snapshot.points[index], snapshot.describe_point(index)
    instance, gain, resistance = Instance(index, point.mechanism), 1.0, None
    values = {name: float(array[0]) for name, array in snapshot.values[instance].items()}
    if point.mechanism == "IClamp":
        edges = np.cumsum([values["del"], max(values["dur"], 0.0)])
    else:
        durations = [values[name.replace("amp", "dur")] for name in _LEVELS[point.mechanism]]
        edges, resistance = np.maximum.accumulate(np.cumsum([0.0, *durations])), values.get("rs")
        if has_extracellular_potential(snapshot, point.site.section):
            raise make_copy_error(subject, "it clamps v + vext, and a VoltageClamp only the membrane potential")
    if point.mechanism == "VClamp":
        if values["tau1"] > _MAX_AMPLIFIER_TAU or values["tau2"] or values["fac"]:
            raise make_copy_error(subject, f"it needs tau2 = fac = 0 and tau1 <= {_MAX_AMPLIFIER_TAU}; use an SEClamp")
        loop_gain = values["gain"] / 2
        gain, resistance = loop_gain / (1 + loop_gain), values["rstim"] / (1 + loop_gain)
    terms = []
    for name, (start, stop) in zip(_LEVELS[point.mechanism], itertools.pairwise(edges), strict=True):
        play = snapshot.bindings.get(Address(instance, name, 0))
        if isinstance(play, Play) and stop > max(start, 0):
            times, samples = sample_play(play, values[name], start, stop)
            terms.append(_Term(times, gain * samples))
        elif stop > start or not terms:
            terms.append(_Term(None, np.array([gain * values[name], start, stop])))
    return _Clamp(make_input_name(point.name), terms, resistance)
