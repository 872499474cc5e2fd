"""New costs for a model's pairs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.arguments.frames import in_order_of_pairs
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.assembly.on_demand import absent_pairs, with_new_payoffs
from ipi_petsc.model.assembly.pipeline import checked_costs, refuse_idle_states
from ipi_petsc.model.callbacks.freezing import frozen
from ipi_petsc.model.callbacks.independence import Watched
from ipi_petsc.model.callbacks.pair_source import OfPairs
from ipi_petsc.model.derived.payoff_forms import payoffs_of
from ipi_petsc.model.equations.kept_probabilities import warn_if_chances_changed
from ipi_petsc.model.equations.shock_mixing import warn_if_shock_values_mix
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.summary import is_stored

_BLOCK_STATES_BY_ACTIONS = 1 << 16
_LEAST_TRIES = 10_000_000


def with_payoffs(model: Model, given: Any, maximize: bool, monotone: Any, coordinates: bool | None) -> Model:
    """The model with a user's new costs or rewards. An earlier promise of monotonicity ends here. Collective."""
    spec = model.spec.changed(maximize=maximize, has_payoffs=True, payoffs_to_choose=None)
    plain, function = model.with_full_search(), given if callable(given) else None
    if callable(given):
        given = payoffs_of(plain, spec, frozen(given) if not is_stored(plain.pairs) else given, coordinates)
    repriced = _with_computed_payoffs(plain, spec, given) if not is_stored(plain.pairs) else None
    repriced = repriced or _with_listed_payoffs(plain, spec, given)
    if function is not None and spec.callback_form.shocks is not None and (coordinates is None or coordinates):
        warn_if_shock_values_mix(repriced, function)
        warn_if_chances_changed(repriced)
    return repriced.with_monotone_search(monotone)


def _with_computed_payoffs(model: Model, spec: Spec, given: Any) -> Model | None:
    """None for a list with an entry for each pair, which needs the pairs listed."""
    if callable(given):
        with model.comm.failing_together():
            _warn_if_any_is_priced(spec, given, absent_pairs(model, _most_tries(spec)))
        return with_new_payoffs(model, spec, given)
    n, m, name = spec.n_live_states, spec.n_actions, spec.payoff + "s"
    with model.comm.failing_together():
        table = as_numbers(in_order_of_pairs(given, spec, name), name)
        if table.shape not in ((n,), (spec.n_states,), (n, m), (spec.n_states, m)):
            return None
        table = table.astype(np.float64)
        for absent in absent_pairs(model, table.size) if table.ndim == 2 else ():
            for pair in np.flatnonzero(table[absent] != spec.unavailable)[:1]:
                raise _priced_absent_error(spec, absent[0][pair], absent[1][pair])
    return with_new_payoffs(model, spec, lambda s, a: table[s] if table.ndim == 1 else table[s, a])


def _most_tries(spec: Spec) -> int:
    return _LEAST_TRIES // (100 if spec.callback_form.is_scalar else 1)


def _warn_if_any_is_priced(spec: Spec, function: OfPairs, absent: Iterator[tuple[np.ndarray, np.ndarray]]) -> None:
    for states, actions in absent:
        if (is_priced := _is_priced(spec, function, states, actions)).any():
            warn_of_input(_stays_unavailable(spec, states[is_priced][0], actions[is_priced][0]))
            return


