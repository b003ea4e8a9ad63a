"""The features, their units, and what each needs of a trace."""

from collections.abc import Iterable
from types import MappingProxyType

from ..description.values import all_of
from ..errors import ModelError, unknown_name

UNITS = MappingProxyType(
    {
        "spike_count": "",
        "peak_times": "ms",
        "peak_voltage": "mV",
        "threshold_voltage": "mV",
        "amplitude": "mV",
        "half_width": "ms",
        "ahp_minimum": "mV",
        "isis": "ms",
        "latency": "ms",
        "adaptation": "",
        "baseline": "mV",
        "steady_state": "mV",
        "sag": "mV",
        "time_constant": "ms",
        "time_constant_fit": "ms",
        "input_resistance": "MΩ",
        "max_upstroke": "mV/ms",
        "max_downstroke": "mV/ms",
        "burst_count": "",
        "spikes_per_burst": "",
        "burst_period": "ms",
        "duty_cycle": "",
    }
)

# The rows of `Measurement.trace_values` and `Measurement.spike_values` in src_c/trace_features.h.
TRAIN_ROWS = ("spike_count", "latency", "adaptation", "burst_count", "spikes_per_burst", "burst_period", "duty_cycle")
TRACE_ROWS = (*TRAIN_ROWS, "baseline", "steady_state", "sag", "time_constant", "time_constant_fit", "input_resistance")
SHAPE_ROWS = ("threshold_voltage", "half_width", "max_upstroke", "max_downstroke")
SPIKE_ROWS = ("peak_times", "peak_voltage", "ahp_minimum", *SHAPE_ROWS)

COUNTS = ("spike_count", "burst_count")
INTERVAL_FEATURES = ("isis", "ahp_minimum")
SHAPE_FEATURES = frozenset([*SHAPE_ROWS, "amplitude"])
NEGATIVE_STEP_FEATURES = frozenset(["sag", "time_constant", "time_constant_fit"])
MEAN_FEATURES = NEGATIVE_STEP_FEATURES | {"baseline", "steady_state", "input_resistance"}
WHOLE_TRACE_FEATURES = SHAPE_FEATURES | {"time_constant", "time_constant_fit"}
SPIKE_TIME_FEATURES = tuple(name for name in UNITS if name in (*TRAIN_ROWS, "isis"))


def validate_feature_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Return `names` without repeats."""
    checked = tuple(dict.fromkeys(all_of("features", names, str)))
    if not checked:
        raise ModelError(f"features needs at least one name, such as {next(iter(UNITS))!r}")
    for name in checked:
        if name not in UNITS:
            raise unknown_name("feature", name, UNITS)
    return checked
