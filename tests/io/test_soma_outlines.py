import itertools
import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import hhcore as hh

pytestmark = pytest.mark.filterwarnings("error")


def ellipse(a, b, z=0.0, start=0.0):
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False) + start
    return np.column_stack([a * np.cos(angles), b * np.sin(angles), z + 0 * angles])


def polygon(*corners):
    return np.column_stack([corners, np.zeros(len(corners))])


def out_of_focus(point, z):
    return ellipse(10, 6, np.where(np.arange(24) == point, z, 0))


OVAL = ellipse(10, 6)
OVAL_AREA = 642.03  # in NEURON
SQUARE = polygon((5, 5), (-5, 5), (-5, -5), (5, -5))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("outlines") / "cell.asc"

    def read(*outlines, pen=0.1, **options):
        rows = ("".join(f"({x:.3f} {y:.3f} {z:.3f} {pen})\n" for x, y, z in points) for points in outlines)
        path.write_text("".join(f'("Soma" (Closed)\n{points})\n' for points in rows))
        return hh.read_morphology(path, **options)

    return read


# The areas that NEURON 9.0.2 gives the same files, read by Import3d_Neurolucida3.
IN_NEURON = {
    "oval": ([OVAL], OVAL_AREA),
    "circle": ([ellipse(8, 8)], 774.05),
    "first point out of focus": ([out_of_focus(0, 15)], 649.32),
    "side out of focus": ([out_of_focus(6, 15)], 642.01),
    "last point out of focus": ([out_of_focus(23, 15)], 645.39),
    "sloping along": ([ellipse(10, 6, 0.5 * OVAL[:, 0])], 706.67),
    "sloping across": ([ellipse(10, 6, 0.2 * OVAL[:, 1])], 642.03),
    "hexagon": ([ellipse(8, 8)[::4]], 688.70),
    "stack": ([ellipse(r, r, z) for r, z in ((4, 0), (8, 3), (9, 6), (5, 9))], 573.45),
    "stack downward": ([ellipse(r, 0.7 * r, -z) for r, z in ((4, 0), (8, 3), (9, 6), (5, 9))], 452.26),
}


@pytest.mark.parametrize("name", IN_NEURON)
def test_a_sound_outline_has_neurons_area(read, name):
    outlines, area = IN_NEURON[name]
    assert read(*outlines).area == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("outlines", "area"),
    [
        ([polygon((10, 0), (0, 6), (-10, 0), (0, -6))], 12 * math.pi * math.hypot(6, 10)),  # two cones; NEURON: 483.92
        ([polygon((0, 12), (-6, -4), (6, -4))], 6 * math.pi * math.hypot(6, 16)),  # a cone; NEURON: 503.81
        ([ellipse(8, 8, z, start=2 * z) for z in range(9)], 128 * math.pi),  # a cylinder; NEURON: 437.62
        ([out_of_focus(12, 40)], OVAL_AREA),  # NEURON: 25.14
    ],
)
def test_closed_polygon_is_used_where_import3d_is_inaccurate(read, outlines, area):
    with pytest.warns(UserWarning, match="line 1: the soma's outline is read as a closed polygon"):
        assert read(*outlines).area == pytest.approx(area, rel=0.01)


def test_outline_tilted_about_its_long_axis_keeps_its_area(read):
    with pytest.warns(UserWarning, match="read as a closed polygon"):
        cell = read(Rotation.from_euler("x", 40, degrees=True).apply(OVAL))
    assert cell.area == pytest.approx(OVAL_AREA, rel=0.02)


@pytest.mark.parametrize("start", range(4))
def test_a_square_is_its_cylinder_from_any_corner(read, start):
    warnings.filterwarnings("ignore", ".*read as a closed polygon")  # whether Import3d collapses turns on rounding
    assert read(np.roll(SQUARE, start, axis=0)).area == pytest.approx(100 * math.pi, rel=0.05)


