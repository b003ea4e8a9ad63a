: Each connection depresses by itself, and releases transmitter for 1 ms. No result depends on the GLOBAL.
NEURON { POINT_PROCESS Pulse  NONSPECIFIC_CURRENT i  GLOBAL total }
ASSIGNED { v (mV)  i (nA)  drive  total }
STATE { g (uS) }
INITIAL { g = 0  drive = 0 }
BREAKPOINT { SOLVE binding METHOD cnexp  i = g*v }
DERIVATIVE binding { g' = drive - g/2 }
NET_RECEIVE(weight, resources) {
    INITIAL { resources = 1 }
    if (flag == 0) {
        drive = drive + weight*resources
        total = total + weight
        net_send(1, resources)
        resources = resources/2
    } else {
        drive = drive - weight*flag
    }
}
