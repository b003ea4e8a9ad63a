import csv
import io
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import hhcore as hh
from hhcore import read_trace
from hhcore.io import table

ROWS = "0,0\n0.5,-12.5\n1,1250.25\n1.5,40\n"
CLEAN = "Time (ms),Current (pA)\n" + ROWS
T, NANOAMPS = [0, 0.5, 1, 1.5], [0, -0.0125, 1.25025, 0.04]
UNITS = {"time_unit": "ms", "unit": "pA"}
TABS, SPACES, GERMAN = (
    CLEAN.replace(",", "\t"),
    CLEAN.replace(",", " "),
    CLEAN.replace(",", ";").replace(".", ","),
)
SWEEPS = "t (s),Vm (mV),Sweep 1 (pA),Sweep 2 (nA)\n0,-65,10,1\n0.1,-60,20,2\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "trace.txt"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, **options)

    return read


def assert_trace(trace, t=T, values=NANOAMPS):
    np.testing.assert_allclose(trace.t, t, rtol=1e-12)
    np.testing.assert_allclose(trace.values, values, rtol=1e-12)


SAME_TRACE = {
    "clean": CLEAN,
    "tabs": TABS,
    "spaces": SPACES,
    "names of several words": SPACES.replace("Current", "Injected current"),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": TABS.replace(".", ","),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "German thousands": GERMAN.replace("1250", "1.250"),
    "French thousands": GERMAN.replace("1250", "1\u202f250"),
    "decimal commas with exponents": "t (ms);I (pA)\n0,0E0;0,0E0\n5,0E-1;-1,25E1\n1,0E0;1,25025E3\n1,5E0;4,0E1\n",
    "tabs and grouped thousands": TABS.replace(".", ",").replace("1250", "1\xa0250"),
    "aligned columns": "".join(f"{t:>8}{value:>12}\n" for t, value in re.findall(r"(.*),(.*)", "t(ms),I(pA)\n" + ROWS)),
    "line break in a title": '"Time\n(ms)","Current\n(pA)"\n' + ROWS,
    "prose in every row": CLEAN.replace("\n", ",the cell is at rest; no drug\n"),
    "quote in a comment": CLEAN.replace("\n", '\n# electrode,"A\n', 2),
    "inline comments": CLEAN.replace("5\n", "5 # checked, 2\n"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "utf-16": TABS.replace("\n", "\r\n").encode("utf-16"),
    "excel": ("sep=;\n" + GERMAN.replace("\n", ";;\r\n") + ";;;\r\n").encode("utf-8-sig"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title rows": "Cell 3, 2024-05-01\n20000\nInterval (s),0.0005\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "footer": CLEAN + "Mean,319.4\nEnd of sweep 1\n",
    "savetxt": "# time_ms, current_pA\n# fine cell\n" + ROWS.replace(",", " "),
    "matlab": "% t [ms]  I [pA]\n" + ROWS.replace(",", "   "),
    "row of units": "Time,Current\nms,pA\n" + ROWS,
    "capitals": CLEAN.upper(),
    "strokes": "t/ms,I/pA\n" + ROWS,
    "words": "Zeit in Millisekunden (msec),current in picoamperes\n" + ROWS,
    "notes": CLEAN.replace("\n", ",a note\n", 3),
    "empty columns": "t (ms)\tV (mV)\tI (pA)\tnote\n" + ROWS.replace(",", "\t\t").replace("\n", "\t\n"),
    "R": '"t_ms" "I_pA"\n' + "".join(f'"{n}" {row}\n' for n, row in enumerate(SPACES.splitlines()[1:], 1)),
    "time last": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "data frame": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "atf": 'ATF\t1.0\n0\t2\n"Time (ms)"\t"Trace #1 (pA)"\n' + ROWS.replace(",", "\t"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME_TRACE)
def test_the_same_trace_saved_another_way(read, form):
    assert_trace(read(SAME_TRACE[form]))


@pytest.mark.parametrize(
    ("header", "ms", "size"),
    [
        ("Time (s),Im (A)", 1000, 1e9),
        ("seconds,voltage_V", 1000, 1000),
        ("t [µs],I [µA]", 0.001, 1000),
        ("time_min,g (nS)", 60_000, 0.001),
        ("t (ms),g (mS)", 1, 1000),
        ("t (ms),J (µA/cm²)", 1, 1),
        ("t (ms),J (mA/cm^2)", 1, 1000),
        ("t (ms),density_nA_per_mm2", 1, 0.1),
    ],
)
def test_units_are_converted(read, header, ms, size):
    assert_trace(read(f"{header}\n1,2\n3,4".encode("cp1252")), [ms, 3 * ms], [2 * size, 4 * size])


@pytest.mark.parametrize("header", ["", "time,current", "t,V", "t,I_Na", "t,Trace A", "t (10 ms),I (pA/pF)"])
def test_units_are_never_guessed(read, header):
    with pytest.raises(hh.FormatError, match=r"trace\.txt, line 2: .* time_unit=.* unit="):
        read(f"{header}\n{ROWS}")
    assert_trace(read(f"{header}\n{ROWS}", **UNITS))


def test_an_argument_may_repeat_the_header_but_not_contradict_it(read):
    assert_trace(read(CLEAN, **UNITS))
    assert read(CLEAN, unit="1").values[-1] == 40
    with pytest.raises(hh.FormatError, match="is in pA, but unit='nA'"):
        read(CLEAN, unit="nA")
    with pytest.raises(hh.FormatError, match="is in ms, but time_unit='s'"):
        read(CLEAN, time_unit="s")


def test_choosing_columns(read):
    assert_trace(read(SWEEPS, column="Sweep 1 (pA)"), [0, 100], [0.01, 0.02])
    assert_trace(read(SWEEPS, column="vm"), [0, 100], [-65, -60])
    assert_trace(read(SWEEPS, column=[2, -1]), [0, 100], [[0.01, 0.02], [1, 2]])
    assert read(SWEEPS, column=np.array([2])).values.shape == (1, 2)
    assert_trace(read("5 1\n4 2", time_column=1, **UNITS), [1, 2], [0.005, 0.004])
    with pytest.raises(hh.FormatError, match="one kind of quantity"):
        read(SWEEPS, column=[1, 2])


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("t (ms),Vm (mV),Command (pA)", {}),
        ("t (ms),Vm,Command (pA)", {}),
        ("t (ms),Sweep 1 (mV),Sweep 2", {}),
        ("", UNITS),
        ("", {"dt": 1, "unit": "pA"}),
    ],
)
def test_several_value_columns_require_the_column_argument(read, header, options):
    with pytest.raises(hh.FormatError, match=r"the columns .*2.* all hold values; choose with column="):
        read(f"{header}\n0,-65,10\n1,-64,20\n", **options)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "µs", "ns", "msec", "seconds", "MS", "Pa"])
