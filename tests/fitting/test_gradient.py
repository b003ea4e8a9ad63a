"""What `gradient` and `sensitivity` return and refuse, and the flat names of inputs."""

import concurrent.futures
import tracemalloc

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid_1952()
POINT = hh.Cell.point(SQUID, 1000)
NAMES = ["na.gbar", "k.gbar", "leak.gbar", "leak.reversal", "cm", "temperature"]

# Of the differential equations themselves, from -65 mV: density, duration, target, and the loss with its derivatives.
EXACT = [
    (1.5, 40, -60, 14.0484911, [-0.0744480884, 0.895791754, -50.7462629, -1.60139373, -0.083885016, 0.0694807912]),
    (8.5, 25, -50, 752.666538, [28.1937217, -108.221527, -1365.88111, 60.188248, -782.840983, 331.176527]),
]


@pytest.mark.parametrize(
    ("density", "duration", "target", "loss", "derivatives"), EXACT, ids=["subthreshold", "spiking"]
)
def test_gradient_converges_to_that_of_the_differential_equations(density, duration, target, loss, derivatives):
    options = {"duration": duration, "dt": 0.001, "every": 0.5, "initial": -65}
    value, actual = hh.gradient(SQUID, hh.CurrentDensity(density), parameters=NAMES, target=target, **options)
    assert isinstance(value, float)
    assert value == pytest.approx(loss, rel=1e-4)
    assert list(actual.values()) == pytest.approx(derivatives, rel=1e-4)


def test_the_result_is_that_of_simulate():
    arguments = {"duration": 5, "dt": 0.025, "record": ["v", "na.m"]}
    plain = hh.simulate(POINT, hh.CurrentClamp(0.2, name="i"), **arguments)
    result, derivatives = hh.sensitivity(POINT, plain.inputs, parameters=["na.gbar", "i.amplitude"], **arguments)
    assert (result.model, result.inputs, result.state.shape) == (POINT, plain.inputs, ())
    np.testing.assert_allclose(result.v, plain.v, atol=1e-10)
    assert derivatives["i.amplitude"].v.shape == plain.v.shape
    assert derivatives["i.amplitude"].spikes[0] < 0 < len(result.spikes)


def test_gradient_ignores_nan_target_samples():
    target = np.where(np.arange(11) % 3, -60.0, np.nan)
    arguments = {"parameters": "k.gbar", "duration": 5, "every": 0.5}
    result, derivatives = hh.sensitivity(SQUID, hh.CurrentDensity([1, 2]), **arguments)
    value, actual = hh.gradient(SQUID, hh.CurrentDensity([1, 2]), target=target, **arguments)
    np.testing.assert_allclose(value, np.nanmean((result.v - target) ** 2, axis=-1))
    np.testing.assert_allclose(actual["k.gbar"], np.nanmean(2 * (result.v - target) * derivatives["k.gbar"].v, axis=-1))


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("model", [SQUID, hh.models.stomatogastric()], ids=["squid", "stomatogastric"])
def test_single_neuron_gradient_equals_batch_gradient(model, method):
    """A single neuron's adjoint is vectorized over time. The run has several segments, and ends within a block."""
    names = ["na.gbar", "leak.reversal", "cm", "na.m.rate_scale"]
    arguments = {"parameters": names, "duration": 210.05, "every": 0.175, "method": method, "initial": -60}
    (value, alone), (values, together) = (
        hh.gradient(model, hh.CurrentDensity(hh.Step(density, 5, 150)), target=-55, **arguments)
        for density in (8, [8, 3])
    )
    assert value == pytest.approx(values[0], rel=1e-12)
    assert list(alone.values()) == pytest.approx([derivatives[0] for derivatives in together.values()], rel=1e-7)


