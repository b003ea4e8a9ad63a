"""What electrophysiologists read off a trace, for whole batches."""

from .table import Features, features

__all__ = ["Features", "features"]
