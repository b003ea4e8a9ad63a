"""Writes `records.pxd` from the package `records`, whose first lines give the rules. `setup.py` runs this file."""

import enum
import importlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

_HEAD = """\
# Written by declare.py from records/ at each build. Edit those files, not this one.

from .buffers cimport get_buffer_pointer
from .vector cimport Index, vec
"""
_SCALARS = {int: "Index", bool: "bint", float: "double"}


def write_declarations() -> None:
    """The file is left alone if it is current, so that Cython need not run again."""
    source = Path(__file__).with_name("records")
    sys.path.append(str(source.parent))  # by itself, since hhcore cannot be imported before it is built
    records = importlib.import_module(source.name)
    sys.path.pop()
    lines = [_HEAD, "cdef extern from *:", f'    const Index FINGERPRINT "{records.compute_fingerprint()}"']
    for name, thing in records.get_declarations().items():
        lines += ["", *_declaration(name, thing)]
    text, target = "\n".join(lines) + "\n", source.with_suffix(".pxd")
    if not target.exists() or target.read_text(encoding="utf-8") != text:
        target.write_text(text, encoding="utf-8")


def _declaration(name: str, thing: Any) -> Iterator[str]:
    if isinstance(thing, int):
        yield from ("cdef enum:", f"    {name} = {thing}")
    elif _is_enum(thing):
        if [member.value for member in thing] != list(range(len(thing))):
            raise TypeError(f"the members of {name} must count from 0")
        yield f"cdef enum {name}:"
        yield from (f"    {member.name} = {member.value}" for member in thing)
    elif _member_rows(thing):
        yield from _ranks(thing)
    elif any(map(_item_type, thing.__annotations__.values())):
        yield from (*_struct(thing), "", *_binder(thing))
    elif {bool, float} & set(thing.__annotations__.values()):
        raise TypeError(f"{name} is packed as integers, so it cannot hold a bool or a float")
    else:
        yield from _struct(thing)


def _struct(record: Any) -> Iterator[str]:
    yield f"cdef struct {record.__name__}:"
    for name, annotation in record.__annotations__.items():
        kind, note = _parts(annotation)
        if item := _item_type(annotation):
            yield from (f"    {item}* {name}", f"    Index n_{name}")
        elif get_origin(kind) is tuple and isinstance(note, int):
            yield f"    {_type_name(get_args(kind)[0])} {name}[{note}]"
        elif kind is int and note:  # an offset, which the Stepper turns into an address
            yield f"    double* {name}"
        else:
            yield f"    {_type_name(annotation)} {name}"


def _ranks(record: Any) -> Iterator[str]:
    """A constant struct, which gives the ranks a namespace and which the C compiler folds away."""
    name, fields = record.__name__, ", ".join(record._fields)
    counts = [_member_rows(annotation) for annotation in record.__annotations__.values()]
    if not all(counts):
        raise TypeError(f"{name} mixes member rows with other fields")
    ranks = ", ".join(str(sum(counts[:index])) for index in range(len(counts)))
    yield "cdef extern from *:"
    yield f'    """typedef struct {{ int {fields}; }} hh_{name}_t; static const hh_{name}_t hh_{name} = {{{ranks}}};"""'
    yield f'    ctypedef struct RanksOf{name} "hh_{name}_t":'
    yield f"        int {fields}"
    yield f'    const RanksOf{name} {name} "hh_{name}"'


def _binder(record: Any) -> Iterator[str]:
    """It refuses a number that an enum lacks, so that no chain of cases in the kernels meets one."""
    snake_case = re.sub(r"\B([A-Z])", r"_\1", record.__name__).lower()
    yield f"cdef inline bind_{snake_case}({record.__name__}* into, record, list retained):"
    yield "    cdef Index index"
    for name, annotation in record.__annotations__.items():
        if not (item := _item_type(annotation)):
            as_struct = "._asdict()" if hasattr(annotation, "_fields") else ""
            yield f"    into.{name} = record.{name}{as_struct}"
            continue
        size = f"sizeof({item.removeprefix('const ')})"
        yield f"    into.{name} = <{item}*>get_buffer_pointer(retained, record.{name}, {size}, &into.n_{name})"
        for field, kind in getattr(_parts(annotation)[1], "__annotations__", {}).items():
            if _is_enum(kind):
                yield f"    for index in range(into.n_{name}):"
                yield f"        if not 0 <= into.{name}[index].{field} < {len(kind)}:"
                yield f'            raise ValueError("one of the {name} has an unknown {field}")'


def _parts(annotation: Any) -> tuple[Any, Any]:
    """The type, and what `Annotated` says of it."""
    return get_args(annotation) if get_origin(annotation) is Annotated else (annotation, None)


def _is_enum(kind: Any) -> bool:
    return isinstance(kind, enum.EnumType)


def _type_name(kind: Any) -> str:
    if hasattr(kind, "_fields"):
        return str(kind.__name__)
    if _is_enum(kind) or kind in _SCALARS:
        return _SCALARS.get(kind, "Index")
    raise TypeError(f"the kernels have no type for {kind}")


def _item_type(annotation: Any) -> str | None:
    """What an array holds, or None for any other field."""
    kind, note = _parts(annotation)
    if not getattr(kind, "__forward_arg__", "").startswith("NDArray"):
        return None
    return note if isinstance(note, str) else f"const {_type_name(note)}"


def _member_rows(annotation: Any) -> int:
    """How many a field or a record stands for."""
    kind, note = _parts(annotation)
    if get_origin(kind) is tuple and isinstance(note, int):
        return note * _member_rows(get_args(kind)[0])
    if hasattr(kind, "_fields"):
        return sum(map(_member_rows, kind.__annotations__.values()))
    return int(note == "member")


if __name__ == "__main__":
    write_declarations()
