"""The features that a batch of cells measures while it steps."""

import dataclasses
from typing import Any

import numpy as np

from .._features.measurement import FeatureRequest
from .._features.names import WHOLE_TRACE_FEATURES
from .._features.plan import build_plan
from .._features.window import StepTimes, create_window
from .capacity import check_memory
from .cell_arrays import CellArrays
from .feature_inputs import get_spike_thresholds, get_step_currents, has_noise
from .request import Request, RunOptions, get_time_scale


def build_feature_request(batch: CellArrays, request: Request, options: RunOptions) -> FeatureRequest:
    """The traces are those of V at every step, for each member and site of `request`."""
    names, shape = options.features, (*batch.shape, len(request.locations))
    thresholds = get_spike_thresholds(batch.model, request.locations, batch.settings.threshold)
    needs_whole_traces = not WHOLE_TRACE_FEATURES.isdisjoint(names)
    is_noisy = has_noise(batch.inputs) and (needs_whole_traces or bool(np.isfinite(thresholds).any()))
    t: Any = StepTimes(request.steps + 1, request.first_step, *get_time_scale(request.dt), request.end)
    if needs_whole_traces or is_noisy:
        check_memory(
            f"measuring {min(WHOLE_TRACE_FEATURES.intersection(names), default='noise')} over {len(t):,} steps",
            8 * len(t) * (min(batch.plan.layout.members, batch.size) * shape[-1] + 2),
            "run a shorter duration, fewer sites or fewer members",
        )
        t = dataclasses.replace(request, stride=1).t
    plan = build_plan(names, window := create_window(options.window, t), is_noisy=is_noisy)
    currents = get_step_currents(batch.model, batch.inputs, window) if "input_resistance" in names else np.zeros(())
    return FeatureRequest(
        plan.add_decays() if "time_constant_fit" in names else plan,
        *(np.broadcast_to(values, shape).reshape(-1) for values in (thresholds, currents[..., None])),
    )
