"""Cells of one structure as one `Cell`, whose batch axis is the cell."""

import collections
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...description.cell import Cell
from ...description.constants import OHM_CM_TO_MEGOHM_UM
from ...description.fields import numbers_in
from ...description.imported import ImportedMechanism
from ...description.ion import SIDES, Ion
from ...description.membrane import Membrane
from ...description.morphology import Morphology
from ...description.periaxonal import PeriaxonalLayer
from ...description.values import Floats
from ...errors import ModelError
from ...formula.printer import make_unique_name
from .geometry import TERMINAL_REGION, Tree, split_section_name
from .mechanisms import MechanismLibrary, compress_batch, compress_values
from .snapshot import CABLE, EXTRACELLULAR, GLOBAL, Instance, IonStyle, Snapshot, make_copy_error

HELD_CONDUCTANCE = 1e8  # S/cm²; an `xg` from this on holds its layer at the extracellular potential

_LAYER_RESISTIVITY = 70.0  # Ω·cm; only its ratio to the layer's cross-section matters
_SEALED_RESISTANCE = 1e12  # MΩ/cm


def get_section_structure(snapshot: Snapshot, library: MechanismLibrary, index: int) -> Hashable:
    """Return what must be equal for two sections to share a membrane."""
    section = snapshot.sections[index]
    targets = [library.get_targets(Instance(index, name)) for name in section.mechanisms if name != EXTRACELLULAR]
    return section.mechanisms, section.ion_styles, *targets


