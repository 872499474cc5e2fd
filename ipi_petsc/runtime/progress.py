"""Progress, on a terminal or in a notebook, of work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar

from ipi_petsc.errors import printable
from ipi_petsc.runtime.notebook import LiveLine, in_notebook

_BAR_DELAY = 0.5
_REDRAW_INTERVAL = 0.2
_LINE_INTERVAL = 2.0
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def progress_going_to(listener: Callable[[str], None]) -> Iterator[None]:
    """For a program that has a display of its own, which a second bar would tear."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def notebook_progress() -> Iterator[Callable[[Callable[[], str]], None]]:
    """Yield a function that takes a maker of the text to show. Outside a notebook it does nothing."""
    due = time.monotonic() + _BAR_DELAY if in_notebook() else float("inf")

    def report(text: Callable[[], str]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            line.show(text())
            due = time.monotonic() + _REDRAW_INTERVAL

    with closing(LiveLine()) as line:
        yield report


@contextmanager
def progress_bar(title: str, total: float | None, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far, of a ``total`` that may be unknown.

    A terminal or a notebook shows it unless ``wanted`` is False. Anything else gets plain lines if ``wanted`` is True.
    """

    title = printable(title)

    def text(done: float) -> str:
        return f"{title}: {done:,.0f}" if total is None else f"{title}: {done / max(total, 1):.0%}"

    if wanted is not False and (listener := _listener.get()):
        shown_from = time.monotonic() + _BAR_DELAY
        yield lambda done: listener(text(done)) if time.monotonic() >= shown_from else None
        return
    if wanted is not False and in_notebook():
        with notebook_progress() as show:
            yield lambda done: show(lambda: text(done))
        return
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    due = time.monotonic() + (_BAR_DELAY if on_terminal else _LINE_INTERVAL)
    bar = None

    def report(done: float) -> None:
        nonlocal bar, due
        if wanted is False or not (wanted or on_terminal) or time.monotonic() < due:
            return
        due = time.monotonic() + (_REDRAW_INTERVAL if on_terminal else _LINE_INTERVAL)
        if not on_terminal:
            print(text(done), file=sys.stderr)
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True, redirect_stdout=False))
            bar.add_task("", total=total)
        from rich.markup import escape

        bar.update(bar.task_ids[0], completed=done, description=escape(title if total else text(done)))

    with ExitStack() as stack:
        yield report
