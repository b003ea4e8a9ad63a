import pytest

import hhcore as hh

SQUID = hh.models.squid()


@pytest.mark.parametrize("model", [SQUID, hh.Network({"e": hh.Population(SQUID, 2)})])
def test_the_reference_takes_only_fixed_steps(model):
    with pytest.raises(hh.ModelError, match="fixed steps"):
        hh.reference.simulate(model, duration=1, method="adaptive")
