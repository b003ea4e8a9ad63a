"""The equations of receptors, as a `Form`. Their names start with "#"; any other name is the host membrane's."""

from collections.abc import Hashable, Iterable

import numpy as np

from ..description.chemistry import Chemistry, received
from ..description.imported import ImportedMechanism
from ..description.ion import QUANTITY
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.receptor import AnyReceptor, Receptor
from ..description.symbol_table import WEIGHT, SymbolTable
from ..errors import ModelError
from ..formula.algebra import polynomial
from ..formula.expression import ONE, ZERO, Expr, V, apply, symbol
from .blocks import Scheme, get_linear_coefficients
from .channels import get_user_formula
from .form import Current, Form
from .mechanisms import build_named_form, classify_resets, write_mechanism
from .system import System

GAIN = symbol("#gain")  # multiplies a receptor's currents

_MIN_TAU = 1e-30  # ms; replaces a time constant of zero


def get_receptor_prefix(receptor: AnyReceptor) -> str:
    return f"#{receptor.name}"


def build_receptor_form(receptor: AnyReceptor, host: Membrane, has_rise_time: bool) -> Form:
    """`has_rise_time` gives a `Receptor` its second state. The observable "current" is positive into the cell."""
    flat, contents = get_receptor_prefix(receptor), host._contents
    if isinstance(receptor, ImportedMechanism):
        receptor._check_temperature(host.temperature)
    symbol_table = contents.symbol_table.copy()
    symbol_table.add_part(receptor, flat, {**contents.built_in, "weight": WEIGHT})
    foreign_ions = _add_default_ions(receptor, symbol_table, contents.chemistry)
    host_form, definitions = build_named_form(host)
    form = Form(parameters=symbol_table.numbers, concentrations=host_form.concentrations)
    if isinstance(receptor, Mechanism):
        contents.chemistry.check_currents_of(receptor)
        form.states = tuple(f"{flat}.{state}" for state in receptor.states)
        write_mechanism(form, receptor, flat, lambda key: f"{flat}.{key}", symbol_table)
        form.currents[:] = [current._replace(value=GAIN * current.value) for current in form.currents]
        form.observables = {name: get_user_formula(f"{flat}.{name}") for name in (*receptor.states, *receptor.define)}
    else:
        _write_receptor(form, receptor, flat, has_rise_time)
    form.constants = {name: (symbol(name), x) for name, x in symbol_table.constants.items() if name.startswith(flat)}
    symbol_table.check([*contents.variable_names, *form.states, *(received(ion).name for ion in foreign_ions)])
    outward = sum((symbol(current.name) for current in form.currents), start=ZERO)
    form.observables["current"] = -outward
    if "conductance" not in form.observables:
        form.slopes["conductance"] = outward
    definitions = symbol_table.formulas | definitions | {current.name: current.value for current in host_form.currents}
    form = classify_resets(form.inline_definitions(definitions))
    form.observables = {name: x for name, x in form.observables.items() if WEIGHT.name not in x.symbols}
    return form


def get_host_values(receptors: Iterable[AnyReceptor], host: Membrane) -> Hashable:
    """Return the parameters of `host` that the equations of `receptors` depend on, in a form that can be compared."""
    cache, numbers, names = host._contents.structure_cache, host._contents.symbol_table.numbers, set[str]()
    for receptor in receptors:
        key = receptor.name, *((name, x) for name, x in receptor._fields().items() if isinstance(x, str))
        if key not in cache:
            try:
                cache[key] = build_receptor_form(receptor, host, has_rise_time=True).collect_symbols()
            except ModelError:  # it is on another region, or its plan will raise this
                cache[key] = frozenset(numbers)
        names.update(cache[key], ["temperature"] if isinstance(receptor, ImportedMechanism) else [])
    values = ((name, numbers[name]) for name in sorted(names & numbers.keys()))
    return tuple((name, x.shape, x.tobytes()) if isinstance(x, np.ndarray) else (name, x) for name, x in values)


def is_linear(system: System) -> bool:
    """Return whether the responses to events superpose, so that several connections can share one receptor."""
    names = list(system.rates)
    jumps = [system.events.get(name, symbol(name)) - symbol(name) for name in names]
    formulas = [
        system.inline_algebraic(formula) for formula in (*system.rates.values(), *(c.value for c in system.currents))
    ]
    jump_factors = (factor for jump in jumps for monomial in polynomial(jump) for factor, _ in monomial)
    return (
        get_linear_coefficients(names, formulas) is not None
        and all(factor.symbols.isdisjoint(names) for factor in jump_factors)
        and all(start is ZERO for start in system.initial.values())
        and not (system.resets or system.on_due)
        and not any(isinstance(block, Scheme) for block in system.kinetics)
    )


def _add_default_ions(receptor: AnyReceptor, symbol_table: SymbolTable, chemistry: Chemistry) -> list[str]:
    """Add the ions that `receptor` reads and its host lacks to `symbol_table`, and return them."""
    read_names = {name for formula in symbol_table.formulas.values() for name in formula.symbols}
    ions = {match["ion"] for name in read_names if (match := QUANTITY.fullmatch(name)) and name not in symbol_table}
    foreign_ions = sorted(ions.difference(chemistry.ions))
    for ion in foreign_ions:
        Chemistry.of_strangers(receptor).add_ion(ion, read_names, symbol_table)
    return foreign_ions


def _write_receptor(form: Form, receptor: Receptor, flat: str, has_rise_time: bool) -> None:
    """An event increments `rising`, which decays into `falling`, which decays to zero."""
    rising, falling, decay = (symbol(f"{flat}.{name}") for name in ("rising", "falling", "tau_decay"))
    delivered = _write_plasticity(form, f"{flat}.plasticity") if receptor.plasticity else WEIGHT
    scale = GAIN
    if has_rise_time:
        rise = apply("max", symbol(f"{flat}.tau_rise"), _MIN_TAU)
        form.rates |= {rising.name: -rising / rise, falling.name: rising / rise - falling / decay}
        is_gradual = apply("select", symbol(f"{flat}.tau_rise"), 1, 0)
        form.events[rising.name] = rising + is_gradual * delivered
        form.events[falling.name] = falling + (1 - is_gradual) * delivered
        scale *= apply("exp", rise / decay / apply("exprel", apply("log", rise / decay)))  # 1 / the peak of `falling`
    else:
        form.rates[falling.name] = -falling / decay
        form.events[falling.name] = falling + delivered
    conductance = scale * falling if receptor.block is None else scale * falling * get_user_formula(f"{flat}.block")
    form.states = tuple(form.rates)
    form.initial = {name: ONE if name.endswith("resources") else ZERO for name in form.states}
    form.currents.append(Current(f"{flat}.current", None, conductance * (V - symbol(f"{flat}.reversal"))))
    form.observables["conductance"] = conductance


def _write_plasticity(form: Form, flat: str) -> Expr:
    """Add the states of short-term plasticity to `form`, and return the weight that an event delivers."""
    resources, use, u, recovery, facilitation = (
        symbol(f"{flat}.{name}") for name in ("resources", "use", "u", "tau_recovery", "tau_facilitation")
    )
    form.rates[resources.name] = (1 - resources) / apply("max", recovery, _MIN_TAU)
    form.rates[use.name] = -use / apply("max", facilitation, _MIN_TAU)
    available, residual_use = apply("select", recovery, resources, 1), apply("select", facilitation, use, 0)
    used = residual_use + u * (1 - residual_use)
    form.events |= {use.name: used, resources.name: available * (1 - used)}
    return WEIGHT * used * available
