"""A NEURON model as plain data. Segments and fractions run from the end at which a section is connected."""

import dataclasses
from typing import NamedTuple

from ...description.values import Floats
from ...errors import ModelError

GLOBAL = -1  # the index of the `Instance` that holds a mechanism's GLOBAL variables
CABLE = "cable"  # the pseudo-mechanism of v, cm and diam
EXTRACELLULAR = "extracellular"


class IonStyle:
    """Bits of the number that `ion_style` returns."""

    INITIALIZES_CONCENTRATIONS = 0o4
    INITIALIZES_REVERSAL = 0o40
    ADVANCES_REVERSAL = 0o100
    CONCENTRATION_IS_WRITTEN = 0o600


class Site(NamedTuple):
    """A node: the centre of a segment, the far end of a section, or the start of a root."""

    section: int
    fraction: float

    @property
    def is_end(self) -> bool:
        return self.fraction in (0.0, 1.0)


class Instance(NamedTuple):
    """A mechanism in one section, a point process, or the GLOBAL variables of a mechanism."""

    owner: int  # the index of the section or of the point process, or GLOBAL
    mechanism: str


class Address(NamedTuple):
    """One number."""

    instance: Instance
    name: str  # without the mechanism's suffix; "ca[2]" for an element of an array
    segment: int


class Play(NamedTuple):
    """A vector that is played into a variable."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    is_continuous: bool


type Values = dict[Instance, dict[str, Floats]]  # each array has an element for each segment
type Binding = Play | Site | Address  # what determines a variable; a `Site` stands for its v


class MechanismData(NamedTuple):
    code: str
    file_name: str
    is_point: bool
    valence: float | None  # of an ion


class SectionData(NamedTuple):
    name: str
    key: str  # identifies it in NEURON
    cell_name: str
    parent: Site | None
    is_reversed: bool  # whether it is connected by its 1 end
    length: float
    ra: float
    points: Floats  # rows of x, y, z and diameter; none for a stylized section
    areas: Floats
    mechanisms: tuple[str, ...]
    ion_styles: tuple[tuple[str, int], ...]


class PointData(NamedTuple):
    name: str
    mechanism: str
    site: Site


class ConnectionData(NamedTuple):
    """A NetCon."""

    name: str
    source: Site | str  # a string is a key of `Snapshot.trains`
    target: int | None  # the index of a point process
    weights: tuple[float, ...]
    delay: float
    threshold: float


@dataclasses.dataclass
class Snapshot:
    temperature: float
    loaded_names: list[str]  # of all the mechanisms that NEURON has
    sections: list[SectionData] = dataclasses.field(default_factory=list)
    points: list[PointData] = dataclasses.field(default_factory=list)
    connections: list[ConnectionData] = dataclasses.field(default_factory=list)
    mechanisms: dict[str, MechanismData] = dataclasses.field(default_factory=dict)
    values: Values = dataclasses.field(default_factory=dict)
    bindings: dict[Address, Binding] = dataclasses.field(default_factory=dict)
    overwritten: list[Address] = dataclasses.field(default_factory=list)  # by finitialize, with another value
    trains: dict[str, Floats] = dataclasses.field(default_factory=dict)
    known_until: float | None = None  # ms; None if `trains` are complete

    def is_point(self, instance: Instance) -> bool:
        return instance.mechanism in self.mechanisms and self.mechanisms[instance.mechanism].is_point

    def describe_point(self, index: int) -> str:
        return f"{self.points[index].name} in section {self.sections[self.points[index].site.section].name}"

    def describe_instance(self, instance: Instance) -> str:
        if instance.owner == GLOBAL:
            return f"the mechanism {instance.mechanism}"
        if self.is_point(instance):
            return self.describe_point(instance.owner)
        return f"{instance.mechanism} in section {self.sections[instance.owner].name}"

    def describe_address(self, address: Address) -> str:
        return f"{address.name} of {self.describe_instance(address.instance)}"


def make_copy_error(subject: str, reason: object) -> ModelError:
    return ModelError(f"cannot copy {subject}: {reason}")


def locate_fraction(x: float, segment_count: int, is_reversed: bool) -> float:
    """Return the fraction along the branch of the node that NEURON uses for the position `x`."""
    if x in (0, 1):
        return float(1 - x if is_reversed else x)
    index = min(int(x * segment_count), segment_count - 1)
    return ((segment_count - 1 - index if is_reversed else index) + 0.5) / segment_count
