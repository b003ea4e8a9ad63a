import math
import time
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh
from hhcore import read_morphology

pytestmark = pytest.mark.filterwarnings("error")

PI = math.pi
CELL = """\
1 1 0 0 0 5 -1
2 3 5 0 0 1 1
3 3 105 0 0 1 2
4 3 105 30 0 1 3
5 3 105 -40 0 1 3
6 2 -5 0 0 0.5 1
7 2 -55.5 0 0 0.5 6
"""
CELL_AREA = PI * (100 + 2 * 170 + 50.5)
ROWS = CELL.splitlines()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("swc") / "cell.swc"

    def read(content, *scale, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_morphology(path, *scale, **options)

    return read


def text_of(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def position(morphology, sample_id):
    branch, fraction = morphology.locate(sample_id)
    return morphology._measure(np.array([branch]), np.array([fraction])).point[0, :3]


def test_a_small_cell(read):
    cell = read(CELL)
    assert cell.regions == ("soma", "basal", "basal", "basal", "axon")
    assert cell.parents.tolist() == [-1, 0, 1, 1, 0]
    assert cell.attachments[1:].tolist() == [0.5, 1, 1, 0.5]
    assert cell.lengths.tolist() == [10, 100, 30, 40, 50.5]
    assert cell.area == pytest.approx(CELL_AREA)
    assert [cell.locate(sample) for sample in (1, 2, 3, 5)] == [(0, 0.5), (1, 0), (1, 1), (3, 1)]


SAME_CELL = {
    "tabs": CELL.replace(" ", "\t"),
    "tabs and spaces": CELL.replace(" ", " \t", 9),
    "commas": CELL.replace(" ", ", "),
    "decimal commas": CELL.replace(".", ","),
    "semicolons": CELL.replace(" ", ";").replace(".", ","),
    "quoted cells": "".join('"' + row.replace(" ", '","') + '"\n' for row in ROWS),
    "quoted rows": "".join(f'"{row}"\n' for row in ROWS),
    "utf-16": ("# µm\n" + CELL).replace("\n", "\r\n").encode("utf-16"),
    "latin-1": ("# Hönig\n" + CELL).replace("\n", "\r").encode("latin-1"),
    "comments": "# a\n\n" + CELL.replace("\n", " # b\n  # c\n\n"),
    "extra columns": CELL.replace("\n", " 0.25 left\n"),
    "words after some rows": CELL.replace("\n", " a tip\n", 5),
    "titles": "Cell 3, traced in 2019\nn type x y z r parent\n" + CELL + "End of file\n",
    "ids as floats": "".join(" ".join(f"{float(x):.18e}" for x in row.split()) + "\n" for row in ROWS),
    "minus signs": CELL.replace("-", "\N{MINUS SIGN}"),
    "unsorted": "\n".join(reversed(ROWS)),
    "parent 0": CELL.replace("-1\n", "0\n"),
    "reordered": "parent radius z y x type id\n" + text_of(row.split()[::-1] for row in ROWS),
    "data frame with tabs": "\tid\ttype\tx\ty\tz\tr\tparent\n"
    + "".join(f"{n} {row}\n" for n, row in enumerate(ROWS)).replace(" ", "\t"),
    "reordered in a comment": "# parent radius z y x type id\n" + text_of(row.split()[::-1] for row in ROWS),
    "data frame": ",node_id,label,x,y,z,radius,parent_id\n"
    + "".join(f"{n},{row.replace(' ', ',')}\n" for n, row in enumerate(ROWS)),
}


@pytest.mark.parametrize("form", SAME_CELL)
def test_the_same_cell_saved_another_way(read, form):
    assert read(SAME_CELL[form]) == read(CELL)


@pytest.mark.parametrize(
    ("soma", "length", "area"),
    [
        ("1 1 0 0 0 5 -1", 10, 100 * PI),
        ("1 1 0 0 0 5 -1\n2 1 0 0 0 4 1", 10, 100 * PI),
        ("1 1 0 0 0 5 -1\n2 1 0 -5 0 5 1\n3 1 0 5 0 5 1", 10, 100 * PI),
        ("1 1 0 0 0 5 -1\n2 1 0 -4.98 0 5 1\n3 1 0 4.97 0 5 1", 10, 100 * PI),
        ("1 1 0 0 0 5 -1\n2 1 0 -4 0 5 1\n3 1 0 5 0 5 1", 9, 90 * PI),
        ("1 1 0 0 0 5 -1\n2 1 0 20 0 5 1", 20, 200 * PI),
        ("1 1 0 0 0 2 -1\n2 1 4 0 0 5 1\n3 1 8 0 0 2 2", 8, 70 * PI),
    ],
)
def test_somata(read, soma, length, area):
    cell = read(soma)
    assert cell.regions == ("soma",)
    assert (cell.lengths[0], cell.area) == pytest.approx((length, area))


def test_where_neurites_join_a_long_soma(read):
    soma = [(n + 1, 1, 10 * n, 0, 0, 5, n or -1) for n in range(4)]
    stems = [(5, 2, -10, 0, 0, 1, 1), (7, 3, 10, 10, 0, 1, 2), (9, 4, 40, 0, 0, 1, 4)]
    tips = [(6, 2, -30, 0, 0, 1, 5), (8, 3, 10, 30, 0, 1, 7), (10, 4, 60, 0, 0, 1, 9)]
    cell = read(text_of(soma + stems + tips))
    assert cell.attachments[1:].tolist() == [0, 0.5, 1]
    assert cell.lengths.tolist() == [30, 30, 20, 30]  # membrane joins a neurite to the ends only
    assert cell.area == pytest.approx(PI * (300 + 160))


def test_a_stem_of_one_sample_starts_at_the_centre(read):
    stick = "1 1 0 0 0 5 -1\n2 3 100 0 0 1 1\n"
    assert read(stick).lengths.tolist() == [10, 100]
    assert read(stick + "3 3 100 20 0 1 2\n4 3 100 -20 0 1 2").lengths.tolist() == [10, 100, 20, 20]


def test_a_soma_that_is_not_the_root(read):
    rooted_at_axon_tip = "\n".join(["1 1 0 0 0 5 6", *ROWS[1:5], "6 2 -5 0 0 .5 7", "7 2 -55.5 0 0 .5 -1"])
    assert read(rooted_at_axon_tip) == read(CELL)


def test_no_soma_and_custom_types(read):
    cell = read("0 0 0 0 0 1 -1\n1 12 0 0 0 1 0\n2 7 30 0 0 1 1\n3 7 0 40 0 1 0")
    assert (cell.regions, cell.lengths.tolist()) == (("7", "7"), [30, 40])
    assert cell.attachments[1] == 0
    assert cell.locate(0) == cell.locate(1) == (0, 0)


def test_a_branch_without_length_is_merged(read):
    cell = read(CELL + "8 3 105 0 0 1 3\n9 3 125 0 0 1 8\n10 3 105 0 10 1 8")
    assert cell.parents.tolist() == [-1, 0, 1, 1, 0, 1, 1]
    assert cell.locate(8) == (1, 1)
    assert cell.area == pytest.approx(CELL_AREA + 60 * PI)


def test_fork_and_end_labels_are_not_regions(read):
    labelled = CELL.replace("3 3 ", "3 5 ").replace("4 3 ", "4 6 ").replace("5 3 ", "5 6 ")
    assert read(labelled.replace("7 2 ", "7 6 ")) == read(CELL)
    assert set(read(labelled).regions) == {"soma", "basal", "axon", "5", "6"}


def test_zero_radii(read):
    flat = CELL.replace(" 0.5 ", " 0 ")
    with pytest.raises(hh.FormatError, match=r"line 6: sample 6 has a radius of 0 .*min_radius="):
        read(flat)
    assert read(flat, min_radius=0.5) == read(CELL)


def test_several_roots(read):
    fragment = text_of((n, 2, n, 90, 0, 1, n - 1 if n > 10 else -1) for n in range(10, 30))
    with pytest.raises(hh.FormatError, match=r"line 1: .*2 roots; drop_fragments=True .* 7 of the 27"):
        read(fragment + CELL)
    assert read(fragment + CELL, drop_fragments=True) == read(CELL)
    assert read(fragment + "\n".join(["1 3 0 0 0 5 -1", *ROWS[1:]]), drop_fragments=True).lengths == [19]


def in_units_of(size, radii=None):
    rows = np.array([row.split() for row in ROWS], dtype=float)
    rows[:, 2:6] /= [size, size, size, radii or size]
    return text_of(rows)


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ('# Meta: {"id": "1", "name": "source", "units": "8 nanometer"}', 0.008),
        ("# Units: nm", 0.001),
        ("# original units: nm\n# units = µm", 1),
        ("# voxel size, units nm: 4 4 40\n# SCALE 1.13 1.13 4.0", 1),
        ("# length_unit=nm", 0.001),
        ("# spatialUnits: nano-metres", 0.001),
        ("# id type x(nm) y(nm) z(nm) radius(nm) parent", 0.001),
        ("id type x_nm y_nm z_nm radius_nm parent", 0.001),
        ("# units: m", 1e6),
        ("# units: cm", 1e4),
        ("# units: Å", 1e-4),
        ("# units: Âµm", 1),
        ("# units: ?m", 1),
        ("# units: 0,5 um", 0.5),
        ("# slice thickness 0.3, units: mm\n# units: nm", 0.001),
        ('# Meta: {"stack": {"units": "mm"}, "units": "1 nanometer"}', 0.001),
        ('# Meta: {"units": "1 dimensionless"}', 1),
        ("# SOMA_AREA 0.000314 (unit: mm)", 1),
        ("# slice thickness 0.3, units: mm", 1),
        ("# total length in mm: 0.22", 1),
        ("# radius: 500 nm", 1),
        ("# soma radius 5 um\n# All positions and radii in microns", 1),
        ("# scale bar 2 mm, laser 488 nm, 4 mM KCl", 1),
    ],
)
def test_the_header_states_the_unit(read, header, size):
    assert read(f"{header}\n{in_units_of(size)}").area == pytest.approx(CELL_AREA)
    assert read(f"{header}\n{CELL}", 2).area == pytest.approx(4 * CELL_AREA)


