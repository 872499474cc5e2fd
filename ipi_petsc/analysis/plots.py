"""The pictures of a comparison."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ipi_petsc.analysis.panels import Panel, Styles, convergence_panels, profile_panels, scaling_panels, work_panels
from ipi_petsc.analysis.trial import Trial
from ipi_petsc.answers.plots import check_can_plot, new_figure, save_figure, solution_figure
from ipi_petsc.answers.solution import Solution
from ipi_petsc.errors import OptionError
from ipi_petsc.gallery.epidemic import sis_space
from ipi_petsc.runtime.files import FilePath

PLOT_KINDS = {
    "convergence": convergence_panels,
    "work": work_panels,
    "profile": profile_panels,
    "scaling": scaling_panels,
}
_CHARACTERS_PER_PANEL = 70  # of a legend in small type
_PRINT_DPI = 200


def plot_solution(
    solution: Solution, path: FilePath | None, hygiene_levels: int | None = None, at: Mapping[str, Any] | None = None
) -> Any:
    """``Solution.plot`` as earlier releases had it. ``hygiene_levels`` says that a model without axes is SIS."""
    if hygiene_levels and solution.state_space is None:
        space = sis_space(len(solution.value) - 1, hygiene_levels)
        solution = dataclasses.replace(solution, state_space=space)
    return solution_figure(solution, path, at or {})


def check_plot_kind(kind: str) -> None:
    if kind not in PLOT_KINDS:
        raise OptionError(f"the kind of plot must be one of {', '.join(PLOT_KINDS)}, not {kind!r}")


def plot_comparison(trials: Sequence[Trial], path: FilePath | None, kind: str = "convergence") -> Any:
    check_plot_kind(kind)
    check_can_plot(path)
    styles = Styles(trials)
    panels: list[Panel] = PLOT_KINDS[kind](trials, styles)
    if not panels:
        raise OptionError("there are no trials to plot")
    columns = _columns_for(len(panels), in_pairs=kind == "convergence")
    figure, all_axes = new_figure(columns, -(-len(panels) // columns), shown=path is None)
    for draw, axes in zip(panels, all_axes, strict=False):
        draw(axes)
    for axes in all_axes[len(panels) :]:
        axes.remove()
    handles = styles.legend_handles()
    longest = max(len(handle.get_label()) for handle in handles)
    abreast = max(min(_CHARACTERS_PER_PANEL * columns // (longest + 10), len(handles)), 1)
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(handles) // abreast))
    figure.legend(handles=handles, loc="outside lower center", ncols=abreast, fontsize="small", frameon=False)
    if path is not None:
        save_figure(figure, path, _PRINT_DPI)
    return figure


def _columns_for(panels: int, in_pairs: bool) -> int:
    if in_pairs:
        return 2 if panels <= 6 else 4
    return 2 if panels == 4 else min(panels, 3)
