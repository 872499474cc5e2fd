"""The layout, the docs' examples and the scripts."""

import ast
import json
import os
import re
import sys
from pathlib import Path

import pytest

from commands import ROOT, launcher, run

LAYERS = [
    ("errors", "version"),
    ("runtime", "kernels"),
    ("model",),
    ("graph",),
    ("solver",),
    ("gallery", "formats"),
    ("analysis",),
    ("cli",),
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_imports_run_only_downward():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "ipi_petsc").glob("*/**/*.py"):
        layer = path.relative_to(ROOT / "ipi_petsc").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ipi_petsc"):
                for imported in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert imported == layer or height[imported] < height[layer], f"{path} imports {imported}"


def test_the_rooms_of_the_solver_import_only_downward():
    rooms = ["linear", "outer", "methods", "methods.auto", "criteria"]

    def height(module):
        return max((i for i, room in enumerate(rooms) if f"{module}.".startswith(f"solver.{room}.")), default=-1)

    for path in (ROOT / "ipi_petsc/solver").glob("*/**/*.py"):
        own = height(".".join(path.relative_to(ROOT / "ipi_petsc").with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    imported = f"{node.module}.{alias.name}".removeprefix("ipi_petsc.")
                    assert height(imported) <= own, f"{path} imports {imported}"


def blocks_of(page):
    """Fenced blocks: ``python`` and ``sh`` are run, and one with a file name after its language is written there."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"python", "sh"} & {block[0] for block in blocks_of(page)}],
    ids=lambda page: page.name,
)
def test_examples_in_the_docs_run(page):
    namespace, path = {}, f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, name, text in blocks_of(page):
        if name:
            Path(name).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            if "mpiexec" in text:
                launcher(2)
            result = run(["bash", "-ec", text], env={"PATH": path})
            assert result.returncode == 0 and "warning" not in result.stderr, text + result.stderr


def test_links_in_the_docs_lead_somewhere():
    links = [page.parent / target for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [link for link in links if not link.exists()] == []
    assert set(PAGES[1:]) <= {link.resolve() for link in links}


def test_reproduction_in_quick_mode():
    result = run([sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick", "--output", "out"])
    assert result.returncode == 0, result.stderr
    assert len(list(Path("out").glob("*.png"))) == 7 and "iGMRES-PI" in Path("out/tables.md").read_text()


def test_benchmark_verifies_its_results():
    options = ["workloads", "bandwidth", "--only", "grid-0.999", "--peers", "--scale", "0.01", "--json", "r.json"]
    result = run([sys.executable, ROOT / "scripts/benchmark.py", *options])
    assert result.returncode == 0 and "GB/s" in result.stdout, result.stderr
    assert json.loads(Path("r.json").read_text())["races"][0]["results"]["ipi_petsc"]["error"] <= 1e-6
