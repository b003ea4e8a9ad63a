"""A run and its two Jacobian products, as operations from a list of NumPy arrays to another.

The batch axes of all operands broadcast, and every output has the whole batch. The rule for `vmap` is therefore the
same for all three: the mapped axis becomes the first of the batch.
"""

import abc
import collections
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._backends.cuda.devices import open_device
from ..description.values import Floats
from ..fitting.derivatives import create_differentiable_run
from ..fitting.differentiable_run import DifferentiableRun
from .signature import Shape, Signature, TraceKey, broadcast_batches, get_traces, nest_traces

SECOND_DERIVATIVE_MESSAGE = "a CompiledModel has first derivatives only; its derivatives cannot be differentiated"


@dataclasses.dataclass(frozen=True, eq=False)
class Operation(abc.ABC):
    """The first operands are the values of `signature.names`. `active` has the indices of those with derivatives.

    A `Forward` with active values leaves its run in `saved_runs`, and its `Adjoint` takes it from there. A compiled JAX
    program shares them between calls, so an `Adjoint` repeats the run unless it finds one for the same values.
    """

    signature: Signature = dataclasses.field(repr=False)
    active: tuple[int, ...] = ()
    saved_runs: collections.deque[tuple[Any, Any]] = dataclasses.field(
        default_factory=functools.partial(collections.deque, maxlen=1), repr=False
    )

    @abc.abstractmethod
    def compute(self, operands: Sequence[Floats]) -> list[Floats]:
        """Return the outputs in float64. They may be views of the run's arrays, so the caller must copy them."""

    def get_core_ndims(self) -> tuple[int, ...]:
        """Return the number of core axes of each operand."""
        return self.signature.core_ndims

    def get_batch_shape(self, shapes: Sequence[Shape]) -> Shape:
        """`shapes` are those of all operands."""
        return broadcast_batches(self.signature.base_shape, tuple(shapes), self.get_core_ndims())

    def get_output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        batch = self.get_batch_shape(shapes)
        return [batch + shape for shape in self.signature.trace_shapes.values()]

    def align_mapped_axes(self, operands: Sequence[Any], axes: Sequence[int | None], move_axis: Any) -> list[Any]:
        """Return `operands` with their mapped `axes` before all batch axes. `move_axis` is as `np.moveaxis`."""
        items = list(zip(operands, axes, self.get_core_ndims(), strict=True))
        batch_ndims = [x.ndim - ndim - (axis is not None) for x, axis, ndim in items]
        batch_ndim = max([len(self.signature.base_shape), *batch_ndims])
        return [
            x if axis is None else move_axis(x, axis, 0)[(slice(None), *[None] * (batch_ndim - own_ndim))]
            for (x, axis, _), own_ndim in zip(items, batch_ndims, strict=True)
        ]

    def get_device_platform(self) -> str | None:
        """Return the platform of the arrays that `compute_on_device` takes, or None if the model runs on the CPU."""
        device = self.signature.compiled._settings.device
        return None if device == "cpu" else open_device(device).platform

    def create_run(self, arrays: Sequence[Floats]) -> Any:
        """Return a `DifferentiableRun`, or a `DifferentiableNetworkRun`, for the values `arrays`."""
        submodel, values = self.signature.get_submodel(self.active), self.signature.build_values(arrays)
        return submodel._create_differentiable_run(create_differentiable_run, values)

    def save_run(self, arrays: Sequence[Floats], run: Any, memory: str) -> None:
        """`memory` tells where the samples of `run` are: "host" or "device"."""
        self.saved_runs.append((self._get_run_key(arrays, memory), run))

    def take_saved_run(self, arrays: Sequence[Floats], memory: str) -> Any:
        """Return None unless the saved run has the same arguments."""
        try:
            key, run = self.saved_runs.pop()
        except IndexError:
            return None
        return run if key == self._get_run_key(arrays, memory) else None

    def _get_run_key(self, arrays: Sequence[Floats], memory: str) -> Any:
        return self.active, memory, [(x.shape, x.tobytes()) for x in arrays]

    def _start_run(self, arrays: Sequence[Floats]) -> tuple[Any, Mapping[Any, Floats]]:
        """Return a differentiable run and its traces. `CompiledModel.simulate` raises for, or masks, a divergence."""
        run = self.create_run(arrays)
        traces = run.compute_traces() if isinstance(run, DifferentiableRun) else get_traces(run.simulate())
        if not run.is_finite:
            run.result = self.signature.compiled.simulate(self.signature.build_values(arrays))
            traces = get_traces(run.result)
        return run, traces


class Forward(Operation):
    """From the values to the traces."""

    def compute(self, operands: Sequence[Floats]) -> list[Floats]:
        if self.active:
            run, traces = self._start_run(operands)
            self.save_run(operands, run, "host")
        else:
            traces = get_traces(self.signature.compiled.simulate(self.signature.build_values(operands)))
        shapes = self.get_output_shapes([x.shape for x in operands])
        return [trace.reshape(shape) for trace, shape in zip(traces.values(), shapes, strict=True)]


