"""What is simulated, stated once for every simulator."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from benchmarks.equations import RESURGENT, SQUID, SQUID_Q10, SQUID_TEMPERATURE, STOMATOGASTRIC, Membrane
from benchmarks.geometry import POINT, Floats, Geometry, axon, binary_tree, reconstruction
from benchmarks.isolation import REPOSITORY

DT = 0.025  # ms
THRESHOLD = 0.0  # mV

DEFAULT_DATA = REPOSITORY.parent / "shared" / "data"
SWC_FILE = Path("swc/nmo_pyramidal_3pt.swc")
HAY_FOLDER = Path("neuroml/hay2011_l5pc/neuroConstruct/generatedNeuroML2")
HAY_CELL, HAY_LEMS, HAY_COMPARTMENTS = "L5PC.cell.nml", "LEMS_TestL5PC.xml", 642


@dataclass(frozen=True, eq=False)
class Workload:
    """Independent members, each under a constant current from t = 0. Only spikes are kept by default."""

    name: str
    drive: Floats  # one per member: µA/cm² on a point neuron, nA on a cell
    duration: float = 250.0
    geometry: Geometry = POINT
    membrane: Membrane = SQUID
    varied: dict[str, Floats] = field(default_factory=dict)  # one value per member, by hhcore's names
    record_v: bool = False
    hay_folder: Path | None = None  # its files take the place of geometry and membrane
    dt: float = DT
    pulses: tuple[float, float] | None = None  # the width and period (ms) of pulses, in place of a constant drive
    fires: bool = True

    @property
    def members(self) -> int:
        return len(self.drive)

    @property
    def compartments(self) -> int:
        return HAY_COMPARTMENTS if self.hay_folder else self.geometry.compartments

    @property
    def steps(self) -> int:
        return round(self.duration / self.dt)

    @property
    def is_point(self) -> bool:
        return self.compartments == 1

    @property
    def varied_symbols(self) -> dict[str, Floats]:
        """`varied`, by the names that the membrane's equations use."""
        symbols = {name.replace(".", "_"): values for name, values in self.varied.items()}
        if "temperature" in symbols:
            symbols["speed"] = SQUID_Q10 ** ((symbols.pop("temperature") - SQUID_TEMPERATURE) / 10)
        return symbols

    def folded(self, text: str) -> str:
        """With the parameters that all members share as numbers, for a compiler to fold."""
        fixed = {k: f"({v})" for k, v in self.membrane.parameters.items() if k not in self.varied_symbols}
        return re.sub(r"\w+", lambda word: fixed.get(word[0], word[0]), text)

    def with_dt(self, dt: float) -> Workload:
        """The duration moves to the nearest whole step."""
        return replace(self, dt=dt, duration=round(self.duration / dt) * dt)

    def nanoseconds(self, seconds: float) -> float:
        """The time of a whole run, as ns per compartment-step."""
        return 1e9 * seconds / (self.members * self.compartments * self.steps)

    def reduced(self) -> Workload:
        """Short enough to try the machinery on, yet long enough to spike. Most peers' builds serve both."""
        return replace(self, duration=max(self.duration / 5, 10.0))


def sweep(members: int, duration: float = 250.0) -> Workload:
    return Workload("sweep", np.linspace(20, 0, members), duration)


def _kinetic_sweep(name: str, parameter: str, low: float, high: float) -> Workload:
    return Workload(name, np.full(1024, 15.0), varied={parameter: np.linspace(low, high, 1024)})


def _stomatogastric_sweep(members: int) -> Workload:
    generator = np.random.default_rng(0)
    conductances = {
        f"{channel.name}.gbar": channel.gbar * generator.uniform(0.8, 1.2, members)
        for channel in STOMATOGASTRIC.channels
    }
    return Workload("stomatogastric", np.zeros(members), 500, membrane=STOMATOGASTRIC, varied=conductances)


SINGLE = Workload("single", np.array([10.0]), duration=10_000, record_v=True)
QUIET = Workload("quiet", np.zeros(1), duration=10_000, fires=False)
SWEEP = sweep(1024)
SPARSE = Workload("sparse", np.linspace(10, 20, 1024), duration=10_000, pulses=(2, 1000))
AXON = Workload("axon", np.array([0.1]), geometry=axon(1000))
TREE = Workload("tree", np.array([0.5]), geometry=binary_tree(127, compartments_each=8))
STOMATOGASTRIC_SWEEP = _stomatogastric_sweep(256)
LONE_STOMATOGASTRIC = Workload("lone_stomatogastric", np.zeros(1), 5000, membrane=STOMATOGASTRIC, record_v=True)


def catalogue(data: Path = DEFAULT_DATA) -> dict[str, Workload]:
    """Every workload by name, except those whose files are not in `data`."""
    workloads = [
        SINGLE,
        QUIET,
        SWEEP,
        _kinetic_sweep("temperature_sweep", "temperature", 0, 12),
        _kinetic_sweep("shift_sweep", "na.shift", -3, 1),
        STOMATOGASTRIC_SWEEP,
        LONE_STOMATOGASTRIC,
        Workload("resurgent_sweep", np.linspace(30, 10, 1024), duration=100, membrane=RESURGENT),
        AXON,
        TREE,
        replace(AXON, name="64_axons", drive=np.linspace(0.1, 0.2, 64), duration=25),
        replace(TREE, name="64_trees", drive=np.linspace(0.25, 0.5, 64), duration=25),
    ]
    if (data / SWC_FILE).exists():
        traced = reconstruction(data / SWC_FILE, max_length=10)
        workloads.append(Workload("reconstruction", np.array([2.0]), geometry=traced))
    if (data / HAY_FOLDER).exists():
        workloads.append(Workload("hay", np.array([0.793]), hay_folder=(data / HAY_FOLDER).resolve()))
    return {workload.name: workload for workload in workloads}
