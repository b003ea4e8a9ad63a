"""Numbers and missing-value markers as programs and spreadsheets format them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..description.values import Floats
from ..errors import ModelError, brief

_MISSING = re.compile(
    r"(?-i:#(?:N/[A-Z]|NA|NV|[¡¿]?[A-ZÀ-ÞА-Я/0_]{3,12}[!?]))"  # #N/A, #DIV/0! and the like, in any language
    r"|[<(\[]?(n[./]?[ad]\.?|nat|nan(\(ind\))?|null|nil|none|missing|empty|blank|void|undef(ined)?"
    r"|unknown|invalid|masked|no ?data|err(or)?(:\d+)?|overflow|overload|ovld?|indeterminate|xx+|\\N)[>)\]]?"
    r"|[-\u2013\u2014*._]{1,2}|\?+|[+-]?(nan|inf|infinity|∞|1\.#\w+)",
    re.IGNORECASE,
)


def _compile_number_pattern(point: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping} '\u2019\xa0\u202f]\d{{3}})+|\d+"
    digits = rf"(?:{whole})(?:[{point}]\d*)?|[{point}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+−]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE)


NUMBER_PATTERNS = {".": _compile_number_pattern(".", ","), ",": _compile_number_pattern(",", ".")}  # by decimal mark


def checked_decimal(decimal: object) -> str | None:
    """A user's `decimal` argument."""
    if decimal is None or (isinstance(decimal, str) and decimal in NUMBER_PATTERNS):
        return decimal
    raise ModelError(f"decimal must be '.' or ',', got {brief(decimal)}")


def is_number(field: str) -> bool:
    """Whether `field` is a number, with either decimal mark."""
    return any(pattern.fullmatch(field) for pattern in NUMBER_PATTERNS.values())


def is_missing(field: str) -> bool:
    """Whether `field` marks a missing number, as NA, null, ? and #DIV/0! do."""
    return bool(_MISSING.fullmatch(field))


def parse_numbers(fields: Sequence[str], decimal: str) -> Floats:
    """The value of each field, or NaN where it is not a number with the mark `decimal`."""
    joined = "\n".join(fields)
    if "_" not in joined and (decimal == "." or "." not in joined):  # `float` would accept both
        with suppress(ValueError):
            plain = fields if decimal == "." else joined.replace(",", ".").split("\n")
            return np.fromiter(map(float, plain), np.float64, len(fields))
    values = {field: _parse_number(field.strip(), decimal) for field in set(fields)}
    return np.array([values[field] for field in fields])


def _parse_number(field: str, decimal: str) -> float:
    if not NUMBER_PATTERNS[decimal].fullmatch(field):
        return math.nan
    return float(re.sub(rf"[^\w+\-{decimal}]", "", field.replace("−", "-")).replace(",", "."))
