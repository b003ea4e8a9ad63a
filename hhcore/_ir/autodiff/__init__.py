"""Automatic differentiation, from IR to IR.

`ssa.py` rewrites a step so that each value has a name of its own. `differentiation.py` turns that into the operations
for its tangents or its adjoint, and `pruning.py` removes those that nothing needs.
"""
