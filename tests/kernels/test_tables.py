"""Tabulated gate kinetics, compared with their formulas."""

import numpy as np
import pytest

import hhcore as hh
from hhcore._backends.cpu.tables import TableDefinition, fit_table
from hhcore._core.arrays import flatten_record, get_field_index
from hhcore._core.records import Action, ActionKind, Instruction, Opcode
from hhcore.formula.parser import parse

METHODS = pytest.mark.parametrize("method", ["second_order", "backward_euler"])
FUNCTIONS = {Opcode.EXP, Opcode.EXPM1, Opcode.EXPREL, Opcode.LOG, Opcode.POW}


def get_step_opcodes(membrane, method):
    layout = hh.Simulation(membrane, method=method, initial=-65)._batch.plan.layout
    instructions = layout.instructions.reshape(-1, len(flatten_record(Instruction(Opcode.COPY))))
    actions = layout.actions.reshape(-1, len(flatten_record(Action(ActionKind.RUN))))[slice(*layout.step)]
    start = get_field_index("merged_span", Action(ActionKind.RUN))
    spans = [action[start : start + 2] for action in actions if action[0] <= ActionKind.STEP_POINTS]
    return {Opcode(row[0]) for span in spans for row in instructions[slice(*span)]}


def compute_relaxed_fraction(length, method):
    return -np.expm1(-length) if method == "second_order" else 1 - 1 / (1 + length)


@pytest.mark.parametrize("slope", [10, 2, 0.5, 0.02])
@pytest.mark.parametrize("tau", [0.01, 1000])
def test_gate_update_is_accurate_for_any_slope_and_time_constant(slope, tau):
    gate = hh.Gate("x", inf=f"1/(1+exp(-(v+41.3)/{slope}))", tau=f"{tau}*(1+1/cosh((v+20)/15))")
    random = np.random.default_rng(0)
    v = np.concatenate([random.uniform(-200, 140, 3000), random.normal(-41.3, slope, 1000), [-160, 100]])
    membrane = hh.Membrane([hh.Channel("c", 0, 0, [gate])])
    x = hh.simulate(membrane, duration=0.025, dt=0.025, initial={"v": v, "c.x": 0.3}, record="c.x")["c.x"][:, -1]
    fraction = -np.expm1(-0.025 / gate.tau_at(v))
    np.testing.assert_allclose((x - 0.3) / fraction, gate.inf_at(v) - 0.3, atol=2e-9, rtol=0)


def test_only_intervals_with_a_discontinuity_are_invalid():
    def count_invalid_intervals(text):
        return np.isnan(fit_table(TableDefinition((parse(text),)), {}).coefficients[1:-1, 0]).sum()

    assert count_invalid_intervals("1/(1+exp(-(v+40)/5))") == 0
    assert count_invalid_intervals("exp(v/50) if v < -53.7 else 1") == 1
    assert count_invalid_intervals("exp(v/50) if v < -53 else 1") == 0  # on the boundary between two intervals
    assert count_invalid_intervals("exp(v/50) if v != -53 else 1") == 1
    assert count_invalid_intervals("1+v/100 if abs(v+40.01) < 1e-6 else exp(v/1e9)+v/100") <= 1


PIECEWISE = {  # each has one discontinuity or singular point, at AT
    "jump": ("exp(v/50)/9 if v < AT else 0.5", lambda v, at: np.where(v < at, np.exp(v / 50) / 9, 0.5)),
    "kink": ("exp(-abs(v - AT)/7)", lambda v, at: np.exp(-np.abs(v - at) / 7)),
    "point": ("exp(v/50)/9 if v != AT else 0.9", lambda v, at: np.where(v != at, np.exp(v / 50) / 9, 0.9)),
    "cusp": ("exp(-sqrt(abs(v - AT)))", lambda v, at: np.exp(-np.sqrt(np.abs(v - at)))),
    "window": (
        "0.9 if abs(v - AT) < 0.001 else exp(v/50)/9",
        lambda v, at: np.where(np.abs(v - at) < 0.001, 0.9, np.exp(v / 50) / 9),
    ),
}


@pytest.mark.parametrize("at", [-66, -64.4])
@pytest.mark.parametrize("kind", PIECEWISE)
def test_piecewise_gate_is_accurate_at_and_around_its_breakpoint(kind, at):
    text, function = PIECEWISE[kind]
    gate = hh.Gate("x", inf=text.replace("AT", f"({at})"), tau="1 + exp(v/30)")
    membrane = hh.Membrane(hh.Channel("c", 0, 0, gate))
    offsets = np.concatenate([[0, np.spacing(at)], np.geomspace(1e-12, 0.3, 97)])
    v = at + np.concatenate([offsets, -offsets])

    def simulate_final_state(v):
        return hh.simulate(membrane, duration=0.1, dt=0.025, initial={"v": v, "c.x": 0.3}, record=()).state["c.x"]

    actual, fraction = simulate_final_state(v), -np.expm1(-0.1 / (1 + np.exp(v / 30)))
    np.testing.assert_allclose((actual - 0.3) / fraction, function(v, at) - 0.3, atol=2e-9, rtol=0)
    assert [simulate_final_state(single_v) for single_v in v[::11]] == actual[::11].tolist()


@pytest.mark.parametrize(("kind", "side_count"), [("jump", 2), ("kink", 2), ("point", 2), ("window", 0), ("cusp", 0)])
def test_smooth_sides_of_a_discontinuity_get_separate_cubics(kind, side_count):
    cubics = fit_table(TableDefinition((parse(PIECEWISE[kind][0].replace("AT", "(-64.4)")),)), {})
    widths = cubics.subintervals[:, 1] - cubics.subintervals[:, 0]
    assert len(widths) == side_count
    assert widths.sum() == pytest.approx(bool(side_count) / cubics.density, abs=1e-8)


