"""The standard's types for what a membrane holds: gates, schemes, channels, their densities, and pools."""

from collections.abc import Mapping

from ...description.constants import BOLTZMANN, FARADAY
from .component_types import Cases, ComponentType, Definition, Dynamics, Library, Scheme, Selection, of_dimension

GHK2_FOLD = 0.025 / 293.15 / 2  # V/K; channelDensityGHK2 takes kT/q to be 25 mV at 20 °C


def define_channels(library: Library) -> None:
    library.define("baseStandalone")
    library.derive("basePointCurrent", "", ComponentType(dimensions={"i": "current"}))
    library.define("baseVoltageDepPointCurrent", "basePointCurrent")
    _define_functions(library)
    _define_scalings(library)
    _define_gates(library)
    _define_schemes(library)
    _define_ion_channels(library)
    _define_densities(library)
    _define_pools(library)


def _define_functions(library: Library) -> None:
    """Rates, steady states and time courses."""
    for role, dimensions in (("Rate", {"r": "per_time"}), ("Variable", {}), ("Time", {"t": "time"})):
        library.derive(f"baseVoltageDep{role}", "", ComponentType(dimensions=dimensions))
        library.define(f"baseVoltageConcDep{role}", f"baseVoltageDep{role}")
    shapes = {
        "Exp": "rate * exp((v - midpoint) / scale)",
        "Sigmoid": "rate / (1 + exp((v - midpoint) / -scale))",
        "ExpLinear": "rate / exprel((v - midpoint) / -scale)",
    }
    for role, output, dimension in (("Rate", "r", "per_time"), ("Variable", "x", "none")):
        library.define(f"baseHH{role}", f"baseVoltageDep{role}", rate=dimension, midpoint="voltage", scale="voltage")
        for shape, formula in shapes.items():
            library.define(f"HH{shape}{role}", f"baseHH{role}", Dynamics({output: formula}))
    library.define("fixedTimeCourse", "baseVoltageDepTime", Dynamics({"t": "tau"}), tau="time")


def _define_scalings(library: Library) -> None:
    """Factors on a gate's speed and on a channel's conductance."""
    warming = "q10Factor ^ ((temperature - experimentalTemp) / 10)"
    parameters = {"q10Factor": "none", "experimentalTemp": "temperature"}
    library.define("baseQ10Settings")
    library.define("q10Fixed", "baseQ10Settings", Dynamics({"q10": "fixedQ10"}), fixedQ10="none")
    library.define("q10ExpTemp", "baseQ10Settings", Dynamics({"q10": warming}), **parameters)
    library.define("baseConductanceScaling")
    library.define("baseConductanceScalingCaDependent", "baseConductanceScaling")
    library.define("q10ConductanceScaling", "baseConductanceScaling", Dynamics({"factor": warming}), **parameters)


_OF_EVERY_GATE: dict[str, Definition] = {"rateScale": Selection("q10Settings[*]", "q10", "*"), "fcond": "q ^ instances"}
_GIVEN_INF, _GIVEN_TAU = Selection("steadyState", "x"), Selection("timeCourse", "t")
_CURVES = {"steadyState": "", "timeCourse": ""}


def _define_gates(library: Library) -> None:
    with_rates = {"alpha": Selection("forwardRate", "r"), "beta": Selection("reverseRate", "r"), **_OF_EVERY_GATE}
    rates_inf, rates_tau = "alpha / (alpha + beta)", "1 / (alpha + beta)"
    by_rates = {"alpha": "alpha", "beta": "beta", "rate_scale": "rateScale"}
    by_tau = {"inf": "inf", "tau": "tauUnscaled", "rate_scale": "rateScale"}

    def relaxing(
        inf: Definition, tau: Definition, others: Mapping[str, Definition], fields: Mapping[str, str] = by_tau
    ) -> Dynamics:
        variables = {"inf": inf, "tauUnscaled": tau, "tau": "tauUnscaled / rateScale", **others}
        return Dynamics(variables, {"q": "inf"}, {"q": "(inf - q) / tau"}, gate_fields=fields)

    dimensions = of_dimension(per_time="alpha beta", time="tau tauUnscaled")
    children = {"forwardRate": "", "reverseRate": "", **_CURVES, "q10Settings": "baseQ10Settings", "subGate": "subGate"}
    library.derive("baseGate", "", ComponentType((), {"instances": "none"}, dimensions=dimensions, children=children))
    library.define("gate", "baseGate")
    gates = {
        "gateHHrates": relaxing(rates_inf, rates_tau, with_rates, by_rates),
        "gateHHratesTau": relaxing(rates_inf, _GIVEN_TAU, with_rates),
        "gateHHratesInf": relaxing(_GIVEN_INF, rates_tau, with_rates),
        "gateHHratesTauInf": relaxing(_GIVEN_INF, _GIVEN_TAU, with_rates),
        "gateHHtauInf": relaxing(_GIVEN_INF, _GIVEN_TAU, _OF_EVERY_GATE),
        "gateHHInstantaneous": Dynamics({"inf": _GIVEN_INF, "q": "inf", "tau": "0", **_OF_EVERY_GATE}),
        "gateFractional": Dynamics({"q": Selection("subGate[*]", "qfrac", "+"), **_OF_EVERY_GATE}),
    }
    for name, dynamics in gates.items():
        library.define(name, "gate", dynamics)
    sub_gate = ComponentType(
        parameters={"fractionalConductance": "none"},
        dimensions=dimensions,
        children=_CURVES,
        dynamics=relaxing(_GIVEN_INF, _GIVEN_TAU, {"qfrac": "fractionalConductance * q"}),
    )
    library.derive("subGate", "", sub_gate)


