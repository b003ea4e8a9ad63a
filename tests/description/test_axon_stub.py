import math

import pytest

import hhcore as hh

SHAPE = hh.Morphology.from_branches(
    parents=[-1, 0, 1, 0, 3, 3],
    lengths=[20, 100, 200, 50, 60, 70],
    diameters=[20, 1, 1, 2, 2, 2],
    regions=["soma", "axon", "axon", "basal", "axon", "basal"],
)
AREA_WITHOUT_AXON = math.pi * (400 + 240)


def test_the_stub_takes_the_place_of_every_axon():
    stubbed = SHAPE.replace_axon()
    assert stubbed.regions == ("soma", "basal", "basal", "axon", "axon")
    assert stubbed.parents.tolist() == [-1, 0, 1, 0, 3]
    assert stubbed.attachments[3:].tolist() == [0.5, 1]
    assert stubbed.lengths == pytest.approx([20, 50, 70, 30, 30])
    assert stubbed.area == pytest.approx(AREA_WITHOUT_AXON + 60 * math.pi)
    assert stubbed.replace_axon() == stubbed


@pytest.mark.parametrize(
    ("lengths", "diameters", "area"),
    [([], 1, 0), (60, 2, 120), ([10, 20], [3, 1], 50), ([4, 10], [[8, 2], [2, 2]], 5 * 5 + 20)],
)
def test_the_size_of_the_stub(lengths, diameters, area):
    assert SHAPE.replace_axon(lengths, diameters).area == pytest.approx(AREA_WITHOUT_AXON + area * math.pi)


def test_the_stub_may_start_at_an_end_of_a_soma_that_is_not_the_root():
    shape = hh.Morphology.from_branches([1, -1], [20, 100], [20, 2], regions=["soma", "apical"])
    stubbed = shape.replace_axon(60, attachment=1)
    assert (stubbed.parents.tolist(), stubbed.attachments[2]) == ([1, -1, 0], 1)
    assert stubbed.points[-2, :3] == pytest.approx(shape.points[1, :3])


def test_samples_follow_their_branches(tmp_path):
    (tmp_path / "cell.swc").write_text("1 1 0 0 0 5 -1\n2 2 -50 0 0 1 1\n3 3 5 0 0 1 1\n4 3 25 0 0 1 3\n")
    stubbed = hh.read_morphology(tmp_path / "cell.swc").replace_axon()
    assert (stubbed.locate(1), stubbed.locate(4)) == ((0, 0.5), (1, 1))
    with pytest.raises(hh.ModelError, match="no sample with id 2"):
        stubbed.locate(2)


@pytest.mark.parametrize(
    ("regions", "cause"),
    [
        (["soma", "axon", "basal"], r"branch 2 \(basal\) is attached to the axon"),
        (["basal", "basal", "axon"], "no soma"),
        (["axon", "axon", "axon"], "nothing would be left"),
    ],
)
def test_a_shape_that_cannot_take_a_stub(regions, cause):
    with pytest.raises(hh.ModelError, match=cause):
        hh.Morphology.from_branches([-1, 0, 1], 10, 1, regions=regions).replace_axon()


@pytest.mark.parametrize(
    "option", [{"lengths": 0}, {"lengths": "long"}, {"lengths": [[1, 2]]}, {"diameters": [1, 2, 3]}, {"attachment": 2}]
)
def test_a_bad_argument(option):
    with pytest.raises(hh.ModelError, match=next(iter(option))):
        SHAPE.replace_axon(**option)
