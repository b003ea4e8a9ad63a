"""The way from the inputs of a point neuron, a cable or a tree to its deviations."""

import functools
from collections.abc import Sequence

import numpy as np

from ..._steady.circuit import compute_node_totals
from ..._steady.small_signal import Complexes
from ...description.inputs import Conductance, CurrentClamp, CurrentDensity, Input
from ...description.location import Location
from ...errors import ModelError
from .kernels import Kernel, from_matrix, from_transfer, opening_of_tree
from .operating_point import OperatingPoint
from .superposition import Drive


class Paths:
    """From `inputs` to the deviations at `locations`."""

    def __init__(self, point: OperatingPoint, inputs: Sequence[Input], locations: Sequence[Location]) -> None:
        electrodes = [item.at for item in inputs if isinstance(item, CurrentClamp | Conductance)]
        self._point, self._circuit = point, point.circuit([*locations, *electrodes])
        self._sites = self._circuit.mesh.find_sites(point.model, locations)
        self._openings: dict[int, float] = {}
        self.names = point.observable_names(site.compartment for site in self._sites)
        self.drives = [self._drive(item) for item in inputs]

    def _drive(self, item: Input) -> Drive:
        if isinstance(item, CurrentDensity):
            return Drive(item.waveform, functools.partial(self._kernels, None))
        if not isinstance(item, CurrentClamp | Conductance):
            raise ModelError(
                f"a linear response takes CurrentDensity, CurrentClamp and Conductance; "
                f"simulate a {type(item).__name__}"
            )
        site, waveform = self._circuit.mesh.find_site(self._point.model, item.at), item.waveform
        if isinstance(item, Conductance):  # to first order, a current with the steady driving force
            v = [self._point.potential(member, site.compartment) for member in range(self._point.count)]
            waveform = waveform * (item.reversal - self._point.batched(np.array(v)))
        return Drive(waveform, functools.partial(self._kernels, site.near))

    def _kernels(self, node: int | None, name: str, member: int, duration: float) -> list[Kernel]:
        """For 1 nA into `node`, or for 1 µA/cm² everywhere."""
        circuit = self._circuit.rows(np.array([member]))
        mesh = circuit.mesh
        if node is None:
            currents = compute_node_totals(mesh, [1.0] * len(mesh.regions), 1)[0].real
        else:
            currents = 1.0 * (np.arange(len(mesh.parents)) == node)

        if not mesh.axis:
            patch = self._point.patch(member, 0)
            readout = self._point.compute_readout(name, member, 0) * currents[0] / (patch.cm * mesh.size[0, 0])
            readouts = np.tile(readout, (len(self._sites), 1))
            return [from_matrix(patch.matrix(), readouts, duration, circuit.keeps_charge)]

        def transfer(s: Complexes) -> Complexes:
            nodes = [site.near if name == "v" else mesh.nodes[site.compartment] for site in self._sites]
            potentials = circuit.compute_potentials(np.zeros(len(s), dtype=np.int64), s, currents, nodes).T
            if name == "v":
                return potentials
            return potentials * self._point.compute_gains(
                name, member, np.array([x.compartment for x in self._sites]), s
            )

        if member not in self._openings:
            self._openings[member] = opening_of_tree(circuit)
        return [from_transfer(transfer, self._openings[member], duration)]
