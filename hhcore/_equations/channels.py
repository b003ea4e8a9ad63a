"""The equations of gates, schemes, channels and pools, added to a `Form`."""

import math

from ..description.channel import Channel, GhkChannel
from ..description.chemistry import THERMAL_VOLTAGE, Chemistry
from ..description.constants import DENSITY_TO_TOTAL, FARADAY
from ..description.contents import get_gate_state_names
from ..description.fields import AREA
from ..description.gate import Gate
from ..description.markov import Markov, rate_name
from ..description.pool import Pool
from ..formula.calculus import derivative
from ..formula.expression import ONE, ZERO, Expr, V, apply, symbol
from .form import Current, Form, StochasticChannel, StochasticGate


def get_user_formula(flat: str) -> Expr:
    """Return the symbol of a field that may be a user's formula, marked for regularization."""
    return apply("limit", symbol(flat))


def write_channel(form: Form, channel: Channel, chemistry: Chemistry) -> dict[str, Expr]:
    """Add `channel` to `form`, and return the definitions of the names that it introduces."""
    name = channel.name
    open_fractions = [_write_open_fraction(form, channel, gate) ** gate.power for gate in channel.gates]
    current, conductance = channel._flat("current_density"), channel._flat("conductance")
    if isinstance(channel, GhkChannel):
        permeability = math.prod(open_fractions, start=symbol(f"{name}.permeability"))
        form.currents.append(Current(current, channel.ion, permeability * _build_ghk_flux(channel.ion, chemistry)))
        slope = permeability * derivative(_build_ghk_flux(channel.ion, chemistry), "v")
    else:
        driving_force = V - get_user_formula(f"{name}.reversal")
        form.currents.append(Current(current, channel.ion, symbol(conductance) * driving_force))
        slope = math.prod(open_fractions, start=symbol(f"{name}.gbar"))
        if channel.unitary_conductance is not None:
            slope = _write_open_count(form, channel, math.prod(open_fractions, start=ONE))
    form.observables |= {f"{name}.conductance": slope, f"{name}.current_density": symbol(current)}
    return {conductance: slope}


def build_gates_form(channel: Channel) -> Form:
    """Return the form of the gates of `channel`, with the concentrations of its membrane, if any, held constant."""
    symbol_table = channel._surroundings
    form = Form(concentrations=dict(symbol_table.concentrations), parameters=symbol_table.numbers)
    for gate in channel.gates:
        _write_open_fraction(form, channel, gate)
    form.rates |= dict.fromkeys(form.concentrations, ZERO)
    gate_states = (name for gate in channel.gates for name in get_gate_state_names(channel, gate))
    form.states = (*gate_states, *form.concentrations)
    return form.inline_definitions(symbol_table.formulas)


def build_pool_flux(pool: Pool, chemistry: Chemistry) -> Expr:
    """Return the derivative of the concentration, in mM/ms."""
    rest, tau, gain, depth = (chemistry.of_pool(pool.name, field) for field in ("rest", "tau", "gain", "depth"))
    if pool.gain is None:  # 1 µA/cm² into a shell 1 µm deep carries 10 C/m³ each ms
        gain = 10 / (pool.valence * FARADAY) / depth
    return (rest - symbol(pool.name)) / tau - gain * symbol(chemistry.flat(pool.name, "current_density"))


def _write_open_count(form: Form, channel: Channel, open_fraction: Expr) -> Expr:
    """Add the stochastic `channel` to `form`, and return its conductance density."""
    name, gates = channel.name, []
    unit_density = symbol(f"{name}.unitary_conductance") / (symbol(AREA) * DENSITY_TO_TOTAL)
    for gate in channel.gates:
        weights: tuple[Expr, ...] = ()
        if isinstance(gate, Markov):
            weights = tuple(symbol(f"{name}.{gate.name}.open.{x}") if x in gate.open else ZERO for x in gate.states)
        gates.append(StochasticGate(tuple(get_gate_state_names(channel, gate)), gate.power, weights))
    expected_count = symbol(f"{name}.gbar") / unit_density
    form.stochastic_channels[name] = StochasticChannel(symbol(f"{name}.#seed"), expected_count, tuple(gates))
    form.instantaneous[f"{name}.open_count"] = expected_count * open_fraction
    return unit_density * symbol(f"{name}.open_count")


def _write_open_fraction(form: Form, channel: Channel, gate: Gate | Markov) -> Expr:
    """Add `gate` to `form`, and return its open fraction."""
    return _write_gate(form, channel, gate) if isinstance(gate, Gate) else _write_scheme(form, channel, gate)


def _write_gate(form: Form, channel: Channel, gate: Gate) -> Expr:
    flat = f"{channel.name}.{gate.name}"
    x, speed = symbol(flat), channel._speed * get_user_formula(f"{flat}.rate_scale")
    if gate.instantaneous:
        form.instantaneous[flat] = gate._curves(f"{channel.name}.", channel._speed).inf
    elif gate.alpha is not None:
        form.rates[flat] = (get_user_formula(f"{flat}.alpha") * (1 - x) - get_user_formula(f"{flat}.beta") * x) * speed
    else:
        form.rates[flat] = (get_user_formula(f"{flat}.inf") - x) / get_user_formula(f"{flat}.tau") * speed
    form.gates.add(flat)
    form.observables |= {f"{flat}.{name}": get_user_formula(f"{flat}.{name}") for name in gate.define}
    return x


def _write_scheme(form: Form, channel: Channel, scheme: Markov) -> Expr:
    flat = f"{channel.name}.{scheme.name}"
    net = dict.fromkeys(scheme.states, ZERO)
    for start, end in scheme.transitions:
        flow = get_user_formula(f"{flat}.{rate_name((start, end))}") * symbol(f"{flat}.{start}")
        net[start], net[end] = net[start] - flow, net[end] + flow
    speed = channel._speed * get_user_formula(f"{flat}.rate_scale")
    form.rates |= {f"{flat}.{state}": flow * speed for state, flow in net.items()}
    form.gates.update(f"{flat}.{state}" for state in scheme.states)
    return sum((symbol(f"{flat}.open.{state}") * symbol(f"{flat}.{state}") for state in scheme.open), start=ZERO)


def _build_ghk_flux(ion: str, chemistry: Chemistry) -> Expr:
    """Return µA/cm² per cm/s. As efflux minus influx, it is smooth at 0 mV and valid at zero concentration."""
    valence = chemistry.valence(ion) or 0
    energy = V * (valence / THERMAL_VOLTAGE)
    inside, outside = (symbol(chemistry.flat(ion, side)) for side in ("inside", "outside"))
    charge = valence * FARADAY
    return inside * (charge / apply("exprel", -energy)) - outside * (charge / apply("exprel", energy))