def _define_schemes(library: Library) -> None:
    occupied = Dynamics({"q": "relativeConductance * occupancy"}, {"occupancy": "0"})
    library.define("KSState", "", occupied, relativeConductance="none")
    for name, share in (("closedState", "0"), ("openState", "1")):
        library.derive(name, "KSState", ComponentType(constants={"relativeConductance": share}))

    dimensions = of_dimension(per_time="rf rr", time="tau")
    library.derive("KSTransition", "", ComponentType(dimensions=dimensions, children={"rate": "", **_CURVES}))
    library.define("forwardTransition", "KSTransition", Dynamics({"rf": Selection("rate", "r"), "rr": "0"}))
    library.define("reverseTransition", "KSTransition", Dynamics({"rr": Selection("rate", "r"), "rf": "0"}))
    by_curves = Dynamics({"inf": _GIVEN_INF, "tau": _GIVEN_TAU, "rf": "inf / tau", "rr": "(1 - inf) / tau"})
    library.define("tauInfTransition", "KSTransition", by_curves)
    over_a_barrier = {
        "energy": "z * (v - vHalf) / kte",
        "rf": "1 / (tauMin + tau * exp(-gamma * energy))",
        "rr": "1 / (tauMin + tau * exp((1 - gamma) * energy))",
    }
    parameters = of_dimension(voltage="vHalf", none="z gamma", time="tau tauMin")
    own = ComponentType(parameters=parameters, constants={"kte": "25.3 mV"}, dynamics=Dynamics(over_a_barrier))
    library.derive("vHalfTransition", "KSTransition", own)

    scheme = Scheme("states", "occupancy", "transitions", "from", "to", "rf", "rr")
    dynamics = Dynamics({"q": Selection("states[*]", "q", "+"), **_OF_EVERY_GATE}, scheme=scheme)
    children = {"states": "KSState", "transitions": "KSTransition"}
    library.derive("gateKS", "baseGate", ComponentType(children=children, dynamics=dynamics))


def _define_ion_channels(library: Library) -> None:
    base = ComponentType(parameters={"conductance": "conductance"}, dimensions={"g": "conductance"})
    library.derive("baseIonChannel", "", base)
    children = {"conductanceScaling": "baseConductanceScaling", "gates": "baseGate"}
    for name, scale in (("ionChannelHH", Selection("conductanceScaling[*]", "factor", "*")), ("ionChannelKS", "1")):
        variables: dict[str, Definition] = {
            "conductanceScale": scale,
            "fopen0": Selection("gates[*]", "fcond", "*"),
            "fopen": "conductanceScale * fopen0",
            "g": "conductance * fopen",
        }
        library.derive(name, "baseIonChannel", ComponentType(children=children, dynamics=Dynamics(variables)))
    library.define("ionChannel", "ionChannelHH")
    library.define("ionChannelPassive", "ionChannel")
    library.define("ionChannelVShift", "ionChannel", vShift="voltage")


