"""The size of each state's own Bellman equation."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.scales import inherit_scales, term_sizes
from ipi_petsc.model.rows import Rows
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
    return _sizes(iterate, iterate.rows, iterate.columns, iterate.best_q, worth_reading)


def base_sizes(iterate: Iterate, base: np.ndarray) -> Sizes:
    return _sizes(iterate, iterate.mdp.rows, base, None, 0.0)


def _sizes(iterate: Iterate, rows: Rows, value: np.ndarray, best_q: np.ndarray | None, worth_reading: float) -> Sizes:
    mdp, sizes = iterate.mdp, np.empty(len(iterate.policy))
    place = (value, mdp.layout.offset, iterate.policy)
    least, greatest = term_sizes(*rows.arrays, rows.row_of, mdp.discount, *place, best_q, worth_reading, sizes)
    negated_least, greatest = mdp.comm.max(-least, greatest)
    return Sizes(sizes, -negated_least, greatest)


def least_scales(iterate: Iterate) -> np.ndarray:
    """A lower bound on each own state's expected discounted |cost| under the policy, and 0 only where that is 0."""
    return _inherited(iterate, np.abs(iterate.mdp.rows.costs[iterate.policy]))


def may_reach(iterate: Iterate, states: np.ndarray) -> np.ndarray:
    """The own states from which the policy may get to these."""
    return _inherited(iterate, 1.0 * states) > 0


def _inherited(iterate: Iterate, own: np.ndarray) -> np.ndarray:
    mdp, rows = iterate.mdp, iterate.rows.of(iterate.policy)
    if not mdp.comm.max(not own.all())[0]:
        return own
    with closing(GhostedVector(mdp.layout)) as scales:
        scales.own[:] = own
        while True:
            scales.update()
            found = inherit_scales(*mdp.rows.csr, mdp.discount, scales.columns, mdp.layout.offset, rows)
            if mdp.comm.size == 1 or not mdp.comm.max(found)[0]:
                return scales.own


def make_proper(iterate: Iterate) -> bool:
    """Give the states from which the policy never ends their last actions that did. Return whether there were any.

    The mixture ends: under the old actions these states end, or come to one of the others. If there were any, the gap
    is now that of the new policy.
    """
    if iterate.proper_policy is None:
        return False
    is_end = np.arange(iterate.mdp.owned_states.start, iterate.mdp.owned_states.stop) == iterate.mdp.n_states - 1
    circles = ~may_reach(iterate, is_end)
    iterate.policy[circles] = iterate.proper_policy[circles]
    iterate.proper_policy[:] = iterate.policy
    if not iterate.comm.max(circles.any())[0]:
        return False
    changes = iterate.changes
    iterate.apply_policy()
    iterate.changes = changes
    return True


def scales_of_all(iterate: Iterate, sizes: Sizes) -> tuple[Sizes, np.ndarray]:
    """``sizes`` raised to what the graph proves, and a mask of the free states, which get the least of the others."""
    least = least_scales(iterate)
    is_free, raised = least == 0, np.maximum(sizes.of_states, least)
    least_other = -iterate.comm.max(-raised.min(initial=np.inf, where=~is_free))[0]
    raised[is_free] = least_other if least_other < math.inf else 0.0
    return Sizes(raised, least_other, sizes.greatest), is_free
