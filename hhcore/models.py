"""Classic models. Change one with `replace`, and a membrane with `add` and `remove` too."""

from . import channels
from .description.cell import Cell
from .description.channel import Channel
from .description.division import MAX_COMPARTMENTS
from .description.gate import Gate
from .description.ion import Ion
from .description.mechanism import Mechanism
from .description.membrane import Membrane
from .description.morphology import Morphology
from .description.periaxonal import PeriaxonalLayer
from .description.pool import Pool
from .description.threshold import DefaultThreshold
from .description.values import integer, scalar
from .errors import ModelError

__all__ = [
    "barreto_cressman",
    "connor_stevens",
    "connor_stevens_t",
    "h_current",
    "morris_lecar",
    "mrg_axon",
    "pinsky_rinzel",
    "shriki",
    "squid",
    "squid_1952",
    "stomatogastric",
    "traub_miles",
    "wang_buzsaki",
]

_LOW_THRESHOLD = DefaultThreshold(-20)

# By fibre diameter: the axon's diameters at and between nodes, the node spacing, the FLUT length, the lamella count.
_MRG_SIZES = {
    5.7: (1.9, 3.4, 500, 35, 80),
    7.3: (2.4, 4.6, 750, 38, 100),
    8.7: (2.8, 5.8, 1000, 40, 110),
    10: (3.3, 6.9, 1150, 46, 120),
    11.5: (3.7, 8.1, 1250, 50, 130),
    12.8: (4.2, 9.2, 1350, 54, 135),
    14: (4.7, 10.4, 1400, 56, 140),
    15: (5.0, 11.5, 1450, 58, 145),
    16: (5.5, 12.7, 1500, 60, 150),
}


def squid() -> Membrane:
    """The squid axon as in Dayan and Abbott (2001), chapter 5. It rests at -65 mV."""
    return Membrane([channels.squid_sodium(), channels.squid_potassium(), channels.leak()])


def squid_1952() -> Membrane:
    """The squid axon with the rates of Hodgkin and Huxley (1952), resting at -65 mV."""
    return Membrane([channels.squid_1952_sodium(), channels.squid_1952_potassium(), channels.leak()])


def connor_stevens() -> Membrane:
    """The Connor-Stevens model. Its A-current lets the firing rate rise continuously from zero above 8.1 µA/cm²."""
    spiking = [channels.connor_stevens_sodium(), channels.connor_stevens_potassium()]
    return Membrane([*spiking, channels.connor_stevens_a(), channels.leak(0.3, -17)])


def connor_stevens_t() -> Membrane:
    """The Connor-Stevens model with a T-type calcium channel. It fires a burst on release from below -90 mV."""
    return connor_stevens().add(channels.t_type_calcium())


def shriki() -> Membrane:
    """The model of Shriki, Hansel and Sompolinsky (2003), with a threshold-linear f-I curve from 1 µA/cm²."""
    spiking = [channels.shriki_sodium(), channels.shriki_potassium()]
    return Membrane([*spiking, channels.shriki_a(), channels.leak(0.05, -65)], threshold=DefaultThreshold(30))


def h_current() -> Membrane:
    """A passive membrane with I_h, which rests at -59.2 mV."""
    return Membrane([channels.leak(0.05, -65), channels.h_current()])


