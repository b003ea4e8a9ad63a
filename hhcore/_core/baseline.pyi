from collections.abc import Iterable, Sequence

from .records import (
    BatchArrays,
    CouplingDerivatives,
    DerivativePlan,
    GapCircuit,
    GradedProjection,
    Integration,
    Layout,
    NetworkArrays,
    PopulationLayout,
    ProjectionLayout,
    RecordingPlan,
    Stimulus,
)
from .records.basics import Floats, Integers

VECTOR_LANES: int
RECORDS_FINGERPRINT: int
HAS_FMA: bool
SOLVE_FRACTION: float
API_ADDRESS: int

class Handle:
    clock: int
    def step(self, steps: int) -> int: ...
    def claim(self) -> bool: ...
    def release(self) -> None: ...
    @property
    def address(self) -> int: ...
    def drain_spikes(self) -> tuple[bytes, bool]: ...
    def append_spikes(self, spikes: bytes, overflowed: bool) -> None: ...

class Stepper(Handle):
    def __init__(
        self,
        layout: Layout,
        stimulus: Stimulus,
        batch: BatchArrays,
        recording: RecordingPlan,
        spike_capacity: int = 0,
        integration: Integration | None = None,
    ) -> None: ...
    def begin(self, first_member: int, stop_member: int) -> None: ...
    def integrate(self, max_attempts: int) -> tuple[bool, float, bool]: ...
    def advance(self, first_tile: int, stop_tile: int, first_step: int, stop_step: int) -> bool: ...

class DerivativeStepper:
    def __init__(self, stepper: Stepper, plan: DerivativePlan) -> None: ...
    def advance(self, first_tile: int, stop_tile: int, first_step: int, stop_step: int) -> bool: ...
    def drain_spikes(self) -> tuple[bytes, bool]: ...

class NetworkStepper(Handle):
    def __init__(
        self,
        arrays: NetworkArrays,
        layouts: Sequence[PopulationLayout],
        steppers: Sequence[Sequence[Stepper]],
        projections: Sequence[ProjectionLayout],
        graded: Sequence[GradedProjection],
        circuit: GapCircuit,
        shard_count: int,
    ) -> None: ...
    def set_recording(self, population: int, tile: int, record: RecordingPlan) -> None: ...
    def start_run(self, first_step: int, stop_step: int) -> None: ...
    def advance(self, first_step: int, stop_step: int) -> None: ...
    def begin_epoch(self, first_step: int, stop_step: int) -> None: ...
    def advance_shard(self, shard: int, first_step: int, stop_step: int) -> None: ...
    def end_epoch(self) -> None: ...
    def finish_run(self) -> bool: ...
    def pop_spikes(self) -> bytes: ...
    def enqueue_spikes(self, population: int, spikes: bytes) -> None: ...
    def get_pending_spikes(self, projection: int) -> list[tuple[int, float, float, float, int]]: ...
    def set_pending_spikes(self, projection: int, pending_spikes: Iterable[Sequence[float]], step: int) -> None: ...

class NetworkDerivativeStepper:
    def __init__(
        self,
        stepper: NetworkStepper,
        plans: Sequence[DerivativePlan | None],
        loss_rows: Sequence[Integers],
        couplings: CouplingDerivatives,
    ) -> None: ...
    def advance(self, first_step: int, stop_step: int) -> None: ...

class NetworkHandle(Handle):
    def __init__(self, arrays: NetworkArrays, steppers: Sequence[NetworkStepper], spike_capacity: int) -> None: ...

class FormulaEvaluator:
    def __init__(
        self,
        instructions: Integers,
        prologue_length: int,
        scalars: list[float],
        output_count: int,
        temporary_count: int,
    ) -> None: ...
    def evaluate(self, argument: float) -> list[float]: ...
    def sample(self, arguments: Floats, samples: Floats) -> None: ...
    def find_sign_changes(self, grid: Floats) -> list[tuple[float, float]]: ...
    def find_lowest_root(self, grid: Floats) -> float: ...

def fit_cubics(
    evaluator: FormulaEvaluator,
    intervals: Floats,
    rule: Floats,
    scale_floors: Floats,
    are_updates: bool,
    indices: Integers,
    coefficients: Floats,
    errors: Floats,
    error_limit: float,
    max_failures: int,
) -> bool: ...
