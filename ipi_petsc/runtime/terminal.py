"""Text for a terminal."""

import os
import textwrap
from collections.abc import Sequence
from typing import IO, Any

from ipi_petsc.errors import printable

WIDTH = 80


def wrapped(text: str, first: str = "", rest: str = "  ", stream: IO[Any] | None = None) -> str:
    """Broken between words. What goes to a ``stream`` that is a file or a pipe stays whole, for searching."""
    text, width = printable(text), WIDTH
    if stream is not None:
        if not stream.isatty():
            return first + text
        width = min(os.get_terminal_size(stream.fileno()).columns or WIDTH, WIDTH)
    wrapper = textwrap.TextWrapper(width, first, rest, break_long_words=False, break_on_hyphens=False)
    head, *others = text.splitlines() or [""]
    lines = [wrapper.fill(head) or first.rstrip()]
    wrapper.initial_indent = ""
    return "\n".join(lines + [wrapper.fill(line) for line in others])


def aligned(facts: Sequence[tuple[str, str]], stream: IO[Any] | None = None) -> str:
    """Titles in a column, and their texts wrapped beside them."""
    width = max(len(title) for title, _ in facts) + 2
    return "\n".join(wrapped(text, title.ljust(width), " " * width, stream) for title, text in facts)


def table(rows: Sequence[Sequence[object]]) -> str:
    """Plain aligned columns, which survive a pipe at any width."""
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def say(text: str, stream: IO[Any]) -> None:
    print(wrapped(text, stream=stream), file=stream, flush=True)
