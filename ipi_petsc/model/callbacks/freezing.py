"""A user's function that goes on seeing its variables as they were when the model was made.

A model that keeps a function calls it long after a loop or a notebook has moved on. So the function is rebuilt on
copies of what it reads: its closure, its globals, its defaults, its object, the user's modules of parameters, and the
same for the functions among them. What the function itself writes to, such as a counter or a cache, stays shared with
the user. So does what cannot be copied, such as a library's object. ``KeptAnswers`` is the guard for that,
and for a stored model ``warn_if_chances_changed``.
"""

import argparse
import copy
import dis
import enum
import functools
import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.runtime.user_faults import is_library_file

_ATOMS = (int, float, str, bool, bytes, complex, type(None), range)
_MOST_COPIED = 1 / 16  # of the memory, for one array
_MOST_WATCHED = 4096  # entries of an array that may be a counter


def frozen(function: Any, copies_objects: bool = True) -> Any:
    """Anything but a function comes back as it is."""
    is_ours = str(getattr(function, "__module__", "")).startswith("ipi_petsc.")
    return _Frozen(function, copies_objects) if callable(function) and not is_ours else function


def origin_of(function: Any) -> str:
    """The same for the functions that one piece of code makes, whatever their variables hold."""
    while isinstance(function, _Frozen | functools.partial | MethodType | np.vectorize):
        function = next(getattr(function, name) for name in ("func", "__func__", "pyfunc") if hasattr(function, name))
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return repr((code.co_filename, code.co_firstlineno, code.co_varnames, code.co_code)) if code else ""


