"""The pieces of the methods, for those who build their own.

All are collective, take and return vectors over all states, and use the user's sign and numbering.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.model.frames import in_order_of_states
from ipi_petsc.model.matrices import as_indices
from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.solver.outer.iterate import Iterate, own_part


@contextmanager
def iterate_at(mdp: MDP, value: Any) -> Iterator[Iterate]:
    with closing(Iterate(mdp, skipping=False)) as iterate:
        iterate.assign(value, "value")
        yield iterate


def bellman(mdp: MDP, value: Any) -> np.ndarray:
    """TV."""
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.team.concatenate(mdp.signed(iterate.best_q))


def bellman_residual(mdp: MDP, value: Any) -> np.ndarray:
    """V - TV."""
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.team.concatenate(mdp.signed(-iterate.gap))


def greedy_policy(mdp: MDP, value: Any, current: Any = None) -> np.ndarray:
    """An action that attains TV in each state. On a tie, that of ``current``."""
    with iterate_at(mdp, value) as iterate:
        if current is not None:
            iterate.policy[:] = pairs_of(mdp, current)
        iterate.improve_policy()
        return mdp.team.concatenate(iterate.actions())


def q_values(mdp: MDP, value: Any) -> np.ndarray:
    """The (n, m) array g + γPV, with an infinite cost or reward where an action is unavailable."""
    n_own, rows = len(mdp.owned_states), mdp.rows
    require_memory(8 * mdp.n_states * mdp.n_actions, "the table of Q-values")
    table = np.full((n_own, mdp.n_actions), np.inf)
    with iterate_at(mdp, value) as iterate:
        table[np.repeat(np.arange(n_own), np.diff(rows.pair_start)), rows.actions] = iterate.q_values()
    return mdp.team.concatenate(mdp.signed(table).ravel()).reshape(mdp.n_states, mdp.n_actions)


def policy_chain(mdp: MDP, policy: Any) -> tuple[sp.csr_matrix, np.ndarray]:
    """Pπ and gπ."""
    chosen = pairs_of(mdp, policy)
    chain = mdp.all_pairs(chosen).expanded()
    return chain.matrix(mdp.n_states), chain.payoffs


def pairs_of(mdp: MDP, policy: Any) -> np.ndarray:
    rows = mdp.rows
    with mdp.team.failing_together():
        actions = own_part(mdp, as_indices(in_order_of_states(policy, mdp.state_labels, "policy"), "policy"), "policy")
        pairs = np.flatnonzero(rows.actions == np.repeat(actions, np.diff(rows.pair_start)))
        if len(pairs) < len(actions):
            state = np.flatnonzero(np.diff(np.searchsorted(pairs, rows.pair_start)) == 0)[0]
            raise mdp.spec.row_error(
                mdp.owned_states.start + state, actions[state], "the policy's action is not available"
            )
    return pairs
