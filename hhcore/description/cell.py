"""Membranes on geometry."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief, unknown_name
from .base import Description, _hashable, batch_text, call_text, defaults_of, shortened
from .channel import Channel
from .division import count_compartments
from .fields import Number, PerCompartment, batch_shapes
from .geometry import Segments, normalize_vectors
from .ion import Ion
from .mechanism import Mechanism
from .membrane import Membrane, initial_values, unknown_parameter
from .morphology import DENDRITE, Morphology, regions_named
from .part import chosen
from .periaxonal import LAYER_PREFIX, PERIAXONAL_V, Layers, PeriaxonalLayer, get_layer, validate_layers
from .pool import Pool
from .regions import as_mapping, by_prefix, checked_by_region, in_region
from .values import (
    Floats,
    Integers,
    Sign,
    Value,
    batch_shape,
    identifier,
    integer,
    mapping,
    number,
    read_only,
    validate_directions,
    validate_vectors,
)

_DRAWN_SIZE = 20.0  # µm: the length and diameter of each branch in the morphology of a `CoupledCell`
_SIZES = ("ra", "area", "length", "diameter")
_DEFAULT_PLACEMENT = {"direction": [1, 0, 0], "origin": [0, 0, 0]}


class Cell(Description):
    """A neuron with a size: a `membrane` on a `morphology`, divided into compartments.

    membrane, ra: the membrane and the axial resistivity (Ω·cm). Each is one value for the whole cell, or a mapping from
        regions: "soma", "axon", "basal", "apical", "dendrite" for the last two, an SWC type number, and "all" for the
        remaining regions.
    max_length, compartments: the greatest length of a compartment (µm), or the number of compartments, for all branches
        or for each. By default each branch is divided by the d-lambda rule.
    periaxonal: a `PeriaxonalLayer`, or a mapping from regions to their layers.
    """

    morphology: Morphology | None
    membrane: Membrane | Mapping[str, Membrane]
    ra: Value | Mapping[str, Value]
    branch_compartments: Integers  # how many compartments each branch has
    periaxonal: Layers | None = None
    _shape: tuple[int, ...]
    _stretch: Value = 1.0  # these two scale the morphology for each member of a batch
    _widen: Value = 1.0
    _has_default_division = False  # by the d-lambda rule, which `replace` then applies again

    def __init__(
        self,
        morphology: Morphology,
        membrane: Membrane | Mapping[Any, Membrane],
        ra: ArrayLike | Mapping[Any, ArrayLike] = 100.0,
        max_length: float | None = None,
        *,
        compartments: ArrayLike | None = None,
        periaxonal: PeriaxonalLayer | Mapping[Any, PeriaxonalLayer | None] | None = None,
    ) -> None:
        if not isinstance(morphology, Morphology):
            raise ModelError(
                f"a Cell needs a Morphology first, got {brief(morphology)}; "
                "see read_morphology, Cell.point and Cell.cable"
            )
        self._set(
            morphology=morphology,
            membrane=checked_by_region("membrane", membrane, morphology, _membrane),
            ra=checked_by_region("ra", ra, morphology, lambda field, value: number(field, value, "Ω·cm", "positive")),
            periaxonal=validate_layers(periaxonal, morphology),
        )
        if self.periaxonal and any("periaxonal" in membrane for membrane in membranes_of(self)):
            raise ModelError("a cell with periaxonal= cannot have a channel or pool named 'periaxonal'; rename that")
        self._set(_shape=self._batch_shape())
        self._set(branch_compartments=count_compartments(morphology, self.membrane, self.ra, max_length, compartments))
        self._set(_has_default_division=max_length is None and compartments is None)

    @staticmethod
    def point(membrane: Membrane, area: ArrayLike) -> Cell:
        """Return an isopotential neuron with `area` µm² of membrane."""
        return PointCell(membrane, area)

    @staticmethod
    def cable(
        membrane: Membrane,
        length: ArrayLike,
        diameter: ArrayLike,
        ra: ArrayLike = 100.0,
        compartments: int | None = None,
        *,
        direction: ArrayLike = (1, 0, 0),
        origin: ArrayLike = (0, 0, 0),
    ) -> Cell:
        """Return a cylinder with sealed ends. `length` and `diameter` are in µm, and `ra` is in Ω·cm.

        By default it is divided by the d-lambda rule. It starts at `origin` (µm) and runs along `direction`. In those
        two, any axes before the last form a batch.
        """
        return Cable(membrane, length, diameter, ra, compartments, direction=direction, origin=origin)

    @staticmethod
    def coupled(
        membranes: Mapping[str, Membrane],
        area: ArrayLike | Mapping[str, ArrayLike],
        coupling: ArrayLike | Mapping[str, ArrayLike],
        *,
        parents: Mapping[str, str] | None = None,
    ) -> Cell:
        """Return a cell of isopotential compartments. `membranes` maps their names, in order, to their membranes.

        Each compartment is attached to the previous one, or to the earlier one that `parents` maps it to. `area` (µm²)
        and `coupling`, the conductance to the parent (µS), are each one value for all compartments or a mapping by
        name. Compartment i is at the location (i, 0.5).
        """
        return CoupledCell(membranes, area, coupling, parents=parents)

    @property
    def area(self) -> Value:
        """The membrane area, µm²."""
        assert self.morphology
        return self.morphology.area * self._stretch * self._widen

    @functools.cached_property
    def compartments(self) -> int:
        """The number of compartments."""
        return int(self.branch_compartments.sum())

    @property
    def parameters(self) -> dict[str, Number]:
        """The parameters of the cell by flat name: "na.gbar", or "soma/na.gbar" if the regions differ."""
        named: dict[str, Number] = dict(self._sizes())
        for prefix, membrane in by_prefix(self.membrane).items():
            named |= {prefix + name: value for name, value in membrane.parameters.items()}
        return named

    def get_geometry(self) -> dict[str, Floats]:
        """Return the keywords of `lfpykit.CellGeometry`, in µm, with batch axes first if the geometry has any.

        `x`, `y` and `z` have the start and the end of each compartment, and `d` the diameter at its centre.
        """
        starts, ends, diameters = get_segments(self, "get_geometry")
        shape = np.broadcast_shapes(starts.shape[:-1], diameters.shape)
        points = np.broadcast_to(np.stack([starts, ends], axis=-1), (*shape, 3, 2))
        coordinates = {name: points[..., axis, :].copy() for axis, name in enumerate("xyz")}
        return coordinates | {"d": np.broadcast_to(diameters, shape).copy()}

    def replace(self, changes: Mapping[str, object]) -> Self:
        """Return a cell with the values that `changes` gives for some flat names. An array makes a batch.

        "na.gbar" changes every region that has the channel, and "soma/na.gbar" changes one region. The default division
        into compartments is recomputed for a new length, diameter, ra or cm, unless the cell has a `PerCompartment`. A
        division that was given explicitly is kept.
        """
        changes = {str(name): value for name, value in mapping("replace", changes).items()}
        sizes = {name: changes.pop(name) for name in _SIZES if name in changes and name in self._arguments()}
        cell = fix_division(self) if _has_per_compartment(changes) else self
        cell = cell._with(**sizes) if sizes else cell
        is_of_layer = (name for name in changes if self.periaxonal and name.rpartition("/")[2].startswith(LAYER_PREFIX))
        for name in sorted(is_of_layer, key=lambda x: ("/" in x, not x.startswith(("all/", f"{DENDRITE}/")))):
            cell = cell._with_layer_changed(name, changes.pop(name))
        cell = cell._with_membranes_changed({n: x for n, x in changes.items() if "/" not in n})
        by_spelling: dict[str, dict[str, object]] = {}
        for name in (name for name in changes if "/" in name):
            spelling, _, field = name.partition("/")
            by_spelling.setdefault(spelling, {})[field] = changes[name]
        return cell._with_regions_changed(by_spelling) if by_spelling else cell

    def add(self, *parts: Channel | Mechanism | Pool | Ion, region: str | int | None = None) -> Self:
        """Return a cell that also has these channels, mechanisms, pools or ions, in `region` or everywhere."""
        return self._with_membranes(lambda membrane: membrane.add(*parts), region)

    def remove(self, *names: str, region: str | int | None = None) -> Self:
        """Return a cell without the named channels, mechanisms or pools, in `region` or everywhere."""
        reached = membranes_of(self) if region is None else [in_region(self.membrane, x) for x in self._regions(region)]
        for name in names:
            if not any(name in membrane for membrane in reached):
                raise unknown_name("channel or pool", name, {flat for x in reached for flat, _ in x._parts})
        return self._with_membranes(lambda x: x.remove(*(name for name in names if name in x)), region)

    def __repr__(self) -> str:
        size = f"{self.compartments} compartment{'s' * (self.compartments > 1)}"
        regions = "; ".join(f"{region}: {x._outline}" for region, x in as_mapping(self.membrane).items())
        shape = f"{self.morphology!r} " if type(self) is Cell else ""
        return f"<Cell of {size}{batch_text(self._shape, self._batched)}: {shape}{shortened(regions, 1200)}>"

    def _call_or_outline(self, callee: str) -> str:
        call = call_text(callee, self._fixed_arguments, {})
        return Cell.__repr__(self) if self._shape or "<Membrane" in call or " ..." in call else call

    @property
    def _batched(self) -> list[str]:
        """The flat names that make it a batch, without their regions."""
        own = (name.rpartition("/")[2] for name, shape in batch_shapes(self._sizes()).items() if shape)
        return list(dict.fromkeys([*own, *(name for membrane in membranes_of(self) for name in membrane._batched)]))

    def _with_membranes(self, change: Callable[[Membrane], Membrane], region: str | int | None) -> Self:
        membranes = as_mapping(self.membrane)
        if region is not None:
            own = {name: change(in_region(self.membrane, name)) for name in self._regions(region)}
            return self._with(membrane={**membranes, **own})
        changed = {name: change(membrane) for name, membrane in membranes.items()}
        return self._with(membrane=changed if isinstance(self.membrane, Mapping) else changed["all"])

    def _with(self, **changes: object) -> Self:
        if self._has_default_division and _has_per_compartment([self.membrane, changes.get("membrane"), self._sizes()]):
            changes = {"compartments": self._counts_argument} | changes
        return super()._with(**changes)

    @functools.cached_property
    def _key(self) -> Hashable:
        """Cells with equal compartment counts are equal, whichever rule gave those counts."""
        return _hashable(self._fixed_arguments)

    @functools.cached_property
    def _geometry_key(self) -> Hashable:
        """Equal for cells that differ only in their membranes."""
        return type(self).__name__, self.morphology, self.branch_compartments.tobytes(), _hashable(self._sizes())

    def _compute_segments(self) -> Segments:
        assert self.morphology
        return self.morphology._compute_segments(self.branch_compartments)

    @property
    def _counts_argument(self) -> Integers | int:
        """The value of `compartments` that gives this cell's division."""
        return self.branch_compartments

    @property
    def _fixed_arguments(self) -> dict[str, Any]:
        return self._arguments() | ({"compartments": self._counts_argument} if self._has_default_division else {})

    def _arguments(self) -> dict[str, Any]:
        membrane, ra, layers = (
            dict(x) if isinstance(x, Mapping) else x for x in (self.membrane, self.ra, self.periaxonal)
        )
        return {
            "morphology": self.morphology,
            "membrane": membrane,
            "ra": ra,
            "compartments": None if self._has_default_division else self._counts_argument,
        } | ({"periaxonal": layers} if layers else {})

    def _sizes(self) -> Mapping[str, Number]:
        """Return the numbers that the mesh depends on, by flat name."""
        by_region: dict[str, Value] = by_prefix(self.ra)
        sizes: dict[str, Number] = {f"{prefix}ra": value for prefix, value in by_region.items()}
        layers: dict[str, PeriaxonalLayer | None] = by_prefix(self.periaxonal)
        for prefix, layer in layers.items():
            sizes |= {prefix + LAYER_PREFIX + name: x for name, x in layer._arguments().items()} if layer else {}
        return sizes

    def _with_layer_changed(self, name: str, value: object) -> Self:
        spelling, _, field = name.rpartition("/")
        layers, field = dict(as_mapping(self.periaxonal)), field.removeprefix(LAYER_PREFIX)
        regions = self._regions(spelling) if spelling not in ("", "all") else [spelling] if spelling else layers
        selected = {region: layer for region in regions if (layer := get_layer(layers, region))}
        if not selected or field not in defaults_of(PeriaxonalLayer):
            raise unknown_parameter(name, self.parameters)
        layers |= {region: layer._with(**{field: value}) for region, layer in selected.items()}
        return self._with(periaxonal=layers if spelling or isinstance(self.periaxonal, Mapping) else layers["all"])

    def _with_membranes_changed(self, changes: Mapping[str, object]) -> Self:
        if not changes:
            return self
        if strangers := set(changes).difference(*(membrane._replaceable for membrane in membranes_of(self))):
            raise unknown_parameter(min(strangers), self.parameters)
        return self._with_membranes(lambda membrane: membrane.replace(chosen(changes, membrane._replaceable)), None)

    def _with_regions_changed(self, by_spelling: Mapping[str, dict[str, object]]) -> Self:
        """The changes of a narrower region override those of a wider one."""
        selections = {spelling: self._regions(spelling) for spelling in by_spelling}
        ra: dict[str, object] = dict(as_mapping(self.ra))
        membranes, arguments = dict(as_mapping(self.membrane)), dict[str, object]()
        for spelling in sorted(by_spelling, key=lambda x: (x != "all", x != DENDRITE, "[" in x)):
            regions, changes = selections[spelling], by_spelling[spelling]
            if "ra" in changes:
                if spelling == "all" and spelling not in ra:
                    raise unknown_name("region", spelling, ra)
                ra |= dict.fromkeys(regions, changes.pop("ra"))
                arguments["ra"] = ra
            fallback = membranes.get("all")
            selected = {x: membranes.get(x) or fallback or in_region(self.membrane, x) for x in regions if changes}
            for region, membrane in selected.items():
                unknown_names = changes.keys() - membrane._replaceable
                if "[" in region:  # a name for several indexed regions changes those that have the parameter
                    unknown_names = {
                        x for x in unknown_names if not any(x in y._replaceable for y in selected.values())
                    }
                if unknown_names:
                    valid_names = (f"{region}/{name}" for name in membrane.parameters)
                    raise unknown_parameter(f"{region}/{min(unknown_names)}", valid_names)
                membranes[region] = membrane.replace(chosen(changes, membrane._replaceable))
                arguments["membrane"] = membranes
        return self._with(**arguments)

    def _regions(self, spelling: object) -> list[str]:
        """Those that one name stands for."""
        if isinstance(self, Cable) or not self.morphology:
            raise ModelError(f"{spelling!r}: a point neuron or a cable has no regions")
        known = self.morphology._region_aliases, as_mapping(self.membrane), as_mapping(getattr(self, "ra", {}))
        if not (found := [x for x in regions_named(spelling, self.morphology) if any(x in names for names in known)]):
            raise unknown_name("region", spelling, dict.fromkeys(name for names in known for name in names))
        return found

    def _batch_shape(self) -> tuple[int, ...]:
        membranes = {f"{prefix}membrane": m._shape for prefix, m in by_prefix(self.membrane).items()}
        return batch_shape(membranes | batch_shapes(self._sizes()))


