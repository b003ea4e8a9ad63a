"""The number of compartments in each branch of a cell."""

from typing import Any

import numpy as np

from ..errors import ModelError, brief
from ..formula.expression import evaluate, symbol
from .fields import numbers_in
from .membrane import Membrane
from .morphology import Morphology, per_branch
from .regions import in_region
from .values import Integers, number, read_only, scalar

MAX_COMPARTMENTS = 20_000_000
D_LAMBDA = 0.1  # the longest default compartment, as a fraction of the length constant at 100 Hz


def count_compartments(
    morphology: Morphology, membrane: Any, ra: Any, max_length: object, compartments: object
) -> Integers:
    """Apply `compartments`, `max_length` or the d-lambda rule. `membrane` and `ra` may be mappings by region."""
    if max_length is not None and compartments is not None:
        raise ModelError("give max_length or compartments, not both")
    with np.errstate(over="ignore"):
        if compartments is not None:
            given = number("compartments", compartments, "", "positive")
            counts = per_branch("compartments", given, len(morphology.parents))
            if np.any(counts % 1):
                raise ModelError(f"compartments must be whole numbers, got {brief(compartments)}")
        elif max_length is not None:
            ratios = morphology.lengths / scalar("max_length", max_length, "µm", "positive")
            counts = np.maximum(np.ceil(ratios * (1 - 1e-9)), 1)
        else:
            counts = 2 * np.floor((_compute_electrotonic_lengths(morphology, membrane, ra) / D_LAMBDA + 0.9) / 2) + 1
    if not counts.sum() <= MAX_COMPARTMENTS:
        raise ModelError(
            f"the cell would have {counts.sum():.3g} compartments, and the limit is {MAX_COMPARTMENTS:,}; "
            "check that sizes are in µm, or divide it more coarsely"
        )
    return read_only(counts.astype(np.int64))


def _compute_electrotonic_lengths(morphology: Morphology, membrane: Any, ra: Any) -> Any:
    """Return each branch's length in length constants at 100 Hz, maximized over the members of a batch."""
    ra_cm = {
        region: np.max(in_region(ra, region)) * _find_max_cm(in_region(membrane, region), morphology, region)
        for region in set(morphology.regions)
    }
    diameters = (morphology.points[:-1, 3] + morphology.points[1:, 3]) / 2
    reduced = morphology._sum_by_branch(morphology._cone_lengths / np.sqrt(diameters))
    return reduced * np.sqrt(4 * np.pi * 100 * np.array([ra_cm[region] for region in morphology.regions])) / 1e5


def _find_max_cm(membrane: Membrane, morphology: Morphology, region: str) -> float:
    """A formula is sampled at the ends and the middle of each branch."""
    if not isinstance(membrane.cm, str):
        return float(numbers_in(membrane.cm).max())
    branches = np.flatnonzero(np.array(morphology.regions) == region).repeat(3)
    fractions = np.resize([0.0, 0.5, 1.0], len(branches))
    cm, known = membrane._contents.symbol_table.prepare_evaluation(symbol("cm"), {})
    values = {name: np.asarray(value)[..., None] for name, value in known.items()} | {
        "distance": morphology._measure_distances(branches, fractions),
        "diameter": morphology._measure(branches, fractions).point[:, 3],
    }
    if not cm.symbols <= values.keys():
        raise ModelError("cm depends on a PerCompartment, so give max_length= or compartments= to divide the cell")
    return float(np.max(np.abs(evaluate(cm, values))))
