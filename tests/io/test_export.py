"""Grids, and results as the objects of other libraries."""

import sys

import numpy as np
import pytest

import hhcore as hh

AXES = {"na.gbar": [100.0, 120.0, 140.0], "k.gbar": [30.0, 36.0]}


@pytest.fixture(scope="module")
def result():
    model = hh.models.squid().replace(hh.grid(AXES))
    return hh.simulate(model, hh.CurrentDensity(10), duration=40, record=["v", "na.m", "k.current_density"], every=0.1)


@pytest.fixture(scope="module")
def alone():
    model = hh.models.squid().replace({"na.gbar": 140, "k.gbar": 30})
    return hh.simulate(model, hh.CurrentDensity(10), duration=40, every=0.1)


def test_xarray_finds_a_member_by_its_values(result, alone, tmp_path):
    result.save(tmp_path / "result.npz")
    data = hh.load_result(tmp_path / "result.npz").to_xarray()
    assert data.identical(result.to_xarray()) and data["v"].dims == (*AXES, "time")
    member = data.sel({"na.gbar": 140, "k.gbar": 30})
    np.testing.assert_allclose(member["v"], alone.v, atol=1e-6)
    np.testing.assert_allclose(member["spikes"].dropna("spike"), alone.spikes)
    units = [data[name].attrs.get("units") for name in ("v", "na.m", "k.current_density", "time", "k.gbar")]
    assert units == ["mV", None, "uA/cm^2", "ms", "mS/cm^2"]
    assert alone.to_xarray()["v"].dims == ("time",)


def test_pandas_finds_a_member_by_its_values(result, alone):
    table = result.to_pandas()
    assert table.index.names == [*AXES, "time"] and list(table) == list(result.names)
    np.testing.assert_allclose(table.loc[140, 30]["v"], alone.v, atol=1e-6)
    spikes = result.to_pandas(spikes=True)
    np.testing.assert_allclose(spikes.loc[140, 30]["time"], alone.spikes)
    assert table.attrs["units"]["v"] == "mV" and spikes.attrs["units"]["time"] == "ms"
    np.testing.assert_array_equal(alone.to_pandas().index, alone.t)
    np.testing.assert_array_equal(alone.to_pandas(spikes=True)["time"], alone.spikes)


def test_neo_has_a_segment_for_each_member(result, alone):
    block = result.to_neo()
    segment = block.segments[4]
    assert len(block.segments) == 6 and segment.annotations == {"na.gbar": 140, "k.gbar": 30}
    v, _, current = segment.analogsignals
    np.testing.assert_allclose(v.rescale("V").magnitude[:, 0], alone.v / 1000, atol=1e-9)
    np.testing.assert_allclose(v.times.rescale("ms").magnitude, alone.t)
    np.testing.assert_allclose(current.rescale("A/m**2").magnitude[:, 0], result["k.current_density"][2, 0] / 100)
    np.testing.assert_allclose(segment.spiketrains[0].rescale("s").magnitude, alone.spikes / 1000)


def test_sites_inputs_and_a_last_sample_off_the_grid():
    cell = hh.Cell.cable(hh.models.squid(), length=1000, diameter=2, compartments=10)
    stimulus = hh.CurrentClamp(hh.Step([0, 0.5], 1) + hh.Step(0.01, [1, 2]), at=0.0, name="stimulus")
    result = hh.simulate(cell, stimulus, duration=10, at=[0.0, 1.0], every=3)
    data = result.to_xarray()
    assert data["v"].dims == ("stimulus.0.amplitude", "site", "time")
    assert (data["stimulus.0.amplitude"].units, data["stimulus.1.start"].units) == ("nA", "ms")
    assert result.to_pandas().loc[0.5]["stimulus.1.start"].unique().tolist() == [2]
    segment = result.to_neo().segments[1]
    np.testing.assert_array_equal(segment.irregularlysampledsignals[0].magnitude, result.v[1].T)
    np.testing.assert_array_equal(segment.irregularlysampledsignals[0].times.magnitude, [0, 3, 6, 9, 10])
    np.testing.assert_array_equal(segment.spiketrains[1].magnitude, result.spikes[1, 1])
    assert hh.features(result).to_pandas().index.names == ["stimulus.0.amplitude", "site"]


@pytest.mark.parametrize("lengths", [(1, 2), (2, 1), (1, 1), (2, 2)])
def test_an_axis_of_any_length_keeps_its_name(lengths):
    axes = hh.grid({"temperature": np.arange(lengths[0]) + 6, "cm": np.arange(lengths[1]) + 1})
    result = hh.simulate(hh.models.squid().replace(axes), duration=1, record=())
    assert result.to_xarray()["spike_counts"].dims == ("temperature", "cm")
    assert result.to_pandas().empty and len(result.to_neo().segments) == np.prod(lengths)


