"""Jaxley's gradient of a mean square, in float64 under `jit` and `vmap`. Only the compiled call counts."""

import math
import os
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxley
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from benchmarks.simulators import Options
from benchmarks.simulators.builds import cached
from benchmarks.simulators.jaxley import XLA_FLAGS, WholeMembrane, _cell
from benchmarks.workloads import Workload


def _create_cell(workload: Workload, pade: bool = False) -> Any:
    cell = _cell(workload.geometry)
    cell.insert(WholeMembrane(workload.membrane, Options("bwd_euler", pade=pade)))
    cell.set("v", float(workload.membrane.initial))
    return cell


def _get_checkpoint_lengths(workload: Workload, levels: int) -> list[int] | None:
    return [math.ceil(workload.steps ** (1 / levels))] * levels if levels > 1 else None


def create_trace_function(
    workload: Workload, names: Sequence[str], sites: list[int], levels: int
) -> Callable[[dict[str, Any]], Any]:
    """Return a function from the values of `names` in each compartment to V in the compartments `sites`."""
    cell, symbols = _create_cell(workload), {name.replace(".", "_"): name for name in names}
    cell.select(nodes=[0]).stimulate(jnp.full(workload.steps, workload.drive[0]), verbose=False)
    cell.select(nodes=sites).record("v", verbose=False)
    for symbol in symbols:
        cell.branch("all").comp("all").make_trainable(symbol, verbose=False)
    options = {"delta_t": workload.dt, "checkpoint_lengths": _get_checkpoint_lengths(workload, levels)}
    return lambda values: jaxley.integrate(
        cell, [{symbol: values[name]} for symbol, name in symbols.items()], **options
    )


def create_gradient_function(
    workload: Workload, names: Sequence[str], target: float, levels: int, pade: bool = False
) -> tuple[Any, tuple[Any, Any]]:
    """Return the jitted function of `prepare`, and its arguments."""
    cell = _create_cell(workload, pade)
    electrode = cell.select(nodes=[0])
    cell.select(nodes=[len(cell.nodes) - 1]).record("v", verbose=False)
    for name in names:
        (cell if workload.is_point else cell.branch("all")).make_trainable(name, verbose=False)
    lengths = _get_checkpoint_lengths(workload, levels)

    def loss(parameters: Any, drive: Any) -> Any:
        stimulus = electrode.data_stimulate(jnp.full(workload.steps, drive))
        v = jaxley.integrate(cell, parameters, data_stimuli=stimulus, delta_t=workload.dt, checkpoint_lengths=lengths)
        return jnp.mean((v - target) ** 2)

    member, is_batch = jax.value_and_grad(loss), workload.members > 1
    inputs = jax.tree.map(np.asarray, cell.get_parameters()), workload.drive if is_batch else workload.drive[0]
    return jax.jit(jax.vmap(member, in_axes=(None, 0)) if is_batch else member), inputs


def _compile(workload: Workload, names: Sequence[str], target: float, levels: int, folder: Path) -> None:
    function, inputs = create_gradient_function(workload, names, target, levels)
    compiled = function.lower(*inputs).compile()
    (folder / "program").write_bytes(pickle.dumps((serialize(compiled), inputs)))


def prepare(workload: Workload, names: Sequence[str], target: float, levels: int) -> Callable[[], tuple[Any, Any]]:
    """By `names` on each branch, with so many `levels` of checkpoints."""
    os.environ["XLA_FLAGS"] = XLA_FLAGS
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platform_name", "cpu")
    recipe = (workload, names, target, levels, jax.__version__, Path(__file__).read_text())
    folder = cached("jaxley", recipe, partial(_compile, workload, names, target, levels))
    program, inputs = pickle.loads((folder / "program").read_bytes())
    differentiate = deserialize_and_load(*program)
    return lambda: jax.block_until_ready(differentiate(*inputs))
