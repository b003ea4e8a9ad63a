"""Projections whose `at` is a region."""

import pickle

import numpy as np
import pytest
from network_cases import AMPA, GRADED, PASSIVE, SATURATING, SQUID, assert_identical
from scipy import stats

import hhcore as hh

MORPHOLOGY = hh.Morphology.from_branches(
    [-1, 0, 0, 0],
    [20, 100, 60, 300],
    [[20, 20], [3, 0.5], [1, 1], [2, 2]],
    regions=["soma", "basal", "basal", "apical"],
)
TREE = hh.Cell(MORPHOLOGY, PASSIVE, compartments=3)


def build_network(at, receptor=AMPA, cell=TREE, sizes=(4, 3), **options):
    sender = hh.Population(SQUID, sizes[0], hh.CurrentClamp(np.linspace(0.2, 0.4, sizes[0])), initial=-65)
    options = {"weight": 0.002, "delay": None if receptor is GRADED else 0.3, "seed": 3} | options
    populations = {"a": sender, "b": hh.Population(cell, sizes[1], initial=-65)}
    return hh.Network(populations, hh.Projection("a", "b", receptor, at=at, **options))


def test_locations_are_uniform_over_the_membrane_area():
    branches, fractions = build_network("basal", sizes=(400, 250)).get_locations("a->b")
    cone, cylinder = 1.75 * np.hypot(100, 1.25), 60
    assert set(branches) == {1, 2}
    assert stats.binomtest(int(np.sum(branches == 1)), len(branches), cone / (cone + cylinder)).pvalue > 0.01
    assert stats.kstest(fractions[branches == 1], lambda x: (3 * x - 1.25 * x**2) / 1.75).pvalue > 0.01
    assert stats.kstest(fractions[branches == 2], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("at", "expected"), [("apical", {3}), ("dendrite", {1, 2, 3}), ("all", {0, 1, 2, 3}), ("1", {0})]
)
def test_region_names_select_their_branches(at, expected):
    branches, fractions = build_network(at, sizes=(30, 30)).get_locations("a->b")
    assert set(branches) == expected and len(set(fractions)) == 900


def test_soma_is_one_location():
    assert np.array_equal(build_network("soma").get_locations("a->b"), [[0] * 12, [0.5] * 12])


def test_coupled_compartments_are_weighted_by_the_areas_of_each_cell():
    cell = hh.Cell.coupled({"soma": PASSIVE, "tuft": PASSIVE}, {"soma": [100, 900], "tuft": 300}, coupling=0.01)
    network = build_network("all", cell=cell, sizes=(4000, 2))
    targets, branches = network.pairs("a->b")[1], network.get_locations("a->b")[0]
    np.testing.assert_allclose(np.bincount(targets, branches) / 4000, [0.75, 0.25], atol=0.03)
    with pytest.raises(hh.ModelError, match="share their synapse locations"):
        network.replace({"b/soma/area": [[100], [200]]})


def test_locations_depend_on_the_seed_and_not_on_the_division(tmp_path):
    network = build_network("dendrite", probability=0.7)
    locations = network.get_locations("a->b")
    assert np.array_equal(network.pairs("a->b"), build_network(None, probability=0.7).pairs("a->b"))
    hh.save_model(network, tmp_path / "network.json")
    for other in (
        hh.load_model(tmp_path / "network.json"),
        pickle.loads(pickle.dumps(network)),
        network.replace({"a->b.weight": [[0.1], [0.2]], "b/ra": 50}),
        build_network("dendrite", cell=hh.Cell(MORPHOLOGY, PASSIVE, compartments=11), probability=0.7),
    ):
        assert np.array_equal(other.get_locations("a->b"), locations)
    assert not np.array_equal(*(build_network("dendrite", seed=x).get_locations("a->b") for x in (1, 2)))


@pytest.mark.parametrize("receptor", [AMPA, SATURATING, GRADED], ids=["linear", "nonlinear", "graded"])
def test_a_run_equals_that_of_the_listed_locations_and_the_reference(receptor):
    network, options = build_network("dendrite", receptor, indegree=3), {"duration": 4, "at": {"b": "all"}}
    listed = list(zip(*(x.tolist() for x in network.get_locations("a->b")), strict=True))
    result = hh.simulate(network, **options)
    assert_identical(result, hh.simulate(build_network(listed, receptor, indegree=3), threads=2, **options))
    np.testing.assert_allclose(result["b"].v, hh.reference.simulate(network, **options)["b"].v, atol=1e-5)
    assert np.ptp(result["b"].v) > 0.5


@pytest.mark.parametrize(
    ("at", "cell", "message"),
    [
        ("basel", TREE, "a->b: at='basel': unknown region.*basal"),
        ("axon", TREE, "unknown region"),
        ("basal", SQUID, "unknown region"),
        ("0.5", TREE, "neither a location nor a region"),
        (["basal"] * 12, TREE, "unknown location"),
    ],
)
def test_invalid_regions_are_rejected(at, cell, message):
    with pytest.raises(hh.ModelError, match=message):
        build_network(at, cell=cell)
