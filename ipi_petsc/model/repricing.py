"""New costs for a model's pairs."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.frames import in_order_of_pairs
from ipi_petsc.model.generated import blaming_states, one_for_each
from ipi_petsc.model.matrices import as_numbers
from ipi_petsc.model.validation import Parts, checked_costs, refuse_idle_states

_BLOCK_STATES_BY_ACTIONS = 1 << 16
_LEAST_TRIES = 10_000_000


def repriced(parts: Parts, given: Any, maximize: bool) -> Parts:
    """Collective."""
    spec, layout, rows = parts.spec, parts.layout, parts.rows
    spec = spec.changed(maximize=maximize, has_payoffs=True, payoffs_to_choose=None)
    counts = layout.comm.allgather(len(rows.costs))

    def place(pair: int) -> tuple[int, int]:
        return layout.owned.start + int(np.searchsorted(rows.pair_start, pair, side="right")) - 1, rows.actions[pair]

    with layout.comm.failing_together():
        parts = Parts(spec, layout, rows)
        payoffs = _from_function(parts, given) if callable(given) else _from_table(parts, given, counts)
        if callable(given):
            _warn_of_absent_pairs(parts, given, payoffs)
        costs, n_unavailable = checked_costs(spec, payoffs, place)
        rows = dataclasses.replace(rows, costs=costs)
        if n_unavailable:
            rows = rows.only(np.flatnonzero(costs < np.inf))
            refuse_idle_states(spec, layout.owned, rows.pair_start)
    if layout.comm.max(n_unavailable)[0]:
        spec = spec.changed(marks_unavailable=True)
    return Parts(spec, layout, rows)


def _blocks(parts: Parts) -> Iterator[tuple[range, slice, np.ndarray]]:
    """Runs of own states, each with its pairs and their states. Nothing is paid after an episode has ended."""
    spec, owned, rows = parts.spec, parts.layout.owned, parts.rows
    length, stop = max(_BLOCK_STATES_BY_ACTIONS // spec.n_actions, 1), min(owned.stop, spec.n_states - spec.can_end)
    for first in range(owned.start, stop, length):
        block = range(first, min(first + length, stop))
        starts = rows.pair_start[first - owned.start :][: len(block) + 1]
        yield block, slice(starts[0], starts[-1]), np.repeat(np.arange(block.start, block.stop), np.diff(starts))


def _from_function(parts: Parts, function: Any) -> np.ndarray:
    payoffs, name = np.zeros(len(parts.rows.costs)), f"the {parts.spec.payoff}s"
    for block, pairs, states in _blocks(parts):
        with blaming_states(block):
            payoffs[pairs] = one_for_each(function, states, parts.rows.actions[pairs].astype(np.int64), name)
    return payoffs


def _warn_of_absent_pairs(parts: Parts, function: Any, payoffs: np.ndarray) -> None:
    """The model has no transitions for a pair that was unavailable, whatever the function now says of it.

    Where the model's pairs were listed, a function that calls nothing unavailable says nothing of the others.
    """
    spec, first = parts.spec, None
    is_telling = spec.marks_unavailable or bool((payoffs == spec.unavailable).any())
    tries_left = max(_LEAST_TRIES, 4 * len(payoffs))
    if spec.n_actions > tries_left and not spec.marks_unavailable:  # their numbers are far apart
        return
    for states, actions in _absent_pairs(parts):
        try:
            with np.errstate(all="ignore"):
                is_available = np.isfinite(one_for_each(function, states, actions, spec.payoff))
        except Exception:  # it was written for the available pairs alone
            return
        if first is None and is_available.any():
            first = states[is_available][0], actions[is_available][0]
        is_telling, tries_left = is_telling or not is_available.all(), tries_left - len(states)
        if first and is_telling:
            complaint = (
                f"the function gives a finite {spec.payoff}, but the model has no transitions for this action, which "
                f"stays unavailable. Build the model anew to have it, or return {spec.unavailable:+} here"
            )
            warn_of_input(str(spec.row_error(*first, complaint)))
            return
        if tries_left < 0 and not is_telling:
            return


def _absent_pairs(parts: Parts) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for block, pairs, states in _blocks(parts):
        if len(states) < len(block) * parts.spec.n_actions:
            is_absent = np.ones((len(block), parts.spec.n_actions), bool)
            is_absent[states - block.start, parts.rows.actions[pairs]] = False
            places, actions = np.nonzero(is_absent)
            yield block.start + places, actions


def _from_table(parts: Parts, given: Any, counts: list[int]) -> np.ndarray:
    """``counts`` are the ranks' numbers of pairs."""
    spec, owned, rows, name = parts.spec, parts.layout.owned, parts.rows, parts.spec.payoff + "s"
    n, m, n_given = spec.n_states, spec.n_actions, spec.n_states - spec.can_end
    table = as_numbers(in_order_of_pairs(given, spec, name), name)
    if table.shape == (sum(counts),):
        return table[sum(counts[: parts.layout.comm.rank]) :][: len(rows.costs)]
    if table.shape in ((n * m,), (n_given * m,)) and table.shape != (n,):
        table = table.reshape(-1, m)
    if table.shape not in ((n,), (n_given,), (n, m), (n_given, m)):
        raise ModelError(
            f"{name} has shape {table.shape}: expected {(n_given, m)}, {(n_given,)} for one per state, "
            f"or {(sum(counts),)} for one per available pair in the order of to_pairs()"
        )
    if len(table) < n:  # nothing is paid after an episode has ended
        table = np.concatenate([table, np.zeros_like(table[:1])])
    own = table[owned.start : owned.stop]
    if own.ndim == 1:
        return np.repeat(own, np.diff(rows.pair_start))
    if own.size == len(rows.costs):
        return own.reshape(-1)
    pairs, is_new = (rows.states_of_pairs(), rows.actions), own != spec.unavailable
    is_new[pairs], is_new[max(n_given - owned.start, 0) :] = False, False
    for state, action in np.argwhere(is_new)[:1]:
        raise spec.row_error(
            owned.start + state,
            action,
            f"the model has no transitions for this action, so its {spec.payoff} must be {spec.unavailable:+}",
        )
    return own[pairs]
