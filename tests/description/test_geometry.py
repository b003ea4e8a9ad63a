"""The coordinates of compartments, and their transfer resistances."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import hhcore as hh
from hhcore.description.cell import get_segments
from hhcore.description.geometry import compute_transfer_resistances

MEMBRANE = hh.Membrane(hh.Channel("leak", 0.1, -65))
QUARTER_TURN = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]


def get_points(cell):
    geometry = cell.get_geometry()
    return np.stack([geometry[axis] for axis in "xyz"], axis=-1)


def build_tree():
    directions = [(0, 3, 4), (0, 0, -2), (1, 0, 0)]
    diameters = [(4, 2), (2, 2), (1, 3)]
    morphology = hh.Morphology.from_branches(
        [1, -1, 1], [10, 20, 30], diameters, directions=directions, origin=(1, 2, 3)
    )
    return hh.Cell(morphology, MEMBRANE, compartments=[2, 1, 1])


def test_branches_follow_directions_from_origin():
    cell = build_tree()
    expected = [
        [(1, 2, -17), (1, 5, -13)],
        [(1, 5, -13), (1, 8, -9)],
        [(1, 2, 3), (1, 2, -17)],
        [(1, 2, -17), (31, 2, -17)],
    ]
    np.testing.assert_allclose(get_points(cell), expected, atol=1e-13)
    np.testing.assert_allclose(cell.get_geometry()["d"], [3.5, 2.5, 2, 2])


def test_cable_geometry_broadcasts_over_batch_axes():
    cell = hh.Cell.cable(MEMBRANE, [[10], [20]], 2, compartments=2, direction=[(0, 2, 0), (0, 0, -1)], origin=(1, 0, 0))
    points = get_points(cell)
    assert (points.shape, cell.get_geometry()["d"].shape) == ((2, 2, 2, 2, 3), (2, 2, 2))
    np.testing.assert_allclose(points[1, 0], [[(1, 0, 0), (1, 10, 0)], [(1, 10, 0), (1, 20, 0)]])
    np.testing.assert_allclose(points[0, 1, 1], [(1, 0, -5), (1, 0, -10)])
    assert hh.simulate(cell, duration=0.1).v.shape[:2] == (2, 2)
    np.testing.assert_allclose(get_points(cell.replace({"length": 4}))[1, 1, 1], (1, 0, -4))


def test_swc_coordinates_are_preserved(tmp_path):
    path = tmp_path / "cell.swc"
    path.write_text("1 3 5 6 7 1 -1\n2 3 5 16 7 1 1\n3 3 5 16 17 1 2\n")
    cell = hh.Cell(hh.read_morphology(path), MEMBRANE, compartments=2)
    np.testing.assert_allclose(get_points(cell), [[(5, 6, 7), (5, 16, 7)], [(5, 16, 7), (5, 16, 17)]])


def test_population_rotates_before_it_translates():
    cable = hh.Cell.cable(MEMBRANE, 10, 1, compartments=1, origin=(1, 0, 0))
    population = hh.Population(cable, 2, positions=[(0, 0, 5), (100, 0, 0)], rotations=[np.eye(3), QUARTER_TURN])
    np.testing.assert_allclose(population._compute_segments("test").ends[:, 0], [(11, 0, 5), (100, 11, 0)])


def test_placement_survives_saving_and_pickling(tmp_path):
    cable = hh.Cell.cable(MEMBRANE, 10, 1, direction=(1, 2, 3), origin=(4, 5, 6))
    network = hh.Network({"cells": hh.Population(cable, 2, positions=np.eye(2, 3), rotations=QUARTER_TURN)})
    assert cable != hh.Cell.cable(MEMBRANE, 10, 1)
    for model in (cable, build_tree(), network):
        hh.save_model(model, tmp_path / "model.json")
        assert hh.load_model(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))


def test_transfer_resistances_match_quadrature():
    segments = get_segments(build_tree(), "test")
    positions = np.random.default_rng(0).normal(scale=40, size=(5, 3))
    line, point = (compute_transfer_resistances(segments, positions, 0.5, source) for source in ("line", "point"))
    for row, column in np.ndindex(line.shape):

        def compute_potential(fraction, row=row, column=column):
            source = segments.starts[column] * (1 - fraction) + segments.ends[column] * fraction
            return 1 / (2 * np.pi * np.linalg.norm(positions[row] - source))

        assert line[row, column] == pytest.approx(quad(compute_potential, 0, 1)[0], rel=1e-9)
        assert point[row, column] == pytest.approx(compute_potential(0.5), rel=1e-12)


def test_distance_is_at_least_the_radius():
    segments = get_segments(hh.Cell.cable(MEMBRANE, 10, 4, compartments=1), "test")
    for source in ("line", "point"):
        centre, surface = compute_transfer_resistances(segments, np.array([(5, 0, 0), (5, 2, 0)]), 0.3, source)
        assert centre == surface


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hh.Cell.point(MEMBRANE, 100).get_geometry(), "Cell.point has none"),
        (lambda: hh.Cell.coupled({"a": MEMBRANE, "b": MEMBRANE}, 100, 1).get_geometry(), "Cell.coupled has none"),
        (lambda: hh.Population(MEMBRANE, 2, positions=(0, 0, 0)), "a Membrane has none"),
        (lambda: hh.Cell.cable(MEMBRANE, 10, 1, direction=(0, 0, 0)), "zero vector"),
        (lambda: hh.Cell.cable(MEMBRANE, 10, 1, origin=(0, 0)), "x, y and z"),
        (lambda: hh.Cell.cable(MEMBRANE, [1, 2], 1, origin=np.eye(3)), "do not broadcast"),
        (lambda: hh.Morphology.from_branches([-1, 0], 1, 1, directions=np.eye(3)), "each of 2 branches"),
        (lambda: hh.Morphology.from_branches([-1], 1, 1, origin=np.eye(3)), "one point"),
        (lambda: hh.Population(build_tree(), 2, positions=np.eye(3)), "there are 2 cells"),
        (lambda: hh.Population(build_tree(), 2, rotations=2 * np.eye(3)), "orthogonal"),
        (lambda: hh.Population(build_tree(), 2, rotations=(0, 0, 1)), "3 by 3"),
    ],
)
def test_invalid_geometry_raises(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call()
