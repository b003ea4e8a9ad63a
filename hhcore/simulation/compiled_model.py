"""A model, its inputs and the options of a run, to be called with many parameter values."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._equations.specialization import NEUTRAL_VALUES
from ..description.cell import Model, checked_model
from ..description.inputs import Input, Synapse, checked_inputs
from ..description.network.network import Network
from ..description.parameter_names import find_owning_input, get_parameter_entries, validate_parameter_names
from ..description.probes import Probes, find_probe_parameter, replace_probe_parameters
from ..description.values import mapping, scalar
from ..errors import ModelError, suppress_warnings, unknown_name
from .batch import Batch, Binders
from .cell_batch import CellBatch
from .direct_run import DirectRun
from .execution import run_batch
from .request import (
    DEFAULT_DT,
    DEFAULT_RECORD,
    RunOptions,
    Settings,
    count_steps,
    resolve_probes,
    resolve_record,
    validate_accuracy,
)
from .simulation import Inputs, Start, create_batch

type Values = Mapping[str, Any] | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompiledModel:
    """What `compile_model` returns. It is immutable, so it pickles and serves several threads at once.

    Each method takes `values`, a mapping from some of `parameters` to numbers, and returns what the function of its
    name returns for `model.replace(values)`. A name left out keeps its value. Arrays make a batch.
    """

    model: Model | Network
    inputs: tuple[Input, ...]
    parameters: tuple[str, ...]
    _input_indices: Mapping[str, int | None]  # for each of `parameters`, the input that has it, or None for any other
    _settings: Settings
    _options: Mapping[str, Any]  # the other keywords of `simulate`
    _binders: Binders = dataclasses.field(default_factory=Binders)
    _direct_runs: Binders = dataclasses.field(default_factory=Binders)  # by the folded parameters that they replace

    def simulate(self, values: Values = None) -> Any:
        """Return the `Result`, or the `NetworkResult` of a network."""
        if type(values) is dict and values.keys() <= self._model_parameters and (run := self._get_direct_run(values)):
            result = run.simulate(values)
            if result is not None:
                return result
        return self._run(self._bind(values), self._options["duration"], self._options["executor"], self._options["run"])

    def gradient(
        self, values: Values = None, *, target: Any = None, loss: Callable[..., Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Return a loss and its derivative by each of `parameters`. `target` and `loss` are as for `gradient`."""
        from ..fitting.derivatives import compute_gradient, create_differentiable_run

        return compute_gradient(self._create_differentiable_run(create_differentiable_run, values), target, loss)

    def sensitivity(self, values: Values = None) -> tuple[Any, dict[str, Any]]:
        """Return the `Result` and its derivative by each of `parameters`."""
        from ..fitting.derivatives import compute_sensitivity, create_differentiable_run

        return compute_sensitivity(self._create_differentiable_run(create_differentiable_run, values))

    def to_jax(self) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
        """Return a function from `values` to the recorded traces by name, for `jit`, `vmap`, `grad` and `jvp`."""
        from .._frameworks import create_function

        return create_function(self, "jax")

    def to_torch(self) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
        """Return a function from `values` to the recorded traces by name, for autograd and `torch.func`."""
        from .._frameworks import create_function

        return create_function(self, "torch")

    def __repr__(self) -> str:
        return f"<CompiledModel of a {type(self.model).__name__}, with parameters {', '.join(self.parameters)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledModel, tuple(getattr(self, x.name) for x in dataclasses.fields(self) if x.type is not Binders)

    @functools.cached_property
    def _probe_parameters(self) -> set[str]:
        probes = self._options["probes"]
        return {name for name in self._input_indices if find_probe_parameter(name, probes, self.model, self.inputs)}

    @functools.cached_property
    def _model_parameters(self) -> set[str]:
        return {name for name, index in self._input_indices.items() if index is None} - self._probe_parameters

    def _get_direct_run(self, values: Mapping[str, Any]) -> DirectRun | None:
        """A parameter that `model` has folded, such as a shift of 0, needs a run that is prepared for another value."""
        if () not in self._direct_runs:
            self._direct_runs[()] = self._prepare_direct_run(self.model)
        run: DirectRun | None = self._direct_runs.get(())
        if not run or run.folded_names.isdisjoint(values):
            return run
        changes = {name: x for name, x in values.items() if name in run.folded_names}
        if (names := tuple(changes)) not in self._direct_runs:
            if not all(isinstance(x, float | int) and x not in NEUTRAL_VALUES for x in changes.values()):
                return None
            with contextlib.suppress(ModelError), suppress_warnings():
                self._direct_runs.add(names, self._prepare_direct_run(self.model.replace(changes)))
        return self._direct_runs.get(names)

    def _prepare_direct_run(self, model: Model | Network) -> DirectRun | None:
        if isinstance(model, Network) or self._options["run"].features:
            return None
        return DirectRun.prepare(model, self.inputs, self._settings, self._options)

    def _bind(self, values: Values) -> Batch:
        """Return the batch for `values`, at its start."""
        (model, inputs), settings, options = self._replace_values(values), self._settings, self._options
        binders: Binders | None = self._binders
        probes = self._replace_probes(values)
        if isinstance(model, Network):
            return create_batch(model, (), settings._asdict(), options["initial"], options["comm"], binders, probes)
        if inputs is not self.inputs:
            validate_accuracy(settings.method, settings.accuracy, inputs)  # a tau of 0 makes noise white
            if any(new is not old and isinstance(new, Synapse) for new, old in zip(inputs, self.inputs, strict=True)):
                binders = None  # a plan holds the values of its receptors
        return CellBatch.create(model, inputs, settings, options["initial"], binders, probes)

    def _run(self, batch: Batch, duration: float, executor: Any, run_options: RunOptions) -> Any:
        options = self._options
        with batch.synchronize_ranks():
            recorder = batch.create_recorder(
                duration, options["record"], options["at"], options["every"], options["cells"], batch.probes
            )
            return run_batch(batch, recorder, options["progress"], executor, run_options)

    def _replace_values(self, values: Values) -> tuple[Any, tuple[Input, ...]]:
        """Return the model and the inputs. Those that get no value are the same objects."""
        changes: dict[int | None, dict[str, object]] = {}
        for name, value in mapping("values", {} if values is None else values).items():
            if name not in self._input_indices:
                raise ModelError(f"values: {unknown_name('parameter of this CompiledModel', name, self.parameters)}")
            if name not in self._probe_parameters:
                changes.setdefault(self._input_indices[name], {})[name] = value
        model = self.model.replace(changes.pop(None)) if None in changes else self.model
        if not changes:
            return model, self.inputs
        return model, tuple(x.replace(changes[index]) if index in changes else x for index, x in enumerate(self.inputs))

    def _replace_probes(self, values: Values) -> Probes:
        """`values` must have passed `_replace_values`."""
        changes = {name: value for name, value in (values or {}).items() if name in self._probe_parameters}
        return replace_probe_parameters(self._options["probes"], changes)

    def _create_differentiable_run(self, create_run: Any, values: Values) -> Any:
        """`create_run` is `create_differentiable_run`. Each `DirectRun` keeps a run, rebound where that serves."""
        arguments = self.parameters, self._settings, self._options, self._binders
        if type(values) is dict and values.keys() <= self._model_parameters:
            direct = self._get_direct_run(values)
            if direct and (
                run := direct.bind_differentiable_run(values, lambda: create_run(direct.model, self.inputs, *arguments))
            ):
                return run
        (model, inputs), options = (
            self._replace_values(values),
            {**self._options, "probes": self._replace_probes(values)},
        )
        return create_run(model, inputs, self.parameters, self._settings, options, self._binders)


