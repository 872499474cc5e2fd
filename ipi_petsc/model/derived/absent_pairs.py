"""New payoffs for a pair that the model lacks. It has no transitions, so it stays unavailable whatever they say."""

from collections.abc import Iterator

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.kernels.choices import states_of_pairs
from ipi_petsc.model.callbacks.returned import OfPairs
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.computed import ComputedPairs
from ipi_petsc.model.storage.store import PairStore
from ipi_petsc.model.storage.summary import is_stored

_BLOCK_PAIRS = 1 << 16
_LEAST_TRIES = 10_000_000
_FEWEST_TRIED_STATES = 3


def warn_if_priced(model: Model, spec: Spec, function: OfPairs, marks_some: bool) -> None:
    """``marks_some`` says whether the function calls any of the model's own pairs unavailable.

    Where the user listed the model's pairs, a function that calls nothing unavailable says nothing of the others.
    """
    is_telling = spec.marks_unavailable or marks_some
    tries_left = max(_LEAST_TRIES, 4 * model.pairs.size().pairs * is_stored(model.pairs))
    if spec.n_actions > tries_left and not spec.marks_unavailable:  # their numbers are far apart
        return
    first = None
    for states, actions in _absent_pairs(model, _LEAST_TRIES // (100 if spec.callback_form.is_scalar else 1)):
        try:
            with np.errstate(all="ignore"):
                is_priced = np.isfinite(function(states.copy(), actions.copy()))
        except Exception:  # it may have been written for the available pairs alone
            return
        if first is None and is_priced.any():
            first = states[is_priced][0], actions[is_priced][0]
        is_telling = is_telling or not is_priced.all()
        tries_left -= len(states)
        if first and is_telling:
            complaint = (
                f"the function gives a finite {spec.payoff}, but the model has no transitions for this action, which "
                f"stays unavailable. Build the model anew to have it, or return {spec.unavailable:+} here"
            )
            warn_of_input(str(spec.row_error(*first, complaint)))
            return
        if tries_left < 0 and not is_telling:
            return


def refuse_if_priced(model: Model, spec: Spec, table: np.ndarray) -> None:
    """``table`` has an entry for each state and action."""
    for states, actions in _absent_pairs(model, table.size):
        is_priced = table[states, actions] != spec.unavailable
        if is_priced.any():
            pair = is_priced.argmax()
            complaint = (
                f"the model has no transitions for this action, so its {spec.payoff} must be {spec.unavailable:+}"
            )
            raise spec.row_error(states[pair], actions[pair], complaint)


def _absent_pairs(model: Model, most_computed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of those of the own states. If they are not stored, a sample of so many pairs is looked through."""
    m, owned = model.spec.n_actions, model.owned
    live = range(max(min(owned.stop, model.spec.n_live_states) - owned.start, 0))
    count = len(live) if is_stored(model.pairs) else max(most_computed // m, _FEWEST_TRIED_STATES)
    tried = np.arange(len(live)) if len(live) <= count else spread_sample(live, count).astype(np.int64)
    length = max(_BLOCK_PAIRS // m, 1)
    for first in range(0, len(tried), length):
        run = tried[first : first + length]
        if is_stored(model.pairs) and np.diff(model.pairs.listed().pair_start[[run[0], run[-1] + 1]]) == len(run) * m:
            continue
        states = states_of_pairs(run, m * np.arange(len(run) + 1))
        actions = np.tile(np.arange(m), len(run))
        is_absent = ~_is_available(model.pairs, states, actions, m)
        if is_absent.any():
            yield owned.start + states[is_absent], actions[is_absent]


def _is_available(pairs: PairStore, states: np.ndarray, actions: np.ndarray, m: int) -> np.ndarray:
    """For all the pairs of some own states, which in a stored model follow each other."""
    if isinstance(pairs, ComputedPairs):
        return pairs.source.is_available(states, actions)
    listed = pairs.listed()
    starts = listed.pair_start[states[0] : states[-1] + 2]
    is_available = np.zeros(len(states), bool)
    is_available[states_of_pairs(m * np.arange(len(starts) - 1), starts) + listed.actions[starts[0] : starts[-1]]] = (
        True
    )
    return is_available