@pytest.mark.parametrize("shape", [(), (41,), (3, 1), (2, 1, 1), (1, 3, 41), (2, 3, 41)])
@pytest.mark.parametrize("name", ["v", "k.n", "k.current_density"])
def test_broadcast_target_equals_explicit_mean_square_loss(name, shape):
    target = np.random.default_rng(0).normal(0, 1, shape)

    def loss(result):
        residuals = result[name] - target
        return np.mean(residuals**2, axis=(1, 2)), {name: 2 * residuals / residuals[0].size}

    cable, drive = hh.Cell.cable(SQUID, 300, 2, compartments=5), hh.CurrentClamp([0.1, 0.3])
    arguments = {"parameters": ["na.gbar", "ra"], "duration": 2, "every": 0.05, "record": name, "at": [0, 0.43, 1]}
    (value, actual), (expected, derivatives) = (
        hh.gradient(cable, drive, **arguments, **goal) for goal in ({"target": target}, {"loss": loss})
    )
    np.testing.assert_allclose([value, *actual.values()], [expected, *derivatives.values()], rtol=1e-9)


def test_partial_derivative_equal_to_time():
    leak = hh.Mechanism("m", parameters={"e": -50.0, "k": 1e-3}, states={"x": "k*t"}, currents={"k": "x*(v - e)"})
    model = hh.Membrane(leak, initial={"v": -65, "m.x": 0})
    arguments = {"parameters": ["m.k", "m.e"], "duration": 9, "dt": 1, "method": "backward_euler"}
    result, derivatives = hh.sensitivity(model, **arguments)
    expected = [np.mean(2 * result.v * derivative.v) for derivative in derivatives.values()]
    assert list(hh.gradient(model, target=0, **arguments)[1].values()) == pytest.approx(expected, rel=1e-10)


def test_loss_of_a_recording_independent_of_the_parameters():
    model = SQUID.add(hh.Mechanism("clock", states={"x": "1"}, initial={"x": 0}))
    arguments = {"parameters": "k.gbar", "duration": 1, "every": 0.5, "initial": -65}
    assert hh.gradient(model, record=["clock.x", "v"], target=0, **arguments) == (
        pytest.approx(1.25 / 3),
        {"k.gbar": 0},
    )


@pytest.mark.parametrize("start", [1.0, np.array([0.0, 1.0])], ids=["alone", "batch"])
def test_divergence_of_an_unrecorded_state_raises(start):
    model = SQUID.add(hh.Mechanism("m", states={"x": "300*x"}, initial={"x": 0}))
    with pytest.raises(hh.SimulationError, match=r"m\.x"):
        hh.gradient(model, parameters="k.gbar", duration=5, target=-60, initial={"v": -65, "m.x": start})


def test_derivative_for_all_regions_is_the_sum_over_regions():
    shape = hh.Morphology.from_branches([-1, 0], [20, 100], [15, 2], regions=["soma", "basal"])
    cell = hh.Cell(shape, {"soma": SQUID, "all": SQUID.replace({"leak.gbar": 0.4})}, compartments=[1, 3])
    names = ["leak.gbar", "soma/leak.gbar", "basal/leak.gbar"]
    total, *parts = hh.gradient(cell, parameters=names, duration=1, target=-70)[1].values()
    assert all(parts)
    assert total == pytest.approx(sum(parts), rel=1e-12)


@pytest.mark.parametrize("names", [["na.gbar"], ["temperature", "na.m.rate_scale"]], ids=["tables", "formulas"])
def test_derivatives_are_finite_where_rates_are_0_over_0_and_at_extreme_potentials(names):
    commands = np.array([-55, -55 + 1e-5, -40, -40 + 1e-5, -1000, -300, 300, 1000])
    arguments = {"parameters": names, "duration": 1, "record": "clamp.current", "initial": commands}
    _, actual = hh.gradient(POINT, hh.VoltageClamp(commands), target=0, **arguments)
    for derivatives in actual.values():
        assert np.isfinite(derivatives).all()
    _, derivatives = hh.sensitivity(
        POINT, hh.VoltageClamp(commands), **arguments | {"parameters": [*names, "clamp.amplitude"], "initial": -65}
    )
    for derivative in derivatives.values():
        np.testing.assert_allclose(
            derivative["clamp.current"][[0, 2]], derivative["clamp.current"][[1, 3]], rtol=1e-3, atol=1e-6
        )


