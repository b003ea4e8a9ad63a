"""What a Target accepts and refuses."""

import pickle

import numpy as np
import pytest

import hhcore as hh

T = np.arange(5.0)
SWEEPS = hh.CurrentDensity([1.0, 2.0])


def test_nan_or_zero_weight_excludes_a_sample():
    target = hh.Target(SWEEPS, T, [[0, 1, np.nan, 3, 4], [5, 6, 7, 8, 9]], weight=[0, 2, 1, 1, 1])
    assert target._shape == (2,)
    assert target._weights.tolist() == [[0, 2, 0, 1, 1], [0, 2, 1, 1, 1]]


@pytest.mark.parametrize("initial", [None, -70, {"v": [-70, -60]}, hh.rest(hh.models.squid())])
def test_target_has_value_semantics(initial):
    target = hh.Target(SWEEPS, T, np.ones((2, 3, 5)), at=[0.0, 0.5, 1.0], initial=initial, features=["spike_count"])
    twin = pickle.loads(pickle.dumps(target))
    assert (twin, hash(twin)) == (target, hash(target))
    assert type(twin.initial) is type(target.initial)
    assert twin != target._with(weight=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": T[::-1]}, "increasing times"),
        ({"values": np.ones((2, 4))}, r"end in the shape \(5,\)"),
        ({"values": np.ones(5)}, r"a batch of \(2,\)"),
        ({"values": np.full((2, 5), np.inf)}, "finite"),
        ({"values": "trace"}, "real number"),
        ({"weight": 0}, "weight above zero"),
        ({"weight": np.ones(4)}, "do not broadcast"),
        ({"inputs": hh.Step(1)}, "Input objects"),
        ({"window": (0, 3)}, "belong to features"),
        ({"features": ["spike_count"], "window": (3, 0)}, "a later stop"),
    ],
)
def test_target_rejects_invalid_arguments(changes, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.Target(**{"inputs": SWEEPS, "t": T, "values": np.ones((2, 5))} | changes)
