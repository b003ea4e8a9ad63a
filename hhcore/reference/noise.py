"""Gaussian noise and binomial draws from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

Philox has no state. It scrambles a counter under a key, so any step of any member can be drawn by itself.
"""

import itertools
import math
from collections.abc import Iterator

from ..description.seeds import hash_seed

_WORD = 2**32
_ROUNDS = 10
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)


def philox(counter: tuple[int, ...], key: tuple[int, ...]) -> tuple[int, int, int, int]:
    """Four random 32-bit words, from the four of `counter` and the two of `key`."""
    (a, b, c, d), (key_a, key_c) = counter, key
    for _ in range(_ROUNDS):
        high_a, low_a = divmod(_MULTIPLIERS[0] * a, _WORD)
        high_c, low_c = divmod(_MULTIPLIERS[1] * c, _WORD)
        a, b, c, d = high_c ^ b ^ key_a, low_c, high_a ^ d ^ key_c, low_a
        key_a, key_c = (key_a + _KEY_INCREMENTS[0]) % _WORD, (key_c + _KEY_INCREMENTS[1]) % _WORD
    return a, b, c, d


def normal(seed: int, member: int, step: int) -> float:
    """A standard normal number. Box and Muller's transform makes four of four words, which serve four steps."""
    words = philox((*_words(step // 4), *_words(member)), _words(seed))
    radius = math.sqrt(-2 * math.log(_uniform(words[step % 2])))
    angle = 2 * math.pi * _uniform(words[2 + step % 2])
    return radius * (math.cos(angle) if step % 4 < 2 else math.sin(angle))


def unit_noise(seed: int, member: int, tau: float, steps: range, dt: float) -> Iterator[float]:
    """The value in each step of noise with sigma 1: white if `tau` (ms) is 0, else Ornstein-Uhlenbeck."""
    x = 0.0
    for step in steps:
        kick = normal(seed, member, step)
        if tau == 0:
            x = kick / math.sqrt(dt)
        elif step == steps.start:
            x = kick
        else:
            x = math.exp(-dt / tau) * x + math.sqrt(-math.expm1(-2 * dt / tau)) * kick
        yield x


def draw_uniforms(key: int, counter: int, index: int) -> list[float]:
    return [_uniform(word) for word in philox((*_words(counter), *_words(index)), _words(key))]


def derive_stream_key(seed: int, name: str, stream: int, position: int) -> int:
    """Return the 52-bit key of the part `name` in one member, at one compartment or receptor."""
    key = int(hash_seed(seed, name))
    for counter in (*divmod(stream, _WORD), position):
        high, low, *_ = philox((counter, 0, 0, 0), _words(key))
        key = high >> 6 << 26 | low >> 6
    return key


def draw_binomial(key: int, step: int, index: int, n: float, p: float) -> float:
    """Invert the distribution of the rarer outcome, or from a mean of 32 use Hörmann's transformed rejection (1993)."""
    if p > 0.5:
        return n - draw_binomial(key, step, index, n, 1 - p)
    if not n * p > 0:
        return 0 * n * p

    def compute_log_mass(k: float) -> float:
        log_choices = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        return log_choices + k * math.log(p) + (n - k) * math.log1p(-p)

    if n * p < 32:
        uniform, counts = draw_uniforms(key, step, index // 4)[index % 4], range(min(int(n), 160))
        sums = itertools.accumulate(math.exp(compute_log_mass(k)) for k in counts)
        return next((k for k, total in enumerate(sums) if uniform <= total), len(counts))
    deviation, attempt = math.sqrt(n * p * (1 - p)), 0
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        attempt += 1
        u, v, *_ = draw_uniforms(key, step + attempt * 2**40, index)
        margin = min(u, 1 - u)
        k = math.floor((2 * a / margin + b) * (u - 0.5) + n * p + 0.5)
        height = v * (2.83 + 5.1 / b) * deviation / (a / margin**2 + b)
        if 0 <= k <= n and math.log(height) <= compute_log_mass(k) - compute_log_mass(math.floor((n + 1) * p)):
            return k


def _words(number: int) -> tuple[int, int]:
    return number % _WORD, number // _WORD


def _uniform(word: int) -> float:
    """Strictly between 0 and 1."""
    return (word + 0.5) / _WORD
