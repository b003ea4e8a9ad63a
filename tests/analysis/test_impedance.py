import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh

PASSIVE = hh.Membrane([hh.channels.leak(0.1, -70)])


def active_tree():
    morphology = hh.Morphology.from_branches([-1, 0, 0, 1, 1], [50, 200, 300, 100, 150], [4, 2, 1, 1, 0.5])
    return hh.Cell(morphology, hh.models.squid().replace({"leak.gbar": "0.3 + distance / 500"}))


def test_the_squid_resonates_where_the_reference_says(values):
    expected = values["squid_impedance_1000_um2"]
    linear = hh.linearize(hh.Cell.point(hh.models.squid(), 1000))
    assert linear.impedance(0) == pytest.approx(expected["megohm_at_0_hz"], rel=1e-8)
    resonance = linear.resonance()
    assert resonance
    assert resonance.frequency == pytest.approx(expected["peak_hz"], rel=1e-6)
    assert resonance.impedance == pytest.approx(expected["peak_megohm"], rel=1e-8)
    assert resonance.strength == pytest.approx(expected["peak_megohm"] / expected["megohm_at_0_hz"])


def test_a_membrane_has_it_per_area():
    assert hh.linearize(PASSIVE).impedance([0, 100]) == pytest.approx([10, 1 / (0.1 + 0.2j * np.pi)])


@pytest.mark.parametrize("name", ["squid", "connor_stevens_t", "shriki", "stomatogastric"])
def test_at_zero_hz_it_is_the_slope_of_the_steady_curve(name):
    membrane = getattr(hh.models, name)()
    held = np.array([-52.001, -51.999])
    low, high = hh.clamp_response(membrane, hold=held, step=held, t=0)["clamp.current_density"]
    assert hh.linearize(membrane, about=-52).impedance(0) == pytest.approx(0.002 / (high - low), rel=1e-5)


def test_it_includes_the_loop_through_calcium():
    channels = [
        hh.channels.leak(0.1, -65),
        hh.Channel("cal", 0.02, 120, hh.Gate("m", inf="1/(1+exp(-(v+50)/5))", instantaneous=True), ion="ca"),
        hh.Channel("kca", 1, -90, hh.Gate("c", inf="ca/(ca+0.01)", instantaneous=True)),
    ]
    membrane = hh.Membrane(channels, pools=hh.Pool("ca", rest=1e-4, tau=50, depth=1))
    linear = hh.linearize(hh.Cell.point(membrane, 1000), about=-55)
    assert linear.names == ("v", "ca")
    assert linear.impedance(0) == pytest.approx(107.1755, abs=5e-5)
    assert linear.eigenvalues == pytest.approx([-0.095118 + 0.098049j, -0.095118 - 0.098049j], abs=1e-6)


@given(st.floats(-90, 20), st.floats(0, 1000))
def test_it_is_the_resolvent_of_the_matrix(about, hz):
    linear = hh.linearize(hh.Cell.point(hh.models.stomatogastric(), 500), about=about)
    resolvent = np.linalg.inv(2j * np.pi * hz / 1000 * np.eye(len(linear.names)) - linear.matrix)
    assert linear.impedance(hz) == pytest.approx(resolvent[0] @ linear.forcing, rel=1e-8)


def test_a_passive_cable_matches_its_closed_form():
    hz, x = np.array([0, 10, 100]), np.array([[0], [317.3], [1000]])
    gamma = np.sqrt(1 + 2j * np.pi * hz / 100) / 500
    expected = 4 / np.pi * np.cosh(gamma * (1000 - x)) / (gamma * np.sinh(gamma * 1000))
    linear = hh.linearize(hh.Cell.cable(PASSIVE, 1000, 1, compartments=2000))
    assert linear.impedance(hz, at=0.0, to=[0.0, 0.3173, 1.0]) == pytest.approx(expected, rel=1e-5)


def test_transfer_on_a_tree_is_reciprocal_and_lists_add_axes():
    linear, sites = hh.linearize(active_tree()), [(0, 0.0), (3, 0.77), (2, 1.0)]
    table = linear.impedance([0, 60], at=sites, to=sites)
    assert table.shape == (3, 3, 2)
    assert table == pytest.approx(table.swapaxes(0, 1), rel=1e-10)
    assert linear.impedance([0, 60], at=sites) == pytest.approx(np.einsum("iif->if", table))
    assert linear.impedance(60, at=sites[1], to=sites[2]) == pytest.approx(table[1, 2, 1])


