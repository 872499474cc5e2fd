"""Listing the available pairs of a post-decision model, a block of states at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.kernels.choices import pack_choices, states_of_pairs
from ipi_petsc.model.arguments.matrices import as_indices, as_numbers
from ipi_petsc.model.assembly.materialise import blaming_states, one_for_each, require_room_for_a_state
from ipi_petsc.model.assembly.pipeline import CheckedPairs, after_error, largest_cost, payoff_error, refuse_idle_states
from ipi_petsc.model.callbacks.independence import Watched
from ipi_petsc.model.checks.entries import as_stored
from ipi_petsc.model.checks.memory_estimate import DO_NOT_STORE, Forecast
from ipi_petsc.model.linalg.csr import row_number_type
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import memory_bytes, require_memory
from ipi_petsc.runtime.progress import progress_bar

_BLOCK_PAIRS = 1 << 15  # so that a callback's temporaries stay in the cache
_BYTES_PER_PAIR = 16
_NO_ROWS = np.zeros((0, 0), np.int64)


def _watched(given: Any, name: str, read: Callable[[Any, str], np.ndarray]) -> Any:
    """An array stays as it is."""
    if not callable(given):
        return given
    return Watched(lambda states, actions: read(one_for_each(given, states, actions, name), name), name)


class PairPacker:
    """``after`` and ``payoffs`` are each an array (n, m), or a vectorised function of state numbers."""

    def __init__(self, spec: Spec, owned: range, n_rows: int, after: Any, payoffs: Any) -> None:
        require_room_for_a_state(spec)
        self._spec, self._owned, self._n_rows = spec, owned, n_rows
        self._after = _watched(after, "the rows from after", as_indices)
        self._payoffs = _watched(payoffs, f"the {spec.payoff}s", as_numbers)
        m = spec.n_actions
        self._block_states = max(_BLOCK_PAIRS // m, 1)
        self._all_actions = np.tile(np.arange(m), self._block_states if callable(payoffs) else 0)
        # Pages that are never written take no memory, but they do count against ulimit -v.
        capacity = min(len(owned) * m, memory_bytes() // (8 * _BYTES_PER_PAIR) + self._block_states * m)
        self._pair_start = np.zeros(len(owned) + 1, np.int64)
        self._actions, self._costs = np.empty(capacity, np.int32), np.empty(capacity)
        self._row_of: np.ndarray = np.empty(capacity, row_number_type(n_rows))

    def pack(self, progress: bool | None) -> CheckedPairs:
        owned, forecast = self._owned, Forecast(self._owned, self._bytes_of_state, DO_NOT_STORE)
        with progress_bar("building", len(owned), progress) as report:
            for first in range(owned.start, owned.stop, self._block_states):
                block = range(first, min(first + self._block_states, owned.stop))
                starts = self._pair_start[first - owned.start :][: len(block) + 1]
                self._make_room(int(starts[0]), len(block))
                self._pack_block(block, starts)
                if callable(self._after) and starts[-1] > starts[0]:
                    self._ask_for_rows(block, starts)
                forecast.add(len(block), _BYTES_PER_PAIR * int(starts[-1] - starts[0]))
                report(block.stop - owned.start)
        self._resize(self._pair_start[-1])
        refuse_idle_states(self._spec, owned, self._pair_start)
        for given in (self._payoffs, self._after):
            if isinstance(given, Watched):
                given.check(self._spec)
        return CheckedPairs(self._pair_start, self._actions, self._costs, self._row_of)

    def _bytes_of_state(self, state: int) -> int:
        return _BYTES_PER_PAIR * np.count_nonzero(self._amounts(range(state, state + 1)) != self._spec.unavailable)

    def _make_room(self, n_packed: int, n_states: int) -> None:
        what = f"the model's pairs, at least {n_packed:,} on this rank,"
        require_memory(_BYTES_PER_PAIR * n_packed, what, remedy=DO_NOT_STORE)
        if (needed := n_packed + n_states * self._spec.n_actions) > len(self._actions):
            self._resize(min(needed + needed // 8, len(self._owned) * self._spec.n_actions))

    def _resize(self, n_pairs: int) -> None:
        for array in (self._actions, self._costs, self._row_of):
            array.resize(n_pairs, refcheck=False)

    def _amounts(self, block: range) -> np.ndarray:
        """The payoffs of all its actions, with a row for each state."""
        m = self._spec.n_actions
        if not callable(self._payoffs):
            return as_stored(self._payoffs[block.start : block.stop], np.float64)
        states = states_of_pairs(np.arange(block.start, block.stop), np.arange(len(block) + 1) * m)
        pairs = states, self._all_actions[: len(states)].copy()
        with blaming_states(block):
            return as_stored(self._payoffs(*pairs).reshape(-1, m), np.float64)

    def _pack_block(self, block: range, starts: np.ndarray) -> None:
        """With their rows too, if those are an array."""
        spec, amounts = self._spec, self._amounts(block)
        rows = _NO_ROWS if callable(self._after) else self._after[block.start : block.stop]
        if rows.dtype.kind not in "iu":  # an unavailable pair may hold anything, such as NaN
            rows = as_indices(np.where(amounts == spec.unavailable, 0, rows), "after")
        rows, sign, limit = as_stored(rows, np.int64), -1.0 if spec.maximize else 1.0, largest_cost(spec)
        fault = pack_choices(amounts, rows, sign, limit, self._n_rows, starts, self._actions, self._costs, self._row_of)
        if fault < 0:
            return
        state, action = divmod(fault, spec.n_actions)
        if not abs(amounts[state, action]) <= limit:
            raise payoff_error(spec, block.start + state, action, amounts[state, action])
        raise after_error(spec, block.start + state, action, rows[state, action] if rows.size else 0, self._n_rows)

    def _ask_for_rows(self, block: range, starts: np.ndarray) -> None:
        """Only for the pairs that are available."""
        packed = slice(starts[0], starts[-1])
        states = states_of_pairs(np.arange(block.start, block.stop), starts)
        with blaming_states(block):
            rows = self._after(states, self._actions[packed].astype(np.int64))
        if not 0 <= rows.min() <= rows.max() < self._n_rows:
            pair = np.flatnonzero((rows < 0) | (rows >= self._n_rows))[0]
            state = block.start + np.searchsorted(starts, starts[0] + pair, side="right") - 1
            raise after_error(self._spec, state, self._actions[packed][pair], rows[pair], self._n_rows)
        self._row_of[packed] = rows