def compile_model(
    model: Model | Network,
    inputs: Inputs = (),
    *,
    parameters: str | Iterable[str],
    duration: float,
    dt: float = DEFAULT_DT,
    method: str | None = None,
    initial: Start = None,
    record: str | Sequence[str] | Mapping[str, Any] = DEFAULT_RECORD,
    at: Any = None,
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
) -> CompiledModel:
    """Check and prepare a run that will be repeated with other values of the flat names `parameters`.

    Those are numbers of the model, such as "na.gbar", of a named input, such as "stimulus.amplitude", or of a probe,
    such as "lfp.positions". The other arguments are those of `simulate`, but `method` is "second_order" by default, or
    "adaptive" if `accuracy` is given.
    """
    names = validate_parameter_names(parameters)
    input_indices: dict[str, int | None] = dict.fromkeys(names)
    probes = resolve_probes(probes, model)
    if isinstance(model, Network):
        _check_network_names(model, [name for name in names if not find_probe_parameter(name, probes, model, ())])
    else:
        inputs = checked_inputs(checked_model(model), inputs)
        for name in (name for name in names if not find_probe_parameter(name, probes, model, inputs)):
            if owner := find_owning_input(name, model, inputs):
                input_indices[name] = inputs.index(owner)
            else:
                get_parameter_entries(model, name, inputs)  # raises for an unknown name
    if method is None:
        method = "second_order" if accuracy is None else "adaptive"
    # Copied, since the caller may modify a list or an array later.
    options = copy.deepcopy({"initial": initial, "record": resolve_record(record, features), "at": at, "cells": cells})
    options["run"] = run_options = RunOptions.validate(features, window, errors)
    options |= {"duration": duration, "every": every, "progress": progress, "executor": executor, "comm": comm}
    options["probes"] = probes
    settings = {"dt": dt, "method": method, "accuracy": accuracy, "threads": threads, "threshold": threshold}
    settings |= {"device": device, "dtype": dtype}

    with suppress_warnings():
        batch = create_batch(model, inputs, settings, options["initial"], comm, binders := Binders(), probes)
        count_steps("duration", scalar("duration", duration, "ms", "positive"), batch.settings.dt)
        compiled = CompiledModel(model, batch.inputs, names, input_indices, batch.settings, options, binders)
        if run_options.features:
            recorder = batch.create_recorder(duration, (), at, None, cells)
            batch.add_features(batch.create_job(recorder), recorder, run_options)  # validates the window
        # One step validates the other arguments.
        compiled._run(batch, batch.settings.dt, None, RunOptions(masks_errors=run_options.masks_errors))
    return compiled


def _check_network_names(network: Network, names: Iterable[str]) -> None:
    known = network.parameters
    for name in (name for name in names if name not in known):
        population, _, flat = name.partition("/")
        if not flat or population not in network._cells:
            raise unknown_name("parameter", name, known)
        cells = network._cells[population]
        get_parameter_entries(cells.model, flat, cells.inputs)  # a name for several regions, or for part of one
