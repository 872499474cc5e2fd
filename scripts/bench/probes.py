"""Measurements of ipi_petsc by itself. Each prints a Markdown table."""

import os
import subprocess
import sys
from contextlib import closing
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ipi_petsc as ipi
from bench.contenders import resident_bytes, restart_peak
from bench.models import WORKLOADS, Builder
from bench.race import ERROR, memory_budget
from bench.timing import median_seconds, print_row, side_by_side
from ipi_petsc.mdp import model_of
from ipi_petsc.solver.linear.system import PolicySystem
from ipi_petsc.solver.outer.bellman import Bellman, after_greedy_step


def bandwidth(models: dict[str, Builder], scale: float) -> None:
    """Bytes are those of the CSR arrays and costs, read once. What fits in the cache can beat the memory loop."""
    stream = np.ones(round(6e7 * scale) + 1)
    columns = ("model, MB", "Pπ, MB", "memory loop, GB/s", "full Bellman sweep, GB/s", "matrix product, GB/s")
    print_row("model", *columns, is_header=True)
    for name, build in models.items():
        mdp = build(scale)
        model = model_of(mdp)
        with (
            after_greedy_step(model, model.signed(ipi.solve(mdp).value)) as iterate,
            closing(PolicySystem(model)) as system,
        ):
            system.assemble(iterate.policy)
            x, y = system.new_vector(), system.new_vector()
            x.set(1.0)
            seconds = side_by_side(
                lambda: stream @ stream, Bellman(iterate).improve_policy, partial(system.matrix.mult, x, y)
            )
            sizes = (
                stream.nbytes,
                mdp.nbytes - model.pairs.listed().actions.nbytes,
                12 * system.n_entries + 20 * mdp.n_states,
            )
            speeds = (f"{size / taken / 1e9:.0f}" for size, taken in zip(sizes, seconds, strict=True))
            print_row(name, *(f"{size / 1e6:.0f}" for size in sizes[1:]), *speeds)


def scaling(scale: float) -> None:
    print_row(
        "Garnet states",
        "nonzeros",
        "solve, s",
        "steps",
        "ns a step and nonzero",
        "solve, MB",
        "budget, MB",
        is_header=True,
    )
    for factor in (0.1, 1, 10):
        mdp = WORKLOADS["garnet-0.99"](factor * scale)
        steps, entries = ipi.solve(mdp, atol=ERROR * 0.01).iterations, mdp.count()[1]
        before = restart_peak()
        seconds = median_seconds(lambda mdp=mdp: ipi.solve(mdp, atol=ERROR * 0.01), 3)
        memory = f"{(resident_bytes('VmHWM') - before) / 1e6:.0f}", f"{memory_budget(mdp) / 1e6:.0f}"
        print_row(
            f"{mdp.n_states:,}",
            f"{entries:,}",
            f"{seconds:.3g}",
            steps,
            f"{1e9 * seconds / steps / entries:.1f}",
            *memory,
        )


def queues(scale: float) -> None:
    """Two queues in tandem at γ = 0.9999, where the policy's borders have far to move."""
    models = [ipi.gallery.tandem(round((states * scale) ** 0.5), discount=0.9999) for states in (5e4, 5e5)]
    seconds = side_by_side(*(partial(ipi.solve, mdp) for mdp in models), repeats=3)
    print_row("states", "solve, s", "steps", "µs for a state", "over the first", is_header=True)
    for mdp, taken in zip(models, seconds, strict=True):
        each, first = taken / mdp.n_states, seconds[0] / models[0].n_states
        print_row(
            f"{mdp.n_states:,}", f"{taken:.3g}", ipi.solve(mdp).iterations, f"{1e6 * each:.1f}", f"{each / first:.1f}"
        )


