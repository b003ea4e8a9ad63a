"""`fit` runs every simulation and derivative on the device that it is given."""

import numpy as np
import pytest

import hhcore as hh
from hhcore.simulation.cell_job import CellJob

PASSIVE = hh.Membrane(hh.channels.leak(0.2, -70))
CLAMP = hh.CurrentClamp([0.05, -0.1])
LEAK = hh.PerCompartment([0.1, 0.4, 0.2])
CABLE = hh.Cell.cable(PASSIVE.replace({"leak.gbar": LEAK}), 800, 2, compartments=3)
POINT = hh.Cell.point(PASSIVE, 10_000)


@pytest.mark.parametrize(
    ("model", "guess", "options", "dtype"),
    [
        (POINT, 1.0, {"features": "steady_state"}, "float32"),
        (CABLE, hh.PerCompartment(np.ones(3)), {"at": [0.1, 0.5, 0.9], "name": "leak.current_density"}, "float64"),
    ],
    ids=["features", "PerCompartment"],
)
def test_fit_recovers_a_leak_without_stepping_on_the_cpu(monkeypatch, model, guess, options, dtype):
    result = hh.simulate(model, CLAMP, duration=5, dt=0.1, at=options.get("at"), record=["v", "leak.current_density"])
    target = hh.Target(CLAMP, result.t, result[options.get("name", "v")], **options)
    monkeypatch.delattr(CellJob, "create_stepper")
    with pytest.raises(AttributeError, match="create_stepper"):
        hh.simulate(model, CLAMP, duration=5, dt=0.1)
    bounds = {"leak.gbar": (0.01, 2)}
    best = hh.fit(model.replace({"leak.gbar": guess}), target, bounds, dt=0.1, starts=1, device="cuda", dtype=dtype)
    assert best.error < 1e-3
    fitted, expected = (getattr(x, "values", x) for x in (best.parameters["leak.gbar"], model.parameters["leak.gbar"]))
    assert fitted == pytest.approx(expected, rel=1e-3)


def test_fit_rejects_float32_on_the_cpu():
    with pytest.raises(hh.ModelError, match="needs device='cuda'"):
        hh.fit(POINT, hh.Target((), [0, 1], [0, 0]), {"cm": (0.5, 2)}, dtype="float32")
