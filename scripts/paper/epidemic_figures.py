"""The paper's experiments on the SIS model, in its authors' variant with a window of 100 outcomes."""

import functools
import statistics
from pathlib import Path

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.answers.plots import new_figure, save_figure
from paper.theory_figures import outer_errors

METHODS = {
    "PI": {"method": "pi"},
    "iRich-PI": {"ksp_type": "richardson"},
    "iSD-PI": {"ksp_type": "sd"},
    "iMinRes-PI": {"ksp_type": "mr"},
    "iGMRES-PI": {"ksp_type": "gmres"},
}


@functools.lru_cache(maxsize=1)
def epidemic(population: int, discount: float) -> ipi.MDP:
    return gallery.sis(population, 100, discount=discount)


@functools.cache  # so that a run which is in several tables has one time
def timed(population: int, discount: float, name: str, quick: bool) -> ipi.Solution:
    """The median of up to five runs, to an error of 1e-6."""
    mdp = epidemic(population, discount)
    runs: list[ipi.Solution] = []
    while len(runs) < (1 if quick else 5) and sum(run.seconds for run in runs) < 3:
        runs.append(ipi.solve(mdp, **limits(mdp, quick), **METHODS[name]))
    middle = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == middle)


def limits(mdp: ipi.MDP, quick: bool) -> dict[str, float]:
    """With ``sweeps`` at 0, a method that stalls is not rescued."""
    return {"sweeps": 0, "atol": 1e-6 * (1 - mdp.discount), "time_limit": 0.3 if quick else 500}


def convergence(folder: Path, quick: bool) -> list[str]:
    figure, panels = new_figure(2)
    lines = ["| γ | method | outer | inner | products | missed | seconds | speed-up over PI |", "|" + " --- |" * 8]
    for axes, discount in zip(panels, (0.1, 0.9), strict=True):
        mdp = epidemic(population := 300 if quick else 10_000, discount)
        runs = {name: timed(population, discount, name, quick) for name in METHODS}
        optimal = ipi.solve(mdp).value
        for name, run in runs.items():
            errors = outer_errors(mdp, optimal, max_iter=40, **limits(mdp, quick), **METHODS[name])
            axes.semilogy(
                errors, marker=".", label=f"{name}: {run.seconds:.2g} s" + ("" if run.converged else f", {run.status}")
            )
            gain = f"{runs['PI'].seconds / run.seconds:.2g}" if run.converged else run.status
            lines.append(
                f"| {discount} | {name} | {run.iterations} | {run.inner_iterations:,} | "
                f"{run.matvecs:,} | {run.missed} | {run.seconds:.2g} | {gain} |"
            )
        axes.set(xlabel="outer step", ylabel="‖V − V*‖∞", title=f"SIS, N = {mdp.n_states - 1:,}, γ = {discount}")
        axes.legend(fontsize="small")
    save_figure(figure, folder / "sis_convergence.png")
    return lines


def times(folder: Path, quick: bool) -> list[str]:
    """Against γ and against N. A run that did not converge is a gap in its line."""
    figure, (by_discount, by_size) = new_figure(2)
    population = 200 if quick else 10_000
    discounts = (0.1, 0.9) if quick else (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
    populations = (100, 200) if quick else (100, 300, 1000, 3000, 10_000, 30_000, 100_000)
    lines = []
    for axes, variable, points, names in (
        (by_discount, "γ", discounts, METHODS),
        (by_size, "N", populations, ("PI", "iGMRES-PI")),
    ):
        models = [(population, point) if variable == "γ" else (point, 0.9) for point in points]
        by_model = [{name: timed(*model, name, quick) for name in names} for model in models]
        lines += [
            f"| seconds at {variable} = | " + " | ".join(f"{point:,}" for point in points) + " |",
            "|" + " --- |" * (len(points) + 1),
        ]
        for name in names:
            runs = [runs[name] for runs in by_model]
            seconds = [run.seconds if run.converged else float("nan") for run in runs]
            axes.semilogy(points, seconds, marker="o", label=name, color=f"C{list(METHODS).index(name)}")
            lines.append(
                f"| {name} | "
                + " | ".join(f"{run.seconds:.2g}" if run.converged else run.status for run in runs)
                + " |"
            )
        axes.set(xlabel=variable, ylabel="seconds")
        axes.legend(fontsize="small")
        lines.append("")
    by_discount.set_title(f"SIS, N = {population:,}")
    by_size.set(xscale="log", title="SIS, γ = 0.9")
    save_figure(figure, folder / "sis_times.png")
    return lines


def sparsity(folder: Path, quick: bool) -> list[str]:
    mdp = epidemic(100 if quick else 10_000, 0.9)
    figure, panels = new_figure(5, 4)
    figure.set_size_inches(12, 10)
    for action, axes in enumerate(panels):
        entries = ipi.policy_chain(mdp, [action] * mdp.n_states)[0].tocoo()
        axes.plot(entries.col, entries.row, "k.", markersize=1)
        margin = 0.02 * mdp.n_states
        span = (-margin, mdp.n_states + margin)
        axes.set(
            xlim=span, ylim=span[::-1], xticks=[], yticks=[], title=f"hygiene {action % 5}, distancing {action // 5}"
        )
    figure.supxlabel("next state")
    figure.supylabel("state")
    save_figure(figure, folder / "sis_sparsity.png", dpi=70)
    return []
