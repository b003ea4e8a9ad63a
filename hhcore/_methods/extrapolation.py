"""Extrapolation of V and the pools to the middle of a step, from their change over the previous step."""

from collections.abc import Collection, Sequence

from .._ir.operations import Operation
from .._ir.program import IrBuilder, Scope
from ..formula.expression import TRACE, Expr, symbol


class Extrapolation:
    """A concentration is extrapolated by its ratio, which keeps it positive, and any other value by its difference.

    The ratio or difference is a state, whose key in a `State` starts with `key_prefix`.
    """

    def __init__(
        self, builder: IrBuilder, scope: Scope, names: Sequence[str], concentrations: Collection[str], key_prefix: str
    ) -> None:
        self._scope, self._concentrations = scope, concentrations
        self.aliases = {name: f"{name}@ahead" for name in names}
        for name in names:
            builder.add_state(scope, f"{name}@trend", float(name in concentrations), f"{key_prefix}{name}@trend")

    def predict(self) -> list[Operation]:
        """Return the operations that precede the solve."""
        formulas: dict[str, Expr] = {}
        for name, ahead in self.aliases.items():
            value, trend = symbol(name), symbol(f"{name}@trend")
            if name in self._concentrations:
                formulas |= {f"{name}@before": value + TRACE, ahead: value * (3 * trend + 1) / (trend + 3)}
            else:
                formulas |= {f"{name}@before": value, ahead: value + 0.5 * trend}
        return self._scope.assign(formulas)

    def update_trends(self) -> list[Operation]:
        """Return the operations that follow the last change of the values in a step."""
        trends = {}
        for name in self.aliases:
            value, before = symbol(name), symbol(f"{name}@before")
            trends[f"{name}@trend"] = (value + TRACE) / before if name in self._concentrations else value - before
        return self._scope.assign(trends)
