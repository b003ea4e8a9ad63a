import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh


def cubic():
    """The steady current is u³/1000 - 0.3 u with u = v + 50, so there are folds at u = ±10 and ∓2 µA/cm²."""
    gate = hh.Gate("m", inf="(v+50)**2/1000 - 0.3", instantaneous=True)
    return hh.Membrane([hh.Channel("cubic", 1, -50, gate)])


def test_shriki_has_three_equilibria():
    found = hh.equilibria(hh.models.shriki())
    assert [point.v for point in found] == pytest.approx([-73.55, -53.12, -29.06], abs=0.005)
    assert [point.stable for point in found] == [True, False, False]
    assert np.sum(found[1].eigenvalues.real > 0) == 1
    assert found[0]["k.n"] == pytest.approx(hh.rest(hh.models.shriki())["k.n"])


@given(st.floats(-5, 5) | st.sampled_from([2 - 1e-9, -2 + 1e-9, 2 + 1e-9]))
def test_every_root_of_a_cubic_is_found(density):
    if abs(abs(density) - 2) < 1e-12:
        return  # exactly at a fold, rounding decides
    roots = np.roots([1e-3, 0, -0.3, -density])
    expected = np.sort(roots[roots.imag == 0].real)
    found = hh.equilibria(cubic(), density)
    assert [point.v + 50 for point in found] == pytest.approx(expected, abs=1e-7)
    assert [point.stable for point in found] == (np.abs(expected) > 10).tolist()


def test_equilibria_far_from_the_usual_range():
    (point,) = hh.equilibria(hh.models.squid_1952(), density=-100)
    assert point.v == pytest.approx(-54.387 - 100 / 0.3)
    assert point.stable


def test_the_hopf_points_of_the_squid(values):
    found = hh.bifurcations(hh.models.squid_1952(), density=(0, 200))
    assert [point.kind for point in found] == ["hopf", "hopf"]
    assert [point.density for point in found] == pytest.approx(values["squid_1952_hopf_uA_per_cm2"], rel=1e-7)
    for point in found:
        leading = hh.linearize(hh.models.squid_1952(), about=point.v).eigenvalues[0]
        assert leading == pytest.approx(2j * np.pi * point.frequency / 1000, abs=1e-9)
    assert hh.bifurcations(hh.models.squid_1952(), density=(10, 150)) == []


def test_the_folds_of_a_cubic():
    found = hh.bifurcations(cubic(), density=(-3, 3))
    assert [point.kind for point in found] == ["fold", "fold"]
    assert np.array([(p.density, p.v) for p in found]) == pytest.approx(np.array([(-2, -40), (2, -60)]))
    assert len(hh.bifurcations(cubic(), density=(2 - 1e-9, 3))) == 1


def test_connor_stevens_starts_to_fire_at_a_fold():
    membrane = hh.models.connor_stevens()
    onset = min(hh.bifurcations(membrane, density=(0, 20)), key=lambda point: point.v)
    assert onset.kind == "fold"
    assert onset.density == pytest.approx(hh.rheobase(membrane, duration=5000), abs=0.01)


def test_a_jump_in_tau_is_no_bifurcation():
    potassium = hh.Channel("k", 10, -90, hh.Gate("n", inf="1/(1+exp(-(v+45)/5))", tau="0.01 if v < -50 else 1"))
    sodium = hh.Channel("na", 20, 60, hh.Gate("m", inf="1/(1+exp(-(v+20)/15))", instantaneous=True))
    membrane = hh.Membrane([potassium, sodium, hh.channels.leak(8, -78)])
    assert hh.linearize(membrane, about=[-50.01, -49.99]).stable.tolist() == [True, False]
    assert all(abs(point.v + 50) > 1 for point in hh.bifurcations(membrane, density=(0, 500)))


def test_with_calcium_stability_changes_only_at_bifurcations():
    membrane = hh.models.stomatogastric()
    found = hh.bifurcations(membrane, density=(-2, 5))
    assert found
    for point in found:
        sides = hh.linearize(membrane, about=point.v + np.array([-1e-4, 1e-4])).eigenvalues
        assert np.ptp(np.sum(sides.real > 0, axis=1)) == {"fold": 1, "hopf": 2}[point.kind]


def test_rounding_at_potentials_of_volts_makes_no_bifurcations():
    assert hh.bifurcations(hh.models.stomatogastric(), density=(-100, -5)) == []


def test_a_batch_gives_an_array_of_lists():
    found = hh.equilibria(cubic().replace({"cubic.gbar": [1, 2]}), density=[[0], [3]])
    assert [[len(member) for member in row] for row in found] == [[3, 3], [1, 3]]
    folds = hh.bifurcations(cubic().replace({"cubic.gbar": [1, 2]}), density=(0, 10))
    assert [member[0].density for member in folds] == pytest.approx([2, 4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: hh.bifurcations(m, density=5), "pair"),
        (lambda m: hh.bifurcations(m, density=(5, 1)), "low < high"),
        (lambda m: hh.equilibria(m, density=np.nan), "finite"),
        (lambda m: hh.equilibria(hh.Cell.cable(m, 100, 1)), "not a cable"),
        (lambda m: hh.equilibria(hh.Membrane([])), "no conductance"),
    ],
)
def test_what_cannot_be_answered_says_why(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call(hh.models.squid())


def test_the_diagram_names_what_it_shows():
    ax = hh.bifurcations(cubic(), density=(-3, 3)).plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["stable", "unstable", "fold"]


def test_an_equilibrium_with_no_finite_slope_is_not_called_unstable():
    gate = hh.Gate("x", inf=0.5, tau="sqrt(v)")
    with pytest.raises(hh.ModelError, match="stability is unknown"):
        hh.equilibria(hh.Membrane([hh.Channel("k", 1, -70, gate)]))


def test_a_batch_has_the_equilibria_of_its_members(monkeypatch):
    monkeypatch.setattr("hhcore._steady.point._MAX_SCAN_SIZE", 64)  # so that roots fall between the windows of a scan
    generator, model = np.random.default_rng(0), hh.models.wang_buzsaki()
    gbar, density = generator.uniform(20, 50, 6), generator.uniform(-4, 0.1, 6)
    batch = hh.equilibria(model.replace({"na.gbar": gbar}), density)
    monkeypatch.undo()
    assert {len(points) for points in batch} <= {1, 3}
    assert max(map(len, batch)) == 3
    for points, x, y in zip(batch, gbar, density, strict=True):
        for actual, expected in zip(points, hh.equilibria(model.replace({"na.gbar": x}), y), strict=True):
            assert (actual.stable, actual.density) == (expected.stable, y)
            np.testing.assert_allclose([*actual.state.values()], [*expected.state.values()], rtol=1e-9)
            np.testing.assert_allclose(actual.eigenvalues, expected.eigenvalues, rtol=1e-7)
