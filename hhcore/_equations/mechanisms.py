"""The equations of mechanisms and of whole membranes, as a `Form`."""

import functools
from collections.abc import Callable

from ..description.channel import Channel
from ..description.imported import ImportedMechanism
from ..description.mechanism import NONSPECIFIC, Mechanism, current_name
from ..description.membrane import Membrane
from ..description.seeds import hash_seed
from ..description.symbol_table import SymbolTable
from ..errors import ModelError
from ..formula.expression import ZERO, Expr, apply, constant, substitute, symbol
from ..formula.graphs import compute_closure
from .channels import build_pool_flux, get_user_formula, write_channel
from .form import Current, Form, RandomSource


def build_membrane_form(membrane: Membrane) -> Form:
    form, definitions = build_named_form(membrane)
    return classify_resets(form.inline_definitions(definitions))


def build_named_form(membrane: Membrane) -> tuple[Form, dict[str, Expr]]:
    """Return the form in terms of flat names, and their definitions."""
    symbol_table, chemistry = membrane._contents.symbol_table, membrane._contents.chemistry
    form = Form(
        states=membrane._contents.state_names[1:],
        cm=symbol("cm"),
        concentrations=dict(symbol_table.concentrations),
        constants={flat: (symbol(flat), sign) for flat, sign in symbol_table.constants.items()},
        parameters=symbol_table.numbers,
    )
    definitions = dict(symbol_table.formulas)
    for part in membrane.channels:
        if isinstance(part, Channel):
            definitions |= write_channel(form, part, chemistry)
        else:
            write_mechanism(form, part, part.name, functools.partial(chemistry.target, part), symbol_table)
            form.observables[f"{part.name}.current_density"] = symbol(f"{part.name}.current_density")
            if part.currents and "conductance" not in part._locals:
                form.slopes[f"{part.name}.conductance"] = symbol(f"{part.name}.current_density")
        form.observables |= {f"{part.name}.{name}": get_user_formula(f"{part.name}.{name}") for name in part.define}

    pools = {pool.name: build_pool_flux(pool, chemistry) for pool in membrane.pools}
    for name in form.concentrations:
        form.rates[name] = sum(map(get_user_formula, chemistry.fluxes.get(name, ())), start=pools.get(name, ZERO))
    form.diffusion = {name: symbol(coefficient) for name, (coefficient,) in chemistry.diffusers.items()}
    for ion in chemistry.ions:
        flats = (chemistry.flat(ion, quantity) for quantity in ("inside", "outside", "reversal", "current_density"))
        form.observables |= {flat: symbol(flat) for flat in flats if flat in symbol_table and "#" not in flat}
    if "current_density" not in form.states:
        form.observables["current_density"] = sum((symbol(current.name) for current in form.currents), start=ZERO)
    return form, definitions


def write_mechanism(
    form: Form, mechanism: Mechanism, flat: str, target: Callable[[str], str], symbol_table: SymbolTable
) -> None:
    """Add `mechanism` to `form`, except for its fluxes. `target` gives the flat name of a key of its tables."""
    form.rates |= {f"{flat}.{state}": get_user_formula(f"{flat}.states.{state}") for state in mechanism.states}
    for ion in mechanism.currents:
        carried = None if ion == NONSPECIFIC else ion
        form.currents.append(Current(current_name(flat, ion), carried, get_user_formula(f"{flat}.currents.{ion}")))
    assignments = {target(key): get_user_formula(f"{flat}.sets.{key}") for key in mechanism.sets}
    form.resets |= {name: value for name, value in assignments.items() if name in form.states}
    form.events |= {target(key): get_user_formula(f"{flat}.on_event.{key}") for key in mechanism.on_event}
    if isinstance(mechanism, ImportedMechanism):
        form.cross_sections |= {target(key): symbol(f"{flat}.cross_sections.{key}") for key in mechanism.cross_sections}
    if isinstance(mechanism, ImportedMechanism) and mechanism.due:
        form.due = target(mechanism.due)
        form.on_due = {target(key): get_user_formula(f"{flat}.on_due.{key}") for key in mechanism.on_due}
    if isinstance(mechanism, ImportedMechanism) and mechanism.seed is not None:
        seed = constant(hash_seed(mechanism.seed, mechanism.name)) if mechanism.point else symbol(f"{flat}.#seed")
        form.random_sources[flat] = RandomSource(seed, tuple((target(x), role) for x, role in mechanism.random.items()))

    # In the initial values, a concentration that this mechanism determines still has the ion's default value.
    determined_names = {*assignments, *map(target, mechanism.initial)}
    default_starts = {name: x for name, x in symbol_table.concentrations.items() if name in determined_names and x}
    for key in mechanism.initial:
        form.initial[target(key)] = substitute(
            symbol_table.inline_definitions(get_user_formula(f"{flat}.initial.{key}")), default_starts
        )


def classify_resets(form: Form) -> Form:
    """Move each reset that does not depend on its own state to `form.assigned`, where it holds at all times.

    A concentration that is set is bounded below by zero, like one that a current depletes.
    """
    form.resets |= {name: apply("max", x, 0) for name, x in form.resets.items() if name in form.concentrations}
    dependencies = compute_closure({name: value.symbols for name, value in form.resets.items()})
    for name in (name for name in form.resets if name not in dependencies[name]):
        if form.rates.pop(name) is not ZERO and name in form.concentrations:
            raise ModelError(f"{name} is set by one mechanism and changed by a pool or a flux; keep one of them")
        form.assigned[name] = form.resets[name]
    form.resets = {name: value for name, value in form.resets.items() if name not in form.assigned}
    # The other initial values read the declared initial value of an assigned concentration.
    assigned_starts = {x: form.initial.pop(x) for x in form.concentrations if x in form.assigned.keys() & form.initial}
    form.initial = {name: substitute(value, assigned_starts) for name, value in form.initial.items()}
    return form
