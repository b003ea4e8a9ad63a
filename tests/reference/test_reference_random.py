"""The compiled engine against the reference, on models that nobody chose."""

from hypothesis import given
from hypothesis import strategies as st
from random_models import between, membranes, rich_membranes, synapses, trees, unshrunk
from reference_agreement import METHODS, assert_agree, every_name

import hhcore as hh


@unshrunk
@given(membranes(3), between(-20, 60), st.sampled_from(METHODS), st.sampled_from([0.01, 0.025, 0.05]))
def test_random_channels(membrane, density, method, dt):
    drive = hh.CurrentDensity(hh.Step(density, 20 * dt, 150 * dt))
    assert_agree(membrane, drive, duration=200 * dt, dt=dt, method=method, record=every_name(membrane))


@unshrunk
@given(trees(), st.sampled_from(METHODS), st.data())
def test_random_trees(cell, method, data):
    places = st.tuples(st.integers(0, len(cell.branch_compartments) - 1), between(0, 1))
    at = data.draw(st.lists(places, min_size=4, max_size=4))
    inputs = [
        hh.CurrentClamp(hh.Step(0.05, 0.11), at=at[0]),
        hh.Synapse([0.2], 0.005, 1, at=at[1]),
        hh.VoltageClamp(-33, at=at[2], resistance=data.draw(st.sampled_from([0, 20])), start=0.6),
    ]
    record = ["v", "leak.current_density", "clamp.current"]
    assert_agree(cell, inputs, duration=1, method=method, at=at, record=record, initial=-65)


@unshrunk
@given(rich_membranes(), between(-20, 40), st.sampled_from(METHODS), st.sampled_from([0.01, 0.025, 0.1]))
def test_random_mechanisms(membrane, density, method, dt):
    drive = hh.CurrentDensity(hh.Step(density, 5 * dt, 40 * dt))
    assert_agree(membrane, drive, duration=60 * dt, dt=dt, method=method, record=every_name(membrane))


@unshrunk
@given(trees(), st.sampled_from(METHODS), st.data())
def test_random_receptors_on_random_trees(cell, method, data):
    places = st.tuples(st.integers(0, len(cell.branch_compartments) - 1), between(0, 1))
    inputs = [data.draw(synapses(places, name)) for name in ("first", None, None, None)]
    at, record = [synapse.at for synapse in inputs], ["v", "current_density", "first.current", "first.conductance"]
    assert_agree(cell, inputs, duration=1.2, method=method, at=at, record=record, initial=-65)
