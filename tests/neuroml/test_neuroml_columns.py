"""Output columns that are no potentials."""

import dataclasses
import pickle

import numpy as np
import pytest
from neuroml_snippets import (
    DENSITY,
    FILES,
    INTO_CELL,
    PULSE,
    START,
    STEADY,
    cell_text,
    channel,
    lems,
    segment,
    species,
    traces,
)
from numpy.testing import assert_allclose, assert_array_equal

import hhcore as hh
from hhcore.cli import main

ON = "b/membraneProperties"
SIZE = 100 * np.pi * 1e-5  # of the ball: µA/cm² to nA
RATES = """<forwardRate type="HHExpRate" rate="200per_s" midpoint="-30mV" scale="20mV"/>
<reverseRate type="HHExpRate" rate="0.5per_ms" midpoint="-50mV" scale="-30mV"/>"""
GATED = channel(f'<gateHHrates id="m" instances="2"><q10Settings type="q10Fixed" fixedQ10="3"/>{RATES}</gateHHrates>')
POOL = (
    '<fixedFactorConcentrationModel id="pool" restingConc="1e-4mM" decayConstant="9ms" rho="3 mol_per_m_per_A_per_s"/>'
)
CELL = cell_text(
    GATED.replace('"c"', '"c" conductance="10pS"') + POOL,
    '<channelDensityNernst id="d" ionChannel="c" ion="ca" condDensity="2 mS_per_cm2"/>' + START,
    species(),
)


@pytest.fixture(scope="module")
def squid():
    experiment = hh.read_lems(FILES / "LEMS_squid.xml")
    (gate,) = (quantity for quantity in experiment._columns if quantity.endswith("/q"))
    return experiment, gate


def test_each_quantity_comes_in_our_units_with_the_standards_sign(tmp_path):
    t, v, m, calcium = traces(tmp_path, ["v", f"{ON}/d/c/m/q", "caConc"], INTO_CELL, PULSE, CELL)
    direct = hh.read_lems(tmp_path / "LEMS.xml")
    direct = hh.simulate(
        direct.cells["pop[0]"], direct.inputs["pop[0]"], duration=20, dt=0.01, record=["v", "c.m", "ca"]
    )
    assert_array_equal([v, m, calcium], [direct[name] for name in direct.names])
    alpha, beta = 0.2 * np.exp((v + 30) / 20), 0.5 * np.exp(-(v + 50) / 30)
    reversal = 0.08617333262145 * 303.15 / 2 * np.log(2 / calcium)
    inward = 2 * m**2 * (reversal - v)
    expected = {
        f"{ON}/d/c/m/alpha": alpha,
        f"{ON}/d/c/m/reverseRate/r": beta,
        f"{ON}/d/c/m/inf": alpha / (alpha + beta),
        f"{ON}/d/c/m/tau": 1 / (3 * (alpha + beta)),
        f"{ON}/d/c/m/rateScale": 3,
        f"{ON}/d/c/fopen": m**2,
        f"{ON}/d/c/g": 1e-5 * m**2,
        f"{ON}/d/gDensity": 2 * m**2,
        f"{ON}/d/erev": reversal,
        f"{ON}/d/iDensity": inward,
        f"{ON}/totChanCurrent": inward * SIZE,
        "biophysicalProperties/intracellularProperties/ca/concentration": calcium,
        "iCa": inward * SIZE,
        "caConcExt": 2,
        "surfaceArea": 100 * np.pi,
        "spiking": v > 0,
        "iSyn": 0.1,
        "pulse/i": 0.1,
        "synapses:pulse:0/i": 0.1,
    }
    for path, found in zip(expected, traces(tmp_path, expected, INTO_CELL, PULSE, CELL)[1:], strict=True):
        assert_allclose(found[1:], (expected[path] + 0 * t)[1:], rtol=1e-8, err_msg=path)


