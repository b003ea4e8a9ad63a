"""Published .mod files against NEURON's converged answers: `python -m benchmarks.published ANSWERS CHECKOUTS`.

ANSWERS holds clamp.json, cells.json and synapses.json. CHECKOUTS holds each repository that they name, as OWNER/NAME.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hhcore as hh

type Row = Mapping[str, Any]

SHARE = 0.01  # of the peak current, or of the range that a concentration covers
SPIKE_TIME = 0.1  # ms
DT = 0.001  # ms
REACH = {"clamp": 0.97, "cells": 1.0, "synapses": 0.9}  # the share of each list that must match

_QUANTITIES = {"e{}": "reversal", "{}i": "inside", "{}o": "outside"}


class Verdict(NamedTuple):
    what: str
    outcome: str  # "matches", "refused" or "differs"
    detail: str


def rows_of(answers: Path, kind: str) -> list[Row]:
    content = json.loads((answers / f"{kind}.json").read_text())
    return [{**content.get("protocol", {}), **row} for row in content["rows"]]


def _ions(names: Iterable[str], values: Mapping[str, float], is_fixed: Callable[[str], bool]) -> list[hh.Ion]:
    """From NEURON's names, such as ek and cai. A reversal that is not fixed is left to the files."""
    ions = []
    for ion in dict.fromkeys(names):
        own: dict[str, Any] = {field: values.get(name.format(ion)) for name, field in _QUANTITIES.items()}
        ions.append(hh.Ion(ion, **own | ({} if is_fixed(ion) else {"reversal": None})))
    return ions


def _leak(name: str, g: float, e: float, ion: str | None = None) -> hh.Channel:
    return hh.Channel(name, gbar=1000 * g, reversal=e, ion=ion)  # from S/cm²


def _share(found: Any, expected: Any, scale: float) -> float:
    return float(np.max(np.abs(found - np.array(expected))) / (scale or 1e-30))


def _sampled(result: hh.Result, name: str, times: Any) -> Any:
    return np.interp(times, result.t, result[name])


def clamp_error(row: Row, checkouts: Path) -> float:
    """As a share of what is allowed."""
    mechanism = hh.read_nmodl(checkouts / row["repo"] / row["path"], parameters=row["parameters"])
    drivers = [_leak(f"{ion}_driver", ion=ion, **driver) for ion, driver in row.get("driver", {}).items()]
    ions = _ions(mechanism.ions, row["ions"], lambda ion: f"e{ion}" not in row.get("nernst", ()))
    ions = [hh.Ion(**{**ion._arguments(), "valence": row.get("valence", {}).get(ion.name)}) for ion in ions]
    membrane = hh.Membrane([mechanism, *drivers], temperature=row["celsius"], ions=ions)
    cell = hh.Cell.cable(membrane, row["length_um"], row["diameter_um"], compartments=1)

    expected = {f"{mechanism.name}.current_density": 1000 * np.array(row["current"])} if "current" in row else {}
    for name, values in row.get("concentration", {}).items():
        expected[f"{name[:-1]}_ion.{_QUANTITIES['{}' + name[-1]]}"] = np.array(values)
    clamp = hh.VoltageClamp(hh.Steps((step["duration"], step["voltage"]) for step in row["steps"]))
    result = hh.simulate(
        cell, clamp, duration=row["sample_times"][-1], dt=DT, initial=row["v_init"], record=[*expected], every=0.1
    )
    scales = {name: np.ptp(x) if "_ion." in name else np.abs(x).max() for name, x in expected.items()}
    return max(_share(_sampled(result, n, row["sample_times"]), x, scales[n]) for n, x in expected.items()) / SHARE


def synapse_error(row: Row, checkouts: Path) -> float:
    receptor = hh.read_nmodl(checkouts / row["repo"] / row["path"], parameters=row["parameters"])
    cell = hh.Cell.point(hh.Membrane([], temperature=row["celsius"]), area=1000)
    synapse = hh.Synapse(row["event_times"], row["weight"], receptor=receptor, name="synapse")
    result = hh.simulate(
        cell,
        [hh.VoltageClamp(row["held_voltage"]), synapse],
        duration=row["sample_times"][-1],
        dt=0.005,
        initial=row["held_voltage"],
        record=["synapse.current"],
    )
    outward = -_sampled(result, "synapse.current", row["sample_times"])
    return _share(outward, row["current"], np.abs(row["current"]).max()) / SHARE


