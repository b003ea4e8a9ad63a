"""A mechanism that came from one of NEURON's files."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Self

from ..errors import ModelError, brief, unknown_name
from .fields import Formula, numbers_in
from .ion import SIDES, Usual
from .mechanism import Formulas, Mechanism
from .part import updated
from .seeds import resolve_seed
from .unit_symbols import standardize_unit
from .values import Sign, all_of, identifier, integer, mapping, scalar

NEVER = 1e30  # ms; when an event is due if none is
RANDOM_ROLES = ("start", "step", "event", "event_count", "dt")
NEW_ION = Usual(1.0, 1.0, 0.0)  # what NEURON gives an ion that it does not know

_TABLES = ("on_due", "cross_sections")  # with fields "table.key"


class ImportedMechanism(Mechanism):
    """What `read_nmodl` returns. Its `initial` applies when a run is given a potential; otherwise it starts at rest.

    units: of its parameters and states, and of an event's "weight", as the file states them.
    ions: those that it uses, each with its valence, or 0 where the file states none.
    by_nernst: the ions whose concentrations it uses, so that their reversals follow from those.
    due: the state that holds the time of the next event that it has sent itself.
    on_due: the states' new values at that time.
    temperature: the only one (°C) at which the file's updates are equations in time, if there is such a limit.
    random: the states that a run sets. One with the role "start", "step" or "event" is a uniform number that is drawn
        at that time, from the streams of `seed`; "event_count" numbers the events, and "dt" is the step (ms).
    cross_sections: the area (µm²) that a key of `diffusion` occupies, if that is not the cable's cross-section.
    """

    units: Mapping[str, str]
    ions: Mapping[str, int]
    by_nernst: tuple[str, ...]
    due: str | None
    on_due: Mapping[str, Formula]
    temperature: float | None
    random: Mapping[str, str]
    seed: int | None
    cross_sections: Mapping[str, Formula]

    _DIFFUSING_SIDES = SIDES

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
        units: Mapping[str, str] | None = None,
        ions: Mapping[str, int] | None = None,
        by_nernst: Iterable[str] = (),
        due: str | None = None,
        on_due: Formulas = None,
        temperature: float | None = None,
        random: Mapping[str, str] | None = None,
        seed: int | None = None,
        diffusion: Formulas = None,
        cross_sections: Formulas = None,
    ) -> None:
        self._set(on_due={}, cross_sections={})
        super().__init__(
            name,
            states=states,
            define=define,
            currents=currents,
            fluxes=fluxes,
            sets=sets,
            initial=initial,
            on_event=on_event,
            parameters=parameters,
            point=point,
            diffusion=diffusion,
        )
        if due is not None and not (isinstance(due, str) and due in self.states):
            raise ModelError(f"{name}: due: {unknown_name('state', due, self.states)}")
        if (due and not self.point) or (on_due and not due):
            raise ModelError(f"{name}: on_due needs a state that is due, and point=True; got {brief(due)}")
        self._set_random(mapping(f"{name}: random", random or {}), seed)
        stated = mapping(f"{name}: units", units or {})
        all_of(f"{name}: units", list(stated.values()), str)
        valences = {
            identifier(f"{name}: an ion's name", ion): integer(f"{name}: the valence of {ion}", valence, -8, 8)
            for ion, valence in mapping(f"{name}: ions", ions or {}).items()
        }
        self._set(
            units=MappingProxyType(dict(stated)),
            ions=MappingProxyType(valences),
            by_nernst=all_of(f"{name}: by_nernst", by_nernst, str),
            due=due,
            temperature=None if temperature is None else scalar(f"{name}: temperature", temperature, "°C"),
            on_due=self._table("on_due", on_due, lambda key: self._check_target("on_due", key, self.states, ())),
            cross_sections=self._table(
                "cross_sections",
                cross_sections,
                lambda key: self._check_target("cross_sections", key, self.diffusion, ()),
            ),
        )

    @property
    def standard_units(self) -> Mapping[str, str]:
        """`units` in standard symbols, such as "S/cm^2" for "mho/cm2". A unit that has none is left out."""
        return {name: symbols for name, unit in self.units.items() if (symbols := standardize_unit(unit))}

    def _set_random(self, roles: Mapping[str, str], seed: object) -> None:
        for state, role in roles.items():
            if state not in self.states or state not in self.initial or role not in RANDOM_ROLES:
                raise ModelError(
                    f"{self.name}: random maps states with an initial value to one of {', '.join(RANDOM_ROLES)}; "
                    f"got {brief(state)}: {brief(role)}"
                )
        if "event" in roles.values() and list(roles.values()).count("event_count") != 1:
            raise ModelError(f"{self.name}: random needs one state with the role 'event_count', for those of events")
        checked_seed = resolve_seed(f"{self.name}: seed", seed) if roles or seed is not None else None
        self._set(random=MappingProxyType(dict(sorted(roles.items()))), seed=checked_seed if roles else None)

    def _check_temperature(self, temperature: Formula) -> None:
        if self.temperature is not None and set(numbers_in(temperature).flat) != {self.temperature}:
            raise ModelError(
                f"{self.name} runs only at {self.temperature:g} °C: at any other temperature, its file has "
                "a state update that does not tend to zero with dt"
            )

    @property
    def _constants(self) -> Mapping[str, Sign]:
        return {**super()._constants, **{f"cross_sections.{key}": "positive" for key in self.cross_sections}}

    def _own_fields(self) -> Mapping[str, Formula | None]:
        tables = {f"{table}.{key}": value for table in _TABLES for key, value in getattr(self, table).items()}
        return {**super()._own_fields(), **tables}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        changed = super()._replace(changes)
        if not any(key.partition(".")[0] in _TABLES for key in changes):
            return changed
        return changed._with(**{table: updated(getattr(self, table), changes, f"{table}.") for table in _TABLES})
