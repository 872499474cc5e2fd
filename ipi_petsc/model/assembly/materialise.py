"""Models made a run of states at a time, each rank making only its own."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import InputError, ModelError, RowError
from ipi_petsc.kernels.rows import survey_rows, tidy_rows
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.model.arguments.labelled_probabilities import in_order_of_values
from ipi_petsc.model.arguments.matrices import as_csr, as_indices, as_numbers
from ipi_petsc.model.assembly.pipeline import admit, work_of_pairs
from ipi_petsc.model.checks.entries import as_stored
from ipi_petsc.model.checks.memory_estimate import Forecast
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.linalg.csr import BYTES_PER_ENTRY, Csr, starts_of
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import GrowingPairs, Pairs, all_pairs, join_pairs
from ipi_petsc.model.spaces.labels import listed, refuse_unordered
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of
from ipi_petsc.runtime.memory import limit_text, require_memory
from ipi_petsc.runtime.progress import progress_bar

BlockMaker = Callable[[range], Pairs]

_SAMPLES_PER_RANK = 128
_BLOCK_ENTRIES = 1 << 19
_TRY_MERGE_EVERY = 8  # blocks
_BYTES_PER_STATE, _BYTES_PER_ACTION, _BYTES_PER_PAIR = 40, 64, 20


def generate(
    spec: Spec,
    comm: Communicator,
    make_block: BlockMaker,
    *,
    even: bool = False,
    rules: Rules = Rules(),  # noqa: B008
    progress: bool | None = None,
    block_entries: int = _BLOCK_ENTRIES,
    remedy: str = "",
) -> Model:
    """Call ``make_block`` on consecutive runs of this rank's states.

    Unless the states are known to be of ``even`` size, a few are made beforehand to balance the ranks.
    ``remedy`` ends the message of a refusal for lack of memory.
    """
    require_memory(
        8 * spec.n_states * max(1, spec.n_actions // comm.size), f"a model of {spec.n_states:,} states", remedy=remedy
    )
    require_room_for_a_state(spec)
    require_memory(_BYTES_PER_STATE * spec.n_states / comm.size, f"a model of {spec.n_states:,} states")
    owned = share_of(comm, spec.n_states, None if even or comm.size == 1 else _sizes(spec, comm, make_block))

    def bytes_of_state(state: int) -> int:
        block = make_block(range(state, state + 1))
        _merge_repeats(block, spec.n_states)
        return _bytes_of(block)

    forecast = Forecast(owned, bytes_of_state, remedy)
    pairs = GrowingPairs()
    with comm.failing_together(), progress_bar("building", len(owned), progress if comm.rank == 0 else False) as report:
        first, length, made, until_merge = owned.start, 1, 0, 0
        while first < owned.stop:
            states = range(first, min(first + length, owned.stop))
            block = make_block(states)
            returned = len(block.columns)
            if until_merge == 0:
                _merge_repeats(block, spec.n_states)
            entries = len(block.columns)
            # Where few entries repeat, the extra pass would not pay, so it is only tried now and then.
            pays = entries < 0.9 * returned or returned < block_entries // 8
            until_merge = 0 if pays else (until_merge - 1) % _TRY_MERGE_EVERY
            made += entries
            # What is certain is refused at once: later states may be smaller than these.
            expected = made + (owned.stop - states.stop) * (entries / len(states) if even else 1)
            what = f"the model's transitions, at least {expected:,.0f} on this rank,"
            require_memory(BYTES_PER_ENTRY * expected, what, remedy=remedy)
            forecast.add(len(states), _bytes_of(block))
            first, length = states.stop, max(1, min(8 * length, block_entries * len(states) // max(returned, 1)))
            pairs.extend(block)
            report(first - owned.start)
    return admit(spec, comm, owned, pairs.finished(), rules)


def _bytes_of(block: Pairs) -> int:
    return BYTES_PER_ENTRY * len(block.columns) + _BYTES_PER_PAIR * len(block.states)


def require_room_for_a_state(spec: Spec) -> None:
    """A callback gets all the actions of a state at once, whether or not they are available."""
    require_memory(_BYTES_PER_ACTION * spec.n_actions, f"trying each of {spec.n_actions:,} actions in a state")


def _merge_repeats(block: Pairs, n_states: int) -> None:
    """Now, so that they are never all held. A bad entry is left for ``admit`` to name, and must not hide in a sum."""
    if block.columns.dtype != np.int32 or not len(block.columns):
        return
    csr = (
        as_stored(block.row_start, np.int64),
        as_stored(block.columns, np.int32),
        as_stored(block.probabilities, np.float64),
    )
    is_tidy = survey_rows(*csr, n_states, np.empty(len(block.states)), csr[1][:0], csr[2][:0])[0]
    if not is_tidy and 0 <= csr[1].min() <= csr[1].max() < n_states and csr[2].min() >= 0:
        tidy_rows(*csr)
        kept = csr[0][-1]
        is_shorter = kept < len(csr[1])  # a view would keep the whole alive
        block.row_start = csr[0]
        block.columns, block.probabilities = (array[:kept].copy() if is_shorter else array for array in csr[1:])


def _sizes(spec: Spec, comm: Communicator, make_block: BlockMaker) -> np.ndarray:
    """The work of each state, interpolated from a sample."""
    sample = spread_sample(range(spec.n_states), _SAMPLES_PER_RANK * comm.size)
    with comm.failing_together():
        blocks = (make_block(range(s, s + 1)) for s in np.array_split(sample, comm.size)[comm.rank].tolist())
        own = [work_of_pairs(0 * block.states, block.lengths(), 1)[0] for block in blocks]
    return np.interp(np.arange(spec.n_states), sample, comm.concatenate(np.array(own, np.float64)))


def fixed_width_rows(probabilities: np.ndarray, next_states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR arrays from two arrays of shape (pairs, k). Entries with probability 0 are padding."""
    present = probabilities != 0
    return starts_of(present.sum(axis=1)), next_states[present], probabilities[present].astype(np.float64, copy=False)