@pytest.mark.parametrize(
    "header",
    [
        "# coordinate units: um\n# radius units: nm",
        "# units: um\n# radius units: nm",
        "# radius_unit = nm",
        "id type x[um] y[um] z[um] r[nm] parent",
    ],
)
def test_coordinates_and_radii_may_have_units_of_their_own(read, header):
    assert read(f"{header}\n{in_units_of(1, radii=0.001)}").area == pytest.approx(CELL_AREA)


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("# All positions and radii in millimetres", 1000),
        ("# coordinates in units of 8 nm", 0.008),
        ("# cell 3, units: 0.5 um", 0.5),
        ("# 1 unit = 0.5 microns", 0.5),
        ("# x, y, z in pixels", 0.5),
        ("# traced in nanometres", 0.001),
        ("# Neuron 12 from CATMAID, units: nm", 0.001),
        ("# units: voxels", 0.5),
        ("# units: 4 4 40 nm", 0.004),
        ("# units: 0 nm", 1),
        ("# units: furlongs", 1),
        ("# units: mm", 1),
        ("", 0.001),
        ("", 0.008),
        ("", 1000),
    ],
)
def test_ambiguous_unit_or_implausible_size_requires_scale(read, header, size):
    text = f"{header}\n{in_units_of(size)}"
    with pytest.raises(hh.FormatError, match="give scale="):
        read(text)
    assert read(text, size).area == pytest.approx(CELL_AREA)


