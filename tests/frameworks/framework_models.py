"""Small compiled models for the tests of `to_jax` and `to_torch`."""

import numpy as np

import hhcore as hh

POINT = hh.Cell.point(hh.models.squid(), area=1000)
NAMES = ["na.gbar", "k.gbar", "stimulus.amplitude"]


def compile_point(amplitude=0.1, *, waveform=None, parameters=NAMES, **options):
    stimulus = hh.CurrentClamp(waveform or hh.Step(amplitude, start=1), name="stimulus")
    return hh.compile_model(POINT, stimulus, parameters=parameters, **{"duration": 5, "every": 0.5} | options)


def compile_cable(**options):
    membrane = hh.models.squid().replace({"na.gbar": hh.PerCompartment(np.linspace(100, 140, 4))})
    cable = hh.Cell.cable(membrane, length=400, diameter=2, compartments=4)
    options = {"duration": 3, "every": 0.5, "record": ["v", "na.current_density"], "at": [0.1, 0.9]} | options
    return hh.compile_model(cable, hh.CurrentClamp(0.5), parameters=["na.gbar", "ra", "k.n.rate_scale"], **options)


def compile_network():
    cells = hh.Population(POINT, 3, hh.CurrentClamp([0.1, 0.2, 0.3], name="drive"))
    network = hh.Network(
        {"a": cells, "b": hh.Population(compile_cable().model, 2)},
        [
            hh.Projection("a", "b", weight=0.01, receptor=hh.Graded("1 / (1 + exp(-(v_pre + 35) / 5))", 2, reversal=0)),
            hh.GapJunction("a", "a", pairs=([0, 1], [1, 2]), conductance=0.002),
        ],
    )
    names = ["a->b.weight", "a/k.gbar", "a/drive.amplitude", "b/na.gbar"]
    record = {"a": ["v", "k.current_density"], "b": "v"}
    return hh.compile_model(
        network, parameters=names, duration=3, every=0.5, record=record, cells={"a": [2, 0], "b": None}
    )


def compile_unstable(**options):
    """V is infinite within the run if `growth.gain` is 1000, and stays finite if it is below 0.01."""
    growth = hh.Mechanism(
        "growth",
        states={"x": "gain * x"},
        currents={"nonspecific": "0.01 * x"},
        initial={"x": 1},
        parameters={"gain": 0.001},
    )
    membrane = hh.Membrane([hh.Channel("leak", 0.3, -65), growth])
    return hh.compile_model(membrane, parameters=["growth.gain", "leak.gbar"], duration=2, initial=-65, **options)
