"""Stochastic channels against closed forms and the reference, and the reproducibility of their runs."""

import numpy as np
import pytest
from scipy import linalg, stats
from stochastic_models import UNIT, build_mixed_membrane, build_network, build_point_batch, build_squid, build_tree

import hhcore as hh
from hhcore import reference

METHODS = ("second_order", "backward_euler")


def clamp_channels(gates, channel_count, trial_count, hold, command, **options):
    """Return the open counts of a patch of 100 µm²."""
    channel = hh.Channel("x", 1, 0, gates, unitary_conductance=np.full(trial_count, 1e-3 / channel_count), seed=3)
    cell = hh.Cell.point(hh.Membrane(channel), 100)
    return hh.simulate(cell, hh.VoltageClamp(command), initial=hold, record="x.open_count", **options)["x.open_count"]


def assert_binomial(samples, n, p):
    """A chi-squared test, with bins of about equal probability."""
    edges = np.unique(stats.binom.ppf(np.linspace(0, 1, 31)[1:-1], n, p))
    edges = edges[edges < n]
    expected = len(samples) * np.diff([0, *stats.binom.cdf(edges, n, p), 1])
    observed = np.bincount(np.searchsorted(edges, samples), minlength=len(expected))
    assert np.array_equal(samples, np.round(samples))
    assert stats.chisquare(observed, expected).pvalue > 1e-4


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4.5 * samples.std() / np.sqrt(samples.size)


@pytest.mark.parametrize("channel_count", [1, 7, 100, 2000, 10**6, 10**9])
def test_open_count_has_binomial_distribution_and_autocovariance(channel_count):
    """The step is as long as the time constants, since the transition probabilities are exact."""
    m, h = hh.Gate("m", 3, "2 * exp(v / 40)", "0.4 * exp(-v / 80)"), hh.Gate("h", 1, 0.6, "0.3 * exp(v / 30)")
    counts = clamp_channels([m, h], channel_count, 20_000, -30, 0, duration=1.5, dt=0.5)

    def compute_open_probability(starts, t):
        fractions = (
            x.inf_at(0) + (y - x.inf_at(0)) * np.exp(-t / x.tau_at(0)) for x, y in zip((m, h), starts, strict=True)
        )
        return next(fractions) ** 3 * next(fractions)

    p = compute_open_probability((m.inf_at(-30), h.inf_at(-30)), np.arange(4) * 0.5)
    for sample in range(4):
        assert_binomial(counts[:, sample], channel_count, p[sample])
    deviations = counts - channel_count * p
    for lag in (0, 1, 2):
        covariance = channel_count * p[1] * (compute_open_probability((1, 1), 0.5 * lag) - p[1 + lag])
        assert_mean(deviations[:, 1] * deviations[:, 1 + lag], covariance)


@pytest.mark.parametrize(("channel_count", "speed"), [(1, 1), (10**6, 1), (10**6, 1e7)])
def test_scheme_follows_its_matrix_exponential(channel_count, speed):
    rates = {("c", "b"): f"{speed} * exp(v / 20)", ("b", "c"): speed, ("b", "o"): 3, ("o", "b"): 0.5, ("o", "c"): 0.2}
    counts = clamp_channels(hh.Markov("s", rates, open="o"), channel_count, 5000, -40, 10, duration=0.6, dt=0.2)

    def build_generator(v):
        matrix = np.array([[0, speed * np.exp(v / 20), 0], [speed, 0, 3], [0.2, 0.5, 0]])
        return matrix - np.diag(matrix.sum(axis=1))

    start = linalg.expm(build_generator(-40) * 50)[0]
    for sample in range(4):
        assert_binomial(counts[:, sample], channel_count, (start @ linalg.expm(build_generator(10) * 0.2 * sample))[2])


