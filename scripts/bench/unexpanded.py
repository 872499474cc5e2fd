"""Models that are too large to write out, and Kronecker products against shared rows. Construction is counted."""

import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce

import numba
import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from bench.contenders import resident_bytes
from bench.race import ERROR
from bench.timing import print_row, side_by_side
from ipi_petsc import gallery

_SHARE, _DISCOUNT = 1 / 3, 0.95
_GROWTH_RESIDUAL = 1e-7  # the published program's


def _alone(task: Callable[[], object]) -> tuple[object, float, int]:
    """Its result, its seconds and the peak of a whole new process, with the interpreter and the libraries."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, task).result()


def _measured(task: Callable[[], object]) -> tuple[object, float, int]:
    began = time.perf_counter()
    return task(), time.perf_counter() - began, resident_bytes("VmHWM")


@numba.njit
def _compiled_growth(capital: np.ndarray, productivity: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """Value iteration. Each state walks up from the last one's choice, until the next is no better."""
    output = np.outer(capital**_SHARE, productivity)
    value, residual = np.zeros(output.shape), np.inf
    while residual > _GROWTH_RESIDUAL:
        expected, residual = value @ chain.T, 0.0
        for level in range(len(productivity)):
            choice = 0
            for state in range(len(capital)):
                best = -np.inf
                for trial in range(choice, len(capital)):
                    utility = np.log(output[state, level] - capital[trial])
                    q = (1 - _DISCOUNT) * utility + _DISCOUNT * expected[trial, level]
                    if not q > best:
                        break
                    best, choice = q, trial
                residual, value[state, level] = max(residual, abs(best - value[state, level])), best
    return value.ravel()


def _solved_growth(points: int, **tolerance: float) -> ipi.Solution:
    return ipi.solve(gallery.growth(points), **tolerance)


def growth(scale: float) -> None:
    """We solve to the loop's residual, and to our default tolerance, which is far tighter."""
    points = round(17_820 * scale)
    capital, productivity = (np.array(axis) for axis in gallery.growth(points).state_space.values())
    chain = ipi.policy_chain(gallery.growth(2), np.zeros(10, int))[0][:5, :5].toarray()
    compiled = partial(_compiled_growth, capital, productivity, chain)
    closed_form = _SHARE * _DISCOUNT * np.outer(capital**_SHARE, productivity).ravel()
    titles = "residual", "ipi_petsc, s", "compiled loop, s", "ratio", "peak, GB", "from the closed form, grid steps"
    print_row(*titles, is_header=True)
    for tolerance in ({"atol": _GROWTH_RESIDUAL}, {}):
        solved = partial(_solved_growth, points, **tolerance)
        solution, _, peak = _alone(solved)
        np.testing.assert_allclose(solution.value, compiled(), rtol=0, atol=2 * _GROWTH_RESIDUAL / (1 - _DISCOUNT))
        miss = np.abs(capital[solution.policy] - closed_form).max() / (capital[1] - capital[0])
        own, peer = side_by_side(solved, compiled, repeats=7)
        figures = f"{own:.2f}", f"{peer:.2f}", f"{peer / own:.1f}", f"{peak / 1e9:.2f}", f"{miss:.2f}"
        print_row(f"{solution.residual:.0e}", *figures)


def _solved_lost_sales(lead_time: int) -> tuple[int, int, int, float]:
    solution = ipi.solve(gallery.lost_sales(lead_time))
    assert solution.converged
    return len(solution.value), solution.iterations, solution.inner_iterations, solution.error_bound


def lost_sales(scale: float) -> None:
    """At the default tolerance, once. A scale below 1 takes a period off the lead time for each factor of 20."""
    lead_time = max(5 + round(np.log(scale) / np.log(20)), 1)
    (n, steps, iterations, bound), seconds, peak = _alone(partial(_solved_lost_sales, lead_time))
    pairs, entries = ipi.MDP.from_pairs(**gallery.lost_sales(1).to_pairs()).count()
    expanded = 20 * n * (20 + 12 * entries / pairs)
    print_row(
        "states × actions", "if expanded, GB", "seconds", "peak, GB", "steps", "inner", "error bound", is_header=True
    )
    print_row(
        f"{n:,} × 20", f"{expanded / 1e9:.0f}", f"{seconds:.0f}", f"{peak / 1e9:.1f}", steps, iterations, f"{bound:.0e}"
    )


def _solved_replacement(parts: int, levels: int, product: Callable[..., object]) -> np.ndarray:
    """The gallery's model, with its matrix made by ``product``."""
    level, replaced = np.arange(levels), (np.arange(2**parts)[:, None] >> np.arange(parts)) & 1
    steps = enumerate((0.5, 0.35, 0.15))
    wearing = sum(
        chance * sp.identity(levels, format="csr")[np.minimum(level + step, levels - 1)] for step, chance in steps
    )
    wear = np.indices([levels] * parts).reshape(parts, -1).T
    running = (10 * (wear / (levels - 1)) ** 2 + 100 * (wear == levels - 1)).sum(axis=1)
    charges, places = 20 * replaced.any(axis=1) + 10 * replaced.sum(axis=1), levels ** np.arange(parts)[::-1]
    after = ((wear * places).astype(np.float32) @ (1 - replaced).T.astype(np.float32)).astype(np.int32)
    mdp = ipi.MDP.from_post_decision(
        after, product(*[wearing] * parts), lambda state, action: running[after[state, action]] + charges[action], 0.99
    )
    return ipi.solve(mdp, atol=ERROR * 0.01).value


def _multiplied_out(*factors: sp.csr_matrix) -> sp.csr_matrix:
    return reduce(partial(sp.kron, format="csr"), factors)


def _allocated_at_peak(task: Callable[[], object]) -> int:
    """By NumPy and SciPy. PETSc's own vectors, which both forms need alike, are not seen."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def parts(scale: float) -> None:
    titles = "parts", "states × actions", "kron, s", "shared rows, s", "ratio", "kron / shared rows, MB"
    print_row(*titles, is_header=True)
    for count, full in ((4, 11), (6, 6)):
        levels = max(2, round(full * scale ** (1 / count)))
        forms = [partial(_solved_replacement, count, levels, product) for product in (ipi.kron, _multiplied_out)]
        np.testing.assert_allclose(forms[0](), forms[1](), rtol=0, atol=2 * ERROR)
        own, shared = side_by_side(*forms, repeats=3)
        memory = " / ".join(f"{_allocated_at_peak(form) / 1e6:.0f}" for form in forms)
        print_row(
            count, f"{levels**count:,} × {2**count}", f"{own:.3g}", f"{shared:.3g}", f"{shared / own:.1f}", memory
        )
