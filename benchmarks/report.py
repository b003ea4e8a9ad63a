"""The pieces of what the commands print."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path


def progress(message: str) -> None:
    """On stderr, so that stdout holds nothing but Markdown."""
    print(message, file=sys.stderr, flush=True)


def figure(value: float) -> str:
    """Three significant digits, and never an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(value: float) -> str:
    return f"{value:.1f}×" if value >= 2 else f"{value:.2f}×"


def grouped[T](records: Iterable[T], key: Callable[[T], str]) -> dict[str, list[T]]:
    groups: dict[str, list[T]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def paste(markdown: str, page: Path, name: str) -> None:
    """Replaces what stands between `<!-- name -->` and `<!-- end -->`. A page may have no such place."""
    place = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    text = re.sub(place, lambda marks: f"{marks[1]}\n{markdown}\n{marks[2]}", page.read_text(), flags=re.S)
    draft = page.with_suffix(".draft")
    draft.write_text(text)
    draft.replace(page)
