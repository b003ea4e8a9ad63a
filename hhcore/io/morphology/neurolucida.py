"""What the lists of a Neurolucida file mean. Every point in them is read, refused, or accounted for."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...errors import FormatError, brief
from .brackets import Atom, Flat, Item, Nest, parse
from .outlines import Outline
from .sections import Sections, tracing_of
from .tracing import MAX_COORDINATE, SOMA, UNTYPED, Report, Tracing


def _pattern(words: str) -> re.Pattern[str]:
    return re.compile(words, re.IGNORECASE)


_TYPE_TAGS = {
    SOMA: _pattern(r"cell[ _]?body|soma"),
    2: _pattern(r"axons?"),
    3: _pattern(r"(basal[ _]?)?dendrites?|basal"),
    4: _pattern(r"apical([ _]?dendrites?)?"),
}
_SOMA_NAME = _pattern(r"\s*(cell[ _-]?body|soma)([ _-]*(contour|outline))?[ _#\d-]*")
_LANDMARK_NAME = _pattern(r"pia(?![a-km-z])|layer|white.?matter|\bwm\b|\bl[1-6]|section|slice|barrel|border|boundar")
_CELL_PART = _pattern(r"soma(?!to)|cell|neur|dend|axon|apical|basal")
_MARKER = _pattern(
    r"(open|filled|double|shaded)?(up|down|quad|tri|texaco|maltese|circle)?"
    r"(dot|plus|cross|splat|flower|circle|star|asterisk|snowflake|square|diamond|triangle|arrow)\d*"
)
_ENDING = _pattern(r"normal|high|low|incomplete|generated|midpoint|origin")
_PROPERTY_NAME = _pattern(r"(?!(nan|inf|infinity|null|none)$)[a-z]{3}\w*")
_NUMBER = _pattern(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)")
_SLICE_LABEL = _pattern(r"[a-z]\w*")

# What a file may leave in doubt. Each kind brings one warning, at its first line.
_UNTYPED = 'this tree has no type, and is read as the region "0"; tag it (Dendrite), (Apical) or (Axon)'
_SPINE = "this spine is left out; allow for its membrane in the capacitance and conductances of its dendrite"
_CONTOUR = "this contour is left out; tag it (CellBody) if it outlines the soma, or (Dendrite) if it is a tree"
_UNKNOWN = "the points of this list are left out, as it is no tree, outline or marker; tag a tree (Dendrite)"


@dataclass
class _Contents:
    """The items of a list, or of one daughter of a fork, by kind."""

    word: str = ""  # that it begins with
    strings: list[str] = field(default_factory=list)
    properties: list[str] = field(default_factory=list)  # their names, in lower case
    types: list[int] = field(default_factory=list)
    points: list[Flat] = field(default_factory=list)
    nests: list[Nest] = field(default_factory=list)  # forks, markers, spines and members
    strays: list[Atom | Flat] = field(default_factory=list)  # what has no place in a tree or an outline


def read_neurolucida(report: Report, text: str, decimal: str | None) -> Tracing:
    """The samples of an ASC file."""
    if decimal == ",":
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    reader = _Reader(report)
    pending = parse(report.file, text)[::-1]
    while pending:
        item = pending.pop()
        if isinstance(item, Nest):
            pending += reader.read_object(item)[::-1]
        elif isinstance(item, Flat) and len(item.cells) > 2 and _NUMBER.fullmatch(item.cells[0]):
            raise report.error("this point is outside every tree and outline; check the brackets above", item.line)
    if _CONTOUR in reader.doubts and not reader.outlines:
        problem = "the file has no soma, and this contour may be it; tag it (CellBody) or (Dendrite), or delete it"
        raise report.error(problem, min(reader.doubts[_CONTOUR]))
    for doubt, lines in reader.doubts.items():
        report.warn(doubt + (f" (the file has {len(lines):,} like it)" if len(lines) > 1 else ""), min(lines))
    return tracing_of(report, reader.sections(), reader.outlines)


class _Reader:
    """Gathers the outlines of the soma and the sections of the trees, in the order of the file."""

    def __init__(self, report: Report) -> None:
        self.report = report
        self.outlines: list[Outline] = []
        self.doubts: defaultdict[str, list[int]] = defaultdict(list)
        self._rows: list[list[float]] = []
        self._lines: list[int] = []
        self._offsets = [0]
        self._parents: list[int] = []
        self._types: list[int] = []

    def sections(self) -> Sections:
        # In single precision, as NEURON and the HDF5 format keep them.
        points = np.array(self._rows, dtype=np.float32).reshape(-1, 4).astype(float)
        columns = (self._lines, self._offsets, self._parents, self._types)
        return Sections(points, *(np.array(column, dtype=np.int64) for column in columns))

    def read_object(self, nest: Nest) -> list[Nest]:
        """Read a list that is in no tree. If it only groups others, as a set does, return those."""
        contents = _contents(nest.items)
        if nest.opener == "<":
            self._pass_over(nest)
        elif SOMA in contents.types or (not contents.types and any(map(_SOMA_NAME.fullmatch, contents.strings))):
            self._read_outline(nest, contents)
        elif contents.types or any(map(_is_bar, nest.items)):
            self._read_tree(nest, contents)
        elif not contents.points and not any(any(map(_is_bar, inner.items)) for inner in contents.nests):
            return contents.nests
        elif contents.word:
            self._pass_over(nest)
        elif any(map(_is_fork, contents.nests)) or not (contents.strings or "closed" in contents.properties):
            self._read_tree(nest, contents)
        elif not (_is_caption(nest, contents) or _is_landmark(contents)):
            self.doubts[_CONTOUR].append(nest.line)
        return []

    def _read_outline(self, nest: Nest, contents: _Contents) -> None:
        if set(contents.types) - {SOMA} or any(map(_is_bar, nest.items)) or any(map(_is_fork, contents.nests)):
            raise self.report.error("this outline of the soma holds a tree; give each a list of its own", nest.line)
        self._refuse_strays(contents)
        for inner in contents.nests:
            self._pass_over(inner)
        if rows := [self._numbers(point, fewest=3) for point in contents.points]:
            if min(map(len, rows)) < max(map(len, rows)):
                raise self._not_a_point(contents.points[[len(row) for row in rows].index(3)])
            self.outlines.append(Outline(np.array([[*row, 0.0][:4] for row in rows]), nest.line))

    def _read_tree(self, nest: Nest, contents: _Contents) -> None:
        if bar := next(filter(_is_bar, nest.items), None):
            raise self.report.error("this bar is outside every fork; check the brackets above", bar.line)
        if not contents.types:
            self.doubts[_UNTYPED].append(nest.line)
        pending = [(contents, -1, UNTYPED)]
        while pending:
            contents, parent, section_type = pending.pop()
            self._refuse_strays(contents)
            if SOMA in contents.types:
                raise self.report.error("this tree holds an outline of the soma; check its brackets", nest.line)
            if len(set(contents.types)) > 1:
                raise self.report.error("this tree has tags of several types; delete all but one", nest.line)
            section_type = contents.types[-1] if contents.types else section_type
            section = self._add_section(contents.points, parent, section_type)
            for inner in contents.nests[::-1]:
                if _is_fork(inner):
                    pending += [(daughter, section, section_type) for daughter in _daughters(inner)[::-1]]
                else:
                    self._pass_over(inner)

    def _add_section(self, points: list[Flat], parent: int, section_type: int) -> int:
        """The index of the new section, or `parent` if the points lead nowhere."""
        rows, lines = [self._numbers(point, fewest=4) for point in points], [point.line for point in points]
        if rows and parent >= 0 and (fork := self._rows[self._offsets[parent + 1] - 1][:3]) != rows[0][:3]:
            rows, lines = [[*fork, rows[0][3]], *rows], [lines[0], *lines]  # it starts at the fork, at its own width
        if len(rows) < (2 if parent >= 0 else 1):
            return parent
        self._rows += rows
        self._lines += lines
        self._offsets.append(len(self._rows))
        self._parents.append(parent)
        self._types.append(section_type)
        return len(self._parents) - 1

    def _pass_over(self, nest: Nest) -> None:
        """Leave out a list of points: in silence only if it is a marker, which is no part of the membrane."""
        contents = _contents(nest.items)
        if SOMA in contents.types:
            raise self.report.error("this outline of the soma is inside another list; check the brackets", nest.line)
        if nest.opener == "<" or contents.word.lower() == "spine":
            self.doubts[_SPINE].append(nest.line)
        elif contents.nests or not (_MARKER.fullmatch(contents.word) or _is_caption(nest, contents)):
            self.doubts[_UNKNOWN].append(nest.line)

    def _numbers(self, point: Flat, fewest: int) -> list[float]:
        cells = point.cells[:4] if len(point.cells) == 5 and _SLICE_LABEL.fullmatch(point.cells[4]) else point.cells
        if not fewest <= len(cells) <= 4 or not all(map(_NUMBER.fullmatch, cells)):
            raise self._not_a_point(point)
        numbers = list(map(float, cells))
        if not sum(map(abs, numbers)) < MAX_COORDINATE:
            raise self.report.error("a coordinate or a diameter is not finite, or absurdly large", point.line)
        return numbers

    def _refuse_strays(self, contents: _Contents) -> None:
        if not contents.strays:
            return
        stray = contents.strays[0]
        if isinstance(stray, Flat):
            raise self.report.error("this point follows the end of its branch; check the bars and brackets", stray.line)
        raise self._not_a_point(stray)

    def _not_a_point(self, item: Atom | Flat) -> FormatError:
        found = item.text if isinstance(item, Atom) else f"({' '.join(item.cells)})"
        advice = "; if commas mark decimals, give decimal=','" if len(found.split()) > 4 and "." not in found else ""
        return self.report.error(f"expected (x y z diameter), found {brief(found)}{advice}", item.line)


def _contents(items: list[Item]) -> _Contents:
    contents, has_ended = _Contents(), False
    for place, item in enumerate(items):
        if isinstance(item, Flat):
            if _is_point(item):
                contents.points.append(item)
                if has_ended:
                    contents.strays.append(item)
            else:
                contents.properties.append(item.cells[0].lower())
                contents.types += _types_of(" ".join(item.cells))
        elif isinstance(item, Nest):
            if (head := _head(item)) and head[0] != '"' and not _PROPERTY_NAME.fullmatch(head):  # a damaged point
                contents.strays.append(Atom(item.line, f"({head} ...)"))
            elif not _is_property(item):
                contents.nests.append(item)
                has_ended = has_ended or _is_fork(item)
        elif item.text.startswith('"'):
            contents.strings.append(item.text[1:-1])
        elif _ENDING.fullmatch(item.text):
            has_ended = True
        elif place == 0 and _PROPERTY_NAME.fullmatch(item.text):
            contents.word = item.text
            contents.types += _types_of(item.text)
        else:
            contents.strays.append(item)
    return contents


def _daughters(nest: Nest) -> list[_Contents]:
    """The parts of a list that bars divide."""
    parts: list[list[Item]] = [[]]
    for item in nest.items:
        if _is_bar(item):
            parts.append([])
        else:
            parts[-1].append(item)
    return [_contents(part) for part in parts]


def _types_of(tag: str) -> list[int]:
    return [section_type for section_type, spelling in _TYPE_TAGS.items() if spelling.fullmatch(tag)]


def _head(nest: Nest) -> str:
    first = nest.items[0] if nest.items else None
    return first.text if isinstance(first, Atom) and first.text != "|" else ""


def _is_bar(item: Item) -> bool:
    return isinstance(item, Atom) and item.text == "|"


def _is_fork(nest: Nest) -> bool:
    head = _head(nest)
    return nest.opener == "(" and (not head or bool(_ENDING.fullmatch(head) or _types_of(head)))


def _is_point(flat: Flat) -> bool:
    """Whether a list is meant as a point, though it may be damaged, and not as a property."""
    if not flat.cells or not _PROPERTY_NAME.fullmatch(flat.cells[0]):
        return True
    numbers = [cell for cell in flat.cells if _NUMBER.fullmatch(cell)]
    return len(numbers) == 3 and flat.cells[0].lower() not in ("color", "rgb")


def _is_property(nest: Nest) -> bool:
    """Whether a list describes its owner, as (Name "a") and (Color RGB (255, 0, 0)) do."""
    head = _head(nest)
    if head.lower() in ("color", "rgb"):
        return True
    has_lists = any(isinstance(item, Nest) or (isinstance(item, Flat) and _is_point(item)) for item in nest.items)
    return nest.opener == "(" and not has_lists and not _is_fork(nest)


def _is_caption(nest: Nest, contents: _Contents) -> bool:
    """Whether a list is text, written at a point."""
    return len(contents.points) == 1 and bool(contents.strings) and not _head(nest)


def _is_landmark(contents: _Contents) -> bool:
    """Whether a contour's name says that it is of the tissue, and not of the cell."""
    name = " ".join(contents.strings)
    return bool(_LANDMARK_NAME.search(name)) and not _CELL_PART.search(name)
