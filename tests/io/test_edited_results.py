"""A saved result that was edited is read right, or refused with the line."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh
from hhcore.io.result_tables import ResultTable

SQUID = hh.models.squid()
RESULT = hh.simulate(SQUID, hh.CurrentDensity([10, 20]), duration=5, every=0.5, record=["v", "na.m"])
SPIKES = hh.simulate(SQUID, hh.CurrentDensity([10, 20]), duration=30, record=())

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def edited(tmp_path_factory):
    """Loads a result once `change` has had the cells of its table."""
    path = tmp_path_factory.mktemp("edited") / "run.csv"

    def edited(change, result=RESULT):
        result.save(path)
        lines = path.read_text().splitlines()
        table = change([line.split(",") for line in lines if line[0] != "#"])
        path.write_text("\n".join([*map(",".join, table), *(line for line in lines if line[0] == "#")]))
        return hh.load_result(path)

    return edited


def assert_same(loaded, result=RESULT, rtol=0):
    assert (loaded.model, loaded.state, loaded.names) == (result.model, result.state, result.names)
    np.testing.assert_allclose(loaded.t, result.t, rtol=rtol)
    np.testing.assert_array_equal(loaded._spike_times, result._spike_times)
    for name in result.names:
        np.testing.assert_allclose(loaded[name], result[name], rtol=rtol)


def with_cells(changes):
    return lambda rows: [[changes.get((i, j), cell) for j, cell in enumerate(row)] for i, row in enumerate(rows)]


def with_times(change):
    return lambda rows: [rows[0], *([str(change(float(row[0]))), *row[1:]] for row in rows[1:])]


@given(st.permutations(range(5)), st.permutations(range(12)))
def test_columns_and_rows_may_be_in_any_order(edited, columns, order):
    assert_same(edited(lambda rows: [[rows[row][column] for column in columns] for row in order]))


HARMLESS = {
    "row numbers": lambda rows: [[str(n or ""), *row] for n, row in enumerate(rows)],
    "another column": lambda rows: [[row[0], "7" if n else "mean (mV)", *row[1:]] for n, row in enumerate(rows)],
    "a copy of a column": lambda rows: [[*row, row[1]] for row in rows],
    "a remark": lambda rows: [*rows[:3], [*rows[3], "peak"], *rows[4:]],
    "a heading": lambda rows: [["Run 3", "2024"], ["# mine"], [], *rows],
    "empty rows": lambda rows: [each for row in rows for each in (row, [""] * 5)],
    "a comment": lambda rows: [*rows[:3], ["# the peak"], *rows[3:]],
    "capitals": with_cells({(0, 0): "T [ms]", (0, 1): "V[0] (mV)"}),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_an_edit_that_leaves_no_doubt(edited, change):
    assert_same(edited(HARMLESS[change]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [row[:3] for row in rows], r"line 1: no column has the title 'na\.m\[1\]'"),
        (lambda rows: [row[1:] for row in rows], r"line 1: no column has the title 't \(ms\)'"),
        (lambda rows: [[*row[:2], row[1], *row[3:]] for row in rows], r"line 1: no column has the title 'v\[1\]"),
        (lambda rows: [[*row, row[2] if n else row[1]] for n, row in enumerate(rows)], "line 1: 2 columns have"),
        (with_cells({(0, 1): "a", (0, 2): "b"}), "line 1: no column has the title"),
        (with_cells({(0, 1): "v[0] (V)"}), "line 1: .* not in the unit of"),
        (with_cells({(0, 1): "v minus mean (mV)"}), r"line 1: no column has the title 'v\[0\]"),
        (with_cells({(0, 0): "t (s)"}), "line 1: .* not in the unit of"),
        (with_cells({(0, 3): "na.m[0] (%)"}), "line 1: .* not in the unit of"),
        (lambda rows: rows[1:], "line 1: expected the titles"),
        (lambda rows: [], "the table is missing"),
        (lambda rows: rows[:1], "0 rows of samples, not 11"),
        (lambda rows: [rows[0], *rows[2:]], "line 2: .*10 rows of samples, not 11"),
        (lambda rows: rows[:-1], "line 11: .*last time is 4.5 ms"),
        (lambda rows: rows[:4] + rows[5:], "line 5: .*from 1 to 2 ms"),
        (lambda rows: rows[:4] + rows[3:], "line 5: .*also on line 4"),
        (lambda rows: [*rows[:4], rows[3], *rows[5:]], "line 5: the time 1 ms is also on line 4"),
        (lambda rows: [rows[0], *rows[2:], ["5.5", *rows[1][1:]]], "line 12: the last time is 5.5"),
        (lambda rows: [*rows, ["mean", "1", "1", "1", "1"]], "line 13: expected a number"),
        (lambda rows: [*rows[:3], rows[3][:-1], *rows[4:]], "line 4: expected a row of 5 columns"),
        (lambda rows: [*rows[:3], ["1", *rows[3]], *rows[4:]], "line 4: expected a row of 5 columns"),
        (with_times(lambda t: t / 1000), "line 12: the last time is 0.005"),
        *((with_cells({(3, j): x}), "line 4: expected a number") for x in ("", "NA", "nan", "#N/A") for j in (0, 2)),
    ],
)
def test_an_edit_in_doubt_is_named(edited, change, message):
    with pytest.raises(hh.FormatError, match=rf"run\.csv.*{message}.*undo the edit"):
        edited(change)


@pytest.mark.parametrize(("delimiter", "point"), [(",", "."), (";", ","), ("\t", "."), (",", ",")])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_file_saved_again_by_a_spreadsheet(tmp_path, delimiter, point, quoting):
    original = Path(__file__).parent / "saved" / "result-1.csv"
    titles, *rows = csv.reader(original.read_text().splitlines())
    rows = [
        row + [""] * (len(titles) - 1) if row[0][0] == "#" else [f"{float(x):.9G}".replace(".", point) for x in row]
        for row in rows
    ]
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows([titles, *rows])
    (path := tmp_path / ("run.txt" if delimiter == "\t" else "run.csv")).write_bytes(
        text.getvalue().encode("utf-8-sig")
    )
    assert_same(hh.load_result(path), hh.load_result(original), rtol=1e-8)


def test_joined_files_and_lost_comments_are_named(tmp_path):
    text = (Path(__file__).parent / "saved" / "result-1.csv").read_text()
    lines = text.splitlines(keepends=True)
    for content, message in (
        (text + text, "line 29: a second result"),
        ("".join(lines[:-1]), "line 13: the comment lines .* cut short"),
        ("".join(lines[:13] + lines[14:]), "line 13: "),
    ):
        (tmp_path / "run.csv").write_text(content)
        with pytest.raises(hh.FormatError, match=message):
            hh.load_result(tmp_path / "run.csv")


def test_a_table_of_spikes_must_agree_with_the_spikes_saved(edited):
    assert_same(edited(lambda rows: [row[::-1] for row in (rows[0], *rows[:0:-1])], SPIKES), SPIKES)
    for change, line in ((lambda rows: rows[:2] + rows[3:], 3), (with_cells({(1, 1): "1.0"}), 2)):
        with pytest.raises(hh.FormatError, match=f"line {line}: .* spikes saved: expected train 0 at"):
            edited(change, SPIKES)


def test_results_at_the_edges_come_back(edited):
    with pytest.raises(hh.SimulationError) as failure:
        hh.simulate(SQUID, hh.CurrentDensity([0, -1e6]), duration=5)
    failed = failure.value.result
    assert not np.isfinite(failed.v).all()
    np.testing.assert_array_equal(edited(list, failed).v, failed.v)

    simulation = hh.Simulation(SQUID)
    simulation.run(3.3)
    for result in (simulation.run(0.025), hh.simulate(SQUID, duration=1, record=())):
        assert_same(edited(list, result), result)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [("trace/v", np.transpose, "trace/v has the shape"), ("t", np.flip, "times do not increase")],
)
def test_an_archive_with_a_rearranged_array_is_refused(tmp_path, name, change, message):
    RESULT.save(path := tmp_path / "run.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises(hh.FormatError, match=message):
        hh.load_result(path)


@pytest.mark.parametrize("every", [0.3, 0.6, 0.975])
def test_a_last_sample_off_the_grid_comes_back(edited, every):
    result = hh.simulate(SQUID, duration=1, every=every)
    assert_same(edited(list, result), result)
    late = with_cells({(len(result.t), 0): "2"})
    for change in (lambda rows: rows[:-1], lambda rows: rows[:-2] + rows[-1:], late):
        with pytest.raises(hh.FormatError, match="undo the edit"):
            edited(change, result)


def test_a_definition_may_be_nan_in_a_finite_run(edited):
    model = SQUID.add(hh.Mechanism("own", define={"level": "log(v)"}))
    result = hh.simulate(model, duration=1, record=["v", "own.level"])
    assert np.isnan(edited(list, result)["own.level"]).all()
    with pytest.raises(hh.FormatError, match="line 4: expected a number in the column 'v"):
        edited(with_cells({(3, 1): "nan"}), result)


def test_multiline_remark_adds_no_row(edited):
    assert_same(edited(lambda rows: [*rows[:3], [*rows[3], '"peak\n9,9,9,9,9"'], *rows[4:]]))


def test_rows_of_a_wide_batch_have_no_length_limit(edited):
    result = hh.simulate(SQUID, hh.CurrentDensity(np.linspace(0, 1, 7000)), duration=0.05, dt=0.025)
    assert_same(edited(list, result), result)


def test_a_quote_that_swallows_a_long_row(edited):
    with pytest.raises(hh.FormatError, match=r"run\.csv"):
        edited(with_cells({(3, 1): '"' + "1," * 100_000}))


@pytest.mark.parametrize("missing", ["nan", ""])
def test_spike_row_of_a_failed_train_matches_nan(tmp_path, missing):
    document = '# {"format": "result", "samples": 0}'
    (path := tmp_path / "run.csv").write_text(f"train,spike (ms),failed\n0,2.5,0\n1,{missing},1\n{document}\n")
    ResultTable(path).check_spikes(np.array([[0, 1], [2.5, np.nan]]))
    with pytest.raises(hh.FormatError, match=r"line 3: .* expected train 1 at 4 ms"):
        ResultTable(path).check_spikes(np.array([[0, 1], [2.5, 4]]))
