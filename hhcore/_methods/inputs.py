"""The equations of the inputs that deliver a waveform, and the grouping of inputs into spaces."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..description.inputs import (
    Conductance,
    CurrentClamp,
    CurrentDensity,
    ExtracellularInput,
    Input,
    Synapse,
    VoltageClamp,
)
from ..description.location import Location
from ..description.values import Floats, Value, anywhere
from ..description.waveforms import PulseTrain, Ramp, Step, Waveform
from ..errors import ModelError
from ..formula.expression import ZERO, apply, symbol
from .currents import LinearCurrent

MIN_RESISTANCE = 1e-8  # MΩ; through less, the rounding of V would show in the current
LEVEL = symbol("#level")  # the value of an input's waveform
POTENTIAL = "#potential"  # the name of an extracellular input's array of potentials at the nodes, per unit of LEVEL

type RigidMotion = tuple[Floats | None, Floats | None]  # the rotations and the positions of a population

_MAX_SEPARATE_INPUTS = 8  # with no more, each is a group, so that a point neuron needs no transfers


class InputEquations(NamedTuple):
    """An input's current, as formulas of LEVEL and of its `arguments`."""

    current: LinearCurrent  # µS and nA at the input's location, or densities everywhere if `is_density`
    arguments: Mapping[str, Value] = {}  # named as the input's fields
    is_density: bool = False
    is_additive: bool = True  # whether two equal inputs act as one with the sum of their waveforms


@functools.singledispatch
def get_equations(item: Input) -> InputEquations:
    raise ModelError(f"no equations are defined for the input {type(item).__name__}")


@get_equations.register
def _get_density_equations(item: CurrentDensity) -> InputEquations:
    return InputEquations(LinearCurrent(ZERO, LEVEL), is_density=True)


@get_equations.register
def _get_electrode_equations(item: CurrentClamp | ExtracellularInput) -> InputEquations:
    return InputEquations(LinearCurrent(ZERO, LEVEL))


@get_equations.register
def _get_conductance_equations(item: Conductance) -> InputEquations:
    """White noise is not rectified: it has no instantaneous value, and its rectified means diverge as dt falls."""
    conductance = LEVEL if item.waveform._has_white_noise() else apply("max", LEVEL, 0)
    current, terms = LinearCurrent(conductance, conductance * symbol("reversal")), item.waveform._terms
    is_non_negative = all(isinstance(x, Step | Ramp | PulseTrain) and not anywhere(x.amplitude < 0) for x in terms)
    return InputEquations(current, {"reversal": item.reversal}, is_additive=is_non_negative)


class WaveformDerivative(Input):
    """The derivative of the waveform of the input named `owner` with respect to a parameter. It acts on nothing."""

    waveform: Waveform
    owner: str

    def __init__(self, waveform: Waveform, name: str, owner: str) -> None:
        self._init(waveform=waveform, name=name, owner=owner)

    @property
    def _needs_size(self) -> bool:
        return False

    @property
    def _recordable(self) -> tuple[str, ...]:
        return ()


class InputGroup(NamedTuple):
    """Inputs with the same equations. Each is a position of one space."""

    current: LinearCurrent
    argument_names: tuple[str, ...]
    is_density: bool
    locations: tuple[Location, ...]
    is_extracellular: bool  # if so it has one input, whose `current` is weighted at each node; see stimulation.py


class ClampGroup(NamedTuple):
    names: tuple[str, ...]
    locations: tuple[Location, ...]
    has_ideal: bool  # whether any has no resistance, in any member
    has_resistive: bool


class InputStructure(NamedTuple):
    """All that a program depends on. Waveforms are numbered through `groups`, `derivatives` and `clamps` in turn."""

    groups: tuple[InputGroup, ...] = ()
    derivatives: tuple[tuple[str, int], ...] = ()  # the name of each, and the number of its owner's waveform
    clamps: ClampGroup | None = None


class GroupedInputs(NamedTuple):
    structure: InputStructure
    items: list[list[Input]]  # for each waveform, the inputs whose waveforms it sums
    arrays: dict[Hashable, Floats]  # the values of the program's arguments
    positions: dict[str, tuple[str, int]]  # by the name of an input: the name of its group, and its position there
    motion: RigidMotion

    def list_extracellular(self) -> Iterator[tuple[str, ExtracellularInput, int]]:
        """Yield for each extracellular input the name of its group, itself, and the number of its waveform."""
        first = 0
        for index, group in enumerate(self.structure.groups):
            if isinstance(item := self.items[first][0], ExtracellularInput):
                yield f"inputs {index}", item, first
            first += len(group.locations)


def group_inputs(inputs: Sequence[Input], motion: RigidMotion = (None, None)) -> GroupedInputs:
    clamps = [item for item in inputs if isinstance(item, VoltageClamp)]
    derivatives = [item for item in inputs if isinstance(item, WaveformDerivative)]
    others = [item for item in inputs if not isinstance(item, VoltageClamp | WaveformDerivative | Synapse)]
    # By group, and then by what the inputs that share a position have in common.
    grouped: dict[Hashable, dict[Hashable, list[tuple[Input, InputEquations]]]] = {}
    for index, item in enumerate(others):
        current, arguments, is_density, is_additive = equations = get_equations(item)
        may_merge = is_additive and not item.name and all(isinstance(x, float) for x in arguments.values())
        position_key: tuple[object, ...] = (getattr(item, "at", None), *arguments.values()) if may_merge else (index,)
        is_separate = len(others) <= _MAX_SEPARATE_INPUTS or isinstance(item, ExtracellularInput)
        group_key = index if is_separate else (current, *arguments, is_density)
        grouped.setdefault(group_key, {}).setdefault(position_key, []).append((item, equations))

    groups, items, arrays, positions = [], [], dict[Hashable, Floats](), dict[str, tuple[str, int]]()
    for index, by_position in enumerate(grouped.values()):
        firsts, name = [pairs[0] for pairs in by_position.values()], f"inputs {index}"
        current, arguments, is_density, _ = firsts[0][1]
        locations = tuple(getattr(item, "at", None) for item, _ in firsts)
        groups.append(
            InputGroup(current, tuple(arguments), is_density, locations, isinstance(firsts[0][0], ExtracellularInput))
        )
        items += [[item for item, _ in pairs] for pairs in by_position.values()]
        arrays |= {(name, x): _stack_values([equations.arguments[x] for _, equations in firsts]) for x in arguments}
        positions |= {item.name: (name, position) for position, (item, _) in enumerate(firsts) if item.name}
    items += [[item] for item in (*derivatives, *clamps)]
    numbers = {item.name: index for index, (item, *_) in enumerate(items)} if derivatives else {}
    arrays |= {("inputs", item.name): np.zeros(1) for item in derivatives}
    clamp_group = None
    if clamps:
        arrays["clamps", "resistance"] = resistances = _stack_values([clamp.resistance for clamp in clamps])
        names, locations = tuple(str(clamp.name) for clamp in clamps), tuple(clamp.at for clamp in clamps)
        clamp_group = ClampGroup(names, locations, not resistances.all(), bool(resistances.any()))
        positions |= {name: ("clamps", position) for position, name in enumerate(names)}
    owners = tuple((str(item.name), numbers[item.owner]) for item in derivatives)
    return GroupedInputs(InputStructure(tuple(groups), owners, clamp_group), items, arrays, positions, motion)


def _stack_values(values: Sequence[Value]) -> Floats:
    is_scalar = all(type(value) is float for value in values)
    return np.array(values) if is_scalar else np.stack(np.broadcast_arrays(*values), axis=-1)
