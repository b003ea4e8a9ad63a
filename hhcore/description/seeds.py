"""The seeds of random streams."""

import os

from .values import integer


def resolve_seed(field: str, seed: object) -> int:
    """Return the validated `seed`, or a new one for None."""
    return int.from_bytes(os.urandom(6)) if seed is None else integer(field, seed, 0, 2**64 - 1)


def hash_seed(seed: int, name: str) -> float:
    """Return the key of the streams of the part `name`: an integer below 2⁵², which a float holds exactly."""
    import hashlib  # slow to load, and few models are stochastic

    return float(int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:7]) >> 4)