def _is_priced(spec: Spec, function: OfPairs, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Empty if the function fails, since it may have been written for the available pairs alone."""
    try:
        with np.errstate(all="ignore"):
            return np.isfinite(function(states.copy(), actions.copy()))
    except Exception:
        return np.zeros(0, bool)


def _stays_unavailable(spec: Spec, state: int, action: int) -> str:
    complaint = (
        f"the function gives a finite {spec.payoff}, but the model has no transitions for this action, which "
        f"stays unavailable. Build the model anew to have it, or return {spec.unavailable:+} here"
    )
    return str(spec.row_error(state, action, complaint))


def _priced_absent_error(spec: Spec, state: int, action: int) -> ModelError:
    complaint = f"the model has no transitions for this action, so its {spec.payoff} must be {spec.unavailable:+}"
    return spec.row_error(state, action, complaint)


def _with_listed_payoffs(model: Model, spec: Spec, given: Any) -> Model:
    layout, pairs = model.layout, model.pairs.listed()
    model, counts = Model(spec, layout, pairs), model.comm.allgather(pairs.n_pairs)

    def place(pair: int) -> tuple[int, int]:
        return layout.owned.start + int(np.searchsorted(pairs.pair_start, pair, side="right")) - 1, pairs.actions[pair]

    with model.comm.failing_together():
        payoffs = _from_function(model, given) if callable(given) else _from_table(model, given, counts)
        if callable(given):
            _warn_of_absent_pairs(model, given, payoffs)
        costs, n_unavailable = checked_costs(spec, payoffs, place)
        pairs = pairs.with_costs(costs)
        if n_unavailable:
            pairs = pairs.only(np.flatnonzero(costs < np.inf))
            refuse_idle_states(spec, layout.owned, pairs.pair_start)
    if model.comm.any(n_unavailable):
        spec = spec.changed(marks_unavailable=True)
    return Model(spec, layout, pairs)


def _blocks(model: Model) -> Iterator[tuple[range, slice, np.ndarray]]:
    """Runs of own states, each with its pairs and their states. Nothing is paid after an episode has ended."""
    spec, owned, rows = model.spec, model.owned, model.pairs.listed()
    length, stop = max(_BLOCK_STATES_BY_ACTIONS // spec.n_actions, 1), min(owned.stop, spec.n_live_states)
    for first in range(owned.start, stop, length):
        block = range(first, min(first + length, stop))
        starts = rows.pair_start[first - owned.start :][: len(block) + 1]
        yield block, slice(starts[0], starts[-1]), np.repeat(np.arange(block.start, block.stop), np.diff(starts))


def _from_function(model: Model, function: OfPairs) -> np.ndarray:
    payoffs, watched = np.zeros(len(model.pairs.listed().costs)), Watched(function, f"the {model.spec.payoff}s")
    for _, pairs, states in _blocks(model):
        payoffs[pairs] = watched(states, model.pairs.listed().actions[pairs].astype(np.int64))
    watched.check(model.spec)
    return payoffs


def _warn_of_absent_pairs(model: Model, function: OfPairs, payoffs: np.ndarray) -> None:
    """The model has no transitions for a pair that was unavailable, whatever the function now says of it.

    Where the model's pairs were listed, a function that calls nothing unavailable says nothing of the others.
    """
    spec, first = model.spec, None
    is_telling = spec.marks_unavailable or bool((payoffs == spec.unavailable).any())
    tries_left = max(_LEAST_TRIES, 4 * len(payoffs))
    if spec.n_actions > tries_left and not spec.marks_unavailable:  # their numbers are far apart
        return
    for states, actions in _absent_pairs(model):
        is_available = _is_priced(spec, function, states, actions)
        if len(is_available) < len(states):
            return
        if first is None and is_available.any():
            first = states[is_available][0], actions[is_available][0]
        is_telling, tries_left = is_telling or not is_available.all(), tries_left - len(states)
        if first and is_telling:
            warn_of_input(_stays_unavailable(spec, *first))
            return
        if tries_left < 0 and not is_telling:
            return


def _absent_pairs(model: Model) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for block, pairs, states in _blocks(model):
        if len(states) < len(block) * model.spec.n_actions:
            is_absent = np.ones((len(block), model.spec.n_actions), bool)
            is_absent[states - block.start, model.pairs.listed().actions[pairs]] = False
            places, actions = np.nonzero(is_absent)
            yield block.start + places, actions


def _from_table(model: Model, given: Any, counts: list[int]) -> np.ndarray:
    """``counts`` are the ranks' numbers of pairs."""
    spec, owned, rows, name = model.spec, model.owned, model.pairs.listed(), model.spec.payoff + "s"
    n, m, n_given = spec.n_states, spec.n_actions, spec.n_live_states
    table = as_numbers(in_order_of_pairs(given, spec, name), name)
    if table.shape == (sum(counts),):
        return table[sum(counts[: model.comm.rank]) :][: len(rows.costs)]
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
        raise _priced_absent_error(spec, owned.start + state, action)
    return own[pairs]
