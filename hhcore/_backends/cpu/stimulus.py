"""The values of a run's inputs, laid out for the kernels: waveform terms, arguments and events."""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._core import LANES
from ..._core.arrays import flatten_record, get_field_index, pack_records
from ..._core.records import ClampRows, Event, Span, Stimulus, Term, TermShape, Waveform, WaveformRows, WindowRows
from ..._methods.inputs import LEVEL, MIN_RESISTANCE, GroupedInputs, WaveformDerivative, get_equations
from ...description.cell import Model
from ...description.inputs import ExtracellularInput, Input, Synapse, VoltageClamp
from ...description.values import Floats, Integers, Value
from ...description.waveforms import WithFallback
from ...errors import ModelError
from ...formula.calculus import derivative
from ...formula.expression import ZERO, evaluate
from ..waveforms import WaveformTerm, convert_to_steps, generate_terms
from .layout import Plan
from .memory import Columns, Image

_ALL_STEPS = Span(0, 2**62)

_REARM_SIGMAS = 2.0  # ms; times the standard deviation of the change that noise makes to V in 1 ms
_MAX_REARM_INTEGRAL = 10.0  # mV·ms
_EXTRACELLULAR_GAIN = 1e30  # any noise in the medium requires the largest integral
_DRIVING_FORCE = 100.0  # mV, on a noisy conductance


class Electrode(NamedTuple):
    """A voltage clamp's node, and the offsets of its states: whether it holds V, and its current."""

    node: int
    holding: int
    current: int


class InputLayout(NamedTuple):
    """A stimulus, whose memory follows the plan's, and how to find the named inputs in it."""

    stimulus: Stimulus
    image: Image
    inputs: GroupedInputs
    auxiliary_states: Mapping[str, Sequence[int]]  # the offsets of the states that the plan lacks; they start at zero
    electrodes: Mapping[str, Electrode]
    sampled_levels: Mapping[str, int]  # the offset of each waveform's value at the latest sample
    named_nodes: Mapping[str, int]  # where each of those acts
    named_receptors: Mapping[str, tuple[int, int]]  # the group, and the receptor in it
    thresholds: Sequence[int]  # the offset of each region's row

    @property
    def level_offsets(self) -> list[int]:
        """As `sampled_levels` for each of `inputs.items`. A recording samples them all with `needs_all_levels`."""
        waveforms = self.stimulus.waveforms.reshape(-1, len(Waveform._fields) + 1)  # a `Span` has two fields
        return [int(offset) for offset in waveforms[:, Waveform._fields.index("rows")]]


def lay_out_inputs(
    model: Model, plan: Plan, inputs: Sequence[Input], grouped: GroupedInputs, threshold: Value | None
) -> InputLayout:
    if any(group.is_extracellular for group in grouped.structure.groups):
        from ..._methods.stimulation import add_extracellular_arrays

        grouped = add_extracellular_arrays(grouped, model, plan.mesh)
    builder = _StimulusBuilder(model, plan)
    for items in grouped.items:
        builder.add_waveform(items)
    if builder.noise_states:  # a `State` has them in the order of the inputs, with clamps last
        order = {id(item): (isinstance(item, VoltageClamp), index) for index, item in enumerate(inputs)}
        by_input = sorted(builder.noise_states, key=lambda pair: order[id(pair[0])])
        builder.auxiliary_states["noise"] = [offset for _, offsets in by_input for offset in offsets]
    for ref, key in plan.arguments.items():
        builder.batched.append(Columns(plan.addresses.get_offsets(ref), grouped.arrays[key]))
    synapses = [item for item in inputs if isinstance(item, Synapse)]
    receptors = {x.name: indices for x, indices in zip(synapses, plan.receptor_indices, strict=True) if x.name}
    thresholds = [builder.add_rows(x.membrane.threshold if threshold is None else threshold) for x in plan.mesh.regions]
    nodes = {
        x.name: plan.mesh.find_site(model, x.at).near for x in inputs if x.name in builder.sampled and hasattr(x, "at")
    }
    stimulus = builder.finish(synapses)
    image = Image(np.array(builder.shared).repeat(builder.width), tuple(builder.batched))
    locations = builder.auxiliary_states, builder.electrodes, builder.sampled, nodes, receptors, thresholds
    return InputLayout(stimulus, image, grouped, *locations)


