"""The least drive that makes a model fire."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import LANES
from ..description.cell import Cell, Model, checked_model
from ..description.constants import DENSITY_TO_TOTAL
from ..description.inputs import Input, Synapse, checked_inputs
from ..description.location import Location, checked_location
from ..description.values import Floats, Value, integer, number, scalar, series
from ..description.waveforms import Step, WaveformLike
from ..errors import ModelError
from ..simulation.feature_inputs import is_passive
from ..simulation.request import DEFAULT_DT, validate_dt
from ..simulation.simulation import Inputs
from ..simulation.start import get_start_time
from .action_potentials import is_detected_by_shape
from .bracket import Bracket
from .injection import injected_unit, injection
from .spike_trains import SpikeTrains, simulate_spike_trains, simulate_until_spikes
from .stimulus_scale import estimate_weak_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINT_TRIALS = 8  # of one point neuron, side by side
_POINT_LANES = 64  # point neurons whose steps hide the cost of starting a run
_CHEAP_RUN = 5000  # steps of one compartment; starting such a run costs more than stepping it
_DEVICE_COMPARTMENTS = 2**17  # that a GPU steps at once
_MAX_UNTHREADED_COMPARTMENTS = 20_000  # in a larger cell, threads gain more than an early stop
_DENSITY_OCTAVES = range(-6, 18)  # of 1 µA/cm²
_FACTOR_OCTAVES = range(2, 12)  # of the factor that moves V by about 1 mV
_SUSTAINED_DURATION = 1000.0  # ms
_DEFAULT_WAIT = 50.0  # ms


def rheobase(
    model: Model, duration: float = _SUSTAINED_DURATION, *, spikes: int = 1, tolerance: float = 1e-4, **options: Any
) -> Value:
    """The least drive that, held for `duration` ms, gives `spikes` spikes or more.

    It is in µA/cm² for a `Membrane` and in nA for a `Cell`, at most `tolerance` (relative) too high, and 0 for
    a model that fires by itself. A batch gives an array, with NaN for a member that no drive makes fire; for a single
    model that is a `ModelError`. `options` are the keywords of `fi_curve`.
    """
    return _Search(model, tolerance, **options).find_rheobase(duration, integer("spikes", spikes, 1))


def pulse_threshold(
    model: Model,
    width: ArrayLike,
    *,
    wait: float = _DEFAULT_WAIT,
    at: Location = None,
    detect: Location = None,
    inputs: Inputs = (),
    dt: float | None = None,
    tolerance: float = 1e-4,
    **options: Any,
) -> Value:
    """The least amplitude of a pulse of `width` ms that gives a spike, during it or within `wait` ms of its end.

    It is in µA/cm² for a `Membrane`, and in nA into `at` for a `Cell`. `width` broadcasts with the model's batch.
    The spike must be seen at `detect`, by default at `at`. `tolerance` and NaN are as for `rheobase`, and the other
    arguments are those of `simulate`.
    """
    search = _Search(model, tolerance, at=at, detect=detect, inputs=inputs, dt=dt, **options)
    return search.find_pulse_threshold(number("width", width, "ms", "positive"), wait)


def find_threshold(
    model: Model,
    stimulus: Inputs,
    *,
    duration: float,
    detect: Location = None,
    inputs: Inputs = (),
    tolerance: float = 1e-4,
    **options: Any,
) -> Value:
    """The least factor on `stimulus`, one input or several, that gives a spike at `detect` within `duration` ms.

    The factor multiplies each waveform, or the weight of a `Synapse`; `inputs` act unscaled. The search goes upward,
    since a strong stimulus can block the spike that it starts. `tolerance`, 0 and NaN are as for `rheobase`, and
    `options` are keywords of `simulate`.
    """
    if not (stimulus := checked_inputs(checked_model(model), stimulus)):
        raise ModelError("find_threshold needs at least one input as its stimulus")
    if "at" in options:
        raise ModelError("find_threshold takes the location of the spike as detect=, and has no at=")
    return _Search(model, tolerance, detect=detect, inputs=inputs, **options).find_factor(stimulus, duration)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StrengthDuration:
    """The `thresholds` of pulses, in `unit`, shaped batch + (`widths`,). The widths are in ms, and rise.

    `rheobase` is the least drive that fires when it is held for 1000 ms, or for the longest width if that is more.
    `chronaxie` is the width (ms) whose threshold is twice that; it is NaN if the shortest of `widths` is longer.
    """

    widths: Floats
    thresholds: Floats
    unit: str
    rheobase: Value
    chronaxie: Value
    _model: Model

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw `thresholds` against `widths`."""
        from ..plot.runs import strength_duration

        return strength_duration(self, ax)

    def __repr__(self) -> str:
        highest, lowest = (extreme.reduce(self.thresholds, axis=None) for extreme in (np.fmax, np.fmin))
        spans = f"{self.widths[0]:g} to {self.widths[-1]:g} ms, {highest:.4g} to {lowest:.4g}"
        return f"<StrengthDuration of shape {self.thresholds.shape}: {spans} {self.unit}>"


