"""The argument of the kernels, and the complete source of a module."""

import enum
import functools
import importlib.resources
import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..._core import LANES, records
from ..._ir.operations import Reading
from ..._methods import learning
from .counters import SHARD_COUNT, SHARD_STRIDE, SHARDED_COUNTER
from .formulas import format_number
from .functions import print_function
from .storage import MAX_CONSTANTS, Row
from .structs import Struct

# The structs of queue.cuh. A spike in `pending` has yet to reach the connections of one projection from `start` on.
QUEUE_HEADER = Struct(
    "QueueHeader",
    {
        "Index": "start stop tape_start",
        SHARDED_COUNTER: "events arrivals pending[2]",
    },
)
PENDING_SPIKE = Struct("PendingSpike", {"double": "time efficacy delay", "Index": "projection member connection start"})
EVENT = Struct("Event", {"int": "next offset", "double": "first second"})
ARRIVAL = Struct(  # at a connection that learns. An `Event` with the same index has its time and its efficacy
    "Arrival", {"double": "spike_time delay", "Index": "projection member position", "int": "starts_list is_late"}
)
LEARNING = Struct(
    "Learning",
    {
        "Index": "size connection_count parameter_stride parameter_step",
        "const Index*": "target_starts target_connections",
        "const double*": "constants parameters",
        "double*": "synapses targets",
        "int*": "arrival_lists",
    },
)
PROJECTION = Struct(  # a stride is 0 if all networks, or all connections, share the value
    "Projection",
    {
        "Index": "pre_size post_size first_channel channel_count list_count response_count target_stride "
        "weight_stride weight_step delay_stride delay_step kinetics_stride plasticity_stride",
        "const Index*": "source_starts targets connections",
        "const Learning*": "learning",
        "const LinearResponse*": "responses",
        "const double*": "weights delays kinetics plasticity",
        "double*": "history",
        "int*": "event_lists",
    },
)
QUEUE = Struct(
    "Queue",
    {
        "Index": "pending_capacity event_capacity arrival_capacity step_mask output",
        "QueueHeader*": "header",
        "PendingSpike*": "pending",
        "Event*": "events arrival_events",
        "Arrival*": "arrivals",
        "const Projection*": "projections",
    },
)

SPIKE = Struct("Spike", {"double": "time", "int": "train rank"})
TOTALS = Struct("Totals", {SHARDED_COUNTER: "spikes", "Counter": "non_finite_count"})
# The fields of `Stimulus`, `RecordingPlan`, `BatchArrays` and `PopulationLayout` keep their meaning; `knots` is
# `Stimulus.samples`, and `image` is `BatchArrays.template`.
RUN = Struct(
    "Run",
    {
        "Index": "chunk_start chunk_stop member_count first_member memory_size parameter_count state_count "
        "injected_count waveform_count rearm_integral probe_count trace_count first_step last_step stride "
        "needs_whole_step spike_capacity phase outgoing_count channel_count size seed remaining_hazard draw_count "
        "rule_count needs_all_levels summand_count weight_width weight_stride sum_count first_sum "
        "tape_start frame_size voltage_start",
        "double*": "memory state samples hysteresis previous_v voltages spike_times tape",
        "const double*": "image parameters injected uniforms knots event_times event_scales fractions train_times "
        "weights",
        "const Index*": "columns state_offsets event_starts event_weights spike_stops sample_rows outgoing "
        "sample_starts summands train_starts",
        "const int*": "indices",
        "int*": "event_lists",
        "const Learning* const*": "rules",
        "const Term*": "terms",
        "const Waveform*": "waveforms",
        "const Readout*": "probes traces",
        "Index*": "spike_counts",
        "Spike*": "spikes",
        "Totals*": "totals",
        QUEUE: "queue",
        "double": f"constants[{MAX_CONSTANTS}]",
        "float": f"floats[{MAX_CONSTANTS}]",  # the same, rounded
    },
)

