import pickle

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()
PASSIVE = hh.Membrane([hh.channels.leak(0.1, -65)])
SHAPE = hh.Morphology.from_branches([-1, 0, 0, 1], [20, 200, 300, 50], [20, 2, 1, 1], regions=[1, 3, "axon", 7])

BAD = {
    "exactly one": lambda: hh.Morphology.from_branches([-1, -1], 1, 1),
    "cycle": lambda: hh.Morphology.from_branches([-1, 2, 1], 1, 1),
    "not a branch": lambda: hh.Morphology.from_branches([-1, 5], 1, 1),
    "and 0 do": lambda: hh.Morphology.from_branches([], 1, 1),
    "lengths must be positive": lambda: hh.Morphology.from_branches([-1], 0, 1),
    "one for each of 2": lambda: hh.Morphology.from_branches([-1, 0], [1, 2, 3], 1),
    "needs a Morphology": lambda: hh.Cell(SQUID, SQUID),
    "Did you mean 'soma'": lambda: hh.Cell(SHAPE, {"some": SQUID, "all": PASSIVE}),
    "nothing is given for the region 'basal'": lambda: hh.Cell(SHAPE, {"soma": SQUID}),
    "given twice": lambda: hh.Cell(SHAPE, {"soma": SQUID, 1: SQUID, "all": SQUID}),
    "the limit is": lambda: hh.Cell(SHAPE, SQUID, max_length=1e-9),
    "compartments must be at least 1": lambda: hh.Cell.cable(SQUID, 1, 1, compartments=0),
    "area must be positive": lambda: hh.Cell.point(SQUID, -1),
    "unknown region 'apical'": lambda: hh.Cell(SHAPE, SQUID).replace({"apical/na.gbar": 1}),
    "unknown parameter 'axon/na.gbar'": lambda: hh.Cell(SHAPE, {1: SQUID, "all": PASSIVE}).replace({"axon/na.gbar": 1}),
    "numbered 0 to 3": lambda: hh.simulate(hh.Cell(SHAPE, SQUID), duration=1, at=(4, 0.5)),
    "has none": lambda: hh.simulate(hh.Cell.cable(SQUID, 10, 1), duration=1, at="soma"),
    "point neuron does not have": lambda: hh.simulate(PASSIVE.replace({"leak.gbar": "distance"}), duration=1),
    "reaches -": lambda: hh.simulate(hh.Cell(SHAPE, PASSIVE.replace({"leak.gbar": "1-distance/100"})), duration=1),
}


@pytest.mark.parametrize("message", BAD)
def test_nonsense_is_refused_with_its_cause(message):
    with pytest.raises(hh.ModelError, match=message):
        BAD[message]()


def test_the_area_of_a_cone_is_exact():
    cone = hh.Cell(hh.Morphology.from_branches([-1], 40, [[62, 2]]), PASSIVE, compartments=7)
    assert cone.area == pytest.approx(np.pi * (31 + 1) * 50)


def test_the_default_division_is_the_d_lambda_rule():
    length_constant = 1e5 * np.sqrt(1 / (4 * np.pi * 100 * 100))
    count = hh.Cell.cable(SQUID, 1000, 1).compartments
    assert count % 2 == 1
    assert 1000 / count <= 0.1 * length_constant < 1000 / (count - 2)
    assert hh.Cell(SHAPE, SQUID, max_length=50).branch_compartments.tolist() == [1, 4, 6, 1]


def test_replace_reaches_every_region_or_one():
    cell = hh.Cell(SHAPE, {"soma": SQUID, "all": PASSIVE})
    changed = cell.replace({"7/leak.reversal": -70, "leak.gbar": 0.2, "na.gbar": 5, "axon/ra": 300})
    expected = {"soma/leak.gbar": 0.2, "7/leak.gbar": 0.2, "7/leak.reversal": -70, "all/leak.reversal": -65}
    assert changed.parameters.items() >= (expected | {"soma/na.gbar": 5, "axon/ra": 300, "all/ra": 100}).items()
    assert changed.compartments > cell.compartments
    assert changed.replace(changed.parameters) == changed == pickle.loads(pickle.dumps(changed))


def test_gbar_follows_distance_from_the_soma_and_diameter():
    cell = hh.Cell(SHAPE, PASSIVE.replace({"leak.gbar": "distance + 1000*diameter"}), max_length=50)
    result = hh.simulate(cell, duration=0.025, record="leak.conductance", at=["soma", (1, 0.3), (3, 0.5)])
    np.testing.assert_allclose(result["leak.conductance"][:, 0], [20000, 2075, 1225])


def test_distance_is_from_the_soma_where_that_is_not_the_root():
    shape = hh.Morphology.from_branches([-1, 0, 0], [100, 10, 40], 1, regions=[3, 1, 3])
    cell = hh.Cell(shape, PASSIVE.replace({"leak.gbar": "distance"}), max_length=20)
    result = hh.simulate(cell, duration=0.025, record="leak.conductance", at=[(0, 0.1), (2, 0.9)])
    np.testing.assert_allclose(result["leak.conductance"][:, 0], [90, 30])


@pytest.mark.parametrize(
    "changes", [{"length": 3000}, {"length": 20}, {"diameter": 0.2}, {"ra": 900}, {"cm": 9}, {"length": [500, 3000]}]
)
def test_replace_applies_the_default_division_again(changes, tmp_path):
    values = {"length": 500, "diameter": 2, "ra": 100, "cm": 1} | changes
    length_constant = 1e5 * np.sqrt(values["diameter"] / (4 * np.pi * 100 * values["ra"] * values["cm"]))  # µm
    expected = int((np.max(values["length"]) / (0.1 * length_constant) + 0.9) / 2) * 2 + 1
    cable = hh.Cell.cable(PASSIVE, length=500, diameter=2)
    hh.save_model(cable, tmp_path / "cable.json")
    for source in (cable, pickle.loads(pickle.dumps(cable)), hh.load_model(tmp_path / "cable.json"), cable.add()):
        assert source.replace(changes).compartments == expected != cable.compartments


def test_replace_divides_a_tree_as_its_constructor_does():
    replaced = hh.Cell(SHAPE, PASSIVE).replace({"axon/ra": 900, "cm": 2})
    assert replaced == hh.Cell(SHAPE, PASSIVE.replace({"cm": 2}), ra={"all": 100, "axon": 900})


def test_replace_keeps_an_explicit_division_and_one_that_per_compartment_values_need():
    cable = hh.Cell.cable(PASSIVE, length=500, diameter=2)
    count, values = cable.compartments, hh.PerCompartment(np.linspace(1, 9, cable.compartments))
    explicit = hh.Cell.cable(PASSIVE, length=500, diameter=2, compartments=count)
    assert explicit == cable and explicit.replace({"length": 3000}).compartments == count
    assert cable.replace({"cm": values, "length": 3000}).compartments == count
    for membrane in (PASSIVE.replace({"leak.gbar": values}), PASSIVE.replace({"initial": {"v": values}})):
        assert hh.Cell.cable(membrane, length=500, diameter=2).replace({"ra": 900}).compartments == count
    tree = hh.Cell(SHAPE, PASSIVE, max_length=50)
    assert tree.replace({"ra": 9000}).compartments == tree.compartments


def test_a_region_name_as_a_location_is_refused_with_the_valid_forms():
    with pytest.raises(hh.ModelError, match=r"'axon'.*\(branch, fraction\).*locate"):
        hh.simulate(hh.Cell(SHAPE, PASSIVE), duration=1, at="axon")
