"""Copying the model that is live in NEURON. `reading/` takes a snapshot of plain data, and the rest translates that."""

from .imported import from_neuron

__all__ = ["from_neuron"]
