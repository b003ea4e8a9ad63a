"""The shapes of a `CompiledModel`'s values and traces, which a framework needs before any value is known."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from ..description.fields import PerCompartment
from ..description.network.network import Network
from ..description.parameter_names import get_parameter_entries
from ..description.probes import find_probe_parameter
from ..description.values import Floats, batch_shape, mapping
from ..description.waveforms import Noise, ScaledNoise
from ..errors import ModelError, suppress_warnings, unknown_name
from ..simulation.batch import Batch, Binders
from ..simulation.compiled_model import CompiledModel
from ..simulation.request import RunOptions

type Shape = tuple[int, ...]
type TraceKey = str | tuple[str, str]  # a recorded name; for a network, the population and the name


class Signature:
    """For calls that give values for `names`. Each array has the axes of a batch, and then its *core* axes.

    core_ndims: for each of `names`, one axis for the cell or connection of a network, and one for a `PerCompartment`.
        The positions of a probe have two.
    base_shape: the batch that the model, the inputs and the options make without `names`.
    trace_shapes: the core axes of each trace.
    has_only_states: whether the model is a cell, and the kernels sample each trace directly.
    has_noise: if so, a member's trajectory depends on its index in the batch.
    """

    def __init__(self, compiled: CompiledModel, names: tuple[str, ...]) -> None:
        self.compiled, self.names, self._submodels = compiled, names, Binders()
        self._is_network = isinstance(compiled.model, Network)
        self._profile_names: set[str] = set()
        first_values, probe_ndims = dict[str, Any](), dict[str, int]()
        for name in names:
            if parameter := find_probe_parameter(name, compiled._options["probes"], compiled.model, compiled.inputs):
                probe_ndims[name] = len(parameter.shape)
                first_values[name] = np.reshape(parameter.value, (-1, *parameter.shape))[0]
                continue
            numbers = _get_numbers(compiled, name)
            if all(isinstance(x, PerCompartment) for x in numbers):
                self._profile_names.add(name)
            for x in numbers:
                array = x.values if isinstance(x, PerCompartment) else np.asarray(x)
                if (batch_ndim := array.ndim - self._is_network - isinstance(x, PerCompartment)) > 0:
                    member = array[(0,) * batch_ndim]
                    first_values[name] = PerCompartment(member) if isinstance(x, PerCompartment) else member
        self.core_ndims = tuple(probe_ndims.get(x, self._is_network + (x in self._profile_names)) for x in names)

        with suppress_warnings():
            recorder = self.create_recorder(batch := compiled._bind(first_values))
            traces = get_traces(compiled._run(batch, batch.settings.dt, None, RunOptions(masks_errors=True)))
        if not traces:
            raise ModelError("to_jax and to_torch need a recorded trace; name one in record= of compile_model")
        self.base_shape: Shape = batch.shape
        sample_count = recorder.request.samples
        self.has_only_states = not self._is_network and traces.keys() == recorder.states.keys()
        self.trace_shapes = {key: (*x.shape[len(batch.shape) : -1], sample_count) for key, x in traces.items()}
        inputs = [x for population in batch.populations.values() for x in population.inputs if hasattr(x, "waveform")]
        self.has_noise = any(isinstance(term, Noise | ScaledNoise) for x in inputs for term in x.waveform._terms)

    def create_recorder(self, batch: Batch) -> Any:
        options = self.compiled._options
        duration, record, at, every, cells = (options[key] for key in ("duration", "record", "at", "every", "cells"))
        return batch.create_recorder(duration, record, at, every, cells, batch.probes)

    def get_batch_shape(self, shapes: Sequence[Shape]) -> Shape:
        """Return the shape of the run for values with `shapes`. Raise if it is empty, or if they do not broadcast."""
        try:
            shape = broadcast_batches(self.base_shape, tuple(shapes), self.core_ndims)
            if 0 not in shape:
                return shape
        except ValueError:
            pass
        batches = {name: x[: len(x) - ndim] for name, x, ndim in zip(self.names, shapes, self.core_ndims, strict=True)}
        if empty := [name for name, shape in batches.items() if 0 in shape]:
            raise ModelError(f"the batch of {empty[0]} is empty, with shape {batches[empty[0]]}")
        return batch_shape({"the compiled model": self.base_shape, **batches})

    def build_values(self, arrays: Sequence[Floats]) -> dict[str, Any]:
        """Return the argument of `CompiledModel.simulate`. A value that all members share loses its batch axes."""
        values: dict[str, Any] = {}
        for name, array, ndim in zip(self.names, arrays, self.core_ndims, strict=True):
            if array.size == 1:
                values[name] = float(array.item())
                continue
            core_shape = array.shape[array.ndim - ndim :]
            value = array.reshape(core_shape) if array.size == math.prod(core_shape) else array
            if name in self._profile_names:
                values[name] = PerCompartment(value) if core_shape[-1] > 1 else value[..., 0]
            else:
                values[name] = value
        return values

    def get_submodel(self, indices: tuple[int, ...]) -> CompiledModel:
        """Return a model that takes all values, and differentiates only with respect to `names` at `indices`."""
        if len(indices) == len(self.compiled.parameters):
            return self.compiled
        if not (submodel := self._submodels.get(indices)):
            parameters = tuple(self.names[index] for index in indices)
            submodel = dataclasses.replace(self.compiled, parameters=parameters, _direct_runs=Binders())
            self._submodels.add(indices, submodel)
        return submodel


class SignatureCache:
    """The `Signature` for each set of names that `compiled` has been called with."""

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled, self._signatures = compiled, dict[tuple[str, ...], Signature]()
        self.get_signature(dict.fromkeys(compiled.parameters))  # raises if nothing is recorded

    def __reduce__(self) -> tuple[Any, ...]:
        return SignatureCache, (self._compiled,)

    def get_signature(self, values: object) -> Signature:
        parameters, given = self._compiled.parameters, mapping("values", values)
        names = tuple([name for name in parameters if name in given])
        if len(names) < len(given):
            name = next(name for name in given if name not in parameters)
            raise ModelError(f"values: {unknown_name('parameter of this CompiledModel', name, parameters)}")
        return self._signatures.get(names) or self._signatures.setdefault(names, Signature(self._compiled, names))


@functools.lru_cache(maxsize=64)
def broadcast_batches(base_shape: Shape, shapes: tuple[Shape, ...], core_ndims: tuple[int, ...]) -> Shape:
    return np.broadcast_shapes(base_shape, *(x[: len(x) - ndim] for x, ndim in zip(shapes, core_ndims, strict=True)))


def get_traces(result: Any) -> dict[TraceKey, Floats]:
    """`result` is a `Result` or a `NetworkResult`."""
    if isinstance(result, Mapping):
        traces = {(population, name): x[name] for population, x in result.items() for name in x.names}
        return {**traces, **cast(Any, result)._signals}
    return {name: result[name] for name in result.names}


def nest_traces(keys: Iterable[TraceKey], arrays: Iterable[Any]) -> dict[str, Any]:
    """Return `arrays` by recorded name; for a network, by population and then by name."""
    nested: dict[str, Any] = {}
    for key, array in zip(keys, arrays, strict=True):
        if isinstance(key, str):
            nested[key] = array
        else:
            nested.setdefault(key[0], {})[key[1]] = array
    return nested


def _get_numbers(compiled: CompiledModel, name: str) -> list[Any]:
    """Return the model's own values of the parameter `name`, one for each region that it covers."""
    model, index = compiled.model, compiled._input_indices[name]
    if index is not None:
        return [compiled.inputs[index].parameters[name]]
    if isinstance(model, Network):
        if name in (known := model.parameters):
            return [known[name]]
        population, _, name = name.partition("/")
        model = model._cells[population].model
    return list(get_parameter_entries(model, name).values())
