"""Segments, groups and what varies over them."""

import numpy as np
import pytest
from neuroml_snippets import BALL, DENSITY, LEAK, cell_text, group, load, segment, write
from numpy.testing import assert_allclose

import hhcore as hh
from hhcore.io.neuroml import read_neuroml

# A soma 20 µm long. A cable of 40 and 60 µm leaves its end, and a twig of 30 µm its first quarter.
TREE = (
    segment(0, None, (20, 0, 10), (0, 0, 10))
    + segment(7, 5, (120, 0, 2))
    + segment(5, 0, (60, 0, 2), (20, 0, 2))
    + segment(9, 0, (5, 30, 1), (5, 0, 1), fraction=0.25)
    + group("soma_group", 0)
    + group("trunk", 5, 7, divisions=5)
    + group("axon_group", 9)
)


def on(group_name, text=DENSITY):
    return text.replace("/>", f' segmentGroup="{group_name}"/>')


def conductances(cell, places):
    at_rest = hh.simulate(cell, duration=0.025, initial=-70, at=places, record=["c.conductance"])
    return at_rest["c.conductance"][:, 0]


def test_a_segment_of_no_length_is_a_sphere(tmp_path):
    cell = load(tmp_path)
    assert (cell.compartments, cell.morphology.regions) == (1, ("soma",))
    assert cell.area == pytest.approx(4 * np.pi * 5**2)


def test_cables_become_branches(tmp_path):
    cell = load(tmp_path, morphology=TREE)
    tree = cell.morphology
    assert tree.regions == ("soma", "neurite", "axon")
    assert_allclose(tree.lengths, [20, 100, 30])
    assert_allclose(tree.attachments[1:], [1, 0.25])
    assert cell.branch_compartments.tolist() == [1, 5, 1]
    assert cell.area == pytest.approx(np.pi * (200 + 200 + 30))
    assert tree.locate(7) == (1, pytest.approx(0.7))
    assert (cell.ra, cell.parameters["c.gbar"]) == (100, 2)


def test_a_segment_without_a_proximal_point_starts_on_its_parent(tmp_path):
    shape = segment(0, None, (10, 0, 2), (0, 0, 6)) + segment(1, 0, (5, 8, 4), fraction=0.5)
    assert_allclose(load(tmp_path, morphology=shape).morphology.points[2:], [[5, 0, 0, 4], [5, 8, 0, 4]])


def test_a_cable_is_broken_where_its_properties_change(tmp_path):
    membrane = DENSITY + on("tip", '<specificCapacitance value="2 uF_per_cm2"/>')
    inside = on("axon_group", '<resistivity value="35 ohm_cm"/>')
    cell = load(tmp_path, morphology=TREE + group("tip", 7), membrane=membrane, inside=inside)
    assert cell.morphology.regions == ("soma", "neurite", "tip", "axon")
    assert cell.branch_compartments.tolist() == [1, 2, 3, 1]
    assert [cell.parameters[name] for name in ("tip/cm", "neurite/cm", "axon/ra", "tip/ra")] == [
        2,
        1,
        35,
        100,
    ]
    assert {m["c"].gbar for m in cell.replace({"c.gbar": 9}).membrane.values()} == {9}


@pytest.mark.parametrize(
    ("definition", "members"),
    [
        ('<include segmentGroup="trunk"/><member segment="9"/>', {5, 7, 9}),
        ('<subTree><from segment="5"/></subTree>', {5, 7}),
        ('<path><from segment="9"/><to segment="5"/></path>', {0, 5, 9}),
        ('<path><to segment="5"/></path>', {0, 5}),
    ],
    ids=range(4),
)
def test_ways_to_list_a_group(tmp_path, definition, members):
    cell = load(tmp_path, morphology=TREE + group("g", extra=definition), membrane=on("g"))
    regions = {n: cell.morphology.regions[cell.morphology.locate(n)[0]] for n in (0, 5, 7, 9)}
    assert {n for n, region in regions.items() if "c" in cell.membrane[region]} == members


