"""What a file says, as a tree."""

from __future__ import annotations

import dataclasses
from collections import Counter
from typing import Literal, NamedTuple

from ...description.fields import Formula
from .tokens import Place


class Reference(NamedTuple):
    """A variable, or an element of an array. The derivative of x is named x'."""

    name: str
    subscript: Expression | None
    place: Place


class Call(NamedTuple):
    name: str
    arguments: tuple[Expression, ...]
    place: Place


class Unary(NamedTuple):
    sign: str
    operand: Expression


class Chain(NamedTuple):
    """Operations from left to right."""

    first: Expression
    rest: tuple[tuple[str, Expression], ...]


type Expression = float | Reference | Call | Unary | Chain
type Terms = tuple[tuple[int, Reference], ...]  # a side of a reaction: how many of each species


class Assignment(NamedTuple):
    target: Reference
    value: Expression
    place: Place


class Local(NamedTuple):
    sizes: dict[str, int | None]  # of arrays
    place: Place


class If(NamedTuple):
    branches: tuple[tuple[Expression, Body], ...]
    otherwise: Body
    place: Place


class From(NamedTuple):
    counter: str
    first: Expression
    last: Expression
    stride: Expression
    body: Body
    place: Place


class While(NamedTuple):
    test: Expression
    body: Body
    place: Place


class Solve(NamedTuple):
    block: str
    method: str
    is_steady: bool
    place: Place


class Reaction(NamedTuple):
    """A flux into a species is a reaction with nothing on its left."""

    left: Terms
    right: Terms
    forward: Expression
    backward: Expression
    place: Place


class Conserve(NamedTuple):
    terms: Terms
    total: Expression
    place: Place


class Compartment(NamedTuple):
    counter: str | None
    volume: Expression
    species: tuple[str, ...]
    place: Place
    is_diffusion: bool  # a LONGITUDINAL_DIFFUSION, whose `volume` is the coefficient times the cross-section


class Equation(NamedTuple):
    left: Expression
    right: Expression
    extends_previous: bool  # `~+` adds both sides to those of the previous equation
    place: Place


class Watch(NamedTuple):
    number: int  # in `Block.watches`
    place: Place


class ForNetcons(NamedTuple):
    arguments: tuple[str, ...]
    body: Body
    place: Place


class Verbatim(NamedTuple):
    code: str
    place: Place


class Table(NamedTuple):
    """The range of a TABLE statement."""

    first: Expression
    last: Expression
    interval_count: float
    place: Place


type Statement = (
    Assignment | Call | Local | If | From | While | Solve | Reaction | Conserve | Compartment | Equation | Verbatim
) | (Watch | ForNetcons)
type Body = tuple[Statement, ...]


@dataclasses.dataclass
class Block:
    kind: str  # its keyword
    name: str
    place: Place
    arguments: dict[str, str] = dataclasses.field(default_factory=dict)  # and their units
    body: Body = ()
    unknowns: tuple[str, ...] = ()  # after SOLVEFOR
    table: Table | None = None
    equation_counts: Counter[str] = dataclasses.field(default_factory=Counter)  # in the text, by derivative
    allows_cnexp: bool = True  # if not, NEURON falls back to derivimplicit
    initial: Body = ()  # the INITIAL inside a NET_RECEIVE
    watches: list[tuple[Expression, float]] = dataclasses.field(default_factory=list)  # each test, and its flag
    loops_over_netcons: bool = False
    solves: list[Solve] = dataclasses.field(default_factory=list)
    calls: set[str] = dataclasses.field(default_factory=set)  # the blocks that it calls or solves
    writes: set[str] = dataclasses.field(default_factory=set)  # the names that it may change


class Declaration(NamedTuple):
    kind: Literal["PARAMETER", "CONSTANT", "ASSIGNED", "STATE", "LOCAL"]
    size: int | None  # of an array
    value: float
    unit: str
    place: Place


class UseIon(NamedTuple):
    ion: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    valence: float  # 0 if it is not stated
    place: Place


@dataclasses.dataclass
class Source:
    """A whole file."""

    place: Place  # of its NEURON block
    name: str = ""
    is_point: bool = False
    ions: list[UseIon] = dataclasses.field(default_factory=list)
    currents: dict[str, int] = dataclasses.field(default_factory=dict)  # of no ion: 1 if outward, -1 if inward
    exposed: dict[str, str] = dataclasses.field(default_factory=dict)  # the keyword of each RANGE or GLOBAL name
    random_variables: set[str] = dataclasses.field(default_factory=set)
    pointers: dict[str, Place] = dataclasses.field(default_factory=dict)  # and where each is declared
    bindings: dict[str, Formula] = dataclasses.field(default_factory=dict)  # the caller's formula for a pointer
    declarations: dict[str, Declaration] = dataclasses.field(default_factory=dict)
    named: dict[str, Block] = dataclasses.field(default_factory=dict)  # functions, procedures and equations
    phases: list[Block] = dataclasses.field(default_factory=list)  # the blocks that NEURON itself calls

    def blocks(self, *kinds: str) -> list[Block]:
        return [block for kind in kinds for block in self.phases if block.kind == kind]

    def is_shared(self, name: str) -> bool:
        """Return whether NEURON keeps one copy of the declared variable `name` for all instances."""
        kind, keyword = self.declarations[name].kind, self.exposed.get(name)
        return kind == "LOCAL" or (keyword != "RANGE" if kind == "PARAMETER" else keyword == "GLOBAL")

    def written_by(self, blocks: list[Block]) -> set[str]:
        """The names that the blocks, or any that they call, may change."""
        reached, pending = set[str](), list(blocks)
        written = set[str]()
        while pending:
            block = pending.pop()
            written |= block.writes
            pending += (self.named[name] for name in block.calls - reached if name in self.named)
            reached |= block.calls
        return written