def stomatogastric() -> Membrane:
    """A stomatogastric neuron that fires bursts at 4 Hz, each terminated by the accumulation of calcium.

    The kinetics and the calcium pool are from Liu, Golowasch, Marder and Abbott (1998). The conductances are hhcore's
    own.
    """

    def s(x: str) -> str:
        return f"(1/(1+exp({x})))"

    def gates(power: int, *formulas: str) -> list[Gate]:
        """m from the first inf and tau, and h from the second pair if there is one."""
        pairs = zip("mh", (power, 1), formulas[::2], formulas[1::2], strict=False)
        return [Gate(name, exponent, inf=inf, tau=tau) for name, exponent, inf, tau in pairs]

    na = gates(
        3,
        s("-(v+25.5)/5.29"),
        f"1.32-1.26*{s('-(v+120)/25')}",
        s("(v+48.9)/5.18"),
        f"0.67*{s('-(v+62.9)/10')}*(1.5+{s('(v+34.9)/3.6')})",
    )
    cat = gates(
        3,
        s("-(v+27.1)/7.2"),
        f"21.7-21.3*{s('-(v+68.1)/20.5')}",
        s("(v+32.1)/5.5"),
        f"105-89.8*{s('-(v+55)/16.9')}",
    )
    cas = gates(
        3,
        s("-(v+33)/8.1"),
        "1.4+7/(exp((v+27)/10)+exp(-(v+70)/13))",
        s("(v+60)/6.2"),
        "60+150/(exp((v+55)/9)+exp(-(v+65)/16))",
    )
    a = gates(
        3,
        s("-(v+27.2)/8.7"),
        f"11.6-10.4*{s('-(v+32.9)/15.2')}",
        s("(v+56.9)/4.9"),
        f"38.6-29.2*{s('-(v+38.9)/26.5')}",
    )
    k = gates(4, s("-(v+12.3)/11.8"), f"7.2-6.4*{s('-(v+28.3)/19.2')}")
    h = gates(1, s("(v+70)/6"), f"272+1499*{s('-(v+42.2)/8.73')}")
    return Membrane(
        [
            Channel("na", 180, 50, na),
            Channel("cat", 2.5, "nernst", cat, ion="ca"),
            Channel("cas", 6, "nernst", cas, ion="ca"),
            Channel("a", 50, -80, a),
            channels.calcium_activated_potassium(),
            Channel("k", 60, -80, k),
            Channel("h", 0.02, -20, h),
            channels.leak(0.01, -50),
        ],
        pools=[Pool("ca", rest=5e-5, tau=20, gain=4.7e-5, outside=3)],
        temperature=11,
        initial=-60,
    )


def wang_buzsaki() -> Membrane:
    """The fast-spiking interneuron of Wang and Buzsáki (1996). It fires at 60 Hz with 1 µA/cm²."""
    m = Gate("m", 3, alpha="0.1*(v+35)/(1-exp(-(v+35)/10))", beta="4*exp(-(v+60)/18)", instantaneous=True)
    h = Gate("h", alpha="0.07*exp(-(v+58)/20)", beta="1/(1+exp(-0.1*(v+28)))", rate_scale=5)
    n = Gate("n", 4, alpha="0.01*(v+34)/(1-exp(-(v+34)/10))", beta="0.125*exp(-(v+44)/80)", rate_scale=5)
    return Membrane(
        [Channel("na", 35, 55, [m, h]), Channel("k", 9, -90, n), channels.leak(0.1, -65)], threshold=_LOW_THRESHOLD
    )


def traub_miles() -> Membrane:
    """The Traub-Miles cell of the network benchmarks of Brette et al. (2007). It fires with no input."""
    m = Gate("m", 3, alpha="1.28/exprel(-(v+50)/4)", beta="1.4/exprel((v+23)/5)")
    h = Gate("h", alpha="0.128*exp(-(v+46)/18)", beta="4/(1+exp(-(v+23)/5))")
    n = Gate("n", 4, alpha="0.16/exprel(-(v+48)/5)", beta="0.5*exp(-(v+53)/40)")
    spiking = [Channel("na", 100, 50, [m, h]), Channel("k", 30, -90, n)]
    return Membrane([*spiking, channels.leak(0.05, -60)], threshold=_LOW_THRESHOLD, initial=-65)


def morris_lecar() -> Membrane:
    """The two-variable muscle fibre of Morris and Lecar (1981). Its rest becomes unstable in a Hopf bifurcation."""
    m = Gate("m", inf="(1+tanh((v-v1)/v2))/2", instantaneous=True)
    w = Gate("w", inf="(1+tanh((v-v3)/v4))/2", tau="1/(phi*cosh((v-v3)/(2*v4)))")
    calcium = Channel("ca", 4.4, 120, m, {"v1": -1.2, "v2": 18})
    potassium = Channel("k", 8, -84, w, {"v3": 2, "v4": 30, "phi": 0.04})
    return Membrane([calcium, potassium, channels.leak(2, -60)], cm=20)


