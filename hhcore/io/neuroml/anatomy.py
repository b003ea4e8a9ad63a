"""Names for the parts of a cell, from the conventions of the tools that write NeuroML."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ...formula.printer import make_unique_name
from .segments import Segments, coincide

# A group's id, or its term in the Gene Ontology. Earlier entries claim their segments first.
_PARTS = {
    "soma": re.compile(r"soma(_group|tic)?|GO:0043025", re.IGNORECASE),
    "axon": re.compile(r"axon(_group|al)?|GO:0030424", re.IGNORECASE),
    "apical": re.compile(r"apic(al)?(_dend(rite)?s?)?(_group)?", re.IGNORECASE),
    "basal": re.compile(r"dend|basal(_dend(rite)?s?)?(_group)?", re.IGNORECASE),
    "dendrite": re.compile(r"dendrite_group|GO:0030425", re.IGNORECASE),
}
_UNNAMED = "neurite"


class RegionHint(NamedTuple):
    """What a region could be named after."""

    part: str
    groups: Sequence[str]  # those that give it a property, smallest first


def parts_of(segments: Segments) -> dict[int, str]:
    """The part of the cell to which each segment belongs."""
    parts: dict[int, str] = {}
    for part, pattern in _PARTS.items():
        for name, group in segments.groups.items():
            if pattern.fullmatch(name) or pattern.fullmatch(group.get("neuroLexId")):
                parts = dict.fromkeys(segments.members(name, group), part) | parts
    root = segments.by_id[segments.root]
    if "soma" not in parts.values() and (
        "soma" in segments.root_name.lower() or coincide(root.proximal, root.distal) or len(segments.by_id) == 1
    ):
        parts[segments.root] = "soma"
    return dict.fromkeys(segments.by_id, _UNNAMED) | parts


def region_names(hints: Sequence[RegionHint], has_soma: bool) -> list[str]:
    """A name for each region: its part where it has that to itself, and otherwise its smallest group.

    Only the first region of the soma is called "soma", and only if `has_soma`.
    """
    sharing = Counter(hint.part for hint in hints)
    taken = {"all", "soma"}
    names: list[str] = []
    for part, groups in hints:
        if part == "soma" and has_soma and "soma" not in names:
            names.append(part)
        else:
            has_own = sharing[part] == 1 and part not in (_UNNAMED, "soma")
            names.append(make_unique_name(part if has_own or not groups else groups[0], taken))
            taken.add(names[-1])
    return names
