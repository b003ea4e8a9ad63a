"""The steady state about which a model is linearised. Members are numbered as in a flattened batch."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._discretization.mesh import build_mesh
from ..._steady.circuit import Circuit
from ..._steady.dynamics import dynamics_of
from ..._steady.members import chunks, mesh_rows, select_member_rows
from ..._steady.newton import Booleans
from ..._steady.resting import build_anchored_mesh, gather_region_values
from ..._steady.small_signal import Complexes, SmallSignal
from ..._steady.tree import region_values
from ...description.cell import Model
from ...description.kinetics import check_gate_values
from ...description.location import Location
from ...description.values import Floats, Integers, batch_shape, number
from ...errors import ModelError, brief
from ...formula.expression import evaluate_all
from ...simulation.rest import rest
from ...simulation.state import State, describe_structure

_MAX_CHUNK_SYSTEMS = 4096  # patches times frequencies


class OperatingPoint:
    """V is held where `about` says, by whatever steady current that takes, and all other states settle."""

    def __init__(self, model: Model, about: object, others: Mapping[str, tuple[int, ...]]) -> None:
        """`others` are the shapes of any further parameters of the batch."""
        if getattr(model, "periaxonal", None):
            raise ModelError("linearize does not support a cell with a periaxonal layer; use simulate")
        if names := build_mesh(model).diffusing_states:
            raise ModelError(f"linearize does not support diffusion, which {names[0]} has; use simulate")
        given = _validate_about(model, about)
        self.model = model
        self.shape = batch_shape({"model": model._shape, "about": given["v"].shape[:-1], **others})
        self.count = math.prod(self.shape)
        members = np.arange(self.count)
        self.mesh = mesh_rows(build_anchored_mesh(model), self.shape, members)
        given = {name: select_member_rows(array, self.shape, members) for name, array in given.items()}
        v = _collapse_columns(given["v"])
        self._v = np.broadcast_to(v, (self.count, v.shape[1]))

        self._settled = []
        for region in self.mesh.regions:
            dynamics, values = dynamics_of(region.system), region_values(self._v, region)
            if len(given) > 1:  # a State gives the conserved sums, and says which of several levels is meant
                states = {name: _collapse_columns(given[name][:, region.compartments]) for name in region.system.rates}
                values = dynamics.anchored(values, states)
            self._settled.append(dynamics.settled(values))
            check_gate_values(region.membrane._contents.conducting_gates, self._settled[-1])
        self.membranes = [
            SmallSignal.about(dynamics_of(region.system), values)
            for region, values in zip(self.mesh.regions, self._settled, strict=True)
        ]
        if not all(membrane.is_finite().all() for membrane in self.membranes):
            raise ModelError(f"the model's formulas have no finite value or slope {self}")

    def __str__(self) -> str:
        low, high = self._v.min(), self._v.max()
        return f"about {low:.6g} mV" if low == high else f"about {low:.6g} to {high:.6g} mV"

    @functools.cached_property
    def state(self) -> State:
        values = gather_region_values(self.mesh, self._settled, (self.count,))
        return State(describe_structure(self.model), {name: self.batched(array) for name, array in values.items()})

    @property
    def dynamic_names(self) -> tuple[str, ...]:
        """The variables that have a time course of their own."""
        return tuple(dict.fromkeys(name for membrane in self.membranes for name in membrane.names))

    @property
    def keeps_charge(self) -> bool:
        """Whether only an input changes the charge of the whole model, which then has an eigenvalue of zero."""
        return self.circuit().keeps_charge

    def observable_names(self, compartments: Iterable[int]) -> list[str]:
        """What can be observed in all of `compartments`."""
        regions = dict.fromkeys(self.mesh.region_indices[list(compartments)].tolist())
        first, *others = (self.mesh.regions[index].system.observables for index in regions)
        return [name for name in first if all(name in other for other in others)]

    def batched[Scalar: np.generic](self, array: NDArray[Scalar]) -> NDArray[Scalar]:
        """An array with a row for each member, with the batch's axes in place of the first."""
        return array.reshape(self.shape + array.shape[1:])[()]

    def circuit(self, locations: Sequence[Location] = ()) -> Circuit:
        """With a node exactly at each of `locations`."""
        mesh = self.mesh
        if locations and mesh.axis:
            mesh = mesh_rows(build_mesh(self.model, locations), self.shape, np.arange(self.count))
        return Circuit(mesh, self.membranes, self.count)

    def potential(self, member: int, compartment: int) -> float:
        return float(_get_entry(self._v, member, compartment))

    def patch(self, member: int, compartment: int) -> SmallSignal:
        region, column = self._find_region_column(compartment)
        return self.membranes[region].mapped(lambda array: _get_entry(array, member, column))

    def compute_readout(self, name: str, member: int, compartment: int) -> Floats:
        """Return the weights on a patch's dynamic variables that give the deviation of the observable `name`."""
        region, column = self._find_region_column(compartment)
        readout: Floats = self._linearize_observable(name, member, region, np.array([column]))[1][0]
        return readout

    def compute_gains(self, name: str, member: int, compartments: Integers, s: Complexes) -> Complexes:
        """Return the deviation of `name` per mV in each of `compartments`, at the complex frequencies `s` (1/ms)."""
        gains, regions = np.empty((len(compartments), len(s)), dtype=complex), self.mesh.region_indices[compartments]
        for region in np.unique(regions).tolist():
            indices = np.flatnonzero(regions == region)
            system = self.mesh.regions[region].system
            symbols = {*system.state_names, *system.required_symbols, *system.observables[name].symbols}
            if all(np.shape(self._settled[region].get(x))[-1:] in ((), (1,)) for x in symbols):  # one patch serves all
                gains[indices] = self._compute_patch_gains(name, member, region, np.zeros(1, dtype=np.int64), s)
                continue
            columns = self.mesh.regions[region].compartments.searchsorted(compartments[indices])
            for chunk in chunks(len(indices), _MAX_CHUNK_SYSTEMS // len(s)):
                gains[indices[chunk]] = self._compute_patch_gains(name, member, region, columns[chunk], s)
        return gains

    def _compute_patch_gains(self, name: str, member: int, region: int, columns: Integers, s: Complexes) -> Complexes:
        patches, readouts = self._linearize_observable(name, member, region, columns)
        matrices = patches.matrix()[:, None]
        resolvents = s[:, None, None] * np.eye(matrices.shape[-1] - 1) - matrices[..., 1:, 1:]
        states = np.linalg.solve(resolvents, matrices[..., 1:, :1])[..., 0]
        gains: Complexes = readouts[:, :1] + (states * readouts[:, None, 1:]).sum(axis=-1)
        return gains

    def _linearize_observable(
        self, name: str, member: int, region: int, columns: Integers
    ) -> tuple[SmallSignal, Floats]:
        """Return the patches at `columns` of a region, and a row of weights on the dynamic variables of each."""
        patches = self.membranes[region].mapped(lambda array: _get_entry(array, member, columns))
        dynamics, values = (
            patches.dynamics,
            {key: _get_entry(x, member, columns) for key, x in self._settled[region].items()},
        )
        observable = dynamics.closed(dynamics.system.observables[name])
        slopes = evaluate_all([dynamics.slope(observable, state) for state in dynamics.variables], values)
        return patches, patches.reduced(np.array(np.broadcast_arrays(*slopes, columns)[:-1], dtype=float)[None])[0].T

    def require_stable(self, stable: Booleans, what: str) -> None:
        if not stable.all():
            first = tuple(np.argwhere(~stable.reshape(self.shape))[0].tolist())
            subject = f"{np.sum(~stable)} of {self.count} members (first: {first}) are" if first else "the model is"
            raise ModelError(
                f"{subject} unstable {self}: small deviations do not die away, so there is no linear {what}. "
                "See the eigenvalues, or choose another point with about="
            )

    def require_one_layout(self) -> None:
        for membrane in self.membranes:
            for gate, tau in zip(membrane.dynamics.gates, membrane.tau, strict=True):
                if tau.any() and not tau.all():
                    raise ModelError(
                        f"{gate} is instantaneous in some members and not in others, so their matrices "
                        "differ in size; linearize the two kinds apart"
                    )

    def _find_region_column(self, compartment: int) -> tuple[int, int]:
        """Return its region, and its index among that region's compartments."""
        index = int(self.mesh.region_indices[compartment])
        return index, int(np.searchsorted(self.mesh.regions[index].compartments, compartment))


def _validate_about(model: Model, about: object) -> Mapping[str, Floats]:
    if about is None:
        about = rest(model)
    if isinstance(about, State):
        about._check_compatible(model)
        number("about: v", about["v"])
        return about._values
    if isinstance(about, Mapping | str) or hasattr(about, "state"):
        hint = "; pass its .state" if hasattr(about, "state") else ""
        raise ModelError(f"about must be a potential in mV or a State, got {brief(about)}{hint}")
    return {"v": np.asarray(number("about", about, "mV"))[..., None]}


def _collapse_columns(array: Floats) -> Floats:
    """One column, if all are alike."""
    return array[:, :1] if np.all(array == array[:, :1]) else array


def _get_entry(array: Any, member: int, column: int | Integers) -> Any:
    """Of an array whose last two axes are members and compartments, either of which may be shared."""
    array = np.atleast_2d(array)
    return array[..., min(member, array.shape[-2] - 1), np.minimum(column, array.shape[-1] - 1)]
