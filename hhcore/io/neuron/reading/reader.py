"""The steps of taking a snapshot."""

import contextlib
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ....errors import ModelError, brief, warn
from ...optional import library
from ..snapshot import CABLE, Address, Instance, IonStyle, Snapshot, make_copy_error
from . import experiments
from .callbacks import check_classes, check_old_stimuli, is_netpyne_model
from .isolation import CAN_FORK, run_in_child
from .live_model import LiveModel

_DEFAULT_V = -65.0  # mV


def take_snapshot(sections: object, duration: float | None) -> Snapshot:
    """The arguments are those of `from_neuron`."""
    neuron = library("neuron", "from_neuron", "neuron")
    h, selected = neuron.h, _validate_sections(neuron, sections)
    if (rank_count := int(h.ParallelContext().nhost())) > 1:
        raise make_copy_error("the model", f"it is divided among {rank_count} MPI ranks; build it in one process")
    if not CAN_FORK:
        return _read_without_fork(LiveModel(h, selected))
    with _stop_worker_threads(h):
        return run_in_child(lambda: _read_with_experiments(h, selected, duration))


def _validate_sections(neuron: Any, sections: object) -> list[Any]:
    """Return them in NEURON's order."""
    every_section = list(neuron.h.allsec())
    if sections is not None:
        is_collection = isinstance(sections, Iterable) and not isinstance(sections, neuron.nrn.Section | str)
        try:
            given = list(sections) if is_collection else [sections]  # type: ignore[call-overload]
        except TypeError:  # every hoc object claims to be iterable
            given = [sections]
        for item in (item for item in given if not isinstance(item, neuron.nrn.Section)):
            raise ModelError(f"sections must be NEURON sections, such as soma.wholetree(); got {brief(item)}")
        every_section = list(filter(set(given).__contains__, every_section))
    if not every_section:
        raise ModelError("from_neuron found no sections; build or load the model in NEURON first")
    return every_section


@contextlib.contextmanager
def _stop_worker_threads(h: Any) -> Iterator[None]:
    """A child process would wait for them forever. The partition of the cells is kept."""
    context = h.ParallelContext()
    if has_workers := context.nworker() > 0:
        context.nthread(context.nthread(), 0)
    try:
        yield
    finally:
        if has_workers:
            context.nthread(context.nthread(), 1)


def _read_without_fork(model: LiveModel) -> Snapshot:
    check_classes(model, list)
    for connection in (x for x in model.snapshot.connections if isinstance(x.source, str)):
        raise make_copy_error(
            str(connection.source), "its events are generated in a child process, and os.fork is missing"
        )
    warn("without os.fork, from_neuron cannot detect played vectors, target_var or callbacks; the copy has none")
    _set_potentials(model.snapshot, _choose_initial_v(model))
    return model.snapshot


def _read_with_experiments(h: Any, sections: list[Any], duration: float | None) -> Snapshot:
    if is_netpyne_model(sections) and not getattr(simulation := sys.modules["netpyne.sim"], "fih", None):
        simulation.preRun()  # it sets celsius, the globals and the random streams
    model = LiveModel(h, sections)
    snapshot, v = model.snapshot, _choose_initial_v(model)
    snapshot.connections += run_in_child(lambda: experiments.find_gid_detectors(model))
    check_classes(model, lambda: run_in_child(lambda: experiments.find_coupled_sections(model)))
    check_old_stimuli(model)
    initialization = run_in_child(lambda: experiments.run_initialization(model, v))
    snapshot.bindings |= initialization.transfers
    if any(map(model.list_pointers, snapshot.mechanisms)):
        snapshot.bindings |= run_in_child(lambda: experiments.find_pointer_targets(model))
    if any(len(vector) for vector in h.List("Vector")):
        snapshot.bindings |= run_in_child(lambda: experiments.find_plays(model))
    _apply_initialization(snapshot, initialization)
    if names := list(dict.fromkeys(x.source for x in snapshot.connections if isinstance(x.source, str))):
        required = duration or max(experiments.MIN_TRAIN_DURATION, getattr(h, "tstop", 0.0))
        trains = run_in_child(lambda: experiments.generate_trains(model, names, required))
        snapshot.trains, snapshot.known_until = trains
    _add_queued_events(model, initialization.events)
    return snapshot


def _choose_initial_v(model: LiveModel) -> float | None:
    """Return None, for the segments' own potentials, if something has set those and no run has begun."""
    potentials = (values["v"] for instance, values in model.snapshot.values.items() if instance.mechanism == CABLE)
    if model.h.t == 0 and any(np.any(v != _DEFAULT_V) for v in potentials):
        return None
    return float(getattr(model.h, "v_init", _DEFAULT_V))


def _set_potentials(snapshot: Snapshot, v: float | None) -> None:
    for index in range(len(snapshot.sections)) if v is not None else ():
        snapshot.values[Instance(index, CABLE)]["v"][:] = v


def _apply_initialization(snapshot: Snapshot, initialization: experiments.Initialization) -> None:
    """Take the initial potentials, the reversals that are computed only once, and what hoc's handlers set."""
    for instance, variables in initialization.values.items():
        old_values = snapshot.values[instance]
        if instance.mechanism == CABLE:
            old_values["v"] = variables["v"]
        elif snapshot.mechanisms[instance.mechanism].valence is not None and "reversal" in variables:
            style = dict(snapshot.sections[instance.owner].ion_styles)[instance.mechanism]
            if style & IonStyle.INITIALIZES_REVERSAL:
                old_values["reversal"] = variables["reversal"]
            if not initialization.has_hoc_handlers or style & IonStyle.ADVANCES_REVERSAL:
                continue
        for name, array in variables.items():
            if array.tobytes() == old_values[name].tobytes():
                continue
            for index in range(len(array)):
                address = Address(instance, name, index)
                if math.isclose(array[index], old_values[name][index], rel_tol=1e-7) or address in snapshot.bindings:
                    continue
                if initialization.has_hoc_handlers:
                    old_values[name][index] = array[index]
                else:
                    snapshot.overwritten.append(address)
                    break


def _add_queued_events(model: LiveModel, events: experiments.QueuedEvents) -> None:
    """Add a train for each NetCon that `NetCon.event` was called on."""
    times: dict[str, list[float]] = {}
    for name, time in events.elements():
        times.setdefault(name, []).append(time)
    for netcon in (netcon for netcon in model.netcons if times and netcon.hname() in times):
        if connection := model.read_connection(netcon, train_name=netcon.hname()):
            model.snapshot.trains[netcon.hname()] = np.sort(times[netcon.hname()])
            model.snapshot.connections.append(connection)
