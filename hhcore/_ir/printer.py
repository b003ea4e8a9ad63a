"""A program as text, for reading and for comparing versions."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator

from ..formula.expression import Expr, walk
from .operations import Indices, Map, Operation, Ref
from .program import Program


def format_program(program: Program) -> str:
    lines = []
    for space in program.spaces.values():
        buffers = ", ".join(f"{name}: {buffer.role.name.lower()}" for name, buffer in space.buffers.items())
        lines.append(f"space {space.name}[{space.size}] {buffers}".rstrip())
    for name in ("bind", "initialize", "step"):
        lines += [f"{name}:", *_format_operations(program, getattr(program, name))]
    return "\n".join(lines)


def _format_operations(program: Program, operations: Iterable[Operation]) -> Iterator[str]:
    """Yield indented lines: a heading for each operation, and below it its assignments and nested operations."""
    for operation in operations:
        arguments, nested = [], list[str]()
        for field in dataclasses.fields(operation):  # type: ignore[arg-type]  # the subclasses are dataclasses
            value = getattr(operation, field.name)
            if field.name == "space":
                arguments.append(program.spaces[value].name)
            elif isinstance(operation, Map) and field.name == "assignments":
                nested += [f"    {name} = {_format_formula(formula)}" for name, formula in value]
            elif isinstance(value, tuple) and value and isinstance(value[0], Operation):
                nested += [f"    {field.name}:", *(f"    {line}" for line in _format_operations(program, value))]
            elif value != field.default:
                arguments.append(f"{field.name}={_format_value(program, value)}")
        yield from (f"    {line}" for line in (f"{type(operation).__name__}({', '.join(arguments)})", *nested))


def _format_value(program: Program, value: object) -> str:
    match value:
        case Ref(space, name):
            return f"{program.spaces[space].name}/{name}"
        case Expr():
            return _format_formula(value)
        case Indices():
            return " ".join(str(value.array).split())
        case tuple():
            return f"({', '.join(_format_value(program, item) for item in value)})"
    return str(getattr(value, "name", value))


def _format_formula(root: Expr) -> str:
    """A subexpression that occurs more than once is written once, and gets a number."""
    nodes = walk([root])
    use_counts = Counter(argument for node in nodes for argument in node.args)
    texts, definitions = dict[Expr, str](), list[str]()
    for node in nodes:
        texts[node] = f"{node.op}({', '.join(texts[argument] for argument in node.args)})" if node.args else repr(node)
        if node.args and use_counts[node] > 1:
            definitions.append(f"%{len(definitions)} = {texts[node]}")
            texts[node] = f"%{len(definitions) - 1}"
    return texts[root] + (f" where {'; '.join(definitions)}" if definitions else "")
