"""The size of each state's own Bellman equation."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.scales import inherit_scales, term_sizes
from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.solver.outer.iterate import Iterate


class Sizes(NamedTuple):
    """|g| + γPπ|V| + |V| or less, which near the answer is at most twice the state's scale."""

    of_states: np.ndarray
    least: float  # of those that are positive, on any rank
    greatest: float


def working_sizes(iterate: Iterate, share: float = math.inf) -> Sizes:
    """Those of the numbers that the last greedy step added up, exact wherever a gap may be within ``share`` of them."""
    # Under one sign nothing cancels in PπV, and no row need be read.
    worth_reading = 4 * share * iterate.magnitude if iterate.has_both_signs else 0.0
    return _sizes(iterate, iterate.rows.arrays, iterate.columns, iterate.best_q, worth_reading)


def base_sizes(iterate: Iterate, base: np.ndarray) -> Sizes:
    return _sizes(iterate, iterate.mdp.rows.arrays, base, None, 0.0)


def _sizes(
    iterate: Iterate, arrays: tuple[np.ndarray, ...], value: np.ndarray, best_q: np.ndarray | None, worth_reading: float
) -> Sizes:
    mdp, sizes = iterate.mdp, np.empty(len(iterate.policy))
    place = (value, mdp.layout.offset, iterate.policy)
    least, greatest = term_sizes(*arrays, mdp.discount, *place, best_q, worth_reading, sizes)
    negated_least, greatest = mdp.team.max(-least, greatest)
    return Sizes(sizes, -negated_least, greatest)


def least_scales(iterate: Iterate) -> np.ndarray:
    """A lower bound on each own state's expected discounted |cost| under the policy, and 0 only where that is 0."""
    mdp = iterate.mdp
    with closing(GhostedVector(mdp.layout)) as scales:
        scales.own[:] = np.abs(mdp.rows.costs[iterate.policy])
        while True:
            scales.update()
            found = inherit_scales(*mdp.rows.csr, mdp.discount, scales.columns, mdp.layout.offset, iterate.policy)
            if mdp.team.size == 1 or not mdp.team.max(found)[0]:
                return scales.own


def scales_of_all(iterate: Iterate, sizes: Sizes) -> tuple[Sizes, np.ndarray]:
    """``sizes`` raised to what the graph proves, and a mask of the free states, which get the least of the others."""
    least = least_scales(iterate)
    is_free, raised = least == 0, np.maximum(sizes.of_states, least)
    least_other = -iterate.team.max(-raised.min(initial=np.inf, where=~is_free))[0]
    raised[is_free] = least_other if least_other < math.inf else 0.0
    return Sizes(raised, least_other, sizes.greatest), is_free
