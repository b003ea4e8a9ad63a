"""The state that a run starts from."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._discretization.cache import cache_by_arguments, cache_by_key
from .._discretization.local_values import get_local_values
from .._discretization.mesh import Mesh, Region
from .._equations.system import System
from .._steady.dynamics import dynamics_of
from .._steady.resting import (
    find_resting_values,
    find_single_rest,
    get_initial_mapping,
    get_membrane_initial_values,
    split_by_region,
)
from .._steady.starting import starting_values
from ..description.cell import Model, validate_initial_values
from ..description.fields import Number, batch_shapes
from ..description.kinetics import check_gate_values
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats
from ..errors import ModelError, warn
from ..formula.expression import collect_symbols
from .state import State

type InitialValues = Mapping[str, Number]
type Rest = tuple[dict[str, Floats], Any]  # the value of each state, and whether each member's is stable
type RegionValues = dict[str, Floats]  # each state, broadcasting to batch + (the region's compartments,)

_find_cached_rest = cache_by_arguments(find_resting_values)


def validate_initial(model: Model, initial: object) -> State | InitialValues:
    """Return a state that fits `model`, or the values that `initial` sets."""
    if isinstance(initial, State):
        initial._check_compatible(model)
        return initial
    return get_initial_mapping(validate_initial_values(model, initial))


def check_unambiguous(model: Model, initial: State | InitialValues) -> None:
    """Refuse arrays that make a batch, if they look like the values of a `State` of `model`."""
    axis = (model.compartments,)
    if isinstance(initial, State) or axis in ((1,), model._shape[-1:]):
        return
    if sum(isinstance(value, np.ndarray) and value.shape[-1:] == axis for value in initial.values()) > 1:
        raise ModelError(
            f"the arrays in initial= are as long as the cell has compartments ({axis[0]}), but plain arrays make a "
            "batch of uniform cells; for a value in each compartment, wrap each in PerCompartment or pass a State, "
            f"and for a batch, give them the shape ({axis[0]}, 1)"
        )


def get_start_time(initial: object) -> float:
    """Return the time (ms) at which a run from `initial` begins."""
    return initial.t if isinstance(initial, State) else 0.0


def get_initial_shapes(initial: State | InitialValues) -> dict[str, tuple[int, ...]]:
    if isinstance(initial, State):
        return {"initial": initial.shape}
    return {f"initial {name}": shape for name, shape in batch_shapes(initial).items()}


def find_point_start(model: Model, mesh: Mesh) -> dict[str, float] | None:
    """As `compute_start_values` with nothing given, for one point neuron that starts at rest; else return None."""
    membrane = mesh.regions[0].membrane
    if len(mesh.parents) > 1 or model._shape or membrane.initial is not None or _declares_initial_states(membrane):
        return None
    rest = find_single_rest(mesh)
    return rest if rest and math.isfinite(sum(rest.values())) else None


def compute_start_values(
    model: Model, mesh: Mesh, given: InitialValues, find_model_rest: Callable[[InitialValues], Rest]
) -> list[RegionValues]:
    """Return the states of each region: those `given`, over the membrane's `initial`, over rest."""

    def find_rest(held: InitialValues) -> list[RegionValues]:
        rest, is_stable = find_model_rest(held)
        if not is_stable.all():
            count = f"{np.count_nonzero(~is_stable)} of {is_stable.size} members have"
            subject = count if is_stable.size > 1 else "the model has"
            warn(f"{subject} no stable rest, so the run starts from -65 mV; initial= chooses")
        if len(mesh.regions) == 1:
            return [rest]
        return [{name: rest[name][..., x.compartments] for name in x.system.state_names} for x in mesh.regions]

    def complete_states(region: Region, stated: RegionValues) -> RegionValues:
        is_uniform = all(value.size == 1 for value in stated.values())
        return (_complete_cached_states if is_uniform else _complete_states)(model, region, stated)

    return select_start_values(mesh, given, complete_states, find_rest)


