"""Chemical and electrical connections."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ModelError, brief, unknown_name
from ...formula.expression import evaluate
from ...formula.parser import parse
from ..base import Description
from ..cell import Model
from ..channel import Channel
from ..fields import PRE_SUFFIX, Formula, FormulaLike, PerCompartment, batch_shapes, formula
from ..gate import Gate
from ..mechanism import Mechanism
from ..membrane import Membrane
from ..part import Part, chosen
from ..receptor import AnyReceptor, checked_receptor
from ..values import Sign, Value, batch_shape, integer, number, read_only, scalar
from .learning import STDP
from .locations import LocationArrays, Locations, draw_locations, is_region, validate_locations, validate_region
from .matrices import flatten_matrix_data, make_order_error, read_matrix_pairs
from .pointer_equations import SOURCE_NAME, PointerEquations, VoltageBlock
from .rules import CellIndices, Pairs, checked_pairs, create_generator

OPENED = "graded.s"  # the state of a `Graded._membrane`
_RECEPTORS_DELAY = "receptor.delay"  # the flat name of a mechanism's parameter that the projection's own would hide

_MAX_GAP_CONDUCTANCE = 1e9  # µS; beside more, the membranes are lost in the rounding of the solve


class Graded(Part):
    """A synaptic receptor that follows the presynaptic potential continuously, without spikes or a delay.

    Its conductance is weight * s, and it reverses at `reversal` (mV). s starts at `inf`, and obeys ds/dt = (inf - s) /
    tau. `inf` and `tau` (ms) are formulas of the presynaptic potential `v_pre` (mV). A `tau` of 0 makes s
    instantaneous.
    """

    name = "graded"
    inf: Formula
    tau: Formula
    reversal: Value
    _block: VoltageBlock | None = None

    def __init__(self, inf: FormulaLike, tau: FormulaLike, reversal: ArrayLike) -> None:
        self._set(
            inf=formula("Graded inf", inf, "", "non-negative"),
            tau=formula("Graded tau", tau, "ms", "non-negative"),
            reversal=number("Graded reversal", reversal, "mV"),
        )
        for field, value in (("inf", self.inf), ("tau", self.tau)):
            if isinstance(value, str) and (unknown_names := parse(value).symbols - {"v_pre", "pi"}):
                raise ModelError(f"Graded {field}: {unknown_name('name', min(unknown_names), ['v_pre'])}")
            if isinstance(value, PerCompartment) or np.shape(value)[-1:] > (1,):
                raise ModelError(
                    f"Graded {field} is shared by the connections of a source, so an array needs a last axis of "
                    "length 1; give other kinetics a projection of their own"
                )
        self._check_batch()
        self._membrane  # noqa: B018  (checks the curves)

    @functools.cached_property
    def _membrane(self) -> Membrane:
        """One that passes no current, and whose gate is s."""
        inf, tau = (re.sub(r"\bv_pre\b", "v", x) if isinstance(x, str) else x for x in (self.inf, self.tau))
        return Membrane([Channel("graded", 0.0, 0.0, [Gate("s", inf=inf, tau=tau)])])

    @property
    def _kinetic_fields(self) -> Mapping[str, str]:
        """The fields that `_membrane` reads, and their flat names there."""
        return {field: f"{OPENED}.{field}" for field in ("inf", "tau")}

    @property
    def _reversal_field(self) -> str | None:
        """The field that holds the reversal potential and nothing else."""
        return "reversal"

    @property
    def _inputs(self) -> Mapping[str, str]:
        """The states of `_membrane` that are copies of the source cell's, with their flat names there."""
        return {}

    def _check_inputs(self, source_states: Collection[str]) -> None:
        for name in (name for name in self._inputs.values() if name not in source_states):
            raise ModelError(f"{name}{PRE_SUFFIX}: at the source, {unknown_name('state', name, source_states)}")


