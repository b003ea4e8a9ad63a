"""A flat name without a region covers every region, whether it holds a number, a formula or a PerCompartment."""

import numpy as np
import pytest

import hhcore as hh

MORPHOLOGY = hh.Morphology.from_branches([-1, 0, 0], [20, 300, 100], [20, 2, 2], regions=["soma", "apical", "basal"])
STIMULUS = hh.CurrentClamp(hh.Step(0.05, 1))
OPTIONS = {"duration": 4, "dt": 0.025, "at": [(0, 0.5), (1, 0.9)]}
MEMBRANE = hh.Membrane(
    [
        hh.Channel("leak", 0.3, -65),
        hh.Channel("k", 2.0, -80, hh.Gate("n", inf="1/(1+exp(-(v+55)/8))", tau=2.0), ion="k"),
    ],
    ions=hh.Ion("k", inside=140, outside=5),
)


def build_cell(changes, rest_key="all"):
    """The apical region has `changes`."""
    membranes = {"soma": MEMBRANE, "basal": MEMBRANE} if rest_key is None else {rest_key: MEMBRANE}
    return hh.Cell(MORPHOLOGY, membranes | {"apical": MEMBRANE.replace(changes)}, compartments=3)


def compute_central_difference(cell, name, formula, regions, step=1e-5, **options):
    """Of V, when `step` is added to the apical `formula` and to the number `name` in `regions`."""
    traces = []
    for offset in (step, -step):
        changes = {f"{region}/{name}": MEMBRANE.parameters[name] + offset for region in regions}
        changed = cell.replace(changes | {f"apical/{name}": f"({formula}) + {offset}"})
        traces.append(hh.simulate(changed, STIMULUS, **OPTIONS | options).v)
    return (traces[0] - traces[1]) / (2 * step)


@pytest.mark.parametrize("rest_key", ["all", None])
@pytest.mark.parametrize(
    ("name", "value", "formula"),
    [
        ("leak.gbar", "0.1 + 0.002*distance", None),
        ("leak.gbar", "0.2", None),
        ("cm", "1 + diameter/4", None),
        ("k.n.tau", "2 + 1/cosh((v+60)/20)", None),
        ("k.reversal", "nernst", "k_ion.reversal"),
    ],
)
def test_derivatives_include_regions_with_a_formula(name, value, formula, rest_key):
    cell, names = build_cell({name: value}, rest_key), [name, f"dendrite/{name}"]
    result, derivatives = hh.sensitivity(cell, STIMULUS, parameters=names, **OPTIONS)
    _, gradients = hh.gradient(cell, STIMULUS, parameters=names, target=-60, **OPTIONS)
    assert result.model == cell
    for flat, regions in zip(names, (["soma", "basal"], ["basal"]), strict=True):
        expected = compute_central_difference(cell, name, formula or value, regions)
        np.testing.assert_allclose(derivatives[flat].v, expected, atol=1e-4 * np.abs(expected).max())
        assert gradients[flat] == pytest.approx(np.mean(2 * (result.v + 60) * expected), rel=1e-3)


def test_states_are_compatible_with_a_cell_whose_gate_formula_is_differentiated():
    cell = build_cell({"k.n.tau": "2 + 1/cosh((v+60)/20)"})
    result, _ = hh.sensitivity(cell, STIMULUS, parameters="k.n.tau", initial=hh.rest(cell), **OPTIONS)
    continued = hh.simulate(cell, STIMULUS, initial=result.state, **OPTIONS)
    expected = hh.simulate(cell, STIMULUS, **OPTIONS | {"duration": 8})
    np.testing.assert_allclose(continued.v[:, -1], expected.v[:, -1], atol=1e-6)


def test_derivative_includes_a_formula_region_of_a_coupled_cell():
    def compute_gradient(gbar):
        cell = hh.Cell.coupled({"a": MEMBRANE, "b": MEMBRANE.replace({"leak.gbar": gbar})}, 500, 0.01)
        return hh.gradient(cell, STIMULUS, parameters="leak.gbar", duration=4, target=-60)[1]

    assert compute_gradient("0.1 * 4") == pytest.approx(compute_gradient(0.4), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("apical/leak.gbar", {"leak.gbar": "0.002*distance"}, "give it a named parameter"),
        ("leak.gbar", {"leak.gbar": hh.PerCompartment([0.1, 0.2, 0.3])}, "name each of .*apical/leak.gbar"),
    ],
)
def test_a_name_without_a_single_derivative_is_refused(name, changes, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.gradient(build_cell(changes), STIMULUS, parameters=name, target=-60, **OPTIONS)


def test_a_reversal_that_follows_nernst_implicitly_in_one_region_is_refused():
    cell = build_cell({}).replace({"k.reversal": "nernst", "all/k_ion.reversal": -80})
    with pytest.raises(hh.ModelError, match=r"apical/k_ion\.reversal is not a number"):
        hh.gradient(cell, STIMULUS, parameters="k_ion.reversal", target=-60, **OPTIONS)


@pytest.mark.parametrize("value", ["0.002*distance", hh.PerCompartment([0.1, 0.2, 0.3])])
def test_fit_does_not_overwrite_a_spatial_profile(value):
    target = hh.Target(STIMULUS, [0, 1, 2], [-65, -65, -64])
    with pytest.raises(hh.ModelError, match=r"apical/leak\.gbar"):
        hh.fit(build_cell({"leak.gbar": value}), target, {"leak.gbar": (0.01, 1)})


@pytest.mark.parametrize("suffix", ["npz", "csv"])
@pytest.mark.parametrize("amplitude", [0.05, [0.05, 0.1]])
def test_a_sensitivity_by_compartment_can_be_saved_and_exported(tmp_path, suffix, amplitude):
    cell = build_cell({"leak.gbar": hh.PerCompartment([0.1, 0.2, 0.3])})
    _, derivatives = hh.sensitivity(cell, hh.CurrentClamp(amplitude), parameters="apical/leak.gbar", **OPTIONS)
    derivative = derivatives["apical/leak.gbar"]
    derivative.save(tmp_path / f"derivative.{suffix}")
    np.testing.assert_array_equal(hh.load_result(tmp_path / f"derivative.{suffix}").v, derivative.v)
    np.testing.assert_array_equal(derivative.to_xarray()["v"], derivative.v)
    assert len(derivative.to_pandas()) == derivative.v.size
    assert derivative.to_xarray()["v"].dims[0] == ("input.amplitude" if np.ndim(amplitude) else "member")