def strength_duration(
    model: Model, widths: ArrayLike | None = None, *, wait: float = _DEFAULT_WAIT, **options: Any
) -> StrengthDuration:
    """`pulse_threshold` for each of `widths` (ms; by default from 0.05 to 50), with the rheobase and the chronaxie.

    Thresholds are in µA/cm² for a `Membrane` and in nA for a `Cell`. `options` are the keywords of `pulse_threshold`.
    """
    widths = np.geomspace(0.05, 50, 19) if widths is None else np.sort(series("widths", widths, "ms", "positive"))
    if not len(widths):
        raise ModelError("widths needs at least one number")
    search = _Search(model, **options)
    thresholds = np.stack([search.find_pulse_threshold(width, wait) for width in widths], axis=-1)
    duration = search.round_duration(max(_SUSTAINED_DURATION, widths[-1]))
    least = np.fmin(search.find_rheobase(duration, 1), thresholds[..., -1])
    # The chronaxie lies between the last width that needs more than twice the rheobase and the next.
    index = np.logical_and.accumulate(~(thresholds <= 2 * least[..., None]), axis=-1).sum(axis=-1)
    bounds = np.concatenate([[np.nan], widths, [duration]])
    chronaxie = search.find_width(2 * least, np.where(least > 0, bounds[index], np.nan), bounds[index + 1], wait)
    return StrengthDuration(widths, thresholds, injected_unit(model), least, chronaxie, model)