@pytest.mark.parametrize(
    "titles",
    [
        "id type x y z diameter parent",
        "# id type x y z d parent",
        "# columns: id, type, x, y, z, diameter, parent",
        "# n,T,x,y,z,Diam (um),P\n# traced in 2019",
    ],
)
def test_column_titled_diameter_is_read_as_a_diameter(read, titles):
    assert read(f"{titles}\n{in_units_of(1, radii=0.5)}").area == pytest.approx(CELL_AREA)


@pytest.mark.parametrize("header", ["# column 6 holds the diameter", "vertex kind x y z diameter mother"])
def test_diameter_in_an_unrecognised_header_is_rejected(read, header):
    with pytest.raises(hh.FormatError, match="line 1: the header mentions diameters"):
        read(f"{header}\n{CELL}")


def test_comment_about_a_diameter_is_ignored(read):
    assert read("# soma diameter 10 um\n" + CELL) == read(CELL)


@pytest.mark.parametrize("count", [3, 4, 12, 48])
def test_soma_drawn_as_an_outline_requires_the_soma_argument(read, count):
    angles = np.linspace(0, 2 * PI, count, endpoint=False)
    ring = text_of((n + 1, 1, 8 * np.cos(a), 8 * np.sin(a), 0, 0.5, n or -1) for n, a in enumerate(angles))
    with pytest.raises(hh.FormatError, match=r"line 1: .*soma='outline'.*soma='chain'"):
        read(ring)
    assert read(ring, soma="chain").area == pytest.approx(PI * (count - 1) * 16 * np.sin(PI / count))


