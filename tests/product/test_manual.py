"""The examples in the README, the docs and examples/ all run."""

import importlib.util
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import hhcore as hh
from hhcore.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
HAY = "neuroml/hay2011_l5pc/neuroConstruct/generatedNeuroML2"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|sh)")], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, request):
    if page.name == "published.md":
        shutil.copytree(request.getfixturevalue("data") / HAY, ".", dirs_exist_ok=True)
    if page.name == "neuron.md":  # NEURON's state is global, so it gets a process of its own
        if not importlib.util.find_spec("neuron"):
            pytest.skip("needs NEURON")
        subprocess.run([sys.executable, "-c", "".join(blocks(page, "python"))], check=True)
        return
    names = {"__name__": "page"}
    for block in blocks(page, "python"):
        for library in re.findall(r"^(?:import|from) (jax|optax|torch|sbi)\b", block, re.M):
            pytest.importorskip(library)
        block = block.replace("100_000", "300") if page.name == "population.md" else block  # the number of models
        exec(compile(block, str(page), "exec"), names)
    for command in re.findall(r"(?:^|bin/)hhcore (.*)", "".join(blocks(page, "sh")), re.M):
        assert main(shlex.split(command, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_on_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+|[\w./-]+/)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_an_example_makes_its_figure(script):
    runpy.run_path(str(script), run_name="__main__")
    assert plt.imread(f"{script.stem}.png").std() > 0.01


def test_the_interface_page_lists_every_public_name():
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in hh.__all__ if not re.search(rf"`{name}\b", page)] == []
