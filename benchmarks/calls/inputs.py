"""The seeded models, results and files that the public calls are timed on. No other benchmark uses them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks.isolation import REPOSITORY

_NEUROML_CHANNELS = REPOSITORY / "tests" / "neuroml" / "files" / "squid.channels.nml"
_NEUROML_CELL = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="tree">
<include href="channels.nml"/>
<cell id="tree"><morphology id="shape">
<segment id="0"><proximal x="0" y="0" z="0" diameter="9"/><distal x="9" y="0" z="0" diameter="9"/></segment>
{segments}
</morphology>
<biophysicalProperties id="biophysics"><membraneProperties>
<channelDensity id="k_all" ionChannel="k" ion="k" condDensity="30 mS_per_cm2" erev="-77 mV"/>
<channelDensity id="leak_all" ionChannel="leak" ion="non_specific" condDensity="0.3 mS_per_cm2" erev="-55 mV"/>
<specificCapacitance value="1 uF_per_cm2"/><initMembPotential value="-65 mV"/><spikeThresh value="0 mV"/>
</membraneProperties><intracellularProperties><resistivity value="0.1 kohm_cm"/></intracellularProperties>
</biophysicalProperties></cell></neuroml>"""
_LEMS_EXPERIMENT = """<Lems><Target component="run"/><Include file="tree.nml"/>
<network id="net" type="networkWithTemperature" temperature="12 degC">
<population id="cells" component="tree" size="1"/></network>
<Simulation id="run" length="10 ms" step="0.025 ms" target="net">
<OutputFile id="out" fileName="tree.dat"><OutputColumn id="v" quantity="cells[0]/v"/></OutputFile>
</Simulation></Lems>"""


