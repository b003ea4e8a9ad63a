"""The public names, and the direction of imports."""

import ast
import graphlib
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hhcore as hh

PACKAGE = Path(hh.__file__).parent
LAYERS = [
    {"errors", "_version", "units"},
    {"_core"},
    {"formula"},
    {"description"},
    {"_equations", "_features"},
    {"_discretization"},
    {"_ir"},
    {"_methods"},
    {"_backends"},
    {"_steady"},
    {"simulation"},
    {"analysis"},
    {"fitting"},
    {"io"},
    {"_frameworks", "reference"},
    {"channels"},
    {"models", "plot"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
DOORS = (
    "plot",
    "save",
    "to_",
    "features",
    "gradient",
    "sensitivity",
)  # methods named so hand their object to a later layer, imported when called


def imports_of(path):
    """The dotted names, within the package, that a module imports outside its doors."""
    pending, folder = [ast.parse(path.read_text(encoding="utf-8"))], path.relative_to(PACKAGE).parts[:-1]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*folder[: len(folder) + 1 - node.level], *filter(None, (node.module or "").split("."))]
            yield from ([*base, alias.name] for alias in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "hhcore" not in ast.unparse(node), f"{path} must import relatively"
        elif not (isinstance(node, ast.FunctionDef) and node.name.startswith(DOORS)):
            pending += ast.iter_child_nodes(node)


def test_imports_point_only_to_earlier_layers():
    found = [(path.relative_to(PACKAGE), target) for path in PACKAGE.rglob("*.py") for target in imports_of(path)]
    assert len(found) > 500
    for path, target in found:
        own = path.parts[0].removesuffix(".py")
        assert target[0] == own or RANK[target[0]] < RANK[own], f"{path} imports {'.'.join(target)}"


def test_modules_import_one_another_without_cycles():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    paths = {parts[:-1] if parts[-1] == "__init__" else parts: path for parts, path in paths.items()}
    sorter = graphlib.TopologicalSorter()
    for module, path in paths.items():
        for target in map(tuple, imports_of(path)):
            imported = target if target in paths else target[:-1]
            if imported != module:  # a package imports its own compiled modules
                sorter.add(".".join(module), ".".join(imported))
    assert len(list(sorter.static_order())) > 200  # raises a CycleError that lists the modules


def test_the_reference_shares_neither_binding_nor_numerics_with_the_engine():
    shared = ("reference.", "errors.", "description.", "formula.expression.", "formula.parser.")
    shared += ("formula.singularities.regularize", "simulation.request.", "simulation.result.", "simulation.state.")
    shared += tuple(f"simulation.network.{module}." for module in ("request", "result", "state"))
    binding = tuple(f"description.{module}" for module in ("symbol_table", "chemistry", "contents", "kinetics"))
    for path in PACKAGE.glob("reference/*.py"):
        for target in map(".".join, imports_of(path)):
            assert target.startswith(shared), f"{path.name} imports {target}"
            assert not target.startswith(binding), f"{path.name} imports {target}"
        attributes = {node.attr for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Attribute)}
        assert attributes.isdisjoint({"_contents", "_symbol_table", "_surroundings", "_curves", "_fields"}), path.name


@pytest.mark.parametrize(
    "module", [hh, hh.models, hh.channels, hh.plot, hh.reference], ids=lambda module: module.__name__
)
def test_every_public_name_exists_and_is_documented(module):
    for name in set(module.__all__) - {"__version__"}:
        thing = getattr(module, name)
        assert thing.__doc__, name
        for attribute, member in vars(thing).items() if inspect.isclass(thing) else ():
            if not attribute.startswith("_") and (callable(member) or hasattr(member, "__get__")):
                assert member.__doc__, f"{name}.{attribute}"


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False, **options)


def test_a_first_run_prints_nothing_and_loads_no_heavy_library(tmp_path):
    code = (
        "import sys, hhcore as hh; hh.fi_curve(hh.models.squid(), [10], duration=10);"
        "assert not {'scipy', 'matplotlib', 'tqdm', 'morphio', 'distributed', 'jax', 'torch'} & set(sys.modules)"
    )
    done = python(code, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_kernel_set_can_be_chosen(tmp_path):
    def choose(name):
        return python(
            "import hhcore; print(hhcore.build_info()['simd'])",
            cwd=tmp_path,
            env=os.environ | {"HHCORE_SIMD": name},
        )

    assert choose("baseline").stdout == "baseline\n"
    assert choose("").stdout.strip() == hh.build_info()["available"][-1]
    assert "the kernel sets that run here are baseline" in choose("avx9000").stderr


def test_an_unbuilt_checkout_says_what_to_do(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "hhcore", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    assert "pip install -e ." in python("import hhcore", cwd=tmp_path).stderr
