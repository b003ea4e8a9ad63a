"""Small NEURON models, and the comparison of their copies with NEURON itself."""

import numpy as np

import hhcore as hh

DT = 0.001  # ms


def make_section(h, name, parent=None, mechanism="pas", end=0, cell=None, **attributes):
    section = h.Section(name=name, **({"cell": cell} if cell else {}))
    section.insert(mechanism)
    for attribute, value in ({"L": 100, "diam": 2, "Ra": 100} | attributes).items():
        setattr(section, attribute, value)
    if parent is not None:
        section.connect(parent, end)
    return section


def make_soma(h, name="soma", **attributes):
    return make_section(h, name, mechanism="hh", **({"L": 20, "diam": 20} | attributes))


def make_point(kind, segment=None, **attributes):
    point = kind() if segment is None else kind(segment)
    for attribute, value in attributes.items():
        setattr(point, attribute, value)
    return point


def connect(h, source, target, weight, delay=1.0, threshold=-10.0):
    is_segment = hasattr(source, "sec")
    netcon = h.NetCon(source._ref_v, target, sec=source.sec) if is_segment else h.NetCon(source, target)
    netcon.weight[0], netcon.delay = weight, delay
    if is_segment:
        netcon.threshold = threshold
    return netcon


class BallAndStick:
    def __init__(self, h, length=150):
        self.soma = make_soma(h, cell=self)
        self.dend = make_section(h, "dend", self.soma(1), cell=self, L=length, nseg=3, g_pas=2e-4, e_pas=-65)


def run_neuron(h, segments, duration, v=-65.0):
    """Return V every 0.1 ms, extrapolated from backward Euler at two steps."""
    traces, vectors = [], [h.Vector().record(segment._ref_v) for segment in segments]
    for h.dt in (DT, DT / 2):
        h.finitialize(v)
        h.batch_save()
        h.batch_run(duration, duration)
        traces.append(np.array([np.array(vector)[:: round(0.1 / h.dt)] for vector in vectors]))
    return 2 * traces[1] - traces[0]


def run_copy(copy, segments, duration, **options):
    options |= {"duration": duration, "dt": DT, "every": 0.1}
    if isinstance(copy.model, hh.Cell):
        return hh.simulate(copy.model, copy.inputs, at=[copy.get_location(x) for x in segments], **options).v
    sites = [(*copy.get_cell(segment.sec), copy.get_location(segment)) for segment in segments]
    at = {name: [location for other, _, location in sites if other == name] for name, *_ in sites}
    result = hh.simulate(copy.model, at=at, **options)
    return np.array([result[name].v[index, at[name].index(location)] for name, index, location in sites])


def assert_copy_matches(h, segments, duration=15, tolerance=0.05, v=-65.0, **options):
    """`tolerance` is in mV. Return the copy."""
    h.v_init = v
    copy = hh.from_neuron(**options)
    actual, expected = run_copy(copy, segments, duration), run_neuron(h, segments, duration, v)
    assert np.ptp(expected) > 20 * tolerance
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
    return copy
