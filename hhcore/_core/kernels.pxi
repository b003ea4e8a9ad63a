# Every kernel, as one translation unit that is compiled once for each target.
#
# What is always inlined and calls nothing here lives in a .pxd module, which has its own namespace. Cython allows
# no other function there, so a file with a function that must stay out of line (a long loop, a rare path, a
# recursion) is included instead. Each such file cimports what it uses, and names what it takes from the others
# in lines "# from file.pxi: names". tests/kernels/test_sources.py holds both lists to the truth.

include "formulas.pxi"
include "arithmetic.pxi"
include "tables.pxi"
include "schemes.pxi"
include "membrane.pxi"
include "receptors.pxi"
include "solver.pxi"
include "waveforms.pxi"
include "noise.pxi"
include "drives.pxi"
include "clamps.pxi"
include "watching.pxi"
include "lone.pxi"
include "step.pxi"
include "pieces.pxi"
include "stages.pxi"
include "explicit.pxi"
include "dense.pxi"
include "adaptive.pxi"
include "passes.pxi"
include "arrivals.pxi"
include "flights.pxi"
include "sources.pxi"
include "gaps.pxi"
include "coupling.pxi"
include "network.pxi"
include "embedding.pxi"
include "stepper.pxi"
include "actions.pxi"
include "sweeps.pxi"
include "tape.pxi"
include "network_stepper.pxi"
