"""Expressions over sets of states: ! binds tighter than &, and that than |. A name in quotes may hold any sign."""

import re
from collections.abc import Callable

import numpy as np

from ipi_petsc.errors import OptionError

_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[&|!()]|[^&|!()"\s][^&|!()"]*|")""")
_SIGNS = ("&", "|", "!", "(", ")", "")
_DEEPEST = 100

Lookup = Callable[[str, bool], np.ndarray]  # from a name, and whether it was quoted, to a mask


def has_operators(text: str) -> bool:
    return bool(re.search(r"""[&|!()"]|^\s*'""", text))


def evaluate(text: str, lookup: Lookup, what: str) -> np.ndarray:
    parser = _Parser(text, lookup, what)
    mask = parser.union(0)
    parser.expect("", "&, | or the end")
    return mask


class _Parser:
    def __init__(self, text: str, lookup: Lookup, what: str) -> None:
        self._text = text
        self._lookup = lookup
        self._what = what
        tokens = [(match[1].strip(), match.start(1)) for match in _TOKEN.finditer(text)]
        self._left = [("", len(text)), *reversed(tokens)]  # the next one is last

    def union(self, depth: int) -> np.ndarray:
        mask = self._intersection(depth)
        while self._skips("|"):
            mask = mask | self._intersection(depth)
        return mask

    def expect(self, token: str, description: str) -> None:
        if not self._skips(token):
            raise self._error(f"expected {description}")

    def _intersection(self, depth: int) -> np.ndarray:
        mask = self._operand(depth)
        while self._skips("&"):
            mask = mask & self._operand(depth)
        return mask

    def _operand(self, depth: int) -> np.ndarray:
        if depth > _DEEPEST:
            raise self._error(f"it is nested more than {_DEEPEST} deep")
        if self._skips("!"):
            return ~self._operand(depth + 1)
        if self._skips("("):
            mask = self.union(depth + 1)
            self.expect(")", "a closing bracket")
            return mask
        name = self._left[-1][0]
        if name in _SIGNS:
            raise self._error("expected a name")
        is_quoted = name[0] in "\"'"
        if is_quoted and not name[1:].endswith(name[0]):
            raise self._error("this quote is not closed")
        self._left.pop()
        return self._lookup(name[1:-1] if is_quoted else name, is_quoted)

    def _skips(self, token: str) -> bool:
        is_next = self._left[-1][0] == token
        if is_next and token:
            self._left.pop()
        return is_next

    def _error(self, complaint: str) -> OptionError:
        token, place = self._left[-1]
        where = f"at character {place + 1}" if token else "at its end"
        return OptionError(f"{self._what} {self._text!r:.120}, {where}: {complaint}")
