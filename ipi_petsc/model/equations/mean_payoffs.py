"""A pair's payoff as the mean over its outcomes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.kernels.outcomes import weighted_means
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.assembly.rates import lump_sum_advice
from ipi_petsc.model.callbacks.coordinates import points_of_pairs
from ipi_petsc.model.callbacks.returned import OfPairs
from ipi_petsc.model.equations.outcomes import Outcomes, Points
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.spaces.grid import broadcastable, filled
from ipi_petsc.model.spec import Spec


def expected_payoff(spec: Spec, shocks: Shocks, payoff: Callable[..., Any], at: Points | None = None) -> OfPairs:
    """From a function of (state, action, shock). ``at`` gives other points than the states' own."""
    points = at or points_of_pairs(spec)
    name = f"the {spec.payoff}s"

    def of_block(outcomes: Outcomes) -> np.ndarray:
        amounts = broadcastable(as_numbers(outcomes.returned_by(payoff, name), name), outcomes.shape, name[:-1])
        if spec.continuous_time:
            amounts = _same_for_all_events(spec, outcomes, amounts)
        means = _means_where_available(spec, outcomes, shocks, amounts)
        is_faulty = ~np.isfinite(means) & (means != spec.unavailable)
        if is_faulty.any():
            pair = int(is_faulty.argmax())
            _refuse_payoff(spec, outcomes.of_pairs([pair]), np.broadcast_to(amounts, outcomes.shape)[[pair]])
        return means

    def of_pairs(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.concatenate([of_block(block) for block in Outcomes.in_blocks(spec, shocks, points, states, actions)])

    return of_pairs


def _same_for_all_events(spec: Spec, outcomes: Outcomes, amounts: np.ndarray) -> np.ndarray:
    differs = (amounts != amounts[:, :1]) & ~np.isnan(amounts[:, :1])
    if differs.any():
        place = np.argwhere(differs)[0]
        raise outcomes.error(place, lump_sum_advice(spec, "the event"))
    return amounts[:, :1]


def _means_where_available(spec: Spec, outcomes: Outcomes, shocks: Shocks, amounts: np.ndarray) -> np.ndarray:
    """The probabilities need not be defined for a pair that is unavailable whatever the shock."""
    if amounts[0].size == 1 or not any(callable(shock.chances) for shock in shocks.each):
        return _means(outcomes, shocks, amounts)
    amounts = np.broadcast_to(amounts, (outcomes.shape[0], *amounts.shape[1:]))
    may_be_taken = (amounts != spec.unavailable).reshape(len(amounts), -1).any(axis=1)
    if may_be_taken.all():
        return _means(outcomes, shocks, amounts)
    means = np.full(len(amounts), spec.unavailable)
    if may_be_taken.any():
        means[may_be_taken] = _means(outcomes.of_pairs(may_be_taken), shocks, amounts[may_be_taken])
    return means


def _means(outcomes: Outcomes, shocks: Shocks, amounts: np.ndarray) -> np.ndarray:
    """A shock at a time, from the last. One that the amounts do not depend on takes no work."""
    n_pairs = outcomes.shape[0]
    amounts = filled(amounts, (n_pairs, *amounts.shape[1:]), np.float64)
    for shock in reversed(shocks.each):
        means = amounts[..., 0]
        if amounts.shape[-1] > 1:
            weights = as_stored(outcomes.unchecked_chances(shock), np.float64)
            means = np.empty(means.shape)
            weighted_means(amounts.reshape(n_pairs, -1, amounts.shape[-1]), weights, means.reshape(n_pairs, -1))
        amounts = means
    return amounts


def _refuse_payoff(spec: Spec, pair: Outcomes, amounts: np.ndarray) -> None:
    """For one pair whose mean is bad. Its probabilities may be to blame, and are checked first."""
    is_possible = pair.weights().reshape(pair.shape) > 0
    is_faulty = is_possible & ~np.isfinite(amounts) & (amounts != spec.unavailable)
    if is_faulty.any():
        place = np.argwhere(is_faulty)[0]
        complaint = f"the {spec.payoff} is {amounts[tuple(place)]}"
        raise pair.error(place, f"{complaint}; an unavailable action is marked by {spec.unavailable:+}")
    if not is_possible.any():
        raise pair.error(
            [0],
            f"the {spec.payoff} depends on a shock whose probabilities are all 0 here, so it has no mean. Return the "
            f"mean {spec.payoff} for this action, or end the episode by a state of its own",
        )
