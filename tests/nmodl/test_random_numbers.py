"""Random numbers in .mod files, against their distributions, the reference and CUDA."""

import numpy as np
import pytest
from scipy import stats

import hhcore as hh
from hhcore import reference

LEAK = hh.Channel("leak", 0.1, -65)
FLUCTUATING = """
NEURON { KIND noisy  NONSPECIFIC_CURRENT i  RANDOM stream }
PARAMETER { tau = 2  sigma = 1e-4 }
ASSIGNED { i g decay amplitude offset }
STATE { m }
INITIAL {
    set_seed(3)
    random_setseq(stream, 0)
    decay = exp(-dt/tau)
    amplitude = sigma*sqrt(1 - exp(-2*dt/tau))
    g = normrand(0, sigma)
    offset = random_uniform(stream, -5, 5)
    m = (v + offset)/100
}
BREAKPOINT { SOLVE update  i = g*(v - offset) + 1e-4*m }
PROCEDURE update() { g = decay*g + amplitude*normrand(0, 1)  m = m + dt*(v/100 - m) }
"""
RELEASE = """
NEURON { POINT_PROCESS release  NONSPECIFIC_CURRENT i  RANDOM stream }
PARAMETER { p = 0.3 }
ASSIGNED { i }
STATE { g count }
BREAKPOINT { SOLVE decay METHOD cnexp  i = g*v }
DERIVATIVE decay { g' = -g/2  count' = 0 }
NET_RECEIVE(weight) {
    if (flag == 1) { g = g + weight*random_negexp(stream) }
    else if (random_uniform(stream) < p) { count = count + 1  net_send(exprand(0.1), 1) }
}
"""


@pytest.fixture
def read_text(tmp_path):
    def read(text, **options):
        (path := tmp_path / "file.mod").write_text(text)
        return hh.read_nmodl(path, **{"seed": 1} | options)

    return read


def build_cell(*parts, member_count=1):
    return hh.Cell.point(hh.Membrane([LEAK, *parts]), np.full(member_count, 100.0))


@pytest.mark.parametrize(
    ("call", "distribution"),
    [
        ("scop_random()", stats.uniform()),
        ("random_uniform(r, 2, 5)", stats.uniform(2, 3)),
        ("random_ipick(r)", stats.uniform(0, 2**32)),
        ("exprand(3)", stats.expon(scale=3)),
        ("random_negexp(r)", stats.expon()),
        ("normrand(1, 2)", stats.norm(1, 2)),
        ("random_normal(r) - random_normal(r)", stats.norm(0, 2**0.5)),
        ("poisrand(20)", stats.poisson(20)),
    ],
)
def test_function_has_its_distribution(read_text, call, distribution):
    text = f"NEURON {{ SUFFIX x  RANDOM r }} ASSIGNED {{ y }} BEFORE STEP {{ y = {call} }}"
    samples = hh.simulate(build_cell(read_text(text), member_count=20), duration=25, record="x.y")["x.y"][:, 1:]
    points = distribution.ppf(np.linspace(0.01, 0.99, 30))
    np.testing.assert_allclose((samples.reshape(-1, 1) <= points).mean(axis=0), distribution.cdf(points), atol=0.012)
    assert abs(np.corrcoef(samples[:, 1:].ravel(), samples[:, :-1].ravel())[0, 1]) < 0.03


@pytest.mark.parametrize(("kind", "dt"), [("SUFFIX", 0.025), ("SUFFIX", 0.5), ("POINT_PROCESS", 0.1)])
def test_ornstein_uhlenbeck_update_keeps_the_step_of_the_run(read_text, kind, dt):
    mechanism = read_text(FLUCTUATING.replace("KIND", kind))
    parts, inputs = (
        ([], [hh.Synapse([], 0, receptor=mechanism, name="noisy")]) if mechanism.point else ([mechanism], [])
    )
    options = {"duration": 2, "dt": dt, "initial": -65, "record": ["noisy.g", "noisy.m"]}
    result = hh.simulate(build_cell(*parts, member_count=8000), inputs, **options)
    g = result["noisy.g"][:, [0, -1]] / 1e-4
    np.testing.assert_allclose(np.cov(g.T), [[1, np.exp(-1)], [np.exp(-1), 1]], atol=0.06)
    assert stats.kstest(result["noisy.m"][:, 0], stats.uniform(-0.7, 0.1).cdf).pvalue > 1e-3


def test_each_event_and_connection_releases_independently(read_text):
    receptor, times = read_text(RELEASE), np.repeat(np.arange(5.0), 2)
    synapses = [hh.Synapse(times, 1e-5, receptor=receptor, name=name) for name in "ab"]
    result = hh.simulate(build_cell(member_count=4000), synapses, duration=5, record=["a.count", "b.count"], every=5)
    first, second = result["a.count"][:, -1], result["b.count"][:, -1]
    frequencies = np.bincount(first.astype(int), minlength=11) / 4000
    np.testing.assert_allclose(frequencies, stats.binom.pmf(range(11), 10, 0.3), atol=0.025)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.06