def select_start_values(
    mesh: Mesh,
    given: InitialValues,
    complete_states: Callable[[Region, dict[str, Any]], dict[str, Any]],
    find_rest: Callable[[InitialValues], Sequence[Mapping[str, Any]]],
) -> list[dict[str, Any]]:
    """Apply the precedence of `compute_start_values` to values that may carry derivatives.

    `complete_states` returns all states of a region from some, and `find_rest` the rest of each, with some states held.
    """
    regions = list(zip(mesh.regions, split_by_region(mesh, given), strict=True))
    if "v" in given:
        return [complete_states(region, stated) for region, stated in regions]

    defaults = get_membrane_initial_values(mesh)
    held = {name: x for name, x in given.items() if any(name in dynamics_of(r.system).held for r in mesh.regions)}
    rests = defaults if all("v" in default for default in defaults) else find_rest(held)
    is_declared = any(_declares_initial_states(region.membrane) for region in mesh.regions)
    starts = []
    for (region, stated), default, rest in zip(regions, defaults, rests, strict=True):
        if "v" in default and not is_declared:
            values = complete_states(region, default | {name: x for name, x in stated.items() if name in held})
        else:
            from_rest = () if "v" in default else ("v",) if is_declared else region.system.state_names
            values = {name: rest[name] for name in from_rest}
            stated = _override_states(region, default, stated)
        if not all(np.isfinite(value).all() for value in values.values()):
            values = {"v": values["v"]}  # `complete_states` then names the state that has no steady value
        is_complete = not stated and not is_declared and len(values) == len(region.system.state_names)
        starts.append(values if is_complete else complete_states(region, _override_states(region, values, stated)))
    return starts


def find_resting_layer(mesh: Mesh, given: InitialValues) -> NDArray[np.bool_]:
    """Return for each compartment whether the potential across its myelin starts at rest, which it does if V does."""
    is_resting = np.array(["v" not in values for values in get_membrane_initial_values(mesh)])[mesh.region_indices]
    return np.asarray(is_resting & given.keys().isdisjoint(("v", PERIAXONAL_V)))


def compute_layer_start(mesh: Mesh, given: InitialValues, rest: Rest | None) -> Floats:
    """Return the potential across the myelin. `rest` is None if no compartment starts from it."""
    if PERIAXONAL_V in given:
        compartments = np.arange(len(mesh.nodes))
        return get_local_values(f"initial {PERIAXONAL_V}", given[PERIAXONAL_V], compartments, [compartments])
    return np.where(find_resting_layer(mesh, given), rest[0][PERIAXONAL_V] if rest else 0.0, 0.0)


def get_rest(model: Model, held: InitialValues) -> Rest:
    """As `find_resting_values`, but cached if nothing is `held`."""
    return find_resting_values(model, held) if held else _find_cached_rest(model)


def _declares_initial_states(membrane: Membrane) -> bool:
    """Return whether a run takes only V from rest, and starts the other states as for that potential."""
    return any(type(part) is Mechanism and part.initial for part in membrane.channels)


def _override_states(region: Region, values: RegionValues, stated: RegionValues) -> RegionValues:
    """Return `values` updated by `stated`, without the other states of a stated scheme, which must complete its sum."""
    if not stated:
        return dict(values)
    schemes = [names for names in dynamics_of(region.system).occupancies if not stated.keys().isdisjoint(names)]
    return {name: value for name, value in values.items() if not any(name in names for names in schemes)} | stated


def _complete_states(model: Model, region: Region, stated: RegionValues) -> RegionValues:
    values = starting_values(region.system, region.values, stated)
    check_gate_values(region.membrane._contents.conducting_gates, values)
    return values


def _get_start_key(model: Model, region: Region, stated: RegionValues) -> Hashable:
    """Return all that `_complete_states` depends on. Most conductances and reversals are not among that."""
    symbols = find_start_symbols(region.system)
    arrays = {name: value for name, value in region.values.items() if name in symbols} | stated
    values = [(name, value.shape, value.tobytes()) for name, value in arrays.items()]
    return region.system, region.membrane._contents.conducting_gates, model._shape, len(region.compartments), *values


@functools.lru_cache(maxsize=64)
def find_start_symbols(system: System) -> frozenset[str]:
    """Return the symbols that the starting values for a given V may depend on."""
    tables = system.rates, system.initial, system.algebraic_states, system.concentrations
    formulas = [system.inline_algebraic(formula) for table in tables for formula in table.values() if formula]
    return collect_symbols(formulas)


_complete_cached_states = cache_by_key(_get_start_key)(_complete_states)
