"""The arrays of a batch, and what a run records."""

from typing import Annotated, NamedTuple

from .basics import Indices, Integers, Numbers, WritableNumbers


class BatchArrays(NamedTuple):
    """A batch between kernel calls: a row for each member, and the memory offset of each column."""

    template: Numbers  # the initial memory of a tile, with the values that all members have in common
    parameters: Numbers
    parameter_offsets: Indices
    state: WritableNumbers  # V of each compartment comes first
    state_offsets: Indices
    injected: WritableNumbers  # a column for each compartment
    hysteresis: WritableNumbers  # the remainder of `rearm_integral` for each probe; no columns if there is no noise
    first_member: int  # the flat index of the first row, which selects its random stream


class Readout(NamedTuple):
    """A recorded value of the first member: memory[near] + fraction (memory[far] - memory[near])."""

    near: int
    far: int
    target: int  # for a probe, the offset of its threshold's row; for a trace, the index of its first sample
    stride: int  # for a trace, the distance between two members' samples; 0 to sample only one member


class RecordingPlan(NamedTuple):
    """What a run records. Samples are taken at `first_step`, after every `stride` steps, and at `last_step`."""

    probes: Annotated[Integers, Readout]  # whose threshold crossings are spikes
    traces: Annotated[Integers, Readout]
    fractions: Numbers  # of the probes, then of the traces
    samples: WritableNumbers
    first_step: int
    last_step: int
    stride: int
    needs_whole_step: bool
    needs_all_levels: bool  # whether the waveforms of unnamed inputs are sampled too
    # Each sample includes `sum_count` weighted sums, in a block (members, sums, samples) at the index `first_sum`.
    summands: Indices  # offsets of the first member
    weights: Numbers  # (members or 1, summands, weight_width)
    weight_width: int  # `sum_count`, rounded up to a multiple of LANES
    weight_stride: int  # between two members
    sum_count: int
    first_sum: int
