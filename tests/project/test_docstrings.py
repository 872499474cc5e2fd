"""``help()`` is a manual: every public name has a numpydoc docstring, whose examples run."""

import dataclasses
import doctest
import inspect
import re
import signal

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.model.spaces.space import StateSpace


def public_objects():
    found = {"StateSpace.index": StateSpace.index, "StateSpace.coordinates": StateSpace.coordinates}
    for module in (ipi, ipi.gallery, ipi.analysis):
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                found[name] = item
            if inspect.isclass(item):
                own = dir(item) if item is ipi.MDP else vars(item)
                members = {f"{name}.{key}": getattr(item, key) for key in own if key[0] != "_"}
                found |= {key: member for key, member in members.items() if inspect.isroutine(member)}
    return found


PUBLIC = public_objects()


def names_in(section, text):
    """Those that the unindented lines of a section introduce."""
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text, re.MULTILINE | re.DOTALL)
    heads = [line.partition(" : ")[0] for line in body[1].splitlines() if line[:1].strip()] if body else []
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_its_sections(name):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if dataclasses.is_dataclass(item):
        fields = {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
        documented = [names_in("Attributes", inspect.getdoc(kind)) for kind in item.__mro__]
        assert set().union(*documented) == fields
    elif inspect.isroutine(item) or item is ipi.MDP:
        signature = inspect.signature(item)
        assert names_in("Parameters", text) == set(signature.parameters) - {"self"}
        assert bool(names_in("Returns", text)) == (signature.return_annotation is not None)
    assert "\nExamples\n--------\n" in text


def test_properties_say_what_they_are():
    properties = [
        item for kind in (ipi.MDP, ipi.Solution) for item in vars(kind).values() if isinstance(item, property)
    ]
    assert properties and all(item.__doc__ for item in properties)


@pytest.fixture
def ctrl_c_as_in_a_terminal():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, ctrl_c_as_in_a_terminal):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"ipi": ipi, "np": np}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(examples)
    assert attempted and not failed