class _StimulusBuilder:
    def __init__(self, model: Model, plan: Plan) -> None:
        self._model, self._plan, self._dt = model, plan, plan.layout.dt
        self.width = max(plan.layout.members, LANES)  # of a member row
        self.shared: list[float] = []  # the value of each row
        self.batched: list[Columns] = []
        self.auxiliary_states: dict[str, list[int]] = {}
        self.noise_states: list[tuple[Input, list[int]]] = []
        self.electrodes: dict[str, Electrode] = {}
        self.sampled: dict[str, int] = {}
        self._terms: list[Term] = []
        self._waveforms: list[Waveform] = []
        self._samples: list[Floats] = [np.empty(0)]
        self._sample_count = 0
        self._clamps_by_node: dict[int, list[VoltageClamp]] = {}
        self._v_roughness: Value = 0.0  # mV

    def add_rows(self, *values: Value) -> int:
        """Return the offset of new consecutive member rows."""
        first = len(self._plan.image.template) + len(self.shared) * self.width
        for index, value in enumerate(values):
            is_batch = isinstance(value, np.ndarray) and value.ndim > 0
            self.shared.append(0.0 if is_batch else float(value))
            if is_batch:
                self.batched.append(Columns(np.array([first + index * self.width]), np.asarray(value)[..., None]))
        return first

    def add_waveform(self, items: Sequence[Input]) -> None:
        """Add the sum of the waveforms of `items`."""
        first_term = len(self._terms)
        for item in items:
            waveform, hold = item._arguments()["waveform"], getattr(item, "hold", None)
            for term in generate_terms(waveform if hold is None else WithFallback(waveform, hold), self._dt):
                self._add_term(term, item)
        terms = Span(first_term, len(self._terms))
        if isinstance(item, VoltageClamp):
            self._add_clamp(item, terms)
        else:
            self._waveforms.append(Waveform(self.add_rows(*WaveformRows()), terms, bool(item.name), 0))
            self.sampled |= {item.name: self._waveforms[-1].rows} if item.name else {}

    def finish(self, synapses: Sequence[Synapse]) -> Stimulus:
        for clamps in self._clamps_by_node.values():
            _check_ideal_windows(clamps)
        starts = [term.window.start for term in self._terms]
        onsets = [index for x in self._waveforms for index in sorted(range(*x.terms), key=starts.__getitem__)]
        stops = sorted(term.window.stop for term in self._terms)
        open_counts = (count - bisect.bisect(stops, start) for count, start in enumerate(sorted(starts), 1))
        rearm_integral = 0
        if isinstance(self._v_roughness, np.ndarray) or self._v_roughness:
            rearm_integral = self.add_rows(np.minimum(_REARM_SIGMAS * self._v_roughness, _MAX_REARM_INTEGRAL))
        events, event_times, event_scales = self._sort_events(synapses)
        return Stimulus(
            terms=pack_records(self._terms),
            waveforms=pack_records(self._waveforms),
            clamp_count=len(self.electrodes),
            samples=np.concatenate(self._samples),
            events=events,
            event_times=event_times,
            event_scales=event_scales,
            onsets=np.array(onsets, dtype=np.int64),
            max_active_terms=max(open_counts, default=0),
            rearm_integral=rearm_integral,
        )

    def _add_term(self, term: WaveformTerm, item: Input) -> None:
        values, knots = flatten_record(term.rows), Span(0, 0)
        if term.knots is not None and term.values is not None:
            knots = Span(self._sample_count, self._sample_count + len(term.knots))
            values[-1] = values[-1] + knots.stop  # `TraceRows.first_value`
            self._samples += [term.knots, term.values.ravel()]
            self._sample_count = knots.stop + term.values.size
        is_shared = not any(isinstance(value, np.ndarray) and value.ndim for value in values[1:])
        window = next((_find_steps(x) for x in (term.rows, term.rows[0]) if isinstance(x, WindowRows)), _ALL_STEPS)
        self._terms.append(Term(term.shape, offset := self.add_rows(*values), is_shared, knots, term.seed, window))
        if term.shape == TermShape.NOISE:
            self.noise_states.append((item, self._get_row_offsets(offset, term.rows, "value", "has_started")))
        if term.roughness is not None and not isinstance(item, WaveformDerivative):
            self._v_roughness = self._v_roughness + term.roughness * self._estimate_gain(item)

    def _estimate_gain(self, item: Input) -> Value:
        """Return how far a unit of the waveform of `item` could move V in 1 ms, in an isolated compartment (mV)."""
        if isinstance(item, VoltageClamp):  # V does not integrate a command, so it shows the noise of single steps
            return 1 / math.sqrt(self._dt)
        if isinstance(item, ExtracellularInput):
            return _EXTRACELLULAR_GAIN
        mesh, ((shunt, source), arguments, is_density, _) = self._plan.mesh, get_equations(item)
        compartment = mesh.find_site(self._model, getattr(item, "at", None)).compartment
        region = mesh.regions[mesh.region_indices[compartment]]
        along = np.atleast_1d(evaluate(region.system.cm, region.values))
        cm: Value = along[..., np.searchsorted(region.compartments, compartment) if along.shape[-1] > 1 else 0]
        slope = derivative(source if shunt is ZERO else _DRIVING_FORCE * shunt, LEVEL.name)
        gain: Value = np.abs(evaluate(slope, {**arguments, LEVEL.name: 1.0})) / cm
        return gain if is_density else gain / mesh.size[..., compartment]

    def _add_clamp(self, clamp: VoltageClamp, terms: Span) -> None:
        node = self._plan.mesh.find_site(self._model, clamp.at).near
        self._clamps_by_node.setdefault(node, []).append(clamp)
        access = 1 / np.where(clamp.resistance, np.maximum(clamp.resistance, MIN_RESISTANCE), np.inf)
        needs_command = clamp.hold is None and not clamp.waveform._covers(0.0, math.inf)
        window = convert_to_steps(clamp.start, self._dt), convert_to_steps(clamp.stop, self._dt)
        rows = ClampRows(WaveformRows(), *window, float(needs_command), access)
        offset, key = self.add_rows(*flatten_record(rows)), f"clamp {clamp.name}"
        self._waveforms.append(Waveform(offset, terms, False, int(self._plan.slots[node])))
        if self._plan.integration:
            self.auxiliary_states[key] = self._get_row_offsets(offset, rows, "holding", "electrode")
        state_offsets = self.auxiliary_states.get(key) or self._plan.auxiliary_states[key][0].tolist()
        self.electrodes[clamp.name] = Electrode(node, *state_offsets)

    def _get_row_offsets(self, offset: int, rows: tuple[object, ...], *fields: str) -> list[int]:
        return [offset + get_field_index(field, rows) * self.width for field in fields]

    def _sort_events(self, synapses: Sequence[Synapse]) -> tuple[Integers, Floats, Floats]:
        """Return the fields of `Stimulus` for the events."""
        if not synapses:
            return pack_records([]), np.empty(0), np.empty(0)
        # Without a receptor, the weight is the gain of the synapse's conductance.
        weights, unit_row = [synapse.weight if synapse.receptor else 1.0 for synapse in synapses], self.add_rows(1.0)
        records = [
            Event(*position, unit_row if isinstance(weight, float) else self.add_rows(weight))
            for position, weight in zip(self._plan.receptor_indices, weights, strict=True)
        ]
        counts = [len(synapse.times) for synapse in synapses]
        times = convert_to_steps(np.concatenate([synapse.times for synapse in synapses]), self._dt)
        events = np.array(records, dtype=np.int64).repeat(counts, axis=0)
        scales = np.repeat([weight if isinstance(weight, float) else 1.0 for weight in weights], counts)
        for synapse, stop in zip(synapses, np.cumsum(counts).tolist(), strict=True):
            if synapse.scales is not None:
                scales[stop - len(synapse.scales) : stop] *= synapse.scales
        order = np.lexsort((times,) if self._plan.integration else (times, events[:, 1], events[:, 0], np.floor(times)))
        return events[order].ravel(), times[order], scales[order]


