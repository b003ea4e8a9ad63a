import math
import sys
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh
from hhcore import read_morphology

pytestmark = pytest.mark.filterwarnings("error")

DENDRITE = """\
( (Color Red) (Dendrite)  ; Hönig's (first
  (10 0 0 2)
  (110 0 0 2)
  (
    (110 30 0 1)
  |
    (110 -40 0 1)
  )
)
"""
DENDRITE_AREA = math.pi * (200 + 70)
SOMA = '("CellBody" (CellBody) (0 0 0 10))\n'  # a sphere of 100π µm²
STICK = "(5 0 0 1)\n(105 0 0 1)\n"  # as much again


def outline(radius, z=0, x=0):
    angles = np.linspace(0, 2 * np.pi, 200)
    points = "".join(f"({x + 1.01 * radius * np.cos(a):.4f} {radius * np.sin(a):.4f} {z} 0)\n" for a in angles)
    return f'("CellBody" (Color RGB (255, 0, 0)) (CellBody)\n{points})\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sections")


@pytest.fixture(scope="module")
def read(folder):
    def read(text, name="cell.asc", encoding="utf-8", **options):
        (folder / name).write_text(text, encoding=encoding)
        return read_morphology(folder / name, **options)

    return read


def test_a_round_outline_is_a_sphere(read, capfd):
    cell = read(outline(10) + DENDRITE)
    assert cell.regions == ("soma", "basal", "basal", "basal")
    assert cell.attachments[1:].tolist() == [0.5, 1, 1]
    assert cell.lengths[1:].tolist() == [100, 30, 40]
    assert cell.area - DENDRITE_AREA == pytest.approx(400 * math.pi, rel=0.06)  # its ends are cut off
    assert (cell.locate(0), cell.locate(1)) == ((1, 0), (1, 1))
    assert capfd.readouterr() == ("", "")


def test_a_stack_of_outlines_is_a_chain_of_discs(read):
    cell = read(outline(10, z=0) + DENDRITE + outline(10, z=8))
    assert cell.lengths[0] == pytest.approx(8)
    assert cell.area - DENDRITE_AREA == pytest.approx(math.pi * 20.1 * 8, rel=1e-3)


def test_a_soma_or_a_neurite_alone(read):
    assert read('("Soma" (0 0 0 10))').area == pytest.approx(100 * math.pi)
    assert read(DENDRITE).area == pytest.approx(DENDRITE_AREA)


def test_encoding_and_name_make_no_difference(read):
    text = "; V3 text file\n" + outline(10) + DENDRITE
    assert read(text, "CELL.ASC", "cp1252") == read(text, "cell.txt", "utf-16") == read(text)


@pytest.mark.parametrize(
    "extra",
    [
        "(ImageCoords)",
        '(Sections S1 "slice (1" 3 100 0)',
        '("Pia" (Closed) (0 0 0 1) (900 0 0 1) (0 900 0 1))',
        '(Cross (Color Red) (Name "Soma") (1 2 3 4))',
        '(FilledUpTriangle3 (Color RGB (1, 2, 3)) (Set "boutons") (1 2 3) (4 5 6))',
        '((Color Red) (Font "Sans" 12) (1 2 3) "<-- a note")',
        '(Description "two\nlines")',
    ],
)
def test_what_is_not_the_cell_is_ignored(read, extra):
    cell = outline(10) + DENDRITE
    assert read(extra + cell) == read(cell + extra) == read(cell)


@pytest.mark.parametrize(
    "heading", ["", "(Color Red)", "(Color RGB (0, 9, 0))", '(Set "dendrites")', '(Name "a")', "(Neurite)", "(Dendrit)"]
)
def test_a_tree_without_a_type_is_kept(read, heading):
    with pytest.warns(UserWarning, match=r'line 2: this tree has no type, and is read as the region "0"'):
        cell = read(f"{SOMA}({heading}\n{STICK})")
    assert cell.regions == ("soma", "0")
    assert cell.area == pytest.approx(200 * math.pi)


def test_a_contour_that_forks_is_a_tree(read):
    with pytest.warns(UserWarning, match="line 1: this tree has no type"):
        assert read(DENDRITE.replace("(Color Red) (Dendrite)", '"traced"')).area == pytest.approx(DENDRITE_AREA)


@pytest.mark.parametrize(
    ("tree", "region"),
    [
        ("((DENDRITE) {})", "basal"),
        ("((Basal) {})", "basal"),
        ("((Apical Dendrite) {})", "apical"),
        ("(( axon ; a comment\n) {})", "axon"),
        ("(Axon {})", "axon"),
        ("({} (Axon))", "axon"),
        ('("Soma" (Axon) {})', "axon"),
        ('((Axon) (Set "a") (zSmear 1.0 1.0) (Color RGB (1, 2, 3)) {} Normal)', "axon"),
        ('(Set "a" ((Axon) {}))', "axon"),
        ("(((Axon) {}))", "axon"),
        ("((Axon) ({}))", "axon"),
        ("((Axon) (5 0 0 1) ((Color Red) {} | ))", "axon"),
        ("((Dendrite) (5 0 0 1) ((Axon) {}))", "axon"),
    ],
)
def test_a_tree_is_read_however_it_is_tagged(read, tree, region):
    cell = read(SOMA + tree.format(STICK))
    assert cell.regions == ("soma", region)
    assert cell.area == pytest.approx(200 * math.pi)


