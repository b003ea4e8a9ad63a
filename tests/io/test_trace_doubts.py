"""A unit, a column of times or a missing sample is either certain or named in an error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh

UNITS = {"time_unit": "ms", "unit": "pA"}
MISSING = [
    *("NA", "na", "N/A", "n.a.", "NaN", "<NA>", "NULL", "None", "nil", "missing", "ERR", "-", "--", "?", ".", "inf"),
    *("#N/A", "#NV", "#DIV/0!", "#WERT!", "#¡VALOR!", "#SPILL!", "Err:502", "1.#QNAN", "no data"),
]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("doubts") / "trace.txt"

    def read(text, **options):
        path.write_text(text, encoding="utf-8")
        trace = hh.read_trace(path, **options)
        return np.round(trace.t, 9).tolist(), np.round(trace.values, 9).tolist()

    return read


@pytest.mark.parametrize(
    "title",
    [
        *("I(A) pA", "I(Na) pA", "I(NA) pA", "I (Na) pA", "I[A] pA", "I(V) pA", "I(S) pA", "I(t) pA", "I(min) pA"),
        *("I(A) (pA)", "I(A) [pA]", "I(A)/pA", "I(Na)/pA", "I_Na/pA", "I(A)_pA", "I(A) in pA", "I_pA (Na)"),
        *("I (pA) (Na)", "I (pA) at -70 mV", "CURRENT (PA)", "Current (Pa)", "i_pa", "current_pico_amps"),
    ],
)
def test_a_name_in_brackets_is_not_the_unit(read, title):
    assert read(f"t (ms),{title}\n0,100\n1,200\n") == ([0, 1], [0.1, 0.2])


@pytest.mark.parametrize(
    "title",
    [
        *("I(A)", "I(Na)", "I (Na)", "I(NA)", "i(na)", "I[A]", "I/A", "I(V)", "I(S)", "g(A)", "g (A)", "g(V)", "V(A)"),
        *("Cell (A)", "I_K,A", "I (pA) (A)", "I(nS) pA", "I_pA (nA)", "I (pA)/pF", "I (pA) per pF", "I (nA) x 1e-3"),
        *("I*1000 (nA)", "slope_pA_per_mV", "nA/mV", "Pressure (Pa)", "I_NS", "I_m A", "current_kilo_amps"),
    ],
)
def test_a_unit_in_doubt_is_asked_for(read, title):
    text = f"t (ms);{title}\n0;100\n1;200\n"
    with pytest.raises(hh.FormatError, match=r"line 2: no unit .* give unit="):
        read(text)
    assert read(text, unit="pA") == ([0, 1], [0.1, 0.2])


@pytest.mark.parametrize(
    ("title", "size"),
    [
        ("I(A)", 1e9),
        ("I (A)", 1e9),
        ("Current(A)", 1e9),
        ("V(V)", 1e3),
        ("CH1(V)", 1e3),
        ("g(S)", 1e6),
        ("Im (V)", 1e3),
    ],
)
def test_a_base_unit_that_can_be_nothing_else(read, title, size):
    assert read(f"t(s),{title}\n0,1e-9\n1,2e-9\n")[1] == pytest.approx([1e-9 * size, 2e-9 * size])


@pytest.mark.parametrize("title", ["time_m_s", "time (s) x 1e-3", "t (s) (ms)", "time nano seconds"])
def test_a_unit_of_time_in_doubt_is_asked_for(read, title):
    with pytest.raises(hh.FormatError, match="give time_unit="):
        read(f"{title},I (pA)\n0,100\n1,200\n")


def test_na_in_a_row_of_units_is_a_unit_only_among_capitals(read):
    assert read("T,I\nMS,NA\n0,1\n1,2\n") == read("t,I\nms,nA\n0,1\n1,2\n") == ([0, 1], [1, 2])
    assert read("I\nnA\n1\n2\n", dt=1) == ([0, 1], [1, 2])
    with pytest.raises(hh.FormatError, match="give unit="):
        read("t,I\nms,NA\n0,1\n1,2\n")


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("mark", MISSING)
def test_a_row_of_missing_values_is_named_wherever_it_is(read, mark, delimiter):
    for titles in ([["t(ms)", "I(pA)"]], [["t", "I"], ["ms", "pA"]], []):
        for row in ([mark, mark], [mark, "5"]):
            for place in (0, 2, 4):
                rows = [[str(n), "7"] for n in range(4)]
                rows.insert(place, row)
                if " " in mark and delimiter == " ":
                    continue
                with pytest.raises(hh.FormatError, match=f"line {len(titles) + place + 1}: "):
                    read("\n".join(map(delimiter.join, titles + rows)), **UNITS)


@pytest.mark.parametrize("row", ["9 ms,5 pA", "9ms,5pA", "9;5", "9 5", "9\t5", "1e-", "-", "####,5", "x,5"])
@pytest.mark.parametrize("place", [1, 4])
def test_a_first_or_last_row_written_otherwise_is_named(read, row, place):
    lines = ["t (ms),I (pA)", "1,1", "2,2", "3,3"]
    lines.insert(place, row)
    with pytest.raises(hh.FormatError, match=f"line {place + 1}: expected"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("text", "options", "line"),
    [
        ("t (ms),I (pA),note\nNA,NA,bad\n0,5,a\n1,2,b\n", {}, 2),
        ("t (ms),I (pA),note\n0,5,a\n1,2,b\nNA,NA,bad\n", {}, 4),
        ("clock,I (pA)\n12:00:00,NA\n12:00:01,5\n12:00:02,2\n", {"dt": 1}, 2),
        ("a,NA\nb,5\nc,2\n", {"dt": 1, "unit": "pA"}, 1),
        ("0\n1 5\n2 2\n", UNITS, 1),
    ],
)
def test_a_row_that_has_lost_its_numbers_is_not_a_remark(read, text, options, line):
    with pytest.raises(hh.FormatError, match=f"line {line}: expected a row"):
        read(text, **options)


@pytest.mark.parametrize("remark", ["-----,-----", "=====", "(2 rows)", "Recorded 2024-05-01", "2024-05-01", "# 9,9"])
def test_a_remark_at_either_end_is_passed_over(read, remark):
    assert read(f"t (ms),I (pA)\n{remark}\n0,100\n1,200\n{remark}\n") == ([0, 1], [0.1, 0.2])


@pytest.mark.parametrize("mark", ["", " ", '""', "# 30", "#####", *MISSING])
@pytest.mark.parametrize("titles", [["I (pA)"], []])
@pytest.mark.parametrize("place", [0, 2])
def test_with_dt_a_missing_sample_is_named(read, mark, titles, place):
    samples = ["10", "20", "40", "50"]
    samples.insert(place, mark)
    if place == 0 and not titles and mark in ("# 30", "#####"):  # a comment may head a file
        assert read("\n".join(samples), dt=1, unit="pA")[1] == [0.01, 0.02, 0.04, 0.05]
    else:
        with pytest.raises(hh.FormatError, match=f"line {len(titles) + place + 1}: "):
            read("\n".join(titles + samples), dt=1, unit="pA")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("I (pA),V (mV)\n1,2\n,\n3,4\n", 3),
        ("I (pA)\tV (mV)\n\t\n1\t2\n3\t4\n", 2),
        ("I (pA),t (ms)\n1,0\n2,1\n,\n4,3\n", 4),
        ("I (pA),note\n,bad\n1,a\n2,b\n", 2),
        ("I (pA)\nsaturated\n1\n2\n", 2),
    ],
)
def test_with_dt_an_empty_row_is_named(read, text, line):
    with pytest.raises(hh.FormatError, match=f"line {line}: .*missing sample"):
        read(text, dt=1, column=0)


@pytest.mark.parametrize(
    "text",
    [
        "I (pA)\n10\n20\n30\n\n\n",
        "I (pA)\n\n10\n\n20\n\n30\n",
        "I (pA)\n10\n# the step begins\n20\n30\n",
        "# cell 3\n\nI (pA)\n------\n10\n20\n30\n",
        "t (ms),I (pA)\n0,10\n\n1,20\n2,30\n",
    ],
)
def test_with_dt_lines_that_can_be_no_sample_are_passed_over(read, text):
    assert read(text, dt=1) == ([0, 1, 2], [0.01, 0.02, 0.03])


@pytest.mark.parametrize("title", ["I (pA)", "Current, pA", "Injected current"])
def test_a_decimal_comma_under_one_title_does_not_divide_columns(read, title):
    with pytest.raises(hh.FormatError, match="give decimal="):
        read(f"{title}\n1,25\n2,5\n", dt=1, unit="nA")
    assert read(f"{title.replace('pA', 'nA')}\n1,25\n2,5\n", dt=1, unit="nA", decimal=",")[1] == [1.25, 2.5]


@pytest.mark.parametrize("title", ["engine.time", "Elapsed time", "simTime", "sweep_t", "Zeit", "Sweep time (ms)"])
def test_a_title_may_end_in_time(read, title):
    assert read(f"Vm,{title}\n-80,0\n-70,1\n", time_unit="ms", unit="mV") == ([0, 1], [-80, -70])


@pytest.mark.parametrize(
    "titles",
    [
        "t1 (ms),v1 (mV),t2 (ms),v2 (mV)",
        "Time (ms),soma (mV),Time (ms),axon (mV)",
        "soma.time,soma.v,axon.time,axon.v",
        "x1,y1,x2,y2",
    ],
)
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 3, 2), (0, 2, 1, 3)])
def test_values_go_with_their_own_times(read, titles, order):
    rows = [titles.split(","), ["0", "-65", "0", "-70"], ["1", "-60", "5", "-50"]]
    text = "\n".join(",".join(row[column] for column in order) for row in rows)
    options = {"time_unit": "ms", "unit": "mV"}
    if titles.startswith("x1") and order != (0, 1, 2, 3):
        return  # nothing marks these as times but their places
    if titles.startswith("Time") and order == (0, 2, 1, 3):
        with pytest.raises(hh.FormatError, match="different times; choose one with time_column="):
            read(text, column=3, **options)
    else:
        assert read(text, column=order.index(1), **options) == ([0, 1], [-65, -60])
        assert read(text, column=order.index(3), **options) == ([0, 5], [-70, -50])
    with pytest.raises(hh.FormatError, match="different times"):
        read(text, column=[order.index(1), order.index(3)], **options)


@pytest.mark.parametrize(
    "text",
    [
        "t (s),t (ms),I (pA)\n0,0,100\n0.001,1,200\n",
        "T (°C),t (ms),I (pA)\n20,0,100\n21,1,200\n",
        "T,t (ms),I (pA)\n20,0,100\n21,1,200\n",
        "V_s,t (ms),I (pA)\n20,0,100\n21,1,200\n",
        "latency (ms),t (ms),I (pA)\n2,0,100\n3,1,200\n",
        "t (ms),V (mV),rise time (ms),I (pA)\n0,1,3,100\n1,1,2,200\n",
        "t1 (ms),V (mV),t2 (ms),I (pA)\n0,1,0,100\n1,1,1,200\n",
    ],
)
def test_other_columns_in_units_of_time_do_not_mislead(read, text):
    assert read(text, column="I") == ([0, 1], [0.1, 0.2])


@pytest.mark.parametrize(
    "text",
    [
        "Vm,x,I\n-80,0,1\n-70,1,2\n",
        "time,sweep,I\n12:00:00,1,1\n12:00:01,2,2\n",
        "t (ms),V (mV),x (ms),I\n0,1,0,1\n1,1,5,2\n",
        "t I\n1 0 5\n2 1 6\n",
        "t,I\n1,0.5,1\n2,0.6,2\n",
        "t,I\n0,5,1,5\n1,5,2,5\n",
    ],
)
def test_times_in_doubt_are_asked_for(read, text):
    with pytest.raises(hh.FormatError, match="time_column="):
        read(text, column=-1, **UNITS)


def test_a_column_that_is_mostly_missing_is_not_passed_over_for_another(read):
    with pytest.raises(hh.FormatError, match="line 3: expected a finite number in column 0"):
        read("t (ms),n,I (pA)\n0,1,1\n,2,2\n,3,3\n,4,4\n,5,5\n")
    with pytest.raises(hh.FormatError, match=r"line 2: the columns 1 .* all hold values"):
        read("t (ms),I (pA),V (mV)\n0,,1\n1,,2\n2,,3\n3,,4\n4,5,5\n")


def test_a_solver_may_repeat_a_row_of_a_jump(read, tmp_path):
    t, values = read("t (ms),I (pA)\n0,0\n0.3,0\n1,0\n1,0\n1,100\n1,100\n5,100\n")
    assert (t, values) == ([0, 0.3, 1, 1, 1, 1, 5], [0, 0, 0, 0, 0.1, 0.1, 0.1])
    cell = hh.Cell.point(hh.models.squid(), 1000)
    repeated, step = (
        hh.simulate(cell, hh.CurrentClamp(x), duration=4).v for x in (hh.Sampled(t, values), hh.Step(0.1, 1))
    )
    np.testing.assert_allclose(repeated, step, atol=1e-9)


def test_dt_is_advised_only_for_times_that_look_rounded(read):
    with pytest.raises(hh.FormatError, match=r"line 5: three rows have the time 1 ms; keep the two(?!.*dt=)"):
        read("t (ms),I (pA)\n0,0\n1,0\n1,50\n1,100\n5,100\n")
    with pytest.raises(hh.FormatError, match=r"line 6: three rows .* dt="):
        read("t (ms),I (pA)\n0,0\n0,0\n1,0\n1,0\n1,5\n2,5\n")


@pytest.mark.parametrize("note", ["step", "5 mV step", "big step"])
@pytest.mark.parametrize("column", [0, 1])
def test_an_empty_cell_between_tabs_keeps_its_place_in_a_long_file(read, note, column):
    rows = [[str(n), "2", "-60", "rest"] for n in range(500)]
    rows[101][column], rows[101][3] = "", note
    text = "t (ms)\tI (pA)\tV (mV)\tnote\n" + "\n".join(map("\t".join, rows))
    with pytest.raises(hh.FormatError, match=f"line 103: expected a finite number in column {column}"):
        read(text, column="I")
    if column:
        assert read(text, column="V")[1] == [-60] * 500


@pytest.mark.parametrize(
    ("row", "delimiter"),
    [("1,-60", ","), ("1,2,5,-60,up", ","), ("1,-60,up", " "), ("1,-60,big,step", " "), ("1,-60", "\t")],
)
@pytest.mark.parametrize("place", [2, 5])
def test_a_cell_too_few_or_too_many_is_named(read, row, delimiter, place):
    lines = ["t(ms),I(pA),V(mV),note", *(f"1.{n},2,-60,rest" for n in range(4))]
    lines.insert(place, row)
    with pytest.raises(hh.FormatError, match=f"line {place + 1}: expected"):
        read("\n".join(lines).replace(",", delimiter), column=1)


def test_columns_may_end_early(read):
    expected = ([0, 1, 2, 3, 4], [1, 2, 3, 4, 5])
    assert read("t (ms),a (nA),b (nA)\n0,1,1\n1,2,2\n2,3,3\n3,4\n4,5\n", column="a") == expected


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("has_titles", [True, False])
@pytest.mark.parametrize("row", ["0,-65 artifact,-60", "0,artifact -65,-60", "0 start,-65,-60", "0,-65 (big jump),-60"])
def test_annotated_first_row_is_rejected(read, delimiter, has_titles, row):
    lines = ["t(ms),a(mV),b(mV)"] * has_titles + [row, *(f"{t},-64,-59" for t in range(1, 8))]
    with pytest.raises(hh.FormatError, match=f"line {1 + has_titles}: expected"):
        read("\n".join(lines).replace(",", delimiter), column=[1, 2], time_unit="ms", unit="mV")


def test_word_before_the_first_row_is_rejected(read):
    with pytest.raises(hh.FormatError, match="line 2: expected a row"):
        read("t(ms) I(pA)\nabout 0 5\n1 6\n2 7\n")


@pytest.mark.parametrize("rows", ["0\t\t1\n1.0000000\t2\n2\t\t3\n3\t\t4", "0\t1\t2.5 3\n1\t2\t3.5 4"])
def test_inconsistent_whitespace_delimiters_are_rejected(read, rows):
    with pytest.raises(hh.FormatError, match=r"line \d: (expected|both)"):
        read(rows, **UNITS)


def test_the_numbered_titles_of_a_data_frame_are_not_a_sample(read):
    expected = ([0, 0.1], [0.05, 0.06])
    assert read("0,1\n0.0,50.0\n0.1,60.0\n", **UNITS) == expected
    assert read(",0,1\n0,0.0,50.0\n1,0.1,60.0\n", **UNITS) == expected
    assert read("0\t1\t2\n0.0\t1.0\t50.0\n0.1\t2.0\t60.0\n", column=2, **UNITS) == expected


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1\n0.1,50.0\n0.2,60.0\n", UNITS),
        ("0,1\n0.1,50.3\n0.2,60.7\n", UNITS),
        ("0,1\n0,50\n1,60\n", UNITS),
        ("0\n50.0\n60.0\n", {"dt": 1, "unit": "pA"}),
    ],
)
def test_a_first_row_that_may_number_the_columns_is_asked_about(read, text, options):
    with pytest.raises(hh.FormatError, match=r"line 1: .* may be a sample, or titles"):
        read(text, **options)
    assert len(read(("t,I\n" if "," in text else "I\n") + text, **options)[0]) == 3


def test_a_first_sample_may_be_0_and_1(read):
    assert read("0,1\n0.5,2\n1,3\n", time_unit="ms", unit="nA") == ([0, 0.5, 1], [1, 2, 3])
    assert read("0\n0.5\n1\n", dt=1, unit="nA") == ([0, 1, 2], [0, 0.5, 1])


@given(
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2), st.sampled_from(["", *MISSING[:-1]])), max_size=3),
    st.booleans(),
)
def test_whatever_is_missing_each_sample_read_is_in_its_place(read, delimiter, damage, with_dt):
    rows = [[str(n), str(n + 10), str(-n - 60), "note"] for n in range(6)]
    for row, column, mark in damage:
        rows[row][column] = mark
    text = "\n".join(map(delimiter.join, [["t(ms)", "I(nA)", "V(mV)", "remark"], *rows]))
    try:
        assert read(text, column="I", dt=1 if with_dt else None) == (list(range(6)), list(range(10, 16)))
    except hh.FormatError as error:
        assert damage
        assert "line" in str(error)