def full_rows(chances: np.ndarray, next_states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``fixed_width_rows``, without a copy, where there is no padding."""
    n_rows, width = chances.shape
    return width * np.arange(n_rows + 1), next_states.ravel(), chances.ravel()


def scalar_blocks(spec: Spec, transitions: Callable[..., Any], payoff: Callable[..., Any]) -> BlockMaker:
    """From callbacks that take one state and one action."""
    return lambda block: scalar_pairs(spec, transitions, payoff, itertools.product(block, range(spec.n_actions)))


def scalar_pairs(
    spec: Spec, transitions: Callable[..., Any], payoff: Callable[..., Any], tried: Iterable[tuple[int, int]]
) -> Pairs:
    """Those of the pairs ``tried`` that are available."""
    states, actions, payoffs, lengths = [], [], [], []
    columns: list[Any] = []
    probabilities: list[Any] = []
    for state, action in tried:
        try:
            amount = float(payoff(state, action))
            if amount == spec.unavailable:
                continue
            chances, targets = outcomes_of(transitions(state, action))
        except Exception as error:
            raise spec.row_error(state, action, cause_of(error)) from error
        states.append(state)
        actions.append(action)
        payoffs.append(amount)
        lengths.append(len(targets))
        columns.extend(targets)
        probabilities.extend(chances)
    row_start = starts_of(np.array(lengths, np.int64))
    try:
        entries = _checked_entries(probabilities, columns)
    except ModelError:  # go through the pairs one by one, to name the one at fault
        for pair, (start, stop) in enumerate(itertools.pairwise(row_start)):
            try:
                _checked_entries(probabilities[start:stop], columns[start:stop])
            except ModelError as error:
                raise spec.row_error(states[pair], actions[pair], str(error)) from None
        raise
    return Pairs(np.array(states, np.int32), np.array(actions, np.int32), np.array(payoffs), row_start, *entries)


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


@contextmanager
def blaming_states(block: range) -> Iterator[None]:
    try:
        yield
    except RowError:  # which names its place already
        raise
    except Exception as error:
        raise ModelError(f"states {block.start} to {block.stop - 1}: {cause_of(error)}") from error


def cause_of(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory ({str(error) or 'in a callback'}); {limit_text()}"
    return str(error) if isinstance(error, InputError) else f"a callback raised {error!r}"


def one_for_each(function: Callable[..., Any], states: np.ndarray, actions: np.ndarray, name: str) -> np.ndarray:
    """What a vectorised callback returns for these pairs."""
    numbers = as_numbers(function(states, actions), name)
    if numbers.shape not in ((), states.shape):
        raise ModelError(f"{name} have shape {numbers.shape} for {len(states)} pairs")
    return numbers if numbers.ndim else np.full(states.shape, numbers)


def blocks_of_pairs(spec: Spec, payoffs: Callable[..., np.ndarray], rows: Callable[..., Csr]) -> BlockMaker:
    """From functions that take an array of states and an array of actions, and whose errors name their place."""

    def make_block(block: range) -> Pairs:
        states, actions = all_pairs(block, spec.n_actions)
        amounts = payoffs(states.astype(np.int64), actions.astype(np.int64)).astype(np.float64, copy=False)
        available = amounts != spec.unavailable
        states, actions, amounts = states[available], actions[available], amounts[available]
        if not len(states):
            return join_pairs([])
        return Pairs(states, actions, amounts, *rows(states.astype(np.int64), actions.astype(np.int64)))

    return make_block


def vectorised_rows(spec: Spec, transitions: Callable[..., Any], states: np.ndarray, actions: np.ndarray) -> Csr:
    csr = Csr(*_rows_returned(transitions(states, actions), spec))
    if csr.n_rows != len(states):
        raise ModelError(f"transitions returned {csr.n_rows} rows for {len(states)} pairs")
    return csr


def _rows_returned(returned: Any, spec: Spec) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(returned, tuple) and len(returned) == 2:
        columns, chances = _checked_entries(returned[0], returned[1], ndim=2)
        return fixed_width_rows(chances, columns)
    if not (sp.issparse(returned) or isinstance(returned, np.ndarray)) or returned.shape[1:] != (spec.n_states,):
        raise ModelError(
            "transitions must return a tuple (probabilities, next_states) of two arrays of shape (pairs, k), "
            f"or a matrix of shape (pairs, {spec.n_states})"
        )
    matrix = as_csr(returned, "the transitions")
    return matrix.indptr, matrix.indices, matrix.data
