"""The paper's experiments on random models. It does not say how it drew them; ours are the gallery's."""

from pathlib import Path

import numpy as np

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.answers.plots import new_figure, save_figure

INNER_SOLVERS = {
    "richardson": "Richardson, ν = 1",
    "sd": "steepest descent",
    "mr": "minimal residual",
    "gmres": "GMRES",
}
FLOOR = 1e-13  # below it, a distance is rounding


def forty_actions(n: int) -> ipi.MDP:
    """Dense as in the paper up to n = 1000. At 10,000 that would take 48 GB, so each pair then has 500 successors."""
    return gallery.dense(n, 40) if n <= 1000 else gallery.garnet(n, 40, 500, discount=0.9)


def outer_errors(mdp: ipi.MDP, optimal: np.ndarray, **settings: object) -> list[float]:
    errors = [np.abs(optimal).max()]
    ipi.solve(mdp, callback=lambda step: errors.append(max(np.abs(step.value - optimal).max(), FLOOR)), **settings)
    return errors


def pi_against_vi(folder: Path, quick: bool) -> list[str]:
    """The table, and the figure of PI, VI and OPI."""
    lines = ["| n | PI steps | s a step | VI steps | s a step |", "| --- | --- | --- | --- | --- |"]
    for n in (20, 50) if quick else (100, 1000, 10_000):
        mdp, atol = forty_actions(n), 1e-9 * (1 - 0.9)
        # The sparse LU fills in completely, so at n = 10,000 GMRES to rounding stands in.
        exact = {"method": "pi"} if n <= 1000 else {"ksp_type": "gmres", "alpha": 1e-13}
        runs = [
            ipi.solve(mdp, atol=atol, skipping=False, sweeps=0, **settings) for settings in (exact, {"method": "vi"})
        ]
        lines.append(
            f"| {n:,} | " + " | ".join(f"{run.iterations} | {run.seconds / run.iterations:.1e}" for run in runs) + " |"
        )
    figure, (axes,) = new_figure(1)
    methods = {"PI": exact, "VI": {"method": "vi"}} | {f"OPI, w = {w}": {"opi_steps": w} for w in (2, 5, 20, 80)}
    for name, settings in methods.items():
        axes.semilogy(outer_errors(mdp, runs[0].value, atol=atol, sweeps=0, **settings), label=name)
    axes.set(xlabel="outer step", ylabel="‖V − V*‖∞", title=f"n = {n:,}, m = 40, γ = 0.9")
    axes.legend()
    save_figure(figure, folder / "pi_vi_opi.png")
    return lines


def random_policy(mdp: ipi.MDP) -> np.ndarray:
    return np.random.default_rng(0).integers(mdp.n_actions, size=mdp.n_states)


def inner_errors(mdp: ipi.MDP, iterations: int, **settings: object) -> np.ndarray:
    policy = random_policy(mdp)
    exact = ipi.evaluate_policy(mdp, policy, ksp_type="preonly", pc_type="lu").value
    history = ipi.evaluate_policy(
        mdp, policy, keep_iterates=True, max_inner_iter=iterations, atol=FLOOR, **settings
    ).history
    return np.maximum([np.abs(record.value - exact).max() for record in history], FLOOR)


def richardson(folder: Path, quick: bool) -> list[str]:
    mdp, (figure, (axes,)) = gallery.dense(100, 50), new_figure(1)
    variants = {f"ν = {nu}": {"nu": nu} for nu in (1.3, 1, 0.7)} | {
        "Jacobi": {"pc_type": "jacobi"},
        "mini-batch of 25": {"batch_size": 25},
        "Gauss-Seidel": {"pc_type": "gs"},
        "SOR, ω = 1.3": {"omega": 1.3},
    }
    lines = ["| Richardson's form | error after 60 iterations |", "| --- | --- |"]
    for name, settings in variants.items():
        errors = inner_errors(mdp, 60, ksp_type="richardson", **settings)
        axes.semilogy(errors, label=name, linestyle="-" if "nu" in settings else "--")
        lines.append(f"| {name} | {errors[-1]:.1e} |")
    axes.set(xlabel="iteration", ylabel="‖θ − Vπ‖∞", title="n = 100, m = 50, γ = 0.9")
    axes.legend(fontsize="small")
    save_figure(figure, folder / "richardson.png")
    return lines


def minimal_residual(folder: Path, quick: bool) -> list[str]:
    """λmin(H) against γ, and the method's rate beside its bound."""
    mdp = gallery.garnet(60 if quick else 500, 40, 5)
    policy, (figure, (spectral, rates)) = random_policy(mdp), new_figure(2)
    limit = ipi.analysis.analyze(mdp, policy).mr_discount_limit
    discounts = np.linspace(0.05, 0.99, 30)
    spectral.plot(discounts, 1 - discounts / limit)
    spectral.axhline(0, color="black", linewidth=0.8)
    spectral.set(xlabel="γ", ylabel="λmin(H)", title=f"H is positive definite for γ < {limit:.3f}")
    lines = ["| γ | λmin(H) | bound on the rate | measured rate | outcome |", "| --- | --- | --- | --- | --- |"]
    for discount in (0.3, 0.6, 0.8, 0.9, 0.99):
        model = mdp.with_discount(discount)
        analysis, evaluation = ipi.analysis.analyze(model, policy), ipi.evaluate_policy(model, policy, ksp_type="mr")
        norms = [record.residual_2 for record in evaluation.history]
        measured, bound = (norms[-1] / norms[0]) ** (1 / evaluation.iterations), analysis.contraction["mr"]
        promised = f"{bound:.3f}" if bound else "none"
        rates.semilogy(norms[:150], label=f"γ = {discount}: bound {promised}, measured {measured:.3f}")
        lines.append(
            f"| {discount} | {analysis.smallest_eigenvalue_of_h:.3f} | {promised} | "
            f"{measured:.3f} | {evaluation.status} |"
        )
    rates.set(xlabel="iteration", ylabel="‖residual‖₂", title="minimal residual method")
    rates.legend(fontsize="small")
    save_figure(figure, folder / "minimal_residual.png")
    return lines


def inner_solvers(folder: Path, quick: bool) -> list[str]:
    models = {
        "dense, γ = 0.7": gallery.dense(100, 50, discount=0.7),
        "dense, γ = 0.99": gallery.dense(100, 50, discount=0.99),
        "2 successors, γ = 0.99": gallery.garnet(100, 50, 2, discount=0.99),
    }
    figure, panels = new_figure(3)
    for axes, (title, mdp) in zip(panels, models.items(), strict=True):
        for ksp_type, name in INNER_SOLVERS.items():
            axes.semilogy(
                inner_errors(mdp, 100, ksp_type=ksp_type, restart=100 if ksp_type == "gmres" else None), label=name
            )
        axes.set(xlabel="iteration", ylabel="‖θ − Vπ‖∞", title=title)
    panels[0].legend()
    save_figure(figure, folder / "inner_solvers.png")
    return []