def test_the_parts_of_a_fractional_gate(tmp_path):
    parts = "".join(
        f'<subGate id="{name}" fractionalConductance="{share}">{STEADY}'
        f'<timeCourse type="fixedTimeCourse" tau="{tau}ms"/></subGate>'
        for name, share, tau in (("a", 0.25, 1), ("b", 0.75, 9))
    )
    cell = cell_text(channel(f'<gateFractional id="f" instances="2">{parts}</gateFractional>'), DENSITY + START)
    paths = [f"{ON}/d/{path}" for path in ("c/f/a/q", "c/f/b/q", "c/f/q", "gDensity")]
    _, a, b, whole, conductance = traces(tmp_path, paths, INTO_CELL, PULSE, cell)
    assert np.abs(a - b).max() > 0.1
    assert_allclose([whole, conductance], [a / 4 + 3 * b / 4, 2 * whole**2], rtol=1e-12)


def test_a_quantity_belongs_to_its_segment(tmp_path):
    shape = segment(0, None, (10, 0, 1), (0, 0, 1)) + segment(1, 0, (900, 0, 1))
    far = DENSITY.replace('"d"', '"far" segment="1"').replace("-70", "-20")
    cell = cell_text(membrane=DENSITY + far + START, morphology=shape)
    quantities = [f"pop/0/cell/{path}" for path in ("1/v", f"1/{ON}/far/iDensity", f"0/{ON}/d/iDensity", "0/v")]
    experiment = hh.read_lems(lems(tmp_path, "", "", [*quantities, f"pop/0/cell/0/{ON}/far/iDensity"], cell))
    results = experiment.run()
    tip, there, here, root = (results[each][results[each].names[0]] for each in quantities)
    assert_allclose([there, here], [2 * (-20 - tip), 2 * (-70 - root)], atol=1e-9)
    (lost,) = experiment.unrecorded
    assert lost not in results
    with pytest.raises(KeyError, match=r"line \d+.*unknown density at this place 'far'"):
        results[lost]


def test_the_mapping_iterates_over_the_potentials_alone(squid, tmp_path):
    experiment, gate = squid
    results = experiment.run()
    assert isinstance(results, dict) and list(results) == list(experiment.outputs) and len(results) == 3
    assert set(experiment.quantities) == {*results, gate}
    assert gate in results and results.get(gate) is results[gate] and results.get("other", 0) == 0
    assert results[gate].names == ("k.n",) and {result.names for result in results.values()} == {("v",)}
    assert results[gate].model == experiment.cells["axons[0]"]
    assert_array_equal(pickle.loads(pickle.dumps(results))[gate]["k.n"], results[gate]["k.n"])
    results[gate].save(tmp_path / "gate.npz")
    assert_array_equal(hh.load_result(tmp_path / "gate.npz")["k.n"], results[gate]["k.n"])


def test_a_run_goes_on_from_its_state(squid):
    experiment, gate = squid
    experiment = dataclasses.replace(experiment, outputs=dict(list(experiment.outputs.items())[:1]))
    first = experiment.run(0.01, duration=10)[gate]
    assert (
        experiment.run(0.01, duration=10, initial=first.state)[gate]["k.n"][-1]
        == experiment.run(0.01, duration=20)[gate]["k.n"][-1]
    )


def test_a_changed_experiment_records_what_it_still_has(squid):
    experiment, gate = squid
    swept = {name: cell.replace({"na.gbar": [0, 120]}) for name, cell in experiment.cells.items()}
    batch = dataclasses.replace(experiment, cells=swept).run()
    assert gate in batch
    assert_allclose(batch[gate]["k.n"][1], experiment.run()[gate]["k.n"], atol=1e-7)
    without = {name: hh.Cell(cell.morphology, cell.membrane.remove("k")) for name, cell in experiment.cells.items()}
    assert gate not in dataclasses.replace(experiment, cells=without).run()


def test_a_file_without_a_potential(tmp_path):
    path = lems(tmp_path, "", outputs=["temperature", "pop[0]/surfaceArea"])
    results = hh.read_lems(path).run()
    assert not list(results) and results["temperature"]["network.temperature"][-1] == 30
    assert main(["run", str(path), "-o", str(tmp_path / "run.npz")]) == 0
    saved = [hh.load_result(output) for output in sorted(tmp_path.glob("run*.npz"))]
    assert [result[result.names[0]][-1] for result in saved] == pytest.approx([30, 100 * np.pi])
