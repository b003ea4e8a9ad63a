"""The numerical methods, written as IR. `cell.py` defines the order of a step, and the other modules its parts."""
