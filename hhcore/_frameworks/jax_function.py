"""The JAX primitive that applies an `Operation`, and its rules for `jit`, `vmap`, `jvp` and transposition."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..description.values import number
from ..errors import ModelError
from .device_operations import compute_on_device
from .operations import SECOND_DERIVATIVE_MESSAGE, Adjoint, Forward, Operation, Tangent
from .signature import Shape, SignatureCache, nest_traces

_PRIMITIVE = Primitive("hhcore")
_PRIMITIVE.multiple_results = True


def compute_traces(signatures: SignatureCache, values: Mapping[str, Any]) -> dict[str, Any]:
    signature = signatures.get_signature(values)
    arrays = [_convert_value(name, values[name]) for name in signature.names]
    dtype = jnp.promote_types(jnp.result_type(float, *arrays), np.float32)
    operands = [
        jnp.array(x, dtype, copy=None, ndmin=ndim) for x, ndim in zip(arrays, signature.core_ndims, strict=True)
    ]
    signature.get_batch_shape([x.shape for x in operands])  # raises for shapes that do not fit
    return nest_traces(signature.trace_shapes, _PRIMITIVE.bind(*operands, operation=Forward(signature), dtype=dtype))


def _convert_value(name: str, value: Any) -> Any:
    if not isinstance(value, jax.Array):
        return number(name, value, unbounded=True)
    if not jnp.isdtype(value.dtype, ("real floating", "integral")):
        raise ModelError(f"{name} must be a real number or an array of them, got dtype {value.dtype}")
    return value


def _compute_on_host(*operands: Any, operation: Operation, dtype: Any) -> list[Any]:
    return [x.astype(dtype) for x in operation.compute([np.asarray(x) for x in operands])]


def _evaluate_eagerly(*operands: Any, operation: Operation, dtype: Any) -> list[Any]:
    """Outside `jit` nothing is compiled, and an exception keeps its type."""
    committed = (x.device for x in operands if isinstance(x, jax.Array) and x.committed)
    device = next((x for x in committed if isinstance(x, jax.Device)), None)
    platform = operation.get_device_platform()
    if platform and platform == jax.device_put(0.0, device).device.platform.replace("gpu", "cuda"):
        with jax.enable_x64():
            shapes = operation.get_output_shapes([x.shape for x in operands])
            outputs = [jnp.zeros(shape or 1, np.float64, device=device) for shape in shapes]  # each a new buffer
            arrays = [jnp.asarray(x, np.float64, device=device) for x in operands]
            compute_on_device(operation, *jax.block_until_ready((arrays, outputs)))
            return [x.reshape(shape).astype(dtype) for x, shape in zip(outputs, shapes, strict=True)]
    return list(jax.device_put(_compute_on_host(*operands, operation=operation, dtype=dtype), device))


def _infer_outputs(*operands: Any, operation: Operation, dtype: Any) -> list[Any]:
    return [jax.core.ShapedArray(shape, dtype) for shape in operation.get_output_shapes([x.shape for x in operands])]


def _lower(platform: str | None, *operands: Any, operation: Operation, dtype: Any) -> Any:
    """`buffer_callback` passes the buffers of XLA's foreign function interface. `pure_callback` is ten times slower."""

    def write_host_buffers(_: Any, outputs: Sequence[Any], *buffers: Any) -> None:
        arrays = [x.__array__() for x in buffers]  # `np.asarray` first tries three other protocols
        for output, array in zip(outputs, operation.compute(arrays), strict=True):
            output.__array__()[...] = array

    def write_device_buffers(_: Any, outputs: Sequence[Any], *buffers: Any) -> None:
        compute_on_device(operation, buffers, outputs)

    if platform and platform == operation.get_device_platform():
        with jax.enable_x64():
            types = _infer_outputs(*operands, operation=operation, dtype=np.float64)
            outputs = buffer_callback(write_device_buffers, types)(*(x.astype(np.float64) for x in operands))
            return [x.astype(dtype) for x in outputs]
    types = _infer_outputs(*operands, operation=operation, dtype=dtype)
    if platform == "cpu":
        return buffer_callback(write_host_buffers, types)(*operands)
    return jax.pure_callback(functools.partial(_compute_on_host, operation=operation, dtype=dtype), types, *operands)


def _apply_batched(operands: Sequence[Any], axes: Sequence[int | None], *, operation: Operation, dtype: Any) -> Any:
    outputs = _PRIMITIVE.bind(
        *operation.align_mapped_axes(operands, axes, jnp.moveaxis), operation=operation, dtype=dtype
    )
    return outputs, [0] * len(outputs)


def _apply_jvp(values: Sequence[Any], tangents: Sequence[Any], *, operation: Operation, dtype: Any) -> Any:
    if not isinstance(operation, Forward):
        raise ModelError(SECOND_DERIVATIVE_MESSAGE)
    active = tuple(index for index, x in enumerate(tangents) if not isinstance(x, ad.Zero))
    forward = Forward(operation.signature, active)
    tangent = Tangent(operation.signature, active, forward.saved_runs)
    traces = _PRIMITIVE.bind(*values, operation=forward, dtype=dtype)
    return traces, _PRIMITIVE.bind(*values, *(tangents[index] for index in active), operation=tangent, dtype=dtype)


def _transpose(cotangents: Sequence[Any], *operands: Any, operation: Operation, dtype: Any) -> list[Any]:
    if not isinstance(operation, Tangent):
        raise ModelError(SECOND_DERIVATIVE_MESSAGE)
    count = len(operation.signature.names)
    if not (seeded := tuple(index for index, x in enumerate(cotangents) if not isinstance(x, ad.Zero))):
        return [None] * len(operands)
    adjoint = Adjoint(operation.signature, operation.active, operation.saved_runs, seeded)
    outputs = _PRIMITIVE.bind(*operands[:count], *(cotangents[i] for i in seeded), operation=adjoint, dtype=dtype)
    pairs = zip(outputs, operands[count:], strict=True)
    return [None] * count + [_sum_to_shape(x, y.aval.shape) if ad.is_undefined_primal(y) else None for x, y in pairs]


def _sum_to_shape(array: Any, shape: Shape) -> Any:
    padded = (1,) * (array.ndim - len(shape)) + shape
    axes = [axis for axis, length in enumerate(padded) if length < array.shape[axis]]
    return (array.sum(axes) if axes else array).reshape(shape)


_PRIMITIVE.def_impl(_evaluate_eagerly)
_PRIMITIVE.def_abstract_eval(_infer_outputs)
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(functools.partial(_lower, _platform)), _platform, cacheable=False)
batching.primitive_batchers[_PRIMITIVE] = _apply_batched
ad.primitive_jvps[_PRIMITIVE] = _apply_jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
