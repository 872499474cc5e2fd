"""The pieces of the methods, for those who build their own.

All are collective, take and return vectors over all states, and use the user's sign and numbering.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.answers.policies import chain_of, pairs_of
from ipi_petsc.mdp import MDP, model_of
from ipi_petsc.model.vectors import own_costs_to_go
from ipi_petsc.runtime.layout import with_ghosts
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.solver.outer.bellman import after_greedy_step


def bellman(mdp: MDP, value: Any) -> np.ndarray:
    model = model_of(mdp, "bellman")
    with after_greedy_step(model, own_costs_to_go(model, value)) as iterate:
        return model.comm.concatenate(model.signed(iterate.best_q))


def bellman_residual(mdp: MDP, value: Any) -> np.ndarray:
    model = model_of(mdp, "bellman_residual")
    with after_greedy_step(model, own_costs_to_go(model, value)) as iterate:
        return model.comm.concatenate(model.signed(-iterate.gap))


def greedy_policy(mdp: MDP, value: Any, current: Any = None) -> np.ndarray:
    model = model_of(mdp, "greedy_policy")
    own_value = own_costs_to_go(model, value)
    with after_greedy_step(model, own_value, None if current is None else pairs_of(model, current)) as iterate:
        return model.comm.concatenate(iterate.actions())


def q_values(mdp: MDP, value: Any) -> np.ndarray:
    model = model_of(mdp, "q_values")
    require_memory(8 * mdp.n_states * mdp.n_actions, "the table of Q-values")
    local = with_ghosts(model.layout, own_costs_to_go(model, value))
    continuations = model.transitions.continuations(model.discount, local)
    table, own_states = np.full((len(model.owned), mdp.n_actions), np.inf), np.arange(len(model.owned))
    with model.comm.failing_together():
        for block in model.transitions.blocks():
            table[block.at_pairs(own_states), block.actions] = block.costs + continuations(block)
    return model.comm.concatenate(model.signed(table).ravel()).reshape(mdp.n_states, mdp.n_actions)


def policy_chain(mdp: MDP, policy: Any) -> tuple[sp.csr_matrix, np.ndarray]:
    model = model_of(mdp, "policy_chain")
    chain = chain_of(model, policy).all_pairs().expanded()
    return chain.matrix(model.n_states), model.spec.shown_payoffs(chain.payoffs)
