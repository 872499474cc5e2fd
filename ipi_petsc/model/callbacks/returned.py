"""Calling a user's function of (state, action), and reading what it returns. Every error names its place."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import InputError, ModelError, RowError
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.model.arguments.labelled_probabilities import in_order_of_values
from ipi_petsc.model.arguments.matrices import as_csr, as_indices, as_numbers
from ipi_petsc.model.linalg.csr import Csr, starts_of
from ipi_petsc.model.spaces.labels import listed, refuse_unordered
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import limit_text

# These take the states and the actions of some pairs as int64 arrays, which are not empty and never have the state for
# "ended". What goes wrong in the user's function comes out as a ``ModelError`` that names the place.
OfPairs = Callable[[np.ndarray, np.ndarray], np.ndarray]
RowsOfPairs = Callable[[np.ndarray, np.ndarray], Csr]


def cause_of(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({str(error) or 'in a callback'}); {limit_text()}"
    return str(error) if isinstance(error, InputError) else f"a callback raised {error!r}"


@contextmanager
def blaming_states(block: range) -> Iterator[None]:
    try:
        yield
    except RowError:  # which names its place already
        raise
    except Exception as error:
        raise ModelError(f"states {block.start} to {block.stop - 1}: {cause_of(error)}") from error


# Functions of arrays


def blamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """A vectorised function of pairs, whose failures name the states that it was given."""

    def call(states: np.ndarray, actions: np.ndarray) -> Any:
        first, last = sorted((int(states[0]), int(states[-1])))
        with blaming_states(range(first, last + 1)):
            return function(states, actions)

    return call


def vectorised_payoffs(spec: Spec, payoff: Callable[..., Any]) -> OfPairs:
    return blamed(lambda states, actions: one_for_each(payoff, states, actions, f"the {spec.payoff}s"))


def one_for_each(function: Callable[..., Any], states: np.ndarray, actions: np.ndarray, name: str) -> np.ndarray:
    """What a vectorised callback returns for these pairs."""
    numbers = as_numbers(function(states, actions), name)
    if numbers.shape not in ((), states.shape):
        raise ModelError(f"{name} have shape {numbers.shape} for {len(states)} pairs")
    return numbers if numbers.ndim else np.full(states.shape, numbers)


def vectorised_rows(spec: Spec, transitions: Callable[..., Any], states: np.ndarray, actions: np.ndarray) -> Csr:
    csr = Csr(*_rows_returned(transitions(states, actions), spec))
    if csr.n_rows != len(states):
        raise ModelError(f"transitions returned {csr.n_rows} rows for {len(states)} pairs")
    return csr


def _rows_returned(returned: Any, spec: Spec) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(returned, tuple) and len(returned) == 2:
        columns, chances = _checked_entries(returned[0], returned[1], ndim=2)
        return fixed_width_rows(chances, columns)
    if not (sp.issparse(returned) or isinstance(returned, np.ndarray)) or returned.shape[1:] != (
        spec.of_one_stage.n_states,
    ):
        raise ModelError(
            "transitions must return a tuple (probabilities, next_states) of two arrays of shape (pairs, k), "
            f"or a matrix of shape (pairs, {spec.of_one_stage.n_states})"
        )
    matrix = as_csr(returned, "the transitions")
    return matrix.indptr, matrix.indices, matrix.data


def fixed_width_rows(probabilities: np.ndarray, next_states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays from two arrays of shape (pairs, k). Entries with probability 0 are padding."""
    present = probabilities != 0
    return starts_of(present.sum(axis=1)), next_states[present], probabilities[present].astype(np.float64, copy=False)


def full_rows(chances: np.ndarray, next_states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``fixed_width_rows``, without a copy, where there is no padding."""
    n_rows, width = chances.shape
    return width * np.arange(n_rows + 1), next_states.ravel(), chances.ravel()


# Functions of one pair


class ScalarAnswers(NamedTuple):
    """For the available ones among some pairs."""

    places: np.ndarray  # among those that were tried
    payoffs: np.ndarray
    csr: Csr


def scalar_payoffs(spec: Spec, payoff: Callable[..., Any]) -> OfPairs:
    def of_pairs(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        payoffs = []
        for state, action in zip(states.tolist(), actions.tolist(), strict=True):
            try:
                payoffs.append(float(payoff(state, action)))
            except Exception as error:
                raise spec.row_error(state, action, cause_of(error)) from error
        return np.array(payoffs)

    return of_pairs


def scalar_pairs(
    spec: Spec, transitions: Callable[..., Any], payoff: Callable[..., Any], tried: Iterable[tuple[int, int]]
) -> ScalarAnswers:
    """The two functions are called in turn for each pair, since one may leave something for the other."""
    tried = list(tried)
    unavailable = spec.unavailable
    places = []
    payoffs = []
    lengths = []
    columns: list[Any] = []
    probabilities: list[Any] = []
    for place, (state, action) in enumerate(tried):
        try:
            amount = float(payoff(state, action))
            if amount == unavailable:
                continue
            chances, targets = outcomes_of(transitions(state, action))
        except Exception as error:
            raise spec.row_error(state, action, cause_of(error)) from error
        places.append(place)
        payoffs.append(amount)
        lengths.append(len(targets))
        columns.extend(targets)
        probabilities.extend(chances)
    row_start = starts_of(np.array(lengths, np.int64))
    try:
        entries = _checked_entries(probabilities, columns)
    except ModelError:  # go through the pairs one by one, to name the one at fault
        for place, (start, stop) in zip(places, itertools.pairwise(row_start), strict=True):
            try:
                _checked_entries(probabilities[start:stop], columns[start:stop])
            except ModelError as error:
                raise spec.row_error(*tried[place], str(error)) from None
        raise
    return ScalarAnswers(np.array(places, np.int64), np.array(payoffs, np.float64), Csr(row_start, *entries))


def outcomes_of(returned: Any) -> tuple[Any, Any]:
    if isinstance(returned, Mapping):
        return returned.values(), returned.keys()
    if type(returned) is not tuple and is_frame(returned) and returned.ndim == 1:
        return returned.tolist(), listed(returned.index)
    try:
        chances, targets = returned if len(returned) else ((), ())
        # A list of two (probability, state) tuples would unpack just as well, and mean something else.
        transposed = isinstance(returned, list) and isinstance(chances, tuple) and len(chances) > 0
        if len(chances) == len(targets) and not transposed:
            return (chances, targets) if type(chances) is list is type(targets) else _in_one_order(chances, targets)
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise ModelError(
        "transitions must return a tuple (probabilities, next_states) of two sequences of one length, "
        f"or a dict {{next_state: probability}}, not {returned!r:.80}"
    )


def _in_one_order(chances: Any, targets: Any) -> tuple[Any, Any]:
    refuse_unordered(chances, "the probabilities")
    refuse_unordered(targets, "the next states")
    return in_order_of_values(chances, targets, "the probabilities"), targets


def _checked_entries(probabilities: Any, next_states: Any, ndim: int = 1) -> tuple[np.ndarray, np.ndarray]:
    columns = as_indices(next_states, "the next states, which come second in (probabilities, next_states),")
    chances = as_numbers(probabilities, "the probabilities").astype(np.float64, copy=False)
    if columns.shape != chances.shape or columns.ndim != ndim:
        raise ModelError(
            f"the probabilities have shape {chances.shape} and the next states {columns.shape}; "
            f"both must be {'(k,)' if ndim == 1 else '(pairs, k)'}"
        )
    fits = not columns.size or -(2**31) <= columns.min() <= columns.max() < 2**31
    return columns.astype(np.int32, copy=False) if fits else columns, chances
