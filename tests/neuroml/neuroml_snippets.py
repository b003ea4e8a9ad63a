"""Pieces of NeuroML from which the tests put small files together."""

from pathlib import Path

from scipy.integrate import solve_ivp

from hhcore.io.neuroml import read_lems, read_neuroml

FILES = Path(__file__).parent / "files"

BALL = """<segment id="0">
<proximal x="0" y="0" z="0" diameter="10"/><distal x="0" y="0" z="0" diameter="10"/></segment>"""
DENSITY = '<channelDensity id="d" ionChannel="c" condDensity="2 mS_per_cm2" erev="-70mV"/>'
LEAK = '<ionChannelPassive id="c"/>'
STEADY = '<steadyState type="HHSigmoidVariable" rate="1" midpoint="-40mV" scale="5mV"/>'


def cell_text(definitions=LEAK, membrane=DENSITY, inside="", morphology=BALL):
    return f"""{definitions}
<cell id="cell"><morphology id="shape">{morphology}</morphology>
<biophysicalProperties id="b">
<membraneProperties><specificCapacitance value="1 uF_per_cm2"/>{membrane}</membraneProperties>
<intracellularProperties><resistivity value="1 ohm_m"/>{inside}</intracellularProperties>
</biophysicalProperties></cell>"""


def write(folder, body, name="model.nml"):
    (folder / name).write_text(f"<neuroml>{body}</neuroml>", encoding="utf-8")
    return folder / name


def load(folder, temperature=6.3, **pieces):
    return read_neuroml(write(folder, cell_text(**pieces)), temperature=temperature)


def channel(parts):
    return f'<ionChannelHH id="c">{parts}</ionChannelHH>'


def component_type(name, base, dynamics, members=""):
    return f"""<ComponentType name="{name}" extends="{base}">{members}
<Constant name="MV" dimension="voltage" value="1mV"/><Constant name="MS" dimension="time" value="1ms"/>
<Dynamics>{dynamics}</Dynamics></ComponentType>"""


def variable(name, value):
    return f'<DerivedVariable name="{name}" value="{value}"/>'


def state(name, slope=None, start=None, dimension="none"):
    text = f'<StateVariable name="{name}" dimension="{dimension}"/>'
    text += f'<TimeDerivative variable="{name}" value="{slope}"/>' if slope else ""
    return text + (f'<OnStart><StateAssignment variable="{name}" value="{start}"/></OnStart>' if start else "")


def condition(test, **assignments):
    listed = "".join(f'<StateAssignment variable="{name}" value="{value}"/>' for name, value in assignments.items())
    return f'<OnCondition test="{test}">{listed}</OnCondition>'


def parameters(**dimensions):
    return "".join(f'<Parameter name="{name}" dimension="{dimension}"/>' for name, dimension in dimensions.items())


def steady_state_of(value, others=""):
    """A channel with one instantaneous gate `x` of this value."""
    gate = '<gateHHInstantaneous id="x" instances="1"><steadyState type="own"/></gateHHInstantaneous>'
    return channel(gate) + component_type("own", "baseVoltageDepVariable", variable("x", value) + others)


def segment(number, parent, distal, proximal=None, fraction=1):
    """Points are (x, y, diameter)."""
    points = "".join(
        f'<{tag} x="{point[0]}" y="{point[1]}" z="0" diameter="{point[2]}"/>'
        for tag, point in (("proximal", proximal), ("distal", distal))
        if point
    )
    link = "" if parent is None else f'<parent segment="{parent}" fractionAlong="{fraction}"/>'
    return f'<segment id="{number}">{link}{points}</segment>'


def group(name, *members, divisions=None, extra=""):
    count = f'<property tag="numberInternalDivisions" value="{divisions}"/>' if divisions else ""
    listed = "".join(f'<member segment="{member}"/>' for member in members)
    return f'<segmentGroup id="{name}">{count}{listed}{extra}</segmentGroup>'


def species(model="pool", group="all"):
    return f"""<species id="ca" ion="ca" concentrationModel="{model}" segmentGroup="{group}"
initialConcentration="5e-11 mol_per_cm3" initialExtConcentration="2 mM"/>"""


def lems(folder, network, definitions="", outputs=("pop[0]/v",), cell=None):
    """A simulation of 20 ms of the population `pop`, with more in its `network`."""
    columns = "".join(f'<OutputColumn quantity="{quantity}"/>' for quantity in outputs)
    (folder / "LEMS.xml").write_text(f"""<Lems><Target component="sim"/>{cell or cell_text()}{definitions}
<network id="net" temperature="30 degC"><population id="pop" component="cell" size="1"/>{network}</network>
<Component type="Simulation" id="sim" length="20ms" step="0.01ms" target="net">
<OutputFile>{columns}</OutputFile></Component></Lems>""")
    return folder / "LEMS.xml"


START = '<initMembPotential value="-70mV"/>'
PULSE = '<pulseGenerator id="pulse" delay="0ms" duration="1s" amplitude="0.1nA"/>'
INTO_CELL = '<explicitInput target="pop[0]" input="pulse"/>'


def traces(folder, paths, network="", definitions="", cell=None, dt=0.01):
    """The times, and then the quantity at each path from the cell, with a fixed step unless `dt` is None."""
    quantities = [f"pop[0]/{path}" for path in paths]
    results = read_lems(lems(folder, network, definitions, quantities, cell)).run(dt)
    return results[quantities[0]].t, *(results[each][results[each].names[0]] for each in quantities)


def solved(slopes, start, t):
    return solve_ivp(slopes, (0, t[-1]), start, "LSODA", t, rtol=1e-10, atol=1e-13).y
