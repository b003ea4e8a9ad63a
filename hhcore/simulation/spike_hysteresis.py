"""The state of the spike detector in noisy runs.

After V has been above the threshold, the detector re-arms only once V has accumulated an integral below it; see
docs/numerics.md. That state exists only where spikes are detected, so it is stored by location.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..description.cell import Model, morphology_of
from ..description.location import Location, place_on
from ..description.values import Floats
from .state import HYSTERESIS_PREFIX


class SpikeHysteresis:
    """The remaining subthreshold integral (mV·ms) at each location of the last run. Without noise it has no columns."""

    def __init__(self, model: Model, shape: tuple[int, ...], is_noisy: bool) -> None:
        self._model, self._shape, self.is_noisy = model, shape, is_noisy
        self.at_default_location = np.zeros((math.prod(shape), int(is_noisy)))  # `Simulation.step` updates it
        self._elsewhere: dict[str, Floats] = {}
        self._elsewhere_step = 0  # they are valid only while the clock is at this step

    def create_columns(self, locations: Sequence[Location], step: int) -> Floats:
        """Return a new array (members, locations), for a run from `step`."""
        columns = np.zeros((len(self.at_default_location), len(locations) * self.is_noisy))
        if auxiliary := self.export_states(step):
            for column, location in zip(columns.T, locations, strict=True):
                column[:] = np.ravel(auxiliary.get(self._get_key(location), 0.0))
        return columns

    def export_columns(self, locations: Sequence[Location], columns: Floats) -> dict[str, Floats]:
        """Return the non-zero `columns` as the entries of a `State`."""
        if not self.is_noisy:
            return {}
        pairs = zip(locations, columns.T, strict=True)
        return {self._get_key(location): x.reshape(*self._shape, 1).copy() for location, x in pairs if x.any()}

    def export_states(self, step: int) -> dict[str, Floats]:
        elsewhere = self._elsewhere if step == self._elsewhere_step else {}
        return self.export_columns([None], self.at_default_location) | {key: x.copy() for key, x in elsewhere.items()}

    def import_states(self, auxiliary: Mapping[str, Floats], step: int) -> None:
        if self.is_noisy:
            shape = (*self._shape, 1)
            arrays = {
                key: np.broadcast_to(x, shape) for key, x in auxiliary.items() if key.startswith(HYSTERESIS_PREFIX)
            }
            self.at_default_location.reshape(shape)[...] = arrays.pop(self._get_key(None), 0.0)
            self._elsewhere, self._elsewhere_step = arrays, step

    def _get_key(self, location: Location) -> str:
        branch, fraction = place_on(morphology_of(self._model), location) if self._model.compartments > 1 else (0, 0)
        return f"{HYSTERESIS_PREFIX}{branch} {fraction}"