@given(st.floats(1.2, 4), st.integers(0, 3), st.sampled_from([0, 30, 45, 90, 180]), st.booleans())
def test_a_rectangle_is_near_its_cylinder_however_it_is_traced(read, aspect, start, degrees, clockwise):
    corners = Rotation.from_euler("z", degrees, degrees=True).apply(SQUARE * [aspect, 1, 1]) + np.array([90, -40, 7])
    with warnings.catch_warnings(action="ignore"):
        area = read(np.roll(corners[:: -1 if clockwise else 1], start, axis=0)).area
    assert area == pytest.approx(100 * math.pi * aspect, rel=0.06)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_an_outline_or_a_stack_may_lie_across_any_axis(read, axes):
    assert read(OVAL[:, axes]).area == pytest.approx(OVAL_AREA, rel=1e-4)
    stack, area = IN_NEURON["stack"]
    assert read(*(outline[:, axes] for outline in stack)).area == pytest.approx(area, rel=1e-4)


def test_a_steep_outline_is_read_in_its_own_plane(read):
    with pytest.warns(UserWarning, match="line 1: the soma's outline is steep"):
        cell = read(Rotation.from_euler("xz", [70, 25], degrees=True).apply(OVAL))
    assert cell.area == pytest.approx(OVAL_AREA, rel=1e-3)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_stack_is_taken_in_order_of_depth(read, order):
    cell = read(*(ellipse(8, 8, 4 * level) for level in order))
    assert (cell.lengths[0], cell.area) == pytest.approx((8, 128 * math.pi), rel=0.01)


@pytest.mark.parametrize(
    ("outlines", "line"),
    [
        ([OVAL, ellipse(5, 3)], 27),
        ([ellipse(5, 3), OVAL], 1),
        ([OVAL, ellipse(3, 3, z=0.4) + np.array([4, 0, 0])], 27),
        ([OVAL, OVAL], 27),
    ],
)
def test_of_outlines_in_one_plane_the_outermost_is_the_soma(read, outlines, line):
    with pytest.warns(UserWarning, match=f"line {line}: this outline is left out"):
        assert read(*outlines) == read(OVAL)


def test_a_nucleus_within_a_stack_is_left_out(read):
    stack = [ellipse(8, 8, z) for z in (0, 4, 8)]
    with pytest.warns(UserWarning, match="line 79: this outline is left out, as it lies inside that of line 27"):
        assert read(*stack, ellipse(3, 3, 4)) == read(*stack)


def test_points_in_a_line_are_the_somas_axis(read):
    assert read(polygon((0, 0), (0, -5), (0, 5)), pen=10).area == pytest.approx(100 * math.pi)


@pytest.mark.parametrize(
    ("outlines", "cause"),
    [
        ([polygon((0, 0), (20, 0))], "encloses nothing"),
        ([ellipse(10, 0.3)], "is a sliver"),
        ([np.concatenate([OVAL, OVAL])], "goes round more than once"),
        ([OVAL, ellipse(5, 3, z=2)], "only 2 deep"),
        ([OVAL, ellipse(10, 6, z=90)], "another cell's"),
    ],
)
def test_implausible_outline_requires_the_soma_argument(read, outlines, cause):
    with pytest.raises(hh.FormatError, match=f"{cause}.*soma='outline'"):
        read(*outlines)
    with warnings.catch_warnings(action="ignore"):
        assert read(*outlines, soma="outline").regions == ("soma",)


@pytest.mark.parametrize(
    ("outlines", "cause"),
    [
        ([OVAL, OVAL + np.array([8, 0, 0])], "line 27: this outline crosses that of line 1"),
        ([OVAL, OVAL + np.array([50, 0, 5])], "line 27: .*do not lie over one another"),
        ([polygon((9, 5), (-9, -5), (-9, 5), (9, -5))], "line 1: .*pinched"),
    ],
)
def test_outlines_that_make_no_one_soma_are_refused(read, outlines, cause):
    with pytest.raises(hh.FormatError, match=cause):
        read(*outlines)


@given(st.lists(st.lists(st.tuples(*[st.integers(0, 2)] * 3), min_size=1, max_size=6), min_size=1, max_size=3))
def test_any_outlines_load_or_are_refused(read, outlines):
    warnings.simplefilter("ignore", UserWarning)
    try:
        assert read(*(10 * np.array(outline) for outline in outlines)).area > 0
    except hh.FormatError as error:
        assert "cell.asc" in str(error)
