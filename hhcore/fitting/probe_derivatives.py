"""The partial derivatives of recorded traces with respect to the sampled sources and to the constants."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backends.cpu.derivatives.spaces import Spaces
from .._backends.cpu.stimulus import InputLayout
from .._discretization.mesh import Site
from .._methods.currents import SIZE
from .._methods.inputs import POTENTIAL
from .._methods.parameters import LINKS, SIZES
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from ..formula.calculus import derivative
from ..formula.expression import TIME, evaluate_all
from ..simulation.probe_expressions import Source
from ..simulation.recording import Recorder
from .parameter_terms import FIRST_INDEX
from .parameters import Parameters


class ProbePartials(NamedTuple):
    """The partial derivatives of the trace `name` at the site of index `site`. Each broadcasts to batch + (time,)."""

    name: str
    site: int
    by_source: list[tuple[Source, Any]]
    by_constant: list[tuple[Hashable, Integers, Any]]  # with respect to the sum of some elements of a keyed array


class ProbeDerivatives:
    """`sources` are those of all recorded names, and `waveform_sources` sample the derivatives of recorded inputs."""

    def __init__(self, parameters: Parameters, spaces: Spaces, input_layout: InputLayout, recorder: Recorder) -> None:
        self._spaces, self._input_layout = spaces, input_layout
        self._request, self._sites, self._states = recorder.request, recorder.sites, recorder.states
        self._probes = {(name, i): x for name, probes in recorder.expressions.items() for i, x in enumerate(probes)}
        sources = [x for probe in self._probes.values() for x in probe.sources.values()]
        current_groups = recorder.currents.groups if recorder.currents else ()
        self.sources = tuple(dict.fromkeys([*sources, *(x for group in current_groups for x in group)]))
        levels = {name: Source.from_offset(offset) for name, offset in input_layout.sampled_levels.items()}
        self._waveforms = {  # by the source of an input's level: the name and the source of each derivative of it
            levels[owner]: {name: levels[name] for name in names}
            for owner, names in parameters.waveform_derivatives.items()
            if owner in levels
        }
        self.waveform_sources = [x for source in self.sources for x in self._waveforms.get(source, {}).values()]
        if recorder.currents:  # any input may enter them
            self.waveform_sources = [levels[x] for names in parameters.waveform_derivatives.values() for x in names]

    def evaluate_partials(
        self,
        samples: Mapping[Source, Floats],
        active_constants: Collection[Hashable],
        active_sources: Collection[Source],
        names: Collection[str],
    ) -> Iterator[ProbePartials]:
        for (name, index), probe in self._probes.items():
            if name not in names:
                continue
            if name in self._states:
                source = self._states[name][index]
                yield ProbePartials(name, index, [(source, 1.0)] if source in active_sources else [], [])
                continue
            origins = {symbol: self.find_origin(name, symbol, self._sites[index]) for symbol in probe.values}
            origins = {symbol: origin for symbol, origin in origins.items() if origin[0] in active_constants}
            sources = {symbol: source for symbol, source in probe.sources.items() if source in active_sources}
            waveforms = {symbol: self._waveforms[x] for symbol, x in probe.sources.items() if x in self._waveforms}
            symbols = [*sources, *origins, *waveforms]
            values: dict[str, Any] = probe.values | {x: samples[source] for x, source in probe.sources.items()}
            values |= {TIME.name: self._request.t} if TIME.name in probe.formula.symbols else {}
            formulas = [derivative(probe.formula, symbol) for symbol in symbols]
            partials = dict(zip(symbols, evaluate_all(formulas, values), strict=True))
            by_constant = [(*origin, partials[symbol]) for symbol, origin in origins.items()]
            by_constant += [
                (("inputs", key), FIRST_INDEX, partials[symbol] * samples[x])
                for symbol, derivatives in waveforms.items()
                for key, x in derivatives.items()
            ]
            yield ProbePartials(name, index, [(source, partials[x]) for x, source in sources.items()], by_constant)

    def find_origin(self, name: str, symbol: str, site: Site) -> tuple[Hashable, Integers]:
        """Return the key of an array and the indices of the elements whose sum is the constant `symbol` of `name`."""
        mesh, owner, compartment = self._spaces.plan.mesh, name.partition(".")[0], site.compartment
        is_observable = name in mesh.regions[mesh.region_indices[compartment]].system.observables
        if name == PERIAXONAL_V and mesh.layer:
            group, _, node = symbol.partition("/")
            return (group, POTENTIAL), np.array([int(node)])
        if symbol == "#total size":
            return SIZES, np.arange(len(mesh.nodes))
        if not is_observable and owner in self._input_layout.sampled_levels:
            group, position = self._input_layout.inputs.positions[owner]
            return (group, symbol), np.array([position])
        if not is_observable and owner in self._input_layout.named_receptors:
            patch, instance = self._input_layout.named_receptors[owner]
            key, indices = self._spaces.all[self._spaces.plan.receptors[patch].space].origins[symbol]
            return key, indices[[instance]]
        if not is_observable:
            if symbol.removeprefix("#g").isdigit():
                return LINKS, np.array([int(symbol.removeprefix("#g"))])
            compartment = int(np.flatnonzero(mesh.nodes == self._input_layout.electrodes[owner].node)[0])
        if symbol == SIZE.name:
            return SIZES, np.array([compartment])
        index = int(mesh.region_indices[compartment])
        return (index, symbol), np.searchsorted(mesh.regions[index].compartments, [compartment])


def index_samples(
    groups: Sequence[Sequence[Source]], blocks: Sequence[Floats], shape: tuple[int, ...]
) -> dict[Source, Floats]:
    """Return the samples of each source, `shape` + (time,), from the `blocks` of a schedule with these `groups`."""
    return {
        source: block[:, index].reshape(*shape, -1)
        for group, block in zip(groups, blocks, strict=True)
        for index, source in enumerate(group)
    }
