"""A membrane or a cell for small deviations from a steady state."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._steady.circuit import Circuit
from ..._steady.newton import Booleans
from ..._steady.small_signal import Complexes
from ...description.cell import Model, checked_model
from ...description.inputs import Input, checked_inputs
from ...description.location import Location, checked_location, checked_sites, is_site_list
from ...description.membrane import Membrane
from ...description.values import Floats, integer, series
from ...errors import ModelError
from ...simulation.capacity import check_memory
from ...simulation.state import State
from ..response import Response
from .modes import build_tree_matrix, compute_eigensystem, count_unstable_modes, find_leading_modes, find_slowest_modes
from .operating_point import OperatingPoint
from .paths import Paths
from .resonance import Resonance, complex_frequencies, peaks, require_finite
from .superposition import superposed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLOWEST = 6  # eigenvalues of a cable or a tree, unless more are asked for


def linearize(model: Model, about: ArrayLike | State | None = None) -> Linearization:
    """The equations of `model` for small deviations from rest, or from `about`.

    `about` is a potential (mV) at which the whole membrane is held, or a `State`, whose potentials are held.
    Either way a steady current does the holding, and all other states are at their steady values.
    """
    return Linearization(model, about)


class Linearization:
    """What `linearize` returns: dz/dt = `matrix` z + `forcing` input, for the deviations z of `names`.

    The axes of a batch come first in every result.
    """

    def __init__(self, model: Model, about: object) -> None:
        self._point = OperatingPoint(checked_model(model), about, {})
        self._is_tree = self._point.mesh.axis is not None
        self._unit = "kΩ·cm²" if isinstance(model, Membrane) else "MΩ"

    def __repr__(self) -> str:
        return f"<Linearization {self._point}: {', '.join(self.names)}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The variables: "v" (mV), and the states that have a time course, less one for each conserved sum."""
        names = self._point.dynamic_names
        if self._is_tree or not self._point.keeps_charge:
            return names
        return tuple(name for name in names if name != self._point.membranes[0].dynamics.fixed_by_charge)

    @property
    def state(self) -> State:
        """The steady state from which deviations are measured."""
        return self._point.state

    @property
    def stable(self) -> Booleans:
        """Whether every small deviation dies away."""
        return self._point.batched(self._stable)

    @property
    def matrix(self) -> Any:
        """The Jacobian, per ms, with rows and columns in the order of `names`.

        That of a cable or a tree is a SciPy sparse array, with each name's compartments one after another.
        """
        self._point.require_one_layout()
        if not self._is_tree:
            return self._point.batched(self._point.membranes[0].isolated_matrix()[:, 0])
        if self._point.shape:
            raise ModelError("a sparse matrix cannot hold a batch; linearize one member of it")
        return self._build_member_matrix(0)

    @property
    def forcing(self) -> Floats:
        """dz/dt for an input of 1 nA to a point neuron, or of 1 µA/cm² to a `Membrane`."""
        if self._is_tree:
            raise ModelError("on a cable or a tree the forcing depends on the location; see response and impedance")
        if self._point.keeps_charge:
            raise ModelError("the matrix is for a fixed charge, which an input changes; see response and impedance")
        forcing = np.zeros((self._point.count, len(self.names)))
        forcing[:, :1] = 1 / (self._point.membranes[0].cm * self._point.mesh.size)
        return self._point.batched(forcing)

    @property
    def eigenvalues(self) -> Complexes:
        """1/ms, by falling real part: all of a point neuron.

        Of a cable or a tree: every mode that grows, and then those nearest zero, to make at least six.
        """
        return self._eigensystem[0].copy()

    @property
    def eigenvectors(self) -> Complexes:
        """A column of length 1 for each of `eigenvalues`, with the rows of `matrix`."""
        return self._eigensystem[1].copy()

    def slowest(self, count: int) -> tuple[Complexes, Complexes]:
        """The `count` eigenvalues (1/ms) nearest zero, or all if there are fewer, and their eigenvectors."""
        self._point.require_one_layout()
        count = integer("count", count, 1, 1000)
        pairs = [find_slowest_modes(self._build_member_matrix(member), count) for member in range(self._point.count)]
        return self._stack_eigenpairs(pairs)

    def response(
        self, inputs: Input | Iterable[Input], t: ArrayLike, *, at: Location | list[Location] = None
    ) -> Response:
        """The deviations at the times `t` (ms) that `inputs` cause from t = 0, such as `["v"]` in mV.

        `inputs` and `at` are as for `simulate`, with any waveform but `Noise`, and results are shaped
        batch + sites + t. There is no time step. An unstable point is a `ModelError`.
        """
        locations, sites = checked_sites("at", at, self._point.model)
        paths = Paths(self._point, checked_inputs(self._point.model, inputs), locations)
        self._point.require_stable(self._stable, "response")
        return superposed(paths.drives, t, self._point.shape, sites, paths.names)

    def impedance(
        self, hz: ArrayLike, at: Location | list[Location] = None, to: Location | list[Location] = None
    ) -> Complexes:
        """The potential at `to` over a sinusoidal current at `at`: complex MΩ, or kΩ·cm² for a `Membrane`.

        Without `to` it is the input impedance. A list of locations adds an axis, so the shape is
        batch + at + to + hz. The phase is positive where the potential leads.
        """
        s = complex_frequencies(hz)
        sources, source_axis = checked_sites("at", at, self._point.model)
        targets, target_axis = checked_sites("to", to, self._point.model)
        targets = [] if to is None else targets
        size = self._point.count * len(sources) * max(len(targets), 1) * s.size
        check_memory("the impedance", 64 * size, "ask for fewer frequencies, locations or members at a time")
        circuit = self._point.circuit([*sources, *targets])
        frequencies = np.tile(s.ravel(), (self._point.count, 1))
        impedances = self._compute_impedances(circuit, frequencies, sources, targets)
        return self._point.batched(impedances.reshape(-1, *source_axis, *target_axis, *s.shape))

    def resonance(self, at: Location = None, to: Location = None) -> Resonance:
        """The peak of the impedance: its `.frequency` (Hz), `.impedance` and `.strength`.

        Where there is none, the answer is false and its text says so. An unstable point is a `ModelError`.
        """
        self._point.require_stable(self._stable, "resonance")
        at, to = checked_location(at), checked_location(at if to is None else to)
        circuit = self._point.circuit([at, to])

        def magnitude(hz: Floats) -> Floats:
            return np.abs(self._compute_impedances(circuit, complex_frequencies(hz), [at], [to])[:, 0])

        frequency, impedance, strength = map(self._point.batched, peaks(magnitude, self._point.count))
        return Resonance(frequency, impedance, strength, self._unit)

    def plot(
        self,
        ax: Axes | Iterable[Axes] | None = None,
        *,
        hz: ArrayLike | None = None,
        at: Location | list[Location] = None,
        to: Location | list[Location] = None,
    ) -> Axes:
        """Draw the Bode plot of `impedance`, by default from 0.1 to 1000 Hz. Returns the magnitude's axes.

        Given one `ax` it draws the magnitude alone, and given two the phase as well.
        """
        from ...plot.linear import bode

        hz = np.geomspace(0.1, 1000, 401) if hz is None else series("hz", hz, "Hz", "non-negative")
        impedance = self.impedance(hz, at, to)
        labels = [
            [f"{field} {location}" for location in checked_sites(field, given, self._point.model)[0]]
            for field, given in (("at", at), ("to", to))
            if is_site_list(given)
        ]
        return bode(hz, impedance, self._unit, ax, labels)

    def plot_eigenvalues(self, ax: Axes | None = None) -> Axes:
        """Draw `eigenvalues` in the complex plane."""
        from ...plot.linear import spectrum

        return spectrum(self.eigenvalues, ax)

    @functools.cached_property
    def _stable(self) -> Booleans:
        return self._point.circuit().is_stable() if self._is_tree else self._point.membranes[0].is_stable()[:, 0]

    @functools.cached_property
    def _eigensystem(self) -> tuple[Complexes, Complexes]:
        if not self._is_tree:
            return compute_eigensystem(self.matrix)
        self._point.require_one_layout()
        circuits = [self._point.circuit().rows(np.array([member])) for member in range(self._point.count)]
        unstable_counts = [
            0 if stable else count_unstable_modes(circuit)
            for circuit, stable in zip(circuits, self._stable, strict=True)
        ]
        count = max(_SLOWEST, *unstable_counts)
        return self._stack_eigenpairs(
            find_leading_modes(circuit, build_tree_matrix(circuit, self.names), unstable_count, count)
            for circuit, unstable_count in zip(circuits, unstable_counts, strict=True)
        )

    def _stack_eigenpairs(self, pairs: Iterable[tuple[Complexes, Complexes]]) -> tuple[Complexes, Complexes]:
        values, vectors = (self._point.batched(np.array(part)) for part in zip(*pairs, strict=True))
        return values, vectors

    def _build_member_matrix(self, member: int) -> Any:
        if self._is_tree:
            return build_tree_matrix(self._point.circuit().rows(np.array([member])), self.names)
        return self._point.patch(member, 0).isolated_matrix()

    def _compute_impedances(
        self, circuit: Circuit, s: Complexes, sources: list[Location], targets: list[Location]
    ) -> Complexes:
        """Return (members, pairs of locations, frequencies), for a row of `s` for each member.

        Without `targets`, each of `sources` is its own target.
        """
        # A cell of one compartment has one node for all locations.
        nodes = circuit.mesh.find_nodes(self._point.model, [*sources, *targets]).clip(0, len(circuit.mesh.parents) - 1)
        pairs = np.repeat(np.arange(len(s)), s.shape[1]), s.ravel()
        with np.errstate(all="ignore"):
            if targets:
                impedances = circuit.compute_transfer_impedances(*pairs, *np.split(nodes, [len(sources)]))
            else:
                impedances = circuit.compute_input_impedances(*pairs, nodes)
        require_finite(impedances.T, s.ravel(), str(self._point), self._point.keeps_charge)
        return impedances.reshape(*s.shape, -1).swapaxes(1, 2)
