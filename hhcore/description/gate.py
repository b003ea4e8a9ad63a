"""First-order gates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Self

from numpy.typing import ArrayLike

from ..errors import ModelError
from ..formula.expression import ONE, Expr
from .constants import BOLTZMANN, DEFAULT_TEMPERATURE, ZERO_CELSIUS
from .fields import Formula, FormulaLike, formula, named_formulas, optional_formula
from .kinetics import Curves, GateContext
from .part import MAX_POWER, Part, chosen, updated
from .symbol_table import SymbolTable
from .values import Floats, Sign, flag, identifier, integer, number

_FIELDS: dict[str, tuple[str, Sign]] = {
    "alpha": ("1/ms", "non-negative"),
    "beta": ("1/ms", "non-negative"),
    "inf": ("", "any"),
    "tau": ("ms", "non-negative"),
    "rate_scale": ("", "positive"),
}
_SPELLINGS = ({"alpha", "beta"}, {"inf", "tau"})


class Gate(Part):
    """A gating variable x with dx/dt = alpha (1 - x) - beta x, or dx/dt = (inf - x) / tau.

    Give either `alpha` and `beta` (1/ms), or `inf` and `tau` (ms). Each is a number, or a formula of `v` (mV),
    `temperature` (°C), pool concentrations (mM) and parameters.

    power: the exponent of x in the channel's conductance.
    instantaneous: whether x always equals its steady state. A `tau` of 0 has the same effect.
    rate_scale: a factor on the rates, which does not change the steady state.
    parameters, define: named constants and named formulas, which only this gate's formulas can read without a prefix.
    """

    power: int
    alpha: Formula | None
    beta: Formula | None
    inf: Formula | None
    tau: Formula | None
    instantaneous: bool
    rate_scale: Formula
    parameters: Mapping[str, Formula]
    define: Mapping[str, Formula]
    _setting: GateContext | None = None  # of a gate reached through a channel
    _VALUE_CACHES = (*Part._VALUE_CACHES, "_setting")

    def __init__(
        self,
        name: str,
        power: int = 1,
        alpha: FormulaLike | None = None,
        beta: FormulaLike | None = None,
        inf: FormulaLike | None = None,
        tau: FormulaLike | None = None,
        *,
        instantaneous: bool = False,
        rate_scale: FormulaLike = 1.0,
        parameters: Mapping[str, FormulaLike] | None = None,
        define: Mapping[str, FormulaLike] | None = None,
    ) -> None:
        name = identifier("a gate's name", name)
        given = {"alpha": alpha, "beta": beta, "inf": inf, "tau": tau}
        present = {field for field, value in given.items() if value is not None}
        instantaneous = flag(f"gate {name}: instantaneous", instantaneous)
        if present not in _SPELLINGS and not (instantaneous and present == {"inf"}):
            raise ModelError(
                f"gate {name} needs alpha and beta, or inf and tau, or inf and instantaneous=True; "
                f"got {' and '.join(sorted(present)) or 'none of them'}"
            )
        self._set(
            name=name,
            power=integer(f"gate {name}: power", power, 1, MAX_POWER),
            instantaneous=instantaneous,
            rate_scale=formula(f"gate {name}: rate_scale", rate_scale, *_FIELDS["rate_scale"]),
            parameters=named_formulas(f"gate {name}", "parameters", parameters, _FIELDS),
            **{field: optional_formula(f"gate {name}: {field}", x, *_FIELDS[field]) for field, x in given.items()},
        )
        self._set(define=named_formulas(f"gate {name}", "define", define, [*_FIELDS, *self.parameters]))
        self._check_batch()

    @classmethod
    def thermodynamic(
        cls,
        name: str,
        power: int = 1,
        *,
        a_alpha: ArrayLike,
        b_alpha: ArrayLike,
        a_beta: ArrayLike,
        b_beta: ArrayLike,
    ) -> Self:
        """Return the gate with alpha = a_alpha exp(-b_alpha v / V_T) and beta = a_beta exp(-b_beta v / V_T).

        V_T is kT/q at the membrane's temperature. `a_alpha` and `a_beta` are in 1/ms, and `b_alpha` and `b_beta` are
        dimensionless.
        """
        thermal_voltage = f"({BOLTZMANN} * (temperature + {ZERO_CELSIUS}))"
        return cls(
            name,
            power,
            alpha=f"a_alpha * exp(-b_alpha * v / {thermal_voltage})",
            beta=f"a_beta * exp(-b_beta * v / {thermal_voltage})",
            parameters={
                "a_alpha": number("a_alpha", a_alpha, "1/ms", "positive"),
                "b_alpha": b_alpha,
                "a_beta": number("a_beta", a_beta, "1/ms", "positive"),
                "b_beta": b_beta,
            },
        )

    def inf_at(self, v: ArrayLike, **values: ArrayLike) -> Floats:
        """Return the steady state at `v` (mV).

        A gate that is taken from a channel or a membrane uses its parameters, temperature and resting concentrations.
        Keyword arguments supply or override those values, as in `inf_at(v, ca=1e-3)`.
        """
        return self._evaluate(lambda curves: curves.inf, v, values)

    def tau_at(self, v: ArrayLike, **values: ArrayLike) -> Floats:
        """Return the time constant (ms) at `v` (mV), including `rate_scale` and Q10. See `inf_at` for `values`."""
        return self._evaluate(lambda curves: curves.tau, v, values)

    def alpha_at(self, v: ArrayLike, **values: ArrayLike) -> Floats:
        """Return the opening rate (1/ms) at `v` (mV), including `rate_scale` and Q10. See `inf_at` for `values`."""
        return self._evaluate(lambda curves: curves.alpha, v, values)

    def beta_at(self, v: ArrayLike, **values: ArrayLike) -> Floats:
        """Return the closing rate (1/ms) at `v` (mV), including `rate_scale` and Q10. See `inf_at` for `values`."""
        return self._evaluate(lambda curves: curves.beta, v, values)

    def _formulas(self) -> dict[str, Formula]:
        return {field: getattr(self, field) for field in _FIELDS if getattr(self, field) is not None}

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return {**self._formulas(), **self.parameters, **self.define}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        return self._copy_with_floats(changes, "rate_scale") or self._with(
            parameters=updated(self.parameters, changes),
            define=updated(self.define, changes),
            **chosen(changes, _FIELDS),
        )

    def _curves(self, prefix: str, speed: Expr) -> Curves:
        """In terms of the flat names that follow `prefix`. `speed` is the factor due to temperature."""
        return Curves.from_fields(prefix + self.name, self._formulas(), self.instantaneous, speed)

    def _evaluate(self, pick: Callable[[Curves], Expr], v: ArrayLike, keywords: Mapping[str, object]) -> Floats:
        setting = self._setting or GateContext(SymbolTable.from_part(self, temperature=DEFAULT_TEMPERATURE), "", ONE)
        return setting.evaluate(self, pick(self._curves(setting.prefix, setting.speed)), v, keywords)
