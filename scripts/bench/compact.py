"""Post-decision models against their expanded form, and many solves of one model."""

import statistics
import time
from functools import partial

import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from bench.contenders import resident_bytes, restart_peak
from bench.models import side
from bench.race import ERROR
from bench.textbook import replacement
from bench.timing import print_row, side_by_side
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of


def _compact_arrays(mdp: ipi.MDP) -> tuple[np.ndarray, sp.csr_matrix, np.ndarray]:
    """With any Kronecker product multiplied out."""
    listed, shape = model_of(mdp).whole(), (mdp.n_states, mdp.n_actions)
    after, costs, pairs = np.zeros(shape, np.int64), np.full(shape, np.inf), (listed.states_of_pairs(), listed.actions)
    after[pairs], costs[pairs] = listed.rows.row_of, listed.costs
    return after, listed.to_pairs().matrix(mdp.n_states), costs


def _solved(arrays: tuple, discount: float) -> np.ndarray:
    return ipi.solve(ipi.MDP.from_post_decision(*arrays, discount), atol=ERROR * (1 - discount)).value


def compact(scale: float) -> None:
    """Ours runs from the compact arrays to the answer. QuantEcon's is the solve alone, by its better method."""
    from quantecon.markov import DiscreteDP

    print_row(
        "model", "states", "pairs", "ipi_petsc, s", "QuantEcon, s", "ratio", "compact / expanded, MB", is_header=True
    )
    ratios = []
    for name, mdp in {
        "savings": gallery.savings(side(400, scale), 15),
        "inventory": gallery.inventory(side(600, scale), 40),
        "replacement of 4 parts": gallery.replacement(4, max(2, round(11 * scale**0.25))),
    }.items():
        states, actions, matrix, payoffs = pairs = mdp.to_pairs()
        problem = DiscreteDP(-model_of(mdp).signed(payoffs), matrix, mdp.discount, states, actions)
        arrays = _compact_arrays(mdp)
        ours, shared = partial(_solved, arrays, mdp.discount), ipi.MDP.from_post_decision(*arrays, mdp.discount)
        # Its policy iteration factors a matrix, which takes minutes with four parts.
        methods = ("mpi", "pi")[: 1 + (len(mdp.state_space) < 3)]
        theirs = [partial(problem.solve, method, epsilon=2 * ERROR, max_iter=10**6) for method in methods]
        np.testing.assert_allclose(ours(), -theirs[0]().v, rtol=0, atol=2 * ERROR)
        own, *peers = side_by_side(ours, *theirs, repeats=2)
        ratios.append(min(peers) / own)
        memory = f"{shared.nbytes / 1e6:.0f} / {ipi.MDP.from_pairs(**pairs).nbytes / 1e6:.0f}"
        print_row(
            name,
            f"{mdp.n_states:,}",
            f"{len(states):,}",
            f"{own:.3g}",
            f"{min(peers):.3g}",
            f"{ratios[-1]:.1f}",
            memory,
        )
    print_row("geometric mean", "", "", "", "", f"**{statistics.geometric_mean(ratios):.1f}**", "")


def _numpy_savings(wealth: np.ndarray, income: np.ndarray, changes: np.ndarray, discount: float) -> np.ndarray:
    """Optimistic policy iteration, with the rewards tabulated once, 100 cheap steps a round, and span bounds."""
    consumption = (1.01 * wealth[:, None] + income)[:, :, None] - wealth
    with np.errstate(divide="ignore"):
        rewards = np.where(consumption > 0, -1 / consumption, -np.inf)
    del consumption
    value, levels, reach = np.zeros(rewards.shape[:2]), np.arange(len(income)), discount / (1 - discount)
    while True:
        continuation = discount * value @ changes.T
        policy = (rewards + continuation.T).argmax(axis=2)
        paid = np.take_along_axis(rewards, policy[:, :, None], 2)[:, :, 0]
        gap = paid + continuation[policy, levels] - value
        if reach * np.ptp(gap) <= 2 * ERROR:
            return value + gap + reach * (gap.min() + gap.max()) / 2
        for _ in range(100):
            value = paid + (discount * value @ changes.T)[policy, levels]


def savings(scale: float) -> None:
    """Both run from the parameters to the answer. The better of two runs counts: fresh memory can be slow to get."""
    points, levels = side(2000, scale), 25
    small = gallery.savings(2, levels)
    changes = ipi.policy_chain(small, np.zeros(2 * levels, int))[0][:levels, :levels].toarray()
    grids = np.linspace(0, 20, points), small.state_space["income"]
    entrants = {
        "ipi_petsc": lambda: ipi.solve(gallery.savings(points, levels), atol=ERROR * (1 - small.discount)).value,
        "NumPy, by hand": lambda: _numpy_savings(*grids, changes, small.discount).ravel(),
    }
    print_row(f"{points:,} x {levels} states, {points:,} choices", "seconds", "peak, GB", is_header=True)
    values = []
    for name, run in entrants.items():
        restart_peak()
        times = []
        for _ in range(2):
            began = time.perf_counter()
            values.append(run())
            times.append(time.perf_counter() - began)
        print_row(name, f"{min(times):.2f}", f"{resident_bytes('VmHWM') / 1e9:.2f}")
    np.testing.assert_allclose(values[0], values[-1], rtol=0, atol=2 * ERROR)


def repeated(scale: float) -> None:
    """Forty solves of a replacement model of 120 states, each with new costs and from the last value."""
    from quantecon.markov import DiscreteDP

    mdp = replacement(120, 0.9999)
    states, actions, matrix, costs = mdp.to_pairs()
    rounds = [costs * (1 + 0.01 * step * actions) for step in range(40)]

    def ours() -> np.ndarray:
        value = None
        for new in rounds:
            value = ipi.solve(mdp.with_costs(new), initial_value=value).value
        return value

    def theirs(is_dense: bool) -> np.ndarray:
        value = None
        for new in rounds:
            arrays = (
                (-new.reshape(-1, 2), dense, mdp.discount)
                if is_dense
                else (-new, matrix, mdp.discount, states, actions)
            )
            value = DiscreteDP(*arrays).solve("pi", v_init=value).v
        return -value

    dense = matrix.toarray().reshape(120, 2, 120)
    np.testing.assert_allclose(ours(), theirs(False), rtol=1e-9)
    print_row("40 solves", "ms", is_header=True)
    times = side_by_side(ours, partial(theirs, False), partial(theirs, True))
    for name, seconds in zip(("ipi_petsc", "QuantEcon, sparse", "QuantEcon, dense"), times, strict=True):
        print_row(name, f"{1e3 * seconds:.1f}")
