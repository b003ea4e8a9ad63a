: ParallelContext.target_var writes vpre.
NEURON { POINT_PROCESS Graded  RANGE g, vpre  NONSPECIFIC_CURRENT i }
PARAMETER { g = 0.002 (uS) }
ASSIGNED { v (mV)  vpre (mV)  i (nA) }
STATE { s }
BREAKPOINT { SOLVE binding METHOD cnexp  i = g*s*v }
DERIVATIVE binding { s' = 2*(1 - s)/(1 + exp(-vpre/5)) - 0.2*s }
