"""The numbers of a waveform, each by the rank of its term and its field there."""

from collections.abc import Mapping

import numpy as np

from .values import Value
from .waveforms import Sampled, ScaledNoise, Steps, Sum, Waveform

type Address = tuple[int, str]

_OF_A_LEVEL = ("duration", "amplitude")


def numbers_of(waveform: Waveform) -> dict[Address, Value]:
    """The samples of a `Sampled` are data, and a `Steps` by itself has durations in the place of starts and stops."""
    if isinstance(waveform, Steps):
        levels = (zip(_OF_A_LEVEL, level, strict=True) for level in waveform.steps)
        return {(rank, field): value for rank, level in enumerate(levels) for field, value in level}
    return {(rank, field): x for rank, term in enumerate(waveform._terms) for field, x in _of_term(term).items()}


def with_numbers(waveform: Waveform, changes: Mapping[Address, object]) -> Waveform:
    if isinstance(waveform, Steps):
        numbers = {**numbers_of(waveform), **changes}
        return waveform._with(steps=[[numbers[rank, x] for x in _OF_A_LEVEL] for rank in range(len(waveform.steps))])
    terms = list(waveform._terms)
    for rank in {rank for rank, _ in changes}:
        terms[rank] = _changed(terms[rank], {field: x for (own, field), x in changes.items() if own == rank})
    return Sum(terms) if isinstance(waveform, Sum) else terms[0]


def _of_term(term: Waveform) -> dict[str, Value]:
    own = {} if isinstance(term, Sampled) else term._arguments()
    inner = _of_term(term.noise) if isinstance(term, ScaledNoise) else {}
    return inner | {
        field: value for field, value in own.items() if isinstance(value, float | np.ndarray) and field != "streams"
    }


def _changed(term: Waveform, changes: dict[str, object]) -> Waveform:
    if isinstance(term, ScaledNoise):
        return term._with(factor=changes.pop("factor", term.factor), noise=term.noise._with(**changes))
    return term._with(**changes)
