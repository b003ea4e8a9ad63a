"""From a file of any format to a `Morphology`, by way of the mending that reconstructions need."""

import re
from typing import Literal

import numpy as np

from ...description.morphology import Morphology
from ...description.values import flag, integer, scalar
from ...errors import ModelError, unknown_name, warn
from ..number_formats import checked_decimal
from ..paths import PathLike
from ..text import checked_file, read_text
from .branches import morphology_of
from .fragments import one_tree
from .hdf5 import read_hdf5
from .neurolucida import read_neurolucida
from .sizes import SCALE_ADVICE, Scales, implausible_size
from .soma import is_drawn_as_outline, replace_outline_by_solid, with_soma_at_root
from .swc import read_swc
from .tracing import MAX_COORDINATE, NO_ID, Report, Tracing

_MIN_DIAMETER = 1e-6  # µm; anything thinner is a zero that was rounded
_MAX_WARNINGS = 20
_SOMA_FORMS = ("outline", "chain")


def read_morphology(
    path: PathLike,
    scale: float | None = None,
    *,
    min_radius: float | None = None,
    drop_fragments: bool = False,
    fragment: int | None = None,
    join_fragments: float | None = None,
    decimal: str | None = None,
    soma: Literal["outline", "chain"] | None = None,
) -> Morphology:
    """Read a reconstruction from SWC, from Neurolucida's text (.asc) or, with the `morphology` extra, from HDF5 (.h5).

    The soma becomes branch 0. Whatever is left out brings a warning with its line.

    `scale` is the µm in one unit of the file: 0.001 for nanometres. Without it the header decides, or else
    the unit is the µm, and implausible sizes are refused. `min_radius` (µm) widens every thinner sample.
    `decimal`, "." or ",", is needed only for a file whose commas can be read in two ways.
    `soma` says whether the soma's samples are its "outline" or, in SWC, a "chain" of cones, where that is ambiguous.

    Of several trees, `drop_fragments` keeps the soma's, or the largest if there is no soma, and `fragment` keeps that
    of the sample with this id. `join_fragments` first joins others to it, across gaps of up to so many µm.
    """
    scale = None if scale is None else scalar("scale", scale, "µm per unit", "positive")
    min_radius = None if min_radius is None else scalar("min_radius", min_radius, "µm", "non-negative")
    drop_fragments, decimal = flag("drop_fragments", drop_fragments), checked_decimal(decimal)
    fragment = None if fragment is None else integer("fragment", fragment, 0)
    reach = None if join_fragments is None else scalar("join_fragments", join_fragments, "µm", "non-negative")
    if soma is not None and soma not in _SOMA_FORMS:
        raise unknown_name("soma", soma, _SOMA_FORMS)
    report = Report(checked_file(path), accepts_any_outline=soma == "outline")

    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused as too large
        tracing, scales, is_swc = _read(report, scale, decimal)
        tracing = one_tree(_in_micrometres(tracing, scales), fragment=fragment, reach=reach, drop=drop_fragments)
        if is_swc:
            tracing = _resolve_soma(report, tracing, soma)
        elif soma == "chain":
            raise ModelError(f"soma='chain' applies only to SWC, and {report.file} has outlines")
        tracing = _widened(tracing, min_radius)
    if scale is None and (oddity := implausible_size(tracing)):
        cause = "in the unit that the header gives, " if scales.line else ""
        raise report.error(f"{cause}{oddity}; {SCALE_ADVICE}", scales.line)
    try:
        morphology = morphology_of(with_soma_at_root(tracing))
    except ModelError as error:
        raise report.error(str(error)) from None
    for message in report.warnings[:_MAX_WARNINGS]:
        warn(message)
    if unsaid := report.warnings[_MAX_WARNINGS:]:
        warn(f"{report.file}: there are {len(unsaid):,} more warnings")
    return morphology


def _read(report: Report, scale: float | None, decimal: str | None) -> tuple[Tracing, Scales, bool]:
    """The samples as the file has them, the µm in its unit, and whether the format is SWC."""
    suffix, given = report.file.suffix.lower(), Scales(scale or 1.0, scale or 1.0)
    if suffix == ".h5":
        return read_hdf5(report), given, False
    text = read_text(report.file)
    opening = re.sub(r";.*", "", text[:10_000]).lstrip()
    if re.match(r"<[?!a-zA-Z]", opening):
        raise report.error("is XML or a web page, not a reconstruction; for NeuroML use read_neuroml")
    if (suffix == ".asc" and "(" in text) or (suffix != ".swc" and opening.startswith("(")):
        return read_neurolucida(report, text, decimal), given, False
    return *read_swc(report, text, scale, decimal), True


def _resolve_soma(report: Report, tracing: Tracing, soma: str | None) -> Tracing:
    if soma is None and is_drawn_as_outline(tracing):
        advice = "give soma='outline' for the solid inside it, or soma='chain' for a chain of cones, as in NEURON"
        raise tracing.error(int(tracing.is_soma.argmax()), f"the soma seems to be drawn as an outline; {advice}")
    return replace_outline_by_solid(report, tracing) if soma == "outline" and tracing.is_soma.any() else tracing


def _in_micrometres(tracing: Tracing, scales: Scales) -> Tracing:
    tracing = scales.applied_to(tracing)
    if (huge := np.flatnonzero(np.abs(tracing.points).max(axis=1) > MAX_COORDINATE)).size:
        raise tracing.error(huge[0], f"a coordinate or a diameter is beyond {MAX_COORDINATE:g} µm")
    return tracing


def _widened(tracing: Tracing, min_radius: float | None) -> Tracing:
    points = tracing.points.copy()
    if min_radius is not None:
        points[:, 3] = np.maximum(points[:, 3], 2 * min_radius)
    if (thin := np.flatnonzero(points[:, 3] < _MIN_DIAMETER)).size:
        first = thin[0]
        name = "the soma" if tracing.ids[first] == NO_ID else f"sample {tracing.ids[first]}"
        mend = "scale= if the unit is not the µm, or " if points[first, 3] > 0 else ""
        raise tracing.error(
            first,
            f"{name} has a radius of {points[first, 3] / 2:g} µm, and no current can flow through it "
            f"({len(thin):,} of the {len(points):,} samples are like it); give {mend}min_radius= in µm",
        )
    return tracing.replace(points=points)