class _Search:
    """Finds the least drive or width that fires `model`. The arguments are those of `pulse_threshold`."""

    def __init__(
        self,
        model: Model,
        tolerance: float = 1e-4,
        *,
        at: Location = None,
        detect: Location = None,
        inputs: Inputs = (),
        **options: Any,
    ) -> None:
        self._model, self._options = checked_model(model), options
        self._tolerance = max(scalar("tolerance", tolerance, "", "positive"), 1e-14)
        self._inputs, self._at = checked_inputs(model, inputs), checked_location(at)
        self._detect = self._at if detect is None else checked_location(detect)
        self._dt = DEFAULT_DT if options.get("dt") is None else validate_dt(options["dt"])
        self._start = get_start_time(options.get("initial"))

    def round_duration(self, duration: float) -> float:
        """Round up to a whole number of steps."""
        return float(np.ceil(duration / self._dt * (1 - 1e-12)) * self._dt)

    def find_rheobase(self, duration: float, spike_count: int) -> Value:
        return self._find_least_drive(lambda drive: drive, duration, spike_count)

    def find_pulse_threshold(self, width: Value, wait: float) -> Value:
        duration = self.round_duration(np.max(width) + scalar("wait", wait, "ms", "non-negative"))
        return self._find_least_drive(lambda x: Step(x, self._start, self._start + width), duration, 1, every_step=True)

    def find_width(self, drive: Value, low: Floats, high: Floats, wait: float) -> Value:
        """Return the least width (ms) from `low` to `high` at which a pulse of `drive` fires; NaN where `low` is."""
        has_bounds = ~np.isnan(low)
        drive, low, high = np.where(has_bounds, drive, 0.0), *(np.where(has_bounds, x, self._dt) for x in (low, high))

        def create_pulse(width: Floats) -> list[Input]:
            return [injection(self._model, Step(drive, self._start, self._start + width), self._at)]

        bracket = self._create_bracket(create_pulse, high, self.round_duration(high.max() + wait), 1, every_step=True)
        bracket.low, bracket.high = np.floor(bracket.octave * np.log2(low / high)), np.where(has_bounds, 0, np.inf)
        bracket.bisect()
        return bracket.get_thresholds()

    def find_factor(self, stimulus: Sequence[Input], duration: float) -> Value:
        def scale_stimulus(factor: Any) -> list[Input]:
            scaled = ((item, "weight" if isinstance(item, Synapse) else "waveform") for item in stimulus)
            return [item._with(**{name: getattr(item, name) * factor}) for item, name in scaled]

        def estimate_scale(shape: tuple[int, ...]) -> Value:
            return estimate_weak_factor(self._model, scale_stimulus, shape, duration, self._options)

        return self._find_least(scale_stimulus, estimate_scale, _FACTOR_OCTAVES, duration, 1, "factor", every_step=True)

    def _find_least_drive(
        self,
        create_waveform: Callable[[Any], WaveformLike],
        duration: float,
        spike_count: int,
        *,
        every_step: bool = False,
    ) -> Value:
        def create_inputs(drive: Any) -> list[Input]:
            return [injection(self._model, create_waveform(drive), self._at)]

        scale = self._model.area * DENSITY_TO_TOTAL if isinstance(self._model, Cell) else 1.0
        return self._find_least(
            create_inputs, lambda _: scale, _DENSITY_OCTAVES, duration, spike_count, "drive", every_step=every_step
        )

    def _find_least(
        self,
        create_inputs: Callable[[Any], list[Input]],
        get_scale: Callable[[tuple[int, ...]], Value],
        octaves: range,
        duration: float,
        spike_count: int,
        noun: str,
        *,
        every_step: bool,
    ) -> Value:
        """Try `octaves` of the scale for the batch's shape until one fires, and then bisect."""
        model, undriven = self._model, self._simulate(create_inputs(0.0), duration, every_step)
        if undriven.error:
            raise undriven.error
        is_silent = np.asarray(undriven.counts < spike_count)
        scale = np.broadcast_to(get_scale(is_silent.shape), is_silent.shape)
        bracket = self._create_bracket(create_inputs, scale, duration, spike_count, undriven, every_step=every_step)
        if is_passive(model) and is_detected_by_shape(model, self._detect, self._options.get("threshold")):
            reason = f"no {noun} up to any limit gives a spike: the model is passive, and no threshold= was given"
        elif np.isnan(scale).all():
            reason = "no factor gives a spike: the stimulus does not change the membrane potential within duration"
        else:
            is_monotonic = noun == "drive" and spike_count == 1 and self._detect == self._at and not self._inputs
            bracket.climb(octaves, is_silent & ~np.isnan(scale), undriven.max_v, is_monotonic=is_monotonic)
            greatest = f"{np.nanmax(bracket.get_values(bracket.low)):g}" + f" {injected_unit(model)}" * (
                noun == "drive"
            )
            reason = f"no {noun} up to {greatest} gives {spike_count} or more spikes"
        bracket.bisect()
        thresholds = np.where(is_silent, bracket.get_thresholds(), 0.0)
        if not thresholds.ndim and np.isnan(thresholds):
            raise ModelError(reason)
        return thresholds if thresholds.ndim else float(thresholds)

    def _create_bracket(
        self,
        create_inputs: Callable[[Any], list[Input]],
        scale: Floats,
        duration: float,
        spike_count: int,
        undriven: SpikeTrains | None = None,
        *,
        every_step: bool,
    ) -> Bracket:
        def run(values: Floats, horizon: float) -> SpikeTrains:
            inputs, horizon = create_inputs(values), min(self.round_duration(horizon), duration)
            if undriven and values.size == 1 and self._can_stop_early():
                options: dict[str, Any] = {"sample_interval": 0.0} if every_step else {}
                options |= {"at": self._detect, "initial": self._options.get("initial"), "duration": duration}
                arguments = self._model, [*inputs, *self._inputs], undriven.result, spike_count
                if trains := simulate_until_spikes(*arguments, horizon=horizon, **options):
                    return trains
            return self._simulate(inputs, horizon, every_step)

        is_cheap = scale.size * self._model.compartments * duration / self._dt < _CHEAP_RUN
        return Bracket(
            run,
            scale,
            start=self._start,
            duration=duration,
            spike_count=spike_count,
            tolerance=self._tolerance,
            trial_count=2 * _POINT_TRIALS if is_cheap else self._count_trials(scale.size),
            uses_short_runs=not is_cheap,
        )

    def _can_stop_early(self) -> bool:
        """Return whether `simulate_until_spikes` can take the place of `simulate`."""
        is_local = self._options.get("device", "cpu") == "cpu" and self._options.get("executor") is None
        is_small = self._model.compartments <= _MAX_UNTHREADED_COMPARTMENTS or self._options.get("threads") == 1
        return is_local and is_small and not self._options.get("progress") and not is_passive(self._model)

    def _count_trials(self, member_count: int) -> int:
        """Return how many values of each member take about as long as one, since they fill idle lanes or threads."""
        if self._options.get("device", "cpu") != "cpu":
            return max(min(_DEVICE_COMPARTMENTS // (self._model.compartments * member_count), 2 * _POINT_TRIALS), 1)
        if self._model.compartments == 1:
            return max(min(_POINT_LANES // member_count, _POINT_TRIALS), 1)
        return max(LANES // member_count, 1) if getattr(self._model, "periaxonal", None) else 1

    def _simulate(self, inputs: Sequence[Input], duration: float, every_step: bool) -> SpikeTrains:
        """With `every_step` each step is sampled, so that the edges of a brief pulse are resolved."""
        options = self._options | ({"sample_interval": 0.0} if every_step else {})
        return simulate_spike_trains(
            self._model, [*inputs, *self._inputs], at=self._detect, duration=duration, **options
        )