def test_compartments_of_a_tree_are_rounded_cumulatively_and_independent():
    morphology = hh.Morphology.from_branches(
        parents=[-1, 0, 0], lengths=[30, 12, 21], diameters=[1, 1, 1], regions=["a", "b", "a"]
    )
    units = np.full(4000, np.pi * 1e-5)  # a channel for each µm of length, at 1 mS/cm²

    def build_membrane(gbar):
        always_open = hh.Channel("open", gbar, -65, unitary_conductance=units, seed=1)
        return hh.Membrane(
            [always_open, hh.Channel("x", gbar, -65, hh.Gate("n", 2, 2, 1), unitary_conductance=units, seed=1)]
        )

    cell = hh.Cell(morphology, {"a": build_membrane(0.25), "b": build_membrane(0.1)}, ra=100, compartments=3)
    result = hh.simulate(cell, duration=1, dt=0.25, initial=-65, at="all", record=["open.open_count", "x.open_count"])
    totals = [3, 2, 3, 0, 0, 1, 1, 2, 2]  # of the sums 2.5, 5, 7.5, 7.9, 8.3, 8.7, 10.45, 12.2 and 13.95
    assert (result["open.open_count"] == np.array(totals)[:, None]).all()
    counts = result["x.open_count"][..., -1]
    assert_binomial(counts.sum(axis=1), 14, 4 / 9)
    assert_binomial(counts[:, 0], 3, 4 / 9)
    assert not counts[:, 3:5].any()


