"""A family of steps from a holding potential."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..description.cell import Cell, Model, checked_model, membranes_of
from ..description.inputs import Input, VoltageClamp
from ..description.location import Location, checked_location
from ..description.values import Value, number, scalar
from ..description.waveforms import Step, Steps
from ..errors import ModelError, brief
from ..simulation.result import Result
from ..simulation.simulate import simulate
from ..simulation.simulation import Simulation
from ..simulation.state import State
from .injection import injected_unit, injection

_HOLD_DURATIONS = 250.0 * 2 ** np.arange(14)  # ms, one after another: 68 minutes in all
_OSCILLATION_TIMEOUT = 120_000.0  # ms; a model whose V still changes by more than _V_TOLERANCE is then refused
_V_TOLERANCE = 0.1  # mV
_STATE_TOLERANCE = 1e-6  # relative


def step_family(
    model: Model,
    hold: ArrayLike,
    *,
    voltage: ArrayLike | None = None,
    current: ArrayLike | None = None,
    duration: float = 100.0,
    before: float = 10.0,
    after: float = 10.0,
    at: Location = None,
    record: str | Sequence[str] | None = None,
    **options: Any,
) -> Result:
    """From the steady state at `hold` mV, a step to each `voltage` (mV) or of each `current`.

    `voltage` is imposed by an ideal clamp at `at`, named "clamp". `current` adds to the steady one that keeps V at
    `hold` there, named "holding"; both are in nA on a `Cell`, and in µA/cm² on a `Membrane`. The step lasts `duration`
    ms, with `before` and `after` ms around it. `record` is V and any clamp's current, unless given. `options` are the
    keywords of `simulate`, but for `inputs` and `initial`.
    """
    if (voltage is None) == (current is None):
        raise ModelError("step_family needs either voltage= (mV) or current=, and not both")
    if reserved := options.keys() & {"inputs", "initial"}:
        raise ModelError(f"step_family takes no {min(reserved)}=: it starts from `hold`, and makes its own inputs")
    model, hold, at = checked_model(model), number("hold", hold, "mV"), checked_location(at)
    if any(membrane._contents.is_stochastic for membrane in membranes_of(model)):
        raise ModelError(
            "step_family needs a deterministic model, since it starts from a steady state; for a stochastic one, "
            "call simulate with a VoltageClamp of Steps"
        )
    duration = scalar("duration", duration, "ms", "positive")
    before, after = scalar("before", before, "ms", "non-negative"), scalar("after", after, "ms", "non-negative")
    measured = "clamp.current" if isinstance(model, Cell) else "clamp.current_density"
    start, holding = _find_holding_state(model, hold, at, measured)

    inputs: list[Input]
    if current is None:
        levels = [(before, hold), (duration, number("voltage", voltage, "mV")), (np.inf, hold)]
        inputs, default_record = [VoltageClamp(Steps(levels), at)], ["v", measured]
    else:
        step = Step(number("current", current, injected_unit(model)), before, before + duration)
        inputs = [injection(model, holding, at, "holding"), injection(model, step, at, "step")]
        default_record = ["v"]
    record = default_record if record is None else record
    return simulate(model, inputs, duration=before + duration + after, initial=start, record=record, at=at, **options)


def _find_holding_state(model: Model, hold: Value, at: Location, measured: str) -> tuple[State, Value]:
    """The state in which a clamp leaves the model, and its current then."""
    simulation = Simulation(model, VoltageClamp(hold, at), method="adaptive", accuracy=1e-7, initial=hold)
    last = simulation.state()
    for duration in _HOLD_DURATIONS:
        result = simulation.run(duration, record=measured, every=duration, progress=False)
        state = result.state
        unsettled = [name for name in last if not np.allclose(state[name], last[name], _STATE_TOLERANCE, 1e-12)]
        if not unsettled:
            return state.rewound(), result[measured][..., -1][()]
        if simulation.t > _OSCILLATION_TIMEOUT and not np.allclose(state["v"], last["v"], 0, _V_TOLERANCE):
            break
        last = state
    raise ModelError(
        f"the model has no steady state at hold={brief(hold)} mV: {unsettled[0]} had not settled after "
        f"{simulation.t / 1000:.0f} s. Choose another hold, or run a VoltageClamp of finite duration with simulate"
    )
