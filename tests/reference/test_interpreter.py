"""The IR's interpreter, the kernels and the reference agree on random models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interpreted_runs import VOLTAGE, InterpretedCell, interpret_cell
from random_models import between, membranes, rich_membranes, synapses, trees, unshrunk
from reference_agreement import METHODS
from stochastic_models import build_point_batch, build_tree

import hhcore as hh
from hhcore import reference
from hhcore._ir.operations import NODES, SHUNT, SOURCE, GraphSolve, Ref, SparseReduce
from hhcore._methods.coupling import Coupling

DT = 0.025


def assert_all_agree(model, inputs, method, step_count):
    options = {"dt": DT, "method": method, "initial": -65}
    start = hh.Simulation(model, inputs, **options).state()
    trace, states = interpret_cell(model, inputs, start, method, DT, step_count)
    for simulate in (hh.simulate, reference.simulate):
        result = simulate(model, inputs, duration=step_count * DT, at="all", **options)
        np.testing.assert_allclose(result.v, trace, rtol=0, atol=1e-5)
        for name, expected in states.items():
            np.testing.assert_allclose(result.state._values[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("build_cell", [build_point_batch, build_tree])
def test_stochastic_channels_agree(build_cell):
    assert_all_agree(build_cell(), [], "second_order", 4)


@st.composite
def waveforms(draw, scale):
    amplitude, start = scale * draw(between(0.1, 1)), draw(between(0, 0.4))
    return draw(
        st.sampled_from(
            [
                hh.Step(amplitude * np.array([1, 0.5, 0.2]), start, start + 0.31),
                hh.Ramp(amplitude, start, 0.9),
                hh.Sine(amplitude, 900, start),
                hh.PulseTrain(amplitude, 0.11, 0.2, start),
                hh.Noise(abs(amplitude), 0.3, seed=5),
            ]
        )
    )


@st.composite
def inputs(draw, locations, name):
    kind, at = draw(st.sampled_from(["density", "current", "conductance", "clamp"])), draw(locations)
    if kind == "density":
        return hh.CurrentDensity(draw(waveforms(20)))
    if kind == "current":
        return hh.CurrentClamp(draw(waveforms(0.05)), at=at)
    if kind == "conductance":
        return hh.Conductance(
            draw(waveforms(0.005).filter(lambda x: not isinstance(x, hh.Sine))), draw(between(-80, 0)), at=at
        )
    start = 0.08 * int(name[-1])  # so that no two ideal clamps overlap
    resistance, hold = draw(st.sampled_from([0, 20, np.array([0, 5, 50])])), draw(st.sampled_from([None, -70]))
    return hh.VoltageClamp(draw(waveforms(-40)), at, resistance, start, start + 0.075, name=name, hold=hold)


def draw_inputs(data, locations):
    """Up to ten, since more than eight are grouped."""
    return [data.draw(inputs(locations, f"input{index}")) for index in range(data.draw(st.sampled_from([1, 3, 10])))]


def get_locations(cell):
    return st.tuples(st.integers(0, len(cell.branch_compartments) - 1), st.sampled_from([0, 0.5, 1]))


@unshrunk
@given(membranes(2) | rich_membranes(), st.sampled_from(METHODS), st.data())
def test_point_neurons(membrane, method, data):
    assert_all_agree(hh.Cell.point(membrane, area=1000), draw_inputs(data, st.none()), method, 40)


@unshrunk
@given(trees(), st.sampled_from(METHODS), st.data())
def test_trees(cell, method, data):
    assert_all_agree(cell, draw_inputs(data, get_locations(cell)), method, 40)


@unshrunk
@given(trees(), st.sampled_from(METHODS), st.data())
def test_receptors(cell, method, data):
    plain = hh.Synapse([0.2, 0.21], 0.005, 1, at=data.draw(get_locations(cell)))
    assert_all_agree(cell, [plain, *(data.draw(synapses(get_locations(cell), None)) for _ in range(3))], method, 45)


def step_coupled_cells(cell, weights, reversal, junctions):
    """Perform the collective operations with dense matrices, for a population of point neurons."""
    interpreter = cell.interpreter
    for operation in interpreter.run_step():
        if isinstance(operation, SparseReduce):
            conductance = weights @ interpreter[operation.presynaptic[0]]
            interpreter[Ref(NODES, SHUNT)] += conductance
            interpreter[Ref(NODES, SOURCE)] += conductance * reversal
        elif isinstance(operation, GraphSolve):
            diagonal = interpreter[Ref(NODES, operation.diagonal)][:, 0] + junctions.sum(axis=1)
            right = interpreter[Ref(NODES, operation.right)]
            interpreter[Ref(NODES, operation.result)] = np.linalg.solve(np.diag(diagonal) - junctions, right)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tau", [2.0, 0.0])
@pytest.mark.parametrize("seed", range(2))
def test_coupled_populations(method, tau, seed):
    random, count, step_count = np.random.default_rng(seed), 4, 120
    model, stimulus = hh.Cell.point(hh.models.squid(), area=1000), hh.CurrentClamp(random.uniform(0.1, 0.5, count))
    post, pre = np.nonzero(~np.eye(count, dtype=bool))
    weights, junctions = np.zeros((2, count, count))
    weights[post, pre], junctions[post, pre] = random.uniform(0, 0.01, (2, len(pre)))
    receptor = hh.Graded("1 / (1 + exp(-(v_pre + 30) / 6))", tau, -80)
    connections = [
        hh.Projection("cells", "cells", receptor, pairs=(pre, post), weight=weights[post, pre]),
        hh.GapJunction("cells", "cells", pairs=(pre, post), conductance=junctions[post, pre]),
    ]
    network = hh.Network({"cells": hh.Population(model, count, inputs=stimulus)}, connections)
    options = {"dt": DT, "method": method}

    (source,) = hh.Simulation(network, **options)._batch.plan.population_plans["cells"].graded_sources.values()
    coupling = Coupling(graded_sources=[source], has_graded_synapses=True, has_gap_junctions=True)
    start = hh.Simulation(model, stimulus, **options).state()
    cell = InterpretedCell(model, [stimulus], start, method, DT, step_count, coupling)
    (activation,) = (saved.buffer for saved in cell.program.saved if saved.key == source.state_key)
    cell.interpreter[activation] = 1 / (1 + np.exp(-(cell.interpreter[VOLTAGE] + 30) / 6))
    cell.interpreter.initialize()
    for _ in range(step_count):
        step_coupled_cells(cell, weights, -80, junctions + junctions.T)
    for simulate in (hh.simulate, reference.simulate):
        final_v = simulate(network, duration=step_count * DT, **options)["cells"].v[:, -1]
        np.testing.assert_allclose(final_v, cell.interpreter[VOLTAGE][:, 0], rtol=0, atol=1e-5)
