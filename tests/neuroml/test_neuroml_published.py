"""Published cells, against the spike times that their repositories expect."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hhcore.io.neuroml import read_lems, read_neuroml

POINT_CELLS = [
    *("NML2_Ex5_DetCell", "RS", "FS", "IB", "IBR", "LTS"),
    *("L5bPyrCellHayEtAl2011_LowDt", "GranuleCell_LowDt", "SomaTest"),
]
RECONSTRUCTIONS = ["TestL5PC", "472450023", "483108201"]


def expectation(data, name):
    rows = json.loads((data / "neuroml" / "expected.json").read_text())
    (row,) = (row for row in rows if row["lems"].endswith(f"/LEMS_{name}.xml"))
    return row


def spike_times(data, name, dt):
    """Ours and theirs."""
    row = expectation(data, name)
    experiment = read_lems(data / "neuroml" / row["lems"])
    results = experiment.run(dt, row.get("initial"), threshold=row["threshold"])
    return results[row["quantity"]].spikes, np.array(row["spikes"])


@pytest.mark.parametrize("name", POINT_CELLS)
def test_point_cells(data, name):
    assert_allclose(*spike_times(data, name, dt=0.005), rtol=0.01)


@pytest.mark.parametrize("name", ["NML2_Ex5_DetCell", "LTS", "L5bPyrCellHayEtAl2011_LowDt", "SomaTest"])
def test_point_cells_with_the_default_method(data, name):
    assert_allclose(*spike_times(data, name, dt=None), rtol=0.002)


@pytest.mark.parametrize("name", RECONSTRUCTIONS)
def test_reconstructed_cells(data, name):
    """The references carry a time-step error of their own, which may cost or add a last spike."""
    ours, theirs = spike_times(data, name, dt=0.025)
    shared = min(len(ours), len(theirs))
    assert abs(len(ours) - len(theirs)) <= 1
    assert_allclose(ours[:shared], theirs[:shared], rtol=0.02)


def test_the_layer_5_cell_is_an_ordinary_cell(data):
    cell = read_neuroml(
        (data / "neuroml" / expectation(data, "TestL5PC")["lems"]).with_name("L5PC.cell.nml"), temperature=6.3
    )
    assert cell.compartments == 642
    assert set(cell.membrane) == {"soma", "axon", "basal", "apical"}
    assert [cell.parameters[name] for name in ("soma/NaTa_t.gbar", "apical/ca.tau", "basal/cm")] == [
        2040,
        122,
        2,
    ]
