"""Files that hold schemes, ions, mechanisms, receptors and coupled compartments keep opening."""

from pathlib import Path

import numpy as np
import pytest
from mechanism_kinds import KINDS, RECEPTORS

import hhcore as hh

SAMPLES = Path(__file__).parents[1] / "io" / "saved"
MEMBRANES = {name: KINDS[name].membrane for name in ("scheme", "ghk", "pump", "buffer", "sets")}
CELL = hh.Cell.coupled(MEMBRANES, 1000, 0.01, parents={"pump": "scheme"}).replace(
    {"ghk/leak.gbar": hh.PerCompartment([0.2]), "ghk/area": [500, 2000]}
)
INPUTS = tuple(
    hh.Synapse([0.5, 0.9, 1.4], 0.01, at=(1, 0.5), receptor=receptor, scales=[1, 2, 3], name=name)
    for name, receptor in RECEPTORS.items()
)
RECORD = ["v", "na.s.o", "nmda.conductance", "saturating.s"]


def run(duration, **options):
    return hh.simulate(CELL, INPUTS, duration=duration, record=RECORD, every=0.5, **options)


def test_the_model_opens():
    assert hh.load_model(SAMPLES / "mechanisms-model-1.json") == CELL


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_the_result_opens_and_its_run_goes_on(suffix):
    saved, whole = hh.load_result(SAMPLES / f"mechanisms-result-1.{suffix}"), run(2, dt=0.025)
    assert (saved.model, saved.inputs) == (CELL, INPUTS)
    onward = run(1, initial=saved.state, dt=0.025)
    for name in RECORD:
        np.testing.assert_allclose(np.hstack([saved[name], onward[name][:, 1:]]), whole[name], rtol=1e-6)
