"""The picture of a comparison."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipi_petsc.analysis.comparison import Trial
from ipi_petsc.answers.plots import check_can_plot, new_figure, save_figure, solution_figure
from ipi_petsc.answers.solution import Solution
from ipi_petsc.answers.ticks import name_ticks
from ipi_petsc.gallery.epidemic import sis_space
from ipi_petsc.runtime.files import FilePath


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
    """``Solution.plot`` as earlier releases had it. ``hygiene_levels`` says that a model without axes is SIS."""
    if hygiene_levels and solution.state_space is None:
        space = sis_space(len(solution.value) - 1, hygiene_levels)
        solution = dataclasses.replace(solution, state_space=space)
    return solution_figure(solution, path, at or {})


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
