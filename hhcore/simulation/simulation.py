"""Stateful simulation with step, run and restore."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import SPIKE, Status
from ..description.cell import Cell, Model, checked_model
from ..description.inputs import Input, checked_inputs
from ..description.location import Location
from ..description.membrane import Membrane
from ..description.values import Floats, Integers, batch_shape, integer, number
from ..errors import ModelError
from .batch import Batch, Binders
from .cell_batch import CellBatch
from .execution import build_step_error, run_batch
from .request import (
    DEFAULT_DT,
    DEFAULT_RECORD,
    MAX_STEPS,
    RunOptions,
    Settings,
    resolve_probes,
    resolve_record,
    steps_to_time,
)
from .state import State

if TYPE_CHECKING:
    from typing import TypeIs

    from ..description.network.network import Network
    from ..description.probes import Probes

type Inputs = Input | Iterable[Input]
type Start = State | Mapping[str, ArrayLike] | ArrayLike | None
type Sites = Location | list[Any] | Floats

_BUSY_MESSAGE = "this Simulation is in use by another thread; give each thread its own"


class Simulation:
    """A model and its inputs, or a network, ready to be stepped, read and written. The arguments are as for `simulate`.

    Its clock starts at 0 ms, or at the time of an `initial` state, and the inputs follow that clock. One
    thread at a time may use it; a second gets a `RuntimeError`. With `comm`, every rank must make the same calls.

    In a network, `v` and `injected` run over the populations in order, then their cells, then compartments. The member
    of a spike is its network's flat index times the number of cells, plus its cell, counted in the same way. Sources
    are in neither.
    """

    def __init__(
        self,
        model: Model | Network,
        inputs: Inputs = (),
        *,
        dt: float = DEFAULT_DT,
        method: str = "second_order",
        initial: Start = None,
        threshold: ArrayLike | None = None,
        threads: int | None = None,
        accuracy: float | None = None,
        comm: Any = None,
        device: str = "cpu",
        dtype: str = "float64",
    ) -> None:
        options = {"dt": dt, "method": method, "accuracy": accuracy, "threads": threads, "threshold": threshold}
        self._batch = batch = create_batch(model, inputs, options | {"device": device, "dtype": dtype}, initial, comm)
        step_limit = batch.open_handle()
        sources = getattr(batch.model, "populations", {}).values() or batch.inputs
        needs_checks = batch.has_gate_bounds or any(getattr(source, "known_until", None) for source in sources)
        self._max_direct_steps = min(step_limit, 0) if needs_checks else step_limit
        self._handle = batch.handle

    @property
    def t(self) -> float:
        """The clock, ms."""
        return float(steps_to_time(self._handle.clock, self._batch.settings.dt))

    @property
    def v(self) -> Floats:
        """V in mV, shaped batch + (compartments,). A view: it stays current, and a write acts on the next step."""
        return self._batch.v[...]

    @v.setter
    def v(self, values: ArrayLike) -> None:
        _assign_values("v", self.v, values, "mV")

    @property
    def injected(self) -> Floats:
        """Current added to the inputs, a view shaped as `v`: nA on a `Cell`, µA/cm² on a `Membrane`."""
        return self._batch.injected[...]

    @injected.setter
    def injected(self, values: ArrayLike) -> None:
        _assign_values("injected", self.injected, values, "nA or µA/cm²")

    @property
    def handle(self) -> int:
        """The address to pass to the C interface. It is valid while this object lives."""
        if self._batch.uses_mpi:
            raise ModelError("a Simulation with comm= cannot be stepped from C")
        return self._handle.address

    def index(self, location: Location = None, *, population: str | None = None, cell: int | None = None) -> int:
        """The index of the compartment at `location` in the last axis of `v` and `injected`.

        A network needs the name of a `population` and the index of a `cell` in it.
        """
        return self._batch.get_index(location, population, cell)

    def step(self, n: int = 1) -> None:
        """Take `n` steps of `dt` and record nothing. Their spikes are kept for `new_spikes`."""
        if type(n) is not int or not 0 <= n <= self._max_direct_steps:
            self._step_in_chunks(integer("n", n, 0, MAX_STEPS))
        elif status := self._handle.step(n):
            raise RuntimeError(_BUSY_MESSAGE) if status == Status.BUSY else build_step_error(self._batch)

    def new_spikes(self) -> tuple[Integers, Floats]:
        """The flat member indices and times (ms) of the spikes that `step` detected since the last call.

        They are detected at the default location. At least 65,536 are kept; beyond that this raises.
        """
        with self._claim_handle():
            packed, has_overflowed = self._handle.drain_spikes()
            if has_overflowed:
                self._handle.append_spikes(packed, False)
                raise RuntimeError("spikes were lost, as too many went unread; call again for those that were kept")
        spikes = np.frombuffer(packed, dtype=SPIKE)
        return spikes["member"].copy(), spikes["time"].copy()

    def run(
        self,
        duration: float,
        record: str | Sequence[str] | Mapping[str, str | Sequence[str]] = DEFAULT_RECORD,
        at: Sites | Mapping[str, Sites] = None,
        every: float | None = None,
        *,
        progress: bool | None = None,
        executor: Any = None,
        cells: Any = None,
        probes: Probes | None = None,
        features: str | Sequence[str] | None = None,
        window: tuple[float, float] | None = None,
        errors: str = "raise",
    ) -> Any:
        """Continue for `duration` ms. The other arguments and the result are as for `simulate`; times are on the clock.

        A run that is interrupted, or whose executor fails, leaves the simulation as it was before the run.
        """
        batch, options = self._batch, RunOptions.validate(features, window, errors)
        with batch.synchronize_ranks(), self._claim_handle():
            record, probes = resolve_record(record, features), resolve_probes(probes, batch.model)
            recorder = batch.create_recorder(duration, record, at, every, cells, probes)
            return run_batch(batch, recorder, progress, executor, options)

    def state(self) -> State:
        """A snapshot from which `restore` continues exactly. It does not hold `injected`, which is an input."""
        with self._claim_handle():
            return self._batch.export_state(self.t, self._handle.clock)

    def restore(self, state: State) -> None:
        """Go to `state` and its time, and discard the unread spikes. Its batch must broadcast to this one."""
        state = self._batch.validate_state(state)
        with self._claim_handle():
            self._batch.restore_state(state)
            self._handle.drain_spikes()

    def __setattr__(self, name: str, value: object) -> None:
        if name[:1] != "_" and name not in ("v", "injected") and type(self) is Simulation:  # a subclass may add any
            raise AttributeError(
                f"only v and injected can be assigned on a Simulation, not {name}; restore() sets its state and "
                "clock, and Simulation(model, inputs, initial=simulation.state()) continues with other arguments"
            )
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        model, shape, settings = self._batch.model, self._batch.shape, self._batch.settings
        if is_network(model):
            summary = repr(model)
        else:
            summary = (f"batch {shape}, " if shape else "") + f"{model.compartments} compartments"
        return f"<Simulation at {self.t:g} ms: {summary}, {settings.method}, dt {settings.dt:g} ms>"

    def __reduce__(self) -> tuple[Any, ...]:
        batch = self._batch
        if batch.uses_mpi:
            raise TypeError("a Simulation with comm= cannot be pickled; save its state()")
        with self._claim_handle():
            unread = self._handle.drain_spikes()
            self._handle.append_spikes(*unread)
        state, injected = self.state(), self.injected.copy()
        return _revived, (batch.model, batch.inputs, batch.settings._asdict(), state, injected, unread)

    @contextlib.contextmanager
    def _claim_handle(self) -> Iterator[None]:
        if not self._handle.claim():
            raise RuntimeError(_BUSY_MESSAGE)
        try:
            yield
        finally:
            self._handle.release()

    def _step_in_chunks(self, steps: int) -> None:
        if not steps:
            return
        result = self.run(steps * self._batch.settings.dt, record=(), progress=False)
        for members, times in self._batch.list_spikes(result):
            spikes = np.empty(len(times), dtype=SPIKE)
            spikes["member"], spikes["time"] = members, times
            with self._claim_handle():
                self._handle.append_spikes(spikes.tobytes(), False)


def is_network(model: object) -> TypeIs[Network]:
    """As `isinstance`, but the run of a cell does not import the descriptions of networks."""
    if isinstance(model, Membrane | Cell):
        return False
    from ..description.network.network import Network

    return isinstance(model, Network)


def create_batch(
    model: object,
    inputs: Any,
    options: Mapping[str, Any],
    initial: object,
    comm: Any,
    binders: Binders | None = None,
    probes: Probes | None = None,
) -> Batch:
    """Validate the arguments of `Simulation`, and return its batch. `options` are those of `Settings.validate`.

    The batch includes the axes of `probes`, which must be valid.
    """
    if not is_network(model):
        if comm is not None:
            raise ModelError("comm= distributes the cells of a Network; a batch goes through executor=")
        cell = checked_model(model)
        items = checked_inputs(cell, inputs)
        return CellBatch.create(cell, items, Settings.validate(items, **options), initial, binders, probes)
    if comm is None:
        from .network.batch import NetworkBatch

        return NetworkBatch(model, inputs, options, initial, binders, probes)
    from .network.ranks import RankBatch

    return RankBatch(model, inputs, options, initial, comm, probes)


def _revived(
    model: Any, inputs: Inputs, options: dict[str, Any], state: State, injected: Floats, unread: tuple[bytes, bool]
) -> Simulation:
    """Unpickle a simulation. Saved pickles hold this function's name and the order of its arguments."""
    simulation = Simulation(model, inputs, initial=state, **options)
    simulation.injected[...] = injected
    simulation._handle.append_spikes(*unread)
    return simulation


def _assign_values(field: str, view: Floats, values: object, unit: str) -> None:
    checked = number(field, values, unit)
    if batch_shape({field: view.shape, "the new values": np.shape(checked)}) != view.shape:
        raise ModelError(f"{field} has shape {view.shape}, and the new values {np.shape(checked)}")
    view[...] = checked
