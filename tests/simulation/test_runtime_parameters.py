"""Parameters that change at run time: what is reused, and that reuse changes no result."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import hhcore as hh
from hhcore._equations.specialization import get_system
from hhcore._equations.structure import get_structure

SQUID = hh.models.squid()
DRIVE = hh.CurrentDensity(8)


def build_tree():
    morphology = hh.Morphology.from_branches(
        [-1, 0, 0], [20, 200, 150], [20, 2, 1], regions=["soma", "basal", "apical"]
    )
    graded = SQUID.replace({"na.gbar": "60 * exp(-distance / 300)"})
    return hh.Cell(morphology, {"all": SQUID, "apical": graded}, compartments=[1, 5, 7])


def build_mechanism_membrane(current, **parameters):
    mechanism = hh.Mechanism("x", states={"m": "(1 / (1 + exp(-v / k)) - m) / 2"}, currents={"k": current},
                             parameters={"k": 9, "g": 2, "e": -40} | parameters)  # fmt: skip
    return SQUID.add(mechanism)


MODELS = {
    "point": (SQUID, ["na.gbar", "k.reversal", "leak.gbar", "cm"]),
    "pool": (hh.models.stomatogastric(), ["cas.gbar", "kca.gbar", "leak.reversal"]),
    "tree": (build_tree(), ["k.gbar", "soma/na.gbar", "leak.reversal", "cm"]),
    "mechanism": (build_mechanism_membrane("g * m * (v - e)"), ["x.g", "x.e", "x.k"]),
}


def draw_values(model, names, generator):
    numbers = {name.rpartition("/")[2]: value for name, value in model.parameters.items()}
    return {name: numbers[name.rpartition("/")[2]] * generator.uniform(0.8, 1.2) for name in names}


@pytest.mark.filterwarnings("ignore:.*no stable rest")
@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("name", MODELS)
def test_new_values_match_the_reference(name, method):
    model, names = MODELS[name]
    generator = np.random.default_rng(1)
    for _ in range(3):
        changed = model.replace(draw_values(model, names, generator))
        options = {"duration": 3, "dt": 0.025, "method": method, "record": ["v", "leak.current_density"]}
        result, expected = hh.simulate(changed, DRIVE, **options), hh.reference.simulate(changed, DRIVE, **options)
        for trace in options["record"]:
            np.testing.assert_allclose(result[trace], expected[trace], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*no stable rest")
def test_results_do_not_depend_on_earlier_calls():
    runs = []
    for model, names in MODELS.values():
        generator = np.random.default_rng(2)
        for options in ({"dt": 0.025}, {}):
            for scale in (1.0, 0.0, np.array([1.0, 0.0, 1.1]), np.array([1.0, 0.9, 1.1]), 1.0):
                values = draw_values(model, names, generator)
                values[names[0]] = values[names[0]] * scale
                runs.append((model.replace(values), {"duration": 5} | options))
    results = [hh.simulate(model, DRIVE, **options).v for model, options in runs]
    script = (
        "import pickle, sys, hhcore as hh; runs, drive = pickle.load(sys.stdin.buffer); "
        "pickle.dump([hh.simulate(model, drive, **options).v for model, options in runs], sys.stdout.buffer)"
    )
    request = pickle.dumps((runs[::-1], DRIVE))
    output = subprocess.run([sys.executable, "-c", script], input=request, capture_output=True, check=True).stdout
    for result, expected in zip(results, pickle.loads(output)[::-1], strict=True):
        np.testing.assert_array_equal(result, expected)


def test_new_conductance_reuses_the_system_and_the_layout():
    rebuilt = hh.Membrane([*SQUID.replace({"na.gbar": 90}).channels], temperature=SQUID.temperature)
    assert get_system(rebuilt) is get_system(SQUID.replace({"k.gbar": [30, 31]})) is get_system(SQUID)
    first, second = (hh.Simulation(build_tree().replace({"k.gbar": gbar}))._batch.plan for gbar in (30, 31))
    assert first.layout is second.layout


def test_only_zero_rebuilds_the_system():
    assert get_system(SQUID.replace({"na.gbar": 0})) is not get_system(SQUID)
    assert get_system(SQUID.replace({"temperature": 10.25})) is get_system(SQUID.replace({"temperature": 11.25}))


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ("g * m * (v - e)", {"x.g", "x.e"}),
        ("g * m * (v - e) / k", {"x.g", "x.e"}),
        ("g * m * (v - e) / (1 - exp(-(v + 40) / 10))", {"x.g"}),
        ("g * m * (v - e) * (1 - exp(-(v + 40) / 10)) ** -1", {"x.g"}),
        ("g * m * exp(v / e)", {"x.g"}),
        ("m * (v - e) / g", {"x.e"}),
        ("m * max(g, 1) * (v - e)", {"x.e"}),
    ],
)
def test_only_linear_parameters_change_at_run_time(current, expected):
    names = get_structure(build_mechanism_membrane(current)).linear_names
    assert {name for name in names if name.startswith("x.")} == expected


def test_singularity_that_depends_on_a_value_stays_removable():
    membrane = build_mechanism_membrane("g * m * (v - e) / (1 - exp(-(v + 40) / 10))")
    result = hh.simulate(
        membrane, hh.VoltageClamp(-40), duration=1, dt=0.025, initial=-40, record=["x.current_density"]
    )
    np.testing.assert_allclose(result["x.current_density"], 2 * 10 / (1 + np.exp(40 / 9)), rtol=1e-6)


def test_regions_that_become_equal_or_unequal_are_laid_out_again():
    cell = build_tree()
    for soma_gbar in (36, 20, 36, 25):
        changed = cell.replace({"soma/k.gbar": soma_gbar})
        options = {"duration": 2, "dt": 0.025, "at": "all"}
        expected = hh.reference.simulate(changed, DRIVE, **options).v
        np.testing.assert_allclose(hh.simulate(changed, DRIVE, **options).v, expected, atol=1e-5)


def test_receptor_reads_the_new_value_of_its_host():
    receptor = hh.Mechanism(
        "r", point=True, states={"g": "-g / 2"}, on_event={"g": "g + weight"},
        currents={"nonspecific": "g * (v - k.reversal)"},
    )  # fmt: skip
    synapse, options = hh.Synapse([0.5], 0.05, receptor=receptor), {"duration": 3, "dt": 0.025}
    cell = hh.Cell.point(SQUID, area=1000)
    for reversal in (-77, -90):
        changed = cell.replace({"k.reversal": reversal})
        expected = hh.reference.simulate(changed, synapse, **options).v
        np.testing.assert_allclose(hh.simulate(changed, synapse, **options).v, expected, atol=1e-5)
    _, derivatives = hh.sensitivity(cell, synapse, parameters="k.reversal", **options)
    high, low = (hh.simulate(cell.replace({"k.reversal": -77 + x}), synapse, **options).v for x in (1e-3, -1e-3))
    np.testing.assert_allclose(derivatives["k.reversal"].v, (high - low) / 2e-3, atol=1e-5)


def test_replace_equals_construction_and_checks_values():
    changed = SQUID.replace({"na.gbar": 100, "cm": 2})
    rebuilt = pickle.loads(pickle.dumps(changed))
    assert (changed, hash(changed), changed.parameters) == (rebuilt, hash(rebuilt), rebuilt.parameters)
    assert changed != SQUID and SQUID.parameters["na.gbar"] == 120
    for values in ({"na.gbar": -1.0}, {"cm": -1.0}, {"k.reversal": float("nan")}):
        with pytest.raises(hh.ModelError, match=next(iter(values))):
            SQUID.replace(values)


def test_replace_checks_kinetics_that_read_the_value():
    gate = hh.Gate("p", inf="0.5", tau="-leak.reversal")
    membrane = SQUID.add(hh.Channel("x", 1, -80, gate))
    with pytest.raises(hh.ModelError, match=r"x\.p"):
        membrane.replace({"leak.reversal": 5.0})