def test_circular_outline_becomes_a_sphere_with_neurites_at_its_middle(read):
    angles = np.linspace(0, 2 * PI, 48, endpoint=False)
    ring = text_of((n + 1, 1, 8 * np.cos(a), 8 * np.sin(a), 0, 0, n or -1) for n, a in enumerate(angles))
    cell = read(ring + "50 3 8 0 0 1 1\n51 3 108 0 0 1 50\n52 2 -8 0 0 1 25\n53 2 -58 0 0 1 52", soma="outline")
    assert cell.regions == ("soma", "basal", "axon")
    assert cell.attachments[1:] == pytest.approx([0.5, 0.5])
    assert cell.lengths[1:] == pytest.approx([100, 50])
    assert cell.area - 300 * PI == pytest.approx(4 * PI * 8**2, rel=0.06)


@pytest.mark.parametrize(
    ("row", "line", "cause"),
    [
        ("4 3 105 30 0 1 99", 4, "parent of sample 4, 99, is not in the file"),
        ("4 3 105 30 0 1 4", 4, "cycle"),
        ("2 3 5 0 0 1 4", 2, "cycle"),
        ("1 1 0 0 0 5 7", 1, "cycle"),
        ("4 3 nan 30 0 1 3", 4, "finite number in column 2"),
        ("4 3 105 30 0 1.#INF 3", 4, "finite number in column 5"),
        ("4 3 1e999 30 0 1 3", 4, "finite number"),
        ("4 3 1e300 30 0 1 3", 4, "beyond"),
        ("4 3 105 30 0 1e308 3", 4, "beyond"),
        ("4 3 105 30 0 -1 3", 4, "min_radius"),
        ("3 3 105 30 0 1 3", 4, "id 3 is already used on line 3"),
        ("4.5 3 105 30 0 1 3", 4, "id must be a whole number"),
        ("1 1 O 0 0 5 -1", 1, "found 'O'"),
        ("1 1 0 0", 1, "expected 7 columns, found 4"),
        ("7 2 -55", 7, "expected 7 columns, found 3"),
    ],
)
def test_a_bad_row_is_named(read, row, line, cause):
    with pytest.raises(hh.FormatError, match=rf"cell\.swc, line {line}: .*{cause}"):
        read("\n".join([*ROWS[: line - 1], row, *ROWS[line:]]))


@pytest.mark.parametrize("place", [0, 3, 7])
@pytest.mark.parametrize(
    "row", ["x 3 45 0 0 1 3", "id8 3 45 0 0 1 3", "x y 45 0 0 1 3", "x 3 45 0 0 1", "8,3,45,0,0,1,3", "NA 3 45 0 0 1 3"]
)
def test_a_damaged_row_is_refused_wherever_it_is(read, place, row):
    with pytest.raises(hh.FormatError, match=f"line {place + 1}: "):
        read("\n".join([*ROWS[:place], row, *ROWS[place:]]))


