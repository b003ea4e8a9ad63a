"""What cannot be honoured is refused with its line, quickly, and no text makes the reader crash."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mod_samples import BUFFER, PULSE, SQUID, density

import hhcore as hh

STATE = "STATE { m n } ASSIGNED { a b[2] }"
C = "\nVERBATIM\n{}\nENDVERBATIM\n"


@pytest.mark.parametrize(
    ("text", "line", "construct"),
    [
        (density("NEURON { POINTER pre }", "i = pre"), 2, "POINTER pre"),
        (density("NEURON { EXTERNAL g_other }"), 2, "EXTERNAL"),
        ("\nNEURON { ARTIFICIAL_CELL Fire }", 2, "ARTIFICIAL_CELL"),
        ("NEURON { SUFFIX nothing }", 1, "no mechanism"),
        ("", 1, "no mechanism"),
        (density("", C.format("i = 3;")), 4, "VERBATIM.*i = 3"),
        (density("", C.format("return 0;")), 4, "VERBATIM"),
        (density("", "p()", "PROCEDURE p() {" + C.format('printf("%g", i++);') + "}"), 5, "VERBATIM"),
        (density(C.format("#define exp(x) 0")), 3, "VERBATIM"),
        (PULSE.replace("level = 0", "WATCH (v > 0) 2  net_send(1, 3)"), 9, "net_send after a WATCH"),
        (PULSE.replace("level = 0", "net_event(t)"), 9, "net_event"),
        (PULSE.replace("    if (flag == 0)", "INITIAL { w = 2 } if (flag == 0)"), 7, "uses the weight"),
        (PULSE.replace("NONSPECIFIC", "USEION ca WRITE cai NONSPECIFIC"), 1, "writes cai"),
        (density("", "celsius = 20"), 3, "celsius"),
        (density("", "i = at_time(3)"), 3, "at_time"),
        (density("", "i = g"), 3, "g is not declared"),
        (density("", "i = exp(1, 2)"), 3, "exp takes 1 argument"),
        (density("", "i = 1/0"), 3, "no finite number"),
        (density(STATE, "i = b[2]"), 3, r"b\[2\] is outside"),
        (density(STATE, "i = b"), 3, "needs an index"),
        (density(STATE, "a = a + 1  i = a"), 3, "a changes by as much"),
        (density(STATE, "i = (v - a)/dt  a = v"), 3, "divides by dt"),
        (density(STATE, "SOLVE p i = m", "PROCEDURE p() { m = m + (t - a)  a = t }"), 4, "two steps"),
        (density(STATE, "SOLVE p i = m", "PROCEDURE p() { if (v > 0 && a < 0) { m = t }  a = v }"), 4, "two steps"),
        (density(STATE, "SOLVE d METHOD derivimplicit i = m", "DERIVATIVE d { v = v + 1  m' = v }"), 4, "how often"),
        (density(STATE, "SOLVE d i = m", "DERIVATIVE d { m'' = 1 }"), 4, "higher derivative"),
        (density(STATE, "SOLVE d i = m", "LINEAR d { ~ m + n = 1 }"), 4, "1 equations for 2 states"),
        (density(STATE, "SOLVE elsewhere"), 3, "no such block"),
        ("NEURON { USEION ca READ ica WRITE ica }\nBREAKPOINT { ica = 2*ica }", 2, "total ica"),
        (density("UNITS { F = (faraday) (volt) }"), 2, "different things"),
        (density("UNITS { (a) = (2 a) F = (a) (1) }"), 2, "defined by itself"),
        (density("PARAMETER { g = 1\ng = 2 }"), 3, "g is already declared"),
        (density("COMMENT"), 2, "no ENDCOMMENT"),
        (density("", "i = 1;"), 3, "found ';'"),
        (SQUID[: SQUID.index("h' =")], 32, "end of the file"),
        ('\nINCLUDE "absent.inc"', 2, "no such file"),
        ('INCLUDE "x.mod"', 1, "includes itself"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_refusal_names_the_file_the_line_and_the_construct(read, text, line, construct):
    with pytest.raises(hh.FormatError, match=rf"x\.mod, line {line}: .*{construct}"):
        read(text)


DOUBLING = "".join(f"FUNCTION f{k}(x) {{ f{k} = f{k + 1}(x) + f{k + 1}(-x) }}\n" for k in range(30))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (density("", "FROM k = 0 TO 1e12 { }"), "100,000 operations"),
        (density("", "while (v < 0) { i = i + 1 }"), "100,000 operations"),
        (density("", "i = f0(v)", DOUBLING + "FUNCTION f30(x) { f30 = x }"), "100,000 operations"),
        (density("", "i = f(v)", "FUNCTION f(x) { f = f(x + 1) }"), "nested 32 deep"),
        (density("", "i = " + "(" * 5000 + "1" + ")" * 5000), "nested 60 deep"),
        (density("", "i = " + "-" * 5000 + "1"), "nested 60 deep"),
        (density("STATE { a[1000000000] }"), "from 1 to 2000"),
        (density("ASSIGNED { a[2000] b[2000] c[2000] }"), "5000 variables"),
        (density(": " + "x" * 1_000_000), "1,000,000 characters"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_past_a_limit_the_file_is_refused(read, text, limit):
    with pytest.raises(hh.FormatError, match=limit):
        read(text)


def test_includes_that_multiply_are_refused(read, tmp_path):
    for level in range(30):
        (tmp_path / f"{level}.inc").write_text(f'INCLUDE "{level + 1}.inc"\n' * 2)
    (tmp_path / "30.inc").write_text("")
    with pytest.raises(hh.FormatError, match="32 INCLUDEs"):
        read('INCLUDE "0.inc"')


SAMPLES = [re.findall(r"\w+|\s+|.", text) for text in (SQUID, BUFFER, PULSE)]
WORDS = sorted({word for sample in SAMPLES for word in sample} | {"dt", "t", "STEADYSTATE", "CONSERVE", "1e308", "é"})
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 2), st.sampled_from(["", *WORDS])), min_size=1, max_size=3)


@settings(max_examples=300)
@given(sample=st.sampled_from(SAMPLES), edits=EDITS)
def test_a_damaged_file_is_read_or_refused(read, sample, edits):
    words = list(sample)
    for share, length, word in edits:
        words[int(share * len(words)) : int(share * len(words)) + length] = [word]
    try:
        assert isinstance(read("".join(words)), hh.Mechanism)
    except hh.FormatError as refusal:
        assert re.search(r"x\.mod, line \d+: ", str(refusal))


@given(content=st.binary(max_size=200))
def test_any_bytes_are_refused(tmp_path, content):
    (tmp_path / "x.mod").write_bytes(content)
    with pytest.raises(hh.FormatError):
        hh.read_nmodl(tmp_path / "x.mod")
