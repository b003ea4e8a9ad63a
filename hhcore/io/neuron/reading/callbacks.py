"""Refusing the code that NEURON runs beside its mechanisms."""

import contextlib
import gc
import re
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from ....errors import ModelError
from ..snapshot import make_copy_error
from .isolation import capture_output
from .live_model import STATE_KIND, LiveModel

_ALLOWED_PACKAGES = ("hhcore", "neuron", "netpyne")  # their callbacks record, or set the initial potential
_DISPATCHER = "neuron.nonvint_block_supervisor"
_UNSUPPORTED_CLASSES = {
    "LinearMechanism": "it adds equations to NEURON's matrix",
    "StateTransitionEvent": "it runs hoc or Python during a run",
    "PatternStim": "it sends events by gid; use a VecStim for each source",
}


def check_classes(model: LiveModel, find_coupled_sections: Callable[[], list[str]]) -> None:
    """Raise for rxd, and for the objects that have no counterpart."""
    if rxd := sys.modules.get("neuron.rxd"):
        for section in model.sections:
            if species := section.psection()["species"]:
                names = ", ".join(sorted(str(x.name) for x in species))
                raise make_copy_error(f"section {section.name()}", f"it has the rxd species {names}")
        for species in (x for x in gc.get_objects() if issubclass(type(x), rxd.Species)):
            if any(isinstance(region, rxd.Extracellular) for region in species.regions):
                raise make_copy_error(f"the rxd species {species.name}", "rxd's extracellular space is not supported")
    for name, reason in _UNSUPPORTED_CLASSES.items():
        for item in model.h.List(name):
            sections = find_coupled_sections() if name == "LinearMechanism" else []
            raise make_copy_error(item.hname() + _format_sections(sections), reason)


def check_old_stimuli(model: LiveModel) -> None:
    if match := re.search(r"\b(fstim|fclamp|fsyn)\(", listing := capture_output(model.h.prstim)):
        raise make_copy_error(f"the stimulus {match[1]}", f"use a point process in its place:\n{listing}")


def call_without_callbacks(procedure: Callable[..., object], *arguments: float, occasion: str) -> None:
    """Call a `procedure` of NEURON, and raise if that calls a user's Python function, which then does not run."""
    errors, own_frame = list[ModelError](), sys._getframe()

    def inspect_call(frame: FrameType, event: str, _: object) -> None:
        if event != "call" or not (frame.f_back is own_frame or _get_module(frame.f_back) == _DISPATCHER):
            return
        if _get_module(frame).partition(".")[0] not in _ALLOWED_PACKAGES:
            code = frame.f_code
            subject = f"the Python callback {code.co_qualname} ({code.co_filename}, line {code.co_firstlineno})"
            errors.append(make_copy_error(subject + _format_sections(_find_sections(frame)), occasion))
            raise errors[0]

    sys.setprofile(inspect_call)
    try:
        procedure(*arguments)
    except RuntimeError as error:
        if not errors:
            raise make_copy_error("the model", f"NEURON cannot initialize or advance it: {error}") from None
    finally:
        sys.setprofile(None)
    if errors:
        raise errors[0]


def check_scheduled_statements(model: LiveModel) -> None:
    """Raise for the hoc or Python that `CVode.event` has put in the queue. NetPyNE's only records."""
    for statement in re.findall(r"HocEvent (\S.*) \S+$", capture_output(model.h.CVode().print_event_queue), re.M):
        if statement != "PythonObject":
            raise make_copy_error(f"the hoc statement {statement!r}", "CVode.event runs it during a run")
        if not is_netpyne_model(model.sections):
            raise make_copy_error("a Python callback", "CVode.event runs it during a run")


def list_hoc_handlers(model: LiveModel) -> list[tuple[int, str]]:
    """Return the type and the statement of each FInitializeHandler that runs hoc."""
    handlers = model.h.List("FInitializeHandler")
    listing = capture_output(handlers[0].allprint) if len(handlers) else ""
    return [
        (int(kind), statement.strip())
        for kind, statements in re.findall(r"^Type (\d).*\n((?:\t.*\n)*)", listing, re.M)
        for statement in statements.splitlines()
        if not statement.strip().startswith("PythonObject[")
    ]


def check_hoc_handlers(model: LiveModel) -> None:
    """Raise if a handler that runs after the INITIAL blocks sets a state. This changes the states."""
    for statement in (statement for kind, statement in list_hoc_handlers(model) if kind in (1, 2)):
        subject, states = f"the FInitializeHandler {statement!r}", list(model.list_addresses((STATE_KIND,)))
        marks = [variable.read(holder) * (1 + 1e-9) + 1e-30 for _, variable, holder in states]
        for (_, variable, holder), mark in zip(states, marks, strict=True):
            variable.write(holder, mark)
        owner, dot, member = statement.partition("].")
        context = re.fullmatch(r"(\w+)\[(\d+)", owner) if dot else None
        contexts = [x for x in model.h.List(context[1]) if x.hname() == f"{owner}]"] if context else []
        if not (model.h.execute1(statement, 0) or (contexts and model.h.execute1(member, contexts[0], 0))):
            raise make_copy_error(subject, "its statement fails")
        for (address, variable, holder), mark in zip(states, marks, strict=True):
            if variable.read(holder) != mark:
                raise make_copy_error(subject, f"it sets {model.snapshot.describe_address(address)}; use initial=")


def is_netpyne_model(sections: Any) -> bool:
    return "netpyne" in sys.modules and any(type(x.cell()).__module__.startswith("netpyne.") for x in sections)


def _get_module(frame: FrameType | None) -> str:
    return str(frame and frame.f_globals.get("__name__"))


def _find_sections(frame: FrameType) -> list[str]:
    """Return the names of the sections that the function of `frame` refers to, also through other objects."""
    names = frame.f_code.co_names
    objects: list[Any] = [*frame.f_locals.values(), *(frame.f_globals.get(name) for name in names)]
    objects += [getattr(item, "__dict__", {}).get(name) for item in objects for name in names]
    sections = []
    for item in (item for item in objects if type(item).__module__.partition(".")[0] in ("nrn", "hoc", "neuron")):
        with contextlib.suppress(AttributeError, RuntimeError, ValueError):
            part = item.syn() if hasattr(item, "syn") else item
            part = part.get_segment() if hasattr(part, "get_segment") else part
            sections.append(getattr(part, "sec", part).name())
    return list(dict.fromkeys(sections))


def _format_sections(names: list[str]) -> str:
    return f" in section {', '.join(names[:5])}" if names else ""
