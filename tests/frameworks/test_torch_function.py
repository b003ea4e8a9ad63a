"""`to_torch` under autograd."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from framework_models import NAMES, compile_cable, compile_point
from numpy.testing import assert_allclose


def test_every_element_passes_the_gradient_check(torch):
    function = compile_cable().to_torch()
    gbar = torch.linspace(90, 130, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: tuple(function({"na.gbar": x}).values()), gbar)


@pytest.mark.parametrize(("given", "expected"), [("float32",) * 2, ("float64",) * 2, ("bfloat16", "float32")])
def test_results_have_the_dtype_of_the_tensors(torch, given, expected):
    compiled, gbar = compile_point(), torch.tensor(33, dtype=getattr(torch, given), requires_grad=True)
    v = compiled.to_torch()({"k.gbar": gbar, "na.gbar": 110.1})["v"]
    (v + 60).square().mean().backward()
    assert (v.dtype, gbar.grad.dtype) == (getattr(torch, expected), gbar.dtype)
    derivative = compiled.gradient({"k.gbar": 33, "na.gbar": 110.1}, target=-60)[1]["k.gbar"]
    assert_allclose(
        float(gbar.grad), derivative, rtol=50 * torch.finfo(gbar.dtype).eps if given != "bfloat16" else 0.01
    )


def test_changes_in_place_do_not_reach_the_run(torch):
    function, gradients = compile_cable().to_torch(), []
    for shift in (0, 65):
        gbar = torch.full((4,), 120.0, requires_grad=True)
        traces = function({"na.gbar": gbar})
        traces["v"].add_(shift)
        gradients += torch.autograd.grad(traces["na.current_density"].sum(), gbar, retain_graph=True)
    assert torch.equal(*gradients)
    gbar.detach().add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        traces["v"].sum().backward()


def test_threads_share_a_function(torch):
    function = compile_point(duration=50, parameters=NAMES[:2]).to_torch()

    def differentiate(value):
        gbar = torch.tensor(value, requires_grad=True)
        return float(*torch.autograd.grad(function({"k.gbar": gbar})["v"].square().mean(), gbar))

    values = np.linspace(30, 40, 64)
    with ThreadPoolExecutor(4) as executor:
        assert list(executor.map(differentiate, values)) == list(map(differentiate, values))


def test_a_cotangent_without_storage_is_zero(torch):
    gbar = torch.tensor(30.0, requires_grad=True)
    compile_point().to_torch()({"k.gbar": gbar})["v"].sgn().sum().backward()
    assert gbar.grad == 0
