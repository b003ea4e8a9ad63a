"""The problems on which `fit` is measured."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hhcore as hh
from benchmarks.workloads import SWC_FILE

NOISE = 0.5  # mV


class Problem(NamedTuple):
    model: Any
    target: hh.Target
    bounds: dict[str, tuple[float, float]]
    dt: float | None = None  # by default, `fit` refines the step
    truth: dict[str, float] | None = None  # of a model that is fitted to its own traces


def _from_own_trace(
    model: Any, inputs: Any, duration: float, bounds: dict[str, tuple[float, float]], seed: int
) -> Problem:
    """The model to be fitted holds the lower bounds, so that the truth is not among the starts."""
    result = hh.simulate(model, inputs, duration=duration, every=0.1)
    noisy = result.v + np.random.default_rng(seed).normal(0, NOISE, result.v.shape)
    ignorant = model.replace({name: low for name, (low, _) in bounds.items()})
    truth = {name: model.parameters[name.replace("dendrite/", "basal/")] for name in bounds}
    return Problem(ignorant, hh.Target(inputs, result.t, noisy), bounds, truth=truth)


def squid(seed: int) -> Problem:
    bounds = {
        "na.gbar": (10.0, 400.0),
        "k.gbar": (5.0, 150.0),
        "leak.gbar": (0.02, 3.0),
        "leak.reversal": (-80.0, -40.0),
    }
    return _from_own_trace(hh.models.squid(), hh.CurrentDensity(hh.Step([3, 10], 10, 90)), 100, bounds, seed)


def stomatogastric(seed: int) -> Problem:
    """Each conductance between a fifth and four times its own, under no current and a hyperpolarising step."""
    model = hh.models.stomatogastric()
    bounds = {name: (value / 5, value * 4) for name, value in model.parameters.items() if name.endswith(".gbar")}
    return _from_own_trace(model, hh.CurrentDensity(hh.Step([0, -1], 100, 400)), 600, bounds, seed)


def reconstructed(seed: int, data: Path) -> Problem:
    """Five conductances of a pyramidal cell, by region, from V at the soma. Each seed has other values and bounds."""
    random = np.random.default_rng(seed)
    typical = {"soma/na": 350.0, "soma/k": 90.0, "dendrite/na": 10.0, "dendrite/k": 3.0, "dendrite/leak": 0.05}
    truth = {f"{name}.gbar": value * np.exp(random.uniform(-0.4, 0.4)) for name, value in typical.items()}
    lows = {name: value / 20 ** random.uniform(0.15, 0.85) for name, value in truth.items()}
    cell = hh.Cell(hh.read_morphology(data / SWC_FILE), hh.models.wang_buzsaki()).replace(truth)
    sweeps = hh.CurrentClamp(hh.Step([-0.4, 0.4, 1.0], 10, 90))
    return _from_own_trace(cell, sweeps, 100, {name: (low, 20 * low) for name, low in lows.items()}, seed)


def herg_data(folder: Path) -> tuple[dict[str, Any], Any, Any, Any]:
    """The published fit; and the times, the current, and whether each sample counts."""
    published = json.loads((folder / "published.json").read_text())
    with zipfile.ZipFile(folder / "cell-5.zip") as archive:
        t, _, current = np.frombuffer(archive.read("data.bin"), "<f8").reshape(3, -1)
    counts = np.ones(len(t), dtype=bool)
    for first, end in published["left_out"]["sample_ranges"]:
        counts[first:end] = False
    return published, t, current, counts


def herg(folder: Path) -> Problem:
    """The sine-wave experiment of Beattie et al. (2018). On 10⁵ µm², µA/cm² are nA."""
    published, t, current, counts = herg_data(folder)
    names = {f"p{rank}": f"herg.p{rank}" for rank in range(1, 9)} | {"p9": "herg.gbar"}
    gates = [
        hh.Gate("a", alpha="p1*exp(p2*v)", beta="p3*exp(-p4*v)"),
        hh.Gate("r", alpha="p7*exp(-p8*v)", beta="p5*exp(p6*v)"),
    ]
    rates = {name: published["bounds"][name][0] for name in list(names)[:8]}
    model = hh.Membrane(hh.Channel("herg", published["bounds"]["p9"][0], published["reversal"], gates, rates))
    sines, command = published["protocol"]["sines"], hh.Steps(published["protocol"]["steps_ms_and_mV"])
    for amplitude, speed in sines["mV_and_radians_per_ms"]:
        phase = speed * (sines["start"] - sines["origin"])
        command += hh.Sine(amplitude, 1000 * speed / (2 * np.pi), sines["start"], sines["stop"], phase=phase)
    target = hh.Target(
        hh.VoltageClamp(command), t, current, name="herg.current_density", weight=1.0 * counts, initial=-80
    )
    return Problem(model, target, {names[name]: tuple(pair) for name, pair in published["bounds"].items()}, dt=0.1)