@pytest.mark.parametrize("heading", ['"Cell Body"', '"soma_2"', '"Soma contour"', "(Cell Body)", "(Soma)", "CellBody"])
def test_the_soma_is_read_however_it_is_tagged(read, heading):
    assert read(f"({heading} (0 0 0 10))") == read(SOMA)


@pytest.mark.parametrize(
    "points",
    [
        "(5, 0, 0, 1) (105, 0, 0, 1)",
        "(5,0,0,1),(105,0,0,1)",
        "(5. +0 .0 1 S1) (1.05E+2 0 0 1, S_2)",
        "(5 0 ; x and y\n 0 1) (105 0 0 1) Incomplete (Dot (1 2 3 4))",
    ],
)
def test_points_are_read_however_they_are_spelt(read, points):
    assert read(f"{SOMA}((Axon) {points})") == read(f"{SOMA}((Axon) {STICK})")


def test_decimal_commas_are_asked_for(read):
    text = SOMA + "((Axon) (5,0 0,0 0,0 1,0) (105,0 0,0 0,0 1,0))"
    with pytest.raises(hh.FormatError, match=r"line 2: .*decimal=','"):
        read(text)
    assert read(text, decimal=",").area == pytest.approx(200 * math.pi)


@pytest.mark.parametrize("heading", ["(Dendrite)", "(CellBody)", "(Color Red)"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    "damaged",
    [
        "(x 0 0 1)",
        "(l05 0 0 1)",
        "(nan nan nan nan)",
        "(abc 0 0 1)",
        "(5 0)",
        "(5 0 0 1 6 0 0 1)",
        "5 0 0 1",
        "()",
        "(-|5 0 0 1)",
    ],
)
def test_a_damaged_point_is_refused_wherever_it_is(read, heading, place, damaged):
    points = ["(5 0 0 1)", "(9 9 0 1)"]
    points.insert(place, damaged)
    with pytest.raises(hh.FormatError, match=f"line {place + 2}: "):
        read("\n".join([f"({heading}", *points, ")"]))


@pytest.mark.parametrize(
    ("inside", "outside", "cause"),
    [
        ("<(6 1 0 1)>", "", "line 3: this spine is left out"),
        ('< (Class 4 "none") (6 1 0 1) > <(7 1 0 1)>', "", "line 3: this spine .*has 2 like it"),
        ("(Varicosity (6 1 0 1) (7 1 0 1))", "", "line 3: the points of this list are left out"),
        ("", "(Neurite (6 1 0 1) (70 1 0 1))", "line 5: the points of this list are left out"),
        ("", '("Dendrite 2" (6 1 0 1) (70 1 0 1))', "line 5: this contour is left out"),
        ("", '("Layer 5 cell" (Closed) (6 1 0 1) (7 1 0 1) (7 9 0 1))', "line 5: this contour is left out"),
        ("", "((Closed) (6 1 0 1) (7 1 0 1) (7 9 0 1))", "line 5: this contour is left out"),
    ],
)
def test_what_may_be_membrane_is_not_left_out_in_silence(read, inside, outside, cause):
    with pytest.warns(UserWarning, match=cause):
        cell = read(f"{SOMA}((Dendrite) (5 0 0 1)\n{inside}\n(105 0 0 1))\n{outside}")
    assert cell.area == pytest.approx(200 * math.pi)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{SOMA}((Dendrite) (Apical) {STICK})", "line 2: this tree has tags of several types"),
        (f'("Outline" (Closed) (0 0 0 1) (9 0 0 1) (9 9 0 1))\n((Dendrite) {STICK})', "line 1: the file has no soma"),
        ("((CellBody) (0 0 0 1)\n(9 0 1) (9 9 0 1))", r"line 2: expected \(x y z diameter\)"),
    ],
    ids=range(3),
)
def test_ambiguous_geometry_is_rejected(read, text, cause):
    with pytest.raises(hh.FormatError, match=cause):
        read(text)


@st.composite
def sections(draw, depth=0):
    """The text of a branch and its daughters, on a coarse grid so that points often coincide."""
    place = st.integers(0, 2).map(lambda x: 10.1 * x)
    text = "".join(
        f"({draw(place)} {draw(place)} 0 {draw(st.integers(1, 2))})\n" for _ in range(draw(st.integers(1, 3)))
    )
    daughters = draw(st.lists(sections(depth + 1), max_size=3)) if depth < 3 else []
    return text + (f"({'|'.join(daughters)})" if daughters else "Normal\n")


