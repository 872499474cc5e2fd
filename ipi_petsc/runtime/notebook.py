"""Showing things in Jupyter."""

import html
import sys
from collections.abc import Iterable, Sequence
from typing import Any


def in_notebook() -> bool:
    """Without importing IPython, which is slow and may be missing."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


def html_table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        shown = (html.escape(f"{cell:.8g}" if isinstance(cell, float) else str(cell)) for cell in cells)
        style = "text-align:left;white-space:pre-wrap"
        return "<tr>" + "".join(f'<{tag} style="{style}">{text}</{tag}>' for text in shown) + "</tr>"

    return f"<table>{line('th', header) if header else ''}{''.join(line('td', row) for row in rows)}</table>"


class LiveLine:
    """One line of a cell's output that is rewritten, and emptied at the end."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        if self._handle is not None:
            self.show("")