class GradedMechanism(Graded):
    """A point `mechanism` that reads its source cell, as the receptor of a `Projection`. Its s is the conductance
    in µS, before the weight and any block by the target's potential.
    """

    mechanism: Mechanism
    _equations: PointerEquations

    def __init__(self, mechanism: Mechanism) -> None:
        if not isinstance(mechanism, Mechanism):
            raise ModelError(f"mechanism must be a Mechanism, got {brief(mechanism)}")
        equations = PointerEquations(mechanism)
        reversal = evaluate(equations.graded_current.reversal, equations.numbers)
        self._set(
            mechanism=mechanism,
            reversal=number(f"the reversal of {mechanism.name}", reversal, "mV"),
            _equations=equations,
        )
        self._set(_block=equations.build_block())
        self._membrane  # noqa: B018  (checks the states)

    @functools.cached_property
    def _membrane(self) -> Membrane:
        source, activation = self._equations.build_source_mechanism()
        return Membrane([Channel("graded", 0.0, 0.0, [Gate("s", inf=activation, tau=0.0)]), source])

    @property
    def _kinetic_fields(self) -> Mapping[str, str]:
        return {field: f"{SOURCE_NAME}.{field}" for field in self._membrane[SOURCE_NAME].parameters}

    @property
    def _reversal_field(self) -> str | None:
        name = self._equations.graded_current.reversal.name
        return name if name and name not in self._kinetic_fields else None

    @property
    def _inputs(self) -> Mapping[str, str]:
        return {f"{SOURCE_NAME}.{copy_name}": name for copy_name, name in self._equations.inputs.items()}

    def _check_differentiable(self, flat_name: str, field: str) -> None:
        if field in self._equations.graded_current.reversal.symbols:
            is_supported = field == self._reversal_field
        else:
            is_supported = field == "weight" or field in self._kinetic_fields
        if not is_supported:
            raise ModelError(
                f"{flat_name} has no derivative; a graded mechanism has derivatives only for the weight, a reversal "
                "potential that is a single parameter, and the parameters of its states and its conductance"
            )

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return self.mechanism._fields()

    def _replace(self, changes: Mapping[str, object]) -> Self:
        return type(self)(self.mechanism._replace(changes))


class Connection(Description):
    """Anything that joins two populations."""

    name: str | None
    pairs: Pairs | None
    _label: str  # its name in a network
    _ends: tuple[str, str]  # the names of the two populations
    _locations: tuple[Locations, Locations]  # the locations on the cells at each end
    _matrix_shape: tuple[int, ...] | None = None  # of the sparse matrix that gave the pairs
    _has_ambiguous_order = False  # whether that matrix stores its entries in another order than `pairs`

    @property
    def _fields(self) -> Mapping[str, Formula | None]:
        """The last axis of an array among them is the connection."""
        raise NotImplementedError

    @property
    def _recordable(self) -> tuple[str, ...]:
        """The names that `record` takes for it."""
        return ("current",)

    def _replace(self, changes: Mapping[str, object]) -> Self:
        return self._with(**changes)

    def _replace_checking_order(self, changes: Mapping[str, object]) -> Self:
        replaced = self._replace(changes)
        if not self._has_ambiguous_order:
            return replaced
        if lengths := replaced._get_array_lengths():
            raise make_order_error(self._label, lengths)
        return replaced._annotated(_has_ambiguous_order=True)

    def _set_pairs(self, pairs: Any, strength: Value) -> None:
        """Call this last. `strength` is the weight or the conductance."""
        if hasattr(pairs, "tocoo"):
            found = read_matrix_pairs(self._label, pairs, strength, self._get_array_lengths())
            self._set(pairs=found.pairs, _matrix_shape=pairs.shape, _has_ambiguous_order=found.is_ambiguous)
        else:
            self._set(pairs=checked_pairs(self._label, pairs))

    def _get_array_lengths(self) -> dict[str, int]:
        """Return the length of each argument that has a value for each connection."""
        lengths = {name: x.shape[-1] for name, x in self._fields.items() if isinstance(x, np.ndarray)}
        lengths["at"] = max(len(locations) if isinstance(locations, list) else 1 for locations in self._locations)
        return {name: length for name, length in lengths.items() if length != 1}


