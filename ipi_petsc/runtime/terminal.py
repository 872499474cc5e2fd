"""Text for a terminal."""

import os
import textwrap
from typing import IO, Any

WIDTH = 80


def wrapped(text: str, first: str = "", rest: str = "  ", stream: IO[Any] | None = None) -> str:
    """Broken between words. What goes to a ``stream`` that is a file or a pipe stays whole, for searching."""
    width = WIDTH
    if stream is not None:
        if not stream.isatty():
            return first + text
        width = os.get_terminal_size(stream.fileno()).columns or WIDTH
    wrapper = textwrap.TextWrapper(width, first, rest, break_long_words=False, break_on_hyphens=False)
    head, *others = text.splitlines() or [""]
    lines = [wrapper.fill(head) or first.rstrip()]
    wrapper.initial_indent = ""
    return "\n".join(lines + [wrapper.fill(line) for line in others])