def _define_densities(library: Library) -> None:
    """Their currents are positive inward."""
    dimensions = of_dimension(
        currentDensity="iDensity", conductanceDensity="gDensity", voltage="erev", conductance="geff"
    )
    placed = ComponentType(dimensions=dimensions, references=("ionChannel",), is_adjustable=True)
    library.derive("baseChannelDensity", "", placed)
    library.define("baseChannelDensityCond", "baseChannelDensity", condDensity="conductanceDensity")
    library.derive("baseChannelPopulation", "baseVoltageDepPointCurrent", placed)
    fold = f"{BOLTZMANN / 2000} * temperature"  # V; kT/2q

    def nernst(pool: str = "") -> Definition:
        return in_a_bath(f"{fold} * log(caConcExt{pool} / caConc{pool})", pool)

    def in_a_bath(value: str, pool: str = "") -> Definition:
        return Cases(((f"caConcExt{pool} .gt. 0", value),), "0")

    def density(name: str, base: str, variables: Mapping[str, Definition], **parameters: str) -> None:
        opened: dict[str, Definition] = {
            "channelf": Selection("ionChannel", "fopen"),
            "gDensity": "condDensity * channelf",
        }
        library.define(name, base, Dynamics({**opened, **variables}), **parameters)

    ohmic: dict[str, Definition] = {"iDensity": "gDensity * (erev - v)"}
    density("channelDensity", "baseChannelDensityCond", ohmic, erev="voltage")
    library.define("channelDensityVShift", "channelDensity", vShift="voltage")
    for name, pool in (("channelDensityNernst", ""), ("channelDensityNernstCa2", "2")):
        variables: dict[str, Definition] = {
            **ohmic,
            "erev": nernst(pool),
            "gDensity": in_a_bath("condDensity * channelf", pool),
        }
        density(name, "baseChannelDensityCond", variables)
    flux = "caConcExt / exprel(v / fold) - caConc / exprel(-v / fold)"
    ghk = in_a_bath(f"permeability * channelf * {2 * FARADAY} * ({flux})")
    density("channelDensityGHK", "baseChannelDensity", {"fold": fold, "iDensity": ghk}, permeability="permeability")
    ghk2 = in_a_bath(f"gDensity * fold * ({flux}) / caConcExt")
    density("channelDensityGHK2", "baseChannelDensityCond", {"fold": f"{GHK2_FOLD} * temperature", "iDensity": ghk2})
    for form in ("", "Nernst", "GHK"):
        graded = ComponentType(children={"variableParameter": ""})
        library.derive(f"channelDensityNonUniform{form}", f"channelDensity{form}", graded)
    library.derive("variableParameter", "", ComponentType(children={"inhomogeneousValue": ""}))
    library.define("inhomogeneousValue")

    counted: dict[str, Definition] = {
        "channelg": Selection("ionChannel", "g"),
        "geff": "number * channelg",
        "i": "geff * (erev - v)",
    }
    library.define("channelPopulation", "baseChannelPopulation", Dynamics(counted), number="none", erev="voltage")
    following = Dynamics({**counted, "erev": nernst(), "geff": in_a_bath("number * channelg")})
    library.define("channelPopulationNernst", "baseChannelPopulation", following, number="none")


def _define_pools(library: Library) -> None:
    starts = {"concentration": "initialConcentration", "extConcentration": "initialExtConcentration"}
    base = ComponentType(dimensions=dict.fromkeys(starts, "concentration"), dynamics=Dynamics(starts=starts))
    library.derive("concentrationModel", "", base)

    def pool(name: str, influx: str, decay: str, variables: Mapping[str, str], **parameters: str) -> None:
        slopes = {"concentration": f"iCa / surfaceArea * {influx} - (concentration - restingConc) {decay}"}
        dynamics = Dynamics(variables, starts, slopes)
        library.define(name, "concentrationModel", dynamics, restingConc="concentration", **parameters)

    # The shell lines a sphere of the compartment's area. `depth` is its volume over that area.
    shell = {
        "share": "shellThickness / sqrt(surfaceArea / (4 * 3.141592653589793))",
        "depth": "shellThickness * (1 - share + share * share / 3)",
    }
    pool(
        "decayingPoolConcentrationModel",
        f"1 / (2 * {FARADAY} * depth)",
        "/ decayConstant",
        shell,
        decayConstant="time",
        shellThickness="length",
    )
    pool("fixedFactorConcentrationModel", "rho", "/ decayConstant", {}, decayConstant="time", rho="rho_factor")
    pool("fixedFactorConcentrationModelTraub", "1e-9 * phi", "* beta", {}, beta="per_time", phi="rho_factor")
