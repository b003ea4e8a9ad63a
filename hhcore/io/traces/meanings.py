"""What the title of a column says: whether it holds times, and in which unit."""

import enum
import functools
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .unit_names import TIME_UNITS, VALUE_UNITS, kind_of, unit_named

_TITLES_REMEMBERED = 2**14  # about as many as the longest line holds
_TIME_WORDS = r"times?|timestamps?|timepoints?|elapsed|zeit|temps|tiempo|tempo|tijd"
_TIME_FIRST = re.compile(rf"\W*(t|{_TIME_WORDS})(?![a-z])(?![ _]?const)", re.IGNORECASE)
_TIME_WORD = re.compile(rf"{_TIME_WORDS}|t|(run|sim|sweep|elapsed|rel|abs)time")
_QUANTITIES = {
    "A": re.compile(r"(?i:.*current|(i|i_?(m|na|k|ca|inj|stim))(?![a-z]))"),
    "V": re.compile(r"(?i:.*(voltage|potential)|(v|v_?m|e_?m)(?![a-z]))"),
    "S": re.compile(r"(?i:.*conductance|(g|g_?(m|na|k|ca|syn|e|i|exc|inh))(?![a-z]))"),
}
_BRACKETS = re.compile(r"[(\[{]([^(\[{]*?)[)\]}]")
_LABELLED = re.compile(r"(cell|channel|electrode|group|site|sweep|trace|trial|type)[\s_]*", re.IGNORECASE)
_PREFIX_LAST = re.compile(r"(?<![a-z])([munpμ]|nano|pico|kilo|mega|centi|deci)[\s_.-]+$", re.IGNORECASE)
_FACTOR = re.compile(  # the numbers are scaled, but titles disagree on which way
    r"(?<![a-z])x ?1[0e]|[*×÷] ?\d|(?<![\d ]) ?/ ?10|\b(1(\.0)?e|10\^)[-+]?\d+ *([(\[)\]]|$)|\b10+ ?[x×](?![a-z])",
    re.IGNORECASE,
)
_QUOTIENT = re.compile(r"/|(?<![a-z])per(?![a-z])")


class Timing(enum.IntEnum):
    """How plainly a title says that its column holds times."""

    NONE = 0
    UNIT = 1  # "x (ms)", but also "latency (ms)"
    WORD = 2  # "Elapsed time", but also "rise time"
    NAME = 3  # "t2", "Time (s)"


class Stated(NamedTuple):
    """The units that a title may be stating."""

    units: tuple[str, ...] = ()
    may_be_name: bool = False  # as the A of "I(A)", which is a potassium current too

    @property
    def unit(self) -> str | None:
        """The unit, if it is certain."""
        return self.units[0] if len(self.units) == 1 and not self.may_be_name else None


class _Mention(NamedTuple):
    unit: str
    text: str  # as it is spelt
    before: str  # the title up to it, without the bracket or stroke
    is_set_apart: bool


@functools.lru_cache(_TITLES_REMEMBERED)
def timing_of(title: str) -> Timing:
    has_unit = bool(time_units_in(title).units)
    if not has_unit and value_units_in(title).units:
        return Timing.NONE
    if _TIME_FIRST.match(title):  # "TIME (MS)" and "g (mS)" have both kinds of unit, and their names decide
        return Timing.NAME
    words = words_of(title)
    is_word = any(_TIME_WORD.fullmatch(word) for word in (words if has_unit else words[-1:]))
    if is_word and not (quantity_named(title) and words[-1] == "t"):
        return Timing.WORD
    return Timing.UNIT if has_unit and not value_units_in(title).units and not quantity_named(title) else Timing.NONE


def tag_of(title: str) -> tuple[str, ...]:
    """What tells a column from others of its kind: the 2 of "t2" and "v2", the soma of "soma.time" and "V_soma"."""
    return tuple(
        word
        for word in words_of(title)
        if not (_TIME_WORD.fullmatch(word) or quantity_named(word))
        and not (len(word) > 1 and unit_named(word, TIME_UNITS | VALUE_UNITS))
    )


