: A current that reads a pointer and a table.
NEURON { SUFFIX probe  NONSPECIFIC_CURRENT i  POINTER x  RANGE g }
PARAMETER { g = 0.001 (S/cm2) }
ASSIGNED { v (mV)  i (mA/cm2)  x }
BREAKPOINT { i = g*x*gain(v)*(v + 80) }
FUNCTION_TABLE gain(v (mV))
