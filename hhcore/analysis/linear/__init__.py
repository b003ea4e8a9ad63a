"""Small deviations from a steady state: modes, responses and impedance."""

from .linearization import linearize

__all__ = ["linearize"]
