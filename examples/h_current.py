"""The I_h problem: a passive membrane with one slow inward current, linearised and solved.

A pulse of -1 pA during 1 < t < 2 ms goes into a compartment of 100 µm², and then into the end of a fiber
1 cm long. U is the deviation of V from rest, and j that of the gate. Saves h_current.png.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import hhcore as hh

# The exercise takes the rest to be -60 mV, which is exact for this half-activation. Without the change the
# membrane rests at -59.208 mV, and everything below works just the same.
membrane = hh.models.h_current().replace({"h.v_half": -60 - 5 * math.log(29)})
pulse = hh.Step(-1 * hh.units.pA, start=1, stop=2)
t = np.linspace(0, 40, 801)

cell = hh.Cell.point(membrane, area=100)
linear = hh.linearize(cell)
rest = linear.state
print(f"rest: {rest['v']:.3f} mV, with h = {rest['h.h']:.5f}")
print(f"B, for {linear.names}:\n{linear.matrix}")
print(f"forcing for 1 nA: {linear.forcing}")
print(f"eigenvalues (1/ms): {linear.eigenvalues}")
print(f"eigenvectors:\n{linear.eigenvectors}")

figure, axes = plt.subplots(3, 2, figsize=(11, 10), layout="constrained")
(u_axes, j_axes), (plane, fiber_axes), (term_axes, error_axes) = axes

response = linear.response(hh.CurrentClamp(pulse), t)
run = hh.simulate(cell, hh.CurrentClamp(pulse), duration=40, record=["v", "h.h"], every=1)
for ax, name, label in ((u_axes, "v", "U (mV)"), (j_axes, "h.h", "j")):
    ax.plot(t, response[name], label="linear theory")
    ax.plot(run.t, run[name] - rest[name], ".", label="simulation")
    ax.set(title="The compartment", xlabel="time (ms)", ylabel=label)
    ax.legend()

fiber = hh.linearize_fiber(membrane, length=1 * hh.units.cm, diameter=2, ra=100)
fiber.plot(plane, modes=13)
plane.set_title("The fiber's eigenvalues, two for each mode")

places = [0, 250, 500, 1000]
fiber_axes.plot(t, fiber.response(pulse, x=places, t=t)["v"].T, label=[f"x = {x} µm" for x in places])
fiber_axes.set(title="The fiber", xlabel="time (ms)", ylabel="U (mV)")
fiber_axes.legend()

terms = fiber.terms(pulse, x=500, t=t, modes=5)["v"]
term_axes.plot(t, terms.T, label=[f"mode {n}" for n in range(len(terms))])
term_axes.set(title="The first terms of the series at x = 500 µm", xlabel="time (ms)", ylabel="U (mV)")
term_axes.legend()

# Halving the input quarters what the linear theory leaves out.
sizes = np.geomspace(0.125, 4, 6)
runs = hh.simulate(cell, hh.CurrentClamp(sizes * pulse), duration=40, dt=0.005, every=0.05)
errors = np.abs(runs.v - rest["v"] - np.outer(sizes, response["v"])).max(axis=1)
error_axes.loglog(sizes, errors, "o", label="simulation − linear theory")
error_axes.loglog(sizes, errors[0] * (sizes / sizes[0]) ** 2, "k:", label="second order")
error_axes.set(title="The compartment's error", xlabel="size of the pulse (pA)", ylabel="largest error (mV)")
error_axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
error_axes.set_xticks([], minor=True)
error_axes.legend()

figure.savefig("h_current.png", dpi=110)
