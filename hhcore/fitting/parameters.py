"""Rewriting a model and its inputs so that each flat name is a runtime parameter."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._discretization.cache import cache_by_arguments
from .._equations.specialization import get_system
from .._methods.inputs import WaveformDerivative
from ..description.cell import Model
from ..description.fields import Number, PerCompartment, numbers_in
from ..description.inputs import Input, VoltageClamp
from ..description.membrane import Membrane
from ..description.parameter_names import find_owning_input, get_parameter_entries, is_size
from ..description.probes import Probes, find_probe_parameter
from ..description.regions import in_region
from ..description.waveforms import WithFallback
from ..errors import ModelError
from ..simulation.state import State, describe_structure
from .formula_offsets import add_offsets, find_formulas
from .waveform_derivatives import TIME_FIELDS, differentiate_waveform

_NOISE_FIELDS = {"sigma", "tau", "factor"}


class Parameters(NamedTuple):
    """The flat `names` to differentiate, with a `model` and `inputs` in which each has a runtime symbol."""

    names: tuple[str, ...]
    model: Model  # a number that would be folded into the formulas is a batch of one
    inputs: tuple[Input, ...]  # followed by the derivatives of their waveforms
    waveform_derivatives: dict[str, list[str]]  # the names of those derivatives, by the name of the input
    lengths: dict[str, int]  # of the names that are `PerCompartment`
    entries: dict[str, dict[str, Number]]  # for each name of the model, its items of `model.parameters`
    input_owners: dict[str, Input]  # for each other name
    has_offsets: bool  # whether `model` has additive offsets in the formulas that a name covers
    shapes: Mapping[str, tuple[int, ...]] = {}  # of the positions of probes, whose sizes are in `lengths`

    def get_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one member's value."""
        return self.shapes.get(name) or ((self.lengths[name],) if name in self.lengths else ())


def resolve_parameters(
    names: tuple[str, ...], model: Model, inputs: Sequence[Input], dt: float, end: float, probes: Probes | None = None
) -> Parameters:
    """`dt` and `end` are the step and the final time of the run, ms."""
    folded, new_inputs, lengths, owners = list[str](), list(inputs), dict[str, int](), dict[str, Input]()
    waveforms: dict[str, list[WaveformDerivative]] = {}
    entries: dict[str, dict[str, Number]] = {}
    formulas: dict[str, dict[str, str]] = {}
    shapes: dict[str, tuple[int, ...]] = {}
    for name in names:
        if probes and (parameter := find_probe_parameter(name, probes, model, inputs)):
            if parameter.shape:
                shapes[name], lengths[name] = parameter.shape, math.prod(parameter.shape)
            continue
        if owner := find_owning_input(name, model, inputs):
            owners[name], index, field = owner, inputs.index(owner), name.partition(".")[2]
            _check_continuous(owner, name, field)
            if is_waveform_parameter(owner, field):
                waveforms.setdefault(str(owner.name), []).append(_create_derivative_input(owner, name, field, dt, end))
            elif isinstance(value := owner.parameters[name], PerCompartment):
                lengths[name] = value.values.shape[-1]
            else:
                new_inputs[index] = new_inputs[index].replace({name: np.atleast_1d(value)})
            continue
        entries[name], formulas[name] = get_parameter_entries(model, name, inputs), find_formulas(model, name)
        sizes = {x.values.shape[-1] if isinstance(x, PerCompartment) else None for x in entries[name].values()}
        if len(sizes | ({None} if formulas[name] else set())) > 1:
            listed = ", ".join([*entries[name], *formulas[name]])
            raise ModelError(f"{name} is not a PerCompartment of one length in all regions; name each of {listed}")
        if size := sizes.pop():
            lengths[name] = size
        folded += [
            flat for flat, value in entries[name].items() if isinstance(value, float) and _is_folded(model, flat)
        ]

    model = _make_runtime_parameters(model, tuple(folded)) if folded else model
    if has_offsets := any(formulas.values()):
        model, offset_names = add_offsets(model, {flat: x for items in formulas.values() for flat, x in items.items()})
        for name, flats in formulas.items():
            entries[name] |= {offset_names[flat]: 0.0 for flat in flats}
    new_inputs += [item for items in waveforms.values() for item in items]
    waveform_names = {name: [str(item.name) for item in items] for name, items in waveforms.items()}
    return Parameters(names, model, tuple(new_inputs), waveform_names, lengths, entries, owners, has_offsets, shapes)


def adapt_state(state: State, parameters: Parameters) -> State:
    """Return `state` for `parameters.model`, whose offsets change the formulas that identify a `State`."""
    fields = (name.rpartition(".")[2] for names in parameters.waveform_derivatives.values() for name in names)
    if "noise" in state._auxiliary_states and not _NOISE_FIELDS.isdisjoint(fields):
        raise ModelError("derivatives with respect to noise parameters require an initial State without noise")
    if not parameters.has_offsets:
        return state
    return State(describe_structure(parameters.model), state._values, state.t, state._auxiliary_states)


def _is_folded(model: Model, flat: str) -> bool:
    """Return whether the float `flat` of `model.parameters` is a constant of the equations, and not a symbol."""
    region, _, field = flat.rpartition("/")
    if is_size(flat):
        return False
    membrane = model if isinstance(model, Membrane) else in_region(model.membrane, region or "all")
    return field not in get_system(membrane).runtime_names


@cache_by_arguments
def _make_runtime_parameters(model: Model, flats: tuple[str, ...]) -> Model:
    numbers = model.parameters
    batched = model.replace({flat: np.array([numbers[flat]]) for flat in flats})
    if removed := numbers.keys() - batched.parameters.keys():
        raise ModelError(f"giving these values would make {min(removed)} follow Nernst; give the membrane its Ion")
    return batched


def is_waveform_parameter(item: Input, field: str) -> bool:
    """Return whether `field` changes the waveform that `item` delivers."""
    return field not in item._own_numbers() or (isinstance(item, VoltageClamp) and field == "hold")


def _create_derivative_input(item: Input, name: str, field: str, dt: float, end: float) -> WaveformDerivative:
    if isinstance(item, VoltageClamp) and field == "hold":
        return WaveformDerivative(WithFallback(0 * item.waveform, 1.0), f"#{name}", str(item.name))
    try:
        return WaveformDerivative(
            differentiate_waveform(item._arguments()["waveform"], item._of_waveform()[field][:2], dt, end),
            f"#{name}",
            str(item.name),
        )
    except ModelError as error:
        raise ModelError(f"{name} is on the boundary of its range, where it has no derivative: {error}") from None


def _check_continuous(item: Input, name: str, field: str) -> None:
    if isinstance(item, VoltageClamp) and field.rpartition(".")[2] in TIME_FIELDS:
        raise ModelError(
            f"{name} has no derivative: a voltage clamp switches between steps, so the result is discontinuous in it"
        )
    if field in ("resistance", "tau_rise") and not numbers_in(item.parameters[name]).all():
        raise ModelError(f"{name} has no derivative at 0, where the equations change; start from a small value")
