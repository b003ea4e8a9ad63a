"""Whatever cannot be copied is an error that names it and its section."""

import sys

import pytest
from neuron_models import connect, make_point, make_section, make_soma

import hhcore as hh


def add_linear_mechanism(h, soma):
    arguments = h.Matrix(1, 1), h.Matrix(1, 1), h.Vector(1), h.Vector(1)
    return h.LinearMechanism(*arguments, 0.5, sec=soma), arguments


def add_python_handler(h, soma):
    def block_sodium():
        soma.gnabar_hh = 0

    return h.FInitializeHandler(block_sodium)


def add_spike_callback(h, soma):
    netcon = connect(h, soma(0.5), None, 0)
    netcon.record(lambda: print(soma))
    return netcon


def add_played_statement(h, soma):
    return h.Vector([1, 2]).play("hoc_ac_ = 2 * $1", 1)


def add_played_reversal(h, soma):
    return h.Vector([-70, -80]).play(soma(0.5)._ref_ek, 1)


def add_integrator(h, soma):
    integrator, synapse = h.IntFire1(), h.ExpSyn(soma(0.5))
    return integrator, synapse, connect(h, soma(0.5), integrator, 1), connect(h, integrator, synapse, 0.01)


def add_gate_detector(h, soma):
    synapse = h.ExpSyn(soma(0.5))
    return synapse, h.NetCon(soma(0.5)._ref_m_hh, synapse, sec=soma)


def add_second_source(h, soma):
    synapse = h.ExpSyn(soma(0.5))
    return synapse, connect(h, soma(0.5), synapse, 0.01), connect(h, soma(1), synapse, 0.01)


def add_outer_layer(h, soma):
    soma.insert("extracellular")
    soma(0.5).xg[1] = 0.01


def add_old_stimulus(h, soma):
    h.fstim(1, sec=soma)
    h.fstim(0, 0.5, 1, 1, 0.1, sec=soma)


@pytest.mark.parametrize(
    ("add_part", "message"),
    [
        (add_linear_mechanism, r"LinearMechanism\[\d+\] in section soma"),
        (add_python_handler, r"Python callback .*block_sodium .* in section soma"),
        (add_spike_callback, r"Python callback .*lambda.* in section soma"),
        (add_played_statement, r"play of Vector.*runs a statement"),
        (add_played_reversal, "reversal of k_ion in section soma"),
        (lambda h, soma: h.Vector([0, 1]).play(soma(0.5)._ref_m_hh, 1), "play of Vector"),
        (add_integrator, r"IntFire1.*receives events from section soma"),
        (add_gate_detector, "other than v in section soma"),
        (add_second_source, "another node of that cell"),
        (add_outer_layer, r"extracellular in section soma: xg\[1\]"),
        (add_old_stimulus, "fstim"),
        (lambda h, soma: h.FInitializeHandler("forall m_hh = 0.5"), "sets m of hh in section soma"),
        (
            lambda h, soma: h.FInitializeHandler('cvode.event(5, "forall gl_hh = 0")'),
            "hoc statement 'forall gl_hh = 0'",
        ),
        (lambda h, soma: soma.insert("fastpas"), "fastpas in section soma: it has no NMODL source"),
        (lambda h, soma: setattr(soma, "rallbranch", 2), "section soma: its rallbranch is 2"),
        (lambda h, soma: make_point(h.VClamp, soma(0.5), tau2=1), r"VClamp.* in section soma"),
    ],
)
def test_unsupported_part_is_named(h, add_part, message):
    soma = make_soma(h)
    _part = add_part(h, soma)
    with pytest.raises(hh.ModelError, match=message):
        hh.from_neuron()


def test_callback_in_every_step_is_refused_and_never_runs(h, tmp_path):
    def touch_file():
        (tmp_path / "called").touch()

    _soma = make_soma(h)
    h.cvode.extra_scatter_gather(0, touch_file)
    with pytest.raises(hh.ModelError, match=r"Python callback .*touch_file"):
        hh.from_neuron()
    assert not (tmp_path / "called").exists()


def test_rxd_is_refused(h):
    from neuron import rxd

    dend = make_section(h, "dend")
    assert hh.from_neuron().model.compartments == 1
    _calcium = rxd.Species(rxd.Region([dend], nrn_region="i"), name="ca", charge=2, initial=1e-4)
    with pytest.raises(hh.ModelError, match="section dend: it has the rxd species ca"):
        hh.from_neuron()


def test_copy_without_fork_warns_or_refuses(h, monkeypatch):
    soma = make_soma(h)
    expected = hh.from_neuron().model
    monkeypatch.setattr("hhcore.io.neuron.reading.reader.CAN_FORK", False)
    with pytest.warns(UserWarning, match="cannot detect played vectors"):
        assert hh.from_neuron().model == expected
    synapse, source = h.ExpSyn(soma(0.5)), h.NetStim()
    _netcon = connect(h, source, synapse, 0.01)
    with pytest.raises(hh.ModelError, match=r"NetStim.*os\.fork"):
        hh.from_neuron()


def test_invalid_arguments_are_named(h):
    with pytest.raises(hh.ModelError, match="no sections"):
        hh.from_neuron()
    soma = make_soma(h)
    _dend = make_section(h, "dend", soma(1))
    for arguments, message in [
        ({"sections": soma}, "connected to dend, which is not in sections="),
        ({"sections": "soma"}, "must be NEURON sections"),
        ({"sections": [soma(0.5)]}, "must be NEURON sections"),
        ({"tables": {"hj": {}}}, "unknown mechanism 'hj'"),
        ({"duration": -1}, "duration"),
    ]:
        with pytest.raises(hh.ModelError, match=message):
            hh.from_neuron(**arguments)
    copy = hh.from_neuron()
    with pytest.raises(hh.ModelError, match="must be a NEURON segment"):
        copy.get_location(soma)
    with pytest.raises(hh.ModelError, match="this one is a Cell"):
        copy.get_cell(soma)


def test_missing_neuron_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "neuron", None)
    with pytest.raises(ImportError, match=r"hhcore\[neuron\]"):
        hh.from_neuron()
