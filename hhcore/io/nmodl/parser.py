"""The grammar of a file: its declarations, and the heads of its blocks."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from ...errors import brief
from ...formula.printer import make_unique_name
from .statements import BodyParser, Numbers
from .syntax import Block, Declaration, Local, Source, UseIon, Verbatim
from .tokens import Cursor, Place
from .units import Units
from .verbatim import check_outside_blocks

_NAMED = ("PROCEDURE", "FUNCTION", "FUNCTION_TABLE", "DERIVATIVE", "KINETIC", "LINEAR", "NONLINEAR")
_PHASES = ("INITIAL", "BREAKPOINT", "NET_RECEIVE", "CONSTRUCTOR", "DESTRUCTOR")
_MOMENTS = ("BEFORE INITIAL", "AFTER INITIAL", "BEFORE BREAKPOINT", "AFTER SOLVE", "BEFORE STEP")
_REFUSED = {
    "BBCOREPOINTER": "it holds data that only C can use",
    "EXTERNAL": "it reads a variable of another file",
    "ARTIFICIAL_CELL": "it has no membrane",
    "DISCRETE": "it counts steps",
    "PARTIAL": "NEURON does not run it either",
}
_IN_NEURON_BLOCK = (
    *("SUFFIX", "POINT_PROCESS", "USEION", "NONSPECIFIC_CURRENT", "ELECTRODE_CURRENT", "RANGE", "GLOBAL", "THREADSAFE"),
    *("POINTER", "RANDOM"),
    *_REFUSED,
)


def parse_file(file: Path, given_names: Collection[object] = (), text: str | None = None) -> Source:
    """`given_names` are the parameters that the caller sets. With `text`, `file` is only a name for errors."""
    return _FileParser(file, text).parse(given_names)


class _FileParser:
    def __init__(self, file: Path, text: str | None) -> None:
        self._cursor = Cursor(file, text)
        self._defined: dict[str, float] = {}
        self._numbers = Numbers(self._cursor, self._defined)
        self._units, self._has_interface = Units(), False
        self._source = Source(Place(file, 1), file.stem)

    def parse(self, given_names: Collection[object]) -> Source:
        while self._cursor.next.kind != "end":
            self._item()
        if not self._has_interface and not self._source.phases:
            raise self._source.place.error("there is no NEURON block, so no mechanism")
        derivatives = {name for name in self._cursor.seen_names if name.endswith("'")}
        for block in (block for block in self._source.named.values() if block.kind == "KINETIC"):
            block.writes |= derivatives  # it stores those of its states, for other blocks to read
        self._declare_implicit_parameters({*self._cursor.seen_names, *given_names})
        return self._source

    def _declare_implicit_parameters(self, used_names: Collection[object]) -> None:
        """NEURON declares `m0` for each STATE `m`, and `usetable`. Only those in `used_names` are declared here."""
        source = self._source
        implicit = {
            f"{name}0": declaration._replace(kind="PARAMETER", size=None)
            for name, declaration in source.declarations.items()
            if declaration.kind == "STATE"
        }
        if any(block.table for block in source.named.values()):
            implicit["usetable"] = Declaration("PARAMETER", None, 1.0, "", source.place)
        for name, declaration in implicit.items():
            if name in used_names or f"{name}_{source.name}" in used_names:
                source.declarations.setdefault(name, declaration)

    def _item(self) -> None:
        cursor, place = self._cursor, self._cursor.next.place
        if cursor.next.kind == "verbatim":
            check_outside_blocks(Verbatim(cursor.take().text, place))
            return
        if cursor.next.kind != "name":
            raise cursor.unexpected("the keyword of a block")
        word = cursor.name()
        if word in ("BEFORE", "AFTER"):
            word = f"{word} {cursor.name()}"
        if word in (*_NAMED, *_PHASES, *_MOMENTS):
            self._block(word, place)
        elif word == "DEFINE":
            self._defined |= {cursor.name(): self._numbers.take()}
        elif word == "LOCAL":
            for name, size in self._numbers.locals().items():
                if name in self._source.declarations:  # it hides the other in the rest of the file
                    cursor.aliases[name] = make_unique_name(name, self._source.declarations)
                self._declare(cursor.aliases.get(name, name), Declaration("LOCAL", size, 0.0, "", place))
        elif word in ("NEURON", "UNITS", "INDEPENDENT", "PARAMETER", "CONSTANT", "ASSIGNED", "STATE"):
            self._declarations(word, place)
        elif word in _REFUSED:
            raise place.error(f"{word} is not supported: {_REFUSED[word]}")
        else:
            raise place.error(f"expected the keyword of a block, found {brief(word)}")

    def _declarations(self, word: str, place: Place) -> None:
        self._cursor.expect("{")
        if word == "NEURON":
            self._source.place, self._has_interface = place, True
        while not self._cursor.accept("}"):
            if word == "NEURON":
                self._interface()
            elif word == "UNITS":
                self._unit()
            else:
                self._variable(word)

    def _interface(self) -> None:
        cursor, source, place = self._cursor, self._source, self._cursor.next.place
        if not cursor.at(*_IN_NEURON_BLOCK):
            raise cursor.unexpected("a statement of the NEURON block")
        match word := cursor.name():
            case "SUFFIX" | "POINT_PROCESS":
                source.name, source.is_point = cursor.name(), word == "POINT_PROCESS"
                if source.name == "nothing":
                    raise place.error("SUFFIX nothing: the file holds functions for hoc, and no mechanism")
            case "USEION":
                ion = cursor.name()
                reads, writes = (tuple(cursor.names()) if cursor.accept(verb) else () for verb in ("READ", "WRITE"))
                valence = self._numbers.take() if cursor.accept("VALENCE", "CHARGE") else 0.0
                source.ions.append(UseIon(ion, reads, writes, valence, place))
            case "NONSPECIFIC_CURRENT" | "ELECTRODE_CURRENT":
                source.currents |= dict.fromkeys(cursor.names(), 1 if word == "NONSPECIFIC_CURRENT" else -1)
            case "RANDOM":
                source.random_variables.update(cursor.names())
            case "POINTER":
                source.pointers |= dict.fromkeys(cursor.names(), place)
            case "RANGE" | "GLOBAL" | "THREADSAFE":
                if not cursor.at("}", *_IN_NEURON_BLOCK):
                    source.exposed |= dict.fromkeys(cursor.names(), word)
            case _:
                raise place.error(f"{word} {cursor.name()} is not supported: {_REFUSED[word]}")

    def _unit(self) -> None:
        cursor, place = self._cursor, self._cursor.next.place
        if cursor.at("("):
            name = cursor.unit()
            cursor.expect("=")
            self._units.define(name, cursor.unit())
            return
        name = cursor.name()
        cursor.expect("=")
        if cursor.at("("):
            quantity = cursor.unit()
            cursor.accept("->")
            unit = cursor.unit()
            value = self._units.ratio(quantity, unit, place)
        else:
            value, unit = self._numbers.take(), cursor.unit()
        self._declare(name, Declaration("CONSTANT", None, value, unit, place))

    def _variable(self, kind: Any) -> None:
        cursor, numbers, place = self._cursor, self._numbers, self._cursor.next.place
        name, size = cursor.name(), numbers.size()
        value, unit = numbers.take() if cursor.accept("=") else 0.0, ""
        while cursor.at("(", "<", "FROM", "TO", "WITH", "START"):  # ranges and tolerances bind nothing
            if cursor.at("("):
                unit = cursor.unit()
            elif cursor.accept("<"):
                numbers.take()
                if cursor.accept(","):
                    numbers.take()
                cursor.expect(">")
            elif cursor.accept("START"):
                value = numbers.take()
            else:
                cursor.take()
                numbers.take()
        if kind != "INDEPENDENT":
            self._declare(name, Declaration(kind, size, value, unit, place))

    def _declare(self, name: str, declaration: Declaration) -> None:
        earlier = self._source.declarations.get(name)
        if earlier and earlier[:3] != declaration[:3]:
            kinds = {earlier.kind, declaration.kind}
            if kinds not in ({"PARAMETER", "ASSIGNED"}, {"PARAMETER", "STATE"}, {"ASSIGNED", "STATE"}):
                raise declaration.place.error(f"{name} is already declared, at line {earlier.place.line}")
            if earlier.kind == "STATE" or declaration.kind == "ASSIGNED":
                return
        self._source.declarations[name] = declaration

    def _block(self, kind: str, place: Place) -> None:
        cursor = self._cursor
        block = Block(kind, cursor.name() if kind in _NAMED else kind, place)
        if kind in ("PROCEDURE", "FUNCTION", "FUNCTION_TABLE", "NET_RECEIVE"):
            block.arguments = cursor.arguments()
            cursor.unit()
        elif cursor.accept("SOLVEFOR"):
            block.unknowns = tuple(cursor.names())
        if kind != "FUNCTION_TABLE":
            block.body = BodyParser(cursor, self._numbers, block).body()
        own = (name for statement in block.body[:1] if isinstance(statement, Local) for name in statement.sizes)
        block.writes -= {*block.arguments, *own}
        if block.name in self._source.named or (kind == "NET_RECEIVE" and self._source.blocks(kind)):
            raise place.error(f"{block.name} is defined twice")
        if kind in _NAMED:
            self._source.named[block.name] = block
        else:
            self._source.phases.append(block)
