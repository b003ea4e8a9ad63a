"""The pictures of the README and the performance page."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks import accuracy, compare, scaling
from benchmarks.report import grouped, ratio

# Told apart with any kind of colour vision, and the same for a simulator in every picture.
COLOURS = {
    "hhcore": "#D55E00",
    "arbor": "#0072B2",
    "jaxley": "#009E73",
    "neuron": "#555555",
    "brian2": "#CC79A7",
}
MARKERS = "os^"


def _save(picture: Figure, path: Path) -> None:
    for axes in picture.axes:
        axes.spines[["top", "right"]].set_visible(False)
    picture.savefig(path, dpi=150)


def speed(timings: Sequence[compare.Timing], path: Path) -> None:
    """Bars on a linear scale, so that their lengths are the ratios."""
    rows = {workload: row for workload, row in compare.rows(timings).items() if compare.lead(row)}
    picture = Figure(figsize=(8, 1.1 + 0.65 * len(rows)), layout="constrained")
    axes = picture.subplots()
    limit = 10  # a longer bar is cut off; its label has the ratio
    for index, row in enumerate(rows.values()):
        leads = [found for ours in (compare.DEFAULT, compare.SECOND_ORDER) if (found := compare.lead(row, ours))]
        bars = [(ours, factor, f"hhcore, {ours.label.strip('`')}: {ratio(factor)}") for factor, ours, _ in leads]
        peer = leads[0][2]
        for position, (timing, length, text) in enumerate([*bars, (peer, 1, f"{peer.label} {peer.remark}".strip())]):
            opacity = 0.55 if timing.label == compare.SECOND_ORDER.label else 1
            y, colour = index + 0.28 * (position - 1), COLOURS[timing.package]
            axes.bar_label(
                axes.barh(y, min(length, limit), 0.26, color=colour, alpha=opacity), [text], padding=4, size=8
            )
    axes.set_yticks(range(len(rows)), [workload.replace("_", " ") for workload in rows])
    axes.invert_yaxis()
    axes.margins(x=0.28, y=0.02)
    axes.set_xlabel("speed on one core, as a multiple of the fastest peer's at dt 0.025 ms")
    _save(picture, path)


def time_to_accuracy(curves: Sequence[accuracy.Curve], path: Path) -> None:
    """Every stable run, joined in the order of its setting."""
    markers = {
        label: marker
        for own in grouped(curves, lambda curve: curve.package).values()
        for label, marker in zip(grouped(own, lambda curve: curve.label), cycle(MARKERS))
    }
    studies = grouped(curves, lambda curve: curve.workload)
    picture = Figure(figsize=(2 + 2.6 * len(studies), 5), layout="constrained")
    panels = picture.subplots(1, len(studies), squeeze=False)[0]
    lines = {}
    for axes, (workload, own) in zip(panels, studies.items(), strict=True):
        for curve in own:
            if curve.stable:
                _, seconds, errors = zip(*curve.stable, strict=True)
                style = {"marker": markers[curve.label], "markersize": 5, "color": COLOURS[curve.package]}
                [lines[curve.label]] = axes.loglog(seconds, errors, **style)
        for target in own[0].targets:
            axes.axhline(target, color="black", linewidth=0.6)
        axes.set(title=workload, xlabel="wall time on one core (s)")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    panels[0].set_ylabel("spike-time error (ms)")
    picture.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    _save(picture, path)


def growth(points: Sequence[scaling.Point], path: Path) -> None:
    picture = Figure(figsize=(10, 4), layout="constrained")
    cost, memory = picture.subplots(1, 2)
    for series, marker in zip(scaling.SERIES, MARKERS, strict=True):
        own = [point for point in points if point.series == series]
        sizes = [point.size for point in own]
        cost.semilogx(sizes, [point.nanoseconds for point in own], marker=marker, label=series)
        memory.semilogx(sizes, [point.megabytes for point in own], marker=marker)
    for axes, quantity in (
        (cost, "time per compartment-step (ns)"),
        (memory, "peak memory of the process (MB)"),
    ):
        axes.set(xlabel="members or compartments", ylabel=quantity)
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    picture.legend(loc="outside lower center", ncols=3, frameon=False)
    _save(picture, path)