@pytest.mark.parametrize("row", ["id 3 45", "a b c d e f g", "Total 17 260 -10 0 10 15"])
def test_what_may_remain_of_a_last_row_is_named(read, row):
    with pytest.warns(UserWarning, match="line 8: .* is left out"):
        assert read(CELL + row) == read(CELL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CELL.replace("\n", " "), "line 1: holds more than one sample"),
        (CELL.replace("3\n5", "3 5"), "line 4: this row has 14 numbers where most have 7"),
        (CELL.replace("4 3 105 30 0 1 3", "4 3 105 3 0 5 1 3"), "line 4: this row has 8 numbers where most have 7"),
        (CELL.replace("\n", " 7 8\n", 5), "line 6: this row has 7 numbers where most have 9"),
    ],
    ids=range(4),
)
def test_row_with_an_unusual_count_of_numbers_is_rejected(read, text, cause):
    with pytest.raises(hh.FormatError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of numbers"),
        ("# nothing\n", "no rows of numbers"),
        ("<?xml version='1.0'?>", "read_neuroml"),
        ("1 3 0 0 0 2 -1", "no two samples apart"),
        ("# units: nm\n# units: um\n" + CELL, "line 2: .*scale="),
        ("\n" * 2_000_001, "limit of 2,000,000 lines"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named(read, content, cause):
    with pytest.raises(hh.FormatError, match=cause):
        read(content)


@pytest.mark.parametrize(
    "option",
    [{"scale": 0}, {"scale": "nm"}, {"min_radius": -1}, {"drop_fragments": "no"}, {"decimal": ";"}, {"soma": "ring"}],
)
def test_a_bad_argument(read, option):
    with pytest.raises(hh.ModelError, match=next(iter(option))):
        read(CELL, **option)


def test_a_long_chain_loads_quickly(read):
    text = "".join(f"{n} 3 {n / 50} 0 0 1 {n - 1}\n" for n in range(500_000))
    start = time.process_time()
    chain = read(text)
    assert time.process_time() - start < 10
    assert chain.lengths.tolist() == pytest.approx([9999.98])
    assert chain.locate(250_000) == pytest.approx((0, 0.5), abs=1e-5)


@st.composite
def trees(draw, types):
    """Rows on a coarse grid, so that samples often coincide."""
    place = st.integers(0, 2).map(lambda x: 10 * x)
    return [
        (n, draw(types), draw(place), draw(place), 0, 1, draw(st.integers(0, n - 1)) if n else -1)
        for n in range(draw(st.integers(1, 15)))
    ] + [(99, 3, 50, 50, 0, 1, 0), (100, 3, 60, 50, 0, 1, 99)]


@given(trees(st.integers(2, 3)), st.randoms(use_true_random=False))
def test_a_tree_keeps_its_length_and_its_samples_under_any_numbering(read, rows, random):
    places = {row[0]: row[2:5] for row in rows}
    ids = dict(zip(places, random.sample(range(1000), len(rows)), strict=True)) | {-1: -1}
    cell = read(text_of((ids[n], *rest, ids[up]) for n, *rest, up in random.sample(rows, len(rows))))
    length = sum(math.dist(places[row[0]], places[row[6]]) for row in rows[1:])
    assert cell.area == pytest.approx(2 * PI * length)
    for sample, place in places.items():
        assert position(cell, ids[sample]) == pytest.approx(place, abs=1e-9)


@given(trees(st.integers(1, 3)))
def test_the_soma_is_branch_0_wherever_it_is_in_the_file(read, rows):
    cell = read(text_of(rows), soma="chain")
    assert cell.parents[0] == -1
    assert (cell.regions[0] == "soma") == any(row[1] == 1 for row in rows)
    assert sorted(cell.samples[:, 0]) == [row[0] for row in rows]


@given(st.integers(0, len(CELL)), st.integers(0, 5), st.text('0123456789 \n\t,;."#-e', max_size=6))
def test_a_damaged_file_loads_or_is_refused(read, start, length, damage):
    warnings.simplefilter("ignore", UserWarning)
    try:
        assert read(CELL[:start] + damage + CELL[start + length :]).area > 0
    except hh.FormatError as error:
        assert "cell.swc" in str(error)