class Tangent(Operation):
    """From the values, and the tangents of the active ones, to the tangents of the traces."""

    def get_core_ndims(self) -> tuple[int, ...]:
        ndims = self.signature.core_ndims
        return ndims + tuple([ndims[index] for index in self.active])

    def compute(self, operands: Sequence[Floats]) -> list[Floats]:
        signature, count = self.signature, len(self.signature.names)
        run_shape = signature.get_batch_shape([x.shape for x in operands[:count]])
        derivatives = signature.get_submodel(self.active).sensitivity(signature.build_values(operands[:count]))[1]
        products: list[Any] = [0.0] * len(signature.trace_shapes)
        for index, tangent in zip(self.active, operands[count:], strict=True):
            rows = tangent.reshape(*tangent.shape[: tangent.ndim - signature.core_ndims[index]], 1, -1)
            for position, jacobian in enumerate(get_traces(derivatives[signature.names[index]]).values()):
                products[position] = products[position] + rows @ jacobian.reshape(*run_shape, rows.shape[-1], -1)
        shapes = self.get_output_shapes([x.shape for x in operands])
        return [product.reshape(shape) for product, shape in zip(products, shapes, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class Adjoint(Operation):
    """From the values, and the cotangents of the traces at the indices `seeded`, to those of the active values.

    An output has each member's cotangent, so the caller sums it over the axes along which its value was broadcast.
    """

    seeded: tuple[int, ...] = ()

    def get_core_ndims(self) -> tuple[int, ...]:
        return self.signature.core_ndims + tuple(map(len, self._get_seeded_shapes().values()))

    def get_output_shapes(self, shapes: Sequence[Shape]) -> list[Shape]:
        return self._get_gradient_shapes(self.get_batch_shape(shapes), shapes)

    def _get_gradient_shapes(self, batch: Shape, shapes: Sequence[Shape]) -> list[Shape]:
        ndims = self.signature.core_ndims
        return [batch + shapes[index][len(shapes[index]) - ndims[index] :] for index in self.active]

    def compute(self, operands: Sequence[Floats]) -> list[Floats]:
        count, shapes = len(self.signature.names), [x.shape for x in operands]
        shape, run_shape = self.get_batch_shape(shapes), self.signature.get_batch_shape(shapes[:count])
        values, output_shapes = list(operands[:count]), self._get_gradient_shapes(shape, shapes)
        has_repeats = math.prod(shape) > math.prod(run_shape)  # several cotangents for a member, as from `jacrev`
        if has_repeats and not self.signature.has_noise:
            values[self.active[0]], has_repeats = np.broadcast_to(values[self.active[0]], output_shapes[0]), False
        run = self.take_saved_run(values, "host") or self._start_run(values)[0]
        cotangents = [
            x if x.shape == shape + core_shape else np.broadcast_to(x, shape + core_shape)
            for x, core_shape in zip(operands[count:], self._get_seeded_shapes().values(), strict=True)
        ]
        if not has_repeats:
            return [x.reshape(y) for x, y in zip(self._backpropagate(run, cotangents), output_shapes, strict=True)]

        # A larger batch would have other noise, so each cotangent takes a pass.
        outputs = [np.empty(x) for x in output_shapes]
        repeats = np.array(shape) // ((1,) * (len(shape) - len(run_shape)) + run_shape)
        for position in np.ndindex(*repeats):
            index = tuple(slice(i, i + 1) if n > 1 else slice(None) for i, n in zip(position, repeats, strict=True))
            for output, x in zip(outputs, self._backpropagate(run, [x[index] for x in cotangents]), strict=True):
                output[index] = x.reshape(output[index].shape)
        return outputs

    def _get_seeded_shapes(self) -> dict[TraceKey, Shape]:
        items = list(self.signature.trace_shapes.items())
        return dict([items[index] for index in self.seeded])

    def _backpropagate(self, run: Any, cotangents: Sequence[Floats]) -> list[Floats]:
        """A member that diverged gets NaN, unless its cotangents are zero: a loss that masks it stays usable."""
        shapes = self._get_seeded_shapes()
        seeds = [np.asarray(x, float).reshape(run.shape + y) for x, y in zip(cotangents, shapes.values(), strict=True)]
        derivatives = run.backpropagate(nest_traces(shapes, seeds))
        outputs = [derivatives[self.signature.names[index]] for index in self.active]
        if run.is_finite:
            return outputs
        failed = run.result.failed.reshape(-1, 1)
        is_seeded = np.any([x.reshape(len(failed), -1).any(axis=1, keepdims=True) for x in seeds], axis=0)
        return [np.where(failed, np.where(is_seeded, np.nan, 0.0), x.reshape(len(failed), -1)) for x in outputs]