def test_a_small_chirp_on_a_tree_agrees():
    cell, chirp = active_tree(), hh.Chirp(1e-5, 0, 200, 0, 400)
    result = hh.simulate(cell, hh.CurrentClamp(chirp, at=(3, 0.77)), duration=500, at=(2, 0.5), every=0.1)
    current = 1e-5 * np.sin(np.pi * 5e-4 * result.t**2) * (result.t < 400)
    hz = np.array([10, 40, 70, 120])
    waves = np.exp(-2j * np.pi * np.outer(result.t, hz) / 1000)
    measured = (result.v - result.v[0]) @ waves / (current @ waves)
    assert hh.linearize(cell).impedance(hz, at=(3, 0.77), to=(2, 0.5)) == pytest.approx(measured, rel=1e-3)


def test_about_a_state_held_by_an_electrode():
    cell, currents = active_tree(), np.array([-0.0501, -0.0499])
    held = hh.simulate(cell, hh.CurrentClamp(-0.05), duration=300, dt=0.1).state
    low, high = hh.simulate(cell, hh.CurrentClamp(currents), duration=300, dt=0.1).v[:, -1]
    assert hh.linearize(cell, about=held).impedance(0) == pytest.approx((high - low) / 0.0002, rel=1e-5)


def test_a_batch_of_cables():
    cables = hh.Cell.cable(hh.models.h_current(), [300, 600], 1, ra=[[100], [200]], compartments=9)
    alone = hh.linearize(hh.Cell.cable(hh.models.h_current(), 300, 1, ra=200, compartments=9))
    linear = hh.linearize(cables)
    assert linear.impedance([5, 50, 500], to=1.0)[1, 0] == pytest.approx(alone.impedance([5, 50, 500], to=1.0))
    assert linear.resonance().frequency[1, 0] == pytest.approx(alone.resonance().frequency, rel=1e-6)
    assert linear.eigenvalues[1, 0] == pytest.approx(alone.eigenvalues)


def test_where_there_is_no_resonance_it_says_so():
    resonance = hh.linearize(PASSIVE).resonance()
    assert not resonance
    assert repr(resonance) == "<No resonance: the impedance is greatest at 0 Hz, where it is 10 kΩ·cm²>"
    mixed = hh.linearize(hh.models.h_current(), about=[-59.2, -70]).resonance()
    assert mixed.exists.tolist() == [False, True]
    with pytest.raises(hh.ModelError, match="unstable"):
        hh.linearize(hh.models.squid(), about=-50).resonance()


def test_a_bare_capacitor_has_none_at_zero_hz():
    linear = hh.linearize(hh.Membrane([]), about=-65)
    assert linear.impedance(1000) == pytest.approx(1 / (2j * np.pi))
    with pytest.raises(hh.ModelError, match="infinite"):
        linear.impedance(0)


def test_the_bode_plot_has_units():
    magnitude, phase = hh.linearize(active_tree()).plot().figure.axes
    assert (magnitude.get_ylabel(), phase.get_ylabel()) == ("|Z| (MΩ)", "phase (°)")
    assert phase.get_xlabel() == "frequency (Hz)"


@pytest.mark.parametrize(
    ("cell", "about"),
    [
        (hh.Cell(hh.Morphology.from_branches([-1, 0, 0], [100, 200, 50], [2, 1, 0.5]), hh.models.squid()), -50),
        (hh.Cell.cable(hh.models.squid(), 5000, 1, compartments=80), -50),
        (hh.Cell.cable(hh.models.squid(), 5000, 1, compartments=80), -59.6),
        (hh.Cell.cable(hh.models.shriki(), 3000, 1, compartments=80), -45),
    ],
)
def test_an_unstable_tree_lists_its_growing_modes(cell, about):
    linear = hh.linearize(cell, about=about)
    listed, vectors = linear.eigenvalues, linear.eigenvectors
    every = np.linalg.eigvals(linear.matrix.toarray())
    growing = every[every.real > 0]
    assert np.sum(listed.real > 0) == len(growing) > 0
    assert len(listed) == max(6, len(growing))
    assert np.abs(growing[:, None] - listed).min(axis=1).max() < 1e-8
    assert linear.matrix @ vectors == pytest.approx(vectors * listed, abs=1e-8)


def test_stable_and_unstable_members_list_equally_many_modes():
    cable = hh.Cell.cable(hh.models.squid(), 2000, 1, compartments=60)
    stable, unstable = hh.linearize(cable, about=[-65, -50]).eigenvalues
    assert stable.real.max() < 0 < unstable.real.min()


def test_a_sine_is_followed_to_any_time_and_a_long_chirp_is_refused():
    linear = hh.linearize(hh.Cell.cable(hh.models.squid(), 1000, 1))
    t = np.array([1e4, 1e6 + 3])
    steady = (linear.impedance(100) * np.exp(0.2j * np.pi * t)).imag
    assert linear.response(hh.CurrentClamp(hh.Sine(1, 100)), t).v == pytest.approx(steady, rel=1e-7)
    with pytest.raises(hh.ModelError, match=r"too many cycles.*see impedance"):
        linear.response(hh.CurrentClamp(hh.Chirp(1, f0=1, f1=100, start=0, stop=1e6)), t)


