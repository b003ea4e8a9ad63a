"""Files with a POINTER, and the cases whose answers `pointer_answers.json` holds from NEURON."""

GRADED = """
NEURON { POINT_PROCESS Graded  POINTER vpre  RANGE gmax, e, alpha  NONSPECIFIC_CURRENT i }
PARAMETER { gmax = 0.004 (uS)  e = -80 (mV)  alpha = 5 (/ms)  beta = 0.2 (/ms) }
ASSIGNED { vpre (mV)  g (uS) }
STATE { s }
INITIAL { s = alpha*release(vpre)/(alpha*release(vpre) + beta) }
BREAKPOINT { SOLVE kinetics METHOD cnexp  g = gmax*s  i = g*(v - e) }
DERIVATIVE kinetics { s' = alpha*release(vpre)*(1 - s) - beta*s }
FUNCTION release(u) { release = 1/(1 + exp(-(u + 20)/8)) }
"""
CASCADE = """
NEURON { POINT_PROCESS Cascade  POINTER vpre  RANGE gmax, e, k  NONSPECIFIC_CURRENT i }
PARAMETER { gmax = 0.004  e = -90  k = 0.8 }
ASSIGNED { vpre }
STATE { r x }
INITIAL { r = 0.001*(vpre + 100)  x = 0.1*k }
BREAKPOINT { SOLVE kinetics METHOD derivimplicit  i = gmax*x^2/(x^2 + 0.5)*(v - e) }
DERIVATIVE kinetics { r' = (1 - r)/(1 + exp(-vpre/10)) - 0.1*r  x' = k*r - 0.3*x }
"""
BLOCKED = """
NEURON { POINT_PROCESS Blocked  POINTER vpre  RANGE gmax, mg  NONSPECIFIC_CURRENT i }
PARAMETER { gmax = 0.01  mg = 1  e = 5 }
ASSIGNED { vpre }
STATE { closed bound open }
INITIAL { closed = 1 }
BREAKPOINT { SOLVE scheme METHOD sparse  i = gmax*open/(1 + mg*exp(-v/16)/3.5)*(v - e) }
KINETIC scheme { ~ closed <-> bound (3/(1 + exp(-vpre/10)), 0.1)  ~ bound <-> open (0.5, 0.2) }
"""
PULSE = """
NEURON { POINT_PROCESS Pulse  POINTER vpre  NONSPECIFIC_CURRENT i }
PARAMETER { gmax = 0.001  width = 1.5 }
ASSIGNED { vpre  onset  first  fraction }
INITIAL { onset = -100  first = 0  fraction = 0 }
BREAKPOINT { SOLVE respond  i = gmax*fraction*(v + 80) }
PROCEDURE respond() {
    if (vpre > 0 && t > onset + 4) { onset = t  first = fraction }
    fraction = (1 - (1 - first)*exp(-(t - onset)/width))*exp(-(t - onset)/6)
}
"""
INSTANT = """
NEURON { POINT_PROCESS Instant  POINTER vpre  ELECTRODE_CURRENT i }
PARAMETER { gmax = 3 (nS)  e = -20 }
ASSIGNED { vpre }
BREAKPOINT { i = 0  if (vpre > -50) { i = 0.001*gmax*tanh((vpre + 50)/30)*(e - v) } }
"""
GAP = """
NEURON { POINT_PROCESS Gap  POINTER vpre  RANGE r  ELECTRODE_CURRENT i }
PARAMETER { r = 500 (megohm) }
ASSIGNED { vpre }
BREAKPOINT { i = (vpre - v)/r }
"""
CONNECTIONS = {"Graded": GRADED, "Cascade": CASCADE, "Blocked": BLOCKED, "Pulse": PULSE, "Instant": INSTANT, "Gap": GAP}

MESSENGER = """
NEURON { SUFFIX messenger  RANGE level }
STATE { level }
INITIAL { level = 0.3 }
BREAKPOINT { SOLVE kinetics METHOD cnexp }
DERIVATIVE kinetics { level' = 1/(1 + exp(-v/10)) - level/8 }
"""
MODULATED = """
NEURON { SUFFIX modulated  POINTER level  NONSPECIFIC_CURRENT i }
PARAMETER { gbar = 0.0004 }
ASSIGNED { level }
STATE { m }
INITIAL { m = level }
BREAKPOINT { SOLVE kinetics METHOD cnexp  i = gbar*m*(v + 80) }
DERIVATIVE kinetics { m' = (level - m)/2 }
"""
MODULATED_POINT = MODULATED.replace("SUFFIX modulated", "POINT_PROCESS ModulatedPoint").replace("0.0004", "0.004")
MODULATED_POINT = MODULATED_POINT.replace("m = level", "m = 0")  # NEURON runs this INITIAL before the messenger's
TRANSMITTER = """
NEURON { POINT_PROCESS Transmitter  POINTER level  NONSPECIFIC_CURRENT i }
STATE { s }
INITIAL { s = level }
BREAKPOINT { SOLVE kinetics METHOD derivimplicit  i = 0.002*s*(v + 80) }
DERIVATIVE kinetics { s' = level*(1 - s) - 0.5*s }
"""

AREA, CURRENT, INITIAL_V, DURATION = 1000.0, 0.15, -65.0, 30  # µm², nA, mV, ms