def test_a_grid_of_networks_labels_every_population(tmp_path):
    cells = hh.Population(hh.Cell.point(hh.models.squid(), area=2000), 3, hh.CurrentClamp([0, 0.2, 0.4]))
    synapses = hh.Projection("drive", "e", hh.Receptor(5), weight=0.002, delay=1)
    network = hh.Network({"e": cells, "drive": hh.SpikeSource([[2.0]])}, [synapses])
    axes = hh.grid({"e/na.gbar": [100, 120], "drive->e.weight": [0, 0.05]})
    hh.simulate(network.replace(axes), duration=15).save(tmp_path / "network.npz")
    data = hh.load_result(tmp_path / "network.npz")["e"].to_xarray()
    assert data["v"].dims == (*axes, "cell", "time")
    assert [data[name].units for name in (*axes, "input.amplitude")] == ["mS/cm^2", "uS", "nA"]
    assert data["spike_counts"].sel({"e/na.gbar": 120, "cell": 0}).values.tolist() == [0, 1]
    some = hh.simulate(network.replace(axes), duration=15, cells={"e": [2, 0]})["e"]
    assert some.to_xarray()["spike_counts"].dims == (*axes, "every_cell")
    assert hh.features(some).to_pandas().loc[120, 0.05]["spike_count"].index.tolist() == [2, 0]


def test_axes_without_a_parameter_of_their_own_are_numbered():
    model = hh.models.squid().replace({"cm": [[1, 2], [3, 4]]})
    data = hh.simulate(model, duration=1).to_xarray()
    assert data["cm"].dims == ("member_0", "member_1") and data["cm"][1, 0] == 3
    assert hh.simulate(hh.models.squid(), duration=1, initial=[-60, -70]).to_xarray()["v"].dims == ("member", "time")


@pytest.mark.parametrize("axes", [[1, 2], {"cm": [[1, 2]]}, {"cm": []}, {"cm": [1, np.nan]}, {3: [1]}])
def test_a_bad_grid_is_refused(axes):
    with pytest.raises(hh.ModelError, match="grid"):
        hh.grid(axes)


@pytest.mark.parametrize("name", ["xarray", "pandas", "neo"])
def test_a_missing_library_is_named(alone, monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        getattr(alone, f"to_{name}")()


def test_neo_names_the_site_at_the_start_of_a_cable():
    result = hh.simulate(hh.Cell.cable(hh.models.squid(), length=100, diameter=2), duration=1, at=0.0)
    assert result.to_neo().segments[0].spiketrains[0].annotations["site"] == "0.0"


def test_an_axis_with_repeated_values_is_numbered_and_keeps_them_as_a_coordinate():
    result = hh.simulate(hh.models.squid(), hh.CurrentDensity(hh.Noise([1.0, 1.0, 2.0], seed=1)), duration=1)
    table = result.to_pandas()
    assert table.index.is_unique and table.index.names == ["member", "time"]
    assert table.groupby("member")["input.sigma"].first().tolist() == [1, 1, 2]
    np.testing.assert_array_equal(result.to_xarray()["v"].sel(member=1), result.v[1])


def test_a_variable_of_a_mod_file_is_exported_in_its_declared_unit(tmp_path):
    (tmp_path / "shunt.mod").write_text(
        "NEURON { SUFFIX shunt NONSPECIFIC_CURRENT i RANGE conductance }\n"
        "ASSIGNED { v (mV) i (mA/cm2) conductance (mho/cm2) }\n"
        "BREAKPOINT { conductance = 0.002 + 1e-9*v  i = conductance*(v + 70) }\n"
    )
    membrane, names = hh.Membrane(hh.read_nmodl(tmp_path / "shunt.mod")), ["shunt.i", "shunt.conductance"]
    hh.simulate(membrane, hh.VoltageClamp(-20), duration=1, initial=-20, record=names).save(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().startswith("t (ms),shunt.i (mA/cm2),shunt.conductance (S/cm2)\n")
    current, conductance = hh.load_result(tmp_path / "run.csv").to_neo().segments[0].analogsignals
    assert current.rescale("uA/cm**2").magnitude[-1, 0] == pytest.approx(100, rel=1e-4)
    assert conductance.rescale("mS/cm**2").magnitude[-1, 0] == pytest.approx(2, rel=1e-4)
