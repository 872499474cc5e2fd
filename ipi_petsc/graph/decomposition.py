"""A model of many components, to be solved from the last to the first. For one rank."""

import weakref
from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.components import Components, small_components
from ipi_petsc.kernels.components import DONE
from ipi_petsc.kernels.downstream import solve_components
from ipi_petsc.kernels.elimination import search_space
from ipi_petsc.kernels.radii import prove_radii
from ipi_petsc.model.derived.quotient import END, quotient
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList, with_own_rows

_QUANTUM = 20_000_000  # entries between two looks at the clock and the signals
_MOST_PASSES = 8  # through a component, which together cost about as much as the general proof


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

    @property
    def is_done(self) -> bool:
        return self._next == len(self._found.starts) - 1

    def advance(self) -> Part | None:
        """Go on for a while. Return the component that was too hard, if one was: the caller must solve it now."""
        pairs, found = self._pairs, self._found
        model = pairs.pair_start, pairs.costs, *pairs.rows.matrix, self._discount
        rhs, space = np.empty(pairs.n_states), search_space(pairs.n_states)  # not kept, to leave room for a part
        space.marks[:] = DONE
        self._next, is_hard = solve_components(
            *model, *found, self._next, _QUANTUM, self._value, self._policy, rhs, space
        )
        if not is_hard:
            return None
        self._next += 1
        return self._part(np.sort(found.order[found.starts[self._next - 1] : found.starts[self._next]]))

    def _part(self, members: np.ndarray) -> Part:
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
