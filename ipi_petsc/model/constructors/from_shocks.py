"""Models from a next point and a payoff for each state, action and shock."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.outcomes import merge_outcomes, weighted_means
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.assembly.on_demand import checked_store
from ipi_petsc.model.assembly.rates import lump_sum_advice
from ipi_petsc.model.callbacks.coordinates import points_of_pairs
from ipi_petsc.model.callbacks.freezing import frozen
from ipi_petsc.model.callbacks.pair_source import OfPairs
from ipi_petsc.model.checks.entries import as_stored
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.constructors.functions import from_pair_functions
from ipi_petsc.model.equations.axis_ends import AxisEnds
from ipi_petsc.model.equations.kept_probabilities import remember_chances
from ipi_petsc.model.equations.outcomes import Outcomes
from ipi_petsc.model.equations.shock_mixing import warn_if_shock_values_mix
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.grid import Grid, broadcastable, filled
from ipi_petsc.model.spec import CallbackForm, Spec
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.memory import require_memory

_BYTES_PER_OUTCOME = 64


def from_shocks(
    step: Callable[..., Any],
    given: Any,
    payoff: Callable[..., Any],
    facts: dict[str, Any],
    comm: Communicator,
    rules: Rules,
    *,
    interpolate: bool,
    store: bool,
    progress: bool | None,
) -> Model:
    with comm.failing_together():
        if not facts["state_space"] or not facts["action_space"]:
            raise ModelError("from_shocks needs state_space and action_space, whose points its functions get")
        spec = Spec(facts["state_space"].size, facts["action_space"].size, **facts, marks_unavailable=True)
        if not callable(step) or not callable(payoff):
            raise ModelError(f"step and {spec.payoff}s must be functions of (state, action, shock)")
        shocks = Shocks(given, spec, rules.normalize)
        spec = spec.changed(callback_form=CallbackForm(takes_points=True, shocks=shocks, numbers_come_first=False))
        count = math.prod(shocks.shape)
        require_memory(_BYTES_PER_OUTCOME * count, f"trying each of the {count:,} outcomes of a pair")
        if not checked_store(store):
            payoff = frozen(payoff)
        step = frozen(step) if interpolate or not store else step
        rows = _Rows(spec, shocks, step, interpolate)
        if interpolate:
            spec = spec.changed(axis_ends=AxisEnds(spec, shocks, step))
    model = from_pair_functions(spec, expected_payoff(spec, shocks, payoff), rows, comm, rules, store, progress)
    warn_if_shock_values_mix(model, payoff, step)
    if store:
        remember_chances(model)
    return model


def expected_payoff(spec: Spec, shocks: Shocks, payoff: Callable[..., Any]) -> OfPairs:
    """From a function of (state, action, shock)."""
    points, name = points_of_pairs(spec), f"the {spec.payoff}s"

    def of_block(outcomes: Outcomes) -> np.ndarray:
        amounts = broadcastable(as_numbers(outcomes.returned_by(payoff, name), name), outcomes.shape, name[:-1])
        if spec.continuous_time:
            amounts = _same_for_all_events(spec, outcomes, amounts)
        means = _means_where_available(spec, outcomes, shocks, amounts)
        for pair in np.flatnonzero(~np.isfinite(means) & (means != spec.unavailable))[:1]:
            _refuse_payoff(spec, outcomes.of_pairs([pair]), np.broadcast_to(amounts, outcomes.shape)[[pair]])
        return means

    def of_pairs(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.concatenate([of_block(block) for block in Outcomes.in_blocks(spec, shocks, points, states, actions)])

    return of_pairs


def _same_for_all_events(spec: Spec, outcomes: Outcomes, amounts: np.ndarray) -> np.ndarray:
    for place in np.argwhere((amounts != amounts[:, :1]) & ~np.isnan(amounts[:, :1]))[:1]:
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
            weights, means = as_stored(outcomes.unchecked_chances(shock), np.float64), np.empty(means.shape)
            weighted_means(amounts.reshape(n_pairs, -1, amounts.shape[-1]), weights, means.reshape(n_pairs, -1))
        amounts = means
    return amounts


def _refuse_payoff(spec: Spec, pair: Outcomes, amounts: np.ndarray) -> None:
    """For one pair whose mean is bad. Its probabilities may be to blame, and are checked first."""
    is_possible = pair.weights().reshape(pair.shape) > 0
    for place in np.argwhere(is_possible & ~np.isfinite(amounts) & (amounts != spec.unavailable))[:1]:
        complaint = f"the {spec.payoff} is {amounts[tuple(place)]}"
        raise pair.error(place, f"{complaint}; an unavailable action is marked by {spec.unavailable:+}")
    if not is_possible.any():
        raise pair.error(
            [0],
            f"the {spec.payoff} depends on a shock whose probabilities are all 0 here, so it has no mean. Return the "
            f"mean {spec.payoff} for this action, or end the episode by a state of its own",
        )


class _Rows:
    """Called with available pairs, it returns their rows."""

    def __init__(self, spec: Spec, shocks: Shocks, step: Callable[..., Any], interpolate: bool) -> None:
        assert spec.state_space is not None
        self._spec, self._shocks, self._step, self._interpolate = spec, shocks, step, interpolate
        self._points, self._grid = points_of_pairs(spec), Grid(spec.state_space, interpolate)
        require_memory(4 * spec.n_states, f"a model of {spec.n_states:,} states")
        self._slots = np.zeros(spec.n_states, np.int32)

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> Csr:
        blocks = list(map(self._merged, Outcomes.in_blocks(self._spec, self._shocks, self._points, states, actions)))
        lengths, columns, chances = map(
            np.concatenate, zip(*((rows.lengths(), *rows[1:]) for rows in blocks), strict=True)
        )
        return Csr(starts_of(lengths), columns, chances)

    def _merged(self, outcomes: Outcomes) -> Csr:
        shape, weights = outcomes.shape, outcomes.weights()
        returned = outcomes.returned_by(self._step, "step")
        try:
            coordinates = self._grid.coordinates_in(returned, shape)
            cells, steps, shares = self._grid.locate(coordinates, shape)
        except ModelError as error:
            raise outcomes.error([0], f"in step, {error}") from None
        most = shape[0] * min(weights.shape[1] << len(shares), self._spec.n_states)
        rows = Csr(np.empty(shape[0] + 1, np.int64), np.empty(most, np.int32), np.empty(most))
        stray = merge_outcomes(cells.reshape(shape[0], -1), weights, steps, shares, self._slots, *rows)
        if stray >= 0:
            place = tuple(map(int, np.unravel_index(stray, shape)))
            remedy = "" if self._interpolate else ". Keep it on the axis or, for numbers, give interpolate=True"
            raise outcomes.error(place, f"in the next state, {self._grid.complaint(coordinates, shape, place)}{remedy}")
        kept = rows.row_start[-1]
        columns, chances = (part[:kept].copy() if 4 * kept < most else part[:kept] for part in rows[1:])
        return Csr(rows.row_start, columns, chances)  # a view keeps the whole alive