class Projection(Connection):
    """Synapses from the population named `pre` onto the one named `post`.

    receptor: a `Receptor`, a `Mechanism` with `point=True`, or a `Graded`.
    weight: in µS, or in the unit that a mechanism gives it. For a mechanism that reads `v_pre`, it multiplies the
        current.
    delay: in ms. It is never rounded, and can be shorter than dt, or 0. A graded synapse has no delay.
    pairs: the indices `(i, j)` of the connected cells, or a SciPy sparse matrix whose nonzero entries give the pairs,
        row by row. The matrix does not set the weights. With `weight=matrix.data`, or a multiple of that, the pairs are
        the stored entries in their stored order.
    probability, indegree: rules that draw the pairs at random, from `seed` and the projection's name. Without `pairs`
        or a rule, the connectivity is all to all. Only `pairs` can connect a cell to itself.
    at: the location on the target cell, or a list with one for each connection. It can also be a region such as
        "basal", or "all", in which each connection gets a random location, uniform per membrane area and drawn from
        `seed`. "soma" is the centre of the soma.
    name: by default "pre->post".
    learning: an `STDP` rule that changes the weights. `weight` then gives their initial values.

    The last axis of an array in `weight`, `delay` or the receptor runs over the connections, in the order of
    `network.pairs(name)`.
    """

    pre: str
    post: str
    receptor: AnyReceptor | Graded
    weight: Value
    delay: Value | None
    probability: float | None
    indegree: int | None
    seed: int
    at: Locations
    learning: STDP | None

    def __init__(
        self,
        pre: str,
        post: str,
        receptor: AnyReceptor | Graded,
        *,
        weight: ArrayLike,
        delay: ArrayLike | None = None,
        pairs: Any = None,
        probability: float | None = None,
        indegree: int | None = None,
        seed: int = 0,
        at: Any = None,
        name: str | None = None,
        learning: STDP | None = None,
    ) -> None:
        if isinstance(receptor, Mechanism) and (
            receptor._reads_v_pre or (delay is None and receptor._presynaptic_names)
        ):
            receptor = GradedMechanism(receptor)
        self._set(
            pre=checked_name("a Projection's pre", pre),
            post=checked_name("a Projection's post", post),
            name=None if name is None else checked_name("a Projection's name", name),
            receptor=receptor if isinstance(receptor, Graded) else checked_receptor(receptor),
        )
        label = self.name or f"{self.pre}->{self.post}"
        if sum(rule is not None for rule in (pairs, probability, indegree)) > 1:
            raise ModelError(f"{label}: give only one of pairs, probability and indegree")
        if isinstance(receptor, Graded) and delay is not None:
            raise ModelError(f"{label}: a Graded synapse has no delay")
        if not isinstance(receptor, Graded) and delay is None:
            raise ModelError(f"{label} needs a delay, in ms")
        if not isinstance(learning, STDP | None):
            raise ModelError(f"{label}: learning must be an STDP or None, got {brief(learning)}")
        if learning and isinstance(receptor, Graded):
            raise ModelError(f"{label}: STDP needs spikes, and a Graded synapse has none")
        weight = flatten_matrix_data(pairs, weight)
        self._set(
            weight=_validate_numbers(
                f"{label}.weight", weight, "µS", "any" if isinstance(receptor, Mechanism) else "non-negative"
            ),
            delay=None if delay is None else _validate_numbers(f"{label}.delay", delay, "ms", "non-negative"),
            pairs=None,
            probability=None
            if probability is None
            else scalar(f"{label}: probability", probability, "", "non-negative"),
            indegree=None if indegree is None else integer(f"{label}: indegree", indegree, 0),
            seed=integer(f"{label}: seed", seed, 0),
            learning=learning,
            at=validate_region(label, at) if is_region(at) else validate_locations(at),
        )
        self._set(_label=label, _ends=(self.pre, self.post), _locations=(None, self.at))
        if learning:
            batch_shape(batch_shapes({f"{label}.{name}": x for name, x in self._fields.items()}))
            learning._check_weights(label, self.weight, allows_negative=isinstance(receptor, Mechanism))
        if pairs is not None:
            self._set_pairs(pairs, self.weight)
        if self.probability and self.probability > 1:
            raise ModelError(f"{label}: probability must be at most 1, got {self.probability:g}")

    @property
    def _fields(self) -> Mapping[str, Formula | None]:
        fields = {_RECEPTORS_DELAY if name == "delay" else name: x for name, x in self.receptor._fields().items()}
        fields |= {f"learning.{name}": x for name, x in self.learning._fields().items()} if self.learning else {}
        return {**fields, "weight": self.weight, "delay": self.delay}

    @property
    def _recordable(self) -> tuple[str, ...]:
        states = ["s"] if isinstance(self.receptor, Graded) else getattr(self.receptor, "states", ())
        return ("current", "conductance", *states)

    def _resolve_locations(self, model: Model, targets: CellIndices) -> LocationArrays:
        """`model` is that of `post`, and `targets` has the cell of every connection."""
        if not is_region(self.at):
            return LocationArrays.from_locations(model, self.at)
        try:
            return draw_locations(model, self.at, targets, create_generator(f"{self.seed} locations {self._label}"))
        except ModelError as error:
            raise ModelError(f"{self._label}: at={self.at!r}: {error}") from None

    def _single(self, pick: Callable[[Value], float]) -> AnyReceptor | Graded:
        """The receptor of one connection of one network, whose number `pick` takes from each array."""
        numbers = {name: pick(x) for name, x in self.receptor._fields().items() if isinstance(x, np.ndarray)}
        return self.receptor._replace(numbers) if numbers else self.receptor

    def _replace(self, changes: Mapping[str, object]) -> Self:
        direct = chosen(changes, ("weight", "delay"))
        others = {"delay" if name == _RECEPTORS_DELAY else name: x for name, x in changes.items() if name not in direct}
        if self.learning:
            rule = {x: others.pop(f"learning.{x}") for x in self.learning._fields() if f"learning.{x}" in others}
            direct["learning"] = self.learning._replace(rule)
        return self._with(receptor=self.receptor._replace(others) if others else self.receptor, **direct)


