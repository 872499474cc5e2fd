"""Pictures of a solution and of a comparison. They need matplotlib, the extra ``plot``."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ipi_petsc.analysis.comparison import Trial
from ipi_petsc.analysis.panels import draw, name_ticks, slices_of
from ipi_petsc.errors import OutputError
from ipi_petsc.gallery.epidemic import sis_space
from ipi_petsc.runtime.files import FilePath, atomic_write
from ipi_petsc.runtime.notebook import in_notebook
from ipi_petsc.solver.solution import Solution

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


def _plot_residuals(axes: Any, positions: Sequence[float], residuals: Sequence[float], **style: Any) -> None:
    shown = np.array(residuals, dtype=np.float64)
    shown[~((shown > 0) & (shown < 1e150))] = np.nan  # a log axis has no place for them
    axes.plot(positions, shown, marker="." if len(shown) < 60 else None, **style)
    if np.isfinite(shown).any():
        axes.set_yscale("log")
    axes.set_ylabel("Bellman residual")


def plot_solution(
    solution: Solution, path: FilePath | None, hygiene_levels: int | None = None, at: Mapping[str, Any] | None = None
) -> Any:
    """The value and the policy, over the axes that ``at`` leaves free.

    ``hygiene_levels`` says that a model without axes is SIS, and how to split its actions.
    """
    check_can_plot(path)
    if hygiene_levels and solution.state_space is None:
        space = sis_space(len(solution.value) - 1, hygiene_levels)
        solution = dataclasses.replace(solution, state_space=space)
    slices = slices_of(solution, at or {})
    figure, panels = new_figure(2, len(slices), shown=path is None)
    draw(figure, panels.reshape(-1, 2), solution, slices)
    if not solution.converged:
        figure.suptitle(f"NOT converged ({solution.status})", color="red")
    if path is not None and solution._comm.rank == 0:
        save_figure(figure, path)
    return figure


def plot_comparison(trials: Sequence[Trial], path: FilePath) -> None:
    """Each setting's residual against its outer steps and against time."""
    check_can_plot(path)
    figure, (by_step, by_time) = new_figure(2)
    drawn = [trial for trial in trials if trial.residuals]
    for trial, (line, colour) in zip(drawn, itertools.cycle(itertools.product(("-", "--", ":"), range(10)))):
        style = {"color": f"C{colour}", "linestyle": line}
        _plot_residuals(by_step, range(len(trial.residuals)), trial.residuals, label=trial.name, **style)
        _plot_residuals(by_time, trial.elapsed, trial.residuals, **style)
    by_step.set_xlabel("outer step")
    by_time.set_xlabel("seconds")
    name_ticks(by_step.xaxis, None)
    if drawn:
        figure.set_figheight(3.9 + 0.1 * len(drawn))
        figure.legend(loc="outside lower center", ncols=2, fontsize="small")
    save_figure(figure, path)
