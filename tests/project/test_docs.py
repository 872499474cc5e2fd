"""The docs' examples and links, and that the reference is complete."""

import dataclasses
import importlib
import inspect
import os
import re
import sys
from pathlib import Path

import pytest

import ipi_petsc as ipi
from commands import ROOT, launcher, run
from ipi_petsc.cli.arguments import ALIASES
from ipi_petsc.cli.help import help_text
from ipi_petsc.cli.main import _COMMANDS, _OPTIONS
from ipi_petsc.cli.model_function import parameters_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    """Fenced blocks: ``python`` and ``sh`` are run, and one with a file name after its language is written there."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ipi_petsc.InputWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"python", "sh"} & {block[0] for block in blocks_of(page)}],
    ids=lambda page: page.name,
)
def test_examples_in_the_docs_run(page, capsys, monkeypatch):
    namespace, path = {}, f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    monkeypatch.syspath_prepend(Path.cwd())
    for language, name, text in blocks_of(page):
        if name:
            Path(name).write_text(text)
            importlib.invalidate_caches()
        elif language == "python":
            capsys.readouterr()
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "output":
            assert capsys.readouterr().out.split() == text.split() != []
        elif language == "sh":
            if "mpiexec" in text:
                launcher(2)
            result = run(["bash", "-ec", text], env={"PATH": path})
            assert result.returncode == 0 and "warning" not in result.stderr, text + result.stderr


def test_links_in_the_docs_lead_somewhere():
    links = [page.parent / target for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [link for link in links if not link.exists()] == []
    assert set(PAGES[1:]) <= {link.resolve() for link in links}


def test_the_reference_and_the_help_are_complete():
    reference, texts = (
        (ROOT / "docs/reference.md").read_text(),
        [help_text(command, None) for command in (None, *_COMMANDS)],
    )
    names = {*ipi.__all__, *ipi.gallery.__all__, *ipi.analysis.__all__} | set(inspect.signature(ipi.solve).parameters)
    for kind in (ipi.Solution, ipi.StepRecord, ipi.Progress, ipi.Evaluation, ipi.Simulation, ipi.analysis.Trial):
        names |= {field.name for field in dataclasses.fields(kind)}
    constructors = [name for name in dir(ipi.MDP) if name.startswith("from_")]
    for function in (ipi.MDP, *(getattr(ipi.MDP, name) for name in constructors)):
        names |= set(inspect.signature(function).parameters)
    names |= {*dir(ipi.gallery.forest()), *dir(ipi.Solution)}
    assert [name for name in names - {"mdp"} if name[0] != "_" and f"`{name}`" not in reference] == []
    of_models = {name for model in ipi.gallery.MODELS.values() for name in parameters_of(model)}
    assert [name for name in _OPTIONS - of_models if not re.search(f"`-?{name}`", reference)] == []
    assert [name for name in _OPTIONS if not re.search(rf"-{name}\b", " ".join(texts))] == []
    keywords = {*inspect.signature(ipi.solve).parameters, *inspect.signature(ipi.load).parameters}
    only_in_python = {"mdp", "petsc_options", "path", "comm", "progress"}
    assert [name for name in keywords - only_in_python if ALIASES.get(name, name) not in _OPTIONS] == []


def test_links_to_sections_lead_somewhere():
    def sections(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text())]
    assert [link for link in links if link[2] not in sections(link[0].parent / link[1] if link[1] else link[0])] == []
