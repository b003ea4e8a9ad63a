"""NEURON's random functions, as formulas of uniform numbers that the simulation draws."""

import math
from collections.abc import Callable

from ...formula.expression import ONE, ZERO, Expr, apply
from .roots import nan_if

type Draw = Callable[[float], Expr]  # returns a new uniform number, which has the given value until a run draws it

SEEDING = ("set_seed", "setseed", "random_setseq", "random_setids")
_POISSON_TERM_COUNT = 64  # enough for a mean of 25


def _draw_uniform(draw: Draw, low: Expr = ZERO, high: Expr = ONE) -> Expr:
    return low + (high - low) * draw(0.5)


def _draw_exponential(draw: Draw, mean: Expr = ONE) -> Expr:
    return -mean * apply("log", draw(1 / math.e))


def _draw_normal(draw: Draw, mean: Expr = ZERO, deviation: Expr = ONE) -> Expr:
    return mean + deviation * apply("sqrt", -2 * apply("log", draw(0.5))) * apply(
        "sin", 2 * math.pi * (draw(0.5) - 0.5)
    )


def _draw_poisson(draw: Draw, mean: Expr) -> Expr:
    """By inversion. A count beyond the last term is NaN."""
    mass, count = apply("exp", -mean), ZERO
    excess = draw(0.5) - mass
    for k in range(1, _POISSON_TERM_COUNT + 1):
        count, mass = count + apply("less", 0, excess), mass * mean / k
        excess -= mass
    return count + nan_if(apply("less", 0, excess))


# Each with its valid numbers of arguments. A name that starts with "random_" also takes a RANDOM variable first.
SAMPLERS: dict[str, tuple[tuple[int, ...], Callable[..., Expr]]] = {
    "scop_random": ((0,), _draw_uniform),
    "unirand": ((0,), _draw_uniform),
    "exprand": ((1,), _draw_exponential),
    "normrand": ((2,), _draw_normal),
    "poisrand": ((1,), _draw_poisson),
    "random_uniform": ((0, 2), _draw_uniform),
    "random_dpick": ((0,), _draw_uniform),
    "random_ipick": ((0,), lambda draw: apply("floor", draw(0.5) * 2**32)),
    "random_negexp": ((0, 1), _draw_exponential),
    "random_normal": ((0, 2), _draw_normal),
}
