"""What NEURON has no call for, found by changing a copy of its process: played vectors, pointers and event trains.

Each function here changes the model, and so runs in a child process of its own.
"""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ....description.values import Floats
from ..snapshot import CABLE, GLOBAL, Address, Binding, ConnectionData, Play, Site, Values, make_copy_error
from .callbacks import (
    call_without_callbacks,
    check_hoc_handlers,
    check_scheduled_statements,
    list_hoc_handlers,
)
from .isolation import capture_output
from .live_model import INPUT_KINDS, STATE_KIND, LiveModel

MIN_TRAIN_DURATION = 10_000.0  # ms

_MAX_DOUBLINGS = 7  # of the required duration
_EVENT_BUDGET = 20_000  # trains are extended beyond the required duration until they have so many events
_EXTRA_GID_COUNT = 10_000  # NEURON cannot list its gids, so this many more are tried than there are sections
_V_MARK_SPACING = 2.0**-40  # mV
_NETCON_EVENTS, _SELF_EVENTS = 2, 3  # as `CVode.event_queue_info` numbers them
_PLAY_EVENT = re.compile(r"PlayRecordEvent (\S+) VecPlay(Step|Continuous) (\S+)\.x\[(\d+)\]")

type QueuedEvents = collections.Counter[tuple[str, float]]  # by the name of the NetCon and the time of delivery


@dataclasses.dataclass
class Initialization:
    """The effects of finitialize."""

    values: Values
    transfers: dict[Address, Binding]  # the variables that then hold the potential of a node
    events: QueuedEvents
    has_hoc_handlers: bool


def run_initialization(model: LiveModel, v: float | None) -> Initialization:
    """`v` is the argument of finitialize."""
    h = model.h
    check_scheduled_statements(model)
    events = _read_queued_events(model) if h.t == 0 else collections.Counter()

    def read_events() -> None:
        events.update(_read_queued_events(model, includes_generators=True) - events)

    _use_fixed_step(h)
    handler = h.FInitializeHandler(1, read_events)  # it precedes the delivery of the events at t = 0
    call_without_callbacks(h.finitialize, *([] if v is None else [v]), occasion="an FInitializeHandler runs it")
    del handler
    check_scheduled_statements(model)
    events |= _read_queued_events(model)
    values = model.read_values()
    sites = _mark_potentials(model)
    h.finitialize()
    transfers: dict[Address, Binding] = {x: sites[value] for x, value in _find_values(model.read_values(), sites)}
    check_hoc_handlers(model)
    for netcon in (netcon for netcon in model.netcons if netcon.preseg() is not None):
        netcon.threshold = -1e9
    for _ in range(2):  # the first step detects the spikes, and the second delivers them
        call_without_callbacks(h.fadvance, occasion="NEURON calls it during a run")
    return Initialization(values, transfers, events, bool(list_hoc_handlers(model)))


def find_gid_detectors(model: LiveModel) -> list[ConnectionData]:
    """The spike detector of a gid outlives its NetCon, and only a new one shows its location and its threshold."""
    context, sink = model.h.ParallelContext(), model.h.NetStim()
    gids = (gid for gid in range(len(model.sections) + _EXTRA_GID_COUNT) if context.gid_exists(gid) > 1)
    return [x for gid in gids if (x := model.read_connection(context.gid_connect(gid, sink)))]


def find_coupled_sections(model: LiveModel) -> list[str]:
    """Return the sections whose potential finitialize copies into a Vector, as it does for a LinearMechanism."""
    names = {mark: model.snapshot.sections[site.section].name for mark, site in _mark_potentials(model).items()}
    with contextlib.suppress(RuntimeError):
        model.h.finitialize()
    return list(dict.fromkeys(names[x] for vector in model.h.List("Vector") for x in vector if x in names))


def find_pointer_targets(model: LiveModel) -> dict[Address, Binding]:
    """Write a different number to every variable, and read each POINTER."""
    targets: dict[float, Binding] = {}
    for address, variable, holder in model.list_addresses((*INPUT_KINDS, STATE_KIND)):
        if address.instance.mechanism != CABLE:
            variable.write(holder, mark := _make_mark(len(targets)))
            targets[mark] = address
    for site, segment in model.list_nodes().items():
        segment.v = mark = _make_mark(len(targets))
        targets[mark] = site
    bindings, get_pointers = {}, {name: model.list_pointers(name) for name in model.snapshot.mechanisms}.get
    for instance, holders in model.holders.items():
        suffix = "" if model.snapshot.is_point(instance) else f"_{instance.mechanism}"
        for name in get_pointers(instance.mechanism, ()) if instance.owner != GLOBAL else ():
            for index, holder in enumerate(holders):
                with contextlib.suppress(AttributeError, RuntimeError, ValueError, KeyError):  # it stays unbound
                    bindings[Address(instance, name, index)] = targets[getattr(holder, name + suffix)]
    return bindings


