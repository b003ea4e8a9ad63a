"""`gradient` and `sensitivity` against central differences, for each kind of model, input and number."""

import numpy as np
import pytest
from differences import check_derivatives
from hypothesis import given, settings
from hypothesis import strategies as st

import hhcore as hh

METHODS = pytest.mark.parametrize("method", ["second_order", "backward_euler"])
SQUID = hh.models.squid_1952()
POINT = hh.Cell.point(SQUID, 1000)
SHAPE = hh.Morphology.from_branches(
    [-1, 0, 0, 2], [20, 150, 100, 80], [15, 2, 1.5, 1], regions=["soma", "basal", "apical", "apical"]
)
PASSIVE = hh.Membrane([hh.channels.leak(0.1, -72), hh.channels.h_current()])
TREE = hh.Cell(SHAPE, {"soma": SQUID, "all": PASSIVE}, ra={"basal": 150, "all": 100}, compartments=[1, 6, 5, 2])
SITES = ["soma", (1, 0.9), (2, 1.0)]

SCHEME = hh.Markov(
    "s",
    {("c", "o"): ("a*exp(v/25)", "0.3*exp(-v/20)"), ("o", "i"): (1.5, "0.02*exp(-v/30)"), ("i", "c"): "0.1*exp(-v/40)"},
    open="o",
    parameters={"a": 40},
)
BUFFER = hh.Mechanism(
    "buffer",
    parameters={"on": 90, "off": 0.1, "total": 0.02},
    define={"binding": "on*ca*(total - bound) - off*bound"},
    states={"bound": "binding"},
    fluxes={"ca": "-binding"},
)
P_TYPE = hh.Channel.ghk("cap", 2e-5, "ca", hh.Gate("m", inf="1/(1+exp(-(v+30)/8))", tau=0.5))
CALCIUM = SQUID.add(
    P_TYPE, hh.Pool("ca", rest=1e-4, tau=5, depth=0.1, outside=2), hh.channels.calcium_activated_potassium()
)


@METHODS
def test_point_neuron_derivatives_from_rest(method):
    names = ["na.gbar", "k.reversal", "leak.gbar", "cm", "temperature", "na.m.rate_scale", "area", "threshold"]
    record = ["v", "na.h", "k.current_density"]
    assert check_derivatives(POINT, hh.CurrentClamp(0.1), names, duration=6, method=method, record=record).spike_counts


@METHODS
def test_batch_derivatives_when_the_sample_interval_does_not_divide_the_duration(method):
    model = SQUID.replace({"na.gbar": [[100], [130]], "initial": -62})
    check_derivatives(
        model,
        hh.CurrentDensity([5, 10, 20]),
        ["na.gbar", "k.gbar", "initial"],
        step=1e-6,
        duration=4.1,
        every=0.5,
        method=method,
    )


@METHODS
def test_tree_derivatives_from_nonuniform_rest(method):
    names = ["soma/na.gbar", "all/leak.gbar", "apical/h.gbar", "basal/ra", "all/ra", "all/cm"]
    inputs = [hh.CurrentClamp(0.3, (2, 1.0)), hh.CurrentDensity(1)]
    check_derivatives(TREE, inputs, names, duration=4, method=method, at=SITES)


@pytest.mark.parametrize("members", [(), (5,)])
def test_per_compartment_derivatives(members):
    gbar = hh.PerCompartment(np.linspace(0.2, 0.5, 18))
    cable = hh.Cell.cable(
        SQUID.replace({"leak.gbar": gbar, "k.gbar": "36*(1 + distance/900)"}), 400, 2, compartments=18
    )
    drive = hh.CurrentClamp(0.3 + 0.01 * np.arange(np.prod(members)).reshape(members), 0.0)
    check_derivatives(
        cable,
        drive,
        ["leak.gbar", "length", "diameter"],
        duration=2,
        at=[0.0, 0.6],
        record=["v", "leak.current_density"],
    )


def test_coupled_compartments():
    names = ["coupling", "area", "dendrite/ca.gain", "soma/na.gbar", "dendrite/cal.reversal"]
    check_derivatives(
        hh.models.pinsky_rinzel(), hh.CurrentClamp(1), names, step=1e-4, duration=5, at=[(0, 0.5), (1, 0.5)]
    )


@METHODS
def test_instantaneous_gates(method):
    check_derivatives(
        hh.models.morris_lecar(),
        hh.CurrentDensity(100),
        ["ca.v1", "k.phi", "ca.gbar"],
        duration=20,
        dt=0.1,
        method=method,
    )


