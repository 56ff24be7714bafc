import ast
import collections
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fbjax as fb

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"basics"},
    {"kernels"},
    {"linear"},
    {"processes", "transport"},
    {"trees"},
    {"traversal"},
    {"quantizers"},
    {"lattices"},
    {"distances"},
    {"reduction"},
    {"api", "bounds"},
    {"inventory"},
    {"sweeps"},
    {"reading"},
    {"handover", "forecasting"},
    {"programs"},
    {"plots"},
    {"reports"},
    {"cli"},
    {"__main__"},
]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text("utf-8")
]


def test_imports_point_one_way_and_form_no_cycle():
    files = {
        ".".join(f.relative_to(ROOT).with_suffix("").parts): f
        for f in (ROOT / "fbjax").rglob("*.py")
    }
    graph = {}
    for module, file in files.items():
        found = [
            node
            for node in ast.walk(ast.parse(file.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        names = {
            name
            for node in found
            for alias in node.names
            for name in (node.module, f"{node.module}.{alias.name}")
        }
        graph[module] = names & files.keys()
    graphlib.TopologicalSorter(graph).prepare()
    layer = {package: height for height, packages in enumerate(LAYERS) for package in packages}
    del graph["fbjax.__init__"]
    for module, imported in graph.items():
        for other in imported:
            ours, theirs = module.split(".")[1], other.split(".")[1]
            assert ours == theirs or layer[theirs] < layer[ours], f"{module} imports {other}"


def test_no_folder_holds_more_than_15_modules():
    counts = collections.Counter(file.parent for file in (ROOT / "fbjax").rglob("*.py"))
    assert max(counts.values()) <= 15, counts.most_common(1)


def test_every_public_name_loads_and_is_listed():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for name in [*fb.__all__, *fb.bounds.__all__, *fb.inventory.__all__]:
        assert re.search(rf"[`.]{name}\b", reference), name
    assert all(getattr(fb, name).__doc__ for name in fb.__all__)


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values)\nfrom fbjax import *\nassert "
        "before == dict(jax.config.values)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(example, page.name, "exec"), names)
