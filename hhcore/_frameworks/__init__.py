"""A `CompiledModel` as a differentiable function of JAX arrays or PyTorch tensors."""

import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any

from ..io.optional import library
from ..simulation.compiled_model import CompiledModel
from .signature import SignatureCache


def create_function(compiled: CompiledModel, framework: str) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
    """`framework` is "jax" or "torch". The function pickles."""
    library(framework, f"to_{framework}", framework)
    adapter = importlib.import_module(f".{framework}_function", __name__)
    return functools.partial(adapter.compute_traces, SignatureCache(compiled))