@given(st.lists(sections(), min_size=1, max_size=3))
def test_trees_and_their_ids_are_as_morphio_reads_them(read, folder, trees):
    morphio = pytest.importorskip("morphio")
    cell = read(outline(10) + "".join(f"((Axon) (-5 0 0 1) {tree})\n" for tree in trees))
    expected = morphio.Morphology(folder / "cell.asc", warning_handler=morphio.WarningHandlerCollector())
    assert cell.samples[:, 0].tolist() == list(range(len(expected.points)))
    _, branches, fractions = cell.samples.T
    assert cell._measure(branches.astype(int), fractions).point[:, :3] == pytest.approx(expected.points, abs=1e-5)
    length = sum(np.linalg.norm(np.diff(section.points, axis=0), axis=1).sum() for section in expected.sections)
    assert cell.lengths[1:].sum() == pytest.approx(length)


@given(st.integers(0, len(SOMA + DENDRITE)), st.integers(0, 5), st.text('019 \n,;."()<>|-ex', max_size=4))
def test_a_damaged_file_loads_or_is_refused(read, start, length, damage):
    warnings.simplefilter("ignore", UserWarning)
    text = SOMA + DENDRITE
    try:
        assert read(text[:start] + damage + text[start + length :]).area > 0
    except hh.FormatError as error:
        assert "cell.asc" in str(error)


def test_a_number_may_begin_with_its_point(read):
    assert read(DENDRITE.replace(" 1)", " .5)")).area == pytest.approx(math.pi * (200 + 35))


def test_the_options_apply(read):
    assert read(DENDRITE, scale=2, min_radius=2).area == pytest.approx(math.pi * 4 * 340)
    assert read(DENDRITE * 2, drop_fragments=True).area == pytest.approx(DENDRITE_AREA)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DENDRITE.replace("110 0 0", "110 x 0"), r"line 3: expected \(x y z diameter\), found .\(110 x 0 2\)"),
        (outline(10) + DENDRITE.replace("110 0 0", "110 x 0"), "line 205: expected"),
        (DENDRITE[:-3], "line 1: .*never closed"),
        (DENDRITE + ")", "line 10: .*closes nothing"),
        ("(" * 100_000, "nested"),
        ('("CellBody"\n(1 2))', r"line 2: expected \(x y z diameter\)"),
        ('("CellBody" (1 2 nan 1))', "not finite"),
        ('("CellBody" (1 2 3 0))', "the soma has a radius of 0"),
        (outline(10) + outline(10, x=100), "do not lie over one another"),
        (DENDRITE * 2, "drop_fragments"),
        ("(Sections)", "neither a soma nor neurites"),
        (f'("Contour 1"\n{STICK})', r"line 1: the file has no soma.*tag it \(CellBody\)"),
        (f"((Dendrite) (0 0 0 1))\n{STICK}", "line 2: this point is outside every tree"),
        (f"((Dendrite) (0 0 0 1) ((0 9 0 1) | (0 -9 0 1))\n{STICK})", "line 2: this point follows the end"),
        (f"((Dendrite) (0 0 0 1) ((0 9 0 1) Normal\n{STICK}))", "line 2: this point follows the end"),
        (f"((Dendrite) (0 0 0 1)\n| {STICK})", "line 2: this bar is outside every fork"),
        (f"((Dendrite) (0 0 0 1)\n<(1 1 0 1)\n{STICK})", r"line 5: found \) while the < of line 2 is open"),
        (f'((Dendrite) (Name "a)\n{STICK}(Name b") (200 0 0 1))', "line 1: this quotation mark is not closed"),
        (f"((CellBody) (Dendrite)\n{STICK})", "line 1: this outline of the soma holds a tree"),
        (f"((Dendrite)\n{STICK}{SOMA})", "line 4: this outline of the soma is inside another list"),
        (f"((Dendrite)\n{STICK}(200 0 0 0))", "line 4: sample 2 has a radius of 0"),
    ],
    ids=range(21),
)
def test_a_bad_file_is_named(read, text, cause):
    with pytest.raises(hh.FormatError, match=rf"cell\.asc.*{cause}"):
        read(text)


def test_hdf5_gives_the_same_cell(read, folder, capfd):
    morphio = pytest.importorskip("morphio")
    from_text = read(outline(10) + DENDRITE)
    morphio.mut.Morphology(folder / "cell.asc").write(str(folder / "cell.h5"))
    from_hdf5 = read_morphology(folder / "cell.h5")
    assert from_hdf5.regions == from_text.regions
    assert from_hdf5.area == pytest.approx(from_text.area, rel=1e-4)
    with pytest.raises(hh.FormatError, match=r"other\.h5: MorphIO"):
        read("not HDF5", "other.h5")
    assert capfd.readouterr() == ("", "")


def test_a_damaged_size_that_exhausts_memory_is_a_format_error(read, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("morphio"), "Morphology", Mock(side_effect=MemoryError("std::bad_alloc")))
    with pytest.raises(hh.FormatError, match="bad_alloc"):
        read("", "cell.h5")


def test_only_hdf5_needs_morphio(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "morphio", None)
    assert read(DENDRITE).area == pytest.approx(DENDRITE_AREA)
    with pytest.raises(ImportError, match=r"hhcore\[morphology\]"):
        read("", "cell.h5")
