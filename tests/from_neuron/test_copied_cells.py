"""Geometry, membranes and stimuli of one cell, against NEURON."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from neuron_models import assert_copy_matches, connect, make_point, make_section, make_soma

import hhcore as hh


def make_random_tree(h, seed):
    """Sections with and without 3-D points, connected by either end to any position."""
    rng, sections = np.random.default_rng(seed), [make_soma(h, nseg=3)]
    for index in range(9):
        parent = sections[rng.integers(len(sections))](rng.choice([0, 1, 1, rng.uniform()]))
        options = {"nseg": int(rng.integers(1, 6)), "Ra": rng.choice([80, 200]), "end": int(rng.integers(2))}
        sections.append(section := make_section(h, f"dend[{index}]", parent, **options))
        if rng.integers(2):
            for point in rng.uniform([-30, -30, -30, 0.5], [30, 30, 30, 3], (4, 4)):
                section.pt3dadd(*point)
        for segment in section:
            segment.cm, segment.g_pas, segment.e_pas = rng.uniform([0.5, 1e-4, -75], [2, 2e-3, -60])
            if not section.n3d():
                segment.diam = rng.uniform(0.5, 3)
    return sections


@pytest.mark.parametrize("seed", range(4))
def test_random_trees_match(h, seed):
    sections = make_random_tree(h, seed)
    _clamps = [make_point(h.IClamp, sections[i](x), delay=1, dur=3, amp=0.02) for i, x in ((3, 0.3), (5, 1), (8, 0))]
    segments = [segment for section in sections for segment in section.allseg()]
    copy = assert_copy_matches(h, segments, duration=3.9, tolerance=0.01)
    assert copy.model.compartments == sum(section.nseg for section in sections)
    assert copy.model.area == pytest.approx(sum(segment.area() for section in sections for segment in section))


def test_reference_agrees_on_stepped_diameters(h):
    section = make_section(h, "hillock", nseg=3)
    for segment, diameter in zip(section, (9, 4, 1), strict=True):
        segment.diam = diameter
    cell, options = hh.from_neuron().model, {"duration": 1, "dt": 0.025}
    expected = hh.reference.simulate(cell, hh.CurrentClamp(0.1), **options).v
    np.testing.assert_allclose(hh.simulate(cell, hh.CurrentClamp(0.1), **options).v, expected, atol=1e-8)


def test_soma_with_zero_end_diameters_matches(h):
    soma = make_soma(h)
    for x, diameter in ((0, 0), (5, 18), (15, 18), (20, 0)):
        soma.pt3dadd(x, 0, 0, diameter)
    dend = make_section(h, "dend", soma(0.5), nseg=3)
    _clamp = make_point(h.IClamp, soma(0.5), delay=1, dur=20, amp=0.3)
    h.celsius = 12
    assert_copy_matches(h, [soma(0.5), dend(0.9)], v=-70)


def test_hoc_template_gives_regions_and_flat_names(h):
    h("""
    begintemplate Stellate
    public soma, dend, axon
    create soma, dend[3], axon[2]
    proc init() { local i
        soma { L = 20  diam = 20  insert hh }
        for i = 0, 2 dend[i] { L = 80  diam = 1  nseg = 3  insert pas  g_pas = 1e-4 * (i + 1) }
        for i = 0, 2 connect dend[i](0), soma(1)
        connect axon[0](0), soma(0)
        connect axon[1](0), axon[0](1)
        axon[0] { diam = 1  insert hh }
        axon[1] { diam = 1  insert pas }
    }
    endtemplate Stellate
    """)
    cell = h.Stellate()
    copy = hh.from_neuron()
    assert set(copy.model.morphology.regions) == {"soma", "dend", "axon[0]", "axon[1]"}
    assert copy.model.parameters["soma/hh.gnabar"] == 0.12
    changed = copy.model.replace({"axon/hh.gkbar": 0.01, "axon/ra": 90, "axon[1]/ra": 300, "dend/pas.e": -60})
    cell.axon[0].gkbar_hh, cell.axon[0].Ra, cell.axon[1].Ra = 0.01, 90, 300
    for dend in cell.dend:
        dend.e_pas = -60
    assert hh.from_neuron().model == changed


def test_all_sites_record_nan_where_a_variable_is_absent(h):
    soma = make_soma(h)
    _dend = make_section(h, "dend", soma(1), nseg=3)
    result = hh.simulate(hh.from_neuron().model, duration=1, record=["hh.m", "pas.i", "k_ion.reversal"], at="all")
    assert np.isnan(result["hh.m"]).all(axis=-1).tolist() == [False, True, True, True]
    assert np.isnan(result["pas.i"]).any(axis=-1).tolist() == [True, False, False, False]
    assert np.all(result["k_ion.reversal"][0] == -77)


@pytest.mark.parametrize("style", [(1, 1, 0, 0, 0), (1, 2, 1, 0, 0), (1, 2, 1, 1, 1)])
def test_ion_style_decides_the_reversal(h, style):
    soma = make_soma(h, nseg=2, ek=-90, ko=5)
    soma(0.75).ko = 7
    h.ion_style("k_ion", *style, sec=soma)
    assert_copy_matches(h, [soma(0.25)], duration=4)


@pytest.mark.parametrize("is_continuous", [False, True])
def test_played_current_and_clamp_command_match(h, is_continuous):
    soma = make_section(h, "soma", nseg=3)
    times, currents, levels = (
        h.Vector([1, 2, 2, 4, 6]),
        h.Vector([0.01, 0.03, -0.01, 0, 0.01]),
        h.Vector([-60, -40, -70, -50, -55]),
    )
    clamp = make_point(h.IClamp, soma(0.1), delay=0.5, dur=7, amp=0.01)
    electrode = make_point(h.SEClamp, soma(0.9), dur1=5, dur2=2, amp2=-80, rs=200, amp1=-30)
    currents.play(clamp._ref_amp, times, is_continuous)
    levels.play(electrode._ref_amp1, *([times, True] if is_continuous else [0.7]))
    assert_copy_matches(h, [soma(0.5)], duration=9)


def test_vector_played_into_a_parameter_matches(h):
    soma = make_section(h, "soma")
    times, conductances = h.Vector(np.linspace(0, 10, 300)), h.Vector(1e-3 * np.sin(np.linspace(0, 9, 300)) ** 2)
    conductances.play(soma(0.5)._ref_g_pas, times, True)
    assert_copy_matches(h, [soma(0.5)], duration=10, v=-50)


def test_amplifier_clamp_matches(h):
    soma = make_section(h, "soma", nseg=3, L=500)
    clamp = h.VClamp(soma(0.1))
    clamp.dur[0], clamp.amp[0], clamp.dur[1], clamp.amp[1] = 1, -65, 2, -40
    assert_copy_matches(h, [soma(0.9)], duration=5)


def test_synapses_and_their_sources_match(h):
    soma = make_section(h, "soma", L=20, diam=20)
    dend = make_section(h, "dend", soma(1), nseg=3, diam=0.7)
    regular, noisy = (
        make_point(h.NetStim, start=1, interval=3, number=3),
        make_point(h.NetStim, start=0, interval=2, noise=0.8),
    )
    noisy.noiseFromRandom123(1, 2, 3)
    end, inner = make_point(h.ExpSyn, dend(1), tau=2), make_point(h.Exp2Syn, dend(0.4), tau1=0.5, tau2=3, e=-80)
    _alpha = make_point(h.AlphaSynapse, soma(0.5), onset=4, tau=1, gmax=0.002)
    netcons = [connect(h, regular, end, 1e-3, 0.53), connect(h, noisy, end, 5e-4), connect(h, noisy, inner, 2e-3)]
    netcons += [connect(h, regular, inner, 1.0), h.NetCon(None, inner, 0, 0, 4e-3)]
    netcons[3].active(False)
    _handler = h.FInitializeHandler(f"{netcons[4].hname()}.event(6)")
    copy = assert_copy_matches(h, [soma(0.5), dend(0.8)])
    assert f"{end.hname().replace('[', '_')[:-1]}.tau" in {name for x in copy.inputs for name in x.parameters}


def test_run_beyond_the_generated_events_is_refused(h):
    soma = make_section(h, "soma")
    synapse, source = h.ExpSyn(soma(0.5)), make_point(h.NetStim, interval=0.1, number=1e9)
    _netcon = connect(h, source, synapse, 1e-4)
    copy = hh.from_neuron(duration=3000)
    assert copy.inputs[0].times[-1] > 3000
    with pytest.raises(hh.ModelError, match=r"from_neuron\(duration=4000\)"):
        hh.simulate(copy.model, copy.inputs, duration=4000)
    with pytest.raises(hh.ModelError, match="known_until"):
        hh.Simulation(copy.model, copy.inputs, dt=1).step(3001)


def test_extracellular_layer_and_potential_match(h):
    sections = [make_section(h, "soma", L=30, diam=5)]
    for name, xg in (("myelin", 1e-4), ("node", 1e10), ("paranode", 1e-3)):
        sections.append(section := make_section(h, name, sections[-1](1), nseg=3))
        section.insert("extracellular")
        for segment in section:
            segment.xg[0], segment.xc[0], segment.xraxial[0] = xg, 0.1, 3e4 * (1 + segment.x)
    sections.append(make_section(h, "bouton", sections[-1](1)))
    times, plays = h.Vector([0, 1, 3, 5, 9]), []
    for segment in (segment for section in sections[1:4] for segment in section):
        plays.append(h.Vector(np.array([0, 0, 1, -1, 0]) * 3 * len(plays)))
        plays[-1].play(segment._ref_e_extracellular, times, True)
    _clamp = make_point(h.IClamp, sections[0](0.5), delay=1, dur=20, amp=0.05)
    assert_copy_matches(h, [section(0.5) for section in sections], duration=6, v=-70)


def test_hoc_handler_that_sets_a_parameter_is_applied(h):
    soma = make_section(h, "soma")
    _handler = h.FInitializeHandler(0, "forall e_pas = v + 10")
    assert_copy_matches(h, [soma(0.5)], duration=4)


def test_copying_leaves_neuron_unchanged(h):
    soma = make_soma(h)
    clamp, synapse = make_point(h.IClamp, soma(0.5), dur=1e9), h.ExpSyn(soma(0.5))
    source, currents = make_point(h.NetStim, start=0, interval=1, noise=1, number=50), h.Vector([0, 0.1, 0.3, 0])
    _netcon, trace = connect(h, source, synapse, 0.01), h.Vector().record(soma(0.5)._ref_v)
    currents.play(clamp._ref_amp, 2)
    h.dt, traces = 0.025, []
    for is_copied in (False, True):
        h.finitialize(-70)
        h.continuerun(3)
        if is_copied:
            hh.from_neuron()
        h.continuerun(10)
        traces.append(list(trace))
    assert traces[0] == traces[1]


def copy_stimulated_cell(h):
    soma = make_soma(h)
    dend = make_section(h, "dend", soma(1), nseg=3)
    dend(0.9).diam = 1
    synapse, source = make_point(h.ExpSyn, dend(0.5), tau=2), make_point(h.NetStim, start=1, number=2, interval=2)
    _parts = connect(h, source, synapse, 0.002), make_point(h.IClamp, soma(0.5), delay=1, dur=3, amp=0.03)
    return hh.from_neuron()


def test_copy_runs_without_neuron(h, tmp_path):
    copy = copy_stimulated_cell(h)
    hh.save_model(copy.model, tmp_path / "cell.json")
    assert hh.load_model(tmp_path / "cell.json") == copy.model
    script = (
        "import pickle, sys; sys.modules['neuron'] = None; import hhcore as hh; copy = pickle.load(sys.stdin.buffer); "
        "print(hh.simulate(copy.model, copy.inputs, duration=5, dt=0.025).v[-1])"
    )
    output = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(copy), capture_output=True, check=True)
    assert float(output.stdout) == hh.simulate(copy.model, copy.inputs, duration=5, dt=0.025).v[-1]


def test_copy_sweeps_differentiates_and_fits(h):
    copy = copy_stimulated_cell(h)
    options, name = {"duration": 6, "dt": 0.025}, "dend/pas.g"
    sweep = hh.simulate(copy.model.replace({name: [0.001 - 1e-7, 0.001 + 1e-7]}), copy.inputs, **options).v
    actual = hh.sensitivity(copy.model, copy.inputs, parameters=[name], **options)[1][name].v
    np.testing.assert_allclose(actual, (sweep[1] - sweep[0]) / 2e-7, rtol=1e-4, atol=1e-3)
    target = hh.simulate(copy.model.replace({name: 0.002}), copy.inputs, **options)
    fitted = hh.fit(copy.model, hh.Target(copy.inputs, target.t, target.v), {name: (1e-4, 1e-2)}, dt=0.025)
    assert fitted.parameters[name] == pytest.approx(0.002, rel=1e-4)


def test_copy_runs_on_cuda(cuda_device, h):
    copy = copy_stimulated_cell(h)
    on_cpu, on_cuda = (hh.simulate(copy.model, copy.inputs, duration=5, dt=0.025, device=x).v for x in ("cpu", "cuda"))
    np.testing.assert_allclose(on_cuda, on_cpu, atol=1e-5)
