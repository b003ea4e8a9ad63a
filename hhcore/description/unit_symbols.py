"""Converting the unit text of a .mod file to symbols that Neo, Pint and UDUNITS parse."""

import re

# Each symbol, and the other names that files use for it.
_ALIASES = {
    "V": "volt", "mV": "millivolt mv", "uV": "microvolt",
    "A": "amp ampere", "mA": "milliamp", "uA": "microamp", "nA": "nanoamp", "pA": "picoamp",
    "S": "mho siemens", "mS": "mmho millimho millisiemens", "uS": "umho micromho microsiemens",
    "nS": "nmho nanomho nanosiemens", "pS": "pmho picomho picosiemens",
    "ohm": "", "kiloohm": "kilohm kohm", "megaohm": "megohm Mohm",
    "F": "farad", "uF": "microfarad", "nF": "nanofarad", "pF": "picofarad",
    "s": "sec second", "ms": "msec millisec millisecond", "us": "microsec microsecond", "Hz": "hz hertz",
    "m": "meter metre", "cm": "centimeter", "mm": "millimeter", "um": "micron micrometer", "nm": "nanometer",
    "M": "molar", "mM": "millimolar", "uM": "micromolar", "mol": "mole", "L": "liter litre",
    "C": "coul coulomb", "J": "joule", "K": "degK kelvin", "degC": "",
}  # fmt: skip
_SYMBOLS = {name: symbol for symbol, aliases in _ALIASES.items() for name in (symbol, *aliases.split())}
_SYMBOLS |= {f"{name}s": symbol for name, symbol in _SYMBOLS.items() if len(name) > 3}
_CONCENTRATIONS = {"milli/liter": "mM", "micro/liter": "uM"}  # in NMODL a mole is a number
_FACTOR = re.compile(r"([A-Za-z]+)([2-9]?)")


def standardize_unit(text: str) -> str:
    """Return such as "S/cm^2" for "mho/cm2", or "" if `text` has an unknown name or a numeric factor other than 1.

    As in NMODL, every factor after the first "/" divides. The result has only fixed symbols, so Neo may evaluate it.
    """
    numerator, _, denominator = _CONCENTRATIONS.get(text, text).replace("µ", "u").partition("/")
    sides = []
    for side in (numerator, denominator):
        factors = [_FACTOR.fullmatch(factor) for factor in re.findall(r"[^-*/\s]+", side) if factor != "1"]
        symbols = [_SYMBOLS[x[1]] + (x[2] and f"^{x[2]}") for x in factors if x and x[1] in _SYMBOLS]
        if len(symbols) < len(factors) or re.search(r"-\s*\d", side):
            return ""
        sides.append(symbols)
    return "/".join(["*".join(sides[0]) or "1", *sides[1]]) if any(sides) else ""
