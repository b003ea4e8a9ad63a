"""Regions that the mesh merges, and regions with indexed names."""

import numpy as np
import pytest

import hhcore as hh
from hhcore._discretization.mesh import build_mesh

COUNT = 12
OPTIONS = {"duration": 2, "dt": 0.025, "at": "all", "initial": -65}
CLAMP = hh.CurrentClamp(0.3, at=(0, 0.5))


def make_cell(**changes):
    """Each keyword has a value for each region. The compartments of the regions are interleaved."""
    labels = [f"dend[{index}]" for index in range(COUNT)]
    shape = hh.Morphology.from_branches(np.arange(2 * COUNT) - 1, 30, 2, regions=labels * 2)
    numbers = [{name.replace("_", "."): values[index] for name, values in changes.items()} for index in range(COUNT)]
    return hh.Cell(shape, dict(zip(labels, map(hh.models.squid().replace, numbers), strict=True)), compartments=1)


@pytest.mark.parametrize("temperatures", [[6.3] * COUNT, [6.3, 10] * 6, np.linspace(5, 15, COUNT)])
def test_merged_regions_match_the_reference(temperatures):
    conductances = [0.0, hh.PerCompartment([100, 140]), *np.random.default_rng(0).uniform(80, 160, COUNT - 2)]
    cell = make_cell(na_gbar=conductances, temperature=temperatures, leak_gbar=[[0.3, 0.5], *[0.2] * (COUNT - 1)])
    assert len(build_mesh(cell).regions) <= 3
    expected = hh.reference.simulate(cell, CLAMP, **OPTIONS).v
    np.testing.assert_allclose(hh.simulate(cell, CLAMP, **OPTIONS).v, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["dend[4]/na.gbar", "dend[1]/k.gbar", "dend[2]/temperature", "dend/leak.gbar"])
def test_derivatives_in_merged_regions_match_differences(name):
    cell = make_cell(na_gbar=np.linspace(80, 160, COUNT), k_gbar=[36, hh.PerCompartment([30, 40]), *[36] * (COUNT - 2)])
    actual = hh.sensitivity(cell, CLAMP, parameters=name, **OPTIONS)[1][name].v
    value = cell.parameters[name.replace("dend/", "dend[0]/")]
    if isinstance(value, hh.PerCompartment):
        values = [hh.PerCompartment(value.values + step * np.eye(2)) for step in (-1e-4, 1e-4)]
    else:
        values = [value - 1e-4, value + 1e-4]
    lower, upper = (hh.simulate(cell.replace({name: x}), CLAMP, **OPTIONS).v for x in values)
    np.testing.assert_allclose(actual, (upper - lower) / 2e-4, rtol=1e-3, atol=1e-4)


def test_equal_regions_each_use_the_whole_of_a_per_compartment():
    cell = make_cell(na_gbar=[hh.PerCompartment([60, 140])] * COUNT)
    single = hh.Cell(cell.morphology, hh.models.squid(), compartments=1)
    expected = hh.simulate(
        single.replace({"na.gbar": hh.PerCompartment(np.repeat([60, 140], COUNT))}), CLAMP, **OPTIONS
    )
    np.testing.assert_allclose(hh.simulate(cell, CLAMP, **OPTIONS).v, expected.v, atol=1e-9)


def test_name_without_an_index_covers_the_indexed_regions():
    shape = hh.Morphology.from_branches([-1, 0, 0], 20, 2, regions=["dend[0]", "soma[0]", "dend[1]"])
    passive = hh.Membrane(hh.channels.leak(0.1, -65))
    cell = hh.Cell(shape, {"dend": passive, "dend[1]": hh.models.squid(), "soma": passive}, {"dend": 90, "all": 70})
    parameters = cell.replace({"dend[0]/leak.gbar": 3, "dend/leak.gbar": 2, "dend/na.gbar": 50}).parameters
    assert [parameters[f"{region}/leak.gbar"] for region in shape.regions] == [3, 0.1, 2]
    assert (parameters["dend[1]/na.gbar"], parameters["dend[1]/ra"]) == (50, 90)
    assert shape.locate(distance=0) == (1, 0.5)
    with pytest.raises(hh.ModelError, match="unknown parameter"):
        cell.replace({"dend/ca.gbar": 1})
