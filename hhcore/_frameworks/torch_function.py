"""The autograd `Function` that applies an `Operation`, with its rules for `torch.func`."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..description.values import number
from ..errors import ModelError
from .device_operations import compute_on_device
from .operations import SECOND_DERIVATIVE_MESSAGE, Adjoint, Forward, Operation, Tangent
from .signature import SignatureCache, nest_traces

_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}


def compute_traces(signatures: SignatureCache, values: Mapping[str, Any]) -> dict[str, Any]:
    if torch.compiler.is_compiling():  # it would trace the NumPy calls of the whole engine
        return dict(torch.compiler.disable(compute_traces)(signatures, values))
    signature = signatures.get_signature(values)
    tensors = [x for x in values.values() if isinstance(x, torch.Tensor)]
    dtypes = {x.dtype for x in tensors if x.is_floating_point()} or {torch.get_default_dtype()}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    device = next((x.device for x in tensors if not x.is_cpu), None)
    operands = [
        _convert_value(x, values[x], ndim) for x, ndim in zip(signature.names, signature.core_ndims, strict=True)
    ]
    signature.get_batch_shape([x.shape for x in operands])  # raises for shapes that do not fit
    active = tuple([i for i, x in enumerate(operands) if x.requires_grad]) if torch.is_grad_enabled() else ()
    return nest_traces(signature.trace_shapes, _Function.apply((Forward(signature, active), dtype, device), *operands))


def _convert_value(name: str, value: Any, core_ndim: int) -> Any:
    """A value that is not a tensor keeps its precision."""
    is_tensor = isinstance(value, torch.Tensor)
    if not is_tensor and isinstance(value, list | tuple) and any(isinstance(x, torch.Tensor) for x in value):
        raise ModelError(f"{name} must be one tensor, got a list of them; use torch.stack")
    tensor = value if is_tensor else torch.tensor(number(name, value, unbounded=True), dtype=torch.float64)
    if tensor.dtype not in _NUMPY_DTYPES:
        if tensor.is_complex() or tensor.dtype == torch.bool:
            raise ModelError(f"{name} must be a real number or an array of them, got dtype {tensor.dtype}")
        tensor = tensor.double()
    return tensor[(None,) * (core_ndim - tensor.ndim)] if tensor.ndim < core_ndim else tensor


def _is_transformed(tensor: Any) -> bool:
    """Return whether `tensor` is wrapped by `torch.func`, or has a tangent. If none is, `apply` only costs time."""
    return torch.func.debug_unwrap(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


class _Function(torch.autograd.Function):  # type: ignore[misc]
    """The argument `call` is the operation, and the dtype and the device of its outputs."""

    @staticmethod
    def forward(call: tuple[Operation, Any, Any], *operands: Any) -> tuple[Any, ...]:
        operation, dtype, device = call
        if operation.get_device_platform() == (device.type if device else "cpu"):
            options = {"dtype": torch.float64, "device": device or "cpu"}
            tensors = [torch.empty(x, **options) for x in operation.get_output_shapes([x.shape for x in operands])]
            compute_on_device(operation, [x.detach().to(**options).contiguous() for x in operands], tensors)
            return tuple(x.to(dtype) for x in tensors)
        outputs = operation.compute([x.numpy(force=True) for x in operands])
        tensors = [torch.from_numpy(x.astype(_NUMPY_DTYPES[dtype])) for x in outputs]
        return tuple([x.to(device) for x in tensors] if device else tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        context.call, *operands = inputs
        context.set_materialize_grads(False)
        context.save_for_backward(*operands)
        context.save_for_forward(*operands)

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
        """Autograd sums each result over the axes along which its value was broadcast."""
        (forward, dtype, device), values = context.call, context.saved_tensors
        if not isinstance(forward, Forward):
            raise ModelError(SECOND_DERIVATIVE_MESSAGE)
        results: list[Any] = [None] * (1 + len(values))
        if seeded := tuple([index for index, x in enumerate(cotangents) if x is not None]):
            active = tuple([index for index, is_needed in enumerate(context.needs_input_grad[1:]) if is_needed])
            adjoint = Adjoint(forward.signature, active, forward.saved_runs, seeded)
            operands = [*values, *(cotangents[index] for index in seeded)]
            apply = (
                _Function.apply if torch.is_grad_enabled() or any(map(_is_transformed, operands)) else _Function.forward
            )
            outputs = apply((adjoint, dtype, device), *operands)
            for index, output in zip(active, outputs, strict=True):
                results[1 + index] = output.to(values[index].device) if device else output
        return tuple(results)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> Any:
        forward, dtype, device = context.call
        if not isinstance(forward, Forward):
            raise ModelError(SECOND_DERIVATIVE_MESSAGE)
        active = tuple(index for index, x in enumerate(tangents) if x is not None)
        operands = *context.saved_tensors, *(tangents[index] for index in active)
        return _Function.apply((Tangent(forward.signature, active), dtype, device), *operands)

    @staticmethod
    def vmap(_: Any, axes: Sequence[Any], call: tuple[Operation, Any, Any], *operands: Any) -> tuple[Any, Any]:
        outputs = _Function.apply(call, *call[0].align_mapped_axes(operands, axes[1:], torch.movedim))
        return outputs, (0,) * len(outputs)


_Function.forward.__signature__ = inspect.signature(_Function.forward)  # type: ignore[attr-defined]  # `apply` reads it
