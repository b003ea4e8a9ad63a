"""The kernels' included files share one namespace, so these tests check the names that each declares that it uses."""

import enum
import re
from pathlib import Path

import numpy as np
import pytest

import hhcore as hh
from hhcore._core import kernels, records

CORE = Path(__file__).parents[2] / "hhcore" / "_core"
INCLUDED = re.findall(r'^include "(.*)"', (CORE / "kernels.pxi").read_text(encoding="utf-8"), re.MULTILINE)
SOURCES = {name: (CORE / name).read_text(encoding="utf-8") for name in INCLUDED}
CIMPORT = re.compile(r"^from (\S+) cimport (\([^)]*\)|.*)", re.MULTILINE)
INCLUDE_IMPORT = re.compile(r"^# from (\w+\.pxi): (.*)", re.MULTILINE)


def strip_to_code(source):
    return CIMPORT.sub("", re.sub(r'"""(?s:.*?)"""|"[^"\n]*"|#.*', "", source))


def find_listed_names(pattern, source):
    return {name: origin for origin, names in pattern.findall(source) for name in re.findall(r"\w+|\*", names)}


def find_defined_names(source):
    code = strip_to_code(source)
    names = re.findall(r"^cp?def (?:struct|enum|class) (\w+)", code, re.MULTILINE)
    names += re.findall(r"^cp?def [\w *]*?(\w+)(?:\(| =)", code, re.MULTILINE)
    for block in re.findall(r"^cdef (?:enum|extern).*\n((?: .*\n)+)", code, re.MULTILINE):
        names += re.findall(r"^ +(?:\w+ )?(\w+) *(?:[(=]|$)", block, re.MULTILINE)
    return set(names)


def find_used_names(source):
    """Return all identifiers except attributes, local variables and arguments."""
    code = strip_to_code(source)
    names = set(re.findall(r"(?<![\w.])[A-Za-z_]\w*", code))
    declarations = re.findall(r"^ +cdef .*|^cp?def [^(\n]*(?:\([^)]*\))", code, re.MULTILINE)
    variables = re.findall(r"(?:[\w*] |, )([a-z_]\w*)(?=[,)\[]| =| *$)", "\n".join(declarations), re.MULTILINE)
    return (names - set(variables)) | set(re.findall(r"(?<![\w.])(\w+)[(.*]", code)) & names


@pytest.mark.parametrize("name", SOURCES)
def test_included_file_lists_exactly_the_names_it_uses(name):
    source = SOURCES[name]
    foreign = find_used_names(source) - find_defined_names(source)
    defining_files = {symbol: other for other, text in SOURCES.items() for symbol in find_defined_names(text)}
    assert find_listed_names(INCLUDE_IMPORT, source) == {
        symbol: defining_files[symbol] for symbol in foreign & defining_files.keys()
    }
    cimported_anywhere = {symbol for text in SOURCES.values() for symbol in find_listed_names(CIMPORT, text)}
    assert find_listed_names(CIMPORT, source).keys() == foreign & cimported_anywhere


def test_kernels_handle_every_enum_member():
    code = "".join(map(strip_to_code, SOURCES.values()))
    kinds = [kind for kind in records.get_declarations().values() if isinstance(kind, enum.EnumType)]
    assert records.Opcode in kinds
    for member in (member for kind in kinds for member in kind):
        assert re.search(rf"[=!]= {type(member).__name__}\.{member.name}\b", code), member


@pytest.mark.parametrize(("part", "array"), [("layout", "instructions"), ("stimulus", "terms"), ("layout", "actions")])
@pytest.mark.parametrize("number", [-1, 1000])
def test_binding_rejects_undefined_enum_value(part, array, number):
    batch = hh.Simulation(hh.models.squid(), hh.CurrentDensity(1))._batch
    job = batch.create_job(batch.create_recorder(1, (), None, None))
    corrupted = np.append(number, getattr(getattr(job, part), array)[1:])
    job = job._replace(**{part: getattr(job, part)._replace(**{array: corrupted})})
    with pytest.raises(ValueError, match=f"one of the {array} has an unknown"):
        kernels.Stepper(job.layout, job.stimulus, job.batch, job.allocate_samples()[0])
