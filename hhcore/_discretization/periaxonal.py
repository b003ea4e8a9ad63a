"""The periaxonal layer of a cell as a second tree of resistors, on the nodes of its mesh."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..description.cell import Cell
from ..description.constants import HOLDING_CONDUCTANCE, OHM_CM_TO_MEGOHM_UM
from ..description.fields import Number, PerCompartment
from ..description.periaxonal import LAYER_PREFIX, get_layer
from ..description.values import Floats, Integers
from ..errors import ModelError
from .local_values import get_local_values

_WITHOUT_LAYER = {"width": 1.0, "conductance": np.inf, "capacitance": 0.0, "resistivity": 0.0}


class LinkParts(NamedTuple):
    """The link from a node to its parent lies in at most two compartments. Both arrays are shaped (2, nodes)."""

    compartments: Integers
    lengths: Floats  # µm


class LayerCircuit(NamedTuple):
    """The first three arrays are shaped batch + (nodes,)."""

    coupling: Floats  # along the layer to the parent, µS; 0 for the root, and in a branch without a layer
    conductance: Floats  # to the medium, µS; at most HOLDING_CONDUCTANCE
    capacitance: Floats  # to the medium, nF
    parts: LinkParts
    values: Mapping[str, Floats]  # each field of `PeriaxonalLayer`, and "resistance" (MΩ/µm), by compartment
    is_absent: NDArray[np.bool_]  # for each node, whether its link lies in a branch without a layer


def discretize_layer(
    cell: Cell,
    parents: Integers,
    nodes: Integers,
    region_compartments: Mapping[str, Integers],
    sizes: Floats,
    diameters: Floats,
    parts: LinkParts,
) -> LayerCircuit:
    """`nodes`, `sizes` and `diameters` are those of the compartments."""
    values = {field: _collect_values(cell, field, region_compartments) for field in _WITHOUT_LAYER}
    if np.any(((values["conductance"] == 0) & (values["capacitance"] == 0)).all(axis=-1)):
        raise ModelError("periaxonal: conductance and capacitance are 0 everywhere, so the potentials are undefined")
    cross_sections = np.pi * values["width"] * (diameters + values["width"])
    values["resistance"] = values["resistivity"] * OHM_CM_TO_MEGOHM_UM / cross_sections
    resistances = (values["resistance"][..., parts.compartments] * parts.lengths).sum(axis=-2)
    is_absent = (resistances.reshape(-1, len(parents))[0] == 0) & (parents >= 0)

    conductance, capacitance = (np.zeros((*values[x].shape[:-1], len(parents))) for x in ("conductance", "capacitance"))
    conductance[..., nodes] = np.minimum(values["conductance"] * sizes, HOLDING_CONDUCTANCE)
    conductance[..., is_absent] = conductance[..., parents[is_absent]] = HOLDING_CONDUCTANCE
    conductance[~_find_free_nodes(parents, nodes, conductance < HOLDING_CONDUCTANCE)] = HOLDING_CONDUCTANCE
    capacitance[..., nodes] = values["capacitance"] * sizes
    coupling = np.divide(1, resistances, out=np.zeros_like(resistances), where=resistances > 0)
    return LayerCircuit(coupling, conductance, capacitance, parts, values, is_absent)


def _find_free_nodes(parents: Integers, nodes: Integers, is_finite: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return where the layer is not held. A zero-area node is held if all the compartments around it are."""
    is_free, children = np.zeros_like(is_finite), np.arange(1, len(parents))
    is_free[..., nodes] = is_finite[..., nodes]
    sources, targets = np.append(children, parents[1:]), np.append(parents[1:], children)
    sources, targets = (x[~np.isin(targets, nodes)] for x in (sources, targets))
    while (is_reached := is_free[..., sources] & is_finite[..., targets] & ~is_free[..., targets]).any():
        np.logical_or.at(is_free.T, targets, is_reached.T)
    return is_free


def find_users(cell: Cell, field: str, value: Number, region_compartments: Mapping[str, Integers]) -> list[Integers]:
    """Return the compartments of each region whose layer has `value` in `field`, if that is a `PerCompartment`."""
    if not isinstance(value, PerCompartment):
        return []
    others = {region: getattr(get_layer(cell.periaxonal, region), field, None) for region in region_compartments}
    return [region_compartments[region] for region, x in others.items() if isinstance(x, PerCompartment) and x == value]


def _collect_values(cell: Cell, field: str, region_compartments: Mapping[str, Integers]) -> Floats:
    by_region = []
    for region, compartments in region_compartments.items():
        value: Number = getattr(get_layer(cell.periaxonal, region), field, _WITHOUT_LAYER[field])
        users = find_users(cell, field, value, region_compartments)
        by_region.append(get_local_values(LAYER_PREFIX + field, value, compartments, users))
    values = np.empty((*np.broadcast_shapes(*(x.shape[:-1] for x in by_region)), cell.compartments))
    for compartments, local_values in zip(region_compartments.values(), by_region, strict=True):
        values[..., compartments] = local_values
    return values