def test_many_channels_converge_to_the_deterministic_model_at_second_order():
    def compute_spike_time(membrane, dt):
        cell = hh.Cell.point(membrane, 1000)
        return hh.simulate(cell, hh.CurrentClamp(0.1), duration=4, dt=dt, initial=-65).spikes[0]

    expected = compute_spike_time(hh.models.squid_1952(), 0.001)
    coarse, fine = (abs(compute_spike_time(build_squid(1e-13), dt) - expected) for dt in (0.05, 0.025))
    assert fine < min(coarse / 3, 2e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("build_cell", [build_point_batch, build_tree])
def test_kernels_draw_the_same_counts_as_the_reference(build_cell, method):
    options = {"duration": 1, "dt": 0.05, "method": method, "initial": -50, "record": ["v", "na.open_count", "na.m"]}
    actual, expected = (simulate(build_cell(), **options) for simulate in (hh.simulate, reference.simulate))
    np.testing.assert_array_equal(actual["na.open_count"], expected["na.open_count"])
    np.testing.assert_allclose(actual["na.m"], expected["na.m"], rtol=1e-12)
    for name, values in expected.state.items():
        np.testing.assert_allclose(actual.state[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    options["initial"] = expected.state
    actual, expected = (simulate(build_cell(), **options) for simulate in (hh.simulate, reference.simulate))
    np.testing.assert_array_equal(actual["na.open_count"], expected["na.open_count"])


def test_network_matches_the_reference_and_continues():
    options = {"dt": 0.05, "record": ["v", "k.open_count"]}
    whole, expected = (x(build_network(), duration=3, **options) for x in (hh.simulate, reference.simulate))
    first = hh.simulate(build_network(), duration=1.5, **options)
    second = hh.simulate(build_network(), duration=1.5, initial=first.state, **options)
    assert whole["pre"].spike_counts.all()
    assert len({x.tobytes() for name in whole for x in whole[name]["k.open_count"]}) == 5
    for name in whole:
        np.testing.assert_array_equal(whole[name]["k.open_count"], expected[name]["k.open_count"])
        np.testing.assert_array_equal(whole[name].v[:, 30:], second[name].v)


@pytest.mark.parametrize("build_cell", [lambda: hh.Cell.point(build_squid(np.full(300, UNIT)), 10), build_tree])
def test_run_repeats_on_any_threads_split_or_saved(build_cell, tmp_path):
    cell = build_cell()
    whole = hh.simulate(cell, duration=4, threads=1)
    assert whole.method == "second_order"
    assert hh.simulate(cell, duration=4, threads=3, record=()).state == whole.state
    hh.simulate(cell, duration=1.525).save(tmp_path / "first.npz")
    first = hh.load_result(tmp_path / "first.npz")
    assert first.model == cell
    assert hh.simulate(first.model, duration=2.475, initial=first.state).state == whole.state
    simulation = hh.Simulation(cell)
    for _ in range(160):
        simulation.step()
    assert simulation.state() == whole.state


def test_stream_depends_only_on_seed_name_member_and_step():
    def simulate_counts(seed, name="x", member_count=5, others=()):
        channel = hh.Channel(
            name, 1, 0, hh.Gate("n", 1, 1, 1), unitary_conductance=np.full(member_count, UNIT), seed=seed
        )
        cell, record = hh.Cell.point(hh.Membrane([*others, channel]), 100), f"{name}.open_count"
        return hh.simulate(cell, duration=1, initial=-65, record=record)[record]

    counts = simulate_counts(1)
    np.testing.assert_array_equal(simulate_counts(1, member_count=200, others=build_squid().channels)[:5], counts)
    np.testing.assert_array_equal(simulate_counts(1, member_count=1), counts[:1])
    variants = counts, simulate_counts(2), simulate_counts(1, "y"), simulate_counts(None), simulate_counts(None)
    assert len({row.tobytes() for variant in variants for row in variant}) == 25


def test_counts_are_redrawn_for_another_number_of_channels():
    cell = hh.Cell.point(build_squid(), 100)
    state = hh.simulate(cell, duration=1).state
    options = {"duration": 0.025, "initial": state, "record": ["k.open_count", "k.conductance"]}
    assert hh.simulate(cell, **options)["k.open_count"][0] == state["k.open_count"]
    result = hh.simulate(cell.replace({"k.unitary_conductance": np.full(2000, 1e-6)}), **options)
    assert_binomial(result["k.open_count"][:, 0], 36_000, state["k.n"] ** 4)
    np.testing.assert_allclose(result["k.conductance"], result["k.open_count"] * 1e-3)


def test_compiled_model_counts_channels_for_new_values():
    cell, options = hh.Cell.point(build_squid(), 100), {"duration": 2, "record": "na.m"}
    compiled = hh.compile_model(cell, parameters="na.gbar", **options)
    for values in ({"na.gbar": x} for x in (120.0, 60.0, 200.0, 120.0)):
        np.testing.assert_array_equal(
            compiled.simulate(values)["na.m"], hh.simulate(cell.replace(values), **options)["na.m"]
        )


def test_negative_rate_fails_the_run():
    with pytest.raises(hh.SimulationError):
        clamp_channels(hh.Gate("n", 1, "1 if v < 300 else -1", 3), 50, 1, 0, 400, duration=1, dt=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unitary_conductance": 0}, "unitary_conductance must be"),
        ({"seed": 1}, "seed= needs unitary_conductance"),
        ({"unitary_conductance": UNIT, "seed": -1}, "x.seed"),
        ({"unitary_conductance": UNIT, "gates": hh.Gate("m", inf=0.5, instantaneous=True)}, "x.m is instantaneous"),
        ({"unitary_conductance": UNIT, "gates": hh.Gate("m", inf=0.5, tau=0)}, "x.m is instantaneous"),
        ({"unitary_conductance": UNIT, "gates": [hh.Gate(x, 16, 1, 1) for x in "mh"]}, "289 joint states"),
        ({"unitary_conductance": UNIT, "gates": [hh.Gate("m", 1, "x.h", 1), hh.Gate("h", 1, 1, 1)]}, "not read x.h"),
        ({"unitary_conductance": "1e-5 * v"}, "is a constant"),
    ],
)
def test_invalid_channel_is_refused(arguments, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.simulate(hh.Cell.point(hh.Membrane(hh.Channel("x", 1, 0, **arguments)), 100), duration=1, initial=-65)


def test_unsupported_uses_are_refused():
    cell = hh.Cell.point(build_mixed_membrane(), 100)
    with pytest.raises(hh.ModelError, match="'adaptive' cannot follow cal, which is stochastic"):
        hh.simulate(cell, duration=1, method="adaptive")
    with pytest.raises(hh.ModelError, match="derivatives need a deterministic model"):
        hh.sensitivity(cell, parameters=["leak.gbar"], duration=1)
    with pytest.raises(hh.ModelError, match="a Membrane has no area"):
        hh.simulate(build_squid(), duration=1)
    reader = hh.Mechanism("reader", states={"y": "na.m - y"})
    with pytest.raises(hh.ModelError, match=r"reader\.y reads the stochastic channel na"):
        hh.simulate(hh.Cell.point(hh.Membrane([*build_squid().channels, reader]), 100), duration=1)
