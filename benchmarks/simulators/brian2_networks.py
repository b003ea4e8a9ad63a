"""Networks of point neurons as standalone programs of Brian2, compiled as those in `brian2.py` are."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks import circuits
from benchmarks.circuits import Circuit
from benchmarks.isolation import run_command
from benchmarks.simulators.brian2_program import FLAGS, compile_program
from benchmarks.simulators.builds import cached, require_vector_math
from benchmarks.workloads import DT

_SPIKING = {"threshold": "v >= -20", "refractory": "v >= -20", "name": "cells"}
_WANG_BUZSAKI = f"""
dv/dt = (drive - 35*m**3*h*(v - 55) - 9*n**4*(v + 90) - 0.1*(v + 65) - 0.001*opened*(v + 75)) / ms : 1
m = 1 / (1 + 4*exp(-(v + 60)/18) * (1 - exp(-(v + 35)/10)) / (0.1*(v + 35))) : 1
dh/dt = 5 * (0.07*exp(-(v + 58)/20) * (1 - h) - h / (1 + exp(-0.1*(v + 28)))) / ms : 1
dn/dt = 5 * (0.01*(v + 34) / (1 - exp(-(v + 34)/10)) * (1 - n) - 0.125*exp(-(v + 44)/80) * n) / ms : 1
dx/dt = ({circuits.RELEASE.replace("v_pre", "v")} * (1 - x) - 0.1*x) / ms : 1
drive : 1 (constant)
opened : 1 (linked)
"""


def _cobahh(brian2: Any, method: str, learns: bool = False) -> list[Any]:
    membrane, (pre, post, v, *starts) = circuits.TRAUB_MILES, circuits.cobahh_draws()
    kinds, density = {"ge": circuits.EXCITATION, "gi": circuits.INHIBITION}, 1e5 / circuits.COBAHH_AREA  # of 1 µS
    synaptic = " + ".join(f"{name}*(v - ({reversal}))" for name, (_, _, reversal) in kinds.items())
    lines = [f"d{gate.name}/dt = ({gate.derivative}) / ms : 1" for gate in membrane.gates]
    lines += [f"d{name}/dt = -{name} / ({decay}*ms) : 1" for name, (_, decay, _) in kinds.items()]
    lines += [f"dv/dt = -({membrane.current} + {synaptic}) / ms : 1"]
    equations = re.sub(r"\w+", lambda word: str(membrane.parameters.get(word[0], word[0])), "\n".join(lines))
    cells = brian2.NeuronGroup(len(v), equations, method=method, **_SPIKING)
    cells.set_states({"v": v, **membrane.start({"v": v})}, units=False)
    parts, excites = [cells], pre < circuits.COBAHH_EXCITATORY_FRACTION * len(v)
    for (name, (weight, _, _)), own, start in zip(kinds.items(), (excites, ~excites), starts, strict=True):
        setattr(cells, name, density * start)
        delay = circuits.COBAHH_DELAY * brian2.ms
        is_plastic = learns and name == "ge"
        rule = _write_stdp(density) if is_plastic else {"on_pre": f"{name} += {density * weight}"}
        parts.append(brian2.Synapses(cells, cells, delay=delay, **rule))
        parts[-1].connect(i=pre[own], j=post[own])
        if is_plastic:
            parts[-1].w = density * weight
    return parts


def _write_stdp(density: float) -> dict[str, str]:
    """Return the arguments of `Synapses`, with event-driven traces."""
    limit = density * circuits.STDP_RULE["max_weight"]
    potentiation, depression = (limit * circuits.STDP_RULE[name] for name in ("potentiation", "depression"))
    return {
        "model": "w : 1\ndx/dt = -x / (20*ms) : 1 (event-driven)\ndy/dt = -y / (20*ms) : 1 (event-driven)",
        "on_pre": f"ge += w; x += 1; w = clip(w - {depression}*y, 0, {limit})",
        "on_post": f"y += 1; w = clip(w + {potentiation}*x, 0, {limit})",
    }


def _wang_buzsaki(brian2: Any, method: str) -> list[Any]:
    """All cells get the same sum, so it is taken once, through a group of one."""
    v, drive = circuits.wang_buzsaki_draws()
    cells = brian2.NeuronGroup(len(v), _WANG_BUZSAKI, method=method, **_SPIKING)
    opening_h, opening_n = 0.07 * np.exp(-(v + 58) / 20), 0.01 * (v + 34) / (1 - np.exp(-(v + 34) / 10))
    cells.v, cells.drive, cells.x = v, drive, 1 / (1 + (1 + np.exp(-v / 2)) / 120)
    cells.h = opening_h / (opening_h + 1 / (1 + np.exp(-0.1 * (v + 28))))
    cells.n = opening_n / (opening_n + 0.125 * np.exp(-(v + 44) / 80))
    total = brian2.NeuronGroup(1, "opened : 1")
    gathering = brian2.Synapses(cells, total, "opened_post = x_pre : 1 (summed)")
    gathering.connect(i=np.arange(len(v)), j=0)
    cells.opened = brian2.linked_var(total, "opened")
    return [cells, total, gathering]


def _write(name: str, method: str, folder: Path) -> None:
    import brian2

    brian2.set_device("cpp_standalone", build_on_run=False)
    brian2.prefs.codegen.cpp.extra_compile_args_gcc = list(FLAGS)
    brian2.defaultclock.dt = DT * brian2.ms
    builders = {"cobahh": _cobahh, "cobahh_stdp": partial(_cobahh, learns=True), "wang_buzsaki": _wang_buzsaki}
    parts = builders[name](brian2, method)
    monitor = brian2.SpikeMonitor(parts[0], name="events")
    brian2.Network(*parts, monitor, name="network").run(brian2.second, namespace={})
    compile_program(folder)


def prepare(circuit: Circuit, method: str) -> Callable[[], tuple[float, int]]:
    sources = [Path(path).read_text() for path in (__file__, circuits.__file__)]
    folder = cached("brian2", (circuit.name, method, FLAGS, sources), partial(_write, circuit.name, method))
    require_vector_math(folder / "code_objects" / "cells_stateupdater_codeobject.o")

    def run() -> tuple[float, int]:
        with TemporaryDirectory() as results:
            clock = f"DT={DT}", f"DURATION={circuit.duration}"
            run_command(["env", *clock, "./main", "--results_dir", f"{results}/"], folder)
            [times] = Path(results).glob("_dynamic_array_events_t_[0-9]*")
            return float(Path(results, "last_run_info.txt").read_text().split()[0]), len(np.fromfile(times))

    return run
