"""The generator of `Random` in NumPy, and the expansion of `Binomial`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.records import COUNTER_BITS, MAX_ATTEMPTS, MIN_REJECTION_MEAN
from ..description.values import Floats
from ..formula.expression import ONE, ZERO, Expr, apply, symbol
from .operations import Loop, Map, Operation, Random, Ref

_WORD_MASK = 2**32 - 1


def draw_uniforms(key: Any, counter: Any, index: int) -> list[Floats]:
    """Return the four outputs of `Random`."""
    key, counter = np.broadcast_arrays(np.asarray(key).astype(np.uint64), np.asarray(counter).astype(np.uint64))
    words, keys = [counter & _WORD_MASK, counter >> 32, 0 * counter + index, 0 * counter], [key & _WORD_MASK, key >> 32]
    for _ in range(10):
        first, second = words[0] * 0xD2511F53, words[2] * 0xCD9E8D57
        words = [second >> 32 ^ words[1] ^ keys[0], second, first >> 32 ^ words[3] ^ keys[1], first]
        words, keys = [x & _WORD_MASK for x in words], [keys[0] + 0x9E3779B9, keys[1] + 0xBB67AE85]
    return [(word + 0.5) * 2.0**-32 for word in words]


def expand_binomial(stream: Random, target: str, n: Expr, probability: Expr, uniform: Expr) -> Iterator[Operation]:
    """Count the rarer outcome, whose probability is p: by inversion if its mean is small, and otherwise by rejection.

    The condition of each loop is assigned before it, so a back end may test it first.
    """
    names = ("p", "count", "mass", "excess", "attempt", "counter", "u", "v", "is_pending")
    p, count, mass, excess, attempt, counter, u, v, is_pending = (symbol(f"#binomial {name}") for name in names)
    is_large, loop_condition = apply("less_equal", MIN_REJECTION_MEAN, n * p), Ref(stream.space, is_pending.name)

    def assign(formulas: dict[Expr, Expr]) -> Map:
        return Map(stream.space, tuple((buffer.name, formula) for buffer, formula in formulas.items()))

    yield assign({p: apply("max", apply("min", probability, 1 - probability), 0)})
    first_mass = apply("exp", n * (apply("log", 1 - p) + ((1 - (1 - p)) - p)))  # the sum corrects the rounding of 1 - p
    first_count = apply("select", apply("less_equal", 0, n * p), 0, np.nan)
    first_excess = apply("select", is_large, 0, uniform - first_mass)
    yield assign(
        {mass: first_mass, excess: first_excess, count: first_count, is_pending: apply("less", 0, first_excess)}
    )
    is_above = apply("less", 0, excess) * apply("less", count, n)
    next_mass = mass * (n - count) * (p / (1 - p)) / (count + 1)
    inversion = {is_pending: is_above, count: count + is_above}
    inversion |= {
        mass: apply("select", is_above, next_mass, 0),
        excess: apply("select", is_above, excess - next_mass, 0),
    }
    yield Loop(loop_condition, (assign(inversion),))

    candidate, is_rejected = _propose_candidate(n, p, u - 0.5, v)
    is_retried = apply("select", is_pending, is_rejected * apply("less", attempt, MAX_ATTEMPTS), ZERO)
    yield assign({is_pending: is_large, attempt: ONE})
    yield Loop(
        loop_condition,
        (
            assign({counter: stream.counter + attempt * 2**COUNTER_BITS}),
            Random(stream.space, stream.key, counter, stream.index, (u.name, v.name)),
            assign(
                {count: apply("select", is_pending, candidate, count), is_pending: is_retried, attempt: attempt + 1}
            ),
        ),
    )
    yield assign({symbol(target): apply("select", apply("less", 0.5, probability), n - count, count)})


def _propose_candidate(n: Expr, p: Expr, u: Expr, v: Expr) -> tuple[Expr, Expr]:
    """Return a candidate and whether it is rejected, in Hörmann's transformed rejection (1993), for u in (-½, ½)."""
    deviation, odds, margin = apply("sqrt", n * p * (1 - p)), p / (1 - p), 0.5 - abs(u)
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    k, mode = apply("floor", (2 * a / margin + b) * u + n * p + 0.5), apply("floor", (n + 1) * p)
    log_ratio = (  # of the probabilities of k and of the mode
        (mode + 0.5) * apply("log", (mode + 1) / (odds * (n - mode + 1)))
        + (n + 1) * apply("log", (n - mode + 1) / (n - k + 1))
        + (k + 0.5) * apply("log", odds * (n - k + 1) / (k + 1))
    )
    for x, sign in ((mode, 1), (n - mode, 1), (k, -1), (n - k, -1)):
        inverse = 1 / (x + 1)  # Stirling's series for the logarithm of x!
        log_ratio += sign * inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
    height = v * (2.83 + 5.1 / b) * deviation / (a / (margin * margin) + b)
    is_in_range = apply("less_equal", 0, k) * apply("less_equal", k, n)
    return k, 1 - is_in_range * apply("less_equal", apply("log", height), log_ratio)
