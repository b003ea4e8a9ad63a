"""Small files in the styles that published ones have, and ways to run them."""

import numpy as np

import hhcore as hh

SQUID = """TITLE The squid's axon
NEURON {
    SUFFIX squid
    USEION na READ ena WRITE ina
    USEION k READ ek WRITE ik
    NONSPECIFIC_CURRENT il
    RANGE gna, gk, gl
}
UNITS { (mV) = (millivolt) }
PARAMETER {
    gna = 0.12 (S/cm2) <0, 1e9>
    gk = 0.036 (S/cm2)
    gl = 0.0003 (S/cm2)
    el = -54.3 (mV)
    ek = -12 (mV)  : NEURON ignores this
    celsius = 37 (degC)  ? and this
}
ASSIGNED { v (mV) ena (mV) ina (mA/cm2) ik (mA/cm2) il (mA/cm2) inf[3] tau[3] (ms) }
STATE { m h n }
COMMENT
    BREAKPOINT { in a comment }
ENDCOMMENT
BREAKPOINT {
    SOLVE gates METHOD cnexp
    ina = gna*m^3*h*(v - ena)
    ik = gk*n*n*n*n*(v - ek)
    il = gl*(v - el)
}
INITIAL { rates(v)  m = inf[0]  h = inf[1]  n = inf[2] }
DERIVATIVE gates {
    rates(v)
    m' = (inf[0] - m)/tau[0]
    h' = (inf[1] - h)/tau[1]
    n' = (inf[2] - n)/tau[2]
}
PROCEDURE rates(v (mV)) {
    LOCAL a[3], b[3]
    TABLE inf, tau DEPEND celsius FROM -100 TO 100 WITH 2
    a[0] = 0.1*ratio(-(v + 40), 10)   b[0] = 4*exp(-(v + 65)/18)
    a[1] = 0.07*exp(-(v + 65)/20)     b[1] = 1/(exp(-(v + 35)/10) + 1)
    a[2] = 0.01*ratio(-(v + 55), 10)  b[2] = 0.125*exp(-(v + 65)/80)
    FROM j = 0 TO 2 {
        inf[j] = a[j]/(a[j] + b[j])
        tau[j] = 1/(a[j] + b[j])/3^((celsius - 6.3 (degC))/10 (degC))
    }
}
FUNCTION ratio(x, y) {
    if (fabs(x/y) < 1e-6) { ratio = y*(1 - x/y/2) } else { ratio = x/(exp(x/y) - 1) }
}
"""

BUFFER = """NEURON { SUFFIX shells  USEION ca READ ica, cai WRITE cai }
DEFINE N 3
UNITS { F = (faraday) (10000 coulomb)  PI = (pi) (1) }
PARAMETER { D = 0.3  kon = 50  koff = 0.1  total = 0.02 }
ASSIGNED { diam (um) ica cai share[N] }
STATE { ca[N] free[N] bound[N] }
LOCAL done
INITIAL {
    if (done == 0) { done = 1  FROM i = 0 TO N - 1 { share[i] = (N - i)/6 } }
    FROM i = 0 TO N - 1 { ca[i] = cai  free[i] = total }
}
BREAKPOINT { SOLVE flow METHOD sparse }
KINETIC flow {
    COMPARTMENT i, PI*diam^2/4*share[i] { ca free bound }
    ~ ca[0] << (-ica*PI*diam/(2*F))
    FROM i = 0 TO N - 2 { ~ ca[i] <-> ca[i + 1] (D, D) }
    FROM i = 0 TO N - 1 { ~ ca[i] + free[i] <-> bound[i] (kon*share[i], koff*share[i]) }
    cai = ca[0]
}
"""

# Transmitter is present for `span` ms after each event. An event meanwhile prolongs the pulse.
PULSE = """NEURON { POINT_PROCESS Pulse  NONSPECIFIC_CURRENT i }
PARAMETER { span = 1 (ms)  tau = 2 (ms) }
ASSIGNED { v i level }
STATE { g (uS) }
BREAKPOINT { SOLVE bind METHOD cnexp  i = g*v }
DERIVATIVE bind { g' = (level - g)/tau }
NET_RECEIVE(w (uS), count) {
    if (flag == 0) { count = count + 1  level = w  net_send(span, count) }
    if (flag == count) { level = 0 }
}
"""


def density(declarations, body="", blocks=""):
    """A file whose BREAKPOINT has `body`, and may assign the current i."""
    head = "NEURON { SUFFIX x NONSPECIFIC_CURRENT i } ASSIGNED { v i }"
    return f"{head}\n{declarations}\nBREAKPOINT {{ {body} }}\n{blocks}\n"


def clamped(mechanism, name="x.current_density", v=-20.0, initial=-80.0, duration=4, others=(), **membrane):
    """The times and one recording, after a step to `v`."""
    cell = hh.Cell.point(hh.Membrane([mechanism, *others], **membrane), area=100 * np.pi)
    result = hh.simulate(
        cell, hh.VoltageClamp(v), duration=duration, dt=0.002, initial=initial, record=[name], every=0.1
    )
    return result.t, result[name]


def conductance(receptor, times, weight=1.0, duration=12, simulate=hh.simulate, dt=0.025):
    """The times, and the current of a synapse held at -1 mV."""
    synapse = hh.Synapse(times, weight, receptor=receptor, name="s")
    cell = hh.Cell.point(hh.Membrane([]), area=1000)
    result = simulate(cell, [hh.VoltageClamp(-1), synapse], duration=duration, dt=dt, initial=-1, record=["s.current"])
    return result.t, result["s.current"]
