"""The response of a batch of linear systems to several waveforms."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...description.values import Floats, batch_shape, number
from ...description.waveforms import Waveform
from ...errors import ModelError
from ...simulation.capacity import check_memory
from ..response import Response
from .convolution import convolved
from .kernels import Kernel
from .pieces import pieces_of, require_deterministic


class Drive(NamedTuple):
    """A waveform and its way to the outputs.

    `kernels(name, member, duration)` gives kernels whose outputs, one after another, are those at all sites.
    """

    waveform: Waveform
    kernels: Callable[[str, int, float], Sequence[Kernel]]


def superposed(
    drives: Sequence[Drive], t: object, systems: tuple[int, ...], sites: tuple[int, ...], names: Iterable[str]
) -> Response:
    """Deviations shaped batch + `sites` + t, where the batch joins the shape `systems` and the waveforms'."""
    times = np.asarray(number("t", t, "ms"))
    duration = float(times.max()) if times.max() > 0 else 1.0
    for drive in drives:
        require_deterministic(drive.waveform)
    shape = batch_shape({"model": systems} | {f"input {i}": d.waveform._shape for i, d in enumerate(drives)})
    size = math.prod(shape + sites) * times.size
    check_memory("the response", 32 * size, "ask for fewer times, places or members at a time")
    members = np.broadcast_to(np.arange(math.prod(systems)).reshape(systems), shape)

    @np.errstate(all="ignore")
    def compute(name: str) -> Floats:
        total = np.zeros((*shape, math.prod(sites), times.size))
        for drive in drives:
            kernels = functools.lru_cache(maxsize=64)(drive.kernels)
            for index in np.ndindex(shape):
                own = kernels(name, int(members[index]), duration)
                poles = sum(len(kernel.poles) for kernel in own)
                terms = [pieces_of(term, shape, index, duration, poles) for term in drive.waveform._terms]
                total[index] += np.concatenate([convolved(kernel, terms, times.ravel()) for kernel in own])
        if not np.isfinite(total).all():
            raise ModelError(f"the response of {name} overflows; check the sizes of the model, the inputs and t")
        return total.reshape(shape + sites + times.shape)

    response = Response(times, names, compute, deviations=True)
    response["v"]  # so that whatever is wrong is said now
    return response
