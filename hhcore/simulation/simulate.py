"""One run, from start to result."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

from numpy.typing import ArrayLike

from .._backends.cpu.layout import Plan
from ..description.cell import Model, checked_model
from ..description.inputs import checked_inputs
from ..errors import SimulationError
from .batch import Batch
from .execution import run_batch
from .request import DEFAULT_DT, DEFAULT_RECORD, RunOptions, needs_fixed_step, resolve_probes, resolve_record
from .result import Result
from .simulation import Inputs, Sites, Start, create_batch, is_network

if TYPE_CHECKING:
    from ..description.network.network import Network
    from ..description.probes import Probes
    from .network.result import NetworkResult

_MIN_UNCOPIED_SIZE = 2**15  # compartments; in a larger batch, copying the state takes longer than laying it out


@overload
def simulate(
    model: Model,
    inputs: Inputs = (),
    *,
    duration: float,
    dt: float | None = None,
    method: str | None = None,
    initial: Start = None,
    record: str | Sequence[str] = DEFAULT_RECORD,
    at: Sites = None,
    every: float | None = None,
    probes: Probes | None = None,
    threshold: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    accuracy: float | None = None,
    device: str = "cpu",
    dtype: str = "float64",
    features: str | Sequence[str] | None = None,
    window: tuple[float, float] | None = None,
    errors: str = "raise",
) -> Result: ...


@overload
def simulate(
    model: Network,
    *,
    duration: float,
    dt: float | None = None,
    method: str | None = None,
    initial: Start = None,
    record: Any = DEFAULT_RECORD,
    at: Any = None,
    every: float | None = None,
    probes: Probes | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    cells: Any = None,
    comm: Any = None,
    errors: str = "raise",
) -> NetworkResult: ...


def simulate(
    model: Model | Network,
    inputs: Inputs = (),
    *,
    duration: float,
    dt: float | None = None,
    method: str | None = None,
    initial: Start = None,
    record: str | Sequence[str] = DEFAULT_RECORD,
    at: Sites = None,
    every: float | None = None,
    probes: Probes | None = None,
    threshold: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    accuracy: float | None = None,
    cells: Any = None,
    comm: Any = None,
    device: str = "cpu",
    dtype: str = "float64",
    features: str | Sequence[str] | None = None,
    window: tuple[float, float] | None = None,
    errors: str = "raise",
) -> Any:
    """Run a `Membrane` or a `Cell` under one input or several, or a `Network`. Arrays among the numbers make a batch.

    duration, dt: ms; the first must be a whole number of the second, which is 0.025 by default.
    method: "second_order", "backward_euler", or "adaptive", which chooses its own steps; dt is then only the
        grid of the samples and of coloured noise. With neither `dt` nor `method` it is "adaptive" wherever that
        can serve, and otherwise "second_order". `result.method` and `result.accuracy` tell what was used.
    accuracy: for "adaptive", the error allowed in a step, relative to each state's scale; 1e-5 by default.
    initial: None for the model's own `initial`, else its rest. A number is V in mV, with gates at steady
        state and pools at rest. A mapping such as {"v": -68, "na.m": 0.01} sets states. A `State` is
        taken whole, so the clock goes on from its time; `state.rewound()` starts it at 0.
    record: names such as "v", "na.m", "na.conductance", "na.current_density", "ca", "clamp.current",
        "clamp.current_density" and "membrane_current". () keeps spikes only, and is the default with `features`.
    at: where to record and find spikes: a location; or a list of them, or "all", which gives results an axis.
    every: ms between samples; by default each step. The last moment is always sampled.
    probes: a mapping from names to `PotentialProbe`, `DipoleProbe` or `LinearProbe`. `result[name]` is shaped
        batch + (row, time). In a network, a probe sums all cells.
    threshold: mV, in place of the membrane's.
    threads: how many divide a batch, a network or a large cell; by default the usable cores, for enough work.
    progress: True or False; by default a bar appears on a terminal or in a notebook after two seconds.
    executor: a `concurrent.futures.Executor` or a Dask `Client` to distribute the batch over.
    cells: of a network, the indices of the cells whose traces are kept; by default all. This, `record` and `at` may
        be mappings by population. A network's `initial` can only be a `State`, and its result maps names to results.
        `record={"pre->post": ["current", "conductance"]}` sums a connection's recordings for each target cell.
    comm: an mpi4py communicator whose ranks divide the cells of one network. Each gets the whole result.
    device: "cpu", or "cuda" or "cuda:N" for a GPU. A GPU runs cells with a fixed step, by default "second_order".
    dtype: on a GPU, "float32" computes rates in single precision. States, times and results stay float64.
    features: names that `hh.features` gives. `result.features` has them, measured on V at every step at `at`.
    window: the start and stop (ms) of the step, for `features`; by default the whole run.
    errors: with "mask", members that stop being finite raise nothing, and `result.failed` marks them.

    Raises `ModelError` before the run for a bad argument, and `SimulationError` if it stops being finite.
    """
    items: Any = inputs if is_network(model) else checked_inputs(checked_model(model), inputs)
    options = {"dt": DEFAULT_DT if dt is None else dt, "accuracy": accuracy, "threads": threads, "threshold": threshold}
    options |= {"device": device, "dtype": dtype}
    probes = resolve_probes(probes, model)
    run_options, record = RunOptions.validate(features, window, errors), resolve_record(record, features)

    def create_method_batch(name: str) -> Batch:
        create = functools.partial(create_batch, model, items, options | {"method": name}, initial, comm, None, probes)
        if (batch := create()).v.size >= _MIN_UNCOPIED_SIZE and not is_network(model):
            batch.create_again = create
        return batch

    def run_once(batch: Batch, options: RunOptions = run_options) -> Any:
        with batch.synchronize_ranks():
            recorder = batch.create_recorder(duration, record, at, every, cells, probes)
            return run_batch(batch, recorder, progress, executor, options)

    if method is not None or dt is not None or is_network(model):
        return run_once(create_method_batch("second_order" if method is None else method))
    if accuracy is None and (device != "cpu" or needs_fixed_step(checked_model(model), items)):
        return run_once(create_method_batch("second_order"))
    batch = create_method_batch("adaptive")
    unmasked = run_options._replace(masks_errors=False)
    try:
        return run_once(batch, unmasked)
    except SimulationError as error:
        # A state that slides along a discontinuity stalls the adaptive method, and a fixed step averages over it.
        if accuracy is None and _has_discontinuities(batch.populations[""].plan):
            with contextlib.suppress(SimulationError):
                return run_once(create_method_batch("second_order"), unmasked)
        if run_options.masks_errors:
            return error.result
        raise


def _has_discontinuities(plan: Plan) -> bool:
    """Return whether a formula has a condition, or a concentration can stop at zero."""
    has_conditions = bool(plan.integration and plan.integration.has_conditions)
    return has_conditions or any(region.system.concentrations for region in plan.mesh.regions)
