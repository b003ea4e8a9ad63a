"""Derivatives are prepared once for each structure, which must not change any result."""

import concurrent.futures
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hhcore as hh
from hhcore.fitting.derivative_pass import DerivativePass

SQUID = hh.models.squid()
POINT = hh.Cell.point(SQUID, 1000)
DRIVE = hh.CurrentDensity(hh.Step(8.0, 0.5), name="drive")


def build_coupled_cell(soma, dendrite):
    return hh.Cell.coupled({"soma": SQUID.replace(soma), "dendrite": SQUID.replace(dendrite)}, area=1000, coupling=0.05)


def build_cable(gbar):
    return hh.Cell.cable(SQUID.replace({"na.gbar": gbar}), 200, 2, compartments=3)


# Neighboring cases differ in one value or option that changes, or might change, the structure.
CASES = [
    *((SQUID.replace({"na.gbar": x}), DRIVE, ["na.gbar"], {}) for x in (120, 100, 0, 1, [90, 110], [90, 90])),
    *((SQUID, DRIVE, names, {}) for names in (["k.gbar"], ["k.gbar", "cm"], ["cm", "k.gbar"], ["drive.amplitude"])),
    *((SQUID, DRIVE, ["k.gbar", "temperature"], {"initial": x}) for x in (None, -60, -70, {"k.n": 0.3})),
    *((SQUID.replace({"na.m.rate_scale": x}), DRIVE, ["na.m.rate_scale"], {}) for x in (1, 1.5, 2)),
    *((SQUID.replace({"leak.reversal": x}), (), ["leak.reversal"], {}) for x in (-54, -10)),  # no stable rest at -10
    *((SQUID, DRIVE, ["k.gbar"], {"record": name}) for name in ("k.n", "k.current_density")),
    *((POINT, hh.CurrentClamp(0.1, name=name), [f"{name}.amplitude"], {}) for name in ("first", "second")),
    *(
        (POINT, hh.VoltageClamp(-40, **options), ["k.gbar"], {"record": "clamp.current"})
        for options in ({}, {"stop": 1}, {"resistance": 5}, {"resistance": 8})
    ),
    *((hh.Cell.point(SQUID, area), hh.CurrentClamp(0.1), ["area"], {}) for area in (1000, 2000)),
    *((build_cable(x), hh.CurrentClamp(0.1), ["na.gbar"], {}) for x in (120, hh.PerCompartment([90, 100, 110]))),
    *((build_cable(120), hh.CurrentClamp(0.1), ["na.gbar", "ra"], {"at": x}) for x in (0.3, 0.9)),
    *(
        (build_coupled_cell(soma, dendrite), hh.CurrentClamp(0.1), [name], {})
        for soma, dendrite in (({}, {}), ({"k.gbar": 30}, {}), ({}, {"k.gbar": 30}))
        for name in ("soma/k.gbar", "dendrite/k.gbar")
    ),
]


def differentiate_case(index):
    model, inputs, names, options = CASES[index]
    loss, gradient = hh.gradient(model, inputs, parameters=names, duration=2, target=-1, **options)
    result, sensitivities = hh.sensitivity(model, inputs, parameters=names, duration=2, **options)
    arrays = [loss, *gradient.values(), *(tangent[result.names[0]] for tangent in sensitivities.values())]
    return np.concatenate([np.ravel(array) for array in arrays]).tolist()


@pytest.mark.parametrize("initial", [None, -62])
@pytest.mark.parametrize("model", [SQUID, POINT, hh.models.connor_stevens_t()], ids=["membrane", "point", "pool"])
def test_rebound_runs_equal_new_runs(model, initial, monkeypatch):
    generator, names = np.random.default_rng(0), ["k.gbar", "leak.reversal"]
    options = {"parameters": names, "duration": 4, "initial": initial}
    models = [
        model.replace({name: model.parameters[name] * generator.uniform(0.95, 1.05) for name in (*names, "cm")})
        for _ in range(7)
    ]

    def differentiate(model):
        drive = hh.CurrentDensity(hh.Step(20.0, 0.5))
        result, tangents = hh.sensitivity(model, drive, **options)
        assert result.model is model
        assert result.inputs[0] is drive
        return hh.gradient(model, drive, target=-60, **options), result.state, tangents["k.gbar"].v.tolist()

    actual = list(map(differentiate, models))
    with pytest.raises(hh.ModelError, match="duration"):
        hh.gradient(models[0], DRIVE, target=-60, **options | {"duration": True})
    monkeypatch.setattr("hhcore.fitting.derivatives.rebind_prepared_run", lambda *_: None)
    assert actual == list(map(differentiate, models))


@pytest.mark.filterwarnings("ignore:.*no stable rest")
def test_derivatives_are_independent_of_call_order_and_threads():
    script = (
        "import pickle, sys, test_caching as tests; "
        "pickle.dump([tests.differentiate_case(i) for i in reversed(range(len(tests.CASES)))], sys.stdout.buffer)"
    )
    source = f"import sys; sys.path[:0] = {[str(Path(__file__).parent), *sys.path]!r}; {script}"
    expected = pickle.loads(subprocess.run([sys.executable, "-c", source], capture_output=True, check=True).stdout)[
        ::-1
    ]
    assert [differentiate_case(index) for index in range(len(CASES))] == expected
    indices = np.random.default_rng(0).integers(0, 6, 60).tolist()
    with concurrent.futures.ThreadPoolExecutor(4) as executor:
        assert list(executor.map(differentiate_case, indices)) == [expected[index] for index in indices]


@pytest.mark.parametrize("name", ["na.gbar", "leak.reversal", "temperature", "drive.amplitude"])
def test_a_new_value_reuses_the_derivative_pass(monkeypatch, name):
    compiled = hh.compile_model(SQUID, DRIVE, parameters=[name], duration=2)
    value = (SQUID.parameters | DRIVE.parameters)[name]
    first_loss, _ = compiled.gradient({name: 1.01 * value}, target=-60)
    compiled.sensitivity({name: 1.01 * value})
    monkeypatch.delattr(DerivativePass, "__init__")
    assert compiled.gradient({name: 1.02 * value}, target=-60)[0] != first_loss
    assert compiled.sensitivity({name: 1.02 * value})[1][name].v.any()


@pytest.mark.parametrize("initial", [None, -60], ids=["rest", "given V"])
@pytest.mark.parametrize(
    "names",
    [
        ["na.gbar", "leak.reversal"],
        ["k.gbar", "temperature", "area"],
        ["k.gbar", "na.m.rate_scale"],
        ["na.gbar", "na.m.rate_scale", "drive.amplitude"],
    ],
)
def test_compiled_derivatives_equal_those_of_the_replaced_model(names, initial):
    options = {"parameters": names, "duration": 3, "initial": initial}
    compiled, random = hh.compile_model(POINT, DRIVE, **options), np.random.default_rng(1)
    for _ in range(6):
        changed = [name for name in names[:2] if random.random() < 0.7]
        values = {name: POINT.parameters[name] * random.uniform(0.9, 1.1) for name in changed}
        model = POINT.replace(values)
        for loss in ({"target": -50}, {"loss": lambda result: (result.v.sum(), {"v": 1.0})}):
            assert compiled.gradient(values, **loss) == hh.gradient(model, DRIVE, **loss, **options)
        (result, actual), (_, expected) = compiled.sensitivity(values), hh.sensitivity(model, DRIVE, **options)
        assert result.model == model
        assert all(np.array_equal(actual[name].v, expected[name].v) for name in names)