def test_unit_of_another_quantity_is_rejected(read, unit):
    with pytest.raises(hh.ModelError, match="unit"):
        read(ROWS, time_unit="ms", unit=unit)


def test_case_distinguishes_siemens_from_seconds(read):
    for unit in ("mS", "millisiemens"):
        assert read(ROWS, time_unit="ms", unit=unit).values[-1] == 40_000
        with pytest.raises(hh.ModelError, match="time_unit"):
            read(ROWS, time_unit=unit, unit="pA")


@given(
    st.lists(st.text('ab19 .,;|\t\n"#%', max_size=12), min_size=6, max_size=6),
    st.sampled_from(",;\t"),
    st.integers(1, 2),
    st.booleans(),
)
@example(["x\n3,4,5", "x\n# 3", "\n\n", 'a "b"', "trace #2", "a"], ",", 1, True)
def test_text_fields_written_by_the_csv_module_change_no_sample(read, notes, delimiter, position, with_dt):
    rows = [["t (ms)", "I (nA)"], *([index, index + 0.5] for index in range(6))]
    for row, note in zip(rows, ["Note", *notes], strict=True):
        row.insert(position, "x" + note)
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    assert_trace(read(text.getvalue(), dt=1 if with_dt else None), np.arange(6), np.arange(6) + 0.5)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ('0,1,"a\nb\nc"\n1,2,d\n2,x,e\n3,4,f', "line 6: expected a finite number"),
        ('0,1,a\n1,2,"b\n2,3,c\n3,4,d', "line 3: a quoted field is not closed"),
        ('0,1,a\n1,2,"b\n2,3,c\n3,4,"d"\n4,5,e', "line 3: a quoted field is not closed"),
    ],
)
def test_errors_near_multiline_fields_name_the_physical_line(read, rows, cause):
    with pytest.raises(hh.FormatError, match=cause):
        read("t (ms),I (nA),Note\n" + rows)