def cell_of(row: Row, checkouts: Path) -> hh.Cell:
    paths = [checkouts / row["repo"] / path for path in row["mod_paths"]]
    files = {hh.read_nmodl(path).name: path for path in paths}

    def membrane(section: Row) -> hh.Membrane:
        parts = [
            _leak(name, **values)
            if name == "pas"
            else hh.read_nmodl(files[name], parameters=row["globals"].get(name, {}) | values)
            for name, values in section["mechanisms"].items()
        ]
        ions = _ions(section["reversal"], section["ions"], lambda ion: section["reversal"][ion] == "fixed")
        return hh.Membrane(parts, cm=section["cm"], temperature=row["celsius"], ions=ions)

    sections = {f"section_{number}": section for number, section in enumerate(row["sections"])}
    columns = {key: [section[key] for section in sections.values()] for key in ("parent", "length", "diameter", "nseg")}
    return hh.Cell(
        hh.Morphology.from_branches(columns["parent"], columns["length"], columns["diameter"], regions=sections),
        {name: membrane(section) for name, section in sections.items()},
        ra={name: section["ra"] for name, section in sections.items()},
        compartments=columns["nseg"],
    )


def stepped(row: Row, cell: hh.Cell, amplitude: Any, **options: Any) -> hh.Result:
    """The row's run, with its step of current at another `amplitude` (nA)."""
    start = row["step"]["delay"]
    clamp = hh.CurrentClamp(hh.Step(amplitude, start, start + row["step"]["duration"]), at=0.5)
    fixed = {"duration": row["duration"], "initial": row["v_init"], "threshold": row["threshold"]}
    return hh.simulate(cell, clamp, at=0.5, record=(), **fixed | options)


def cell_error(row: Row, checkouts: Path) -> float:
    spikes = stepped(row, cell_of(row, checkouts), row["step"]["amplitude"], dt=DT).spikes
    return _share(spikes, row["spike_times"], SPIKE_TIME) if len(spikes) == len(row["spike_times"]) else np.inf


ERRORS = {"clamp": clamp_error, "cells": cell_error, "synapses": synapse_error}


def verdicts(kind: str, rows: Iterable[Row], checkouts: Path) -> Iterator[Verdict]:
    for row in rows:
        what = f"{row['repo']}/{row.get('path') or row['name']}"
        try:
            error = ERRORS[kind](row, checkouts)
        except hh.FormatError as refusal:
            yield Verdict(what, "refused", str(refusal).removeprefix(str(checkouts / what)).lstrip(",: "))
        except (hh.ModelError, hh.SimulationError) as failure:
            yield Verdict(what, "differs", str(failure))
        else:
            yield Verdict(what, "matches" if error <= 1 else "differs", f"{error:.2g} of the tolerance")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    parser.add_argument("answers", type=Path)
    parser.add_argument("checkouts", type=Path)
    parser.add_argument("--lists", nargs="+", choices=ERRORS, default=[*ERRORS])
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows whose repository or file has this text")
    parser.add_argument("--verbose", action="store_true", help="also list the rows that match")
    options = parser.parse_args()
    status = 0
    for kind in options.lists:
        rows = rows_of(options.answers, kind)
        rows = [row for row in rows if options.only in f"{row['repo']}/{row.get('path') or row['name']}"]
        if absent := sorted({row["repo"] for row in rows if not (options.checkouts / row["repo"]).is_dir()}):
            parser.error(f"{options.checkouts} lacks {', '.join(absent)}")
        counts = dict.fromkeys(("matches", "refused", "differs"), 0)
        for what, outcome, detail in verdicts(kind, rows, options.checkouts):
            counts[outcome] += 1
            if options.verbose or outcome != "matches":
                print(f"{what} {outcome}: {detail}", flush=True)
        print(
            f"{kind}: {counts['matches']} of {len(rows)} match, {counts['refused']} refused, {counts['differs']} differ"
        )
        status |= counts["differs"] > 0 or counts["matches"] < REACH[kind] * len(rows)
    return status


if __name__ == "__main__":
    sys.exit(main())