@METHODS
@pytest.mark.parametrize("count", range(1, 10))
def test_batch_and_single_cell_agree_for_any_gate_count(count, method):
    halves, taus = np.linspace(-70, -20, count), np.linspace(0.1, 3, count)
    gates = [hh.Gate(f"x{k}", inf=f"1/(1+exp(({halves[k]}-v)/7))", tau=f"{taus[k]}*exp(v/90)") for k in range(count)]
    membrane, names = hh.Membrane(hh.Channel("c", 0, 0, gates)), [f"c.{gate.name}" for gate in gates]

    def simulate_final_state(v):
        start = {"v": v} | dict.fromkeys(names, 0.3)
        state = hh.simulate(membrane, duration=0.25, method=method, initial=start, record=()).state
        return np.stack([state[name] for name in names], axis=-1)

    v = np.random.default_rng(count).uniform(-170, 110, 37)
    inf, tau = 1 / (1 + np.exp((halves - v[:, None]) / 7)), taus * np.exp(v[:, None] / 90)
    actual = simulate_final_state(v)
    np.testing.assert_allclose(
        actual, inf + (0.3 - inf) * (1 - compute_relaxed_fraction(0.025 / tau, method)) ** 10, atol=2e-9, rtol=0
    )
    assert [simulate_final_state(single_v).tolist() for single_v in v[:6]] == actual[:6].tolist()


@METHODS
@pytest.mark.parametrize(
    ("inf", "tau", "is_tabulated"),
    [
        ("1/(1+exp(-(v-a+40)/6))", "2+exp((a-v)/35)", True),
        ("1/(1+exp((a/2-v-b)/6))", "1/cosh((v+b-0.5*a)/40)", True),
        ("1/(1+exp(-(v+40)/6))", "b*(2+exp(-v/35))", True),
        ("1/(1+exp(-(v+a)/6))", "(2+exp(-(v+a)/35))/b^2", True),
        ("1/(1+exp(-(v+a)/6))*exp(-((v-a)/90)^2)", "2+exp((b-v)/35)", False),  # three shifts
        ("1/(1+exp(-(v+a)/b))", "2+exp(v*a/900)", False),
    ],
    ids=["shift", "two parameters", "rate scale", "shift and rate scale", "other shifts", "slopes"],
)
def test_voltage_shift_and_rate_scale_can_vary_by_member(inf, tau, is_tabulated, method):
    random = np.random.default_rng(0)
    v, a, b = random.uniform(-200, 140, 500), random.uniform(-30, 30, 500), random.uniform(0.5, 9, 500)
    gate = hh.Gate("x", inf=inf, tau=tau)
    membrane = hh.Membrane(hh.Channel("c", 0, 0, [gate], parameters={"a": a, "b": b}))
    x = hh.simulate(membrane, duration=0.025, method=method, initial={"v": v, "c.x": 0.3}, record="c.x")["c.x"][:, -1]
    names = {"v": v, "a": a, "b": b, "exp": np.exp, "cosh": np.cosh}
    steady_state, time_constant = (eval(text.replace("^", "**"), names) for text in (inf, tau))
    np.testing.assert_allclose(
        (x - 0.3) / compute_relaxed_fraction(0.025 / time_constant, method), steady_state - 0.3, atol=3e-9, rtol=0
    )
    if is_tabulated:
        assert get_step_opcodes(membrane, method).isdisjoint(FUNCTIONS)


@METHODS
def test_zero_rate_scale_keeps_gate_constant(method):
    gate = hh.Gate("x", inf="1/(1+exp(-v/6))", tau="(2+exp(-v/35))/q", parameters={"q": np.array([0.0, 1.0])})
    start = {"v": -3, "c.x": 0.9}
    x = hh.simulate(hh.Membrane(hh.Channel("c", 0, 0, gate)), duration=1, method=method, initial=start, record="c.x")
    assert x["c.x"][0, -1] == 0.9 > x["c.x"][1, -1]


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("1/(1+(0.00043/ca)^4.8)", lambda ca: 1 / (1 + (0.00043 / ca) ** 4.8)),
        ("log(2/ca)/90 + 0.3", lambda ca: np.log(2 / ca) / 90 + 0.3),
        ("ca^0.3/30 if ca < 0.0123 else 0.5", lambda ca: np.where(ca < 0.0123, ca**0.3 / 30, 0.5)),
    ],
    ids=["hill", "nernst", "jump"],
)
def test_function_of_concentration_is_accurate_inside_and_outside_its_table(text, function):
    random = np.random.default_rng(0)
    ca = np.concatenate(
        [10 ** random.uniform(-14, 5, 3000), 2.0 ** np.arange(-34, 14), random.normal(0.0123, 1e-5, 99)]
    )
    channel = hh.Channel("c", 0, 0, hh.Gate("x", inf=text, instantaneous=True))
    membrane = hh.Membrane(channel, pools=hh.Pool("ca", 1e-4, 1e300, gain=0))
    result = hh.simulate(membrane, duration=0.025, dt=0.025, initial={"v": -65, "ca": ca}, record=["c.x", "ca"])
    np.testing.assert_allclose(result["c.x"][:, -1], function(result["ca"][:, -1]), rtol=1e-9)
    assert get_step_opcodes(membrane, "backward_euler").isdisjoint(FUNCTIONS)
