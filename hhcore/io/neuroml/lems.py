"""Reading a LEMS simulation."""

import math
from collections.abc import Iterable

from ...errors import FormatError
from ..paths import PathLike
from .cells import NETWORK_KINDS, check_temperature
from .columns import Column
from .document import Document
from .elements import Element
from .experiment import Experiment, Output
from .network import Network

_LONGEST_RUN = 10  # times the file's length, for which the spikes of a generator are listed


def read_lems(path: PathLike, *, temperature: float | None = None) -> Experiment:
    """The experiment in a LEMS file: its cells, their inputs and connections, and the quantities that it records.

    `read_lems(path).run()` gives a `Result` for each of those. Nothing is written to the files that the
    simulation names. `temperature` (°C) replaces that of the network, and is required if that has none and the model
    depends on it. What hhcore cannot simulate raises `FormatError`.
    """
    temperature = check_temperature(temperature)
    document = Document(path)
    simulation = _simulation(document)
    dt, duration = (document.quantity(simulation, name, "ms") for name in ("step", "length"))
    if dt <= 0 or duration <= 0:
        raise simulation.error("step and length must be positive")
    target = document.find(simulation, "target", lambda other: other.kind in NETWORK_KINDS)
    network = Network(target, document, _LONGEST_RUN * duration, simulation.whole("seed", 0), temperature)
    wiring = network.wiring.finished()
    columns, refusals = _columns(network, _grandchildren(simulation, "OutputFile"))
    if all(column.name != "v" for column in columns.values()):  # what is only plotted counts if no potential is saved
        plotted, more_refusals = _columns(network, _grandchildren(simulation, "Display"))
        columns, refusals = columns | plotted, refusals | more_refusals
    cells_with_spikes = {column.cell for column in columns.values() if column.name == "v"}
    for selection in _grandchildren(simulation, "EventOutputFile"):
        if network.get_member_name(cell := selection.get("select")) not in cells_with_spikes:
            reason = f"spikes come with a recorded potential; add an OutputColumn for {cell}/v"
            refusals[cell] = str(selection.error(reason))
    return Experiment(
        cells={name: model.cell for name, model in network.used.items()},
        inputs={name: network.inputs(name) for name in network.used},
        outputs={quantity: Output(x.cell, x.at) for quantity, x in columns.items() if x.name == "v"},
        dt=dt,
        duration=duration,
        unrecorded=tuple(refusals),
        _columns=columns,
        _refusals=refusals,
        _wiring=wiring,
        _horizon=_LONGEST_RUN * duration if network.has_endless_trains else math.inf,
    )


def _columns(network: Network, records: Iterable[Element]) -> tuple[dict[str, Column], dict[str, str]]:
    """What can be recorded, and why each other quantity cannot. Only a potential that cannot stops the reading."""
    columns, refusals = {}, {}
    for record in records:
        try:
            columns[record["quantity"]] = network.column(record)
        except FormatError as error:
            if network.names_a_potential(record["quantity"]):
                raise
            refusals[record["quantity"]] = str(error)
    return columns, refusals


def _simulation(document: Document) -> Element:
    if target := document.root.optional("Target"):
        candidates = [document.find(target, "component", lambda other: other.kind == "Simulation")]
    else:
        candidates = document.elements
    simulations = [element for element in candidates if element.kind == "Simulation"]
    if len(simulations) != 1:
        raise document.root.error("expected a <Target> that names a <Simulation>; for a cell, use read_neuroml")
    return simulations[0]


def _grandchildren(simulation: Element, kind: str) -> list[Element]:
    return [item for holder in simulation.parts if holder.kind == kind for item in holder.parts]