def _check_ideal_windows(clamps: Sequence[VoltageClamp]) -> None:
    """Refuse `clamps` of one node if two of them are ideal and on at the same time in some member."""
    if len(clamps) < 2:
        return
    fields = np.broadcast_arrays(*(x for clamp in clamps for x in (*clamp._get_window(), clamp.resistance)))
    starts, stops, resistances = (np.reshape(fields[index::3], (len(clamps), -1)) for index in range(3))
    starts = np.where((resistances == 0) & (starts < stops), starts, np.inf)
    order = np.argsort(starts, axis=0)
    starts, stops = (np.take_along_axis(x, order, axis=0) for x in (starts, stops))
    for rank, member in np.argwhere(starts[1:] < stops[:-1])[:1]:
        first, second = (clamps[index].name for index in sorted(order[rank : rank + 2, member]))
        raise ModelError(
            f"VoltageClamp {first!r} and {second!r} have resistance=0 and overlapping windows at one location; "
            "separate them with start= and stop="
        )


def _find_steps(window: WindowRows) -> Span:
    """Return the steps that the window of any member touches."""
    start = window.start.min() if isinstance(window.start, np.ndarray) else window.start
    stop = window.stop.max() if isinstance(window.stop, np.ndarray) else window.stop
    return Span(math.floor(min(max(start, 0), _ALL_STEPS.stop)), math.ceil(min(max(stop, 0), _ALL_STEPS.stop)))
