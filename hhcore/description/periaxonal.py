"""The second cable of a myelinated axon."""

import math
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from .base import Description
from .fields import Number, PerCompartment, batch_shapes, plain_number
from .morphology import Morphology
from .regions import checked_by_region
from .values import batch_shape, number

LAYER_PREFIX = "periaxonal."  # of the flat names
LAYER_NAMES = tuple(LAYER_PREFIX + field for field in ("width", "conductance", "capacitance", "resistivity"))
PERIAXONAL_V = "periaxonal.v"  # as a state it is relative to the extracellular potential, and as a recording absolute


class PeriaxonalLayer(Description):
    """The periaxonal space between an axon's membrane and its myelin, together with that myelin.

    width, resistivity: the width (µm) and the resistivity (Ω·cm) of the space.
    conductance, capacitance: those of the myelin, in mS/cm² and µF/cm² of the axon's membrane. An infinite conductance
        holds the space at the extracellular potential, as at a node of Ranvier.
    """

    width: Number
    conductance: Number
    capacitance: Number
    resistivity: Number

    def __init__(
        self,
        width: ArrayLike | PerCompartment,
        conductance: ArrayLike | PerCompartment = math.inf,
        capacitance: ArrayLike | PerCompartment = 0.0,
        resistivity: ArrayLike | PerCompartment = 70.0,
    ) -> None:
        values = conductance.values if isinstance(conductance, PerCompartment) else conductance
        checked = number("PeriaxonalLayer conductance", values, "mS/cm²", "non-negative", unbounded=True)
        self._set(
            width=plain_number("PeriaxonalLayer width", width, "µm", "positive"),
            conductance=conductance if isinstance(conductance, PerCompartment) else checked,
            capacitance=plain_number("PeriaxonalLayer capacitance", capacitance, "µF/cm²", "non-negative"),
            resistivity=plain_number("PeriaxonalLayer resistivity", resistivity, "Ω·cm", "positive"),
        )
        batch_shape(batch_shapes(self._arguments()))


type Layers = PeriaxonalLayer | Mapping[str, PeriaxonalLayer | None]


def validate_layers(layers: object, morphology: Morphology) -> Layers | None:
    """Return None unless some region of `morphology` has a layer. A mapping need not cover all regions."""

    def validate_layer(field: str, layer: object) -> PeriaxonalLayer | None:
        if layer is None or isinstance(layer, PeriaxonalLayer):
            return layer
        raise ModelError(f"{field} must be a PeriaxonalLayer or None, got {brief(layer)}")

    if not isinstance(layers, Mapping):
        return validate_layer("periaxonal", layers)
    by_region = checked_by_region("periaxonal", {"all": None, **layers}, morphology, validate_layer)
    assert isinstance(by_region, Mapping)
    checked = MappingProxyType({name: x for name, x in by_region.items() if x or by_region["all"]})
    return checked if any(get_layer(checked, region) for region in np.unique(morphology.regions)) else None


def get_layer(layers: Layers | None, region: str) -> PeriaxonalLayer | None:
    return layers.get(region, layers.get("all")) if isinstance(layers, Mapping) else layers
