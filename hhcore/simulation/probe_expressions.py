"""The expression of each recordable name, in terms of the values that the kernels sample."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._backends.cpu.layout import Plan
from .._backends.cpu.stimulus import Electrode, InputLayout
from .._backends.selection import expand_powers
from .._discretization.mesh import Site
from .._ir.operations import NODES, Ref
from .._methods.currents import SIZE
from .._methods.inputs import LEVEL, POTENTIAL, get_equations
from ..description.chemistry import received
from ..description.inputs import Input
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from ..errors import ModelError
from ..formula.expression import TIME, TRACE, ZERO, Expr, V, apply, substitute, symbol

_TOTAL_SIZE = symbol("#total size")  # converts a density into the total for the cell


class Source(NamedTuple):
    """A sampled value: memory[near] + fraction (memory[far] - memory[near])."""

    near: int
    far: int
    fraction: float = 0.0

    @classmethod
    def from_offset(cls, offset: int) -> "Source":
        return cls(int(offset), int(offset))


class Reduction(NamedTuple):
    """Weighted sums of values in the memory, which the kernels compute at each sample."""

    summands: Integers  # offsets
    weights: Floats  # (members or 1, summands, sums), with zeros that pad the sums to a multiple of LANES
    sum_count: int


class ProbeExpression(NamedTuple):
    """One name at one site: a formula of sampled sources, fixed values and the time."""

    formula: Expr
    sources: dict[str, Source]
    values: dict[str, Floats]


def locate_voltage(plan: Plan, site: Site) -> Source:
    return Source(int(plan.slots[site.near]), int(plan.slots[site.far]), site.fraction)


class ProbeExpressions:
    def __init__(self, plan: Plan, input_layout: InputLayout, inputs: Sequence[Input]) -> None:
        self._plan, self._input_layout, self._inputs = plan, input_layout, inputs
        self._sampled_formulas: dict[tuple[Expr, int], Expr] = {}  # by formula and region

    def build(self, name: str, site: Site) -> ProbeExpression:
        if name == "v":
            return ProbeExpression(V, {"v": locate_voltage(self._plan, site)}, {})
        mesh = self._plan.mesh
        if name == PERIAXONAL_V and mesh.layer:
            return self._build_periaxonal_potential(site)
        observables = mesh.regions[mesh.region_indices[site.compartment]].system.observables
        if name in observables:
            return self._resolve_in_compartment(observables[name], site.compartment)
        if any(name in region.system.observables for region in mesh.regions):
            return ProbeExpression(symbol("#absent"), {}, {"#absent": np.full(1, np.nan)})
        owner, _, quantity = name.partition(".")
        if quantity != "current_density":
            probe = self._build_for_input(owner, quantity)
        else:
            probe = self._build_for_input(owner, "current")
            probe = probe._replace(formula=probe.formula / _TOTAL_SIZE)
        probe.values[_TOTAL_SIZE.name] = mesh.size.sum(axis=-1, keepdims=True)
        return probe

    def _locate_layer(self, node: int) -> int:
        return int(self._plan.addresses.get_offsets(Ref(NODES, PERIAXONAL_V), np.array([node]))[0])

    def _build_periaxonal_potential(self, site: Site) -> ProbeExpression:
        source = Source(self._locate_layer(site.near), self._locate_layer(site.far), site.fraction)
        formula, sources, values, layout = symbol(PERIAXONAL_V), {PERIAXONAL_V: source}, {}, self._input_layout
        for group, _, waveform in layout.inputs.list_extracellular():
            sources[level := f"{LEVEL.name} {waveform}"] = Source.from_offset(layout.level_offsets[waveform])
            for node, weight in ((site.near, 1 - site.fraction), (site.far, site.fraction)):
                values[name := f"{group}/{node}"] = layout.inputs.arrays[group, POTENTIAL][..., node, None]
                formula += weight * symbol(name) * symbol(level)
        return ProbeExpression(formula, sources, values)

    def _build_for_input(self, name: str, quantity: str) -> ProbeExpression:
        if name in self._input_layout.electrodes:
            return self.build_electrode_current(self._input_layout.electrodes[name])
        if name in self._input_layout.named_receptors:
            return self._build_for_receptor(*self._input_layout.named_receptors[name], quantity)
        item = next(item for item in self._inputs if item.name == name)
        (shunt, source), arguments, is_density, _ = get_equations(item)
        formula = shunt if quantity == "conductance" else source - shunt * V
        sources = {LEVEL.name: Source.from_offset(self._input_layout.sampled_levels[name])}
        if V.name in formula.symbols:
            sources[V.name] = Source.from_offset(self._plan.slots[self._input_layout.named_nodes[name]])
        values = {symbol: np.asarray(value)[..., None] for symbol, value in arguments.items()}
        return ProbeExpression(formula * _TOTAL_SIZE if is_density else formula, sources, values)

    def _build_for_receptor(self, index: int, instance: int, quantity: str) -> ProbeExpression:
        formula = self._plan.receptors[index].group.system.observables[quantity]
        return self._resolve_in_receptor(formula, index, instance)

    def _resolve_in_receptor(self, formula: Expr, index: int, instance: int) -> ProbeExpression:
        patch = self._plan.receptors[index]
        formula = patch.group.system.inline_algebraic(formula)
        sources = {name: Source.from_offset(offsets[instance]) for name, offsets in patch.offsets.items()}
        sources["v"] = Source.from_offset(self._plan.slots[patch.group.nodes[instance]])
        return self._resolve_symbols(formula, sources, patch.values, instance, patch.group.compartments[instance])

    def _resolve_in_compartment(self, formula: Expr, compartment: int) -> ProbeExpression:
        region = self._plan.mesh.regions[self._plan.mesh.region_indices[compartment]]
        index = int(region.compartments.searchsorted(compartment))
        inflows = {name: self._sum_ion_currents(name, compartment) for name in formula.symbols if _is_ion_inflow(name)}
        formula = substitute(formula, {name: symbol(f"{name} density") for name in inflows})
        placeholders = {f"{name} density": Source.from_offset(0) for name in inflows}
        probe = self._resolve_symbols(formula, placeholders, region.values, index, compartment)
        for name, total in inflows.items():
            del probe.sources[f"{name} density"]
            probe.sources.update(total.sources)
            probe.values.update(total.values)
            probe = probe._replace(formula=substitute(probe.formula, {f"{name} density": total.formula}))
        return probe

    def _sum_ion_currents(self, inflow: str, compartment: int) -> ProbeExpression:
        """Return the density (µA/cm²) of the ion of `inflow` through the receptors of `compartment`."""
        terms = []
        for index, patch in enumerate(self._plan.receptors):
            carried = () if patch.group.shadow_prefix else patch.group.system.currents
            currents = [c.value for c in carried if c.ion and received(c.ion).name == inflow]
            for instance in np.flatnonzero(patch.group.compartments == compartment).tolist() if currents else ():
                terms.append(self._resolve_in_receptor(sum(currents, start=ZERO), index, instance))
        total = _sum_probes(terms, prefix=inflow)
        total.values[f"{inflow} size"] = self._plan.mesh.size[..., compartment, None]
        return total._replace(formula=total.formula / symbol(f"{inflow} size"))

    def _rewrite_for_samples(self, formula: Expr, region_index: int) -> Expr:
        if self._plan.integration:  # it samples only integrated states, which may undershoot zero
            system = self._plan.mesh.regions[region_index].system
            floored = (name for name in system.rates if name in system.concentrations or name in system.form.gates)
            formula = substitute(formula, system.algebraic_states)
            formula = substitute(formula, {name: apply("max", symbol(name), TRACE) for name in floored})
        return expand_powers(substitute(formula, {name: 0.0 for name in formula.symbols if _is_ion_inflow(name)}))

    def _resolve_symbols(
        self, formula: Expr, sources: Mapping[str, Source], values: Mapping[str, Floats], index: int, compartment: int
    ) -> ProbeExpression:
        """Look up each symbol in `sources`, then in `values` at `index`, and then in the states of `compartment`."""
        if (key := (formula, int(self._plan.mesh.region_indices[compartment]))) not in self._sampled_formulas:
            self._sampled_formulas[key] = self._rewrite_for_samples(*key)
        formula = self._sampled_formulas[key]
        probe = ProbeExpression(formula, {}, {})
        for name in sorted(formula.symbols - {TIME.name}):
            if name in sources:
                probe.sources[name] = sources[name]
            elif name in values:
                probe.values[name] = values[name][..., index if values[name].shape[-1] > 1 else 0, None]
            elif name in self._plan.variables:
                probe.sources[name] = Source.from_offset(self._plan.variables[name].get_offsets(compartment))
            else:
                raise ModelError(f"a recorded name depends on {name}, which a point neuron does not have")
        return probe

    def build_electrode_current(self, electrode: Electrode) -> ProbeExpression:
        """Return the kernel's current plus, while an ideal clamp holds the node, its channel and axial currents."""
        mesh, node = self._plan.mesh, electrode.node
        outward, sources, values = ProbeExpression(ZERO, {}, {})
        for compartment in np.flatnonzero(mesh.nodes == node).tolist():
            system = mesh.regions[mesh.region_indices[compartment]].system
            density, sources, values = self._resolve_in_compartment(system.current, compartment)
            outward, values[SIZE.name] = SIZE * density, mesh.size[..., compartment, None]
        offsets = {"v": self._plan.slots[node], "#holding": electrode.holding, "#electrode": electrode.current}
        # A link has the index of its child node.
        for link in np.flatnonzero(mesh.parents == node).tolist() + ([node] if node else []):
            offsets[f"#v{link}"] = self._plan.slots[neighbour := mesh.parents[node] if link == node else link]
            values[f"#g{link}"], drop = mesh.coupling[..., link, None], V - symbol(f"#v{link}")
            if mesh.layer:
                offsets |= {"#w": self._locate_layer(node), f"#w{link}": self._locate_layer(neighbour)}
                drop += symbol("#w") - symbol(f"#w{link}")
            outward += symbol(f"#g{link}") * drop
        if self._plan.integration:  # with a fixed step, the kernel's current includes the receptors
            inward = _sum_probes(self._build_receptor_currents(node), prefix="#receptor")
            outward, sources, values = outward - inward.formula, sources | inward.sources, values | inward.values
        sources |= {name: Source.from_offset(offset) for name, offset in offsets.items()}
        return ProbeExpression(symbol("#electrode") + symbol("#holding") * outward, sources, values)

    def _build_receptor_currents(self, node: int) -> Iterator[ProbeExpression]:
        for index, patch in enumerate(self._plan.receptors):
            for instance in np.flatnonzero(patch.group.nodes == node).tolist():
                yield self._build_for_receptor(index, instance, "current")


def _is_ion_inflow(name: str) -> bool:
    """Return whether `name` is the symbol for the current of an ion through receptors."""
    return name.endswith(".received")


def _sum_probes(probes: Iterable[ProbeExpression], prefix: str) -> ProbeExpression:
    """Return the sum. Every symbol is renamed with `prefix` and the index of its probe, so that none collide."""
    terms, sources, values = [ZERO], dict[str, Source](), dict[str, Floats]()
    for index, probe in enumerate(probes):
        renamed = {name: f"{prefix} {index} {name}" for name in (*probe.sources, *probe.values)}
        terms.append(substitute(probe.formula, {name: symbol(new_name) for name, new_name in renamed.items()}))
        sources |= {renamed[name]: source for name, source in probe.sources.items()}
        values |= {renamed[name]: value for name, value in probe.values.items()}
    while len(terms) > 1:  # a balanced tree, since each node of an expression lists all its symbols
        terms = [sum(terms[first : first + 2], start=ZERO) for first in range(0, len(terms), 2)]
    return ProbeExpression(terms[0], sources, values)