class PointCell(Cell):
    """What `Cell.point` returns."""

    membrane: Membrane
    _area: Value

    def __init__(self, membrane: Membrane, area: ArrayLike) -> None:
        self._set(
            morphology=None,
            membrane=_membrane("membrane", membrane),
            _area=number("area", area, "µm²", "positive"),
            branch_compartments=read_only(np.ones(1, dtype=np.int64)),
        )
        self._set(_shape=self._batch_shape())

    @property
    def area(self) -> Value:
        return self._area

    def __repr__(self) -> str:
        return self._call_or_outline("Cell.point")

    def _arguments(self) -> dict[str, Any]:
        return {"membrane": self.membrane, **self._sizes()}

    def _sizes(self) -> dict[str, Value]:
        return {"area": self._area}


class Cable(Cell):
    """What `Cell.cable` returns. Its `morphology` runs along +x, so that the mesh is independent of the placement."""

    membrane: Membrane
    ra: Value
    length: Value
    diameter: Value
    direction: Floats
    origin: Floats

    def __init__(
        self,
        membrane: Membrane,
        length: ArrayLike,
        diameter: ArrayLike,
        ra: ArrayLike = 100.0,
        compartments: int | None = None,
        *,
        direction: ArrayLike = (1, 0, 0),
        origin: ArrayLike = (0, 0, 0),
    ) -> None:
        self._set(direction=validate_directions("direction", direction), origin=validate_vectors("origin", origin))
        length, diameter = (
            number("length", length, "µm", "positive"),
            number("diameter", diameter, "µm", "positive"),
        )
        longest, thinnest = float(np.max(length)), float(np.min(diameter))
        self._set(length=length, diameter=diameter, _stretch=length / longest, _widen=diameter / thinnest)
        super().__init__(
            Morphology.from_branches([-1], longest, thinnest),
            _membrane("membrane", membrane),
            number("ra", ra, "Ω·cm", "positive"),
            compartments=None if compartments is None else integer("compartments", compartments, 1),
        )

    def __repr__(self) -> str:
        return self._call_or_outline("Cell.cable")

    @property
    def _counts_argument(self) -> int:
        return self.compartments

    def _arguments(self) -> dict[str, Any]:
        compartments = None if self._has_default_division else self._counts_argument
        placement = {"direction": self.direction, "origin": self.origin}
        placement = {name: x for name, x in placement.items() if x.tolist() != _DEFAULT_PLACEMENT[name]}
        return {"membrane": self.membrane, **self._sizes(), "compartments": compartments, **placement}

    def _batch_shape(self) -> tuple[int, ...]:
        placement = {"direction": self.direction.shape[:-1], "origin": self.origin.shape[:-1]}
        return batch_shape({"the cable's other numbers": super()._batch_shape()} | placement)

    def _compute_segments(self) -> Segments:
        distances = np.asarray(self.length)[..., None] * np.linspace(0, 1, self.compartments + 1)
        points = self.origin[..., None, :] + distances[..., None] * normalize_vectors(self.direction)[..., None, :]
        diameters = np.asarray(self.diameter)[..., None] * np.ones(self.compartments)
        return Segments(points[..., :-1, :], points[..., 1:, :], diameters)

    def _sizes(self) -> dict[str, Value]:
        return {"length": self.length, "diameter": self.diameter, "ra": self.ra}


