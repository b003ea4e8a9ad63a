"""Analyses that are timed against the simpler call which bounds their cost."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import hhcore as hh
from benchmarks.calls.cases import FREQUENCIES, Call
from benchmarks.calls.inputs import Inputs
from benchmarks.simulators.hhcore import model
from benchmarks.workloads import TREE

_PULSE_WIDTH, _PULSE_DURATION, _STEP_DURATION = 1.0, 51.0, 1000.0  # ms; the durations are the searches' defaults


def create_pairs(inputs: Inputs) -> Iterator[tuple[str, Call, Call]]:
    """Yield a title, the analysis and the simpler call."""
    sweep = hh.models.connor_stevens().replace({"a.gbar": np.linspace(40, 60, 200)})
    yield "`equilibria` of 200 members / `rest`", partial(hh.equilibria, sweep), partial(hh.rest, sweep)
    cell = inputs.create_cell(200)
    impedance = partial(hh.linearize(cell).impedance, FREQUENCIES)
    yield '`impedance(at="all")` / `to="all"`', partial(impedance, at="all"), partial(impedance, to="all")
    trees = {
        "`tree`": model(TREE),
        "a Connor-Stevens tree": cell,
        "a Wang-Buzsáki tree": hh.Cell(cell.morphology, hh.models.wang_buzsaki(), max_length=10),
    }
    for name, tree in trees.items():
        assert isinstance(tree, hh.Cell)
        searches: dict[str, tuple[Callable[[], object], float, float]] = {
            "rheobase": (partial(hh.rheobase, tree), np.inf, _STEP_DURATION),
            "pulse_threshold": (partial(hh.pulse_threshold, tree, _PULSE_WIDTH), _PULSE_WIDTH, _PULSE_DURATION),
        }
        for function, (search, stop, duration) in searches.items():
            # The single run is at the threshold, where it has one spike.
            step = hh.CurrentClamp(hh.Step(np.asarray(search()), 0, stop))
            yield f"`{function}` on {name} / one run", search, partial(hh.simulate, tree, step, duration=duration)
