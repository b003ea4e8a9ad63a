"""The fast path for a single point neuron is bitwise identical to the general path."""

import numpy as np
import pytest

import hhcore as hh
from hhcore._core.records import SingleCellMode

SQUID = hh.models.squid()
SLOW = hh.Gate("x", inf="1/(1+exp(-(v+40)/9))", tau="3+exp(-v/50)")
CALCIUM = SQUID.add(hh.Channel("cat", 1, "nernst", SLOW, ion="ca"), hh.Pool("ca", 1e-4, 20, gain=1e-4, outside=2))
MEMBRANES = {
    "squid": (SQUID, SingleCellMode.BY_TABLES),
    "instantaneous": (hh.models.shriki(), SingleCellMode.BY_TABLES),
    "fifth power": (SQUID.add(hh.Channel("c", 9, -80, SLOW._with(power=5))), SingleCellMode.BY_TABLES),
    "stomatogastric": (hh.models.stomatogastric(), SingleCellMode.WITH_PROGRAMS),
    "pool": (CALCIUM, SingleCellMode.WITH_PROGRAMS),
    "rate scale": (SQUID.replace({"na.m.rate_scale": np.array([1.2])}), SingleCellMode.WITH_PROGRAMS),
    "scheme": (
        SQUID.add(hh.Channel("c", 1, -80, hh.Markov("s", {("c", "o"): ("exp(v/25)", 1), ("o", "i"): (1, 2)}, "o"))),
        SingleCellMode.WITH_PROGRAMS,
    ),
    "nonlinear current": (SQUID.add(hh.Mechanism("m", currents={"k": "exp(v/30)"})), SingleCellMode.WITH_PROGRAMS),
    "ceiling on a pool": (CALCIUM.add(hh.Mechanism("m", sets={"ca": "min(ca, 2e-3)"})), SingleCellMode.WITH_PROGRAMS),
    "gate that a program reads": (CALCIUM.add(hh.Channel.ghk("g", 1e-6, "ca", SLOW)), SingleCellMode.NEVER),
    "gate as a reversal": (
        SQUID.add(hh.Mechanism("m", states={"e": "(-70*exp(v/900) - e)/5"}, currents={"k": "0.1*(v - e)"})),
        SingleCellMode.NEVER,
    ),
}


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("name", MEMBRANES)
@pytest.mark.parametrize("noise", [0, 3])
def test_single_cell_path_matches_general_path(name, method, noise):
    membrane, mode = MEMBRANES[name]
    drive = hh.CurrentDensity(hh.Step(12, 2) + hh.Noise(noise, 1, seed=1) if noise else hh.Step(12, 2))
    fast, general = (hh.Simulation(membrane, drive, method=method, initial=-60) for _ in range(2))
    assert fast._batch.plan.layout.single_cell[0] == mode
    actual = fast.run(30)
    expected = general.run(30, record=["v", "current_density"])  # recording this disables the fast path
    assert actual.v.tolist() == expected.v.tolist()
    assert actual.state == expected.state
    assert actual._spike_times.tolist() == expected._spike_times.tolist() != []
