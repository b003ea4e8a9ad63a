"""Reconstructed neurons. Each format is read into a `Tracing`, which is mended and then cut into branches."""

from .reader import read_morphology

__all__ = ["read_morphology"]
