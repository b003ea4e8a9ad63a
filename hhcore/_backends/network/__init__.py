"""Compiles a network to arrays: a plan for each population, and its connections sorted for delivery."""