class CellBuilder:
    def __init__(self, trees: Sequence[Tree], library: MechanismLibrary, tree_has_threshold: bool = False) -> None:
        """If `tree_has_threshold`, the membranes get the threshold of the only tree."""
        self._trees, self._library, self._snapshot = trees, library, trees[0].snapshot
        self._threshold = trees[0].threshold if tree_has_threshold else None
        self._templates: dict[Hashable, Membrane] = {}

    def build_point_cell(self) -> Cell:
        """For cells of one segment that differ in size."""
        return Cell.point(self._build_membrane([0], is_point=True), [tree.areas[0] for tree in self._trees])

    def build_cell(self) -> Cell:
        tree, labels = self._trees[0], self._label_branches()
        regions: dict[str, list[int]] = {}
        for branch, label in enumerate(labels):
            regions.setdefault(label, []).append(branch)
        morphology = tree.build_morphology(labels + [TERMINAL_REGION] * len(tree.terminals))
        membranes = {label: self._build_membrane(branches) for label, branches in regions.items()}
        ra: dict[str, Any] = {label: compress_batch(self._get_ra(x[0])) for label, x in regions.items()}
        if tree.terminals:
            first = membranes[labels[0]]
            v = compress_values(self._collect(CABLE, "v", [0])[:, :1])
            membranes[TERMINAL_REGION] = Membrane([], 1e-3, (), first.temperature, self._threshold, v)
            ra[TERMINAL_REGION] = 1.0
        layers = self._build_layers(morphology, regions)
        return Cell(morphology, membranes, ra, compartments=tree.compartment_counts, periaxonal=layers)

    def _get_ra(self, branch: int) -> Floats:
        return np.array([self._snapshot.sections[tree.sections[branch]].ra for tree in self._trees])

    def _collect(self, mechanism: str, name: str, branches: Sequence[int]) -> Floats:
        """Return a variable, shaped (cells, compartments)."""
        values = self._snapshot.values
        rows = [[values[Instance(tree.sections[x], mechanism)][name] for x in branches] for tree in self._trees]
        return np.array([np.concatenate(row) for row in rows])

    def _label_branches(self) -> list[str]:
        """The sections of an array share a region, unless they differ in more than the values of their segments."""
        snapshot, sections = self._snapshot, self._trees[0].sections
        names = [split_section_name(snapshot.sections[index].name) for index in sections]
        structures: dict[str, set[Hashable]] = {}
        for branch, ((base, _), index) in enumerate(zip(names, sections, strict=True)):
            structure = get_section_structure(snapshot, self._library, index), self._get_ra(branch).tobytes()
            structures.setdefault(base, set()).add(structure)
        ambiguous = {base for (base, indices), count in collections.Counter(names).items() if count > 1 or not indices}
        labels, counts = [], collections.Counter[str]()
        for base, indices in names:
            suffix = f"[{counts[base]}]" if base in ambiguous else indices
            labels.append(base if len(structures[base]) == 1 else base + suffix)
            counts[base] += 1
        return labels

    def _build_membrane(self, branches: Sequence[int], is_point: bool = False) -> Membrane:
        index = self._trees[0].sections[branches[0]]
        section, mechanisms = self._snapshot.sections[index], []
        for instance in (Instance(index, name) for name in section.mechanisms if name != EXTRACELLULAR):
            names = self._library.get_parameters(instance)
            numbers = {name: compress_values(self._collect(instance.mechanism, name, branches)) for name in names}
            numbers |= {"diam": compress_values(self._collect(CABLE, "diam", branches))} if is_point else {}
            mechanisms.append(self._library.build(instance, numbers))
        cm, v = (compress_values(self._collect(CABLE, name, branches)) for name in ("cm", "v"))
        try:
            ions = [self._build_ion(name, style, branches) for name, style in section.ion_styles]
            # Changing the numbers of a membrane is much faster than constructing one.
            key = get_section_structure(self._snapshot, self._library, index), *map(id, (x.states for x in mechanisms))
            key += (*ions, *(x if isinstance(x, float) else object() for x in (cm, v)))
            if key not in self._templates:
                arguments = cm, (), self._snapshot.temperature, self._threshold, v
                self._templates[key] = Membrane(map(_make_uniform, mechanisms), *arguments, ions=ions)
            template = self._templates[key]
            changes = {f"{x.name}.{name}": value for x in mechanisms for name, value in x.parameters.items()}
            old_values = template._part_fields
            return template.replace({x: y for x, y in changes.items() if not _is_same_scalar(old_values[x], y)})
        except ModelError as error:
            raise make_copy_error(f"section {section.name}", error) from None

    def _build_ion(self, mechanism: str, style: int, branches: Sequence[int]) -> Ion:
        defaults = self._snapshot.values[Instance(GLOBAL, mechanism)]
        values: dict[str, Any] = {
            x: compress_values(self._collect(mechanism, x, branches)) for x in (*SIDES, "reversal")
        }
        if style & IonStyle.INITIALIZES_CONCENTRATIONS:
            values |= {side: float(defaults[side][0]) for side in SIDES}
        if style & IonStyle.ADVANCES_REVERSAL or (
            style & IonStyle.INITIALIZES_REVERSAL and not style & IonStyle.CONCENTRATION_IS_WRITTEN
        ):
            values["reversal"] = "nernst"
        valence = self._snapshot.mechanisms[mechanism].valence
        is_valid = valence and valence == int(valence) and abs(valence) <= 8
        name = make_unique_name(mechanism.removesuffix("_ion"))
        return Ion(name, valence=int(valence) if valence and is_valid else None, **values)

    def _build_layers(self, morphology: Morphology, regions: dict[str, list[int]]) -> dict[str, Any] | None:
        """Return None if `extracellular` holds every layer at the extracellular potential."""
        tree, snapshot = self._trees[0], self._snapshot
        has_layer = [EXTRACELLULAR in snapshot.sections[index].mechanisms for index in tree.sections]
        for index in (x.sections[branch] for x in self._trees for branch in np.flatnonzero(has_layer)):
            self._check_outer_layers(Instance(index, EXTRACELLULAR))
        layered = {label: branches for label, branches in regions.items() if has_layer[branches[0]]}
        if all(self._collect(EXTRACELLULAR, "xg[0]", x).min() >= HELD_CONDUCTANCE for x in layered.values()):
            return None
        counts = np.array(tree.compartment_counts)
        diameters = np.split(morphology._compute_segments(counts).diameters, counts.cumsum()[:-1])
        layers = {"all": PeriaxonalLayer(1.0, resistivity=_SEALED_RESISTANCE)}  # NEURON's layer is sealed at its ends
        for label, branches in layered.items():
            resistance, conductance, capacitance = (
                self._collect(EXTRACELLULAR, f"{name}[0]", branches) for name in ("xraxial", "xg", "xc")
            )
            radii = np.concatenate([diameters[branch] for branch in branches]) / 2
            products = _LAYER_RESISTIVITY * OHM_CM_TO_MEGOHM_UM * 1e4 / (np.pi * resistance)  # width (diameter + width)
            widths = products / (radii + np.sqrt(radii**2 + products))
            numbers: Any = map(compress_values, (widths, 1000 * conductance, capacitance))
            layers[label] = PeriaxonalLayer(*numbers, resistivity=_LAYER_RESISTIVITY)  # type: ignore[misc]
        return layers

    def _check_outer_layers(self, instance: Instance) -> None:
        values, subject = self._snapshot.values[instance], self._snapshot.describe_instance(instance)
        for name in (name for name in values if name.startswith("xg[") and name != "xg[0]"):
            if values[name].min() < HELD_CONDUCTANCE:
                raise make_copy_error(
                    subject, f"{name} is {values[name].min():g}, and only layer 0 may have a potential"
                )
        is_driven = values["e"].any() or any(address.instance == instance for address in self._snapshot.bindings)
        if "xg[1]" not in values and values["xc[0]"].any() and is_driven:
            raise make_copy_error(subject, "xc with e_extracellular is supported only with nlayer_extracellular(2)")


def _make_uniform(mechanism: ImportedMechanism) -> ImportedMechanism:
    arrays = {name: x for name, x in mechanism.parameters.items() if not isinstance(x, float | str)}
    return mechanism._replace({name: float(numbers_in(x).flat[0]) for name, x in arrays.items()})


def _is_same_scalar(first: object, second: object) -> bool:
    return isinstance(first, float | str) and isinstance(second, float | str) and first == second