_RECORDS = (records.Span, records.Term, records.Waveform, records.Readout, records.LinearResponse)
_ROW_RECORDS = ("WindowRows", "SineRows", "TrainRows", "TraceRows", "NoiseRows", "WaveformRows", "ClampRows")
_HEADERS = ("member.cuh", "inputs.cuh", "events.cuh", "recording.cuh", "tree.cuh", "tape.cuh")


@functools.cache
def read_header(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("library", name).read_text(encoding="utf-8")


def find_kernel_names(source: str) -> list[str]:
    return re.findall(r"(\w+)\(const __grid_constant__ ", source)


def build_source(kernel: str, rows: Sequence[Row], dt: float, **constants: int) -> str:
    """Return the module that steps cells: all that follows device.cuh or emulator.h, and SHARED_SIZE."""
    constants |= {f"ROW{row.number}": row.offset for row in rows}
    lines = [*_declare_constants(constants), f"constexpr double DT = {format_number(dt)};"]
    headers = *_HEADERS, *["block_tree.cuh"] * ("BlockTreeSolver" in kernel)
    return "\n".join([*lines, build_preamble(), *map(read_header, headers), kernel])


def declare_record(record: Any) -> str:
    """Return the C++ struct of a kernel record of integers."""
    fields = (f"{'Span' if x is records.Span else 'Index'} {name};" for name, x in _get_fields(record).items())
    return f"struct {record.__name__} {{ {' '.join(fields)} }};"


@functools.cache
def build_preamble() -> str:
    """Return the types and the functions that every module has."""
    constants = {"ROW_WIDTH": LANES, "SHARD_COUNT": SHARD_COUNT, "SHARD_STRIDE": SHARD_STRIDE}
    constants |= {name: getattr(records, name) for name in ("ALL_CONNECTIONS", "LATER_CONNECTIONS")}
    lines = ["typedef long long Index;", "typedef unsigned long long Counter;", *_declare_constants(constants)]
    lines += map(declare_record, _RECORDS)
    enumerations: list[type[enum.IntEnum]] = [Reading, records.TermShape]
    namespaces = {x.__name__: {member.name: member.value for member in x} for x in enumerations}
    namespaces |= {name: {x: i for i, x in enumerate(_list_rows(getattr(records, name)))} for name in _ROW_RECORDS}
    for name, values in namespaces.items():
        lines.append(f"namespace {name} {{ enum {{ {', '.join(f'{x} = {i}' for x, i in values.items())} }}; }}")
    lines += (
        x.declaration
        for x in (
            SHARDED_COUNTER,
            QUEUE_HEADER,
            PENDING_SPIKE,
            EVENT,
            ARRIVAL,
            LEARNING,
            PROJECTION,
            QUEUE,
            SPIKE,
            TOTALS,
            RUN,
        )
    )
    return "\n".join(
        [
            *lines,
            read_header("math.cuh"),
            read_header("counters.cuh"),
            *_print_learning_rule(),
            read_header("queue.cuh"),
        ]
    )


def _print_learning_rule() -> list[str]:
    arguments, rule = (*learning.EVENT_INPUTS, *learning.PARAMETERS), learning.build_stdp_rule()
    fields = (*learning.SYNAPSE_STATES, "delivered"), learning.TARGET_STATES, learning.SYNAPSE_STATES[:1]
    sizes = {"STATE_COUNT": len(learning.SYNAPSE_STATES), "RULE_PARAMETER_COUNT": len(learning.PARAMETERS)}
    return _declare_constants(sizes) + [
        print_function(f"apply_{name}", arguments, f"{name.title()}Result", dict(zip(names, formulas, strict=True)))
        for name, names, formulas in zip(("arrival", "spike", "commit"), fields, rule, strict=True)
    ]


def _declare_constants(constants: Mapping[str, int]) -> list[str]:
    return [f"constexpr int {name} = {value:d};" for name, value in constants.items()]


def _get_fields(record: Any) -> dict[str, Any]:
    return dict(record.__annotations__)


def _list_rows(record: Any) -> Iterator[str]:
    for name, annotation in _get_fields(record).items():
        yield from [name] if typing.get_origin(annotation) else _list_rows(annotation)
