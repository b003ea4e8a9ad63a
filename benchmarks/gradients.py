"""The cost of a loss and its gradient, beside Jaxley."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.isolation import Unavailable, isolated
from benchmarks.report import figure, grouped, progress, ratio, table
from benchmarks.scaling import peak_megabytes
from benchmarks.simulators import require
from benchmarks.timing import best_seconds
from benchmarks.workloads import SINGLE, TREE, Workload, sweep

NAMES = ("na.gbar", "k.gbar", "leak.gbar")
TARGET = -60.0  # mV
WORKLOADS = {
    workload.name: replace(workload, duration=100.0, record_v=True)
    for workload in (SINGLE, replace(sweep(256), name="256_points"), TREE)
} | {"single_10_s": replace(SINGLE, name="single_10_s", duration=10_000.0, record_v=True)}
COMPILED = "compile_model"  # CompiledModel.gradient with second_order; the other settings are methods of hh.gradient
SETTINGS = ("backward_euler", "second_order", COMPILED)
MAX_RUNS = 100  # of a short call; `best_seconds` stops after a second
CHECKPOINTS = (1, 2, 3)  # levels of nested checkpoints for Jaxley; 1 is none

Differentiate = Callable[[], tuple[Any, Any]]  # gives each member's loss, and the derivatives


@dataclass(frozen=True)
class Cost:
    workload: str
    package: str
    setting: str
    nanoseconds: float  # for each compartment-step
    megabytes: float  # the process's peak
    loss: float  # the mean of the members'


def _prepare_hhcore(workload: Workload, setting: str) -> Differentiate:
    import hhcore as hh
    from benchmarks.simulators.hhcore import arguments

    keywords = arguments(workload)
    keywords |= {"method": "second_order" if setting == COMPILED else setting, "parameters": NAMES}
    model = keywords.pop("model")

    def scale_values(factor: float) -> dict[str, Any]:
        values: dict[str, Any] = {name: factor * model.parameters[name] for name in NAMES}
        if not workload.is_point:  # the derivative for a branch is the sum of those for its compartments
            values = {name: hh.PerCompartment(np.full(workload.compartments, x)) for name, x in values.items()}
        return values

    values = [scale_values(1 + 1e-9 * call) for call in range(MAX_RUNS + 1)]  # as in a search, each call has new values
    if setting == COMPILED:
        compiled = hh.compile_model(model, **keywords)
        return lambda: compiled.gradient(values.pop(), target=TARGET)
    models = [model.replace(changes) for changes in values]
    return lambda: hh.gradient(models.pop(), **keywords, target=TARGET)


def _prepare_jaxley(workload: Workload, levels: int) -> Differentiate:
    from benchmarks.simulators.jaxley_gradient import prepare

    return prepare(workload, [name.replace(".", "_") for name in NAMES], TARGET, levels)


def _measure_in_process(prepare_call: Callable[[], Differentiate], runs: int) -> tuple[float, float, float]:
    differentiate = prepare_call()
    loss = float(np.mean(differentiate()[0]))
    [best] = best_seconds(differentiate, runs=runs)
    return best, peak_megabytes(), loss


def _compile(prepare_call: Callable[[], Differentiate]) -> None:
    prepare_call()


def measure(workloads: Sequence[Workload], packages: Sequence[str], runs: int) -> Iterator[Cost]:
    for workload in workloads:
        contenders = [("hhcore", setting, partial(_prepare_hhcore, workload, setting)) for setting in SETTINGS]
        contenders += [("jaxley", f"{n} levels", partial(_prepare_jaxley, workload, n)) for n in CHECKPOINTS]
        for package, setting, prepare_call in (contender for contender in contenders if contender[0] in packages):
            try:
                require(package)
            except Unavailable:
                continue
            if package == "jaxley":
                isolated(
                    partial(_compile, prepare_call)
                )  # in another process, so that the compiler's memory does not count
            seconds, megabytes, loss = isolated(partial(_measure_in_process, prepare_call, runs))
            progress(f"{workload.name}, {package}, {setting}: {figure(workload.nanoseconds(seconds))} ns")
            yield Cost(workload.name, package, setting, workload.nanoseconds(seconds), megabytes, loss)


def _find_fastest(costs: Sequence[Cost], package: str, setting: str = "") -> Cost | None:
    matching = [cost for cost in costs if cost.package == package and setting in cost.setting]
    return min(matching, key=lambda cost: cost.nanoseconds, default=None)


def markdown(costs: Sequence[Cost]) -> str:
    rows = []
    for name, workload_costs in grouped(costs, lambda cost: cost.workload).items():
        ours = [_find_fastest(workload_costs, "hhcore", setting) for setting in SETTINGS]
        jaxley = _find_fastest(workload_costs, "jaxley")
        cells = [f"{figure(x.nanoseconds)} ns, {x.megabytes:.0f} MB" if x else "-" for x in (*ours, jaxley)]
        ratios = [ratio(jaxley.nanoseconds / x.nanoseconds) if x and jaxley else "-" for x in ours[1:]]
        rows.append([f"`{name}`", *cells, *ratios])
    titles = [f"`{setting}`" for setting in SETTINGS]
    return table(["workload", *titles, "Jaxley", *(f"Jaxley / {title}" for title in titles[1:])], rows)


def problems(costs: Sequence[Cost]) -> Iterator[str]:
    """The methods differ, but their losses must agree within 10%."""
    for name, workload_costs in grouped(costs, lambda cost: cost.workload).items():
        losses = [cost.loss for cost in workload_costs]
        if not max(losses) < 1.1 * min(losses):
            yield f"{name}: the losses range from {min(losses):g} to {max(losses):g}"
