"""What an imported mechanism holds, in words."""

from collections.abc import Iterable, Iterator

from ...description.imported import ImportedMechanism
from ...description.ion import QUANTITY
from ...formula.parser import parse


def summary(mechanism: ImportedMechanism) -> str:
    return "\n".join(_lines(mechanism))


def quantities_read(mechanism: ImportedMechanism) -> set[str]:
    """Such as "ca_ion.inside"."""
    formulas = (parse(text) for text in mechanism._fields().values() if isinstance(text, str))
    return {name for formula in formulas for name in formula.symbols if QUANTITY.fullmatch(name)}


def _lines(mechanism: ImportedMechanism) -> Iterator[str]:
    def with_unit(text: str, name: str) -> str:
        return f"{text} ({unit})" if (unit := mechanism.units.get(name)) else text

    user = "a Projection or a GapJunction" if mechanism._presynaptic_names else "a Synapse"
    yield f"{mechanism.name}: {f'a receptor, for {user}' if mechanism.point else 'a mechanism, for a Membrane'}"
    yield f"states: {_listed(with_unit(name, name) for name in mechanism.states)}"
    yield "parameters:" + " none" * (not mechanism.parameters)
    for name, value in mechanism.parameters.items():
        yield with_unit(f"  {name} = {value if isinstance(value, str) else format(value, '.12g')}", name)
    yield "ions:" + " none" * (not mechanism.ions)
    read = quantities_read(mechanism)
    written = {*mechanism.fluxes, *mechanism.sets, *(f"{ion}_ion.current_density" for ion in mechanism.currents)}
    for ion, valence in mechanism.ions.items():
        reads, writes = (
            _listed(sorted(name.partition(".")[2] for name in names if name.startswith(f"{ion}_ion.")))
            for names in (read, written)
        )
        yield f"  {ion}{f' (valence {valence})' * bool(valence)}: reads {reads}; writes {writes}"
    yield f"currents: {_listed(mechanism.currents)}"
    if "weight" in mechanism.units and mechanism.point:
        yield with_unit("events: take a weight", "weight")
    if mechanism.temperature is not None:
        yield f"runs only at {mechanism.temperature:g} degrees C"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(names) or "none"
