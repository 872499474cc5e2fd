"""Figures, and that of a solution. They need matplotlib, the extra ``plot``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ipi_petsc.answers.fields import SolutionFields
from ipi_petsc.answers.panels import draw, slices_of
from ipi_petsc.errors import OutputError
from ipi_petsc.runtime.files import FilePath, atomic_write
from ipi_petsc.runtime.notebook import in_notebook

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def check_can_plot(path: FilePath | None) -> None:
    if path is not None and Path(path).suffix.lower()[1:] not in _FORMATS:
        raise OutputError(f"cannot plot to {path}: its extension must be one of {', '.join(_FORMATS)}")
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        place = "" if path is None else f" to {path}"
        raise OutputError(f"cannot plot{place} without matplotlib: pip install matplotlib") from error


def new_figure(columns: int, rows: int = 1, shown: bool = False) -> tuple[Any, Any]:
    """A figure and its axes. Unless it is to be ``shown``, it leaves pyplot's state and backend alone."""
    from matplotlib.figure import Figure

    form = {"figsize": (4.6 * columns, 3.7 * rows), "layout": "constrained"}
    if shown:
        from matplotlib import pyplot

        figure = pyplot.figure(**form)
        if in_notebook():  # which shows what a cell returns, and would show it again
            pyplot.close(figure)
    else:
        figure = Figure(**form)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels


def save_figure(figure: Any, path: FilePath, dpi: int = 110) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix.lower()[1:], dpi=dpi)


def solution_figure(solution: SolutionFields, path: FilePath | None, at: Mapping[str, Any]) -> Any:
    """The value and the policy, over the axes that ``at`` leaves free."""
    check_can_plot(path)
    slices = slices_of(solution, at)
    figure, panels = new_figure(2, len(slices), shown=path is None)
    draw(figure, panels.reshape(-1, 2), solution, slices)
    if not solution.converged:
        figure.suptitle(f"NOT converged ({solution.status})", color="red")
    if path is not None and solution._comm.rank == 0:
        save_figure(figure, path)
    return figure
