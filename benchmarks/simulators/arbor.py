"""Arbor, with the membrane as one vectorised mechanism and cells in groups of 256. Only `simulation.run` counts."""

from functools import partial
from typing import Any

import arbor
import numpy as np
from arbor import units

from benchmarks.geometry import RA, Floats, Geometry
from benchmarks.isolation import Unavailable
from benchmarks.simulators import NOT_RUN, Options, Trial
from benchmarks.simulators.builds import FAST_FLAGS, built
from benchmarks.simulators.nmodl import SUFFIX, mechanism, range_variables
from benchmarks.timing import seconds
from benchmarks.workloads import THRESHOLD, Workload

GROUP_SIZE = 256  # the default of 1 would leave the SIMD lanes empty on point neurons


def _segments(shape: Geometry) -> arbor.segment_tree:
    tree = arbor.segment_tree()
    for parent, length, diameter in zip(shape.parents, shape.lengths, shape.diameters, strict=True):
        ends = arbor.mpoint(0, 0, 0, diameter / 2), arbor.mpoint(length, 0, 0, diameter / 2)
        tree.append(arbor.mnpos if parent < 0 else int(parent), *ends, tag=1)
    return tree


def _location(branch: int, fraction: float) -> str:
    return f"(on-components {fraction} (segment {branch}))"


def _catalogue(workload: Workload) -> arbor.catalogue:
    command = ["env", f"CXX=g++ {' '.join(FAST_FLAGS)}", "arbor-build-catalogue", "own", "."]
    folder = built("arbor", mechanism(workload, Options("cnexp"), for_arbor=True), command)
    return arbor.load_catalogue(folder / "own-catalogue.so")


class Members(arbor.recipe):  # type: ignore[misc]
    def __init__(self, workload: Workload) -> None:
        super().__init__()
        self.workload = workload
        self.morphology = arbor.morphology(_segments(workload.geometry))
        self.properties = arbor.neuron_cable_properties()
        self.properties.catalogue = _catalogue(workload)
        for ion in ("na", "k", "ca"):
            self.properties.unset_ion(ion)

    def num_cells(self) -> int:
        return self.workload.members

    def cell_kind(self, gid: int) -> arbor.cell_kind:
        return arbor.cell_kind.cable

    def global_properties(self, kind: arbor.cell_kind) -> arbor.cable_global_properties:
        return self.properties

    def probes(self, gid: int) -> list[Any]:
        # Only point neurons record V, and for them the whole-cell probe is cheaper than one at a location.
        return [arbor.cable_probe_membrane_voltage_cell("v")] if self.workload.record_v else []

    def decorate(self, decor: arbor.decor) -> None:
        """A subclass adds to the cell here."""

    def cell_description(self, gid: int) -> arbor.cable_cell:
        shape = self.workload.geometry
        own = {name: values[gid] for name, values in range_variables(self.workload).items()}
        decor = arbor.decor()
        decor.set_property(Vm=self.workload.membrane.initial * units.mV, rL=RA * units.Ohm * units.cm)
        decor.paint("(all)", arbor.density(SUFFIX, own))
        if not self.workload.is_point:
            decor.place(_location(*shape.electrode), arbor.i_clamp(self.workload.drive[gid] * units.nA))
        decor.place(_location(*shape.probe), arbor.threshold_detector(THRESHOLD * units.mV), "spikes")
        self.decorate(decor)
        policy = arbor.cv_policy_max_extent(shape.max_length * units.um)
        return arbor.cable_cell(self.morphology, decor, discretization=policy)


def _compartments(cell: arbor.cable_cell) -> int:
    """Control volumes that have an area. Arbor, like the others, adds one without at each fork."""
    volumes = arbor.cv_data(cell)
    return sum(any(c.dist > c.prox for c in volumes.cables(index)) for index in range(volumes.num_cv))


def prepare(workload: Workload, options: Options) -> Trial:
    if workload.hay_folder:
        raise Unavailable(NOT_RUN)
    recipe = Members(workload)
    context = arbor.context(threads=1)
    hints = {arbor.cell_kind.cable: arbor.partition_hint(cpu_group_size=GROUP_SIZE)}
    simulation = arbor.simulation(recipe, context, arbor.partition_load_balance(recipe, context, hints))
    simulation.record(arbor.spike_recording.local)
    dt = workload.dt * units.ms
    if workload.record_v:
        for member in range(workload.members):
            simulation.sample(member, "v", arbor.regular_schedule(dt))

    def run() -> float:
        simulation.reset()
        return seconds(partial(simulation.run, workload.duration * units.ms, dt))

    def spikes() -> list[Floats]:
        events = simulation.spikes()
        sources = events["source"]["gid"]
        return [np.sort(events["time"][sources == member]) for member in range(workload.members)]

    return Trial(run, spikes, _compartments(recipe.cell_description(0)))
