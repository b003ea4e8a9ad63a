"""Biophysics per unit area."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, unknown_name, warn
from .base import SCREEN, Description, batch_text, shortened
from .channel import Channel
from .constants import DEFAULT_TEMPERATURE
from .contents import Contents, build_contents
from .fields import Formula, FormulaLike, Number, PerCompartment, batch_shapes, celsius, formula, plain_number
from .imported import ImportedMechanism
from .ion import Ion
from .mechanism import Mechanism
from .part import Part, chosen
from .pool import Pool
from .threshold import DEFAULT_THRESHOLD, DefaultThreshold
from .values import Value, all_of, batch_shape, distinct, mapping, number, scoped

type Initial = ArrayLike | PerCompartment | Mapping[str, ArrayLike | PerCompartment] | None

_FIELDS = ("cm", "temperature", "threshold", "initial")

# Checking takes longer than a short run. A batch is not remembered: its arrays may be large.
_remembered_contents = functools.lru_cache(maxsize=64)(build_contents)


class Membrane(Description):
    """The channels, mechanisms, pools and capacitance of a unit area. By itself, it is a point neuron without a size.

    channels: `Channel` and `Mechanism` objects.
    cm, temperature: the specific capacitance in µF/cm², and the temperature in °C.
    threshold: the spike threshold in mV. Without one, or with None, `Result.spikes` are the crossings of 0 mV, and
        `features` and the firing analyses detect action potentials by their shape.
    initial: the default start of a run, as a potential in mV or a mapping such as `{"v": -68, "na.m": 0.01}`. Without
        it, a run starts from rest.
    ions: `Ion` objects, which set concentrations and reversal potentials.

    `membrane["na"]` returns a channel, a mechanism or a pool, and `membrane["na_ion"]` returns an `Ion`.
    """

    channels: tuple[Channel | Mechanism, ...]
    cm: Formula
    pools: tuple[Pool, ...]
    temperature: Formula
    threshold: Value
    initial: Number | Mapping[str, Number] | None
    ions: tuple[Ion, ...]
    _shape: tuple[int, ...]
    _contents: Contents
    _part_fields: dict[str, Formula | None]  # by their flat names
    _VALUE_CACHES = (*Description._VALUE_CACHES, "_numbers", "_per_compartment_lengths")
    compartments = 1
    _geometry_key = None  # as for a `Cell`

    def __init__(
        self,
        channels: Channel | Mechanism | Iterable[Channel | Mechanism],
        cm: FormulaLike = 1.0,
        pools: Pool | Iterable[Pool] = (),
        temperature: FormulaLike = DEFAULT_TEMPERATURE,
        threshold: ArrayLike | None = DEFAULT_THRESHOLD,
        initial: Initial = None,
        *,
        ions: Ion | Iterable[Ion] = (),
    ) -> None:
        if isinstance(threshold, PerCompartment | str):
            raise ModelError("threshold must be a number in mV; give a region a membrane of its own to vary it")
        threshold = DEFAULT_THRESHOLD if threshold is None else threshold
        self._set(
            channels=all_of("channels", channels, Channel, Mechanism),
            cm=_check_cm(cm),
            pools=all_of("pools", pools, Pool),
            temperature=celsius("temperature", temperature),
            threshold=threshold if isinstance(threshold, DefaultThreshold) else number("threshold", threshold, "mV"),
            initial=None,
            ions=all_of("ions", ions, Ion),
        )
        for kind in ("channels", "pools", "ions"):
            distinct(kind, (part.name for part in getattr(self, kind)))
        fields = [(f"{flat}.{name}", x) for flat, part in self._parts for name, x in part._fields().items()]
        distinct("parameters", (name for name, _ in fields))
        self._set(_part_fields=dict(fields))
        is_batch = batch_shape(self._batch_shapes())
        read: Any = build_contents if is_batch else _remembered_contents
        self._set(_contents=read(self.channels, self.pools, self.ions, self.cm, self.temperature))
        self._warn_of_doubts()
        self._set(initial=initial_values(initial, [self]))
        self._set(_shape=batch_shape(self._batch_shapes()))

    @property
    def parameters(self) -> dict[str, Number]:
        """The parameters of the membrane by flat name, such as "cm", "na.gbar" or "ca.tau"."""
        return dict(self._numbers)

    @functools.cached_property
    def _numbers(self) -> dict[str, Number]:
        fields = self._fields() | self._contents.chemistry.defaults
        return {name: value for name, value in fields.items() if not isinstance(value, str | Mapping | None)}

    @functools.cached_property
    def _per_compartment_lengths(self) -> set[int]:
        return {x.values.shape[-1] for x in self._numbers.values() if isinstance(x, PerCompartment)}

    def replace(self, changes: Mapping[str, object]) -> Self:
        """Return a membrane with the values that `changes` gives for some flat names. An array makes a batch."""
        known = self._replaceable
        for name in mapping("replace", changes):
            if name not in known:
                raise unknown_parameter(name, self.parameters)

        if not changes:
            return self
        changes = {
            name: float(x) if type(x) is np.float64 or (type(x) is int and abs(x) < 2**63) else x
            for name, x in changes.items()
        }
        owners = {name.partition(".")[0] for name in changes}

        def changed(part: Part, flat: str) -> Any:
            return part._replace(chosen(scoped(changes, flat), part._fields())) if flat in owners else part

        usual = self._contents.chemistry.defaults
        unusual = {name: x for name, x in changes.items() if not (isinstance(x, float) and usual.get(name) == x)}
        implied = [ion for ion in self._implied_ions if scoped(unusual, f"{ion.name}_ion")]
        arguments: dict[str, object] = {
            "channels": tuple([changed(channel, channel.name) for channel in self.channels]),
            "pools": tuple([changed(pool, pool.name) for pool in self.pools]),
            "ions": tuple([changed(ion, f"{ion.name}_ion") for ion in (*self.ions, *implied)]),
        }
        if "cm" in changes:
            arguments["cm"] = _check_cm(changes["cm"])
        if "temperature" in changes:
            arguments["temperature"] = temperature = celsius("temperature", changes["temperature"])
            for part in (part for part in self.channels if isinstance(part, ImportedMechanism)):
                part._check_temperature(temperature)
        if changes.keys() - {"cm", "temperature"} <= self._part_fields.keys() and (
            contents := self._contents.replace_numbers(changes)
        ):
            part_fields = self._part_fields | chosen(changes, self._part_fields)
            membrane = self._copy_with(**arguments, _contents=contents, _part_fields=part_fields)
            membrane._warn_of_doubts()
            return membrane
        return self._with(**chosen(changes, _FIELDS) | arguments)

    def _warn_of_doubts(self) -> None:
        for doubt in self._contents.warnings:
            warn(doubt)

    def add(self, *parts: Channel | Mechanism | Pool | Ion) -> Self:
        """Return a membrane that also has these channels, mechanisms, pools or ions."""
        return self._with(
            channels=[*self.channels, *(part for part in parts if not isinstance(part, Pool | Ion))],
            pools=[*self.pools, *(part for part in parts if isinstance(part, Pool))],
            ions=[*self.ions, *(part for part in parts if isinstance(part, Ion))],
        )

    def remove(self, *names: str) -> Self:
        """Return a membrane without the named channels, mechanisms or pools. An `Ion` is named as in "k_ion"."""
        for name in names:
            self[name]
        smaller = self._with(
            channels=[channel for channel in self.channels if channel.name not in names],
            pools=[pool for pool in self.pools if pool.name not in names],
            ions=[ion for ion in self.ions if f"{ion.name}_ion" not in names],
            initial=None if isinstance(self.initial, Mapping) else self.initial,
        )
        if not isinstance(self.initial, Mapping):
            return smaller
        return smaller._with(initial=chosen(self.initial, smaller._contents.state_names))

    def __getitem__(self, name: str) -> Any:
        for flat, part in self._parts:
            if isinstance(name, str) and flat == name:
                return part._annotated(_symbol_table=self._contents.symbol_table)
        raise unknown_name("channel or pool", name, (flat for flat, _ in self._parts))

    def __contains__(self, name: object) -> bool:
        return any(flat == name for flat, _ in self._parts)

    def __repr__(self) -> str:
        if not self._shape and len(call := super().__repr__()) <= SCREEN and " ..." not in call:
            return call
        return f"<Membrane{batch_text(self._shape, self._batched)}: {self._outline}>"

    def _repr_html_(self) -> str:
        from .table import format_html_table  # deferred: only notebooks need it

        return format_html_table(self._parts, self.cm, self.temperature, batch_text(self._shape, self._batched))

    @property
    def _outline(self) -> str:
        return shortened(", ".join(flat for flat, _ in self._parts), 200) or "no channels"

    @property
    def _batched(self) -> list[str]:
        """The flat names that make it a batch."""
        return [name for name, shape in self._batch_shapes().items() if shape]

    @property
    def _parts(self) -> list[tuple[str, Part]]:
        """Each, after the start of its flat names."""
        named: list[tuple[str, Part]] = [(part.name, part) for part in (*self.channels, *self.pools)]
        return named + [(f"{ion.name}_ion", ion) for ion in self.ions]

    @functools.cached_property
    def _implied_ions(self) -> list[Ion]:
        """Those that its parts use, and that it has no `Ion` for."""
        return [Ion(name) for name in self._contents.chemistry.ions if f"{name}_ion" not in self]

    @functools.cached_property
    def _replaceable(self) -> set[str]:
        return {*self._fields(), *(f"{ion.name}_ion.{field}" for ion in self._implied_ions for field in ion._fields())}

    def _fields(self) -> dict[str, Any]:
        return {field: getattr(self, field) for field in _FIELDS} | self._part_fields

    def _batch_shapes(self) -> dict[str, tuple[int, ...]]:
        starts = self.initial if isinstance(self.initial, Mapping) else {}
        return batch_shapes(self._fields() | {f"initial {name}": x for name, x in starts.items()})


def _check_cm(cm: object) -> Formula:
    return formula("cm", cm, "µF/cm²", "positive")


def initial_values(
    initial: object, membranes: Iterable[Membrane], others: Iterable[str] = ()
) -> Number | Mapping[str, Number] | None:
    """A checked `initial`: nothing, a potential, or values for some of the states of `membranes` and `others`."""
    if initial is None:
        return None
    if not isinstance(initial, Mapping):
        return plain_number("initial", initial, "mV")
    if getattr(initial, "_has_compartments", False):
        raise ModelError("initial got the State of a cable or a tree; pass it to simulate(initial=), not to a Membrane")
    every = [membrane._contents for membrane in membranes]
    signs = {name: sign for contents in every for name, sign in contents.state_signs.items()}
    signs |= dict.fromkeys(others, "any")
    aliases = {alias: name for contents in every for alias, name in contents.aliases.items()}
    checked = {}
    for spelling, value in initial.items():
        name = spelling if spelling in signs else aliases.get(spelling, spelling)
        if name not in signs:
            raise ModelError(f"initial: {unknown_name('state', name, signs)}")
        if name in checked:
            raise ModelError(f"initial: {name} is given twice, once as {spelling!r}")
        checked[name] = plain_number(f"initial {name}", value, "", signs[name])
    return MappingProxyType(checked)


_TEXTBOOK = (
    (r"g_?(?:bar|max)?_?(?P<part>[a-z0-9]+?)_?(?:bar|max)?", "{part}.gbar"),
    (r"[ev]_?(?P<part>[a-z0-9]+)", "{part}.reversal"),
    (r"[ev]_?(?P<part>[a-z0-9]+)", "{part}_ion.reversal"),
    (r"c|c_m", "cm"),
    (r"t|celsius", "temperature"),
)


def unknown_parameter(name: object, valid: Iterable[str]) -> ModelError:
    """The error for a flat name that is not one. A textbook's symbol, such as gNa or E_L, leads to ours."""
    names = list(valid)
    endings = {candidate.lower().rpartition("/")[2]: candidate for candidate in reversed(names)}
    for pattern, spelling in _TEXTBOOK:
        if found := re.fullmatch(pattern, str(name)[:100].lower().rpartition("/")[2]):
            part = found.groupdict().get("part")
            if meant := endings.get(spelling.format(part="leak" if part in ("l", "pas") else part)):
                return unknown_name("parameter", name, names, meant)
    return unknown_name("parameter", name, names)
