"""A model of many components, to be solved from the last to the first. For one rank."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.graph.components import Components, small_components
from ipi_petsc.kernels.components import DONE
from ipi_petsc.kernels.downstream import solve_components, sweep_states
from ipi_petsc.kernels.elimination import Limits, search_space
from ipi_petsc.kernels.radii import prove_radii
from ipi_petsc.model.derived.quotient import END, quotient
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList, with_own_rows

_QUANTUM = 20_000_000  # entries between two looks at the clock and the signals
_FEWEST_SWEPT = 10_000  # states; a smaller component is always cheap to try by policy iteration
_SWEEP_RATE, _SLACK = 0.5, 8  # each sweep must halve the changes, but for a factor in all
_MOST_SWEEPS = 60
_MOST_PASSES = 16  # through a component, which together cost about as much as the general proof


def can_decompose(model: Model) -> bool:
    """The kernels that solve a component read a row for each pair, and try every action."""
    return model.search.is_exhaustive and with_own_rows(model.pairs) is not None


class Decomposer:
    """It remembers each graph's components, for the finer digits, the proof and the solves with other costs."""

    def __init__(self) -> None:
        self._searches: list[tuple[weakref.ref[np.ndarray], int, Components | None]] = []

    def components(self, pairs: PairList, most_states: int) -> Components | None:
        """None may stand for components of which one has over ``most_states``."""
        self._searches = [search for search in self._searches if search[0]() is not None]
        for columns, limit, found in self._searches:
            if columns() is pairs.rows.matrix.columns and (found or most_states <= limit):
                return found
        found = small_components(*pairs.edges(), most_states)
        self._searches.append((weakref.ref(pairs.rows.matrix.columns), most_states, found))
        return found


class Part(NamedTuple):
    """One component as a model of its own, whose last state stands for all that lies beyond it."""

    members: np.ndarray
    pairs: PairList
    pair_shifts: np.ndarray  # for each of its states, a pair's number in the whole model less that in this one

    def lowered(self, policy: np.ndarray) -> np.ndarray:
        """From a policy of the whole model."""
        return np.append(policy[self.members], END) - self.pair_shifts


class Descent:
    """A pass through the components, which writes their optimal values and pairs into ``value`` and ``policy``."""

    def __init__(
        self, pairs: PairList, discount: float, found: Components, value: np.ndarray, policy: np.ndarray
    ) -> None:
        self._pairs = pairs
        self._discount = discount
        self._found = found
        self._value, self._policy = value, policy
        self._next = 0
        self.has_swept = False  # then some component's policy has not been evaluated

    @property
    def is_done(self) -> bool:
        return self._next == len(self._found.starts) - 1

    def advance(self, most_iterated: int) -> np.ndarray | None:
        """Go on for a while. Return the members of a component that was too hard: the caller must solve it now.

        One of over ``most_iterated`` states is too hard unless sweeps settle it.
        """
        if not self._iterate(_QUANTUM, _FEWEST_SWEPT):
            return None
        members = self._found.order[self._found.starts[self._next] : self._found.starts[self._next + 1]]
        is_large = len(members) > _FEWEST_SWEPT
        if is_large and self._settles_by_sweeps(members):
            self.has_swept = True
            self._next += 1
            return None
        if is_large and not self._iterate(1, most_iterated):
            return None
        self._next += 1
        return members

    def _iterate(self, quantum: int, most_states: int) -> bool:
        """Solve components by policy iteration. Return whether it has stopped before one that is too hard or large."""
        n = self._pairs.n_states
        rhs, space = np.empty(n), search_space(n)  # not kept, to leave room for a part
        space.marks[:] = DONE
        state = self._value, self._policy, rhs, space, Limits()
        self._next, is_hard = solve_components(
            *self._arrays(self._pairs), *self._found, self._next, quantum, most_states, *state
        )
        return is_hard

    def _arrays(self, pairs: PairList) -> tuple[Any, ...]:
        return pairs.pair_start, pairs.costs, *pairs.rows.matrix, self._discount

    def _settles_by_sweeps(self, members: np.ndarray) -> bool:
        """Sweep a component for as long as that converges quickly. If it does not, nothing is changed.

        In the order of the search nearly all moves lead to states that have had their turn. So where the process
        seldom goes round a cycle, as in a protocol that seldom has to retry, each sweep gains digits.
        """
        value, policy = self._value[members], self._policy[members]
        changes = [sweep_states(*self._arrays(self._pairs), members, self._value, self._policy)[0] for _ in range(3)]
        is_promising = changes[2] <= _SWEEP_RATE * changes[1]
        if is_promising:  # a copy in that order is swept several times as fast
            part = self.part(members)
            states = np.arange(len(members), dtype=np.int32)
            part_value, part_policy = np.append(self._value[members], 0.0), part.lowered(self._policy)
            allowed = _SLACK * changes[2]
            for _ in range(_MOST_SWEEPS):
                moved, is_open = sweep_states(*self._arrays(part.pairs), states, part_value, part_policy)
                if not is_open:
                    self._value[members], self._policy[members] = part_value[:-1], (part_policy + part.pair_shifts)[:-1]
                    return True
                allowed *= _SWEEP_RATE
                if not moved <= allowed:
                    break
        self._value[members], self._policy[members] = value, policy
        return False

    def part(self, members: np.ndarray) -> Part:
        """With its states in this order."""
        pair_start, size = self._pairs.pair_start, len(members)
        counts = np.append(pair_start[members + 1] - pair_start[members], 1)
        shifts = np.append(pair_start[members], END) - (np.cumsum(counts) - counts)
        pairs = np.repeat(shifts, counts) + np.arange(counts.sum())
        owners = np.repeat(np.arange(size + 1), counts)
        new_of = np.full(len(self._value), size, np.int32)
        new_of[members] = np.arange(size)
        return Part(members, quotient(self._pairs, self._discount, new_of, pairs, owners, self._value), shifts)


def radii_by_components(
    pairs: PairList, found: Components, value: np.ndarray, policy: np.ndarray, guess: float
) -> np.ndarray | None:
    """Proven bounds on |V - V*| without a discount, or None. ``policy`` must end. ``guess`` is a share of |V|."""
    radii, rounding = np.empty(len(value)), pairs.rows.rounding.of_gap_in_differences
    model = pairs.pair_start, pairs.costs, *pairs.rows.matrix
    space = radii, np.zeros(len(value), bool)
    return radii if prove_radii(*model, *found, rounding, value, policy, guess, _MOST_PASSES, *space) else None