class CoupledCell(Cell):
    """What `Cell.coupled` returns. Its `morphology` is a sketch, with a branch and a region for each compartment."""

    morphology: Morphology
    membrane: Mapping[str, Membrane]
    coupling: Value | Mapping[str, Value]
    parents: Mapping[str, str]
    _area: Value | Mapping[str, Value]

    def __init__(
        self,
        membranes: Mapping[str, Membrane],
        area: ArrayLike | Mapping[str, ArrayLike],
        coupling: ArrayLike | Mapping[str, ArrayLike],
        *,
        parents: Mapping[str, str] | None = None,
    ) -> None:
        names = [identifier("a compartment's name", name) for name in mapping("membranes", membranes)]
        if len(names) < 2:
            raise ModelError(f"Cell.coupled needs two or more compartments, got {len(names)}; see Cell.point")
        joined = _checked_parents(parents, names)
        indices = [-1, *map(names.index, joined.values())]
        self._set(
            morphology=Morphology.from_branches(indices, _DRAWN_SIZE, _DRAWN_SIZE, regions=names),
            membrane=MappingProxyType({name: _membrane(f"{name}/membrane", membranes[name]) for name in names}),
            _area=_by_compartment("area", area, names, "µm²", "positive"),
            coupling=_by_compartment("coupling", coupling, names[1:], "µS", "non-negative"),
            parents=MappingProxyType(joined),
            branch_compartments=read_only(np.ones(len(names), dtype=np.int64)),
        )
        self._set(_shape=self._batch_shape())

    @property
    def area(self) -> Value:
        return sum(self._areas, start=0.0)

    def replace(self, changes: Mapping[str, object]) -> Self:
        changes = {str(name): value for name, value in mapping("replace", changes).items()}
        cell = self._with(**{field: changes.pop(field) for field in ("area", "coupling") if field in changes})
        cell = cell._with_membranes_changed({name: x for name, x in changes.items() if "/" not in name})
        arguments = cell._arguments()
        owners = {"area": list(self.membrane), "coupling": list(self.parents)}
        own_changes: dict[str, dict[str, object]] = {}
        for flat in (flat for flat in changes if "/" in flat):
            owner, _, name = flat.partition("/")
            if owner in owners.get(name, ()):
                values = {other: in_region(arguments[name], other) for other in owners[name]}
                arguments[name] = values | {owner: changes[flat]}
            elif owner in self.membrane and name in self.membrane[owner]._replaceable:
                own_changes.setdefault(owner, {})[name] = changes[flat]
            else:
                raise unknown_parameter(flat, self.parameters)
        arguments["membranes"] |= {owner: cell.membrane[owner].replace(own) for owner, own in own_changes.items()}
        return type(self)(**arguments)

    def __repr__(self) -> str:
        return self._call_or_outline("Cell.coupled")

    @property
    def _areas(self) -> list[Value]:
        return [cast(Value, in_region(self._area, name)) for name in self.membrane]

    @property
    def _couplings(self) -> list[Value]:
        """Of each compartment to its parent; 0 for the first."""
        return [0.0, *(cast(Value, in_region(self.coupling, name)) for name in self.parents)]

    @functools.cached_property
    def _key(self) -> Hashable:
        return tuple(self.membrane), super()._key  # the order numbers the compartments

    def _arguments(self) -> dict[str, Any]:
        fields = {"membranes": self.membrane, "area": self._area, "coupling": self.coupling, "parents": self.parents}
        return {name: dict(value) if isinstance(value, Mapping) else value for name, value in fields.items()}

    def _with(self, **changes: object) -> Self:
        return super()._with(**{"membranes" if name == "membrane" else name: x for name, x in changes.items()})

    def _sizes(self) -> dict[str, Value]:
        areas: dict[str, Value] = by_prefix(self._area)
        couplings: dict[str, Value] = by_prefix(self.coupling)
        return {f"{p}area": x for p, x in areas.items()} | {f"{p}coupling": x for p, x in couplings.items()}


