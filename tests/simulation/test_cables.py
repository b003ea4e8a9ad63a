import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh

SQUID = hh.models.squid_1952()
PASSIVE = hh.Membrane([hh.channels.leak(0.025, -65)])
METHODS = ("second_order", "backward_euler")


def rallpack_tree():
    levels = np.floor(np.log2(np.arange(1023) + 1))
    shape = hh.Morphology.from_branches((np.arange(1023) - 1) // 2, 32 / 2 ** (levels / 3), 16 / 2 ** (2 * levels / 3))
    return hh.Cell(shape, PASSIVE, compartments=1)


@st.composite
def trees(draw):
    """Parents in any order, lengths, diameters, counts and regions."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    count, most = draw(st.integers(2, 25)), draw(st.sampled_from([2, 9, 150]))
    labels = random.permutation(count)
    parents = np.full(count, -1)
    parents[labels[1:]] = labels[[random.integers(max(0, i - 4), i) for i in range(1, count)]]
    counts = np.minimum(random.geometric(3 / (most + 2), count), most)
    return (
        parents,
        random.uniform(5, 200, count),
        random.uniform(0.5, 5, count),
        counts,
        random.integers(2, 5, count),
    )


def dense_matrices(parents, lengths, diameters, counts):
    """Areas, and the axial conductance matrix with the forks eliminated, from first principles."""
    firsts, size = np.cumsum(counts) - counts, counts.sum()
    matrix = np.zeros((size + len(parents),) * 2)
    for branch, parent in enumerate(parents):
        half = 1 / (100 * 1e-2 * lengths[branch] / counts[branch] / 2 / (np.pi * diameters[branch] ** 2 / 4))
        own = list(range(firsts[branch], firsts[branch] + counts[branch]))
        links = [(i, i + 1, half / 2) for i in own[:-1]] + [(own[-1], size + branch, half)]
        for i, j, g in links + [(own[0], size + parent, half)] * int(parent >= 0):
            matrix[np.ix_([i, j], [i, j])] += [[g, -g], [-g, g]]
    inner, outer = slice(size), slice(size, None)
    axial = matrix[inner, inner] - matrix[inner, outer] @ np.linalg.solve(matrix[outer, outer], matrix[outer, inner])
    return np.repeat(np.pi * diameters * lengths / counts, counts), axial


@given(trees(), st.sampled_from([1, 3, 9, 33]), st.sampled_from(METHODS))
def test_the_solve_agrees_with_a_dense_solve(tree, members, method):
    parents, lengths, diameters, counts, regions = tree
    shape = hh.Morphology.from_branches(parents, lengths, diameters, regions=regions)
    membranes = {region: hh.Membrane([hh.channels.leak(region, 0)], initial=0) for region in (2, 3, 4)}
    simulation = hh.Simulation(hh.Cell(shape, membranes, compartments=counts), initial=np.zeros(members), method=method)
    random = np.random.default_rng(0)
    simulation.v = v = random.uniform(-80, 40, simulation.v.shape)
    simulation.injected = injected = random.uniform(-1, 1, v.shape)
    simulation.step()

    areas, axial = dense_matrices(parents, lengths, diameters, counts)
    gamma = 1 - np.sqrt(2 / 3) if method == "second_order" else 1
    capacity = 1e-5 * areas / (gamma * 0.025)
    matrix = axial + np.diag(capacity + 1e-5 * areas * np.repeat(regions, counts))
    for stretch in [(1 / gamma - 1) / 2] * 2 * int(gamma < 1) + [1]:
        v = v + stretch * (np.linalg.solve(matrix, (capacity * v + injected).T).T - v)
    np.testing.assert_allclose(simulation.v, v, rtol=1e-8, atol=1e-7)


def test_the_coupling_of_a_uniform_cable():
    cable = hh.Cell.cable(hh.Membrane([], initial=0), 200, 2, ra=150, compartments=2)
    simulation = hh.Simulation(cable, dt=0.01, method="backward_euler")
    simulation.v = [1, -1]
    simulation.step()
    coupling = 1e3 * 1e-4 / (2 * 150 * 100e-4**2)  # a / (2 ra l²), mS/cm²
    assert simulation.v[0] == pytest.approx(1 / (1 + 2 * coupling * 0.01))


@pytest.mark.parametrize("method", METHODS)
def test_a_tree_of_pieces_is_the_plain_cable(method):
    pieces = hh.Cell(hh.Morphology.from_branches([-1, 0, 1], [100, 500, 400], 1), SQUID, max_length=10)
    options = {"inputs": hh.CurrentClamp(0.1), "duration": 10, "method": method}
    plain = hh.simulate(hh.Cell.cable(SQUID, 1000, 1, compartments=100), at=[0.0, 0.1, 0.333, 1.0], **options)
    built = hh.simulate(pieces, at=[(0, 0.0), (1, 0.0), (1, 0.466), (2, 1.0)], **options)
    assert plain.spike_counts.all()
    np.testing.assert_allclose(built.v, plain.v, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_cable_driven_evenly_is_the_point_neuron(method):
    model, options = (
        hh.models.stomatogastric(),
        {"inputs": hh.CurrentDensity(3), "duration": 40, "method": method},
    )
    on_cable = hh.simulate(hh.Cell.cable(model, 500, 2), record=["v", "ca"], at=0.4, **options)
    alone = hh.simulate(model, record=["v", "ca"], **options)
    np.testing.assert_allclose(on_cable.v, alone.v, atol=1e-7)
    np.testing.assert_allclose(on_cable["ca"], alone["ca"], rtol=1e-8)


@given(trees(), st.floats(0, 1), st.floats(0, 1), st.sampled_from(METHODS))
def test_charge_is_conserved_and_transfer_is_reciprocal(tree, here, there, method):
    parents, lengths, diameters, counts, _ = tree
    cell = hh.Cell(
        hh.Morphology.from_branches(parents, lengths, diameters),
        hh.Membrane([], initial=0),
        compartments=counts,
    )
    sites, pulse = [(0, here), (1, there)], hh.Step(0.2, 0.11, 0.61)
    forth, back = (
        hh.simulate(
            cell,
            [hh.CurrentClamp(pulse, source), hh.CurrentClamp(0, sink)],
            duration=2,
            at=sink,
            method=method,
        )
        for source, sink in (sites, sites[::-1])
    )
    np.testing.assert_allclose(forth.v, back.v, rtol=1e-6, atol=1e-7)
    assert 1e-5 * dense_matrices(*tree[:4])[0] @ forth.state["v"] == pytest.approx(0.1, rel=1e-6)


def test_space_is_second_order_at_tapers_forks_and_ends():
    shape = hh.Morphology.from_branches([-1, 0, 0], [300, 400, 250], [[4, 2], [1.5, 0.5], [1, 1]])
    leaky, sites = PASSIVE.replace({"leak.gbar": 0.5}), [(0, 0.0), (0, 1.0), (1, 1.0), (2, 0.5), (2, 1.0)]
    coarse, middle, fine = (
        hh.simulate(hh.Cell(shape, leaky, compartments=n), hh.CurrentClamp(0.1, (1, 1.0)), duration=3, at=sites).v[
            :, -1
        ]
        for n in (20, 40, 80)
    )
    np.testing.assert_allclose((coarse - middle) / (middle - fine), 4, atol=0.2)


def rallpack_error(data, name, v):
    expected = 1000 * np.loadtxt(data / "rallpack" / name)[: len(v), 1]
    return np.sqrt(np.mean((v[: len(expected)] - expected) ** 2)) / np.ptp(expected)


def test_rallpack_1(data):
    cable = hh.Cell.cable(PASSIVE, 1000, 1, compartments=1000)
    near, far = hh.simulate(cable, hh.CurrentClamp(0.1, 0.0), duration=250, every=0.05, at=[0.0, 1.0]).v
    assert max(rallpack_error(data, "ref_cable.0", near), rallpack_error(data, "ref_cable.x", far)) < 5e-4


def test_rallpack_2(data):
    near, far = hh.simulate(rallpack_tree(), hh.CurrentClamp(0.1), duration=250, every=0.05, at=[None, (1022, 1.0)]).v
    assert max(rallpack_error(data, "ref_branch.0", near), rallpack_error(data, "ref_branch.x", far)) < 5e-4


def test_rallpack_3(data):
    axon = hh.Cell.cable(SQUID.remove("leak").add(*PASSIVE.channels), 1000, 1, compartments=1000)
    result = hh.simulate(axon, hh.CurrentClamp(0.1), duration=250, dt=0.005, initial=-65, at=[0.0, 1.0], record=())
    for found, end in zip(result.spikes, "0x", strict=True):
        t, v = 1000 * np.loadtxt(data / "rallpack" / f"ref_axon.{end}.neuron").T
        up = np.flatnonzero((v[:-1] < 0) & (v[1:] >= 0))
        np.testing.assert_allclose(found, t[up] - v[up] * (t[up + 1] - t[up]) / (v[up + 1] - v[up]), atol=0.15)


def test_a_step_into_a_thin_tip_does_not_ring():
    tip = (1022, 1.0)
    v = hh.simulate(rallpack_tree(), hh.CurrentClamp(hh.Step(0.1, stop=1), tip), duration=2, at=tip).v
    assert np.all(np.diff(v[:41]) > 0)
    assert np.all(np.diff(v[:41], 2) < 0)
    assert np.all(np.diff(v[40:]) < 0)


def test_the_1952_axon_conducts_as_computed_then():
    axon = hh.Cell.cable(SQUID.replace({"temperature": 18.5}), 1e5, 476, ra=35.4, compartments=2000)
    assert hh.conduction_velocity(axon) == pytest.approx(18.74, abs=0.05)
    v = hh.simulate(axon, hh.CurrentClamp(hh.Step(2e4, stop=0.3)), duration=5, dt=0.005, at=0.5).v
    assert v.max() - v[0] == pytest.approx(90.6, abs=0.2)


def test_velocity_goes_as_the_root_of_the_diameter():
    thin, thick = hh.conduction_velocity(hh.Cell.cable(SQUID, 8000, [1, 4], compartments=800), dt=0.025)
    assert thick / thin == pytest.approx(2, rel=2e-3)
    with pytest.raises(hh.ModelError, match="no spike travelled"):
        hh.conduction_velocity(hh.Cell.cable(PASSIVE, 5000, 1))


def test_a_cell_whose_regions_disagree_stays_at_its_rest():
    shape = hh.Morphology.from_branches([-1, 0, 0], [20, 300, 200], [20, 1, 2], regions=[1, 3, 4])
    cell = hh.Cell(
        shape, {"soma": SQUID, "basal": hh.models.h_current(), "all": PASSIVE.replace({"leak.reversal": -80})}
    )
    result = hh.simulate(cell, hh.CurrentClamp(0, (2, 0.37)), duration=20, at=["soma", (0, 1.0), (1, 1.0), (2, 0.37)])
    assert np.ptp(result.v[:, 0]) > 1
    assert np.ptp(result.v, axis=1).max() < 1e-7
    with pytest.raises(hh.ModelError, match=r"na\.m cannot be recorded at \(1, 0.5\): no na"):
        hh.simulate(cell, duration=1, record="na.m", at=["soma", (1, 0.5)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "cell",
    [
        hh.Cell(hh.Morphology.from_branches([-1, 0, 1, 1], [100, 1e-10, 100, 100], [1, 20, 1, 1]), PASSIVE),
        hh.Cell.cable(PASSIVE, 100, 10, ra=1e-9, compartments=100),
        hh.Cell.cable(PASSIVE, 10, 10, compartments=10_000),
    ],
)
def test_very_strong_coupling_costs_no_accuracy(cell, method):
    options = {"inputs": hh.CurrentDensity(1), "duration": 20, "method": method}
    np.testing.assert_allclose(hh.simulate(cell, **options).v, hh.simulate(PASSIVE, **options).v, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("cable", "options"),
    [
        (hh.Cell.cable(PASSIVE, 200, 2), {}),
        (hh.Cell.cable(SQUID, 100, 10, compartments=50), {}),
        (hh.Cell.cable(SQUID, 5000, 1), {"initial": -90}),
        (hh.Cell.cable(SQUID.replace({"leak.reversal": 0}), 5000, 1), {"initial": -65}),
    ],
)
def test_crossings_that_are_no_travelling_spike_have_no_velocity(cable, options):
    with pytest.raises(hh.ModelError, match=r"no spike travelled|fires without the pulse"):
        hh.conduction_velocity(cable, **options)


def test_a_trees_state_is_not_silently_taken_for_a_batch():
    cable = hh.Cell.cable(SQUID, 100, 1, compartments=5)
    with pytest.raises(hh.ModelError, match="batch of uniform cells"):
        hh.simulate(cable, duration=1, initial=dict(hh.rest(cable)))
    with pytest.raises(hh.ModelError, match="State of a cable"):
        SQUID.replace({"initial": hh.rest(cable)})
