"""An `Operation` on arrays that a framework keeps on a GPU.

The traces of a cell's states, and their cotangents, stay there. Values and their derivatives are small, and pass
through the host, as do the arrays of every other case.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.cuda.arrays import DeviceArray
from .._backends.cuda.devices import open_device
from .._backends.cuda.memory import DeviceMemory
from ..description.values import Floats
from ..simulation.cell_batch import CellBatch
from ..simulation.cell_job import CellJob
from ..simulation.cuda_job import CudaJob
from ..simulation.execution import execute_job
from .operations import Adjoint, Forward, Operation


class _SamplingJob(CudaJob):
    blocks: Sequence[DeviceArray]  # that receive the samples

    def allocate_samples(self) -> tuple[Any, Any]:
        return self.blocks, self.blocks


def compute_on_device(operation: Operation, operands: Sequence[Any], outputs: Sequence[Any]) -> None:
    """Fill `outputs`. They and `operands` are C-contiguous arrays of float64 on one device, and support DLPack."""
    name = f"cuda:{outputs[0].__dlpack_device__()[1]}"
    open_device(name).synchronize()
    sources, targets = ([DeviceArray.from_dlpack(x) for x in arrays] for arrays in (operands, outputs))
    count, results = len(operation.signature.names), None
    values = _download(sources[:count], name)
    if _is_resident(operation, name):
        if isinstance(operation, Forward) and _run_forward(operation, values, targets):
            return
        if isinstance(operation, Adjoint):
            results = _run_adjoint(operation, values, sources[count:])
    results = results or operation.compute(values + _download(sources[count:], name))
    memory = DeviceMemory(open_device(name))
    for target, result in zip(targets, results, strict=True):
        memory.upload(target.address, result)
    memory.device.synchronize()


def _download(arrays: Sequence[DeviceArray], device: str) -> list[Floats]:
    memory = DeviceMemory(open_device(device))
    return [memory.download(x.address, np.empty(x.shape)) for x in arrays]


def _is_resident(operation: Operation, device: str) -> bool:
    compiled = operation.signature.compiled
    is_same_device = device == f"cuda:{int(compiled._settings.device.partition(':')[2] or 0)}"
    return is_same_device and compiled._options["executor"] is None and operation.signature.has_only_states


def _run_forward(operation: Operation, values: Sequence[Floats], traces: Sequence[DeviceArray]) -> Any:
    """Fill `traces`, of which there may be none. Return a false value if the run must pass through the host."""
    compiled = operation.signature.compiled
    if operation.active:
        run = operation.create_run(values)
        batch, job = run._batch, run._job.copy()
    else:
        run = batch = compiled._bind(operation.signature.build_values(values))
        assert isinstance(batch, CellBatch)
        job = batch.create_job(operation.signature.create_recorder(batch))
    member_bytes = sum(x.nbytes for x in traces) // job.member_count
    needs_windows = 2 * member_bytes > open_device(batch.settings.device).get_free_bytes()
    if batch.has_gate_bounds or needs_windows or not _sample_states(job, traces, compiled._options["progress"]):
        return None
    if operation.active and traces:
        operation.save_run(values, run, "device")
    return run


def _sample_states(job: CellJob, traces: Sequence[DeviceArray], progress: bool | None) -> bool:
    """Return whether the run is finite. `job` has a group of sources for each of `traces`, if there are any."""
    schedule = job.schedule if traces else job.schedule._replace(groups=())
    shapes = [(job.member_count, len(group), schedule.samples) for group in schedule.groups]
    sampling: Any = _SamplingJob(*job._replace(schedule=schedule))
    sampling.blocks = [trace.reshape(shape) for trace, shape in zip(traces, shapes, strict=True)]
    return execute_job(sampling, 1, progress, None).is_finite


def _run_adjoint(adjoint: Adjoint, values: Sequence[Floats], cotangents: Sequence[DeviceArray]) -> list[Floats] | None:
    """Return None unless each member has one cotangent of its own. Each recorded name takes a pass."""
    names, trace_shapes = zip(*adjoint.signature.trace_shapes.items(), strict=True)
    batch_shape = adjoint.signature.get_batch_shape([x.shape for x in values])
    seeds = dict(zip(adjoint.seeded, cotangents, strict=True))
    if any(x.shape != batch_shape + trace_shapes[index] for index, x in seeds.items()):
        return None
    if not (run := adjoint.take_saved_run(values, "device") or _run_forward(adjoint, values, ())):
        return None
    gradients = [
        run.backpropagate_state(names[index], x.reshape((math.prod(batch_shape), math.prod(trace_shapes[index]))))
        for index, x in seeds.items()
    ]
    return [np.sum([x[adjoint.signature.names[index]] for x in gradients], axis=0) for index in adjoint.active]
