"""Anything that a membrane does, as equations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import ClassVar, Self

from ..errors import ModelError, brief, unknown_name
from ..formula.expression import dependency_order
from ..formula.parser import parse
from .fields import PRE_SUFFIX, V_PRE, Formula, FormulaLike, formula, named_formulas
from .ion import QUANTITY, SIDES
from .part import Part, updated
from .values import Sign, flag, identifier, mapping

type Formulas = Mapping[str, FormulaLike] | None

NONSPECIFIC = "nonspecific"

_TABLES = ("states", "currents", "fluxes", "sets", "initial", "on_event", "diffusion")  # with fields "table.key"


class Mechanism(Part):
    """A set of differential equations, currents and fluxes. Add it to a `Membrane` in the same way as a `Channel`.

    Each argument except `point` is a mapping to formulas or numbers.

    states: the derivative of each state variable, per ms.
    define: named formulas, which can read one another in any order.
    currents: the current density of each ion, or of "nonspecific", in µA/cm² and positive outward.
    fluxes: the rate (mM/ms) that is added to the derivative of a concentration, such as "k_ion.outside".
    sets: the value that is assigned after each step to a state, a concentration, or a reversal potential such as
        "k_ion.reversal".
    initial: the initial values of states and concentrations. The other states start at their steady state.
    parameters: named constants.
    diffusion: the diffusion coefficient (µm²/ms) of each state that diffuses along the cell.
    point: whether it is a receptor for a `Synapse` or a `Projection`. Its currents are then in nA.
    on_event: for a receptor, the value of each state after an event, as a formula of `weight` and of the values before
        the event.
    """

    states: Mapping[str, Formula]
    define: Mapping[str, Formula]
    currents: Mapping[str, Formula]
    fluxes: Mapping[str, Formula]
    sets: Mapping[str, Formula]
    initial: Mapping[str, Formula]
    on_event: Mapping[str, Formula]
    parameters: Mapping[str, Formula]
    point: bool
    diffusion: Mapping[str, Formula]

    _DIFFUSING_SIDES: ClassVar[tuple[str, ...]] = ()  # of an ion, which may be keys of `diffusion`

    def __init__(
        self,
        name: str,
        *,
        states: Formulas = None,
        define: Formulas = None,
        currents: Formulas = None,
        fluxes: Formulas = None,
        sets: Formulas = None,
        initial: Formulas = None,
        on_event: Formulas = None,
        parameters: Formulas = None,
        point: bool = False,
        diffusion: Formulas = None,
    ) -> None:
        name = identifier("a mechanism's name", name)
        self._set(name=name, point=flag(f"{name}: point", point))
        taken = ["current_density", *(["current", "weight"] if self.point else [])]
        for table, given in (("states", states), ("define", define), ("parameters", parameters)):
            self._set(**{table: named_formulas(name, table, given, taken)})
            taken += getattr(self, table)
        if on_event and not self.point:
            raise ModelError(f"{name}: only a receptor has on_event; give point=True")
        if diffusion and self.point:
            raise ModelError(f"{name}: diffusion requires point=False, since a receptor's states are at one location")
        self._set(
            diffusion=self._table(
                "diffusion",
                diffusion,
                lambda key: self._check_target("diffusion", key, self.states, self._DIFFUSING_SIDES),
            ),
            currents=self._table("currents", currents, lambda ion: identifier(f"{name}: currents: an ion's name", ion)),
            fluxes=self._table("fluxes", fluxes, lambda key: self._check_target("fluxes", key, (), SIDES)),
            sets=self._table(
                "sets", sets, lambda key: self._check_target("sets", key, self.states, (*SIDES, "reversal"))
            ),
            initial=self._table("initial", initial, lambda key: self._check_target("initial", key, self.states, SIDES)),
            on_event=self._table(
                "on_event", on_event, lambda key: self._check_target("on_event", key, self.states, ())
            ),
        )
        self._check_batch()
        reads = {key: parse(text).symbols for key, text in self.define.items() if isinstance(text, str)}
        dependency_order({f"{name}.{key}": [f"{name}.{other}" for other in others] for key, others in reads.items()})

    @property
    def _locals(self) -> Iterable[str]:
        return (*self.states, *self.define, *self.parameters)

    @functools.cached_property
    def _presynaptic_names(self) -> list[str]:
        """The external names with PRE_SUFFIX that its formulas read."""
        formulas = (parse(text) for text in self._fields().values() if isinstance(text, str) and PRE_SUFFIX in text)
        return sorted({name for x in formulas for name in x.symbols if name.endswith(PRE_SUFFIX)} - {*self._locals})

    @property
    def _reads_v_pre(self) -> bool:
        return V_PRE in self._presynaptic_names

    @property
    def _constants(self) -> Mapping[str, Sign]:
        return {**super()._constants, **{f"diffusion.{key}": "non-negative" for key in self.diffusion}}

    def _own_fields(self) -> Mapping[str, Formula | None]:
        tables = {f"{table}.{key}": value for table in _TABLES for key, value in getattr(self, table).items()}
        return {**self.parameters, **self.define, **tables}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        return self._copy_with_floats(changes) or self._with(
            parameters=updated(self.parameters, changes),
            define=updated(self.define, changes),
            **{table: updated(getattr(self, table), changes, f"{table}.") for table in _TABLES},
        )

    def _table(self, table: str, given: Formulas, check_key: Callable[[str], object]) -> Mapping[str, Formula]:
        checked = {}
        for key, value in mapping(f"{self.name}: {table}", {} if given is None else given).items():
            check_key(key)
            is_level = table in ("sets", "initial") and key not in self.states and not key.endswith(".reversal")
            sign: Sign = "non-negative" if is_level or table == "diffusion" else "any"
            checked[key] = formula(f"{self.name}.{table}.{key}", value, "", sign)
        return MappingProxyType(checked)

    def _check_target(self, table: str, key: object, states: Iterable[str], quantities: tuple[str, ...]) -> None:
        """A bare name that is none of its own may be a pool, which only the membrane can tell."""
        if not isinstance(key, str):
            raise ModelError(f"{self.name}: {table} maps names to formulas, got the key {brief(key)}")
        if key in states:
            return
        if key == "v":
            raise ModelError(f"{self.name}: {table}: a mechanism can change v only through its currents")
        found = QUANTITY.fullmatch(key)
        is_foreign = found["quantity"] in quantities if found else key.isidentifier() and key not in self._locals
        if not (is_foreign and quantities):
            ion = key.partition("_ion.")[0] if "_ion." in key else "ca"
            valid = [*states, *(f"{ion}_ion.{quantity}" for quantity in quantities)]
            raise ModelError(f"{self.name}: {table}: {unknown_name('target', key, valid)}")
        if self.point:
            raise ModelError(
                f"{self.name}: {table}: {key!r} is not one of its states; a receptor changes an ion through its current"
            )


def current_name(mechanism: str, ion: str) -> str:
    """The symbol for a mechanism's current of one ion."""
    return f"{mechanism}.current_density.{ion}"
