"""Caches of the work on small models, so that a short run does not repeat it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Concatenate

from ..description.cell import Model

_MAX_COMPARTMENTS = 20_000  # in the whole batch; a larger result would retain too much memory
_MAX_ENTRIES = 16


@dataclasses.dataclass(unsafe_hash=True, slots=True)
class _Call:
    key: Hashable
    compute: Callable[[], Any] | None = dataclasses.field(compare=False)


def cache_by_key[Kind: Model, **Arguments, Output](
    get_key: Callable[..., Hashable],
) -> Callable[[Callable[Concatenate[Kind, Arguments], Output]], Callable[Concatenate[Kind, Arguments], Output]]:
    """Cache a function of a model whose output is determined by `get_key` of its arguments.

    Callers must not modify the output.
    """

    def decorate(
        function: Callable[Concatenate[Kind, Arguments], Output],
    ) -> Callable[Concatenate[Kind, Arguments], Output]:
        evaluate_call = functools.lru_cache(maxsize=_MAX_ENTRIES)(_evaluate_call)

        def call(model: Kind, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
            compute = functools.partial(function, model, *args, **kwargs)
            if math.prod(model._shape) * model.compartments > _MAX_COMPARTMENTS:
                return compute()
            output: Output = evaluate_call(_Call(get_key(model, *args, **kwargs), compute))
            return output

        return call

    return decorate


def cache_by_arguments[**Arguments, Output](
    function: Callable[Concatenate[Model, Arguments], Output],
) -> Callable[Concatenate[Model, Arguments], Output]:
    """Cache a pure function of a model and other positional arguments."""
    return cache_by_key(lambda *arguments: arguments)(function)


def _evaluate_call(call: _Call) -> Any:
    compute, call.compute = call.compute, None  # the cache keeps `call`, and need not keep the arguments
    assert compute
    return compute()