def test_threads_and_executors_give_identical_results():
    def differentiate(**options):
        drive = hh.CurrentDensity(hh.Noise(3, 1, np.linspace(0, 20, 150), seed=2))
        return hh.gradient(SQUID, drive, parameters="k.gbar", duration=2, target=-60, **options)[1]["k.gbar"]

    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert (
            differentiate(threads=1).tolist()
            == differentiate(threads=2).tolist()
            == differentiate(executor=executor).tolist()
        )


def test_memory_grows_as_the_square_root_of_the_steps():
    def measure_peak(duration):
        tracemalloc.start()
        hh.gradient(cable, parameters="k.gbar", duration=duration, every=duration, target=-60, initial=-65)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    cable = hh.Cell.cable(SQUID, 1000, 2, compartments=1000)
    measure_peak(4)  # compiles
    short, middle, long = measure_peak(4), measure_peak(16), measure_peak(64)
    assert (long - middle) / (middle - short) == pytest.approx(2, rel=0.25)


def test_divergence_raises_simulation_error():
    runaway = SQUID.add(
        hh.Mechanism("runaway", states={"x": "x*x*1e3"}, initial={"x": 1}, currents={"nonspecific": "x"})
    )
    with pytest.raises(hh.SimulationError, match="stopped being finite by t"):
        hh.gradient(runaway, parameters="cm", duration=5, target=0, initial=-65)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": ["na.gmax"]}, "Did you mean 'na.gbar'"),
        ({"parameters": ["clamp.amplitud"]}, "Did you mean 'clamp.amplitude'"),
        ({"parameters": ["soma/na.gbar"]}, "no regions"),
        ({"parameters": []}, "at least one"),
        ({"parameters": ["cm", "cm"]}, "used twice"),
        ({"parameters": ["clamp.0.start"]}, "switches between steps"),
        ({"parameters": ["clamp.resistance"]}, "no derivative at 0"),
        ({"target": None}, "either target= or loss="),
        ({"target": np.zeros((2, 41))}, "target has shape"),
        ({"target": None, "loss": lambda result: 1.0}, "loss must return"),
        ({"target": None, "loss": lambda result: (1.0, {"na.m": 1})}, "unknown recording"),
        ({"record": ()}, "needs a recording"),
        ({"method": "adaptive"}, "fixed step"),
    ],
)
def test_gradient_rejects_invalid_arguments(changes, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.gradient(POINT, hh.VoltageClamp(-60), **{"parameters": ["cm"], "duration": 1, "target": 0} | changes)


def test_input_parameters_have_flat_names():
    assert hh.CurrentClamp(hh.Step(1, 2, 3), 0.5, name="i").parameters == {"i.amplitude": 1, "i.start": 2, "i.stop": 3}
    assert hh.CurrentClamp(1).parameters == {}
    clamp = hh.VoltageClamp(hh.Step(-70, 1), start=5)
    assert (clamp.parameters["clamp.start"], clamp.parameters["clamp.0.start"]) == (5, 1)
    total = hh.Conductance(hh.Step(2) + hh.Sine(1, 10), -80, name="g")
    assert total.replace({"g.1.frequency": 20, "g.reversal": 0}) == hh.Conductance(
        hh.Step(2) + hh.Sine(1, 20), 0, name="g"
    )
    with pytest.raises(hh.ModelError, match=r"unknown parameter 'g\.amplitude'"):
        total.replace({"g.amplitude": 1})


@pytest.mark.parametrize(
    "item",
    [
        hh.CurrentDensity(hh.Steps([(1, 2), (3, 4)]), name="x"),
        hh.CurrentDensity(-2 * hh.Noise(1, 2, 3, seed=4), name="x"),
        hh.Synapse([1], 2, 3, 1, name="x"),
        hh.Synapse([1], 2, receptor=hh.Receptor(3, plasticity=hh.Plasticity(0.5, 10)), name="x"),
    ],
)
def test_each_flat_name_replaces_one_input_parameter(item):
    assert len(item.parameters) >= 4
    for name, value in item.parameters.items():
        assert item.replace({name: value + 0.25}).parameters == item.parameters | {name: value + 0.25}


def test_dendrite_is_basal_and_apical_together():
    shape = hh.Morphology.from_branches([-1, 0, 0], [20, 200, 300], [20, 1, 2], regions=["soma", "basal", "apical"])
    squid = hh.models.squid()
    for membrane in (squid, {"apical": squid.replace({"k.gbar": 30}), "all": squid}):
        names = [f"{region}/k.gbar" for region in ("dendrite", "basal", "apical")]
        options = {"parameters": names, "duration": 2, "target": np.zeros(81)}
        both, basal, apical = hh.gradient(hh.Cell(shape, membrane), hh.CurrentClamp(0.1), **options)[1].values()
        assert basal and apical and both == pytest.approx(basal + apical, rel=1e-9)


def test_spike_time_derivatives_without_traces_and_for_an_unused_parameter():
    _, derivatives = hh.sensitivity(SQUID, hh.CurrentDensity(10), parameters="threshold", duration=5, record=())
    assert derivatives["threshold"].spikes[0] > 0
    assert hh.gradient(SQUID, parameters="threshold", duration=1, target=0)[1] == {"threshold": 0}


def test_infinite_partial_derivative_after_the_last_target_sample_is_ignored():
    """x underflows to 0 before 8 ms, and the derivative of its square root is then infinite."""
    decay = hh.Mechanism(
        "decay", parameters={"k": 100.0}, states={"x": "-k*x"}, initial={"x": 1}, currents={"nonspecific": "sqrt(x)"}
    )
    arguments = {"model": SQUID.add(decay), "parameters": ["decay.k", "k.gbar"], "initial": -65}
    _, expected = hh.gradient(duration=1, target=-60, **arguments)
    _, actual = hh.gradient(duration=20, target=np.where(np.arange(801) <= 40, -60, np.nan), **arguments)
    assert actual == pytest.approx(expected, rel=1e-12)
    with pytest.raises(hh.SimulationError, match=r"decay\.k is not finite"):
        hh.gradient(duration=20, target=-60, **arguments)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("model", [SQUID, hh.models.wang_buzsaki()], ids=["squid", "instantaneous gate"])
@pytest.mark.parametrize("density", [8, -150], ids=["within the tables", "beyond the tables"])
@pytest.mark.parametrize("steps", [1, 2, 3, 700])
def test_single_cell_tape_equals_batch_tape(model, method, density, steps):
    def differentiate(amplitude):
        drive = hh.CurrentDensity(hh.Step(amplitude, stop=8) + hh.Sine(1, 100), name="drive")
        names, duration = ["na.gbar", "cm", "drive.0.amplitude"], 0.025 * steps
        return hh.gradient(model, drive, parameters=names, duration=duration, method=method, initial=-60, target=-55)

    (loss, actual), (losses, expected) = differentiate(density), differentiate([density, 3])
    assert loss == pytest.approx(losses[0], rel=1e-12)
    assert actual == pytest.approx({name: values[0] for name, values in expected.items()}, rel=1e-9)


@pytest.mark.parametrize("varied", [{}, {"ra": np.linspace(80, 160, 300)}], ids=["shared rest", "rest for each member"])
def test_gradient_in_a_large_batch_equals_that_of_a_member_alone(varied):
    shape = hh.Morphology.from_branches([-1, 0, 0], [20, 150, 100], [15, 2, 1], regions=["soma", "basal", "apical"])
    membranes = {"basal": hh.Membrane([hh.channels.leak(0.1, -72)]), "all": hh.models.squid()}
    cell, drives = hh.Cell(shape, membranes, compartments=[1, 16, 15]), np.linspace(0.1, 0.5, 300)
    options = {"parameters": ["apical/na.gbar", "basal/leak.gbar", "ra"], "duration": 0.5, "target": -50}
    _, batch = hh.gradient(cell.replace(varied), hh.CurrentClamp(drives), **options)
    member = cell.replace({name: values[7] for name, values in varied.items()})
    for name, expected in hh.gradient(member, hh.CurrentClamp(drives[7]), **options)[1].items():
        assert batch[name][7] == pytest.approx(expected, rel=1e-7)
