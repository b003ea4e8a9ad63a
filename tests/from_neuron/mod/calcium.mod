: A calcium current, and a shell whose concentration it changes.
NEURON { SUFFIX calcium  USEION ca READ eca WRITE cai, ica  RANGE gbar  GLOBAL minf }
PARAMETER { gbar = 0.001 (S/cm2)  tau = 20 (ms)  count = 2 }
ASSIGNED { v (mV)  eca (mV)  ica (mA/cm2)  minf }
STATE { m  cai (mM) }
INITIAL { rates()  m = minf }
BREAKPOINT { SOLVE states METHOD cnexp  ica = gbar*m*(v - eca) }
DERIVATIVE states {
    rates()
    m' = (minf - m)/2
    cai' = 0.002*m + (1e-4 - cai)/tau
}
PROCEDURE rates() {
    minf = 1
    FROM k = 1 TO count { minf = minf/(1 + exp(-(v + 30)/7)) }
}
