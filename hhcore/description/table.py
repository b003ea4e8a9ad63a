"""A membrane as a notebook shows it."""

from collections.abc import Iterable
from html import escape

import numpy as np

from .base import shortened
from .channel import Channel
from .fields import Formula, PerCompartment
from .part import Part

_TITLES = ("part", "kind", "gbar (mS/cm²)", "reversal (mV)", "gates or states", "other numbers")


def format_html_table(parts: Iterable[tuple[str, Part]], cm: Formula, temperature: Formula, batch_text: str) -> str:
    """Return a table with a row for each (flat name, part). All text is escaped."""
    caption = f"Membrane: cm {_text(cm)} µF/cm², {_text(temperature)} °C{batch_text}"
    rows = [_row("th", _TITLES), *(_row("td", _cells(flat, part)) for flat, part in parts)]
    return f"<table><caption>{escape(caption)}</caption>{''.join(rows)}</table>"


def _cells(flat: str, part: Part) -> list[str]:
    fields = {name: value for name, value in part._fields().items() if value is not None}
    if isinstance(part, Channel):
        states = [gate.name + f"^{gate.power}" * (gate.power != 1) for gate in part.gates]
        own = {name: fields.pop(name) for name in ("gbar", "reversal") if name in fields}
        fields = {name: value for name, value in fields.items() if name in (*part.parameters, "permeability")}
    else:
        states, own = list(getattr(part, "states", ())), {}
    numbers = ", ".join(f"{name} {_text(value)}" for name, value in fields.items() if not isinstance(value, str))
    kind = next(base.__name__ for base in type(part).__mro__ if Part in base.__bases__)
    return [flat, kind, _text(own.get("gbar", "")), _text(own.get("reversal", "")), " ".join(states), numbers]


def _text(value: object) -> str:
    if isinstance(value, PerCompartment):
        return f"{_text(value.values)} by compartment"
    if isinstance(value, np.ndarray):
        return f"{value.min():g} to {value.max():g}"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(shortened(cell, 160))}</{tag}>' for cell in cells)}</tr>"