type Model = Membrane | Cell


def checked_model(model: object) -> Model:
    """`model`, which must be a membrane or a cell."""
    if not isinstance(model, Membrane | Cell):
        hint = "; call it to get the model" if callable(model) else ""
        raise ModelError(f"the model must be a Membrane or a Cell, got {brief(model)}{hint}")
    return model


def fix_division[AnyModel: Model](model: AnyModel, counts_from: Model | None = None) -> AnyModel:
    """`model` with a division that `replace` keeps. A default one becomes that of `counts_from`, if given."""
    if not (isinstance(model, Cell) and model._has_default_division):
        return model
    return model._with(compartments=(counts_from if isinstance(counts_from, Cell) else model)._counts_argument)


def _has_per_compartment(value: object) -> bool:
    """Whether `value` is a `PerCompartment`, or a membrane, list or mapping that holds one."""
    if isinstance(value, Membrane):
        value = value._fields()
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        return any(_has_per_compartment(item) for item in value if not isinstance(item, float | str))
    return isinstance(value, PerCompartment)


def _membrane(field: str, value: object) -> Membrane:
    if not isinstance(value, Membrane):
        raise ModelError(f"{field} must be a Membrane, got {brief(value)}")
    return value


def _checked_parents(given: object, names: Sequence[str]) -> dict[str, str]:
    """For each compartment but the first."""
    parents = dict(zip(names[1:], names, strict=False))
    for child, parent in mapping("parents", {} if given is None else given).items():
        if child not in parents:
            raise ModelError(f"parents: {unknown_name('compartment after the first', child, parents)}")
        if not isinstance(parent, str) or parent not in names[: names.index(child)]:
            raise ModelError(f"parents: {child} must be attached to an earlier compartment, got {brief(parent)}")
        parents[child] = parent
    return parents


