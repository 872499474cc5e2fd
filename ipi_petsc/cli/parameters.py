"""How the parameter of a model's function is written as an option: by its annotation, or else by its default."""

import inspect
import re
from typing import Any

import numpy as np

from ipi_petsc.model.spaces.labels import from_text
from ipi_petsc.runtime.values import Parser, flag, real, reals, whole, word

_BY_TYPE: dict[str, Parser] = {"bool": flag, "int": whole, "float": real, "str": word}


def _number(text: str) -> float:
    """a number"""
    return whole(text) if real(text).is_integer() else real(text)


def _anything(text: str) -> Any:
    """a value"""
    return {"true": True, "false": False, "none": None}.get(word(text).lower(), from_text(text))


def _items(text: str) -> list[Any]:
    """values joined by commas"""
    return list(map(_anything, text.split(",")))


def _array(text: str) -> np.ndarray:
    """numbers joined by commas"""
    return np.array(list(map(_number, text.split(","))))


def _tuple(text: str) -> tuple[Any, ...]:
    """values joined by commas"""
    return tuple(_items(text))


def parser_of(parameter: inspect.Parameter) -> Parser:
    """An annotation is read as text, which is all that it is under ``from __future__ import annotations``."""
    default, annotation = parameter.default, parameter.annotation
    names = re.findall(r"\w+", annotation.__name__ if annotation in (bool, int, float, str) else str(annotation))
    kinds = {name.lower() for name in names} - {"none", "optional", "typing"}
    if isinstance(default, np.ndarray) or "ndarray" in kinds:
        return _array
    if isinstance(default, tuple | list | range) or kinds & {"tuple", "list", "sequence"}:
        return reals if "float" in kinds else _tuple if isinstance(default, tuple) else _items
    if len(kinds) == 1 and (kind := kinds.pop()) in _BY_TYPE:
        return _BY_TYPE[kind]
    # A default of 5 does not rule out 5.5.
    return _number if type(default) is int else _BY_TYPE.get(type(default).__name__, _anything)


def takes_a_list(parameter: inspect.Parameter) -> bool:
    return parser_of(parameter) in (_array, _items, _tuple, reals)


def shown_default(parameter: inspect.Parameter) -> str:
    default = parameter.default
    if default is parameter.empty:
        return "(needed)"
    if isinstance(default, tuple | list | np.ndarray):
        return ",".join(map(str, default))
    return str(default).lower() if default is None or isinstance(default, bool) else str(default)
