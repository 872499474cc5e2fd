"""The pieces of the methods, for those who build their own.

All are collective, take and return vectors over all states, and use the user's sign and numbering.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.policies import chain_of, pairs_of


@contextmanager
def iterate_at(mdp: MDP, value: Any) -> Iterator[Iterate]:
    mdp.spec.require_discount()
    mdp.spec.require_payoffs()
    with closing(Iterate(mdp, skipping=False)) as iterate:
        iterate.assign(value, "value")
        yield iterate


def bellman(mdp: MDP, value: Any) -> np.ndarray:
    """TV."""
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.comm.concatenate(mdp.signed(iterate.best_q))


def bellman_residual(mdp: MDP, value: Any) -> np.ndarray:
    """V - TV."""
    with iterate_at(mdp, value) as iterate:
        iterate.improve_policy()
        return mdp.comm.concatenate(mdp.signed(-iterate.gap))


def greedy_policy(mdp: MDP, value: Any, current: Any = None) -> np.ndarray:
    """An action that attains TV in each state. On a tie, that of ``current``."""
    with iterate_at(mdp, value) as iterate:
        if current is not None:
            iterate.policy[:] = pairs_of(mdp, current)
        iterate.improve_policy()
        return mdp.comm.concatenate(iterate.actions())


def q_values(mdp: MDP, value: Any) -> np.ndarray:
    """The (n, m) array g + γPV, with an infinite cost or reward where an action is unavailable."""
    n_own, rows = len(mdp.owned_states), mdp.rows
    require_memory(8 * mdp.n_states * mdp.n_actions, "the table of Q-values")
    table = np.full((n_own, mdp.n_actions), np.inf)
    with iterate_at(mdp, value) as iterate:
        table[np.repeat(np.arange(n_own), np.diff(rows.pair_start)), rows.actions] = iterate.q_values()
    return mdp.comm.concatenate(mdp.signed(table).ravel()).reshape(mdp.n_states, mdp.n_actions)


def policy_chain(mdp: MDP, policy: Any) -> tuple[sp.csr_matrix, np.ndarray]:
    """Pπ and gπ. The policy is numbers, names, a dict as from ``labelled_policy``, or probabilities (n, m)."""
    chain = chain_of(mdp, policy).all_pairs()
    return chain.matrix(mdp.n_states), mdp.spec.shown_payoffs(chain.payoffs)
