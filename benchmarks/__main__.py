"""Measures hhcore and makes the tables and charts of the docs. Run it from the repository, on a quiet machine."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

from benchmarks import (
    accuracy,
    calls,
    channel_noise,
    charts,
    compare,
    costs,
    defaults,
    diffusion,
    equation_sizes,
    fits,
    frameworks,
    gradients,
    networks,
    neuron_cells,
    new_values,
    probes,
    report,
    scaling,
    thresholds,
    versus,
    workloads,
)
from benchmarks.circuits import CIRCUITS
from benchmarks.isolation import CACHE, REPOSITORY, Failed
from benchmarks.results import Results
from benchmarks.simulators import PACKAGES
from benchmarks.timing import RUNS

PAGE, IMAGES = REPOSITORY / "docs" / "performance.md", REPOSITORY / "docs" / "images"


def _chosen(known: Collection[str], options: Namespace) -> list[str]:
    if unknown := [name for name in options.workloads if name not in known]:
        sys.exit(f"No workload {', '.join(unknown)}, or no files for it. There are: {', '.join(known)}.")
    return list(options.workloads or known)


def _sized(workload: workloads.Workload, options: Namespace) -> workloads.Workload:
    return workload.reduced() if options.quick else workload


def _compare(options: Namespace) -> Iterable[compare.Timing]:
    known = workloads.catalogue(options.data)
    chosen = [_sized(known[name], options) for name in _chosen(known, options)]
    return compare.measure(chosen, options.only, *((1, 1) if options.quick else (RUNS, options.rounds)))


def _accuracy(options: Namespace) -> Iterable[accuracy.Curve]:
    known = accuracy.studies(options.data)
    studies = [known[name] for name in _chosen(known, options)]
    if options.quick:
        studies = [replace(study, workload=study.workload.reduced(), longest=study.longest / 5) for study in studies]
    return accuracy.measure(studies, options.only, 1 if options.quick else 3)


def _versus(options: Namespace) -> Iterable[versus.Pair]:
    known = workloads.catalogue(options.data)
    names = _chosen([*known, *versus.LATENCIES], options)
    chosen = [_sized(known[name], options) for name in names if name in known]
    return versus.measure(options.checkout.resolve(), chosen, [n for n in names if n not in known], options.quick)


def _scaling(options: Namespace) -> Iterable[scaling.Point]:
    return scaling.measure(options.quick)


def _costs(options: Namespace) -> Iterable[costs.Outcome]:
    known = costs.catalogue(options.data.resolve(), options.quick)
    chosen = [cost for cost in known if any(text in cost.what for text in options.matching or [""])]
    return costs.measure(chosen or sys.exit(f"No row contains {' or '.join(options.matching)}."))


def _gradients(options: Namespace) -> Iterable[gradients.Cost]:
    chosen = [_sized(gradients.WORKLOADS[name], options) for name in _chosen(gradients.WORKLOADS, options)]
    return gradients.measure(chosen, options.only, 1 if options.quick else gradients.MAX_RUNS)


def _fits(options: Namespace) -> Iterable[fits.Attempt]:
    return fits.measure(_chosen(fits.GOALS, options), 1 if options.quick else options.seeds, options.data.resolve())


@dataclass(frozen=True)
class Command:
    purpose: str
    measure: Callable[[Namespace], Iterable[Any]]
    record: type
    key: tuple[str, ...]  # the fields that tell its records apart
    markdown: Callable[[Sequence[Any]], str]
    problems: Callable[[Sequence[Any]], Iterable[str]] = lambda records: ()
    chart: tuple[str, Callable[[Sequence[Any], Path], None]] | None = None


COMMANDS = {
    "compare": Command(
        "speed beside Arbor, Jaxley, NEURON and Brian2",
        _compare,
        compare.Timing,
        ("workload", "label"),
        compare.markdown,
        compare.problems,
        ("speed.png", charts.speed),
    ),
    "accuracy": Command(
        "spike-time error against wall time",
        _accuracy,
        accuracy.Curve,
        ("workload", "label"),
        accuracy.markdown,
        accuracy.problems,
        ("accuracy.png", charts.time_to_accuracy),
    ),
    "defaults": Command(
        "the default numerics beside a fixed step",
        lambda options: defaults.measure(options.data / "nmodl", options.checkouts),
        defaults.Comparison,
        ("model",),
        defaults.markdown,
        defaults.problems,
    ),
    "new-values": Command(
        "calls with a new parameter value",
        lambda options: new_values.measure(options.checkouts),
        new_values.Comparison,
        ("call",),
        new_values.markdown,
    ),
    "neuron-cells": Command(
        "published cells copied from NEURON, beside NEURON and CoreNEURON at equal error",
        lambda options: neuron_cells.measure(options.data, options.checkouts, options.matching, options.quick),
        neuron_cells.Outcome,
        ("name",),
        neuron_cells.format_markdown,
        neuron_cells.find_problems,
    ),
    "versus": Command("speed beside another built checkout", _versus, versus.Pair, ("what",), versus.markdown),
    "scaling": Command(
        "time and memory against size",
        _scaling,
        scaling.Point,
        ("series", "size"),
        scaling.markdown,
        chart=("scaling.png", charts.growth),
    ),
    "equation-scaling": Command(
        "set-up and stepping time against the number of states, channels, buffers and clamps",
        lambda _: equation_sizes.measure(),
        equation_sizes.Growth,
        ("series",),
        equation_sizes.markdown,
    ),
    "costs": Command("what single features cost", _costs, costs.Outcome, ("what",), costs.markdown, costs.problems),
    "calls": Command(
        "every public call and command, on a small and a large input",
        lambda options: calls.measure(options.matching, options.quick),
        calls.Timing,
        ("title",),
        calls.format_markdown,
        calls.find_problems,
    ),
    "gradients": Command(
        "a loss and its gradient, beside Jaxley",
        _gradients,
        gradients.Cost,
        ("workload", "package", "setting"),
        gradients.markdown,
        gradients.problems,
    ),
    "frameworks": Command(
        "gradients through JAX and PyTorch, and an Optax loop beside Jaxley",
        lambda options: frameworks.measure(options.quick),
        frameworks.Timing,
        ("task", "contender"),
        frameworks.markdown,
        frameworks.problems,
    ),
    "thresholds": Command(
        "the thresholds of 64 MRG fibres, beside NEURON and Dendra",
        lambda options: thresholds.measure(options.quick),
        thresholds.Timing,
        ("contender",),
        thresholds.markdown,
        thresholds.problems,
    ),
    "probes": Command(
        "a cable with 32 electrodes, beside Arbor and NEURON with LFPykit",
        lambda options: probes.measure(options.quick),
        probes.Timing,
        ("contender",),
        probes.markdown,
        probes.problems,
    ),
    "diffusion": Command(
        "a diffusing ion on a tree, beside Arbor",
        lambda options: diffusion.measure(options.quick),
        diffusion.Timing,
        ("contender", "has_diffusion"),
        diffusion.format_markdown,
        diffusion.find_problems,
    ),
    "channel-noise": Command(
        "stochastic channels, beside NEURON",
        lambda options: channel_noise.measure(options.quick),
        channel_noise.Timing,
        ("simulator", "channel_count"),
        channel_noise.format_markdown,
    ),
    "fits": Command("fits, beside Myokit with PINTS", _fits, fits.Attempt, ("problem", "seed"), fits.markdown),
    "networks": Command(
        "networks beside Brian2 and Arbor",
        lambda options: networks.measure(_chosen(CIRCUITS, options), options.only, options.quick),
        networks.Timing,
        ("workload", "label"),
        networks.markdown,
        networks.problems,
    ),
    "network-costs": Command(
        "networks against their size, threads and MPI ranks",
        lambda options: networks.measure_costs(options.matching, options.quick),
        networks.Cost,
        ("what",),
        networks.costs_markdown,
    ),
}


def _results(name: str, options: Namespace) -> Results[Any]:
    folder = options.results or CACHE / "results"
    path = folder / f"{name}{'-quick' * options.quick}.json"
    return Results(path, COMMANDS[name].record, attrgetter(*COMMANDS[name].key))


def _report(name: str, options: Namespace) -> list[str]:
    """Prints all that is stored for a command, and returns what is wrong with it."""
    command = COMMANDS[name]
    if not (records := _results(name, options).load()):
        return []
    markdown, problems = command.markdown(records), list(command.problems(records))
    print(f"{name}{' (reduced trial)' * options.quick}: {command.purpose}\n\n{markdown}")
    if options.write and not problems:
        if command.chart:
            image, draw = command.chart
            draw(records, IMAGES / image)
            markdown += f"\n![Chart of {command.purpose}]({IMAGES.name}/{image})\n"
        report.paste(markdown, PAGE, name)
    return problems


def _parser() -> ArgumentParser:
    parser = ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.set_defaults(write=False)
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    purposes = {name: command.purpose for name, command in COMMANDS.items()}
    purposes["report"] = "the tables of all stored results, without measuring"
    each = {name: commands.add_parser(name, help=purpose, description=purpose) for name, purpose in purposes.items()}
    for name, added in each.items():
        exclusive = added.add_mutually_exclusive_group()
        exclusive.add_argument("--quick", action="store_true", help="a reduced trial, whose numbers mean little")
        added.add_argument("--results", type=Path, metavar="FOLDER", help=f"of the JSON files ({CACHE / 'results'})")
        if name == "report":
            exclusive.add_argument("--write", action="store_true", help="put the tables and charts into docs/")
    for name in ("defaults", "new-values", "neuron-cells"):
        each[name].add_argument("--checkouts", type=Path, help="holds the published cells' repositories")
    each["versus"].add_argument("checkout", type=Path)
    for name in ("calls", "costs", "network-costs", "neuron-cells"):
        each[name].add_argument("matching", nargs="*", help="only the rows that contain one of these texts")
    each["compare"].add_argument("--rounds", type=int, default=4, help="turns that each simulator gets")
    each["fits"].add_argument("--seeds", type=int, default=10, help="how many of them for each problem")
    for name in ("compare", "accuracy", "versus", "gradients", "fits", "networks"):
        each[name].add_argument("workloads", nargs="*", metavar="workload", help="all by default")
    for name in ("compare", "accuracy", "gradients", "networks"):
        each[name].add_argument("--only", nargs="+", choices=PACKAGES, default=PACKAGES, help="these simulators")
    for name in ("compare", "accuracy", "defaults", "versus", "costs", "fits", "neuron-cells"):
        each[name].add_argument("--data", type=Path, default=workloads.DEFAULT_DATA, help="holds swc/, neuroml/, herg/")
    return parser


def main() -> None:
    options = _parser().parse_args()
    names = list(COMMANDS) if options.command == "report" else [options.command]
    try:
        if options.command in COMMANDS:
            results = _results(options.command, options)
            for record in COMMANDS[options.command].measure(options):
                results.add(record)  # at once, so that an interrupted command loses nothing
        problems = [problem for name in names for problem in _report(name, options)]
    except Failed as failure:
        problems = [str(failure)]
    if problems:
        sys.exit("\n".join(f"FAILED: {problem}" for problem in problems))


if __name__ == "__main__":
    main()
