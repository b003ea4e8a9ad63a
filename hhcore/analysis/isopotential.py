"""The check shared by analyses that have no meaning on a cable or a tree."""

from ..description.cell import Cell, checked_model
from ..description.membrane import Membrane
from ..errors import ModelError


def membrane_of(model: object, caller: str) -> Membrane:
    """The membrane of `model`, which must be a `Membrane` or a `Cell.point`."""
    model = checked_model(model)
    membrane = model.membrane if isinstance(model, Cell) and not model.morphology else model
    if not isinstance(membrane, Membrane):
        raise ModelError(f"{caller} takes a Membrane or a Cell.point, not a cable or a tree; pass its membrane")
    return membrane
