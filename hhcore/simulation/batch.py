"""What the runner needs of a model that has been laid out: a `CellBatch` or a `NetworkBatch`."""

import abc
import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from .._core import kernels
from ..description.inputs import Input
from ..description.location import Location
from ..description.values import Floats, Integers, batch_shape, scalar
from ..errors import ModelError
from .cell_arrays import CellArrays
from .job import Checkpoint, Job, Outcome
from .request import RunOptions, Settings, count_steps, get_probe_shapes
from .state import State

if TYPE_CHECKING:
    from ..description.probes import Probes

GIL_HELD_COST = 20_000  # in the units of `Job.step_cost`; so little work is done without releasing the GIL

_MAX_BINDERS = 4
_NO_CONTEXT = contextlib.nullcontext()


class Binders(dict[Hashable, Any]):
    """The plans that a `CompiledModel` keeps, whatever their size, by the shape of the batch."""

    def add(self, key: Hashable, binder: object) -> None:
        for old_key in list(self)[: 1 - _MAX_BINDERS] if key not in self else ():
            self.pop(old_key, None)
        self[key] = binder


class Batch(abc.ABC):
    """The arrays of a batch, its clock, and their conversion to and from `State` and `Result`."""

    model: Any
    settings: Settings
    shape: tuple[int, ...]
    size: int
    handle: kernels.Handle  # only a clock, until `open_handle`
    inputs: tuple[Input, ...] = ()
    probes: "Probes | None" = None  # those whose batch axes `shape` includes
    v: Floats  # mV, batch + (compartments,); the kernels read and write it
    injected: Floats
    has_gate_bounds: bool  # whether a run must check that some gates stayed in range
    uses_mpi = False
    # Set for a batch that serves one run. That run keeps no checkpoint, and its `State` takes over the arrays.
    create_again: Callable[[], "Batch"] | None = None

    def synchronize_ranks(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which an error on any MPI rank is raised on all."""
        return _NO_CONTEXT

    def restore_state(self, state: State) -> None:
        """Continue from `state`, which `validate_state` has accepted. If this raises, nothing has changed."""
        if batch_shape({"state": state.shape, "simulation": self.shape}) != self.shape:
            raise ModelError(f"the state's batch {state.shape} is larger than the simulation's {self.shape}")
        time = scalar("the state's time", state.t, "ms", "non-negative")
        step = count_steps("the state's time", time, self.settings.dt)
        self.import_state(state, step)
        self.handle.clock = step

    def check_probe_shapes(self, probes: "Probes") -> None:
        for label, shape in get_probe_shapes(probes).items():
            if batch_shape({label: shape, "the simulation": self.shape}) != self.shape:
                raise ModelError(f"the batch {shape} of {label} is larger than the simulation's {self.shape}")

    def add_features(self, job: Any, recorder: Any, options: RunOptions) -> Job:
        """Return a job that also measures `options.features`."""
        raise ModelError(
            "features= measures a Membrane or a Cell; give hh.features the result of one population of a Network"
        )

    def commit_run(self, result: Any, step: int) -> None:
        """Move the clock to the `step` at which `result` ends."""
        self.handle.clock = step

    @property
    @abc.abstractmethod
    def populations(self) -> Mapping[str, CellArrays]:
        """The cells by the name of their population, which is empty outside a network."""

    @abc.abstractmethod
    def open_handle(self) -> int:
        """Replace `handle` by one that can step. Returns how many steps it may take while holding the GIL."""

    @abc.abstractmethod
    def get_index(self, location: Location, population: str | None, cell: int | None) -> int:
        """As `Simulation.index`."""

    @abc.abstractmethod
    def validate_state(self, state: object) -> State: ...

    @abc.abstractmethod
    def import_state(self, state: Any, step: int) -> None: ...

    @abc.abstractmethod
    def export_state(self, t: float, step: int) -> State: ...

    @abc.abstractmethod
    def create_recorder(
        self, duration: object, record: Any, at: Any, every: object, cells: Any = None, probes: "Probes | None" = None
    ) -> Any:
        """Validate these arguments of `simulate`, for a run that starts at the clock. `probes` must be valid."""

    @abc.abstractmethod
    def create_job(self, recorder: Any) -> Job: ...

    @abc.abstractmethod
    def build_result(self, recorder: Any, job: Any, outcome: Outcome) -> Any: ...

    @abc.abstractmethod
    def build_failed_result(self, recorder: Any, job: Any, outcome: Outcome, start: Checkpoint) -> tuple[Any, str]:
        """Return a result that is masked where cells diverged or were lost, and the message for a divergence."""

    @abc.abstractmethod
    def list_spikes(self, result: Any) -> Iterator[tuple[Integers, Floats]]:
        """Yield the spikes of `result` as `Simulation.new_spikes` numbers them."""
