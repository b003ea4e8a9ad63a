"""The current that an analysis injects: into one place of a cell, and as a density into a membrane."""

from ..description.cell import Cell, Model
from ..description.inputs import CurrentClamp, CurrentDensity, Input
from ..description.location import Location
from ..description.waveforms import WaveformLike


def injection(model: Model, waveform: WaveformLike, at: Location, name: str | None = None) -> Input:
    """`waveform` is in `injected_unit(model)`."""
    return CurrentClamp(waveform, at, name=name) if isinstance(model, Cell) else CurrentDensity(waveform, name=name)


def injected_unit(model: Model) -> str:
    return "nA" if isinstance(model, Cell) else "µA/cm²"
