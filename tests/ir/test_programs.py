"""The verifier, the printer and the passes of the IR."""

import dataclasses

import numpy as np
import pytest

import hhcore as hh
from hhcore._backends.passes import Frequency, defer_closing, hoist_operations
from hhcore._ir.intrinsics import PointStep, Relax
from hhcore._ir.operations import CAPACITY, NODES, SOURCE, Gather, Indices, Map, Ref, ScatterAdd, Waveform
from hhcore._ir.printer import format_program
from hhcore._ir.verifier import verify_program
from hhcore._methods.stages import METHODS
from hhcore.formula.expression import ONE, V, symbol

CABLE = hh.Cell.cable(hh.models.squid(), 500, 2, compartments=40)


def get_program(model, *inputs):
    return hh.Simulation(model, inputs, initial=-65)._batch.plan.program


def make_indices(*values):
    return Indices.from_array(values)


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (Map(0, (("x", symbol("y")),)), "y is read before it is assigned"),
        (Map(0, ((CAPACITY, ONE),)), "constant during a run"),
        (Map(0, (("na.gbar", ONE),)), "constant during a run"),
        (Map(0, (("na.m", V),), aliases=(("v", "na.m"),)), "both assigned and aliased"),
        (ScatterAdd(Ref(0, "v"), Ref(NODES, "v"), make_indices(0), make_indices(99)), "do not fit nodes"),
        (Gather(Ref(0, "v"), Ref(NODES, "v"), make_indices(0, 1), make_indices(3, 3)), "twice"),
    ],
)
def test_verifier_rejects_malformed_operation(operation, message):
    program = get_program(CABLE, hh.CurrentClamp(0.1))
    verify_program(program)
    with pytest.raises(ValueError, match=message):
        verify_program(dataclasses.replace(program, step=(operation, *program.step)))


def test_verifier_rejects_state_without_key():
    program = get_program(CABLE)
    with pytest.raises(ValueError, match=r"na\.m of region 0 has no key"):
        verify_program(dataclasses.replace(program, saved=[x for x in program.saved if x.key != "na.m"]))


def test_printer_lists_the_step_in_order():
    text = format_program(get_program(hh.models.squid(), hh.CurrentDensity(1)))
    step = text.partition("\nstep:\n")[2].splitlines()
    names = [line.split("(")[0].strip() for line in step if not line.startswith(" " * 8)]
    kinetics = ["Relax", "OhmicSum", "PointStep", "AdvanceClock", "Relax"]
    assert names == ["Waveform", "Map", "Map", *kinetics, "DetectSpikes", "Sample"]
    assert "        #shunt = #resting_shunt" in step


def test_constant_inputs_leave_the_step():
    program = get_program(CABLE, hh.CurrentClamp(hh.Step(0.1, 1, 2), at=0.3))
    operations = hoist_operations(program, program.step)
    assert not any(isinstance(x, Waveform | Gather | ScatterAdd | Map) for x in operations[Frequency.EVERY_STEP])
    _, reset, addition = operations[Frequency.ON_INPUT_CHANGE]
    assert (type(reset), reset.target.name, reset.target_indices) == (Gather, SOURCE, addition.target_indices)


@pytest.mark.parametrize(("resistance", "is_deferred"), [(0, False), (10, True)])
def test_closing_is_deferred_unless_v_can_jump(resistance, is_deferred):
    program = get_program(CABLE, hh.VoltageClamp(-40, resistance=resistance))
    closing = defer_closing(program, program.step).closing
    assert [type(operation) for operation in closing] == [Relax] * is_deferred


@pytest.mark.parametrize("method", METHODS.values())
def test_point_step_equals_its_stages(method):
    weights = tuple(stage.weight for stage in method.stages)
    capacity, conductance, source, v = np.random.default_rng(0).uniform(0.1, 50, (4, 20))
    expected = v
    for weight in weights:
        expected = expected + weight * ((capacity * expected + source) / (capacity + conductance) - expected)
    coefficients = PointStep(0, weights).compute_numerator()
    numerator = capacity ** (len(weights) - 1) * np.polyval(coefficients, conductance / capacity)
    actual = v + numerator * (source - conductance * v) / (capacity + conductance) ** len(weights)
    np.testing.assert_allclose(actual, expected, rtol=1e-11)
