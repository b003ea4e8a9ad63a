NEURON { POINT_PROCESS HalfGap  POINTER vgap  RANGE g  ELECTRODE_CURRENT i }
PARAMETER { g = 0.002 (uS) }
ASSIGNED { v (mV)  vgap (mV)  i (nA) }
BREAKPOINT { i = g*(vgap - v) }
