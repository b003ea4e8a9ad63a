"""For `mkdocs build`: a page made from the docstrings, and no links to files that the site lacks."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import hhcore

_ARGUMENT = re.compile(r"(?<=\.\n)\n?(\w+(?:, \w+)*): ")  # begins a line of a docstring, after a sentence


def on_files(files: Any, config: Any) -> Any:
    entries = (entry for name in hhcore.__all__ if name != "__version__" for entry in _entries(hhcore, name, 2))
    page = "\n\n".join(["# Every name", inspect.cleandoc(hhcore.__doc__), *entries])
    files.append(File.generated(config, "docstrings.md", content=page))
    return files


def on_page_markdown(markdown: str, page: Any, config: Any, files: Any) -> str:
    docs = Path(config.docs_dir)

    def kept(link: re.Match[str]) -> str:
        target = (docs / page.file.src_uri).parent / link[2]
        return link[0] if target.resolve().is_relative_to(docs.resolve()) else link[1]

    return re.sub(r"\[([^\]]*)\]\((\.\./[^)]*)\)", kept, markdown)


def _entries(owner: object, name: str, level: int, prefix: str = "") -> Iterator[str]:
    thing = getattr(owner, name)
    yield f"{'#' * level} {prefix}{name}"
    if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        yield f"```python\n{name}{_without_types(inspect.signature(thing))}\n```"
    yield _ARGUMENT.sub(r"\n- `\1`: ", inspect.getdoc(thing) or "")
    for member in _members(thing):
        yield from _entries(thing, member, level + 1, f"{prefix}{name}.")


def _members(thing: object) -> list[str]:
    if inspect.ismodule(thing):
        return list(getattr(thing, "__all__", ()))
    own = vars(thing).items() if inspect.isclass(thing) else ()
    # A descriptor that only instances can read, such as `Result.state`, is described in the docstring of its class.
    return [name for name, member in own if name[0] != "_" and hasattr(member, "__get__") and hasattr(thing, name)]


def _without_types(signature: inspect.Signature) -> inspect.Signature:
    shown = (x for name, x in signature.parameters.items() if name != "self" and name[0] != "_")
    return inspect.Signature([argument.replace(annotation=argument.empty) for argument in shown])