def graded(tmp_path, members, ends="", shape=TREE, others=""):
    """A cell whose conductance in mS/cm² is the path variable."""
    metric = f'<inhomogeneousParameter id="i" variable="p" metric="Path Length from root">{ends}'
    membrane = """<channelDensityNonUniform id="d" ionChannel="c" erev="-70mV">
    <variableParameter parameter="condDensity" segmentGroup="g">
    <inhomogeneousValue inhomogeneousParameter="i" value="10 * p"/>
    </variableParameter></channelDensityNonUniform>"""
    extra = f"{metric}</inhomogeneousParameter>"
    return load(tmp_path, morphology=shape + group("g", *members, extra=extra) + others, membrane=membrane)


def test_path_length_runs_from_the_start_of_the_root(tmp_path):
    cell = graded(tmp_path, [0, 5, 7, 9])
    places = ["soma", (1, 0.1), (1, 0.9), (2, 0.5)]
    assert_allclose(conductances(cell, places), [10, 30, 110, 20])
    assert_allclose(conductances(cell.replace({"c.gbar": 4}), places), 4)
    assert_allclose(conductances(cell.replace({"c.density_scale": 2}), places[1:]), [60, 220, 40])


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ('<proximal translationStart="0"/>', [10, 90]),
        ('<distal normalizationEnd="1"/>', [30 / 120, 110 / 120]),
        ('<proximal translationStart="1"/><distal normalizationEnd="3"/>', [1.2, 2.8]),
    ],
    ids=range(3),
)
def test_path_length_translated_and_normalised(tmp_path, ends, expected):
    assert_allclose(conductances(graded(tmp_path, [5, 7], ends), [(1, 0.1), (1, 0.9)]), expected)


def test_a_density_may_vary_along_a_divided_soma(tmp_path):
    cell = graded(tmp_path, [0, 9], shape=TREE + group("body", 0, divisions=2))
    assert_allclose(conductances(cell, [(0, 0.25), (0, 0.75), (2, 0.5)]), [5, 15, 20])


def test_path_length_counts_a_soma_that_is_not_the_root(tmp_path):
    shape = TREE.replace(group("soma_group", 0), group("soma_group", 5))
    cell = graded(tmp_path, [7, 9], shape=shape)
    assert_allclose(conductances(cell, [cell.morphology.locate(n) for n in (7, 9)]), [90, 20])


def test_choosing_among_cells_that_share_a_morphology(tmp_path):
    inline = f'><morphology id="shape">{BALL}</morphology>'
    other = cell_text(f'<morphology id="tree">{TREE}</morphology>').replace(inline, ' morphology="tree">')
    path = write(tmp_path, cell_text(LEAK) + other.replace('id="cell"', 'id="big"'))
    assert [read_neuroml(path, cell=name).compartments for name in ("cell", "big")] == [1, 7]
    with pytest.raises(hh.FormatError, match="cell= among cell, big"):
        read_neuroml(path)
    with pytest.raises(hh.ModelError, match="Did you mean 'big'"):
        read_neuroml(path, cell="bog")


def test_a_point_repeated_up_to_rounding_is_a_sphere(tmp_path):
    cell = load(tmp_path, morphology=segment(0, None, (410.0000000000001, 0, 10), (410, 0, 10)))
    assert cell.area == pytest.approx(100 * np.pi)


def test_a_path_variable_is_that_of_the_density_s_own_group(tmp_path):
    rival = (
        '<inhomogeneousParameter id="i" variable="p" metric="Path Length from root"><proximal translationStart="5"/>'
    )
    others = group("h", 0, extra=f"{rival}</inhomogeneousParameter>")
    cell = graded(tmp_path, [0, 5, 7, 9], others=others)
    assert_allclose(conductances(cell, [(1, 0.1), (1, 0.9)]), [30, 110])


def test_a_group_of_no_length_cannot_be_normalised(tmp_path):
    with pytest.raises(hh.FormatError, match="has no length"):
        graded(tmp_path, [], '<distal normalizationEnd="1"/>')
