"""The recording of membrane currents, and of the probes that read them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._backends.cpu.memory import allocate_aligned
from .._core import LANES
from .._discretization.mesh import Site
from ..description.cell import get_segments
from ..description.probes import Probes
from ..description.values import Floats, Integers
from .capacity import check_memory
from .cell_arrays import CellArrays
from .membrane_current import CurrentSum, CurrentTerm, build_current_terms, collect_offsets, compute_weights
from .probe_expressions import Reduction, Source
from .request import MEMBRANE_CURRENT, Request

_COPIES_OF_MATRIX = 4  # the peak while weights are computed
_COPIES_OF_SAMPLES = 10  # the peak while currents are computed


class CurrentRecorder:
    """The kernels reduce the linear terms of the probes as they step, and the other terms are sampled.

    Unless `reduces`, all terms are sampled, as derivatives require. `cells` is as for `Recorder`.
    """

    def __init__(
        self, batch: CellArrays, request: Request, sites: Sequence[Site], cells: Integers | None, reduces: bool
    ) -> None:
        self._request, terms = request, build_current_terms(batch)
        self._shape = batch.shape if cells is None else (*batch.shape[:-1], len(cells))
        self.sums: dict[str, CurrentSum] = {}  # by the name of a trace; all probes have the same object
        self.matrices: dict[str, Floats] = {}  # of each probe, for the compartments of its sum
        self.reduction: Reduction | None = None
        if MEMBRANE_CURRENT in request.names:
            selected = terms if cells is None else [term.select_cells(cells) for term in terms]
            self.sums[MEMBRANE_CURRENT] = CurrentSum(selected, np.array([site.compartment for site in sites]))
        if request.probes:
            self._add_probes(batch, request.probes, terms, reduces)
        self.groups = list(dict.fromkeys(x.sources for x in self.sums.values() if x.sources))
        # The kernel of a single point neuron samples nothing but V between whole steps.
        self.needs_whole_step = len(batch.plan.mesh.parents) == 1 or any(term.clamp for term in terms)
        rows = sum(len(x.compartments) for x in set(self.sums.values()))
        self.trace_count = _COPIES_OF_SAMPLES * rows + 2 * count_rows(request.probes)

    def compute_traces(self, blocks: Mapping[tuple[Source, ...], Floats], reduced: Floats | None) -> dict[str, Floats]:
        """`blocks` has those of `groups`, and `reduced` is that of `reduction`."""
        t, traces, currents, first_row = self._request.t, {}, dict[CurrentSum, Floats](), 0
        for name, current_sum in self.sums.items():
            if current_sum not in currents:
                block = blocks[current_sum.sources] if current_sum.sources else np.empty(0)
                samples = block.reshape(*self._shape, len(current_sum.sources), len(t))
                currents[current_sum] = current_sum.evaluate(samples, t)
            if name == MEMBRANE_CURRENT:
                traces[name] = currents[current_sum].reshape(*self._shape, *self._request.sites_shape, -1)
                continue
            with np.errstate(all="ignore"):  # the samples of a member that diverged are masked later
                traces[name] = signal = self.matrices[name] @ currents[current_sum]
                if reduced is not None:
                    signal += reduced[:, first_row : (first_row := first_row + signal.shape[-2])].reshape(signal.shape)
        return traces

    def _add_probes(self, batch: CellArrays, probes: Probes, terms: Sequence[CurrentTerm], reduces: bool) -> None:
        segments = get_segments(batch.model, "a probe") if any(x._NEEDS_COORDINATES for x in probes.values()) else None
        shapes = [x.values.shape[:-1] for term in terms if term.is_linear for x in term.constants.values()]
        shapes += [x._shape for x in probes.values()] + ([segments.starts.shape[:-2]] if segments else [])
        member_count = 1 if math.prod(np.broadcast_shapes(*shapes)) == 1 else batch.size
        check_matrix_memory(member_count * batch.model.compartments, probes)
        matrices = {name: probe._compute_matrix(segments) for name, probe in probes.items()}
        sampled = [term for term in terms if not (reduces and term.is_linear)]
        compartments = np.unique(np.concatenate([np.empty(0, np.int64), *(term.compartments for term in sampled)]))
        self.sums |= dict.fromkeys(probes, CurrentSum(sampled, compartments))
        self.matrices = {name: matrix[..., compartments] for name, matrix in matrices.items()}
        if reduces:
            linear = [term for term in terms if term.is_linear]
            weights = compute_weights(stack_rows(list(matrices.values())), linear, offsets := collect_offsets(linear))
            self.reduction = _build_reduction(offsets, weights, batch.shape)


def count_rows(probes: Probes) -> int:
    return sum(probe._row_count for probe in probes.values())


def check_matrix_memory(compartment_count: int, probes: Probes) -> None:
    check_memory(
        f"probing {compartment_count:,} compartments with {count_rows(probes):,} rows",
        8 * _COPIES_OF_MATRIX * compartment_count * count_rows(probes),
        "use fewer rows, or run the batch in parts",
    )


def stack_rows(matrices: Sequence[Floats]) -> Floats:
    """Concatenate the rows of matrices whose batch axes broadcast."""
    shape = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return np.concatenate([np.broadcast_to(x, (*shape, *x.shape[-2:])) for x in matrices], axis=-2)


def _build_reduction(offsets: Integers, weights: Floats, shape: tuple[int, ...]) -> Reduction:
    *batch, row_count, summand_count = weights.shape
    batch, width = batch if math.prod(batch) == 1 else list(shape), row_count + -row_count % LANES
    padded = allocate_aligned(math.prod(batch) * summand_count * width).reshape(*batch, summand_count, width)
    padded[..., :row_count], padded[..., row_count:] = weights.swapaxes(-1, -2), 0
    return Reduction(offsets, padded.reshape(math.prod(batch), summand_count, width), row_count)
