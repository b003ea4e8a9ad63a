"""Editing cells, finding places on them, and what things show of themselves."""

import abc
import inspect
import pydoc
from collections.abc import Hashable
from typing import SupportsFloat

import numpy as np
import pytest

import hhcore as hh

SQUID, PASSIVE = hh.models.squid(), hh.Membrane(hh.channels.leak())
BRANCHES = ([-1, 0, 0, 0, 3, 3], [20, 100, 100, 200, 100, 300], [20, 1, 1.5, 3, 2, 1])
SHAPE = hh.Morphology.from_branches(*BRANCHES, regions=["soma", "axon", "basal", "apical", "apical", "apical"])
H = hh.channels.h_current()


def test_dendrite_is_basal_and_apical():
    spelt_out = hh.Cell(
        SHAPE, {"basal": PASSIVE, "apical": PASSIVE, "all": SQUID}, {"basal": 50, "apical": 70, "all": 90}
    )
    assert hh.Cell(SHAPE, {"dendrite": PASSIVE, "all": SQUID}, {"dendrite": 50, "apical": 70, "all": 90}) == spelt_out
    changed = spelt_out.replace({"apical/leak.gbar": 2, "dendrite/leak.gbar": 1}).parameters
    assert [changed[f"{region}/leak.gbar"] for region in ("basal", "apical")] == [1, 2]


def test_a_label_hides_that_meaning():
    shape = hh.Morphology.from_branches([-1, 0, 0], 100, 2, regions=["soma", "dendrite", "basal"])
    cell = hh.Cell(shape, {"dendrite": PASSIVE, "all": SQUID}).add(H, region="dendrite")
    assert dict(cell.membrane) == {"dendrite": PASSIVE.add(H), "all": SQUID}


def test_parts_are_added_and_removed_by_region():
    cell = hh.Cell(SHAPE, SQUID, max_length=50)
    edited = cell.add(H, region="dendrite").remove("na", "k", region="basal")
    assert edited == hh.Cell(
        SHAPE, {"all": SQUID, "basal": SQUID.remove("na", "k").add(H), "apical": SQUID.add(H)}, max_length=50
    )
    assert all("h" not in membrane for membrane in edited.remove("h").membrane.values())
    with pytest.raises(hh.ModelError, match="'h'"):
        edited.remove("h", region="soma")
    with pytest.raises(hh.ModelError, match="apical"):
        cell.add(H, region="apicle")


@pytest.mark.parametrize(
    "make",
    [
        lambda x: hh.Cell.point(x, 10),
        lambda x: hh.Cell.cable(x, 10, 1),
        lambda x: hh.Cell.coupled({"a": x, "b": x}, 1, 1),
    ],
)
def test_every_kind_of_cell_takes_parts(make):
    assert make(SQUID).add(H).remove("na") == make(SQUID.add(H).remove("na"))


def test_all_is_every_compartment_in_order():
    cell, drive = hh.Cell(SHAPE, SQUID, max_length=50), hh.CurrentClamp([0.1, 0.2])
    result = hh.simulate(cell, drive, duration=3, at="all", record=["v", "k.n"])
    for name in result.names:
        np.testing.assert_allclose(result[name][..., -1], result.state[name], rtol=1e-12)
    assert hh.linearize(cell).impedance([0, 10], at="all").shape == (cell.compartments, 2)
    assert hh.simulate(SQUID, duration=1, at="all").v.shape == (1, 41)
    with pytest.raises(hh.ModelError, match="one location"):
        hh.CurrentClamp(1, at="all")


def test_a_place_by_its_distance():
    assert SHAPE.locate(distance=50) == (3, 0.25)
    assert SHAPE.locate(distance=50, region="axon") == (1, 0.5)
    assert SHAPE.locate(distance=250, region="dendrite") == (4, 0.5)
    assert SHAPE.locate(distance=350) == (5, 0.5)
    assert SHAPE.locate(distance=0) == (0, 0.5)
    with pytest.raises(hh.ModelError, match="0 to 100"):
        SHAPE.locate(distance=150, region="basal")


