"""Raw results as JSON, a file for each command, from which the tables and charts are made."""

import json
import platform
import re
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from benchmarks.isolation import REPOSITORY, Failed, run_command
from benchmarks.simulators import PACKAGES

FORMAT = 1


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    parts = [processor[1] if processor else platform.machine(), f"Python {platform.python_version()}"]
    for package in ("numpy", *PACKAGES):
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return ", ".join(parts)


def commit(checkout: Path) -> str:
    try:
        return run_command(["git", "describe", "--always", "--dirty"], checkout).strip()
    except Failed, FileNotFoundError:
        return "unknown"


@dataclass(frozen=True)
class Results[T]:
    """The records of one command. A record takes the place of an earlier one with the same key."""

    path: Path
    kind: Callable[..., T]  # a dataclass of plain values
    key: Callable[[T], Hashable]

    def _entries(self) -> list[dict[str, Any]]:
        if not self.path.exists():
            return []
        document = json.loads(self.path.read_text())
        if document["format"] != FORMAT:
            raise Failed(f"{self.path} has format {document['format']}, not {FORMAT}; delete it and measure again")
        return list(document["entries"])

    def load(self) -> list[T]:
        return [self.kind(**entry["record"]) for entry in self._entries()]

    def add(self, record: T) -> None:
        entries = {self.key(self.kind(**entry["record"])): entry for entry in self._entries()}
        origin = {"date": date.today().isoformat(), "commit": commit(REPOSITORY), "machine": machine()}
        entries[self.key(record)] = origin | {"record": asdict(record)}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".draft")
        draft.write_text(json.dumps({"format": FORMAT, "entries": list(entries.values())}) + "\n")
        draft.replace(self.path)