@METHODS
def test_markov_scheme_derivatives(method):
    model = hh.Membrane([hh.Channel("na", 20, 50, SCHEME), SQUID["k"], SQUID["leak"]], initial=-70)
    check_derivatives(
        model,
        hh.CurrentDensity(30),
        ["na.s.a", "na.gbar", "na.s.rate_scale"],
        duration=3,
        method=method,
        record=["v", "na.s.i"],
    )


@METHODS
@pytest.mark.parametrize("parts", [[], [BUFFER]], ids=["pool", "buffered"])
def test_calcium(method, parts):
    names = ["cap.permeability", "ca.tau", "ca.rest", "ca.outside", "temperature", *(["buffer.total"] if parts else [])]
    check_derivatives(CALCIUM.add(*parts), hh.CurrentDensity(30), names, duration=3, method=method, record=["v", "ca"])


def test_dynamic_ion_concentrations():
    names = ["pump.rho", "k_ion.outside", "na_ion.inside", "space.beta", "cl_ion.inside"]
    check_derivatives(hh.models.barreto_cressman(), (), names, step=1e-4, duration=3, record=["v", "k_ion.outside"])


def test_derivatives_of_a_subdivided_step():
    swap = hh.Mechanism(
        "swap",
        parameters={"k": 300},
        states={"x": "-k*x*y", "y": "-k*y*x*x + 0.5 + 0.01*v"},
        initial={"x": 1, "y": 0.5},
        currents={"nonspecific": "x + y"},
    )
    check_derivatives(
        hh.Membrane([swap, hh.channels.leak(0.1, -30)], initial=-30),
        (),
        ["swap.k", "leak.reversal"],
        duration=1,
        dt=0.1,
        record=["swap.x", "swap.y"],
    )


@METHODS
@pytest.mark.parametrize("resistance", [0, 2])
@pytest.mark.parametrize("model", [POINT, TREE], ids=["point", "tree"])
def test_voltage_clamp(model, resistance, method):
    command = hh.Steps([(0.5, -70), (9, -20)]) + hh.Sine(10, 700, phase=0.3)
    clamp = hh.VoltageClamp(command, resistance=resistance, **({"start": 0.2, "stop": 1.5} if model is TREE else {}))
    names = ["na.gbar", "cm", "area"] if model is POINT else ["soma/na.gbar", "soma/cm", "all/ra"]
    names += ["clamp.1.amplitude", "clamp.2.frequency", "clamp.2.phase", *(["clamp.resistance"] if resistance else [])]
    check_derivatives(
        model, clamp, names, duration=2, method=method, record=["clamp.current", "clamp.current_density", "v"]
    )


@pytest.mark.parametrize(
    ("waveform", "fields"),
    [
        (hh.Step(0.02, 0.31, 2.21), ["amplitude", "start", "stop"]),
        (hh.Steps([(0.51, 0.01), (1, 0.03)]), ["0.duration", "1.amplitude"]),
        (hh.Ramp(0.02, 0.11, 2.51) + hh.PulseTrain(0.01, 0.303, 0.701, 0.01), ["0.stop", "1.width", "1.period"]),
        (0.02 + hh.Chirp(0.01, 100, 900, 0, 4), ["1.f0", "1.f1"]),
        (hh.Noise(0.002, 1.5, 0.01, seed=1), ["sigma", "tau", "mean"]),
    ],
    ids=["step", "steps", "sum", "chirp", "noise"],
)
def test_waveform_parameter_derivatives(waveform, fields):
    names = [f"g.{field}" for field in [*fields, "reversal"]]
    check_derivatives(POINT, hh.Conductance(waveform, -10, name="g"), names, duration=3, record=["v", "g.current"])


@METHODS
@pytest.mark.parametrize("model", [POINT, POINT.replace({"cm": [1, 1.2]}), TREE], ids=["point", "batch", "tree"])
def test_synapses(model, method):
    nmda = hh.Receptor(4, 0.5, block="1/(1+0.3*exp(-0.06*v))", plasticity=hh.Plasticity(0.4, 20, 5))
    times, at = [0.3, 0.305, 0.305, 1.0, 2.11], (1, 0.5) if model is TREE else None
    inputs = [
        hh.Synapse(times, 0.002, 2, 0.3, at=at, name="fast"),
        hh.Synapse(times[1:], 0.01, receptor=nmda, scales=[1, 2, 0.5, 1], name="slow"),
        hh.Synapse([0.7], 0.003, 5, reversal=-80),
    ]
    names = ["fast.weight", "fast.tau_rise", "fast.reversal", "slow.weight", "slow.tau_decay", "slow.plasticity.u"]
    names.append("soma/k.gbar" if model is TREE else "k.gbar")
    check_derivatives(model, inputs, names, duration=3, method=method, record=["v", "fast.current", "slow.conductance"])