def test_a_batch_shows_its_shape_and_its_cause():
    model = SQUID.replace({"na.gbar": [100, 120]})
    for shown in (model, hh.Cell(SHAPE, model), hh.Cell.point(model, 10), hh.simulate(model, duration=1)):
        assert "batch (2,) from na.gbar" in repr(shown)
    result = hh.simulate(model, hh.CurrentDensity(hh.Step([[1], [2], [3]])), duration=1)
    assert "batch (3, 2) from na.gbar, input.amplitude" in repr(result)


def test_reprs_fit_a_screen():
    crowd = hh.Membrane([hh.channels.squid_sodium(0.1, name=f"na{rank}") for rank in range(60)]).add(hh.channels.leak())
    states = hh.Mechanism("m", states={f"x{rank}": f"-x{rank}" for rank in range(500)})
    waves = hh.Steps([(1, level) for level in range(999)]), sum(hh.Step(1, start) for start in range(999))
    for shown in (crowd, hh.Cell(SHAPE, {"soma": crowd, "all": SQUID}), hh.Cell.point(crowd, 1), states, *waves):
        assert len(repr(shown)) < 2000
    labelled = hh.Morphology.from_branches(np.arange(999) - 1, 1, 1, regions=range(999))
    for shown in (hh.rest(crowd), labelled, hh.Cell(labelled, SQUID), np.arange(999) * hh.Noise(1)):
        assert len(repr(shown)) < 2000


def test_a_notebook_shows_a_table_with_text_as_text():
    page = SQUID.replace({"na.gbar": [60, 120], "k.gbar": "36 if distance<5 else 1"})._repr_html_()
    assert page.count("<tr>") == 4 and "60 to 120" in page and "m^3 h" in page and "distance&lt;5" in page


def test_all_is_refused_where_no_region_is_left_to_it():
    membranes = dict.fromkeys(["soma", "axon", "dendrite"], SQUID)
    for edit in (lambda x: x.replace({"all/na.gbar": 1}), lambda x: x.add(H, region="all")):
        with pytest.raises(hh.ModelError, match="unknown region 'all'"):
            edit(hh.Cell(SHAPE, membranes))
    with pytest.raises(hh.ModelError, match="unknown region 'all'"):
        hh.Cell(SHAPE, SQUID, dict.fromkeys(membranes, 90)).replace({"all/ra": 50})


def test_the_order_of_changes_to_regions_does_not_matter():
    changes = {"basal/na.gbar": 1, "dendrite/leak.gbar": 2, "all/k.gbar": 3}
    forward, backward = (hh.Cell(SHAPE, SQUID).replace(dict(x)) for x in (changes.items(), reversed(changes.items())))
    assert forward == backward and forward.parameters["basal/k.gbar"] == 3


@pytest.mark.parametrize("kind", [hh.Step, hh.Gate, hh.Channel, hh.Membrane, hh.Cell, hh.Mechanism, hh.Synapse])
def test_help_starts_with_the_signature_and_the_docstring(kind):
    page = pydoc.render_doc(kind, renderer=pydoc.plaintext).partition("Method resolution order")[0]
    assert all(name in page for name in inspect.signature(kind).parameters)
    assert inspect.getdoc(kind).splitlines()[0] in page
    assert type(kind) is type


@pytest.mark.parametrize("other", [abc.ABC, Hashable, SupportsFloat])
def test_a_subclass_may_have_an_abstract_base_too(other):
    class Pulse(hh.Step, other):
        def __float__(self):
            return self.amplitude

    own, plain = (hh.simulate(SQUID, hh.CurrentDensity(kind(10, 1, 2)), duration=3) for kind in (Pulse, hh.Step))
    assert own.v.tolist() == plain.v.tolist()
