"""The column titles and the unit of length that an SWC header states in a structured form."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from ... import units
from ...errors import brief
from ..delimited import split_fields
from ..table import Table, is_comment
from .sizes import SCALE_ADVICE, Scales

COLUMN_TITLES = {
    "id": r"n|index|(point|sample|node|row)?(id|no|number)|sample",
    "type": r"t|label|tag|structure(id|identifier)?|type(id)?",
    "x": r"x",
    "y": r"y",
    "z": r"z",
    "radius": r"r|radius|d|diam|diameter",
    "parent": r"p|pid|link|parent.*",
}
_MAX_TITLES_LENGTH = 500
_UNITS = {
    r"nm|nano-?met(?:er|re)s?": units.nm,
    r"â?[uµμ?\ufffd]m|microns?|micro-?met(?:er|re)s?": units.um,  # with what a wrong code page makes of µ
    r"mm|milli-?met(?:er|re)s?": units.mm,
    r"cm|centi-?met(?:er|re)s?": 10 * units.mm,
    r"m|met(?:er|re)s?": units.m,
    r"å|[aå]ngstr[oö]ms?": units.nm / 10,
}
_UNIT_ENTRY = re.compile(r"\W*(?:(coordinate|radius)|length|spatial)?[ _]?units?\s*[:=](.*)")
_QUANTITY = re.compile(r"(\d{1,20}(?:[.,]\d{1,20})?(?:e[-+]?\d{1,2})?)? ?(\D+)")
_TITLE = re.compile(rf"(.*?)(?:[(\[](.*)[)\]]|_({'|'.join(_UNITS)}))?")
# Prose is never applied. It may name a unit that plausible sizes cannot rule out, such as a voxel or 0.5 µm.
_UNIT_IN_PROSE = re.compile(
    r"(coord|position|radi[iu]|\bx\W*y\W*z\b).{0,40}\bin ([nm]m\b|nano|milli|pixel|voxel|\d[\d.]* ?[nuµμm]m)"
    rf"|\bunits?\b.{{0,8}}(\d ?({'|'.join(_UNITS)})\b|pixel|voxel)"
)


class Layout(NamedTuple):
    columns: list[int]  # the index of each of `COLUMN_TITLES`
    has_diameters: bool = False
    stated_units: tuple[tuple[str, str], ...] = ()  # "coordinate" or "radius", and the unit in such a title
    record_index: int = -1  # of the titles


def find_layout(table: Table) -> Layout:
    """The columns as the last line of titles orders them, or else as the format does."""
    margin = table.numeric_columns[0] if table.width > len(COLUMN_TITLES) else 0
    candidates = {index: text for index, text in table.heading.items() if len(text) <= _MAX_TITLES_LENGTH}
    for index, text in reversed(candidates.items()):
        if layout := _parse_titles(text, table, margin):
            return layout._replace(record_index=index)
    for index, text in candidates.items():
        if re.search(r"(?i)\bdiam", text) and re.search(r"(?i)parent|column|\bx\b.*\by\b.*\bz\b", text):
            problem = "the header mentions diameters, but SWC has radii; add the titles 'id type x y z radius parent'"
            raise table.record_error(index, f"{problem}, or the same with 'diameter'")
    return Layout(list(range(margin, margin + len(COLUMN_TITLES))))


def find_scales(table: Table, layout: Layout) -> Scales:
    """The µm in one unit of the coordinates and of the radii."""
    entries = [(layout.record_index, *entry) for entry in layout.stated_units]
    entries += [(index, *entry) for index, text in table.heading.items() for entry in _parse_unit_entries(text)]
    sizes: dict[str, float] = {}
    for index, subject, text in entries:
        size = _parse_length(text)
        if not size or sizes.setdefault(subject, size) != size:
            problem = "contradicts another in the header" if size else "is not a known length"
            raise table.record_error(index, f"the unit {brief(text)} {problem}; {SCALE_ADVICE}")
    coordinates = sizes.get("coordinate", sizes.get("both"))
    if coordinates is None:  # µm, unless the header casts doubt on that
        for index, text in table.heading.items():
            if _UNIT_IN_PROSE.search(text.lower()):
                advice = "or state it as '# units: nm', or as '# coordinate units: um' and '# radius units: nm'"
                raise table.record_error(index, f"the header leaves the unit in doubt; {SCALE_ADVICE}; {advice}")
        return Scales(1.0, sizes.get("radius", 1.0))
    line = int(table.line_numbers[entries[0][0]])
    return Scales(coordinates, sizes.get("radius", sizes.get("both", coordinates)), line)


def _parse_titles(text: str, table: Table, margin: int) -> Layout | None:
    """The layout, if `text` has a title for each of the seven columns."""
    bare = re.sub(r" +(?=[(\[])", "", text.lower())
    if is_comment(text):
        bare = bare.lstrip('#%/" ').rpartition(":")[2]  # "# columns: id type ..."
    for delimiter in (table.delimiter, ",", " "):
        fields = split_fields(bare, delimiter)
        titles = [title for field in fields if (title := _TITLE.fullmatch(field))]
        names = [re.sub(r"[\W_]", "", title[1]) for title in titles]
        found = {
            key: next((column for column, name in enumerate(names) if re.fullmatch(pattern, name)), -1)
            for key, pattern in COLUMN_TITLES.items()
        }
        if -1 in found.values():
            continue
        if is_comment(text):
            offset = 0 if len(names) == table.width else margin - min(found.values())
        else:  # between spaces, the empty title of a data frame's index is no field
            offset = int(table.delimiter == " " and text[0] == " " and len(names) == table.width - 1)
        if max(found.values()) + offset < table.width:
            stated = {key: titles[found[key]][2] or titles[found[key]][3] for key in ("x", "y", "z", "radius")}
            return Layout(
                [column + offset for column in found.values()],
                names[found["radius"]].startswith("d"),
                tuple((key if key == "radius" else "coordinate", unit) for key, unit in stated.items() if unit),
            )
    return None


def _parse_unit_entries(text: str) -> Iterator[tuple[str, str]]:
    """The subject and the unit of "units: nm", as a line of its own or in a JSON object such as navis writes."""
    try:
        lines = [f"{key}: {value}" for key, value in json.loads(text[text.index("{") :]).items()]
    except (ValueError, RecursionError):
        lines = [text]
    for line in lines:
        entry = _UNIT_ENTRY.fullmatch(line.lower())
        if entry and not re.search(r"none|unknown|dimensionless", entry[2]):
            yield entry[1] or "both", entry[2].strip(' ".,;')


def _parse_length(text: str) -> float | None:
    """The µm in a length such as "nm" or "8 nanometer"."""
    if quantity := _QUANTITY.fullmatch(text):
        for pattern, size in _UNITS.items():
            if re.fullmatch(pattern, quantity[2]):
                return size * float((quantity[1] or "1").replace(",", "."))
    return None
