"""XML as a tree whose elements know their file and line."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from xml.parsers import expat

from ...errors import FormatError, ModelError, brief, warn
from ..text import file_error

_MAX_DEPTH = 64
_METADATA = ("notes", "annotation", "property")
_SITES = ("segment", "segmentGroup")  # alike, and both valid on one element
_NEAR_MISS = 0.8  # the least likeness of a misspelling to its name


@dataclasses.dataclass(slots=True)
class Element:
    """One element. Two are equal if they say the same, wherever they stand."""

    tag: str
    attributes: dict[str, str]
    children: list["Element"]
    path: Path = dataclasses.field(compare=False)
    line: int = dataclasses.field(compare=False)

    @property
    def kind(self) -> str:
        """The component type, which LEMS lets a file spell as the tag or as `type`."""
        return self.attributes.get("type", self.tag)

    @property
    def parts(self) -> list["Element"]:
        """The children that bear on the model."""
        return [child for child in self.children if child.tag not in _METADATA]

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def optional(self, *tags: str) -> "Element | None":
        found = self.all(*tags)
        if len(found) > 1:
            raise found[1].error(f"there may be only one in a <{self.tag}>")
        return found[0] if found else None

    def one(self, *tags: str) -> "Element":
        if (found := self.optional(*tags)) is None:
            raise self.error(f"<{tags[0]}> is missing")
        return found

    def allow_only(self, kinds: Collection[str]) -> None:
        """Refuse any part that would otherwise be dropped."""
        for part in self.parts:
            if part.kind not in kinds:
                raise part.unsupported()

    def has(self, name: str) -> bool:
        """Whether an attribute is given. A near miss of it is refused, as a default would take its place."""
        if name in self.attributes:
            return True
        for written in self.attributes:
            if meant := _misspelling_of(written, _SITES if name in _SITES else (name,)):
                raise self.error(f"unknown attribute {brief(written)}. Did you mean {meant!r}?")
        return False

    def get(self, name: str, default: str = "") -> str:
        return self.attributes[name] if self.has(name) else default

    def __getitem__(self, name: str) -> str:
        if name not in self.attributes:
            near = [written for written in self.attributes if _misspelling_of(written, (name,))]
            hint = f"; is {brief(near[0])} meant for it?" if near else ""
            raise self.error(f"the attribute {name} is missing{hint}")
        return self.attributes[name]

    def number(self, name: str, default: float | None = None) -> float:
        """An attribute that is a finite number with no unit."""
        if default is not None and not self.has(name):
            return default
        text = self[name]
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{name} must be a number, got {brief(text)}")
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        """An attribute that is an index or a count."""
        value = float(self.number(name, default))
        if not (value.is_integer() and 0 <= value < 2**53):
            raise self.error(f"{name} must be a whole number from 0 up, got {brief(self[name])}")
        return int(value)

    def fraction(self, name: str, default: float) -> float:
        value = self.number(name, default)
        if not 0 <= value <= 1:
            raise self.error(f"{name} must be from 0 to 1, got {value:g}")
        return value

    def error(self, problem: str) -> FormatError:
        label = self.attributes.get("id") or self.attributes.get("name")
        title = f"{self.tag} {brief(label)}" if label else self.tag
        return file_error(self.path, f"<{title}>: {problem}", self.line)

    def warn(self, doubt: str) -> None:
        warn(str(self.error(doubt)))

    def unsupported(self, what: str = "") -> FormatError:
        return self.error(f"hhcore does not support {what or self.kind}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this element's file and line to what the description refuses."""
        try:
            yield
        except ModelError as error:
            raise self.error(str(error)) from None
        except RecursionError:
            raise self.error("its definitions are nested too deeply") from None


def unambiguous(candidates: Sequence[Element], home: Path | None = None) -> Element:
    """The one meaning of a name. A definition in the file `home` comes before those in others."""
    first, *others = [element for element in candidates if element.path == home] or candidates
    for other in others:
        if other != first:
            raise other.error(f"it is defined differently in {first.path}, line {first.line}")
    return first


def grouped(elements: Iterable[Element], attribute: str) -> dict[str, list[Element]]:
    """The elements that have each value of an attribute."""
    groups: dict[str, list[Element]] = {}
    for element in elements:
        groups.setdefault(element[attribute], []).append(element)
    return groups


def keyed(elements: Iterable[Element], attribute: str) -> dict[str, Element]:
    """The element that has each value of an attribute. Two that differ are refused."""
    return {key: unambiguous(namesakes) for key, namesakes in grouped(elements, attribute).items()}


@functools.lru_cache(maxsize=1024)
def _misspelling_of(written: str, names: tuple[str, ...]) -> str | None:
    """The nearest of `names`, if `written` is almost it, its letters out of order, or a part of it."""
    import difflib

    if written in names or ":" in written:
        return None
    letters = written[:100].lower()
    likeness, name = max((difflib.SequenceMatcher(None, letters, name.lower()).ratio(), name) for name in names)
    is_part = len(letters) > 3 and letters in name.lower()
    return name if likeness >= _NEAR_MISS or is_part or sorted(letters) == sorted(name.lower()) else None


def read_xml(path: Path) -> Element:
    """The root of an XML file, without text or namespaces. Entities are refused and no DTD is read."""
    parser = expat.ParserCreate()
    open_elements = [Element("", {}, [], path, 0)]

    def refusal(problem: str) -> FormatError:
        return file_error(path, problem, parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(open_elements) > _MAX_DEPTH:
            raise refusal(f"elements are nested more than {_MAX_DEPTH} deep")
        tag = tag.rpartition(":")[2]
        if tag == "Component":  # LEMS's long way to spell any element
            tag = attributes.get("type", tag)
        element = Element(tag, attributes, [], path, parser.CurrentLineNumber)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def declare(*_: object) -> None:
        raise refusal("a DTD that declares entities or attributes is not allowed")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.AttlistDeclHandler = declare
    with path.open("rb") as file:
        try:
            parser.ParseFile(file)
        except FormatError:
            raise
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            if cause == expat.errors.XML_ERROR_INVALID_TOKEN:
                cause = "a character is out of place, or not in the file's declared encoding"
            raise refusal(f"not well-formed XML: {cause}") from None
        except (LookupError, ValueError) as error:
            raise refusal(f"cannot read its encoding ({error}); save it as UTF-8") from None
    return open_elements[0].children[0]