@dataclass(frozen=True)
class Inputs:
    """The small or the large input of each kind. Each is built when it is first read."""

    is_large: bool
    directory: Path

    def select[T](self, small: T, large: T) -> T:
        return large if self.is_large else small

    def create_generator(self) -> np.random.Generator:
        return np.random.default_rng(27)

    def create_sweep(self, member_count: int) -> hh.Membrane:
        """Return the Connor-Stevens membrane; the large input has `member_count` A-type conductances."""
        return hh.models.connor_stevens().replace({"a.gbar": self.select(45.0, np.linspace(20, 60, member_count))})

    def create_cell(self, branch_count: int) -> hh.Cell:
        """Return a random tree with about five compartments on each branch; the small input has five branches."""
        generator, count = self.create_generator(), self.select(5, branch_count)
        parents = [-1, *(int(generator.integers(index // 2, index)) for index in range(1, count))]
        lengths, diameters = generator.uniform(20, 70, count), 4 / np.arange(1, count + 1) ** 0.25
        morphology = hh.Morphology.from_branches(parents, lengths, diameters)
        return hh.Cell(morphology, hh.models.connor_stevens(), max_length=10)

    def create_network(self) -> hh.Network:
        size, cell = self.select(20, 2000), hh.Cell.point(hh.models.wang_buzsaki(), area=1000)
        populations: dict[str, Any] = {
            "cells": hh.Population(cell, size),
            "drive": hh.PoissonSource(size, 20),
            "cue": hh.SpikeSource([[1.0, 7.0]] * size),
        }
        options: dict[str, Any] = {"weight": 2e-4, "delay": 1, "indegree": self.select(5, 100)}
        ring = np.arange(size - 1), np.arange(1, size)
        connections: list[Any] = [
            hh.Projection("drive", "cells", hh.Receptor(3), learning=hh.STDP(1e-6, 1e-6, 1e-3), **options),
            hh.Projection("cue", "cells", hh.Receptor(3, plasticity=hh.Plasticity(0.5, 100)), **options),
            hh.Projection("cells", "cells", hh.Graded("1 / (1 + exp(-v_pre / 2))", 8, -75), weight=1e-4, pairs=ring),
            hh.GapJunction("cells", "cells", pairs=ring, conductance=1e-4, name="gap"),
        ]
        return hh.Network(populations, connections)

    def write_text(self, name: str, text: str) -> Path:
        (path := self.directory / name).write_text(text)
        return path

    @cached_property
    def cell(self) -> hh.Cell:
        return self.create_cell(1000)

    @cached_property
    def result(self) -> hh.Result:
        """One trace of 1,001 samples, or 100 traces of 10,001."""
        step = hh.CurrentDensity(hh.Step(self.select(15.0, np.linspace(5, 25, 100)), 10))
        return hh.simulate(hh.models.connor_stevens(), step, duration=self.select(100, 1000), every=0.1)

    @cached_property
    def cable_result(self) -> hh.Result:
        cable = hh.Cell.cable(hh.models.traub_miles(), 2000, 2, compartments=self.select(20, 1000))
        return hh.simulate(cable, hh.CurrentClamp(0.3, at=0), duration=20, at="all")

    @cached_property
    def clamp_result(self) -> Any:
        voltage = np.linspace(-80, 40, self.select(5, 100))
        return hh.step_family(hh.models.connor_stevens(), -70, voltage=voltage)

    @cached_property
    def sweeps_file(self) -> Path:
        """The traces of `result`, as text."""
        rows = np.vstack([self.result.t, self.result.v]).T
        header = ",".join(["Time (ms)", *(f"Sweep {index} (mV)" for index in range(1, rows.shape[1]))])
        np.savetxt(path := self.directory / "sweeps.csv", rows, "%.4f", ",", header=header, comments="")
        return path

    @cached_property
    def sample_points(self) -> list[tuple[int, float, float, float]]:
        """The index of the parent and the position (µm) of each of 100 or 100,000 points of a reconstruction."""
        generator, points = self.create_generator(), [(-1, 0.0, 0.0, 0.0)]
        for index, offset in enumerate(generator.normal(0, 1, (self.select(99, 99_999), 3)).tolist()):
            parent = index if index % 25 else int(generator.integers(index + 1))
            _, x, y, z = points[parent]
            points.append((parent, x + offset[0], y + offset[1], z + offset[2]))
        return points

    @cached_property
    def swc_file(self) -> Path:
        rows = [
            f"{index + 1} 3 {x:.3f} {y:.3f} {z:.3f} 0.6 {parent + 1}"
            for index, (parent, x, y, z) in enumerate(self.sample_points)
        ]
        return self.write_text("tree.swc", "\n".join(["1 1 0 0 0 0.8 -1", *rows[1:]]))

    @cached_property
    def neuroml_file(self) -> Path:
        """The first 5,000 of `sample_points`, as segments."""
        segments = (
            f'<segment id="{index}"><parent segment="{parent}"/>'
            f'<distal x="{x}" y="{y}" z="{z}" diameter="1"/></segment>'
            for index, (parent, x, y, z) in enumerate(self.sample_points[1:5000], 1)
        )
        self.write_text("channels.nml", _NEUROML_CHANNELS.read_text())
        return self.write_text("tree.nml", _NEUROML_CELL.format(segments="\n".join(segments)))

    @cached_property
    def lems_file(self) -> Path:
        return self.write_text("experiment.xml", _LEMS_EXPERIMENT.replace("tree.nml", self.neuroml_file.name))

    @cached_property
    def nmodl_file(self) -> Path:
        """A channel with 2 or 40 gates."""
        gates = [f"x{index}" for index in range(self.select(2, 40))]
        steady = [f"1 / (1 + exp(-(v + {index + 20}) / 9))" for index in range(len(gates))]
        lines = [
            "NEURON { SUFFIX slow USEION k READ ek WRITE ik RANGE gbar }",
            "PARAMETER { gbar = 0.001 }",
            "ASSIGNED { v ek ik }",
            f"STATE {{ {' '.join(gates)} }}",
            f"BREAKPOINT {{ SOLVE states METHOD cnexp  ik = gbar * ({' + '.join(gates)}) * (v - ek) }}",
            "INITIAL {",
            *(f"{gate} = {value}" for gate, value in zip(gates, steady, strict=True)),
            "}\nDERIVATIVE states {",
            *(f"{gate}' = ({value} - {gate}) * cosh(v / 40) / 5" for gate, value in zip(gates, steady, strict=True)),
            "}",
        ]
        return self.write_text("slow.mod", "\n".join(lines))
