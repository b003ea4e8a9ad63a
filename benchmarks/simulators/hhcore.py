"""Our side. The whole `simulate` call counts: checks, lowering, the run and the result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import hhcore as hh
from benchmarks.equations import RESURGENT, SQUID, SQUID_Q10, SQUID_TEMPERATURE, STOMATOGASTRIC, RateGate
from benchmarks.geometry import RA, Floats
from benchmarks.isolation import Unavailable
from benchmarks.schemes import RESURGENT_SODIUM, Scheme, independent_gates
from benchmarks.simulators import NOT_RUN, Options, Trial
from benchmarks.timing import seconds
from benchmarks.workloads import HAY_CELL, SWEEP, THRESHOLD, Workload


def typed_squid(*, with_shift: bool = False) -> hh.Membrane:
    """The 1952 membrane as a user would type it, removable singularities and all."""
    shift = " - shift" if with_shift else ""

    def gate(typed: RateGate) -> hh.Gate:
        alpha, beta = (rate.replace(" - na_shift", shift) for rate in (typed.alpha, typed.beta))
        return hh.Gate(typed.name, typed.power, alpha=alpha, beta=beta)

    return hh.Membrane(
        [
            hh.Channel(
                channel.name,
                gbar=channel.gbar,
                reversal=channel.reversal,
                gates=[gate(typed) for typed in channel.gates if isinstance(typed, RateGate)],
                parameters={"shift": 0.0} if with_shift and channel.name == "na" else {},
                q10=SQUID_Q10,
                reference_temperature=SQUID_TEMPERATURE,
            )
            for channel in SQUID.channels
        ]
    )


def squid_as_mechanism() -> hh.Membrane:
    """The 1952 membrane as three differential equations and a current."""
    states = {gate.name: SWEEP.folded(gate.derivative) for gate in SQUID.gates}
    return hh.Membrane([hh.Mechanism("squid", states=states, currents={"nonspecific": SWEEP.folded(SQUID.current)})])


def _squid_with_sodium(scheme: Scheme) -> hh.Membrane:
    if not hasattr(hh, "Markov"):  # an older checkout, under `versus`
        raise Unavailable(NOT_RUN)
    sodium = SQUID.channels[0]
    gate = hh.Markov("s", scheme.written_out, open=scheme.open)
    channel = hh.Channel("na", gbar=sodium.gbar, reversal=sodium.reversal, gates=[gate])
    return hh.Membrane([channel, hh.channels.squid_1952_potassium(), hh.channels.leak()])


def squid_with_scheme() -> hh.Membrane:
    m, h, _ = ((SWEEP.folded(g.alpha), SWEEP.folded(g.beta)) for g in SQUID.gates if isinstance(g, RateGate))
    return _squid_with_sodium(independent_gates(m, h))


def model(workload: Workload) -> hh.Membrane | hh.Cell:
    if workload.hay_folder:
        return hh.read_neuroml(workload.hay_folder / HAY_CELL, temperature=6.3)
    if workload.membrane == STOMATOGASTRIC:
        membrane = hh.models.stomatogastric()
    elif workload.membrane == RESURGENT:
        membrane = _squid_with_sodium(RESURGENT_SODIUM)
    else:
        membrane = typed_squid(with_shift=True) if "na.shift" in workload.varied else hh.models.squid_1952()
    membrane = membrane.replace(workload.varied)
    if workload.is_point:
        return membrane
    shape = workload.geometry
    morphology = hh.Morphology.from_branches(shape.parents, shape.lengths, shape.diameters)
    return hh.Cell(morphology, membrane, ra=RA, max_length=shape.max_length)


def arguments(workload: Workload) -> dict[str, Any]:
    """The workload as the keywords of `hh.simulate`."""
    drive = workload.drive if workload.members > 1 else float(workload.drive[0])
    drive = hh.PulseTrain(drive, *workload.pulses) if workload.pulses else drive
    common = {
        "model": model(workload),
        "duration": workload.duration,
        "dt": workload.dt,
        "method": "backward_euler",
        "record": ("v",) if workload.record_v else (),
        "threshold": THRESHOLD,
        "threads": 1,
        "progress": False,
    }
    if workload.hay_folder:
        return common | {"inputs": hh.CurrentClamp(drive)}
    common["initial"] = workload.membrane.initial
    if workload.is_point:
        return common | {"inputs": hh.CurrentDensity(drive)}
    shape = workload.geometry
    return common | {"inputs": hh.CurrentClamp(drive, at=shape.electrode), "at": shape.probe}


def simulation(workload: Workload, **changes: Any) -> Callable[[], hh.Result]:
    """The call that is timed, with any of its keywords changed."""
    return partial(hh.simulate, **arguments(workload) | changes)


def prepare(workload: Workload, options: Options) -> Trial:
    keywords = arguments(workload) | {"method": options.method}
    if options.tolerance:
        keywords["accuracy"] = options.tolerance
    simulate = partial(hh.simulate, **keywords)

    latest: dict[str, hh.Result] = {}

    def run() -> float:
        latest.clear()
        return seconds(lambda: latest.update(result=simulate()))

    def spikes() -> list[Floats]:
        times = latest["result"].spikes
        return [times[member] for member in range(workload.members)] if workload.members > 1 else [times]

    compartments = 1 if workload.is_point else keywords["model"].compartments
    return Trial(run, spikes, compartments)
