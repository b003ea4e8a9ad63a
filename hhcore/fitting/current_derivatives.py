"""The derivatives of membrane currents and of probes, from samples of all the sources that they read."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..description.cell import Cable, get_segments
from ..description.geometry import IMAGINARY_STEP, Segments
from ..description.probes import FieldProbe
from ..description.values import Floats, Integers
from ..formula.calculus import derivative
from ..formula.expression import evaluate
from ..simulation.cell_arrays import CellArrays
from ..simulation.membrane_current import CurrentSum, CurrentTerm, add_rows
from ..simulation.probe_expressions import Source
from ..simulation.recording import Recorder
from .parameters import Parameters
from .probe_derivatives import ProbeDerivatives

type Samples = Mapping[Source, Floats]


class _Partial(NamedTuple):
    """A partial derivative at each position of `term`, with respect to its sources or to elements of a keyed array."""

    term: CurrentTerm
    values: Any  # broadcasts to batch + (positions, time)
    indices: Integers  # for each position: into the sources of the sum if `key` is None, and otherwise into that array
    key: Hashable = None


class _MatrixDerivative(NamedTuple):
    """Row r of `matrix` is the derivative of that of a probe with respect to the value `indices[r]` of a flat name."""

    name: str
    matrix: Floats
    indices: Integers


class CurrentDerivatives:
    """`active_keys` are those of the constants that depend on `parameters`."""

    def __init__(
        self,
        parameters: Parameters,
        cells: CellArrays,
        recorder: Recorder,
        probe_derivatives: ProbeDerivatives,
        active_keys: Collection[Hashable],
    ) -> None:
        assert recorder.currents
        self._recorder, self._sums, self._matrices = recorder, recorder.currents.sums, recorder.currents.matrices
        self._active_keys, self._find_origin, self._t = active_keys, probe_derivatives.find_origin, recorder.request.t
        levels = cells.input_layout.sampled_levels
        self._waveforms = [  # the offset of each input's level, the key of a parameter, and its derivative's level
            (levels[owner], ("inputs", name), Source.from_offset(levels[name]))
            for owner, names in parameters.waveform_derivatives.items()
            for name in (names if owner in levels else ())
        ]
        self._matrix_derivatives = {
            name: [
                x._replace(matrix=x.matrix[..., self._sums[name].compartments])
                for x in _differentiate_matrix(name, probe, parameters)
            ]
            for name, probe in recorder.request.probes.items()
        }

    def compute_tangents(
        self,
        samples: Samples,
        shape: tuple[int, ...],
        tangent_sources: list[dict[Source, Source]],
        seeds: Sequence[Mapping[Hashable, Floats]],
    ) -> list[dict[str, Floats]]:
        """Return the tangents of the traces for each direction. `shape` is the batch of the samples."""
        tangents: list[dict[str, Floats]] = [{} for _ in seeds]
        for current_sum in dict.fromkeys(self._sums.values()):
            stacked = self._stack_samples(samples, current_sum.sources, shape)
            partials = list(self._evaluate_partials(current_sum, samples, stacked))
            names = [name for name, x in self._sums.items() if x is current_sum]
            currents = current_sum.evaluate(stacked, self._t)
            for traces, sources, arrays in zip(tangents, tangent_sources, seeds, strict=True):
                changes = self._stack_samples(samples, list(map(sources.get, current_sum.sources)), shape)
                parts = (
                    (term, values * (changes[..., indices, :] if key is None else arrays[key][..., indices, None]))
                    for term, values, indices, key in partials
                    if (key in arrays if key is not None else sources)
                )
                change = current_sum.sum_positions(parts, (*shape, len(self._t)))
                for name in names:
                    traces[name] = self._matrices[name] @ change if name in self._matrices else change
                    for flat, matrix, indices in self._matrix_derivatives.get(name, ()):
                        if flat in arrays:
                            traces[name] += matrix @ currents * arrays[flat][..., indices, None]
        return tangents

    def compute_adjoints(
        self,
        samples: Samples,
        shape: tuple[int, ...],
        trace_adjoints: Mapping[str, Floats],
        lengths: Mapping[Hashable, int],
    ) -> Iterator[tuple[Hashable, Floats]]:
        """Yield the adjoints of sources, batch + (time,), and those of keyed arrays, which have these `lengths`."""

        def sum_elements(key: Hashable, indices: Integers, products: Floats) -> tuple[Hashable, Floats]:
            add_rows(total := np.zeros((*shape, lengths[key], 1)), indices, products.sum(axis=-1, keepdims=True))
            return key, total[..., 0]

        for current_sum in dict.fromkeys(x for name, x in self._sums.items() if name in trace_adjoints):
            stacked = self._stack_samples(samples, current_sum.sources, shape)
            adjoint = np.zeros((*shape, len(current_sum.compartments), len(self._t)))
            for name in (name for name, x in self._sums.items() if x is current_sum and name in trace_adjoints):
                weights = trace_adjoints[name].reshape(*shape, -1, len(self._t))
                adjoint += self._matrices[name].swapaxes(-1, -2) @ weights if name in self._matrices else weights
                if derivatives := self._matrix_derivatives.get(name):
                    currents = current_sum.evaluate(stacked, self._t)
                    yield from (sum_elements(x.name, x.indices, weights * (x.matrix @ currents)) for x in derivatives)
            distinct, inverse = np.unique(current_sum.compartments, return_inverse=True)
            add_rows(by_compartment := np.zeros((*shape, len(distinct), len(self._t))), inverse, adjoint)
            by_source = np.zeros_like(stacked)
            for term, values, indices, key in self._evaluate_partials(current_sum, samples, stacked):
                products = values * by_compartment[..., np.searchsorted(distinct, term.compartments), :]
                if key is None:
                    add_rows(by_source, indices, products)
                else:
                    yield sum_elements(key, indices, products)
            yield from zip(current_sum.sources, np.moveaxis(by_source, -2, 0), strict=True)

    def _stack_samples(self, samples: Samples, sources: Collection[Source | None], shape: tuple[int, ...]) -> Floats:
        """Return `shape` + (sources, time). The samples of None are zero."""
        stacked = np.zeros((*shape, len(sources), len(self._t)))
        for index, source in enumerate(sources):
            if source:
                stacked[..., index, :] = samples[source]
        return stacked

    def _evaluate_partials(self, current_sum: CurrentSum, samples: Samples, stacked: Floats) -> Iterator[_Partial]:
        for term in current_sum.terms:
            values = current_sum.get_values(term, stacked, self._t)
            for symbol, offsets in term.sources.items():
                slopes = evaluate(derivative(term.formula, symbol), values)
                yield _Partial(term, slopes, np.searchsorted(current_sum.offsets, offsets))
                for level, waveform_key, source in self._waveforms:
                    if (is_level := offsets == level).any():
                        changes = is_level[:, None] * samples[source][..., None, :]
                        yield _Partial(term, slopes * changes, 0 * offsets, waveform_key)
            for symbol, (_, key, indices) in term.constants.items():
                if term.clamp:
                    key, indices = self._find_origin(f"{term.clamp}.current", symbol, self._recorder.sites[0])
                if key in self._active_keys and indices is not None:
                    yield _Partial(term, evaluate(derivative(term.formula, symbol), values), indices, key)


def _differentiate_matrix(name: str, probe: FieldProbe, parameters: Parameters) -> Iterator[_MatrixDerivative]:
    """Yield the derivatives of the matrix of the probe `name`. A row depends on no other row's position."""
    if not probe._NEEDS_COORDINATES:
        return
    model, rows, step = parameters.model, np.arange(probe._row_count), IMAGINARY_STEP * 1j
    segments = get_segments(model, "a probe")

    def differentiate(flat: str, indices: Integers, segments: Segments, **changes: Any) -> _MatrixDerivative:
        matrix = probe._copy_with(**changes)._compute_matrix(segments)
        return _MatrixDerivative(flat, matrix.imag / IMAGINARY_STEP, indices)

    for field, value in probe._parameters.items():
        if (flat := f"{name}.{field}") in parameters.shapes:
            for axis, unit_vector in enumerate(np.eye(3)):
                yield differentiate(flat, 3 * rows + axis, segments, **{field: value + step * unit_vector})
        elif flat in parameters.names:
            yield differentiate(flat, 0 * rows, segments, **{field: value + step})
    for flat in ("length", "diameter"):
        if isinstance(model, Cable) and flat in parameters.names:
            yield differentiate(
                flat, 0 * rows, model._copy_with(**{flat: getattr(model, flat) + step})._compute_segments()
            )