def best_fixed_setting(models: dict[str, Builder], scale: float) -> None:
    """auto beside the winner of ``compare`` over a grid of settings of ipi, with and without accelerations."""
    inner_solvers = [("gmres", "none", 0), ("gmres", "shift", 0), ("richardson", "shift", 0), ("gmres", "sor", 0)]
    factorisations = [("bcgs", "ilu", levels) for levels in (0, 2, 5)]
    print_row("model", "auto, s", "best fixed, s", "ratio", "that setting", is_header=True)
    for name, build in models.items():
        mdp = build(scale)
        atol, (n_pairs, entries) = ERROR * (1 - mdp.discount), mdp.count()
        settings: dict[str, dict] = {}
        has_short_rows = entries < 6 * n_pairs
        # Elsewhere more fill takes all the memory, and here the solvers without ILU take the time limit.
        for ksp, pc, levels in (
            inner_solvers[3:] + factorisations if has_short_rows else inner_solvers + factorisations[:1]
        ):
            for alpha in (0.1, 0.003):
                for sweeps in (0, 2) if has_short_rows else (0,):
                    options = {"petsc_options": {"pc_factor_levels": levels}, "reuse_pc": True} if levels else {}
                    label = f"{ksp}+{pc}{f'({levels})' * (pc == 'ilu')}, α {alpha}" + f", {sweeps} sweeps" * (
                        sweeps > 0
                    )
                    settings[label] = {
                        "ksp_type": ksp,
                        "pc_type": pc,
                        "alpha": alpha,
                        "sweeps": sweeps,
                        "atol": atol,
                        **options,
                    }
        # The three fastest are timed again beside auto: the winner of a noisy race is partly lucky.
        finalists = [trial.name for trial in ipi.analysis.compare(mdp, settings, time_limit=1.0)[:3]]
        entrants = [{"atol": atol}, *(settings[label] for label in finalists)]
        auto, *others = side_by_side(*(partial(ipi.solve, mdp, **keywords) for keywords in entrants), repeats=5)
        print_row(name, f"{auto:.3g}", f"{min(others):.3g}", f"{auto / min(others):.2f}", finalists[np.argmin(others)])


def scipy_policy_iteration(matrix: sp.csr_matrix, costs: np.ndarray, discount: float) -> np.ndarray:
    (n, m), policy = costs.shape, costs.argmin(axis=1)
    while True:
        rows = np.arange(n) * m + policy
        value = splu((sp.identity(n) - discount * matrix[rows]).tocsc()).solve(costs.ravel()[rows])
        q = costs + discount * (matrix @ value).reshape(n, m)
        if np.abs(q.min(axis=1) - value).max() <= ERROR * (1 - discount):
            return value
        policy = q.argmin(axis=1)


def basics(scale: float) -> None:
    population = round(10_000 * scale)
    mdp = ipi.gallery.sis(population, 100)
    pairs = model_of(mdp).own_pairs()
    matrix, costs = pairs.matrix(mdp.n_states), pairs.payoffs.reshape(mdp.n_states, -1)
    ours = median_seconds(lambda: ipi.solve(mdp, ksp_type="gmres", atol=ERROR * 0.1))
    theirs = median_seconds(lambda: scipy_policy_iteration(matrix, costs, 0.9), 3)
    build = median_seconds(lambda: ipi.gallery.sis(population))
    command = [sys.executable, "-m", "ipi_petsc", "-model", "forest"]
    start = median_seconds(lambda: subprocess.run(command, check=True, capture_output=True, env=os.environ))
    print_row("task", "seconds", "ratio to the first", is_header=True)
    for task, seconds in (
        (f"iGMRES-PI on SIS (N = {population:,}, window 100, γ = 0.9)", ours),
        ("policy iteration with SciPy's sparse LU on the same", theirs),
        (f"building the default SIS model with N = {population:,}", build),
    ):
        print_row(task, f"{seconds:.3f}", f"{seconds / ours:.1f}")
    print_row("`python -m ipi_petsc -model forest`, from command to answer", f"{start:.2f}", "")
