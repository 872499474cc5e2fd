"""The current V with its greedy policy, and the Bellman sweeps that act on them."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ipi_petsc.kernels import bellman, scales
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.vectors import own_values
from ipi_petsc.runtime.layout import GhostedVector
from ipi_petsc.runtime.petsc import log_event

# On shorter rows, keeping a bound costs about as much as reading the row.
_SKIP_FROM_ROW_LENGTH = 4.5
_MOST_RUNS = 256
_SKIP_FROM_ENTRIES = 20_000  # on fewer, the calls cost more than the rows
_NOTHING = np.zeros(0)


class Iterate:
    """This rank's part of V, in costs. Methods are collective, and their scalar results the same on all ranks.

    After ``rebase``, V is ``base`` + ``value``, and ``rows`` are those of the model whose optimal value is V* - base.
    """

    def __init__(self, mdp: MDP, skipping: bool | None = None) -> None:
        self.mdp, self.comm, self.rows = mdp, mdp.comm, mdp.rows
        self.base: np.ndarray | None = None  # for each column
        self.rebases = 0
        self.is_warm = False
        self._vector = GhostedVector(mdp.layout)
        self.value = self._vector.own
        self.columns = self._vector.columns  # with the ghosts, as of the last sweep
        self.policy = np.empty(len(self.value), np.int64)  # indices of pairs
        bellman.cheapest_pairs(mdp.rows.pair_start, mdp.rows.costs, self.policy)
        self._previous_policy = self.policy.copy()
        self._cheapest_costs = mdp.rows.costs[self.policy]

        # What the last greedy step found.
        self.best_q = np.empty_like(self.value)  # TV
        self.gap = np.empty_like(self.value)  # TV - V, which is also gπ - (I - γPπ)V
        self.residual = math.inf  # ‖TV - V‖∞
        self.magnitude = 0.0  # ‖V‖∞
        self.has_both_signs = False
        self.changes = 0  # states whose action changed
        self.entries_read = 0

        self.n_pairs, self.n_entries = mdp.count()
        self.has_shared_rows = bool(self.comm.max(mdp.rows.are_shared)[0])
        # Undiscounted, a policy may circle for ever. This one does not, if the model has any that does.
        self.proper_policy: np.ndarray | None = None
        if skipping is None:
            skipping = (
                self.n_entries >= max(_SKIP_FROM_ROW_LENGTH * self.n_pairs, _SKIP_FROM_ENTRIES)
                and self.n_pairs >= 3 * mdp.n_states
            )
        self._bounds = _LowerBounds(mdp) if skipping and len(self.value) and not mdp.rows.are_shared else None
        self._greedy_event = log_event("MDPGreedy")

    def close(self) -> None:
        self._vector.close()

    @functools.cached_property
    def has_end(self) -> bool:
        """Whether some row is empty. Then the process can end sooner than the discount says."""
        return bool(self.comm.max(not np.diff(self.rows.row_start).all())[0])

    def inherit(self, policy: np.ndarray) -> None:
        """Count changes from this policy, and keep to it on ties."""
        self.policy[:] = self._previous_policy[:] = policy
        self.is_warm = True

    def assign(self, given: Any, name: str) -> None:
        """Set V from a user's number or vector: one entry for each state, or for each own state."""
        self.value[:] = self.mdp.signed(own_values(self.mdp, given, name))

    def improve_policy(self) -> None:
        """Make the policy greedy for V, keeping its action on a tie."""
        rows = self.rows
        self._vector.update()
        arguments = (*rows.arrays, self.mdp.discount, self.columns, self.policy, self.best_q)
        with self._greedy_event:
            if rows.are_shared:
                bellman.greedy_shared(
                    rows.pair_start, rows.costs, rows.row_of, self._ahead(None), self.policy, self.best_q
                )
                read = len(rows.columns)
            elif self._bounds:
                read = bellman.greedy_skipping(*arguments, *self._bounds.moved_to(self.columns))
            else:
                read = bellman.greedy(*arguments)
        self._take_stock(read)

    def apply_policy(self) -> None:
        """As ``improve_policy``, with Tπ in the place of T."""
        self._vector.update()
        np.add(self.rows.costs[self.policy], self._ahead(self.rows.of(self.policy)), out=self.best_q)
        self._take_stock(0)

    def _ahead(self, rows: np.ndarray | None) -> np.ndarray:
        ahead = np.empty(len(self.rows.row_start) - 1 if rows is None else len(rows))
        bellman.row_values(*self.rows.csr, self.mdp.discount, self.columns, rows, ahead)
        return ahead

    def _take_stock(self, read: int) -> None:
        *extremes, changes = bellman.take_stock(self.value, self.best_q, self.gap, self.policy, self._previous_policy)
        (self.residual, above, below), counts = self.comm.max_and_sum(extremes, (changes, read))
        self.magnitude, self.has_both_signs = max(above, below), min(above, below) > 0
        self.changes, self.entries_read = map(int, counts)

    def cheapest_costs(self) -> np.ndarray:
        """Each own state's least cost."""
        if self.base is not None:
            pairs = np.empty_like(self.policy)
            bellman.cheapest_pairs(self.rows.pair_start, self.rows.costs, pairs)
            return self.rows.costs[pairs]
        return self._cheapest_costs

    def actions(self) -> np.ndarray:
        """This rank's part of the policy, in the user's numbering."""
        return self.mdp.rows.actions[self.policy].astype(np.int64)

    def q_values(self) -> np.ndarray:
        """One for each own pair."""
        self._vector.update()
        ahead = self._ahead(None)
        return self.rows.costs + (ahead[self.rows.row_of] if self.rows.are_shared else ahead)

    def sweep(self, count: int, jacobi: bool = False) -> None:
        """Gauss-Seidel Bellman sweeps over V, forward and backward in turn. Between ranks they are Jacobi.

        So they are with shared rows too, where a state's new value would change many rows' expectations.
        With ``jacobi`` they are so everywhere, and the same on any number of ranks.
        """
        rows, result = self.rows, self.columns.copy() if jacobi else self.columns
        for index in range(count):
            self._vector.update()
            with log_event("MDPSweep"):
                if rows.are_shared:
                    ahead = self._ahead(None)
                    bellman.greedy_shared(
                        rows.pair_start, rows.costs, rows.row_of, ahead, self.policy.copy(), self.value
                    )
                else:
                    arguments = (self.mdp.discount, self.columns, self.mdp.layout.offset, index % 2 == 1)
                    bellman.gauss_seidel(*rows.arrays, *arguments, result)
                    self.value[:] = result[self.mdp.layout.own_columns]

    def advantages(self, error: np.ndarray = _NOTHING) -> np.ndarray:
        """g + γPV - V for each own pair, free of cancellation.

        ``error`` gets a bound on what is left.
        """
        rows, advantage = self.rows, np.empty(len(self.rows.costs))
        self._vector.update()
        place = (self.mdp.discount, self.columns, self.mdp.layout.offset)
        scales.advantages(*rows.arrays, rows.row_of, *place, rows.longest_row, advantage, error)
        return advantage

    def whole_value(self) -> np.ndarray:
        return self.value if self.base is None else self.base[self.mdp.layout.own_columns] + self.value

    def rebase(self) -> None:
        """Go on with V* - V as the unknown, whose costs are V's advantages. That doubles the digits."""
        self.restart(self.whole_value())
        self.rows = dataclasses.replace(self.rows, costs=self.advantages())
        self.base = self.columns.copy()
        self.columns[:] = 0.0
        self.rebases += 1

    def restart(self, value: np.ndarray) -> None:
        """Set V, and undo any ``rebase``."""
        self.value[:] = value
        self.base, self.rows = None, self.mdp.rows
        if self._bounds:
            self._bounds.forget()

    def clear(self, states: np.ndarray) -> None:
        self.value[states] = 0.0 if self.base is None else -self.base[self.mdp.layout.own_columns][states]

    def add_constant(self, constant: float) -> None:
        """T(V + c) = TV + γc, so the policy stays greedy."""
        self.value += constant
        self.best_q += self.mdp.discount * constant
        self.gap -= (1 - self.mdp.discount) * constant

    def error_bound(self) -> float:
        """A bound on ‖V - V*‖∞ that allows for the rounding of the residual and of the row sums."""
        rounding = (self.mdp.rows.longest_row + 4) * EPS
        contraction_gap = 1 - self.mdp.discount * (1 + rounding)
        slack = rounding * (self.magnitude + self.residual)
        return (self.residual + slack) / contraction_gap if contraction_gap > 0 else math.inf


