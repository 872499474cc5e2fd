"""The values of options, from their text. A parser's docstring says what it takes."""

import math
import re
from collections.abc import Callable
from typing import Any

from ipi_petsc.errors import OptionError

Parser = Callable[[str], Any]

_TRUTH = {
    "": True,
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


def flag(text: str) -> bool:
    """true or false"""
    return _TRUTH[text.lower()]


def real(text: str) -> float:
    """a number"""
    if math.isnan(number := float(text)):
        raise ValueError(text)
    return number


def whole(text: str) -> int:
    """a whole number"""
    if re.fullmatch(r"[+-]?[\d_]+", text):
        return int(text)
    if (number := float(text)) != int(number):
        raise ValueError(text)
    return int(number)


def reals(text: str) -> list[float]:
    """numbers joined by commas"""
    return list(map(real, text.split(",")))


def word(text: str) -> str:
    """a value"""
    if not text:
        raise ValueError(text)
    return text


def parsed(name: str, text: str, parse: Parser) -> Any:
    try:
        return parse(text)
    except OptionError:
        raise
    except (ValueError, KeyError, OverflowError):
        raise OptionError(f"-{name} needs {parse.__doc__}" + (f", not {text!r}" if text else "")) from None


def is_switched_on(text: str | None) -> bool:
    """For a flag of PETSc's, which may be absent. PETSc itself complains of a bad value."""
    return text is not None and _TRUTH.get(text.lower(), True)
