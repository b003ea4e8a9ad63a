import numpy as np

import hhcore as hh

MORPHOLOGY = hh.Morphology.from_branches(
    [-1, 0, 1, 1], [4, 9, 6, 5], [[4, 3], [2, 1.2], [1, 0.6], [0.8, 0.8]], regions=["soma", "trunk", "tuft", "stub"]
)
COUNTS = [1, 4, 3, 2]

BUFFER = hh.Mechanism(
    "buffer",
    parameters={"total": 0.02, "on": 20, "off": 0.2},
    define={"binding": "on*ca_ion.inside*free - off*bound"},
    states={"free": "-binding", "bound": "binding"},
    fluxes={"ca_ion.inside": "-binding"},
    diffusion={"free": 0.2, "bound": 0.1},
)
CALCIUM = hh.Channel("cal", 0.3, "nernst", [hh.Gate("m", inf="1/(1 + exp(-(v + 40)/9))", tau=0.4)], ion="ca")
POTASSIUM = hh.Channel("kca", 0.5, -80, [hh.Gate("c", inf="ca_ion.inside/(ca_ion.inside + 0.01)", tau=1)])
LEAK = hh.Channel("leak", 0.3, -65)
INPUTS = [
    hh.CurrentClamp(hh.Step(0.05, 0.1, 0.8), at=(1, 0.3), name="pulse"),
    hh.Synapse([0.3], 0.002, 1, at=(2, 0.95)),
]
STATES = ["v", "ca_ion.inside", "buffer.bound"]
SITES = [(0, 0.5), (1, 0.6), (2, 0.9)]


def build_tree(*, has_tuft_pump=True, **options):
    """Calcium enters the tuft, and the stub has none."""
    buffer = BUFFER._with(initial={"free": 0.02, "bound": 0})
    influx = hh.Mechanism(
        "influx", parameters={"gain": 0.0005}, fluxes={"ca_ion.inside": "-gain*ca_ion.current_density"}
    )
    pump = hh.Mechanism(
        "pump", parameters={"rate": 0.03}, fluxes={"ca_ion.inside": "-rate*ca_ion.inside/(ca_ion.inside + 0.01)"}
    )
    ions = [hh.Ion("ca", inside=1e-4, diffusion=0.6)]
    membranes = {
        "all": hh.Membrane([LEAK, POTASSIUM, buffer, pump], ions=ions),
        "tuft": hh.Membrane(
            [LEAK, CALCIUM, buffer, influx, *[pump] * has_tuft_pump], ions=[hh.Ion("ca", inside=2e-4, diffusion=0.3)]
        ),
        "stub": hh.Membrane([LEAK]),
    }
    return hh.Cell(MORPHOLOGY, membranes, compartments=COUNTS, **options)


TREE = build_tree()

# Two shells with a mobile buffer, an influx and a pump; and sodium as a STATE, with a dye of fixed cross-section.
SHELLS_MOD = """
NEURON { SUFFIX shells  USEION ca WRITE cai  USEION na READ nai WRITE nai  RANGE influx  GLOBAL share }
DEFINE N 2
UNITS { PI = (pi) (1) }
PARAMETER { influx = 0  dca = 0.6  dbuffer = 0.1  dna = 1.3  total = 0.02  kon = 20  koff = 0.2  pump = 0.3 }
ASSIGNED { diam  cai  share[N] }
STATE { ca[N] free[N] bound[N] nai dye bleached }
LOCAL done
INITIAL {
    if (done == 0) { done = 1  share[0] = 0.3  share[1] = 0.7 }
    FROM i = 0 TO N - 1 { ca[i] = 1e-4  free[i] = total  bound[i] = 0 }
    cai = ca[0]
    dye = 100*influx
    bleached = 0
}
BREAKPOINT { SOLVE flow METHOD sparse }
KINETIC flow {
    COMPARTMENT i, PI*diam*diam/4*share[i] { ca free bound }
    COMPARTMENT PI*diam*diam/4 { nai }
    COMPARTMENT 2 { dye bleached }
    LONGITUDINAL_DIFFUSION i, dca*PI*diam*diam/4*share[i] { ca }
    LONGITUDINAL_DIFFUSION i, dbuffer*PI*diam*diam/4*share[i] { free bound }
    LONGITUDINAL_DIFFUSION dna*PI*diam*diam/4 { nai }
    LONGITUDINAL_DIFFUSION 0.4 { dye }
    ~ ca[0] << (influx*diam)
    ~ ca[0] << (-pump*diam*cai)
    ~ ca[0] <-> ca[1] (0.5, 0.5)
    FROM i = 0 TO N - 1 { ~ ca[i] + free[i] <-> bound[i] (kon*share[i], koff*share[i]) }
    ~ nai << (100*influx)
    ~ dye <-> bleached (0.05, 0)
    cai = ca[0]
}
"""
SHELLS_INFLUX = np.where(np.arange(9) == 2, 0.01, 0.0)
