"""Models with the compiled files of mod/, against NEURON."""

import pytest
from neuron_models import assert_copy_matches, connect, make_point, make_section, make_soma

import hhcore as hh

pytestmark = pytest.mark.usefixtures("compiled_mechanisms")


@pytest.mark.parametrize("style", [None, (3, 2, 1, 1, 0), (3, 1, 0, 0, 1), (3, 2, 1, 0, 1)])
def test_concentrations_and_globals_match(h, style):
    soma = make_section(h, "soma", nseg=2)
    soma.insert("calcium")
    soma(0.25).gbar_calcium, soma.cai, soma.cao, soma.eca = 0.002, 1e-3, 4, 90
    h.tau_calcium, h.count_calcium, h.cai0_ca_ion, h.cao0_ca_ion = 5, 1, 2e-4, 1
    if style:
        h.ion_style("ca_ion", *style, sec=soma)
    copy = hh.from_neuron()
    assert hh.simulate(copy.model, duration=1, record="ca_ion.inside")["ca_ion.inside"][0] == (
        1e-3 if style and not style[4] else 2e-4
    )
    if style and not style[4]:
        _handler = h.FInitializeHandler(3, "forall cai = 1e-3")  # a run would start from the last one's
    assert_copy_matches(h, [soma(0.25)], duration=5, v=-45)


def test_pointer_and_function_table_match(h):
    soma = make_soma(h, nseg=2)
    soma.insert("probe")
    for segment in soma:
        h.setpointer(segment._ref_n_hh, "x", segment.probe)
    x, y = h.Vector([-80, -60, 0]), h.Vector([1, 4, 2])
    h.table_gain_probe(y, x)
    with pytest.raises(hh.ModelError, match=r"probe in section soma.*tables=\{'probe': \{'gain'"):
        hh.from_neuron()
    assert_copy_matches(h, [soma(0.25)], duration=4, tables={"probe": {"gain": (x, y)}})
    h.setpointer(soma(0.75)._ref_n_hh, "x", soma(0.25).probe)
    with pytest.raises(hh.ModelError, match="pointer x of probe in section soma: it reads another segment"):
        hh.from_neuron(tables={"probe": {"gain": (x, y)}})


def test_global_that_another_segment_assigns_is_refused(h):
    soma = make_section(h, "soma", mechanism="shared")
    assert_copy_matches(h, [soma(0.5)], v=-40)
    soma.nseg = 2
    with pytest.raises(hh.ModelError, match=r"shared in section soma: shared.mod, line 6: minf .* declare it RANGE"):
        hh.from_neuron()


def test_c_code_is_refused(h):
    _soma = make_section(h, "soma", mechanism="native")
    with pytest.raises(hh.ModelError, match=r"native in section soma: .*VERBATIM"):
        hh.from_neuron()


def test_gap_junction_matches(h):
    first, second = make_section(h, "first", nseg=3), make_section(h, "second", nseg=2)
    halves = [h.HalfGap(first(1)), h.HalfGap(second(0.2))]
    _clamp = make_point(h.IClamp, first(0.1), delay=1, dur=3, amp=0.05)
    halves[0]._ref_vgap = second(0.2)._ref_v
    halves[1]._ref_vgap = first(1)._ref_v
    assert_copy_matches(h, [first(0.5), second(0.2)], duration=6)
    halves[1].g *= 2
    with pytest.raises(hh.ModelError, match=r"HalfGap.* in section first: it is half of a gap junction"):
        hh.from_neuron()


def test_graded_synapse_through_target_var_matches(h):
    first, second, context = make_soma(h), make_section(h, "second"), h.ParallelContext()
    synapse, _clamp = h.Graded(second(0.5)), make_point(h.IClamp, first(0.5), delay=1, dur=1, amp=0.4)
    context.source_var(first(0.5)._ref_v, 0, sec=first)
    context.target_var(synapse, synapse._ref_vpre, 0)
    context.setup_transfer()
    assert_copy_matches(h, [second(0.5)], duration=8)


def test_netcons_that_saturate_one_synapse_share_it(h):
    soma = make_section(h, "soma")
    synapse, players, trains = (
        h.Saturating(soma(0.5)),
        [h.Player(), h.Player()],
        [h.Vector([1, 2, 7]), h.Vector([1.5, 3])],
    )
    for player, train in zip(players, trains, strict=True):
        player.play(train)
    _netcons = [connect(h, players[0], synapse, 0.5), connect(h, players[1], synapse, 0.8)]
    assert assert_copy_matches(h, [soma(0.5)]).inputs[0].known_until is None
    _netcon = connect(h, soma(0.5), synapse, 0.5)
    with pytest.raises(hh.ModelError, match=r"Saturating.* in section soma: its 3 NetCons .* interact"):
        hh.from_neuron()


def test_netcons_with_states_of_their_own_add(h):
    soma = make_section(h, "soma")
    synapse, sources = h.Pulse(soma(0.5)), [make_point(h.NetStim, start=x, interval=2.5, number=3) for x in (1, 1.4)]
    _netcons = [connect(h, sources[0], synapse, 1e-3), connect(h, sources[1], synapse, 3e-4)]
    _unconnected = h.Pulse(soma(0.5))
    assert len(assert_copy_matches(h, [soma(0.5)]).inputs) == 3