def pinsky_rinzel() -> Cell:
    """The bursting CA3 pyramidal cell of Pinsky and Rinzel (1994), with the compartments "soma" and "dendrite".

    Its total area is 10,000 µm², so the paper's 1 µA/cm² is 0.1 nA, and its coupling of 1 mS/cm² is 0.1 µS. The pool
    "ca" is in the paper's arbitrary unit.
    """
    m = Gate("m", 2, alpha="1.28/exprel(-(v+46.9)/4)", beta="1.4/exprel((v+19.9)/5)", instantaneous=True)
    h = Gate("h", alpha="0.128*exp(-(v+43)/18)", beta="4/(1+exp(-(v+20)/5))")
    n = Gate("n", alpha="0.08/exprel(-(v+24.9)/5)", beta="0.25*exp(-(v+40)/40)")
    s = Gate("s", 2, alpha="1.6/(1+exp(-0.072*(v-5)))", beta="0.1/exprel((v+8.9)/5)")
    c = Gate("c", inf="exp((v+50)/11)/37.95 if v <= -10 else 1", tau="exp((v+53.5)/27)/2")
    chi = Gate("chi", inf="min(ca/250, 1)", instantaneous=True)
    q = Gate("q", alpha="min(0.00002*ca, 0.01)", beta=0.001)
    leak = channels.leak(0.1, -60)
    soma = Membrane(
        [Channel("na", 30, 60, [m, h]), Channel("k", 15, -75, n), leak], cm=3, threshold=_LOW_THRESHOLD, initial=-64.6
    )
    dendrite = Membrane(
        [Channel("cal", 10, 80, s, ion="ca"), Channel("kc", 15, -75, [c, chi]), Channel("ahp", 0.8, -75, q), leak],
        cm=3,
        pools=Pool("ca", rest=0, tau=1 / 0.075, gain=0.13),
        threshold=_LOW_THRESHOLD,
        initial={"v": -64.5, "ca": 0.2, "ahp.q": 0.01},
    )
    return Cell.coupled({"soma": soma, "dendrite": dendrite}, area=5000, coupling=0.21)


def barreto_cressman() -> Membrane:
    """The neuron of Barreto and Cressman (2011), whose sodium and potassium concentrations drive bursts of seconds.

    It bursts with 8 mM potassium in the bath ("space.k_bath"), and rests with 4 mM.
    """
    m = Gate("m", 3, alpha="0.1*(v+30)/(1-exp(-(v+30)/10))", beta="4*exp(-(v+55)/18)", instantaneous=True)
    h = Gate("h", alpha="0.07*exp(-(v+44)/20)", beta="1/(1+exp(-0.1*(v+14)))", rate_scale=3)
    n = Gate("n", 4, alpha="0.01*(v+34)/(1-exp(-(v+34)/10))", beta="0.125*exp(-(v+44)/80)", rate_scale=3)
    pump = Mechanism(
        "pump",
        parameters={"rho": 0.00125},  # mM/ms
        define={"rate": "rho / (1+exp((25-na_ion.inside)/3)) / (1+exp(5.5-k_ion.outside))"},
        fluxes={"na_ion.inside": "-3*rate", "k_ion.outside": "-2*space.beta*rate"},
    )
    space = Mechanism(
        "space",
        parameters={"beta": 7, "gamma": 4.4494542e-5, "glia": 0.2 / 3, "epsilon": 0.004 / 3, "k_bath": 8},
        define={"clearance": "glia/(1+exp((18-k_ion.outside)/2.5)) + epsilon*(k_ion.outside-k_bath)"},
        fluxes={
            "na_ion.inside": "-gamma*na_ion.current_density",
            "k_ion.outside": "gamma*beta*k_ion.current_density - clearance",
        },
        sets={"k_ion.inside": "158 - na_ion.inside", "na_ion.outside": "144 - beta*(na_ion.inside-18)"},
    )
    return Membrane(
        [
            Channel("na", 100, "nernst", [m, h], ion="na"),
            Channel("k", 40, "nernst", n, ion="k"),
            Channel("na_leak", 0.0175, "nernst", ion="na"),
            Channel("k_leak", 0.05, "nernst", ion="k"),
            Channel("cl_leak", 0.05, "nernst", ion="cl"),
            pump,
            space,
        ],
        temperature=36,
        initial=-50,
        ions=[Ion("na", inside=15.5), Ion("k", outside=7.8), Ion("cl", inside=6, outside=130)],
    )