@contextmanager
def drawing_nothing(functions: Sequence[Any]) -> Iterator[Callable[[], bool]]:
    """For trial calls, which must not use up the random numbers that a seeded model is to be made from.

    The generators that these functions can reach are put back afterwards. It yields a test of whether they drew any.
    """
    reader = _Reader(set(), copies_objects=True)
    for function in functions:
        reader.twin_of(function)
    generators: list[Any] = [random, np.random]  # the modules stand for their own
    for item, _ in reader._seen:
        owner = getattr(item, "__self__", item) if callable(item) else item  # of a method, such as rng.normal
        owner = owner.bit_generator if isinstance(owner, np.random.Generator) else owner
        if isinstance(owner, np.random.BitGenerator | np.random.RandomState) or type(owner) is random.Random:
            generators.append(owner)
    before = list(map(_state_of, generators))
    try:
        yield lambda: pickle.dumps(list(map(_state_of, generators))) != pickle.dumps(before)
    finally:
        for generator, state in zip(generators, before, strict=True):
            if isinstance(generator, np.random.BitGenerator):
                generator.state = state
            elif hasattr(generator, "set_state"):
                generator.set_state(state)
            else:
                generator.setstate(state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    return generator.get_state() if hasattr(generator, "get_state") else generator.getstate()


class _Frozen:
    """The first call, which the model's constructor makes, goes to the function itself and shows what it writes to."""

    def __init__(self, function: Callable[..., Any], copies_objects: bool) -> None:
        self.func = function
        self._copier: _Copier | None = _Copier(set(), copies_objects)
        self._twin = self._copier.twin_of(function)

    def __call__(self, *arguments: Any) -> Any:
        if self._copier is None:
            return self.func(*arguments)
        returned = self.func(*arguments)
        copier = self._copier
        if written := copier.written():
            self._twin = _Copier(written, copier.copies_objects).twin_of(self.func)
        self.func = self._twin
        self._copier = None
        return returned

    def __getstate__(self) -> dict[str, Any]:
        return {"func": self._twin, "_twin": self._twin, "_copier": None}


class _Globals(dict[str, Any]):
    """A name that the code does not spell out, or that is defined only later, is looked up in the module."""

    def __init__(self, live: dict[str, Any]) -> None:
        super().__init__({name: live[name] for name in ("__builtins__", "__name__", "__package__") if name in live})
        self._live = live

    def __missing__(self, name: str) -> Any:
        return self._live[name]


class _Parameters:
    """Stands for a module, or a class that only holds parameters. What it has no copy of is looked up there."""

    __slots__ = ("_copies", "_live")

    def __init__(self, live: Any, copies: dict[str, Any]) -> None:
        object.__setattr__(self, "_live", live)
        object.__setattr__(self, "_copies", copies)

    def __getattr__(self, name: str) -> Any:
        return self._copies[name] if name in self._copies else getattr(self._live, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._copies.pop(name, None)
        setattr(self._live, name, value)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._live(*arguments, **keywords)

    def __instancecheck__(self, item: Any) -> bool:
        return isinstance(item, self._live)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parameters, (self._live, {}), self._copies

    def __setstate__(self, copies: dict[str, Any]) -> None:
        self._copies.update(copies)


class _Copier:
    """``shared`` has the ids of the objects that are to stay the user's."""

    def __init__(self, shared: set[int], copies_objects: bool) -> None:
        self._shared = shared
        self.copies_objects = copies_objects
        self._twins: dict[int, Any] = {}
        self._seen: list[tuple[Any, Any]] = []  # each with what it held; this also keeps the ids in use
        self._names: set[str] = set()  # all that the copied code spells out
        self._parameters: list[_Parameters] = []

    def written(self) -> set[int]:
        """The ids of the objects that have changed since they were copied."""
        return {id(item) for item, held in self._seen if _contents(item) != held}

    def twin_of(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function itself, if what it reads is too deep to copy or refuses it."""
        try:
            twin = self.copied(function)
            self._copy_parameters()
        except Exception:
            return function
        return twin

    def _copy_parameters(self) -> None:
        """Only those that some code names, since a module may hold much else. Each function among them names more."""
        while lacking := [
            (holder, name)
            for holder in self._parameters
            for name in (self._names & vars(holder._live).keys()) - holder._copies.keys()
        ]:
            for holder, name in lacking:
                holder._copies[name] = self.copied(getattr(holder._live, name))

    def copied(self, item: Any) -> Any:
        if type(item) in _ATOMS or id(item) in self._shared:
            return item
        if id(item) not in self._twins:
            self._seen.append((item, _contents(item)))
            self._twins[id(item)] = self._copy_of(item)
        return self._twins[id(item)]

    def _copy_of(self, item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return (
                item if isinstance(item, np.memmap) or item.nbytes > _MOST_COPIED * memory_bytes() else item.copy("K")
            )
        if sp.issparse(item) or is_frame(item):
            return item.copy()
        if isinstance(item, FunctionType):
            return self._function(item)
        if isinstance(item, MethodType):
            return MethodType(self.copied(item.__func__), self.copied(item.__self__))
        if type(item) is functools.partial:
            return functools.partial(self.copied(item.func), *self.copied(item.args), **self.copied(item.keywords))
        if type(item) is tuple or hasattr(type(item), "_make"):
            return getattr(item, "_make", tuple)(map(self.copied, item))
        if isinstance(item, list | dict | set | deque):
            return self._container(item)
        if _holds_parameters(item) and (self.copies_objects or isinstance(item, ModuleType)):
            self._parameters.append(_Parameters(item, {}))
            return self._parameters[-1]
        is_namespace = type(item) in (SimpleNamespace, argparse.Namespace, np.vectorize)
        return self._object(item) if is_namespace or (self.copies_objects and _is_users_object(item)) else item

    def _container(self, item: Any) -> Any:
        """The twin is on record before it is filled, since it may lead back to itself."""
        twin = self._twins[id(item)] = copy.copy(item)
        twin.clear()
        if isinstance(twin, dict):
            for key, entry in item.items():
                twin[self.copied(key)] = self.copied(entry)
        else:
            (twin.update if isinstance(twin, set) else twin.extend)(map(self.copied, item))
        return twin

    def _function(self, function: FunctionType) -> Any:
        code, live = function.__code__, function.__globals__
        is_library = is_library_file(code.co_filename)
        accesses = [] if is_library else list(_global_accesses(code))
        if (is_library and not function.__closure__) or any(kind != "LOAD_GLOBAL" for kind, _ in accesses):
            return function
        self._names.update(() if is_library else _names_in(code))
        cells = function.__closure__ or ()
        # The function must exist before its variables are filled in, since it may be among them.
        new_cells = [cell for cell in cells if _contents(cell) and id(cell) not in self._shared]
        new_cells = [cell for cell in new_cells if id(cell) not in self._twins]
        for cell in new_cells:
            self._seen.append((cell, _contents(cell)))
            self._twins[id(cell)] = CellType()
        closure = tuple(self._twins.get(id(cell), cell) for cell in cells)
        names = live if is_library else _Globals(live)
        twin = self._twins[id(function)] = FunctionType(code, names, function.__name__, None, closure)
        for cell in new_cells:
            self._twins[id(cell)].cell_contents = self.copied(cell.cell_contents)
        names.update({name: self.copied(live[name]) for _, name in accesses if name in live})
        twin.__defaults__ = self.copied(function.__defaults__)
        twin.__kwdefaults__ = self.copied(function.__kwdefaults__)
        vars(twin).update(self.copied(vars(function)))
        return twin

    def _object(self, item: Any) -> Any:
        """Its methods are frozen too, as attributes of the copy, so that all see the same copies."""
        try:
            twin = self._twins[id(item)] = copy.copy(item)
        except Exception:
            return item
        if twin is item:
            return item
        attributes = {name: self.copied(value) for name, value in vars(item).items()}
        for name in dir(type(item)) if _is_users_object(item) else ():
            member = next((vars(kind)[name] for kind in type(item).__mro__ if name in vars(kind)), None)
            if isinstance(member, FunctionType) and not name.startswith("__"):
                attributes.setdefault(name, MethodType(self.copied(member), twin))
        vars(twin).update(attributes)
        return twin


class _Reader(_Copier):
    """It only lists what a function reads."""

    def _copy_of(self, item: Any) -> Any:
        if isinstance(item, _Frozen):
            return self.copied(item.func)
        return item if isinstance(item, np.ndarray) or sp.issparse(item) or is_frame(item) else super()._copy_of(item)


def _is_users_object(item: Any) -> bool:
    if isinstance(item, type | enum.Enum) or not hasattr(item, "__dict__") or hasattr(item, "__del__"):
        return False
    return _is_users_module(type(item).__module__)


def _is_users_module(name: str) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    return not is_library_file(file) if file else name.partition(".")[0] not in sys.stdlib_module_names


def _holds_parameters(item: Any) -> bool:
    """A module of the user's, or a class with values and no methods. Any other class must stay itself."""
    if isinstance(item, ModuleType):
        return _is_users_module(item.__name__)
    if type(item) is not type or item.__bases__ != (object,) or not _is_users_module(item.__module__):
        return False
    has_values = any(not name.startswith("__") for name in vars(item))
    return has_values and not any(isinstance(member, FunctionType) for member in vars(item).values())


def _contents(item: Any) -> Any:
    """Enough to tell whether a call has changed it."""
    if isinstance(item, CellType):
        try:
            return [id(item.cell_contents)]
        except ValueError:  # a name that is not yet bound
            return []
    if isinstance(item, np.ndarray):
        return item.tobytes() if item.size <= _MOST_WATCHED else None
    if isinstance(item, dict):
        return list(map(id, item.values()))
    if isinstance(item, list | set | deque):
        return list(map(id, item))
    is_namespace = isinstance(item, SimpleNamespace | argparse.Namespace) or _holds_parameters(item)
    return _contents(dict(vars(item))) if is_namespace or _is_users_object(item) else None


@functools.lru_cache(256)  # a build reads the same functions several times, and disassembling them is slow
def _global_accesses(code: CodeType) -> list[tuple[str, str]]:
    kinds = "LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL"
    own = [(each.opname, each.argval) for each in dis.get_instructions(code) if each.opname in kinds]
    return own + [
        access for inner in code.co_consts if isinstance(inner, CodeType) for access in _global_accesses(inner)
    ]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from (name for name in code.co_names if not name.startswith("__"))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