def _by_compartment(
    field: str, values: object, names: Sequence[str], unit: str, sign: Sign
) -> Value | Mapping[str, Value]:
    if not isinstance(values, Mapping):
        return number(field, values, unit, sign)
    if strangers := [name for name in values if name not in names]:
        raise ModelError(f"{field}: {unknown_name('compartment', strangers[0], names)}")
    if missing := [name for name in names if name not in values]:
        raise ModelError(f"{field}: nothing is given for the compartment {missing[0]!r}")
    return MappingProxyType({name: number(f"{name}/{field}", values[name], unit, sign) for name in names})


def morphology_of(model: Model) -> Morphology | None:
    """None for a point neuron."""
    return model.morphology if isinstance(model, Cell) else None


def check_coordinates(model: Model, feature: str) -> None:
    """Raise unless the compartments of `model` have coordinates. `feature` is what requires them."""
    if isinstance(model, Membrane | PointCell | CoupledCell):
        kind = {PointCell: "Cell.point", CoupledCell: "Cell.coupled"}.get(type(model), "a Membrane")
        raise ModelError(f"{feature} requires coordinates, and {kind} has none; use Cell.cable or a Morphology")


def get_segments(model: Model, feature: str) -> Segments:
    """Return the compartments of `model` in space. `feature` names the caller in the error if it has no coordinates."""
    check_coordinates(model, feature)
    return cast(Cell, model)._compute_segments()


def membranes_of(model: Model) -> list[Membrane]:
    return [model] if isinstance(model, Membrane) else list(as_mapping(model.membrane).values())


def validate_initial_values(model: Model, initial: object) -> Number | Mapping[str, Number] | None:
    """As `initial_values`, for all the states of `model`."""
    has_layer = isinstance(model, Cell) and model.periaxonal
    return initial_values(initial, membranes_of(model), [PERIAXONAL_V] if has_layer else [])
