"""A timed case for each public name and each command."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks.calls.inputs import Inputs
from benchmarks.simulators import require
from hhcore.cli import main

type Call = Callable[[], object]

FREQUENCIES = np.geomspace(0.1, 1000, 50)  # Hz
CONDUCTANCES = ["na.gbar", "k.gbar", "a.gbar"]


@dataclass(frozen=True)
class Case:
    """`names` are the public names or commands that it times, and `prepare` does the work that is not timed."""

    names: str
    large_input: str
    prepare: Callable[[Inputs], Call]


def _describe_membrane(inputs: Inputs) -> hh.Membrane:
    parts: list[Any] = [hh.Mechanism("pump", currents={"nonspecific": "0.01 * tanh(v / 50)"})]
    for index in range(inputs.select(1, 30)):
        gate = hh.Gate("m", 2, inf=f"1 / (1 + exp(-(v + {index + 20}) / 7))", tau=f"2 / cosh((v + {index}) / 30)")
        scheme = hh.Markov("s", {("c", "o"): (f"exp(v / {index + 30})", "0.5")}, open="o")
        parts.append(hh.Channel(f"ca{index}", 0.1, 120, [gate, scheme], ion="ca"))
    return hh.Membrane(parts, pools=[hh.Pool("ca", 1e-4, 50, depth=1)], ions=[hh.Ion("k", reversal=-80)])


def _build_catalogue(inputs: Inputs) -> list[object]:
    models = [getattr(hh.models, name)() for name in hh.models.__all__ if name != "mrg_axon"]
    channels = [getattr(hh.channels, name)() for name in hh.channels.__all__]
    return [*models, *channels, hh.models.mrg_axon(10, inputs.select(5, 500))]


def _describe_cell(inputs: Inputs) -> hh.Cell:
    cell = inputs.create_cell(10_000)
    return cell.replace({"a.gbar": _create_profile(cell)})


def _apply_waveforms(inputs: Inputs) -> hh.Result:
    t = np.linspace(0, duration := inputs.select(10, 2000), 10 * duration)
    steps = hh.Steps([(time, np.sin(time)) for time in t[::10].tolist()])
    waveform = hh.Step(1, 2) + steps + hh.Ramp(1, stop=duration) + hh.Sine(1, 40) + hh.Chirp(1, 1, 50, stop=duration)
    waveform += hh.PulseTrain(2, 0.5, 2) + hh.Sampled(t, np.cos(t)) + hh.Noise(1, tau=3, seed=0)
    return hh.simulate(hh.models.wang_buzsaki(), hh.CurrentDensity(waveform), duration=duration)


def _apply_inputs(inputs: Inputs) -> hh.Result:
    cell, items = inputs.create_cell(200), list[Any]([hh.VoltageClamp(-60, resistance=5)])
    for branch in range(inputs.select(1, 200)):
        at, step = (branch, 0.3), hh.Step(1e-4, branch / 20)
        items += [hh.CurrentClamp(step, at), hh.Conductance(step, 0, at), hh.Synapse([branch / 20], 1e-4, 2, at=at)]
    return hh.simulate(cell, items, duration=20)


def _stimulate_axon(inputs: Inputs) -> hh.Result:
    axon = hh.Cell.cable(hh.models.traub_miles(), 5000, 3, compartments=inputs.select(20, 2000))
    axon = hh.Cell(axon.morphology, axon.membrane, compartments=axon.compartments, periaxonal=hh.PeriaxonalLayer(0.02))
    pulse = hh.Step(1, 1, 1.2)
    fields: list[Any] = [
        hh.ExtracellularCurrent(pulse * -1000, (2500, 200, 0)),
        hh.UniformField(pulse * 1e-3, (1, 0, 0)),
        hh.ExtracellularPotential(pulse, hh.PerCompartment(np.linspace(0, 1, axon.compartments))),
    ]
    return hh.simulate(axon, fields, duration=10)


def _record_probes(inputs: Inputs) -> hh.Result:
    probes: dict[str, Any] = {
        "lfp": hh.PotentialProbe(inputs.create_generator().normal(0, 300, (inputs.select(2, 100), 3))),
        "dipole": hh.DipoleProbe(),
        "mean": hh.LinearProbe(np.ones((1, len(inputs.cell.get_geometry()["d"])))),
    }
    return hh.simulate(inputs.cell, hh.CurrentClamp(1), duration=10, dt=0.025, probes=probes)


def _prepare_morphology_edits(inputs: Inputs) -> Call:
    morphology = hh.read_morphology(inputs.swc_file)
    return lambda: ([morphology.locate(index) for index in range(2, 100)], morphology.replace_axon())


def _prepare_connection_lookup(inputs: Inputs) -> Call:
    network = inputs.create_network()
    return lambda: (network.pairs("drive->cells"), network.get_locations("drive->cells"))


def _prepare_neuron_copy(inputs: Inputs) -> Call:
    require("neuron")
    from neuron import h

    parents = inputs.cell.morphology.parents
    sections = [h.Section(name=f"branch_{index}") for index in range(len(parents))]
    for section, parent in zip(sections, parents, strict=True):
        section.L, section.diam, section.nseg = 45, 1.5, 5
        section.insert("hh")
        if parent >= 0:
            section.connect(sections[parent])
    return partial(hh.from_neuron, sections)


def _prepare_factor_search(inputs: Inputs) -> Call:
    axon = hh.models.mrg_axon(8.7, inputs.select(5, 41))
    electrode = hh.ExtracellularCurrent(hh.Step(-1e5, 0.1, 0.2), (axon.morphology.lengths.sum() / 2, 800, 0))
    return partial(hh.find_threshold, axon, electrode, duration=2, dt=0.005)


def _prepare_derivatives(differentiate: Any, **options: Any) -> Callable[[Inputs], Call]:
    options |= {"parameters": CONDUCTANCES, "duration": 20}
    return lambda inputs: partial(differentiate, inputs.create_cell(200), hh.CurrentClamp(1), **options)


def _run_compiled_model(inputs: Inputs) -> list[object]:
    compiled: hh.CompiledModel = hh.compile_model(
        hh.models.connor_stevens(), hh.CurrentDensity(15), parameters=CONDUCTANCES, duration=20
    )
    return [compiled.simulate({"a.gbar": x}) for x in np.linspace(30, 50, inputs.select(1, 1000)).tolist()]


def _prepare_fit(inputs: Inputs) -> Call:
    model, step = hh.models.connor_stevens(), hh.CurrentDensity(hh.Step(np.linspace(-8, 4, inputs.select(1, 12)), 5))
    result = hh.simulate(model, step, duration=inputs.select(20, 100), every=0.1)
    bounds = {"a.gbar": (10, 90), "leak.gbar": (0.05, 1)}
    return lambda: hh.fit(model, hh.Target(step, result.t, result.v), bounds)


def _prepare_round_trip(
    name: str, save: Callable[[Any, Path], None], load: Callable[[Path], object], value: Any
) -> Any:
    def save_and_load(inputs: Inputs, content: Any) -> object:
        save(content, inputs.directory / name)
        return load(inputs.directory / name)

    return lambda inputs: partial(save_and_load, inputs, value(inputs))


def _step_simulation(inputs: Inputs) -> None:
    simulation = hh.Simulation(hh.models.connor_stevens(), hh.CurrentDensity(15))
    for _ in range(inputs.select(1, 500)):
        simulation.step(10)
        simulation.restore(simulation.state())
        simulation.run(1)


def _prepare_plot(draw: Callable[..., Any], get_arguments: Callable[[Inputs], tuple[Any, ...]]) -> Any:
    def draw_and_render(*arguments: Any) -> None:
        from matplotlib import pyplot

        figure = np.ravel(draw(*arguments))[0].figure
        figure.savefig(io.BytesIO(), format="png")
        pyplot.close(figure)

    return lambda inputs: partial(draw_and_render, *get_arguments(inputs))


def _prepare_command(get_arguments: Callable[[Inputs], list[object]]) -> Callable[[Inputs], Call]:
    def run_command(arguments: list[object]) -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
            if main([str(argument) for argument in arguments]):
                raise RuntimeError(errors.getvalue())

    return lambda inputs: partial(run_command, get_arguments(inputs))


def _save_result(inputs: Inputs) -> Path:
    step = hh.CurrentDensity(hh.Step(np.linspace(-8, 4, inputs.select(1, 12)), 5))
    result = hh.simulate(hh.models.connor_stevens(), step, duration=inputs.select(20, 100), every=0.1)
    result.save(path := inputs.directory / "target.npz")
    return path


def _create_profile(cell: hh.Cell) -> hh.PerCompartment:
    return hh.PerCompartment(np.linspace(30, 50, cell.compartments))


def _defer(call: Callable[[Inputs], object]) -> Callable[[Inputs], Call]:
    """For a case in which building the description is part of the timed call."""
    return lambda inputs: partial(call, inputs)


_TREE, _TRACES = "5,000 compartments", "100 traces of 10,001 samples"
_STEP = hh.CurrentClamp(hh.Step(0.01, 1))

CASES = [
    Case("Gate, Channel, Markov, Mechanism, Ion, Pool, Membrane", "30 channels", _defer(_describe_membrane)),
    Case("models, channels", "all, with an axon of 500 nodes", _defer(_build_catalogue)),
    Case("Morphology, Cell, PerCompartment", "10,000 branches", _defer(_describe_cell)),
    Case("Step, Steps, Ramp, Sine, Chirp, PulseTrain, Sampled, Noise", "their sum for 2 s", _defer(_apply_waveforms)),
    Case("CurrentClamp, VoltageClamp, Conductance, Synapse", "600 inputs on a tree", _defer(_apply_inputs)),
    Case(
        "ExtracellularCurrent, UniformField, ExtracellularPotential, PeriaxonalLayer",
        "2,000 compartments for 10 ms",
        _defer(_stimulate_axon),
    ),
    Case("PotentialProbe, DipoleProbe, LinearProbe", f"100 electrodes, {_TREE}", _defer(_record_probes)),
    Case(
        "Network, Population, SpikeSource, PoissonSource, Projection, Graded, GapJunction, STDP, Receptor, Plasticity",
        "2,000 cells and 400,000 synapses for 20 ms",
        _defer(lambda x: hh.simulate(x.create_network(), duration=20)),
    ),
    Case(
        "simulate, CurrentDensity",
        "2,000 members for 100 ms",
        lambda x: partial(hh.simulate, x.create_sweep(2000), hh.CurrentDensity(15), duration=100),
    ),
    Case("rest", _TREE, lambda x: partial(hh.rest, x.cell.replace({"a.gbar": _create_profile(x.cell)}))),
    Case(
        "reference",
        "50 compartments for 2 ms",
        lambda x: partial(hh.reference.simulate, x.create_cell(10), _STEP, duration=x.select(0.1, 2)),
    ),
    Case("Simulation", "500 times step, restore and run", _defer(_step_simulation)),
    Case("compile_model, CompiledModel", "1,000 values", _defer(_run_compiled_model)),
    Case(
        "step_family",
        "500 steps",
        lambda x: partial(hh.step_family, x.create_sweep(1), -70, voltage=np.linspace(-80, 40, x.select(5, 500))),
    ),
    Case(
        "fi_curve",
        "500 drives",
        lambda x: partial(hh.fi_curve, hh.models.wang_buzsaki(), np.linspace(0, 5, x.select(5, 500))),
    ),
    Case("rheobase", "100 members", lambda x: partial(hh.rheobase, x.create_sweep(100), 200)),
    Case("pulse_threshold", "1,000 compartments", lambda x: partial(hh.pulse_threshold, x.create_cell(200), 1)),
    Case("strength_duration", "10 members", lambda x: partial(hh.strength_duration, x.create_sweep(10))),
    Case("find_threshold", "an axon of 41 nodes", _prepare_factor_search),
    Case(
        "conduction_velocity",
        "2,000 compartments",
        lambda x: partial(
            hh.conduction_velocity, hh.Cell.cable(hh.models.traub_miles(), 4000, 2, compartments=x.select(100, 2000))
        ),
    ),
    Case("features", _TRACES, lambda x: partial(lambda result: dict(hh.features(result, window=(10, 90))), x.result)),
    Case(
        "grid",
        "1,000 by 1,000 values",
        lambda x: (
            lambda: x.create_sweep(1).replace(
                hh.grid(dict.fromkeys(CONDUCTANCES[:2], np.linspace(10, 100, x.select(3, 1000))))
            )
        ),
    ),
    Case("Morphology.locate, Morphology.replace_axon", "100,000 points", _prepare_morphology_edits),
    Case("Network.pairs, Network.get_locations", "200,000 synapses", _prepare_connection_lookup),
    Case(
        "simulate: currents at all sites",
        _TREE,
        lambda x: partial(
            hh.simulate, x.cell, _STEP, duration=2, at="all", record=["na.current_density", "membrane_current"]
        ),
    ),
    Case(
        "simulate: features",
        "2,000 members for 100 ms",
        lambda x: partial(
            hh.simulate, x.create_sweep(2000), hh.CurrentDensity(15), duration=100, features=["half_width", "latency"]
        ),
    ),
    Case(
        "rest: a batch of trees",
        "50 times 1,000 compartments",
        lambda x: partial(
            hh.rest,
            x.create_cell(200).replace(
                {"a.gbar": _create_profile(x.create_cell(200)), "k.gbar": np.linspace(15, 25, x.select(1, 50))}
            ),
        ),
    ),
    Case(
        "linearize: a batch",
        "2,000 members",
        lambda x: lambda: (y := hh.linearize(x.create_sweep(2000), about=-68), y.eigenvalues, y.resonance()),
    ),
    Case(
        "linearize: responses of a batch",
        "200 members",
        lambda x: (
            lambda: (
                hh.linearize(x.create_sweep(200), about=-70)
                .response(hh.CurrentDensity(hh.Step(1, 1)), np.arange(100.0))
                .v
            )
        ),
    ),
    Case(
        "linearize: responses at all sites",
        "1,000 compartments",
        lambda x: lambda: hh.linearize(x.create_cell(200)).response(_STEP, np.arange(100.0), at="all")["k.n"],
    ),
    Case(
        "gradient: each compartment",
        "1,000 compartments for 20 ms",
        lambda x: partial(
            hh.gradient,
            x.create_cell(200).replace({"a.gbar": _create_profile(x.create_cell(200))}),
            _STEP,
            parameters="a.gbar",
            duration=20,
            at="all",
            every=1,
            target=-60,
        ),
    ),
    Case("Result.spike_table", _TRACES, lambda x: lambda: (x.result.spike_table(), x.result.to_pandas(spikes=True))),
    Case(
        "save_model, load_model: a network",
        "400,000 synapses",
        _prepare_round_trip("network.json", hh.save_model, hh.load_model, lambda x: x.create_network()),
    ),
    Case(
        "Result.save, load_result: a network",
        "400,000 synapses",
        _prepare_round_trip(
            "network.npz",
            lambda result, path: result.save(path),
            hh.load_result,
            lambda x: hh.simulate(x.create_network(), duration=1),
        ),
    ),
    Case("Result.to_xarray", _TRACES, lambda x: x.result.to_xarray),
    Case("Result.to_pandas", _TRACES, lambda x: x.result.to_pandas),
    Case("Result.to_neo", _TRACES, lambda x: x.result.to_neo),
    Case("Result.select", _TRACES, lambda x: partial(x.result.select, x.select((), slice(None, None, 2)))),
    Case("equilibria", "200 members", lambda x: partial(hh.equilibria, x.create_sweep(200))),
    Case("bifurcations", "20 members", lambda x: partial(hh.bifurcations, x.create_sweep(20), (-10, 300))),
    Case(
        "clamp_response",
        "100 steps at 10,000 times",
        lambda x: (
            lambda: dict(
                hh.clamp_response(
                    hh.models.connor_stevens(), -70, np.linspace(-80, 40, x.select(1, 100)), np.linspace(0, 50, 10_000)
                )
            )
        ),
    ),
    Case("linearize: eigenvalues", _TREE, lambda x: lambda: hh.linearize(x.cell).eigenvalues),
    Case("linearize: impedance", _TREE, lambda x: lambda: hh.linearize(x.cell).impedance(FREQUENCIES, at="all")),
    Case("linearize: resonance", _TREE, lambda x: lambda: hh.linearize(x.cell).resonance()),
    Case("linearize: response", _TREE, lambda x: lambda: hh.linearize(x.cell).response(_STEP, np.arange(100.0)).v),
    Case(
        "linearize_fiber",
        "a response at 100 positions",
        lambda x: (
            lambda: (
                hh.linearize_fiber(hh.models.connor_stevens(), 1000, 2)
                .response(hh.Step(0.01, 1), np.linspace(0, 1000, x.select(1, 100)), np.arange(100.0))
                .v
            )
        ),
    ),
    Case("gradient", "1,000 compartments for 20 ms", _prepare_derivatives(hh.gradient, target=-60)),
    Case("sensitivity", "1,000 compartments for 20 ms", _prepare_derivatives(hh.sensitivity)),
    Case("fit, Target", "12 sweeps of 100 ms", _prepare_fit),
    Case(
        "save_model, load_model",
        "10,000 branches",
        _prepare_round_trip("cell.json", hh.save_model, hh.load_model, _describe_cell),
    ),
    Case(
        "Result.save, load_result: .npz",
        _TRACES,
        _prepare_round_trip("result.npz", hh.Result.save, hh.load_result, lambda x: x.result),
    ),
    Case(
        "Result.save, load_result: .csv",
        _TRACES,
        _prepare_round_trip("result.csv", hh.Result.save, hh.load_result, lambda x: x.result),
    ),
    Case(
        "State.save, load_state",
        _TREE,
        _prepare_round_trip("state.npz", hh.State.save, hh.load_state, lambda x: hh.rest(x.cell)),
    ),
    Case("read_morphology", "100,000 points", lambda x: partial(hh.read_morphology, x.swc_file)),
    Case("read_neuroml", "5,000 segments", lambda x: partial(hh.read_neuroml, x.neuroml_file, temperature=12)),
    Case("read_lems", "5,000 segments", lambda x: partial(hh.read_lems, x.lems_file)),
    Case("read_nmodl", "40 gates", lambda x: partial(hh.read_nmodl, x.nmodl_file)),
    Case("from_neuron", _TREE, _prepare_neuron_copy),
    Case("read_recording", _TRACES, lambda x: partial(hh.read_recording, x.sweeps_file)),
    Case("read_trace", f"one of {_TRACES}", lambda x: partial(hh.read_trace, x.sweeps_file, column=1)),
    Case(
        "units, build_info, c_api, get_include",
        _TRACES,
        lambda x: lambda: (hh.units.to_1952(x.result.v), hh.build_info(), hh.c_api(), hh.get_include()),
    ),
    Case("plot.traces", _TRACES, _prepare_plot(hh.plot.traces, lambda x: (x.result,))),
    Case(
        "plot.fi",
        "20 curves",
        _prepare_plot(hh.plot.fi, lambda x: (hh.fi_curve(x.create_sweep(20), np.arange(20.0), duration=50),)),
    ),
    Case(
        "plot.gates",
        "11 gates",
        _prepare_plot(hh.plot.gates, lambda x: (x.select(hh.models.shriki, hh.models.stomatogastric)(),)),
    ),
    Case("plot.clamp_family", "100 steps", _prepare_plot(hh.plot.clamp_family, lambda x: (x.clamp_result,))),
    Case("plot.iv_curve", "100 steps", _prepare_plot(hh.plot.iv_curve, lambda x: (x.clamp_result,))),
    Case("plot.space_time", "1,000 compartments", _prepare_plot(hh.plot.space_time, lambda x: (x.cable_result,))),
    Case(
        "plot.morphology", _TREE, _prepare_plot(hh.plot.morphology, lambda x: (x.cell, _create_profile(x.cell).values))
    ),
    Case(
        "hhcore run",
        "100,000 points for 5 ms",
        _prepare_command(lambda x: ["run", x.swc_file, "--membrane", "shriki", "--current", 0.1, "--duration", 5]),
    ),
    Case(
        "hhcore fi",
        "200 drives",
        _prepare_command(lambda x: ["fi", "traub_miles", "--density", 0, 5, x.select(5, 200)]),
    ),
    Case("hhcore features", _TRACES, _prepare_command(lambda x: ["features", x.sweeps_file, "--window", 10, 90])),
    Case(
        "hhcore fit",
        "12 sweeps of 100 ms",
        _prepare_command(lambda x: ["fit", "connor_stevens", _save_result(x), "--vary", "a.gbar=10:90"]),
    ),
    Case("hhcore info", "5,000 segments", _prepare_command(lambda x: ["info", x.neuroml_file, "--temperature", 12])),
    Case("hhcore check", "40 gates", _prepare_command(lambda x: ["check", x.nmodl_file])),
]
