"""The layer 5b pyramidal cell of Hay et al. (2011), from the .mod files and the reconstruction of ModelDB 139653.

The numbers are those of its third model, which is fitted to both dendritic and somatic firing.
"""

from pathlib import Path

import numpy as np

import hhcore as hh

REPOSITORY = "ModelDBRepository/139653"
MORPHOLOGY = "morphologies/cell1.asc"
AMPLITUDE, DURATION, INITIAL, THRESHOLD = 0.793, 250.0, -80.0, -10.0  # nA, ms, mV, mV

_LEAKS = {"soma": 0.0338, "apical": 0.0589, "basal": 0.0467, "axon": 0.0325}  # mS/cm²
_IN_HOT_ZONE = "685 < distance < 885"


def cell(checkout: Path) -> hh.Cell:
    shape = hh.read_morphology(checkout / MORPHOLOGY).replace_axon()
    distances = np.zeros(len(shape.parents))  # µm from the soma to each apical branch's end; parents come first
    for branch in np.flatnonzero(np.array(shape.regions) == "apical"):
        distances[branch] = distances[shape.parents[branch]] + shape.lengths[branch]
    longest = distances.max()
    densities: dict[str, dict[str, float | str]] = {  # S/cm²
        "soma": {
            "Ca_LVAst": 0.00343, "Ca_HVA": 0.000992, "SKv3_1": 0.693, "SK_E2": 0.0441, "K_Tst": 0.0812,
            "K_Pst": 0.00223, "Nap_Et2": 0.00172, "NaTa_t": 2.04, "Ih": 0.0002,
        },
        "apical": {
            "Ca_LVAst": f"0.0187 * (1 if {_IN_HOT_ZONE} else 0.01)",
            "Ca_HVA": f"0.000555 * (1 if {_IN_HOT_ZONE} else 0.1)",
            "Ih": f"0.0002 * (2.087 * exp(3.6161 * distance / {longest}) - 0.8696)",
            "SKv3_1": 0.000261, "SK_E2": 0.0012, "NaTa_t": 0.0213, "Im": 0.0000675,
        },
        "basal": {"Ih": 0.0002},
        "axon": {},
    }  # fmt: skip
    calcium = {"soma": {"decay": 460, "gamma": 0.000501}, "apical": {"decay": 122, "gamma": 0.000509}}

    def membrane(region: str) -> hh.Membrane:
        settings: dict[str, dict[str, float | str]] = {n: {f"g{n}bar": g} for n, g in densities[region].items()}
        settings |= {"CaDynamics_E2": dict(calcium[region])} if region in calcium else {}
        parts = [hh.read_nmodl(checkout / "mod" / f"{name}.mod", parameters=own) for name, own in settings.items()]
        return hh.Membrane(
            [*parts, hh.Channel("pas", gbar=_LEAKS[region], reversal=-90)],
            cm=2 if region in ("apical", "basal") else 1,
            ions=[hh.Ion("k", reversal=-85), hh.Ion("na", reversal=50)],
        )

    membranes = {region: membrane(region) for region in _LEAKS}
    return hh.Cell(shape, membranes, ra=100, compartments=1 + 2 * (shape.lengths // 40))
