"""The units that recordings come in, as people spell them."""

import re
import unicodedata
from collections.abc import Mapping

from ... import units

TIME_UNITS = {"s": units.s, "ms": units.ms, "us": units.us, "min": 60 * units.s}

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_AREAS = {"m2": units.m2, "cm2": units.cm2, "mm2": units.mm2, "um2": units.um2}
_UA_PER_CM2 = units.uA / units.cm2

VALUE_UNITS = {
    **{prefix + "A": size * units.A for prefix, size in _PREFIXES.items()},
    **{prefix + "V": _PREFIXES[prefix] * units.V for prefix in ("", "m", "u")},
    **{prefix + "S": _PREFIXES[prefix] * units.S for prefix in ("", "m", "u", "n", "p")},
    **{
        f"{prefix}A/{name}": size * units.A / area / _UA_PER_CM2
        for prefix, size in _PREFIXES.items()
        for name, area in _AREAS.items()
    },
}

_SPELLINGS = {  # applied in order, to lower case
    r"\^|\*\*|\s|(?<=milli|micro)[_-]|(?<=nano|pico)[_-]": "",
    r"amp(ere)?s?": "a",
    r"_?per_?": "/",
    r"â?μ|æ|micro": "u",  # with what the wrong code page makes of µ
    r"milli": "m",
    r"nano": "n",
    r"pico": "p",
    r"femto": "f",
    r"sec(ond)?s?$": "s",
    r"minutes?$": "min",
    r"volts?$": "v",
    r"siemens$": "s",
}


def unit_named(text: str, known: Mapping[str, float]) -> str | None:
    """The key of `known` that `text` spells, as "µA/cm²", "msec" and "picoamps" do."""
    plain = unicodedata.normalize("NFKC", text).lower()
    for pattern, replacement in _SPELLINGS.items():
        plain = re.sub(pattern, replacement, plain)
    return next((name for name in known if name.lower() == plain), None)


def is_other_quantity(text: str, unit: str) -> bool:
    """Whether `text` matches `unit` only if case is ignored, and is another quantity's unit: "ms" is not "mS"."""
    text = text.strip()
    if unit in TIME_UNITS:
        return bool(re.fullmatch(r"[muµμ]?S|(?i:.*siemens)", text))
    if unit.endswith("S"):
        return not re.fullmatch(r"[muµμnp]?S|(?i:.*siemens)", text)
    return text == "Pa"


def kind_of(unit: str) -> str:
    """What a key of `VALUE_UNITS` measures: "A", "V", "S", or "A/" for a current density."""
    return unit.lstrip("munpf")[0] + "/" * ("/" in unit)
