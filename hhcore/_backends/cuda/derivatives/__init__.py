"""Derivatives on a device. The model's kernel records a tape, and a second kernel applies the derivative step to it."""
