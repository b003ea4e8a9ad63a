"""Recordings saved as text."""

from .reader import read_trace

__all__ = ["read_trace"]