def build_runs(read_text):
    """Return a cable with both kinds of receptor and a density mechanism, and a network."""
    density, release = read_text(FLUCTUATING.replace("KIND", "SUFFIX")), read_text(RELEASE, parameters={"p": 0.7})
    cable = hh.Cell.cable(hh.Membrane([LEAK, density]), length=100, diameter=np.array([1, 2]), ra=100, compartments=3)
    process = hh.Synapse([], 0, receptor=read_text(FLUCTUATING.replace("KIND", "POINT_PROCESS")))
    populations = {
        "pre": hh.SpikeSource([[0.1, 0.11, 0.9, 1.3]]),
        "post": hh.Population(build_cell().replace({"area": 100}), 3, initial=-65),
    }
    network = hh.Network(populations, hh.Projection("pre", "post", release, weight=1e-4, delay=0.1))
    synapses = [hh.Synapse([0.1, 0.11, 0.9, 1.3], 1e-4, receptor=release) for _ in range(2)]
    return (cable, synapses), (build_cell(member_count=2), [process]), network


def test_runs_match_the_reference_and_continue(read_text):
    *runs, network = build_runs(read_text)
    for cell, inputs in runs:
        whole = hh.simulate(cell, inputs, duration=2, initial=-65)
        np.testing.assert_allclose(whole.v, reference.simulate(cell, inputs, duration=2, initial=-65).v, atol=1e-6)
        first = hh.simulate(cell, inputs, duration=1, initial=-65)
        assert hh.simulate(cell, inputs, duration=1, initial=first.state).state == whole.state
    whole, first = (hh.simulate(network, duration=x) for x in (2, 1))
    assert len(set(whole["post"].v[:, -1])) == 3
    np.testing.assert_allclose(whole["post"].v, reference.simulate(network, duration=2)["post"].v, atol=1e-6)
    np.testing.assert_array_equal(
        hh.simulate(network, duration=1, initial=first.state)["post"].v, whole["post"].v[:, 40:]
    )


@pytest.mark.usefixtures("cuda_device")
def test_cuda_matches_the_cpu(read_text):
    (cell, inputs), _, network = build_runs(read_text)
    actual, expected = (hh.simulate(cell, inputs, duration=2, initial=-65, device=x).v for x in ("cuda", "cpu"))
    np.testing.assert_allclose(actual, expected, atol=1e-6)
    actual, expected = (hh.simulate(network, duration=2, device=x)["post"].v for x in ("cuda", "cpu"))
    np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_seed_selects_the_numbers_and_is_saved(read_text, tmp_path):
    cells = [build_cell(read_text(FLUCTUATING.replace("KIND", "SUFFIX"), seed=seed)) for seed in (1, 1, 2, None, None)]
    hh.save_model(cells[-1], tmp_path / "cell.json")
    finals = [hh.simulate(x, duration=1).v[0, -1] for x in (*cells, hh.load_model(tmp_path / "cell.json"))]
    assert (finals[0], finals[4], len(set(finals))) == (finals[1], finals[5], 4)
    with pytest.raises(hh.ModelError, match="cannot follow release, which is stochastic"):
        hh.simulate(build_cell(), hh.Synapse([1], 1, receptor=read_text(RELEASE)), duration=1, method="adaptive")


def test_graded_synapse_with_random_numbers_is_refused(read_text):
    text = "NEURON { POINT_PROCESS x  POINTER pre  NONSPECIFIC_CURRENT i } ASSIGNED { pre i }"
    receptor = read_text(text + " BREAKPOINT { i = scop_random()*exp(pre/10)*v }", pointers={"pre": "v_pre"})
    with pytest.raises(hh.ModelError, match="draws random numbers"):
        hh.Projection("a", "b", receptor, weight=1)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("y = random_uniform(y)", "must be declared as RANDOM"),
        ("y = random_normal(r, 1)", "takes 1 or 3 arguments, got 2"),
        ("set_seed(1)", "set_seed is not supported outside INITIAL"),
        ("y = mcell_ran4(y)", "mcell_ran4 is not supported"),
        ("while (scop_random() < 0.5) { y = y + 1 }", "may draw 256 numbers|100,000 operations"),
    ],
)
def test_unsupported_call_is_refused(read_text, statement, message):
    with pytest.raises(hh.FormatError, match=message):
        read_text(f"NEURON {{ SUFFIX x  RANDOM r }} ASSIGNED {{ y }} BEFORE STEP {{ {statement} }}")