def test_spaces_with_decimal_commas_read_with_the_decimal_argument(read):
    text = "0,0 -182,85\n0,25 450,47\n0,5 -215,2\n"
    with pytest.raises(hh.FormatError, match="give decimal=','"):
        read(text, **UNITS)
    assert_trace(read(text, decimal=",", **UNITS), [0, 0.25, 0.5], [-0.18285, 0.45047, -0.2152])


@pytest.mark.parametrize("time_per_sweep", [False, True])
def test_recording_with_a_damaged_sweep_is_parsed_once(tmp_path, monkeypatch, time_per_sweep):
    calls, split_records = [], table.split_records
    monkeypatch.setattr(table, "split_records", lambda *arguments: calls.append(1) or split_records(*arguments))
    columns = [["Time (ms)", "0", "1", "2"]]
    for sweep in range(5):
        columns += columns[:1] * (time_per_sweep and sweep > 0)
        columns.append([f"Sweep {sweep} (mV)", "-65", "-64", "nan" if sweep == 4 else str(sweep)])
    (path := tmp_path / "sweeps.csv").write_text("\n".join(map(",".join, zip(*columns, strict=True))))
    assert hh.read_recording(path, sweeps=slice(0, 4)).v.tolist() == [[-65, -64, sweep] for sweep in range(4)]
    assert len(calls) == 1
    with pytest.raises(hh.FormatError, match="line 4: expected a finite number"):
        hh.read_recording(path)


def test_a_file_without_times(read):
    values = "I (pA)\n0\n-12.5\n1250.25\n40\n"
    assert_trace(read(values, dt=0.5))
    assert_trace(read(values.replace(".", ","), dt=0.5, decimal=","))
    assert_trace(read(CLEAN, dt=2), [0, 2, 4, 6])
    with pytest.raises(hh.FormatError, match="give dt="):
        read(values)


