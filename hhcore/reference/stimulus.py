"""What the inputs do to each node during a step."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..description.cell import Model
from ..description.inputs import (
    Conductance,
    CurrentClamp,
    CurrentDensity,
    ExtracellularInput,
    Input,
    Synapse,
    VoltageClamp,
)
from ..description.network.populations import Population
from ..errors import ModelError
from .circuit import Circuit
from .fields import compute_unit_potentials
from .member import Member
from .synapse import conductance_course
from .waveforms import Level, in_steps, levels_of


class Electrode(NamedTuple):
    """A voltage clamp that is on."""

    name: str
    node: int
    resistance: float  # MΩ
    command: Level  # mV


class Drive:
    """The inputs during one step. A node at V receives the current source - shunt * V."""

    def __init__(self, nodes: int) -> None:
        self.levels: dict[str, Level] = {}  # of the inputs that have a name
        self.injections: list[tuple[Input, Level]] = []  # of each `CurrentClamp` and `CurrentDensity`
        self.sources = [0.0] * nodes  # nA
        self.shunts = [0.0] * nodes  # µS
        self.electrode_sources = [0.0] * nodes  # the parts of those that do not cross the membrane
        self.electrode_shunts = [0.0] * nodes
        self.layer_sources = [0.0] * nodes  # nA into the periaxonal layer
        self.fields: list[tuple[list[float], Level]] = []  # of each extracellular input, with its potentials for 1
        self.commands: dict[int, Level] = {}  # mV, for the nodes that an ideal clamp holds
        self.electrodes: dict[str, Electrode] = {}

    def add_conductance(self, node: int, conductance: float, reversal: float) -> None:
        self.shunts[node] += conductance
        self.sources[node] += conductance * reversal

    def add_inflow(self, node: int, current: float) -> None:
        self.sources[node] += current
        self.electrode_sources[node] += current

    def add_field(self, circuit: Circuit, potentials: list[float], level: Level) -> None:
        """The extracellular potential adds to those that drive the axial currents."""
        self.fields.append((potentials, level))
        for node, current in enumerate(circuit.tree.axial_currents(potentials)):
            self.add_inflow(node, -level.mean * current)
        for node, current in enumerate(circuit.layer.annulus.axial_currents(potentials) if circuit.layer else ()):
            self.layer_sources[node] -= level.mean * current

    def add_electrode(self, electrode: Electrode) -> None:
        name, node, resistance, command = electrode
        if resistance:
            self.add_inflow(node, 1 / resistance * command.mean)
            self.shunts[node] += 1 / resistance
            self.electrode_shunts[node] += 1 / resistance
        elif node in self.commands:
            raise ModelError(f"the ideal voltage clamp {name!r} holds the same place as another at the same time")
        else:
            self.commands[node] = command
        self.electrodes[name] = electrode


def drives(
    inputs: Sequence[Input], owner: Model | Population, circuit: Circuit, member: Member, steps: range, dt: float
) -> Iterator[Drive]:
    """The drive during each of `steps`, but for what passes through receptors."""
    inputs = [item for item in inputs if not (isinstance(item, Synapse) and item.receptor)]
    courses = [_course(item, member, steps, dt) for item in inputs]
    potentials = {
        x: compute_unit_potentials(x, owner, member, circuit) for x in inputs if isinstance(x, ExtracellularInput)
    }
    for step in steps:
        drive = Drive(len(circuit.tree))
        for item, course in zip(inputs, courses, strict=True):
            if item.name:
                drive.levels[item.name] = course[step]
            if isinstance(item, CurrentClamp | CurrentDensity):
                drive.injections.append((item, course[step]))
            match item:
                case CurrentDensity():
                    for compartment in circuit.compartments:
                        drive.add_inflow(compartment.node, compartment.size * course[step].mean)
                case CurrentClamp():
                    drive.add_inflow(circuit.sites[item.at].node, course[step].mean)
                case Conductance() | Synapse():
                    drive.add_conductance(circuit.sites[item.at].node, course[step].mean, member(item.reversal))
                case ExtracellularInput():
                    drive.add_field(circuit, potentials[item], course[step])
                case VoltageClamp():
                    if _is_on(item, member, step, dt) and (item.hold is not None or not course[step].find_gaps()):
                        node = circuit.sites[item.at].node
                        drive.add_electrode(Electrode(item.name, node, member(item.resistance), course[step]))
                case _:
                    raise NotImplementedError(f"the reference knows no {type(item).__name__}")
        yield drive


def _course(item: Input, member: Member, steps: range, dt: float) -> dict[int, Level]:
    if isinstance(item, Synapse):
        get_level = conductance_course(item, member, dt)
        return {step: get_level(step) for step in steps}
    if not hasattr(item, "waveform"):
        raise NotImplementedError(f"the reference knows no {type(item).__name__}")
    levels = levels_of(item.waveform, member, steps, dt)
    for level in levels.values():
        if isinstance(item, Conductance) and not item.waveform._has_white_noise():
            level.mean, level.first, level.last = max(level.mean, 0.0), max(level.first, 0.0), max(level.last, 0.0)
        elif isinstance(item, VoltageClamp) and item.hold is not None:
            for start, stop in level.find_gaps():
                level.mean += member(item.hold) * (stop - start)
                level.first += member(item.hold) * (start == 0)
                level.last += member(item.hold) * (stop == 1)
    return levels


def _is_on(clamp: VoltageClamp, member: Member, step: int, dt: float) -> bool:
    """Whether the middle of the step lies in the clamp's window, counted in half steps."""
    return in_steps(member(clamp.start), dt / 2) <= 2 * step + 1 < in_steps(member(clamp.stop), dt / 2)
