"""Starting from the policy of a coarser model.

On a large model that mixes slowly, each step moves the border between two actions by only a few states. A coarse model
moves it further for less work, and starts from a coarser one itself.

This is one-way multigrid: C.-S. Chow and J. N. Tsitsiklis, IEEE Transactions on Automatic Control 36, 1991.
"""

from collections.abc import Callable

import numpy as np

from ipi_petsc.model.derived.coarsening import can_coarsen, coarsened
from ipi_petsc.runtime.clock import now
from ipi_petsc.solver.linear.ordering import survey_reach
from ipi_petsc.solver.outer.loop import Step, outer_loop
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.records import StepRecord

_FEWEST_STATES, _FEWEST_IF_COARSE = 150_000, 5_000  # on fewer, it saved at most a step
_LONG_HORIZON = 500
_SLOW_CROSSING = 100  # steps from the first state to the last
_NARROW = 20  # a band whose factors are complete and cheap
_LEAST_DIFFUSION = 0.2  # merging states blurs a process that only drifts, and its start was then worse than none
_ROUGH = 1e-4
_SETTLED_SHARE = 0.03
_MOST_STEPS = 30


def coarse_start_pays(subproblem: Subproblem, is_coarse: bool) -> bool:
    """Collective."""
    model = subproblem.model
    if not can_coarsen(model) or subproblem.size.pairs == model.n_states:
        return False
    if (
        model.n_states < (_FEWEST_IF_COARSE if is_coarse else _FEWEST_STATES)
        or _LONG_HORIZON * (1 - model.discount) > 1
    ):
        return False
    if is_coarse:
        return True
    reach = survey_reach(model, subproblem.iterate.policy)
    return reach.diffusion >= _LEAST_DIFFUSION and _NARROW < reach.span < model.n_states / _SLOW_CROSSING


def start_coarsely(subproblem: Subproblem, step_for: Callable[[Subproblem], Step]) -> str | None:
    """Set the subproblem's V and policy, and return a note; or None, if it has no coarse model. Collective."""
    if (found := coarsened(subproblem.model)) is None:
        return None
    model, aggregate_of = found

    def has_settled(record: StepRecord) -> bool:
        return record.iteration >= _MOST_STEPS or (
            record.iteration > 0 and record.policy_changes < _SETTLED_SHARE * model.n_states
        )

    with Subproblem(model, subproblem.settings, Tolerance(None, _ROUGH), subproblem.workspace) as coarse:
        history = outer_loop(coarse, step_for(coarse), has_settled, now()).history
    if subproblem.model.comm.any(not np.isfinite(coarse.iterate.value).all()):
        return None
    # The policy is what counts: one that is greedy for the coarse value would chase the steps between its groups.
    iterate = subproblem.iterate
    states = np.arange(len(aggregate_of))
    pairs, is_available = iterate.pairs.find_pairs(states, coarse.iterate.actions()[aggregate_of])
    iterate.set_policy(pairs[is_available], is_available)
    iterate.set_value(coarse.iterate.value[aggregate_of])
    return f"coarse start: {len(history)} steps on {model.n_states:,} states"