def test_receptor_with_ion_current_and_steady_initial_state():
    receptor = hh.Mechanism(
        "nmda",
        parameters={"tau": 3, "fraction": 0.1},
        states={"g": "(1e-4*exp(v/30) - g)/tau"},
        currents={"nonspecific": "g*v", "ca": "fraction*g*(v - 60)/(1 + ca/0.01)"},
        on_event={"g": "g + weight"},
        point=True,
    )
    synapse = hh.Synapse([0.41], 0.005, receptor=receptor, name="s")
    check_derivatives(
        hh.Cell.point(CALCIUM, 1000),
        synapse,
        ["s.tau", "s.fraction", "leak.reversal", "area"],
        duration=2,
        record=["v", "ca"],
    )


def test_derivatives_from_an_initial_state():
    drive = hh.CurrentDensity(hh.Sine(20, 100), name="drive")
    state = hh.simulate(hh.models.wang_buzsaki(), drive, duration=1).state
    check_derivatives(hh.models.wang_buzsaki(), drive, ["k.gbar", "drive.frequency"], duration=3, initial=state)


def test_formulas_of_time():
    pulse = hh.Mechanism(
        "pulse", parameters={"size": 5}, states={"x": "size*sin(t) - x"}, currents={"nonspecific": "x*t"}
    )
    check_derivatives(SQUID.add(pulse), (), ["pulse.size"], duration=2, initial=-65)


@pytest.mark.filterwarnings("ignore:.*no stable rest")
def test_batch_derivatives_when_one_member_has_no_stable_rest():
    check_derivatives(SQUID.replace({"leak.reversal": [-54.4, -10]}), (), ["k.gbar", "leak.gbar"], duration=1)


def test_rest_determined_by_charge_conservation():
    leaks = [hh.Channel(f"{ion}_leak", gbar, "nernst", ion=ion) for ion, gbar in (("na", 0.02), ("k", 0.1))]
    flows = hh.Mechanism(
        "flows", fluxes={f"{ion}_ion.inside": f"-0.01*{ion}_ion.current_density" for ion in ("na", "k")}
    )
    model = hh.Membrane([*leaks, flows], ions=[hh.Ion("na", inside=15), hh.Ion("k", inside=140)])
    check_derivatives(
        model,
        hh.CurrentDensity(1),
        ["na_ion.inside", "k_ion.outside", "cm"],
        step=1e-4,
        duration=1,
        record=["v", "k_ion.inside"],
    )


def test_an_imported_mechanism(tmp_path):
    (path := tmp_path / "kd.mod").write_text(
        """NEURON { SUFFIX kd USEION k READ ek WRITE ik RANGE gbar, half }
        PARAMETER { gbar = 0.01 (S/cm2) half = -40 (mV) }
        ASSIGNED { v (mV) ek (mV) ik (mA/cm2) celsius (degC) }
        STATE { n }
        BREAKPOINT { SOLVE states METHOD cnexp  ik = gbar*n^2*(v - ek) }
        INITIAL { n = 1/(1 + exp((half - v)/9)) }
        DERIVATIVE states { n' = (1/(1 + exp((half - v)/9)) - n) * 3^((celsius - 22)/10) }
        """
    )
    model = hh.Membrane([hh.read_nmodl(path), hh.channels.leak()])
    check_derivatives(model, hh.CurrentDensity(20), ["kd.gbar", "kd.half", "temperature", "k_ion.reversal"], duration=3)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_random_parameters_of_catalogue_models(data):
    membrane = getattr(
        hh.models, data.draw(st.sampled_from(["squid", "connor_stevens_t", "shriki", "stomatogastric"]))
    )()
    compartments = data.draw(st.sampled_from([1, 7]))
    model = hh.Cell.cable(membrane, 100, 3, compartments=compartments)
    idle = ("threshold", "q10", "temperature", "initial")
    candidates = [name for name in membrane.parameters if not name.endswith(idle)]
    names = data.draw(st.lists(st.sampled_from(candidates), min_size=1, max_size=3, unique=True))
    drive = hh.CurrentClamp(data.draw(st.floats(-0.05, 0.3)), 0.3, name="drive")
    method, initial = data.draw(st.sampled_from(["second_order", "backward_euler"])), data.draw(st.floats(-80, -50))
    check_derivatives(model, drive, names, duration=3, method=method, initial=initial, threshold=200)


def test_parameters_whose_values_make_a_singularity_removable():
    gate = hh.Gate("n", alpha="0.01*(v - a)/(1 - exp(-(v - b)/10))", beta=0.125, parameters={"a": -55, "b": -55})
    model = hh.Membrane([hh.Channel("k", 5, -77, gate), hh.channels.leak()])
    check_derivatives(model, (), ["k.n.a", "k.n.b"], duration=2, initial=-70)
