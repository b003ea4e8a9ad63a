"""Compiles a model to the rows and programs of the adaptive method."""
