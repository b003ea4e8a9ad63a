: Its current reads a GLOBAL that the last instance assigned.
NEURON { SUFFIX shared  NONSPECIFIC_CURRENT i  GLOBAL minf }
ASSIGNED { v (mV)  i (mA/cm2)  minf }
STATE { n }
INITIAL { rates()  n = minf }
BREAKPOINT { SOLVE states METHOD cnexp  i = 0.001*minf*n*(v + 80) }
DERIVATIVE states { rates()  n' = minf - n }
PROCEDURE rates() { minf = 1/(1 + exp(-(v + 50)/10)) }
