"""The derivatives of a run's constants with respect to flat names, as terms of a `LinearMap`."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .._backends.cpu.layout import Plan
from .._backends.cpu.stimulus import InputLayout
from .._discretization.cache import cache_by_key
from .._discretization.local_values import get_local_values
from .._discretization.mesh import Mesh, Region
from .._equations.receptors import GAIN, get_receptor_prefix
from .._ir.intrinsics import WEIGHT_CHANGE
from .._methods.parameters import DIFFUSION_RESISTANCES, DIFFUSION_VOLUMES, LAYER_KEYS, LINKS, SIZES
from ..description.cell import Cell, CoupledCell, Model
from ..description.fields import AREA, MEAN_DIAMETER, Number, PerCompartment
from ..description.inputs import ExtracellularInput, Synapse
from ..description.morphology import regions_named
from ..description.parameter_names import get_region_names, is_size
from ..description.periaxonal import LAYER_NAMES, LAYER_PREFIX
from ..description.values import Integers
from ..errors import ModelError
from .linear_map import LinearMap, SparseTerm
from .parameters import Parameters, is_waveform_parameter

INITIAL = "#initial"  # the name, among a region's values, of its membrane's initial potential
THRESHOLDS = ("cell", "#threshold")  # an array with an element for each compartment
FIRST_INDEX = np.zeros(1, dtype=np.int64)

# For each size parameter, its exponent in each constant that depends on it.
_EXPONENTS: dict[str, dict[Any, float]] = {
    "ra": {LINKS: -1},
    "length": {SIZES: 1, LINKS: -1, "distance": 1, AREA: 1},
    "diameter": {SIZES: 1, LINKS: 2, "diameter": 1, AREA: 1, MEAN_DIAMETER: 1},
    "area": {SIZES: 1, AREA: 1, MEAN_DIAMETER: 0.5},
}
# The same for each half of the volumes, and of the resistances, of a `DiffusionGeometry`.
_DIFFUSION_EXPONENTS = {"length": ((1, 1), (1, 1)), "diameter": ((2, 0), (-2, 0))}


def build_parameter_map(parameters: Parameters, plan: Plan, input_layout: InputLayout) -> LinearMap:
    """Return the map from the parameters, whose arrays have their flat names as keys, to the constants of `plan`."""
    entries = tuple([(name, flat) for name, values in parameters.entries.items() for flat in values])
    scopes, mesh_lengths = _find_scopes(parameters.model, plan.mesh, entries)
    lengths = mesh_lengths | {name: parameters.lengths.get(name, 1) for name in parameters.names}
    terms = [
        term
        for scope, (name, flat) in zip(scopes, entries, strict=True)
        for term in scope.create_terms(parameters.model, plan.mesh, parameters.entries[name][flat])
    ]
    if geometry := plan.mesh.diffusion:
        lengths |= {
            DIFFUSION_VOLUMES: geometry.volumes.shape[-1],
            DIFFUSION_RESISTANCES: geometry.resistances.shape[-1],
        }
    for name, item in parameters.input_owners.items():
        field = name.partition(".")[2]
        key, index, length = ("inputs", f"#{name}"), 0, 1
        if isinstance(item, Synapse):
            patch, index = input_layout.named_receptors[str(item.name)]
            key, length = (
                (f"receptors {patch}", _get_receptor_symbol(item, field)),
                len(plan.receptors[patch].group.nodes),
            )
        elif not is_waveform_parameter(item, field):
            if isinstance(item, ExtracellularInput):
                continue
            group, index = input_layout.inputs.positions[str(item.name)]
            key, length = (group, field), input_layout.inputs.arrays[group, field].shape[-1]
        lengths[key] = length
        terms.append(SparseTerm(key, FIRST_INDEX + index, name, FIRST_INDEX))
    if not (groups := [group for group, *_ in input_layout.inputs.list_extracellular()]):
        return LinearMap(lengths, [*terms])
    from .stimulation_terms import create_stimulation_terms

    lengths |= {key: len(plan.mesh.parents) for key in input_layout.inputs.arrays if key[0] in groups}  # type: ignore[index]
    active = {term.target for term in terms}
    return LinearMap(lengths, [*terms, *create_stimulation_terms(parameters, plan.mesh, input_layout.inputs, active)])


def _get_receptor_symbol(synapse: Synapse, field: str) -> str:
    if field == "weight":
        return (WEIGHT_CHANGE if synapse.receptor else GAIN).name
    return f"{get_receptor_prefix(synapse._receptor)}.{field}"


def _get_scope_key(model: Model, mesh: Mesh, entries: Hashable) -> Hashable:
    regions = [(region.system, region.compartments.tobytes()) for region in mesh.regions]
    return mesh.discretization, entries, *regions, *get_region_names(model)


@cache_by_key(_get_scope_key)
def _find_scopes(
    model: Model, mesh: Mesh, entries: tuple[tuple[str, str], ...]
) -> tuple[list["_Scope"], dict[Hashable, int]]:
    """Return the scope of each pair of a flat name and a key of `model.parameters`, and the lengths of the arrays."""
    lengths: dict[Hashable, int] = {LINKS: len(mesh.parents), SIZES: len(mesh.nodes), THRESHOLDS: len(mesh.nodes)}
    lengths |= dict.fromkeys(LAYER_KEYS.values(), len(mesh.parents))
    for index, region in enumerate(mesh.regions):
        lengths |= {(index, name): len(region.compartments) for name in (*region.values, INITIAL)}
    return [_Scope(model, mesh, name, flat) for name, flat in entries], lengths


class _Scope:
    """The compartments and links in which the flat name `name` has the value `model.parameters[flat]`."""

    def __init__(self, model: Model, mesh: Mesh, name: str, flat: str) -> None:
        prefix, _, field = flat.rpartition("/")
        self._name, self._field = name, field
        branch_mask = compartment_mask = np.ones(1, dtype=bool)
        if isinstance(model, Cell) and model.morphology:
            regions, requested = np.array(model.morphology.regions), name.rpartition("/")[0]
            flats = model._sizes() if is_size(flat) else [f"{region}/{field}" for region in get_region_names(model)]
            others = [x.partition("/")[0] for x in flats if x.endswith(f"/{field}") and x != flat]
            branch_mask = regions == prefix if prefix not in ("", "all") else ~np.isin(regions, others)
            if requested not in ("", "all"):
                branch_mask &= np.isin(regions, regions_named(requested, model.morphology))
            compartment_mask = branch_mask.repeat(model.branch_compartments)

        branches = mesh.nodes if isinstance(model, CoupledCell) else getattr(mesh.axis, "node_branches", mesh.nodes[:0])
        self._links = np.flatnonzero(branch_mask[branches] & (mesh.parents[: len(branches)] >= 0))
        self._compartments = np.flatnonzero(compartment_mask)
        selections = (np.flatnonzero(compartment_mask[region.compartments]) for region in mesh.regions)
        self._regions = {index: indices for index, indices in enumerate(selections) if len(indices)}
        if field in _EXPONENTS or (mesh.layer and field in LAYER_NAMES):
            targets: dict[Hashable, Integers] = {}
        elif field in ("coupling", "threshold"):
            targets = {LINKS: self._links} if field == "coupling" else {THRESHOLDS: self._compartments}
        else:
            targets = {(index, self._get_symbol(mesh.regions[index])): x for index, x in self._regions.items()}
        self._terms = [SparseTerm(key, indices, name, 0 * indices) for key, indices in targets.items()]

    def create_terms(self, model: Model, mesh: Mesh, value: Number) -> list[SparseTerm]:
        if mesh.layer and isinstance(model, Cell) and self._field in LAYER_NAMES:
            from .periaxonal_terms import create_layer_terms

            field = self._field.removeprefix(LAYER_PREFIX)
            return list(create_layer_terms(model, mesh, self._name, field, value, self._compartments))
        if self._field in _EXPONENTS:
            return list(self._create_size_terms(mesh, np.asarray(value)[..., None]))
        if not isinstance(value, PerCompartment):
            return self._terms
        if value.values.shape[-1] == len(self._compartments):  # the mesh may have merged them with others
            positions = (
                np.searchsorted(self._compartments, mesh.regions[i].compartments[x]) for i, x in self._regions.items()
            )
            return [term._replace(source_indices=x) for term, x in zip(self._terms, positions, strict=True)]
        fields = [(region.membrane._fields().get(self._field), region.compartments) for region in mesh.regions]
        groups = [group for other, group in fields if isinstance(other, PerCompartment) and other == value]
        indices = PerCompartment(np.arange(value.values.shape[-1]))
        elements = (get_local_values(self._name, indices, mesh.regions[x].compartments, groups) for x in self._regions)
        return [
            term._replace(source_indices=in_region[term.target_indices].astype(np.int64))
            for term, in_region in zip(self._terms, elements, strict=True)
        ]

    def _create_size_terms(self, mesh: Mesh, value: Any) -> Iterator[SparseTerm]:
        for constant, exponent in _EXPONENTS[self._field].items():
            arrays = {LINKS: (mesh.coupling, self._links), SIZES: (mesh.size, self._compartments)}
            targets = {constant: arrays[constant]} if constant in arrays else {}
            for index, indices in self._regions.items():
                if constant in mesh.regions[index].values:
                    targets[index, constant] = mesh.regions[index].values[constant], indices
            for key, (array, indices) in targets.items():
                yield SparseTerm(key, indices, self._name, 0 * indices, exponent * array[..., indices] / value)
        if mesh.diffusion and self._field in _DIFFUSION_EXPONENTS:
            geometry = (DIFFUSION_VOLUMES, mesh.diffusion.volumes), (DIFFUSION_RESISTANCES, mesh.diffusion.resistances)
            for (key, array), halves in zip(geometry, _DIFFUSION_EXPONENTS[self._field], strict=True):
                indices = np.arange(array.shape[-1])
                yield SparseTerm(
                    key, indices, self._name, 0 * indices, np.repeat(halves, len(indices) // 2) * array / value
                )

    def _get_symbol(self, region: Region) -> str:
        """The parameter of a dynamic concentration is its initial value, and a part may shadow the name of an ion."""
        if self._field == "initial":
            return INITIAL
        for name in (f"{initial}{shadowed}{self._field}" for initial in ("", "initial ") for shadowed in ("", "#")):
            if name in region.system.parameters or name in region.system.runtime_names:
                return name
        raise ModelError(f"{self._name} is not a number in some of the compartments that it covers")
