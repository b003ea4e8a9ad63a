"""Cells, inputs and outputs that are ready to run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...description.cell import Cell, membranes_of
from ...description.inputs import Input
from ...description.location import Location
from ...description.mechanism import Mechanism
from ...description.membrane import Membrane
from ...description.values import number
from ...errors import ModelError
from ...formula.expression import V
from ...simulation.request import has_white_noise, validate_dt
from ...simulation.result import Result
from ...simulation.state import State
from .columns import Column, can_record, record
from .wiring import Wiring

# Every site of every member records every name. With more than these, or in a batch, that could fill the memory
# unasked, so the quantities that are no potentials wait for a run of their own.
_FEW_SITES = 4
_MAX_FIXED_DT = 0.01  # ms; by default, where the error cannot be controlled


class Output(NamedTuple):
    """A potential to record: the name of a cell in `Experiment.cells`, and a location on it."""

    cell: str
    at: Location


class Results(dict[str, Result]):
    """What `Experiment.run` returns: a dict of the potentials. Its other quantities answer to `[]`, `get` and `in`."""

    def __init__(self, refusals: Mapping[str, str]) -> None:
        self._refusals = refusals
        self._others: dict[str, Result] = {}
        self._postponed: dict[str, Callable[[], Mapping[str, Result]]] = {}

    def __missing__(self, quantity: str) -> Result:
        if quantity not in self._others and quantity in self._postponed:
            self._others |= self._postponed[quantity]()
        if quantity not in self._others:
            raise KeyError(self._refusals.get(quantity, quantity))
        return self._others[quantity]

    def __contains__(self, quantity: object) -> bool:
        return super().__contains__(quantity) or quantity in self._others or quantity in self._postponed

    def get(self, quantity: str, default: Any = None) -> Any:
        return self[quantity] if quantity in self else default


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Experiment:
    """What `read_lems` returns. `dataclasses.replace` makes one with changed cells, or a batch of them.

    `cells` and `inputs` are keyed by names such as "pop[0]", for every cell that has an input, an output or a
    connection. Spikes whose times the file gives are inputs too.
    `outputs` maps the LEMS quantity of each recorded potential to its `.cell` and its location `.at`. They are the
    OutputColumns, and the Display lines too if no potential is saved.
    `unrecorded` lists the quantities that cannot be recorded. `dt` and `duration` are in ms.
    """

    cells: Mapping[str, Cell]
    inputs: Mapping[str, tuple[Input, ...]]
    outputs: Mapping[str, Output]
    dt: float
    duration: float
    unrecorded: tuple[str, ...] = ()
    _columns: Mapping[str, Column] = dataclasses.field(default_factory=dict)  # every quantity that can be recorded
    _refusals: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)  # why the others cannot
    _wiring: Wiring = dataclasses.field(default_factory=Wiring)
    _horizon: float = math.inf  # ms, up to which the spikes of endless trains are among the inputs

    @property
    def quantities(self) -> tuple[str, ...]:
        """Every quantity that `run` records, in the file's order: `outputs`, and the columns that are no potentials."""
        others = (
            quantity for quantity, column in self._columns.items() if column.name != "v" or quantity in self.outputs
        )
        return tuple(dict.fromkeys((*others, *self.outputs)))

    def run(
        self,
        dt: float | None = None,
        initial: Any = None,
        duration: float | None = None,
        *,
        method: str | None = None,
        threshold: float | None = None,
        accuracy: float | None = None,
    ) -> dict[str, Result]:
        """Simulate each cell once, and return a `Result` for each of `outputs`.

        The file's other quantities answer to `[]` and `in`, each with a `Result` of that one recording. One that a
        changed cell has lost is absent, and an unrecorded one raises `KeyError` with the reason.

        `dt` and `duration` (ms) and the spike `threshold` (mV) default to the files', the duration rounded up to whole
        steps. A number for `initial` replaces their starting potential (mV) and keeps the concentrations; a mapping
        or a `State` is as for `simulate`, as are `method` and `accuracy`.

        With neither `dt` nor `method`, the file's step is only the interval of the samples. The error is then
        controlled as by `simulate`, or, in connected cells and those whose conditions assign, that step is
        divided into equal ones of at most 0.01 ms.
        """
        if not self.outputs and all(column.name == "v" for column in self._columns.values()):
            raise ModelError(
                "the experiment records no membrane potential, such as pop[0]/v, and nothing else, so there is "
                f"nothing to run; unrecorded: {', '.join(self.unrecorded) or 'none'}. "
                "Add such an OutputColumn, or pass its cells and inputs to simulate with record="
            )
        is_potential = not (initial is None or isinstance(initial, Mapping | State))
        is_automatic = dt is None and method is None
        dt = validate_dt(self.dt if dt is None else dt)
        if duration is None:  # LEMS does not ask that the length be a whole number of steps
            duration = _in_whole_steps(self.duration, dt)
        start = initial.t if isinstance(initial, State) else 0.0
        if np.any(start + number("duration", duration, "ms") > self._horizon):
            raise ModelError(f"the file's spike generators were read up to {self._horizon:g} ms; raise its length")
        options: dict[str, Any] = {"duration": duration, "threshold": threshold, "accuracy": accuracy}
        options |= {"initial": None if is_potential else initial, "every": dt}
        fixed_step: dict[str, Any] = {"dt": dt, "method": "second_order" if method is None else method}
        if is_automatic:
            fixed_step["dt"] = dt / math.ceil(dt / _MAX_FIXED_DT * (1 - 1e-9))
        results = Results(self._refusals)
        recorded: dict[str, Result] = {}
        joined, connected = set(self._wiring.cells), {}
        for name, cell in self._simulated_cells().items():
            inputs = self.inputs.get(name, ())
            inputs = (inputs,) if isinstance(inputs, Input) else tuple(inputs)
            cell = _starting_at(cell, initial) if is_potential else cell
            potentials, others = self._columns_of(name, inputs)
            if name in joined:
                connected[name] = cell, inputs, potentials | others
                continue
            is_adaptive = is_automatic and (accuracy is not None or not _needs_fixed_step(cell, inputs))
            numerics: dict[str, Any] = {"dt": dt, "method": "adaptive"} if is_adaptive else fixed_step
            record_cell = functools.partial(record, cell, inputs, **options, **numerics)
            is_batch = cell._shape or any(item._shape for item in inputs)
            if is_batch or len({column.at for column in potentials.values()}) > _FEW_SITES:
                results._postponed |= dict.fromkeys(others, functools.partial(record_cell, columns=others))
                others = {}
            recorded |= record_cell(columns=potentials | others) if potentials or others else {}
        if connected:
            recorded |= self._wiring.record(connected, **options, **fixed_step)
        results.update({quantity: recorded.pop(quantity) for quantity in self.outputs})
        results._others = recorded
        return results

    def _simulated_cells(self) -> dict[str, Cell]:
        others = (column.cell for column in self._columns.values() if column.name != "v" and column.cell in self.cells)
        if lost := set(self._wiring.cells) - self.cells.keys():
            raise ModelError(f"{min(lost)} is connected to other cells, so it cannot be left out of the experiment")
        if lost := {output.cell for output in self.outputs.values()} - self.cells.keys():
            raise ModelError(f"{min(lost)} has an output, but is not among the experiment's cells")
        names = (*(output.cell for output in self.outputs.values()), *others, *self._wiring.cells)
        return {name: self.cells[name] for name in names}

    def _columns_of(self, name: str, inputs: tuple[Input, ...]) -> tuple[dict[str, Column], dict[str, Column]]:
        """The potentials of one cell, and those of its other quantities that it still has."""
        potentials = {
            quantity: Column(name, output.at, self._columns[quantity].formula if quantity in self._columns else V, "v")
            for quantity, output in self.outputs.items()
            if output.cell == name
        }
        others = {
            quantity: column
            for quantity, column in self._columns.items()
            if column.cell == name and column.name != "v" and can_record(self.cells[name], inputs, column)
        }
        return potentials, others

    def __repr__(self) -> str:
        return (
            f"<Experiment of {self.duration:g} ms in steps of {self.dt:g} ms: "
            f"{len(self.cells)} cells, {len(self.outputs)} outputs>"
        )


