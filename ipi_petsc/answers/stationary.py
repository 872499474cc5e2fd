"""Where a policy spends its time in the long run."""

from typing import Any

import numpy as np

from ipi_petsc.answers.policies import chain_of, policy_of
from ipi_petsc.errors import OptionError, warn_of_convergence
from ipi_petsc.mdp import MDP, meeting_dead_ends, model_of
from ipi_petsc.model.arguments.selections import start_of
from ipi_petsc.model.derived.factor_chain import staged_chain
from ipi_petsc.model.derived.finite_forms import with_dead_ends_absorbing
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.floating_point import allowing_underflow
from ipi_petsc.solver.criteria.long_run import Chain, Estimate
from ipi_petsc.solver.run import Run

_MOST_ERROR = 1e-6  # on the sum of the errors


@allowing_underflow
@meeting_dead_ends
def stationary_distribution(mdp: MDP, policy: Any, start: Any = None) -> np.ndarray:
    """The long-run share of time that a policy spends in each state. Collective: every rank gets the policy's chain.

    If the errors may add up to more than 1e-6, a ``ConvergenceWarning`` says so.

    Parameters
    ----------
    mdp : MDP
        The model.
    policy : array_like, dict or Solution
        An action for each state, by number or by name; or probabilities (n, m).
    start : state or array_like, optional
        As for `simulate`. It is needed if the policy has several recurrent classes.

    Returns
    -------
    ndarray
        A share for each state.

    Examples
    --------
    >>> ipi.stationary_distribution(ipi.gallery.forest(), [0, 0, 0]).round(6).tolist()
    [0.1, 0.09, 0.81]
    """
    model = with_dead_ends_absorbing(model_of(mdp, "stationary_distribution"))
    n = model.n_states
    chosen = policy_of(model, policy)
    matrix, n_stages = staged_chain(model, chosen) or (chain_of(model, chosen).all_pairs().expanded().matrix(n), 1)
    chain = Chain(matrix)
    run = Run.unseen(model.with_discount(1))
    first = None if start is None else np.pad(start_of(model.spec, start), (0, len(chain.labels) - n))
    weights = Estimate(np.ones(1), 0.0)
    if chain.number > 1:
        if first is None:
            raise _start_is_needed(chain, model.spec)
        weights = chain.weights(run, first, _MOST_ERROR / 8)
    of_classes = weights.numbers if 0 < weights.numbers.sum() < np.inf else np.ones(chain.number)
    shares = chain.shares(run, of_classes > 0, _MOST_ERROR / 4 / n_stages)
    distribution = (np.append(of_classes, 0.0)[chain.labels] * shares.numbers)[:n]
    # The first stage has only its share of the time, and dividing by that share adds as much error again.
    error = 2 * weights.error + shares.error * (1 if n_stages == 1 else 2 * n_stages)
    if not error <= _MOST_ERROR and model.comm.rank == 0:
        size = f"up to {error:.1e}" if error < 2 else "any amount"
        warn_of_convergence(
            "the chain is too large to eliminate, and its parts are so weakly linked that the stationary distribution "
            f"may be off by {size}"
        )
    return distribution / distribution.sum()


def _start_is_needed(chain: Chain, spec: Spec) -> OptionError:
    labels, firsts = np.unique(chain.labels, return_index=True)
    one, other = map(spec.state_name, np.sort(firsts[labels >= 0])[:2].tolist())
    return OptionError(
        f"the policy has {chain.number:,} recurrent classes, such as those of {one} and of {other}, so the "
        "long run depends on where it begins: give start"
    )
