import concurrent.futures
import gc
import inspect
import pickle
import pydoc
import signal
import threading
import tracemalloc

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()
BURSTER = hh.models.stomatogastric().add(
    hh.Channel("fast", 0.1, -80, [hh.Gate("x", inf="ca/(ca+0.01)/(1+exp(-v/9))", tau=0)])
)
SHAPE = hh.Morphology.from_branches([-1, 0, 0], [20, 300, 200], [20, 1, 2], regions=[1, 3, 4])
RIG = [
    hh.CurrentClamp(hh.Noise(0.05, 3, 0.1, seed=1) + hh.Sampled([0, 70, 180], [0, 0.1, 0])),
    hh.Synapse([20.01, 99.9, 100, 150], 0.004, 5, 1, at=0.9),
]
CASES = {
    "point": (SQUID, hh.CurrentDensity(hh.Step(10, 3.01, 150))),
    "instantaneous": (hh.models.shriki(), hh.CurrentDensity(3)),
    "batch": (SQUID.replace({"temperature": np.linspace(5, 10, 67)}), hh.CurrentDensity(hh.Sine(15, 30))),
    "calcium": (hh.Cell.point(BURSTER, 2000), RIG),
    "tree": (
        hh.Cell(SHAPE, {"basal": SQUID.replace({"initial": -65}), "all": BURSTER}),
        [*RIG, hh.VoltageClamp(-20, (1, 1.0), start=90, stop=110)],
    ),
}


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("case", CASES)
def test_one_run_two_runs_and_single_steps_are_bit_identical(case, method):
    whole = hh.simulate(*CASES[case], duration=200, method=method)
    split, stepped = (hh.Simulation(*CASES[case], method=method) for _ in range(2))
    first, second = split.run(100), split.run(100, record=["v", "na.m"])
    for _ in range(8000):
        stepped.step()
    assert whole.spike_counts.all()
    assert whole.state == split.state() == stepped.state()
    assert np.array_equal(whole.v, np.concatenate([first.v, second.v[..., 1:]], axis=-1))
    assert np.array_equal(whole.t[4000:], second.t)
    members, times = stepped.new_spikes()
    assert np.array_equal(times[np.argsort(members, kind="stable")], whole._spike_times)


@pytest.mark.parametrize("case", CASES)
def test_a_restored_or_pickled_simulation_goes_on_identically(case):
    simulation = hh.Simulation(*CASES[case])
    simulation.injected += 0.01
    simulation.step(4001)
    state, twin = pickle.loads(pickle.dumps((simulation.state(), simulation)))
    onward = simulation.run(30)
    simulation.restore(state)
    assert simulation.t == 100.025
    assert simulation.run(30).state == onward.state == twin.run(30).state == pickle.loads(pickle.dumps(onward)).state


def test_the_views_are_live_and_outlast_the_simulation():
    simulation = hh.Simulation(hh.Membrane([]), initial=[0.0, 10.0])
    v, injected = simulation.v, simulation.injected
    assert v.shape == injected.shape == (2, 1)
    v[0], injected[1] = -5, 2
    simulation.step(40)
    assert v[:, 0] == pytest.approx([-5, 12])
    simulation.restore(simulation.state())
    simulation.run(1)
    del simulation
    gc.collect()
    assert v[:, 0] == pytest.approx([-5, 14])


def test_injected_is_in_nanoamperes_on_a_cell():
    cell = hh.Cell(SHAPE, SQUID)
    simulation = hh.Simulation(cell)
    simulation.injected[simulation.index("soma")] = 0.3
    np.testing.assert_allclose(
        simulation.run(10).v, hh.simulate(cell, hh.CurrentClamp(0.3), duration=10, dt=0.025).v, atol=1e-8
    )
    assert simulation.index((2, 1.0)) == cell.compartments - 1


def test_a_step_allocates_nothing():
    simulation = hh.Simulation(SQUID, hh.CurrentDensity(10))
    steps = iter([simulation.step] * 2000)
    tracemalloc.start()
    for step in steps:
        step()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak == 0


def test_a_potential_that_is_not_finite_is_reported_and_can_be_mended():
    simulation = hh.Simulation(SQUID)
    healthy = simulation.state()
    simulation.v[0] = np.nan
    with pytest.raises(hh.SimulationError, match="v stopped being finite"):
        simulation.step()
    simulation.restore(healthy)
    assert simulation.run(1).v[-1] == pytest.approx(healthy["v"])


def test_unread_spikes_are_never_lost_silently():
    simulation = hh.Simulation(hh.Membrane([], initial=-0.01), hh.CurrentDensity(hh.Sine(100, 10_000)))
    simulation.step(4 * 70_000)
    with pytest.raises(RuntimeError, match="spikes were lost"):
        simulation.new_spikes()
    assert len(simulation.new_spikes()[1]) == 65_536