def mrg_axon(diameter: float, node_count: int) -> Cell:
    """The myelinated fibre of McIntyre, Richardson and Grill (2002): a double cable along +x, at 37 °C.

    `diameter` is 5.7, 7.3, 8.7, 10, 11.5, 12.8, 14, 15 or 16 µm. Each branch is one compartment, in the region "node",
    "mysa", "flut" or "stin". Node k of Ranvier is at the location (11 * k, 0.5).
    """
    if (diameter := scalar("diameter", diameter, "µm")) not in _MRG_SIZES:
        raise ModelError(f"diameter must be one of {', '.join(map(str, _MRG_SIZES))} µm, got {diameter:g}")
    node_diameter, axon_diameter, spacing, flut_length, lamella_count = _MRG_SIZES[diameter]
    node_count = integer("node_count", node_count, 1, MAX_COMPARTMENTS // 11)
    lengths = {"node": 1, "mysa": 3, "flut": flut_length, "stin": (spacing - 7 - 2 * flut_length) / 6}
    diameters = {"node": node_diameter, "mysa": node_diameter, "flut": axon_diameter, "stin": axon_diameter}

    def build_gate(name: str, power: int, alpha: str, beta: str, q10: float, reference: float) -> Gate:
        return Gate(name, power, alpha, beta, rate_scale=f"{q10}**((temperature-{reference})/10)")

    def build_membrane(*parts: Channel) -> Membrane:
        return Membrane(parts, cm=2, temperature=37, threshold=DefaultThreshold(-30))

    m = build_gate("m", 3, "1.86*10.3/exprel(-(v+21.4)/10.3)", "0.086*9.16/exprel((v+25.7)/9.16)", 2.2, 20)
    h = build_gate("h", 1, "0.062*11/exprel((v+114)/11)", "2.3/(1+exp(-(v+31.8)/13.4))", 2.9, 20)
    p = build_gate("p", 3, "0.01*10.2/exprel(-(v+27)/10.2)", "0.00025*10/exprel((v+34)/10)", 2.2, 20)
    s = build_gate("s", 1, "0.3/(1+exp(-(v+53)/5))", "0.03/(1+exp(-(v+90)))", 3, 36)
    gated = Channel("na", 3000, 50, [m, h]), Channel("nap", 10, 50, p), Channel("ks", 80, -90, s)
    membranes, layers = {"node": build_membrane(*gated, channels.leak(7, -90))}, {"node": PeriaxonalLayer(0.002)}
    for region, width, gbar in (("mysa", 0.002, 1), ("flut", 0.004, 0.1), ("stin", 0.004, 0.1)):
        conductance = diameter / (2 * lamella_count * diameters[region])
        membranes[region] = build_membrane(channels.leak(gbar, -80))
        layers[region] = PeriaxonalLayer(width, conductance, conductance / 10)

    regions = ["node", "mysa", "flut", *["stin"] * 6, "flut", "mysa"] * (node_count - 1) + ["node"]
    sizes = [lengths[region] for region in regions], [diameters[region] for region in regions]
    parents, directions = list(range(-1, len(regions) - 1)), (1, 0, 0)
    morphology = Morphology.from_branches(parents, *sizes, regions=regions, directions=directions)
    membranes, layers = {name: membranes[name] for name in regions}, {name: layers[name] for name in regions}
    return Cell(morphology, membranes, ra=70, compartments=1, periaxonal=layers)


def __dir__() -> list[str]:
    return __all__