def words_of(title: str) -> list[str]:
    """The words and numbers of a title outside its brackets, in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _BRACKETS.sub(" ", title))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def quantity_named(title: str) -> str | None:
    """The base unit, "A", "V" or "S", of the quantity that a title names."""
    title = re.sub(r"(?i)^[a-z]+[ _-]?clamp[ _-]*", "", title)  # a voltage clamp records a current
    return next((unit for unit, pattern in _QUANTITIES.items() if pattern.match(title)), None)


@functools.lru_cache(_TITLES_REMEMBERED)
def time_units_in(title: str) -> Stated:
    """As "Time (s)", "t_ms" and "seconds" state them."""
    mentions = [each for each in _mentions(title, TIME_UNITS) if not _is_rate(each, title)]
    return Stated(tuple(dict.fromkeys(each.unit for each in mentions)), bool(mentions and _FACTOR.search(title)))


@functools.lru_cache(_TITLES_REMEMBERED)
def value_units_in(title: str) -> Stated:
    """Of current, potential or conductance."""
    mentions = [each for each in _mentions(title, VALUE_UNITS) if _is_value_unit(each, title)]
    if not mentions:
        return Stated()
    *earlier, last = mentions
    mentions = [*(each for each in earlier if not _is_spelt_as_a_name(each)), last]  # "I(A) pA"
    units = tuple(dict.fromkeys(each.unit for each in mentions))
    return Stated(units, _may_be_name(last, title) or bool(_FACTOR.search(title)))


def _mentions(title: str, known: Mapping[str, float]) -> list[_Mention]:
    """The units that a title mentions, from left to right, but for those that are part of a quotient."""
    title = unicodedata.normalize("NFKC", title)
    found = [
        _Mention(unit, match[1].strip(), title[: match.start()], True)
        for match in _BRACKETS.finditer(title)
        if (unit := unit_named(match[1], known)) and not _QUOTIENT.match(title[match.end() :].lstrip(" _"))
    ]
    # Brackets are blanked out, so that every position stays.
    outside = _BRACKETS.sub(lambda match: " " * len(match[0]), title).rstrip()
    for end, start, is_set_apart in _breaks(outside):
        if unit := unit_named(text := outside[start:].strip(), known):
            found.append(_Mention(unit, text, title[: end if is_set_apart else start], is_set_apart))
            break
    return sorted((each for each in found if not _is_divisor(each, title)), key=lambda each: len(each.before))


def _breaks(title: str) -> Iterator[tuple[int, int, bool]]:
    """Where a name may end and a unit begin, and whether a stroke, a comma or "in" sets the unit apart."""
    if mark := re.search(r"/|,|\bin\b", title):
        yield mark.start(), mark.end(), True
    yield 0, 0, False
    for gap in re.finditer(r"(?<![\d\s_.-])[\s_.-]+|(?<=[a-z]{4})(?=[A-Z])", title):  # a number scales: "time_100_us"
        rest = title[gap.end() :]
        is_cut = _PREFIX_LAST.search(title[: gap.end()]) and re.match(r"(?i)[asv]$|sec|amp|volt|siem", rest)
        if not is_cut and not re.match(r"\w\s", rest):  # neither the s of "time_m_s" nor the mV of "V_m V"
            yield gap.start(), gap.end(), False


def _is_divisor(mention: _Mention, title: str) -> bool:
    """Whether a unit divides another, as in "pA/mV", "slope_mV_per_ms" and "I (pA) / V (mV)"."""
    if re.search(r"(?<![a-z])per[\s_]*$", mention.before):
        return True
    dividend, stroke, _ = title[: len(mention.before) + 1].rpartition("/")
    last = re.findall(r"[^\W_]+", dividend)[-1:]
    return bool(stroke and last and len(last[0]) > 1 and last[0] != "Na" and unit_named(last[0], VALUE_UNITS))


def _is_rate(mention: _Mention, title: str) -> bool:
    """Whether the title is such as "spikes/s" or "1/s". In "t/s" the stroke sets a unit apart."""
    name = mention.before.strip()
    is_count = re.search(r"(?i)(?<![a-z\d])(1|spikes|events|counts|samples|rate)$", name)
    return bool(is_count) and not _TIME_FIRST.match(name) and title[len(mention.before) :].startswith("/")


def _is_value_unit(mention: _Mention, title: str) -> bool:
    """Whether what spells a unit, without regard to case, can be meant as one."""
    text, quantity = mention.text, quantity_named(title)
    if text in TIME_UNITS or text == "Na" or "sec" in text.lower():  # "ms" and "msec" would pass for millisiemens
        return False
    if not mention.is_set_apart and _is_spelt_as_a_name(mention):  # "V", "Trace A" and "I_na", but not "current_A"
        return bool(re.fullmatch(r"(?i:current).(A|na|NA)|(?i:voltage|potential).V", title))
    if text != mention.unit and text.lower() == mention.unit.lower():
        base = kind_of(mention.unit)[0]
        return quantity == base or (quantity is None and text not in ("Pa", "ns", "ps"))
    return True


def _is_spelt_as_a_name(mention: _Mention) -> bool:
    return len(mention.text) == 1 or mention.text in ("na", "NA")


def _may_be_name(mention: _Mention, title: str) -> bool:
    """Whether a mention may be the subscript or argument of "I(A)" and "g(V)", or a label: "Cell (A)", "I_K,A"."""
    if not _is_spelt_as_a_name(mention):
        return False
    if (mention.unit == "A" and _LABELLED.fullmatch(mention.before)) or re.search(r"_\w+,\w+$", title):
        return True
    quantity = quantity_named(title)
    if quantity == "S" and mention.unit != "S":
        return True
    is_subscript = quantity and re.fullmatch(r"[A-Za-z]", mention.before) and title[1] != ","
    return bool(is_subscript) and (quantity == "A" or quantity != mention.unit)
