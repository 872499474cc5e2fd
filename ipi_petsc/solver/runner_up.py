"""The second best action of each state."""

from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.vectors import own_part
from ipi_petsc.solver.outer.iterate import Iterate

if TYPE_CHECKING:
    from ipi_petsc.solver.solution import Solution


def runners_up(mdp: MDP, solution: "Solution") -> tuple[np.ndarray, np.ndarray]:
    """For this rank's states: the action, or -1, and what taking it once would lose. Collective."""
    following, rows = solution.value, mdp.rows
    if not solution.criterion.endswith("reach"):
        mdp.spec.require_payoffs()
    if solution.horizon is not None:
        if solution.stage_values is None or len(solution.stage_values) < 2:
            raise OptionError("the runner-up needs the values of stage 1: solve with keep_stages=True")
        following = solution.stage_values[1]
    sign, counts, firsts = -1.0 if solution.maximize else 1.0, np.diff(rows.pair_start), rows.pair_start[:-1]
    free = mdp.with_own_costs(np.zeros(len(rows.costs))).with_discount(solution.discount)

    def ahead(vector: np.ndarray) -> np.ndarray:
        with closing(Iterate(free, skipping=False)) as iterate:
            iterate.value[:] = sign * own_part(mdp, vector, "the solution")
            return iterate.q_values()

    is_chosen = rows.actions == np.repeat(own_part(mdp, solution.policy, "the solution"), counts)
    with mdp.comm.failing_together():
        if np.count_nonzero(is_chosen) != len(counts):
            raise OptionError("the solution is not of this model: some of its actions are not available")
    q = ahead(following) + (0.0 if solution.criterion.endswith("reach") else rows.costs)
    chosen_q = q[is_chosen]
    if solution.gain is not None:  # to lose a little at every step is to lose without bound
        gains = ahead(solution.gain)
        slack = 4 * solution.error_bound + 1e-14 * np.abs(gains)
        q[gains > np.repeat(gains[is_chosen], counts) + slack] = np.inf
    if not len(counts):
        return counts, q
    q[is_chosen | np.isnan(q)] = np.inf
    second = np.minimum.reduceat(q, firsts)
    is_second = (q == np.repeat(second, counts)) & ~is_chosen
    actions = np.minimum.reduceat(np.where(is_second, rows.actions, mdp.n_actions), firsts).astype(np.int64)
    has_none = actions == mdp.n_actions
    for ends in (solution.target, solution.avoid):
        if ends is not None:
            has_none |= own_part(mdp, ends, "the solution")
    with np.errstate(invalid="ignore"):
        loss = np.where(second == chosen_q, 0.0, np.maximum(second - chosen_q, 0.0))
    return np.where(has_none, -1, actions), np.where(has_none, np.nan, loss)
