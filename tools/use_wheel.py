"""The main job with a typed channel, as a user of the wheel would run it. Prints what it found."""

import platform
from pathlib import Path

import numpy as np

import hhcore as hh

package = Path(hh.__file__).parent
assert "site-packages" in package.parts, f"{package} is not an installed copy"
for name in ("py.typed", "_core/baseline.pyi", "include/hhcore.h", "include/hhcore_c.pxd"):
    assert (package / name).is_file(), f"the wheel lacks {name}"

n = hh.Gate("n", 4, alpha="0.01*(v+55)/(1-exp(-(v+55)/10))", beta="0.125*exp(-(v+65)/80)")
model = hh.models.squid().remove("k").add(hh.Channel("k", 36, -77, [n]))
curve = hh.fi_curve(model, density=[0, 10, 20], duration=100, dt=0.025)
curve.plot().figure.savefig("fi.png")
expected = hh.reference.simulate(model, hh.CurrentDensity(10), duration=100).spikes
np.testing.assert_allclose(curve.result.spikes[1], expected, atol=1e-7)
Path("step.csv").write_text("t (ms),I (pA)\n0,0\n1,100\n")
assert hh.read_trace("step.csv").values.tolist() == [0, 0.1]
print(f"Python {platform.python_version()}, NumPy {np.__version__}, {hh.build_info()['simd']}: {curve.counts}")
