"""Where a policy spends its time in the long run."""

from typing import Any

import numpy as np

from ipi_petsc.errors import OptionError, warn_of_convergence
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.selections import start_of
from ipi_petsc.runtime.floating_point import allowing_underflow
from ipi_petsc.solver.blocks import policy_chain
from ipi_petsc.solver.criteria.long_run import Chain, Estimate
from ipi_petsc.solver.run import Run

_PROMISE = 1e-6  # on the sum of the errors


@allowing_underflow
def stationary_distribution(mdp: MDP, policy: Any, start: Any = None) -> np.ndarray:
    """The long-run share of time in each state, under a policy given as for ``policy_chain``.

    With several recurrent classes it depends on ``start``, which is as for ``simulate``. If the errors may add up to
    more than 1e-6, a ``ConvergenceWarning`` says so. Collective: every rank gets the chain.
    """
    chain, run = Chain(policy_chain(mdp, policy)[0]), Run.unseen(mdp.with_discount(1))
    first = None if start is None else start_of(mdp.spec, start)
    weights = Estimate(np.ones(1), 0.0)
    if chain.number > 1:
        if first is None:
            labels, firsts = np.unique(chain.labels, return_index=True)
            one, other = map(mdp.spec.state_name, np.sort(firsts[labels >= 0])[:2].tolist())
            raise OptionError(
                f"the policy has {chain.number:,} recurrent classes, such as those of {one} and of {other}, so the "
                "long run depends on where it begins: give start"
            )
        weights = chain.weights(run, first, _PROMISE / 8)
    of_classes = weights.numbers if 0 < weights.numbers.sum() < np.inf else np.ones(chain.number)
    shares = chain.shares(run, of_classes > 0, _PROMISE / 4)
    distribution, error = np.append(of_classes, 0.0)[chain.labels] * shares.numbers, 2 * weights.error + shares.error
    if not error <= _PROMISE and mdp.comm.rank == 0:
        size = f"up to {error:.1e}" if error < 2 else "any amount"
        warn_of_convergence(
            "the chain is too large to eliminate, and its parts are so weakly linked that the stationary distribution "
            f"may be off by {size}"
        )
    return distribution / distribution.sum()