@pytest.mark.parametrize(
    ("content", "options", "decimals"),
    [("0;1,250\n1;2,500", UNITS, 0.0025), ("1,25\n2,5", {"dt": 1, "unit": "pA"}, 0.0025)],
)
def test_a_comma_in_doubt_is_asked_about(read, content, options, decimals):
    with pytest.raises(hh.FormatError, match=r"line 1: .*give decimal="):
        read(content, **options)
    assert read(content, decimal=",", **options).values[-1] == decimals


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize("row", ["0.5,", "0.5,nan", "0.5,12 pA", "n/a,1", "#VALUE!,1", ",1", "0.5,1.#INF", "0,5,1"])
def test_a_damaged_row_is_named_and_never_skipped(read, line, row):
    lines = CLEAN.splitlines()
    lines[line - 1] = row
    with pytest.raises(hh.FormatError, match=rf"trace\.txt, line {line}: expected"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of numbers"),
        ("Time (ms),I (pA)\n", "no rows of numbers"),
        ("0,1", "two or more times"),
        (ROWS + ROWS, "line 5: time goes back from 1.5 to 0 ms"),
        (CLEAN + CLEAN, "line 6: expected a finite number"),
        ("0,1\n0,2\n0,3\n1,4", "line 3: three rows"),
        ("0;0,5\n1;0.5", "line 2: .*decimal mark"),
        ("0 1 2\n1 2\n2 3 4", "line 2: expected 3 columns"),
        ("0,1\n2", "line 2: expected 2 columns"),
        ("1," * 60_000, "line 1: is longer"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_named(read, content, cause):
    with pytest.raises(hh.FormatError, match=cause):
        read(content, column=1, **UNITS)


@pytest.mark.parametrize(
    "option",
    [
        {"column": 0},
        {"column": 2},
        {"column": "Voltage"},
        {"column": []},
        {"column": 1.5},
        {"unit": "furlong"},
        {"unit": 0.001},
        {"time_unit": "mV"},
        {"dt": 0},
        {"dt": 1, "time_unit": "s"},
        {"decimal": True},
    ],
)
def test_a_bad_argument(read, option):
    with pytest.raises(hh.ModelError, match=next(iter(option))):
        read(CLEAN, **option)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", ".")]),
    st.sampled_from(["utf-8", "utf-16-be", "cp1252"]),
)
def test_numbers_come_back_exactly(read, values, marks, encoding):
    delimiter, point = marks
    rows = [f"{n / 4}{delimiter}{value}".replace(".", point) for n, value in enumerate(values)]
    trace = read("\r\n".join([f"t (ms){delimiter}g (µS)", *rows]).encode(encoding))
    assert trace == hh.Sampled(np.arange(len(values)) / 4, values)


@given(st.integers(0, len(CLEAN)), st.integers(0, 5), st.text('0123456789 \n\t,;."#-e()', max_size=6))
def test_a_damaged_file_loads_or_is_refused(read, start, length, damage):
    try:
        assert len(read(CLEAN[:start] + damage + CLEAN[start + length :]).t) > 1
    except hh.FormatError as error:
        assert "trace.txt" in str(error)


def test_real_recordings(data):
    folder = data / "stimuli"
    current = read_trace(folder / "efel_current.txt", column=1, time_unit="s", unit="pA")
    assert (len(current.t), current.t[-1], current.values[0]) == pytest.approx((12000, 2999.75, -0.00312485))
    v = read_trace(folder / "efel_95824004.abf.csv", time_unit="ms", unit="mV").values
    assert np.sum((v[:-1] < 0) & (v[1:] >= 0)) == 3
    sweeps = read_trace(folder / "pyabf_18702001-step.atf", column=[1, 3, 5])
    assert (sweeps.values.shape, sweeps.t[1]) == ((3, 20000), 0.05)
    assert sweeps.values[:, 0] == pytest.approx([-0.010498, -0.0113525, -0.0119629])


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("t (ms),I (pA)\nO,1\n1,2\n2,3\n", 2),
        ("t (ms),I (pA)\nzero,1\nx,1\n1,2\n2,3\n", 2),
        ("t,I\nms,pA\nq,1\n1,2\n2,3\n", 3),
        ("O.O,1\n1,2\n2,3\n", 1),
        ("0,1\n1,2\nlO,3\n", 3),
    ],
)
def test_a_mistyped_time_at_either_end_is_not_taken_for_a_label(read, content, line):
    with pytest.raises(hh.FormatError, match=f"line {line}: expected"):
        read(content, **UNITS)


@pytest.mark.parametrize("heading", ["Cell,pyramidal\nGain,5\n", "t (ms),I (pA)\n# Gain,5\n"])
def test_settings_may_stand_just_above_the_rows(read, heading):
    assert_trace(read(heading + ROWS, **UNITS))
