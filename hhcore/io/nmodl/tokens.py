"""A file and those that it includes, as words, numbers and signs."""

import dataclasses
import re
from pathlib import Path
from typing import Literal, NamedTuple

from ...errors import FormatError, brief
from ..text import file_error, read_text

MAX_CHARACTERS = 1_000_000  # of a file and all that it includes
MAX_TOKENS = 100_000
MAX_INCLUDES = 32

type Kind = Literal["name", "number", "string", "verbatim", "sign", "end"]

# As in NEURON, ENDCOMMENT and ENDVERBATIM count only as the first word of a line, and the rest of that line is skipped.
_TOKEN = re.compile(
    r"""(?P<gap>\s*)(?:
      (?P<remark>
        [:?].* | TITLE\b.* | REPRESENTS\b(?:[ \t]*\[?\w+:\w*\]?)? | UNITSO(?:N|FF)\b
        | COMMENT\b(?:.*\n)*?[ \t]*ENDCOMMENT(?![A-Za-z]).*)
    | VERBATIM\b(?P<verbatim>(?:.*\n)*?)[ \t]*ENDVERBATIM(?![A-Za-z]).*
    | (?P<name>[A-Za-z_][A-Za-z0-9_]*'*)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | "(?P<string>(?:[^"\\\n]|\\.)*+)"
    | (?P<sign><->|->|<<|~\+|[<>=!]=|&&|\|\||\S)
    | \Z)""",
    re.VERBOSE,
)
_UNIT = re.compile(r"([^)\n]*)\)")


class Place(NamedTuple):
    file: Path
    line: int

    def error(self, problem: str) -> FormatError:
        return file_error(self.file, problem, self.line)


class Token(NamedTuple):
    kind: Kind
    text: str
    place: Place


@dataclasses.dataclass
class _OpenFile:
    path: Path
    text: str
    offset: int = 0
    line: int = 1


class _Scanner:
    """Scans one token at a time, because the parser decides whether a parenthesis starts a unit."""

    def __init__(self, path: Path, text: str | None) -> None:
        self._files: list[_OpenFile] = []  # each includes the next
        self._character_count = self._token_count = self._include_count = 0
        self._last_place = Place(path, 1)
        self._open_file(path, text)

    def scan_token(self) -> Token:
        while (token := self._scan_any_token())[:2] == ("name", "INCLUDE"):
            if (name := self._scan_any_token()).kind != "string":
                raise token.place.error("INCLUDE needs a file name in double quotes")
            self._include_file(name.text, name.place)
        return token

    def scan_unit(self) -> str:
        """Return the text from the last token to the first ')', which must be on the same line."""
        file = self._files[-1]
        if not (found := _UNIT.match(file.text, file.offset)):
            raise self._last_place.error("expected the ')' that ends a unit, found the end of the line")
        file.offset = found.end()
        return " ".join(found[1].split())

    def _scan_any_token(self) -> Token:
        while self._files:
            file = self._files[-1]
            found = _TOKEN.match(file.text, file.offset)
            if not found or (kind := found.lastgroup) is None or kind == "gap":
                self._files.pop()
                continue
            place, text = Place(file.path, file.line + found["gap"].count("\n")), found[kind]
            file.offset, file.line = found.end(), place.line + text.count("\n")
            if kind == "name" and text in ("COMMENT", "VERBATIM"):
                raise place.error(f"this {text} has no END{text} at the start of a line")
            if kind == "sign" and text == '"':
                raise place.error("this quotation mark is never closed")
            self._last_place = place
            if kind != "remark":
                self._token_count += 1
                if self._token_count > MAX_TOKENS:
                    raise place.error(f"a mechanism may have {MAX_TOKENS:,} words and signs")
                return Token(kind, text, place)  # type: ignore[arg-type]
        return Token("end", "the end of the file", self._last_place)

    def _open_file(self, path: Path, text: str | None = None) -> None:
        text = read_text(path) if text is None else text
        self._files.append(_OpenFile(path, text))
        self._character_count += len(text)
        if self._character_count > MAX_CHARACTERS:
            raise file_error(path, f"a mechanism and what it includes may have {MAX_CHARACTERS:,} characters")

    def _include_file(self, name: str, place: Place) -> None:
        self._include_count += 1
        if self._include_count > MAX_INCLUDES:
            raise place.error(f"a mechanism may have {MAX_INCLUDES} INCLUDEs")
        # The name is relative to the directory of the including file, or else to that of the mechanism.
        directories = place.file.parent, self._files[0].path.parent
        candidates = (directory / name.replace("\\", "/") for directory in directories)
        try:
            path = next((candidate for candidate in candidates if candidate.is_file()), None)
        except OSError:
            path = None
        if path is None:
            raise place.error(f"INCLUDE {brief(name)}: there is no such file beside it")
        if any(path.samefile(file.path) for file in self._files):
            raise place.error(f"INCLUDE {brief(name)}: the file includes itself")
        self._open_file(path)


class Cursor:
    """Reads through the tokens of a file. The last is of the kind "end"."""

    def __init__(self, path: Path, text: str | None = None) -> None:
        self._scanner = _Scanner(path, text)
        self.next = self._scanner.scan_token()
        self.aliases: dict[str, str] = {}  # names that mean something else from here on
        self.seen_names: set[str] = set()

    def take(self) -> Token:
        token = self.next
        if token.kind == "end":
            raise token.place.error("the file ends in the middle of a block")
        self.next = self._scanner.scan_token()
        return token

    def at(self, *texts: str) -> bool:
        return self.next.text in texts and self.next.kind in ("name", "sign")

    def accept(self, *texts: str) -> bool:
        return self.at(*texts) and bool(self.take())

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def name(self) -> str:
        if self.next.kind != "name":
            raise self.unexpected("a name")
        self.seen_names.add(name := self.take().text)
        return self.aliases.get(name, name)

    def names(self) -> list[str]:
        """Separated by commas."""
        names = [self.name()]
        while self.accept(","):
            names.append(self.name())
        return names

    def arguments(self) -> dict[str, str]:
        """Names in brackets, with their units."""
        arguments: dict[str, str] = {}
        self.expect("(")
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            place, name = self.next.place, self.name()
            if name in arguments:
                raise place.error(f"two arguments are named {name}")
            arguments[name] = self.unit()
        return arguments

    def unit(self) -> str:
        """What stands in the brackets that follow, if any do."""
        if not self.at("("):
            return ""
        unit = self._scanner.scan_unit()
        self.take()
        return unit

    def unexpected(self, wanted: str) -> FormatError:
        found = {"end": self.next.text, "verbatim": "VERBATIM"}.get(self.next.kind) or brief(self.next.text)
        return self.next.place.error(f"expected {wanted}, found {found}")
