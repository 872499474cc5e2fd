"""Where a policy spends its time in the long run."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ConvergenceWarning, OptionError
from ipi_petsc.graph.components import components
from ipi_petsc.model.mdp import MDP
from ipi_petsc.solver.blocks import policy_chain
from ipi_petsc.solver.linear.visits import expected_visits
from ipi_petsc.solver.policies import start_of

_PROMISE = 1e-6  # on the sum of the errors
_SCOUTING_STEPS, _TRIES = 50, 3


def stationary_distribution(mdp: MDP, policy: Any, start: Any = None) -> np.ndarray:
    """The long-run share of time in each state, under a policy given as for ``policy_chain``.

    With several recurrent classes it depends on ``start``, which is as for ``simulate``. If the errors may add up to
    more than 1e-6, a ``ConvergenceWarning`` says so. Collective: every rank gets the chain, and solves it.
    """
    chain = policy_chain(mdp, policy)[0]
    first = None if start is None else start_of(mdp.spec, start)
    moves = sp.csr_matrix(chain - sp.diags(chain.diagonal()))
    moves.eliminate_zeros()
    classes, edges = components(moves.indptr, moves.indices).labels(), moves.tocoo()
    is_recurrent = ~np.isin(classes, classes[edges.row[classes[edges.row] != classes[edges.col]]])
    recurrent, transient = np.flatnonzero(is_recurrent), np.flatnonzero(~is_recurrent)
    _, examples, labels = np.unique(classes[recurrent], return_index=True, return_inverse=True)
    weights: np.ndarray = np.ones(1)
    leaving, error = np.asarray(moves.sum(axis=1)).ravel(), 0.0
    if len(examples) > 1:
        if first is None:
            one, other = (mdp.spec.state_name(state) for state in np.sort(recurrent[examples])[:2].tolist())
            raise OptionError(
                f"the policy has {len(examples):,} recurrent classes, such as those of {one} and of {other}, so the "
                "long run depends on where it begins: give start"
            )
        onward = moves[transient]
        visits, errors = expected_visits(onward[:, transient], leaving[transient], first[transient])
        onward = onward[:, recurrent]
        weights, error = np.bincount(labels, first[recurrent] + onward.T @ visits), (onward.T @ errors).sum()
    is_reached = weights[labels] != 0
    states, labels = recurrent[is_reached], labels[is_reached]
    shares, errors = _within_classes(moves[states][:, states], leaving[states], labels)
    distribution = np.zeros(mdp.n_states)
    with np.errstate(all="ignore"):
        distribution[states] = np.maximum(weights[labels] * shares, 0)
        error += 2 * np.abs(weights[labels]) @ errors
        distribution /= distribution.sum()
    if not error <= _PROMISE and mdp.team.rank == 0:
        size = f"up to {error:.1e}" if error < 2 else "any amount"
        message = f"parts of the chain are so weakly linked that the stationary distribution may be off by {size}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return distribution


def _within_classes(moves: Any, leaving: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A state's share is its visits between two visits to a fixed state of its class, over their sum.

    That holds for periodic chains too. It is well conditioned if the fixed state is a frequent one.
    """
    shares = np.ones(len(labels))
    for _ in range(_SCOUTING_STEPS):
        shares = shares * (1 - 0.9 * leaving) + 0.9 * (moves.T @ shares)
    tried: list[np.ndarray] = []
    while len(tried) < _TRIES:
        order = np.lexsort((-np.nan_to_num(np.abs(shares)), labels))
        homes = order[np.unique(labels[order], return_index=True)[1]]
        if any(np.array_equal(homes, earlier) for earlier in tried):
            break
        tried.append(homes)
        others, visits, errors = np.delete(np.arange(len(labels)), homes), np.ones(len(labels)), np.zeros(len(labels))
        entering = np.asarray(moves[homes].sum(axis=0)).ravel()[others]
        visits[others], errors[others] = expected_visits(moves[others][:, others], leaving[others], entering)
        with np.errstate(all="ignore"):
            totals = np.bincount(labels, np.abs(visits))[labels]
            shares, errors = visits / totals, errors / totals
        if np.bincount(labels, errors).max() <= _PROMISE / 100:
            break
    return shares, errors