class GapJunction(Connection):
    """Electrical synapses between cells of the populations named `a` and `b`.

    pairs: the coupled cells, as for a `Projection`. Each pair is one junction, which acts on both of its cells.
    conductance: in µS. It can also be a point mechanism whose current is g * (v - v_pre), which stands for its g.
    at: a pair with the location on each side. Either can be a list with one location for each junction.
    name: by default "a<->b".
    """

    a: str
    b: str
    conductance: Value
    at: tuple[Locations, Locations]

    def __init__(
        self,
        a: str,
        b: str,
        *,
        pairs: Any,
        conductance: ArrayLike | Mechanism,
        at: Any = (None, None),
        name: str | None = None,
    ) -> None:
        self._set(
            a=checked_name("a GapJunction's a", a),
            b=checked_name("a GapJunction's b", b),
            name=None if name is None else checked_name("a GapJunction's name", name),
        )
        self._set(_label=self.name or f"{self.a}<->{self.b}", _ends=(self.a, self.b))
        if not isinstance(at, tuple | list) or len(at) != 2:
            raise ModelError(f"{self._label}: at must be a pair, with a location on each side; got {brief(at)}")
        if isinstance(conductance, Mechanism):
            conductance = PointerEquations(conductance).compute_junction_conductance()
        conductance = flatten_matrix_data(pairs, conductance)
        self._set(
            conductance=_validate_numbers(f"{self._label}.conductance", conductance, "µS", "non-negative"),
            at=tuple(map(validate_locations, at)),
        )
        self._set(_locations=self.at)
        self._set_pairs(pairs, self.conductance)
        if (largest := np.max(self.conductance, initial=0)) > _MAX_GAP_CONDUCTANCE:
            raise ModelError(f"{self._label}.conductance must be at most {_MAX_GAP_CONDUCTANCE:g} µS, got {largest:g}")

    @property
    def _fields(self) -> Mapping[str, Formula | None]:
        return {"conductance": self.conductance}


def checked_name(field: str, name: object) -> str:
    if not isinstance(name, str) or not name or "/" in name or not name.isprintable():
        raise ModelError(f"{field} must be a name without '/', got {brief(name)}")
    return str(name)


def _validate_numbers(field: str, value: object, unit: str, sign: Sign) -> Value:
    """An array may be empty, as the connections may be."""
    if (isinstance(value, list | tuple) and not value) or getattr(value, "shape", ())[-1:] == (0,):
        return read_only(np.empty(0))
    return number(field, value, unit, sign)