def find_plays(model: LiveModel) -> dict[Address, Binding]:
    """Fill each Vector with a number of its own. The event queue then shows the times of each play, and the variable
    that receives that number is its target.
    """
    h = model.h
    vectors = {vector.hname(): vector for vector in h.List("Vector") if len(vector)}
    contents = {name: np.array(vector) for name, vector in vectors.items()}
    names = {float(f"{_make_mark(index) * 1e-12:.12e}"): name for index, name in enumerate(vectors)}
    for mark, name in names.items():
        vectors[name].resize(2).fill(mark)
    _use_fixed_step(h)
    h.finitialize()
    plays: dict[str, set[Play]] = {}
    counts = collections.Counter[str]()
    for time, kind, name, index in _PLAY_EVENT.findall(capture_output(h.CVode().print_event_queue)):
        values = contents[name]
        times = contents[names[float(time)]] if float(time) in names else np.arange(len(values)) * float(time)
        size = min(len(times), len(values)) if int(index) == 0 or kind == "Continuous" else len(values)
        play = Play(tuple(times[:size].tolist()), tuple(values[:size].tolist()), kind == "Continuous")
        plays.setdefault(name, set()).add(play)
        counts[name] += 1
    if not plays:
        return {}
    h.dt = 0.025
    with contextlib.suppress(RuntimeError):  # the numbers may be invalid for a mechanism
        h.fadvance()
    marks = {mark: name for mark, name in names.items() if name in plays}
    bindings: dict[Address, Binding] = {}
    for address, mark in _find_values(model.read_values((*INPUT_KINDS, STATE_KIND)), marks):
        if len(plays[name := marks[mark]]) > 1:
            subject = f"the play of {name} into {model.snapshot.describe_address(address)}"
            raise make_copy_error(subject, "that Vector is also played at other times; give each play its own")
        (bindings[address],) = plays[name]
        counts[name] -= 1
    for name in +counts:
        raise make_copy_error(
            f"the play of {name}", "it runs a statement, or its target is no parameter of a section or a mechanism"
        )
    return bindings


def generate_trains(model: LiveModel, names: list[str], duration: float) -> tuple[dict[str, Floats], float | None]:
    """Return the spike times of the generators `names`, and the time until which they are known, or None.

    A step delivers all overdue events at their exact times, so setting the clock serves in place of a run.
    """
    h, cvode = model.h, model.h.CVode()
    required = _find_upstream_generators(model, names)
    for netcon in model.netcons:
        netcon.active(netcon.syn() is not None and netcon.syn().hname() in required)
    vectors, recorders = {name: h.Vector() for name in names}, [h.NetCon(model.generators[x], None) for x in names]
    for recorder, vector in zip(recorders, vectors.values(), strict=True):
        recorder.record(vector)

    _use_fixed_step(h)
    h.finitialize()
    for h.t in duration * 2.0 ** np.arange(_MAX_DOUBLINGS + 1):
        known_until = h.t
        h.fadvance()
        times, flags, targets, netcons = h.Vector(), h.Vector(), h.List(), h.List()
        cvode.event_queue_info(_SELF_EVENTS, times, flags, targets)
        cvode.event_queue_info(_NETCON_EVENTS, times, netcons)
        pending = [*targets, *(netcon.syn() for netcon in netcons)]
        is_complete = not any(target is not None and target.hname() in required for target in pending)
        if is_complete or sum(map(len, vectors.values())) > _EVENT_BUDGET:
            break
    return {name: np.array(vector) for name, vector in vectors.items()}, None if is_complete else known_until


def _find_upstream_generators(model: LiveModel, names: list[str]) -> set[str]:
    incoming: dict[str, list[Any]] = {}
    for netcon in (netcon for netcon in model.netcons if netcon.syn() is not None):
        incoming.setdefault(netcon.syn().hname(), []).append(netcon)
    required, pending = set[str](), list(names)
    while pending:
        required.add(name := pending.pop())
        for netcon in incoming.pop(name, ()):
            sender, segment = netcon.pre(), netcon.preseg()
            if sender is not None and sender.hname() in model.generators:
                pending.append(sender.hname())
            elif sender is not None or segment is not None:
                section = (sender.get_segment() if segment is None else segment).sec.name()
                raise make_copy_error(f"the artificial cell {name}", f"it receives events from section {section}")
    return required


def _use_fixed_step(h: Any) -> None:
    cvode = h.CVode()
    cvode.active(0)
    cvode.queue_mode(0, 0)


def _mark_potentials(model: LiveModel) -> dict[float, Site]:
    """Give each node a slightly different potential, and return the nodes by it."""
    sites = {}
    for index, (site, segment) in enumerate(model.list_nodes().items(), start=1):
        segment.v += index * _V_MARK_SPACING
        sites[segment.v] = site
    return sites


def _make_mark(index: int) -> float:
    """Return a number that no model has by chance."""
    return 1_000_003.3125 + index


def _find_values(values: Values, marks: Mapping[float, object]) -> Iterator[tuple[Address, float]]:
    low, high = min(marks), max(marks)
    for instance, variables in values.items():
        for name, array in variables.items() if instance.mechanism != CABLE else ():
            for index, value in enumerate(array.tolist()):
                if low <= value <= high and value in marks:
                    yield Address(instance, name, index), value


def _read_queued_events(model: LiveModel, includes_generators: bool = False) -> QueuedEvents:
    times, netcons = model.h.Vector(), model.h.List()
    model.h.CVode().event_queue_info(_NETCON_EVENTS, times, netcons)
    pairs = zip(netcons, times, strict=True)
    return collections.Counter((x.hname(), time) for x, time in pairs if includes_generators or x.pre() is None)