def test_simulations_in_different_threads_do_not_disturb_each_other():
    def final(drive):
        return hh.simulate(hh.Cell.cable(SQUID, 500, 1), hh.CurrentClamp(drive), duration=200, dt=0.025).state

    drives = [0.1, 0.2, 0.3, 0.4]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(final, drives)) == list(map(final, drives))


def test_one_simulation_refuses_a_second_thread():
    simulation = hh.Simulation(SQUID)
    inside, done = threading.Event(), threading.Event()

    class Slow(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            inside.set()
            done.wait(30)
            return super().submit(*arguments)

    with Slow() as slow, concurrent.futures.ThreadPoolExecutor() as pool:
        running = pool.submit(simulation.run, 1, executor=slow)
        inside.wait(30)
        for call in (simulation.step, simulation.state, lambda: simulation.run(1)):
            with pytest.raises(RuntimeError, match="in use by another thread"):
                call()
        assert hh.c_api().step(simulation.handle, 1) == 2
        done.set()
        assert running.result().t[-1] == simulation.t == 1


@pytest.fixture
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("members", [1, 500])
def test_ctrl_c_stops_a_run_of_days_and_leaves_the_simulation_usable(members, threads):
    inputs = hh.CurrentDensity(np.linspace(8, 12, members))
    simulation = hh.Simulation(SQUID, inputs, threads=threads)
    simulation.run(5)
    threads_before = threading.active_count()
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        simulation.run(2e10, record=())
    timer.join()
    assert threading.active_count() == threads_before
    assert simulation.run(5).state == hh.simulate(SQUID, inputs, duration=10, dt=0.025).state


def test_a_state_carries_its_clock_unless_it_is_rewound():
    settled, pulse = hh.simulate(SQUID, duration=50, dt=0.025).state, hh.CurrentDensity(hh.Step(20, 5, 6))
    onward, anew = (
        hh.simulate(SQUID, pulse, duration=20, dt=0.025, initial=state) for state in (settled, settled.rewound())
    )
    assert (onward.t[0], onward.t[-1], onward.spike_counts) == (50, 70, 0)
    assert (anew.t[0], anew.t[-1], anew.spike_counts) == (0, 20, 1)


@pytest.mark.parametrize("name", ["model", "inputs", "dt", "method", "threshold", "threads", "t", "state", "V"])
def test_an_assignment_that_could_not_act_is_refused(name):
    with pytest.raises(AttributeError, match=f"only v and injected .* not {name};"):
        setattr(hh.Simulation(hh.models.squid()), name, 1)


def test_results_and_states_refuse_assignments():
    result = hh.simulate(hh.models.squid(), duration=1, dt=0.025)
    for owner, name in ((result, "v"), (result, "t"), (result, "dt"), (result.state, "v"), (result.state, "shape")):
        with pytest.raises(AttributeError):
            setattr(owner, name, 0)


def test_help_and_inspect_show_the_signature_of_simulation():
    expected = ["model", "inputs", "dt", "method", "initial", "threshold", "threads", "accuracy", "comm"]
    expected += ["device", "dtype"]
    assert list(inspect.signature(hh.Simulation).parameters) == expected
    header = pydoc.render_doc(hh.Simulation, renderer=pydoc.plaintext).partition("Methods defined")[0]
    assert all(f"{name}: " in header for name in expected)
    assert "cells" in inspect.signature(hh.Simulation.run).parameters


def test_a_subclass_takes_a_network_too():
    class Subclass(hh.Simulation):
        pass

    network = hh.Network({"a": hh.Population(SQUID, 2, hh.CurrentDensity([0, 10]))})
    assert type(hh.Simulation(network)) is hh.Simulation
    assert Subclass(network).run(5, cells=[1])["a"].spike_counts.tolist() == [0, 1]
    with pytest.raises(hh.ModelError, match="population= and cell= select a cell of a Network"):
        Subclass(SQUID).index(population="a", cell=0)


def test_a_subclass_keeps_attributes_of_its_own():
    class Labelled(hh.Simulation):
        def __init__(self, model):
            super().__init__(model)
            self.model = model

    assert Labelled(hh.models.squid()).model == hh.models.squid()


@pytest.mark.parametrize("t", [-5, np.nan, "soon"])
def test_a_state_whose_time_is_no_time_is_refused(t):
    state = hh.rest(hh.models.squid())
    state.t = t
    with pytest.raises(hh.ModelError, match="the state's time must be"):
        hh.Simulation(hh.models.squid(), initial=state)


def test_a_warning_about_the_start_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="no stable rest") as caught:
        hh.Simulation(hh.Membrane([]))
    assert caught[0].filename == __file__