@pytest.mark.filterwarnings("error")
def test_an_impedance_that_is_not_finite_says_why():
    with pytest.raises(hh.ModelError, match=r"at 1e\+300 Hz: the numbers overflow"):
        hh.linearize(hh.Cell.cable(hh.models.squid(), 1000, 1)).impedance([0, 1e300])
    with pytest.raises(hh.ModelError, match="does not conduct"):
        hh.linearize_fiber(hh.Membrane([]), 1000, 1, about=0).impedance(0)


def test_a_bode_plot_names_the_locations():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    linear = hh.linearize(hh.Cell.cable(PASSIVE, [100, 200], 1))
    legend = linear.plot(figure.subplots(), to=[0.0, 0.5]).get_legend()
    assert [text.get_text() for text in legend.texts] == ["[0] to 0.0", "[0] to 0.5", "[1] to 0.0", "[1] to 0.5"]


@pytest.mark.parametrize("places", [{"at": [0.1, 0.2]}, {"to": [0.1, 0.2]}])
def test_a_resonance_is_between_single_places(places):
    with pytest.raises(hh.ModelError, match="a location is"):
        hh.linearize(hh.Cell.cable(hh.models.squid(), 100, 1)).resonance(**places)


def test_a_symmetric_tree_lists_each_repeated_eigenvalue_as_often_as_it_occurs():
    def build_tree(parents, membrane, compartments):
        shape = hh.Morphology.from_branches(parents, [20] + [600] * 12, [5] + [1] * 12)
        return hh.Cell(shape, membrane, compartments=compartments)

    passive = hh.Membrane(hh.Channel("leak", 0.1, -65))
    linear = hh.linearize(build_tree([-1, *(index // 3 for index in range(12))], passive, 41))
    expected = np.sort(np.abs(np.linalg.eigvals(linear.matrix.toarray())))[:12]
    np.testing.assert_allclose(np.sort(np.abs(linear.slowest(12)[0])), expected, rtol=1e-8)

    linear = hh.linearize(build_tree([-1] + [0] * 12, hh.models.squid(), 11), about=-45)
    every = np.linalg.eigvals(linear.matrix.toarray()).real
    np.testing.assert_allclose(np.sort(linear.eigenvalues.real), np.sort(every[every > 0]), rtol=1e-7)
    assert np.linalg.matrix_rank(linear.eigenvectors, tol=1e-6) == len(linear.eigenvalues)


def test_impedances_between_all_compartments_invert_the_matrix():
    morphology = hh.Morphology.from_branches([-1, 0, 0, 2, 2], [30, 90, 60, 120, 40], [9, 1.5, 2, 1, 0.7])
    cell = hh.Cell(morphology, hh.models.squid(), max_length=30)
    linear, count, hz = hh.linearize(cell), cell.compartments, 40.0
    matrix = linear.matrix.toarray()
    resolvent = np.linalg.inv(2e-3j * np.pi * hz * np.eye(len(matrix)) - matrix)[:count, :count]
    geometry = cell.get_geometry()
    lengths = np.linalg.norm([np.diff(geometry[axis])[:, 0] for axis in "xyz"], axis=0)
    expected = (resolvent / (1e-5 * np.pi * geometry["d"] * lengths)).T  # over each capacitance, nF
    np.testing.assert_allclose(linear.impedance(hz, at="all"), np.diag(expected), rtol=1e-9)
    np.testing.assert_allclose(linear.impedance(hz, at="all", to="all"), expected, rtol=1e-9)
    np.testing.assert_allclose(linear.impedance(hz, at="all", to=(0, 0.5)), expected[:, 0], rtol=1e-9)


@pytest.mark.parametrize("gbar", [36, "36 + distance / 40"], ids=["uniform", "graded"])
def test_responses_of_a_current_at_all_sites_match_a_weak_run(gbar):
    cell = hh.Cell.cable(hh.models.squid().replace({"k.gbar": gbar}), 400, 1.5, compartments=9)
    step, name = hh.CurrentClamp(hh.Step(1e-5, 0.5), at=0.5), "k.current_density"
    result = hh.simulate(cell, step, duration=6, dt=0.005, every=1, at="all", record=name)
    expected = result[name] - result[name][:, :1]
    actual = hh.linearize(cell).response(step, result.t, at="all")[name]
    np.testing.assert_allclose(actual, expected, atol=2e-3 * np.abs(expected).max())
