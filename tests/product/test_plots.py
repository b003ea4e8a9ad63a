import matplotlib.pyplot as plt
import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_recordings_share_a_panel_for_each_unit():
    result = hh.simulate(
        SQUID, hh.CurrentDensity([0, 10]), duration=5, record=["v", "na.m", "k.n", "k.current_density"]
    )
    panels = result.plot().figure.axes
    assert [panel.get_ylabel() for panel in panels] == ["V (mV)", "gate", "k.current_density (µA/cm²)"]
    assert np.array_equal(panels[1].lines[3].get_ydata(), result["k.n"][1])
    assert panels[-1].get_xlabel() == "time (ms)"
    own = plt.subplots()[1]
    assert result.plot(ax=own) is own


def test_spikes_alone_make_a_raster():
    result = hh.simulate(SQUID, hh.CurrentDensity([0, 10]), duration=30, record=())
    assert result.plot().lines[0].get_xydata().tolist() == [[time, 1] for time in result.spikes[1]]


@pytest.mark.parametrize("transposed", [False, True])
def test_an_fi_plot_has_a_named_line_for_each_model(transposed):
    leaks, drives = np.array([[0.3], [0.5]]), np.array([[0, 10, 20]])
    curve = hh.fi_curve(
        SQUID.replace({"leak.gbar": leaks.T if transposed else leaks}),
        drives.T if transposed else drives,
        duration=50,
    )
    ax = curve.plot()
    assert [line.get_label() for line in ax.lines] == ["leak.gbar = 0.3 mS/cm²", "leak.gbar = 0.5 mS/cm²"]
    assert ax.lines[1].get_xdata().tolist() == [0, 10, 20]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("injected density (µA/cm²)", "rate (Hz)")


def test_clamp_plots_leave_out_the_capacitive_impulse():
    clamp = hh.VoltageClamp([-100, -20])
    family = hh.simulate(SQUID, clamp, duration=5, dt=0.025, record=["v", "clamp.current_density"])
    assert family["clamp.current_density"][0, 1] < -1400 < hh.plot.clamp_family(family).get_ylim()[0]
    _, late, peak = hh.plot.iv_curve(family).lines
    assert late.get_ydata().tolist() == family["clamp.current_density"][:, -1].tolist()
    assert peak.get_ydata() == pytest.approx(family["clamp.current_density"][:, 2:].min(axis=1), rel=0.01)


def test_gate_plots_show_each_member_and_no_tau_for_an_instantaneous_gate():
    above, below = hh.plot.gates(hh.models.shriki().replace({"a.tau_b": [5, 20]})).figure.axes
    assert (len(above.lines), len(below.lines)) == (5, 4)
    assert set(below.lines[-1].get_ydata()) == {20}


def test_plots_in_space():
    cable = hh.Cell.cable(SQUID, 400, 1, compartments=8)
    result = hh.simulate(cable, hh.CurrentClamp(0.1), duration=2, at=[0.0, 0.5, 1.0])
    assert np.array_equal(hh.plot.space_time(result).collections[0].get_array().reshape(3, -1), result.v)
    strokes = hh.plot.morphology(cable, result.state["v"]).collections[0]
    assert np.array_equal(strokes.get_array(), result.state["v"])
    assert strokes.get_segments()[2].tolist() == [[100, 0], [150, 0]]
    with pytest.raises(hh.ModelError, match="each of 8 compartments"):
        hh.plot.morphology(cable, [1, 2])


def test_a_family_has_a_key_by_what_varies():
    def drawn(drives):
        return hh.simulate(hh.models.squid(), hh.CurrentDensity(drives, name="drive"), duration=1).plot()

    texts = [text.get_text() for text in drawn([1, 2]).get_legend().get_texts()]
    assert texts == ["drive.amplitude = 1 µA/cm²", "drive.amplitude = 2 µA/cm²"]
    bar = drawn(np.linspace(5, 9, 30)).figure.axes[-1]
    assert (bar.get_ylabel(), bar.get_ylim()) == ("drive.amplitude (µA/cm²)", (5, 9))


def test_an_iv_curve_is_read_at_the_end_of_the_steps():
    family = hh.step_family(SQUID, -65, voltage=[-20, 10], duration=5)
    late = hh.plot.iv_curve(family).lines[1]
    assert (late.get_label(), late.get_xdata().tolist()) == ("at 15 ms", [-20, 10])


def test_a_family_is_drawn_though_a_member_failed():
    family = hh.simulate(SQUID, hh.VoltageClamp([-60, -20]), duration=1, record=["v", "k.n"])
    family["k.n"][1, 20:] = family.v[1, 20:] = np.nan
    assert np.isfinite(hh.plot.clamp_family(family).get_ylim()).all()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: hh.plot.gates(hh.Cell.point(SQUID, 100)), "Membrane, a Channel or a Gate"),
        (lambda: hh.plot.gates(SQUID, []), "at least one"),
        (lambda: hh.plot.fi(hh.simulate(SQUID, duration=1)), "what fi_curve returns"),
        (lambda: hh.plot.traces(hh.fi_curve(SQUID, 1, duration=1)), "needs a Result"),
        (lambda: hh.plot.clamp_family(SQUID), "needs a Result"),
        (lambda: hh.plot.iv_curve(SQUID), "needs a Result"),
        (lambda: hh.plot.space_time(SQUID), "needs a Result"),
        (lambda: hh.linearize(SQUID).plot(ax=[]), "matplotlib axes"),
    ],
)
def test_a_plot_says_what_it_takes(draw, message):
    with pytest.raises(hh.ModelError, match=message):
        draw()


@pytest.mark.parametrize("name", ["L2$_$3", "_hidden", r"$\alpha$"])
def test_a_population_name_is_drawn_as_it_is(name):
    population = hh.Population(hh.Cell.point(SQUID, area=1000), 1)
    network = hh.Network({name: population, "L5": population})
    figure = hh.simulate(network, duration=1).plot().figure
    figure.canvas.draw()
    texts = figure.axes[-1].get_legend().get_texts()
    assert [(text.get_text(), text.get_parse_math()) for text in texts] == [(name, False), ("L5", False)]


@pytest.mark.parametrize(("member_count", "record"), [(2, "v"), (12, "v"), (6, ["na.m", "na.h"])])
def test_a_parameter_name_is_drawn_as_it_is_in_legends_and_colour_bars(member_count, record):
    network = hh.Network({"L2$_$3": hh.Population(hh.Cell.point(SQUID, area=1000), 1)})
    network = network.replace({"L2$_$3/cm": np.linspace(1, 2, member_count)[:, None]})
    figure = hh.simulate(network, duration=1, record=record)["L2$_$3"].plot().figure
    figure.canvas.draw()
    texts = [text for text in figure.findobj(plt.Text) if "L2$_$3/cm" in text.get_text()]
    assert texts and not any(text.get_parse_math() for text in texts)


def test_the_labels_of_a_users_own_lines_keep_their_mathtext():
    ax = plt.subplots()[1]
    ax.plot([0, 1], label=r"$\alpha$")
    hh.simulate(SQUID, hh.CurrentDensity([0, 10]), duration=1).plot(ax)
    assert [text.get_parse_math() for text in ax.get_legend().get_texts()] == [True, False, False]