class _LowerBounds:
    """What ``greedy_skipping`` keeps between calls."""

    def __init__(self, mdp: MDP) -> None:
        self._discount = mdp.discount
        self._rounding = 4 * (mdp.rows.longest_row + 4) * EPS
        self._lower = np.full(len(mdp.rows.costs), -np.inf)
        self._previous = np.zeros(mdp.layout.n_columns)
        block_starts = np.append(mdp.rows.pair_start[:: bellman.BLOCK], len(self._lower))
        self._queue = np.empty((np.diff(block_starts).max() + 1, 2), np.int64)
        # Only long rows are worth a bound of their own, from the part of V that they reach.
        is_local = len(mdp.rows.columns) >= bellman.LONG_ROW * len(self._lower)
        self._shift = ((mdp.layout.n_columns - 1) // _MOST_RUNS).bit_length()
        self._table = np.zeros((1 + is_local * _MOST_RUNS * (_MOST_RUNS + 1) // 2, 2))
        self._spans = np.zeros(is_local * len(self._lower), np.uint16)

    def forget(self) -> None:
        self._lower[:] = -np.inf

    def moved_to(self, value: np.ndarray) -> tuple[Any, ...]:
        if not bellman.bound_table(value, self._previous, self._discount, self._rounding, self._shift, self._table):
            self._lower[:] = self._table[:] = -np.inf
        return self._lower, self._spans, self._table, self._shift, self._queue