def _needs_fixed_step(cell: Cell, inputs: tuple[Input, ...]) -> bool:
    """An OnCondition is tested once in each step, so the length of the step limits the accuracy of its time."""
    parts = [part for membrane in membranes_of(cell) for part in membrane.channels]
    receptors = [getattr(item, "receptor", None) for item in inputs]
    return has_white_noise(inputs) or any(isinstance(x, Mechanism) and x.sets for x in (*parts, *receptors))


def _in_whole_steps(duration: float, dt: float) -> float:
    """`duration` (ms), lengthened if it ends between two steps."""
    whole = float(np.ceil(duration / dt * (1 - 1e-12))) * dt
    return duration if math.isclose(whole, duration, rel_tol=1e-12) else whole


def _starting_at(cell: Cell, potential: object) -> Cell:
    """`cell` with another starting potential, and the starting concentrations that it had."""
    v = number("initial", potential, "mV")

    def initial(membrane: Membrane) -> dict[str, object]:
        return {**membrane.initial, "v": v} if isinstance(membrane.initial, Mapping) else {"v": v}

    if isinstance(cell.membrane, Membrane):
        return cell.replace({"initial": initial(cell.membrane)})
    return cell.replace({f"{region}/initial": initial(own) for region, own in cell.membrane.items()})
