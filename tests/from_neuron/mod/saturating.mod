NEURON { POINT_PROCESS Saturating  NONSPECIFIC_CURRENT i }
ASSIGNED { v (mV)  i (nA) }
STATE { s }
BREAKPOINT { SOLVE decay METHOD cnexp  i = 0.001*s*v }
DERIVATIVE decay { s' = -s/5 }
NET_RECEIVE(weight) { s = s + weight*(1 - s) }
