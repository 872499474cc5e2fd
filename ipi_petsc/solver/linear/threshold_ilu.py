"""The preconditioner ``ilut``: incomplete factors of each rank's own block, as the context of a Python-type PC.

Y. Saad, ILUT: a dual threshold incomplete LU factorization, Numerical Linear Algebra with Applications 1, 1994.
"""

from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels.incomplete_lu import Triangle, factor, substitute
from ipi_petsc.runtime.ledger import log_event
from ipi_petsc.solver.linear.system import PolicySystem

_SINGLE_PRECISION_FROM = 1e-6  # the killing rate; below it, rounding the chances would change the smallest pivots


class Factored(NamedTuple):
    """Summed over the ranks."""

    entries: float
    updates: float
    is_complete: bool
    was_short_of_room: bool


class ThresholdIlu:
    """The factors hold nothing of the matrix, so they can serve later policies. The KSP never sees their order."""

    def __init__(self, system: PolicySystem) -> None:
        self._system = system
        self._n_own = len(system.model.owned)
        can_use_single = system.units is None and 1 - system.model.discount >= _SINGLE_PRECISION_FROM
        self._type = np.float32 if can_use_single else np.float64
        self.bytes_per_entry = 4 + np.dtype(self._type).itemsize
        self._triangles: list[Triangle] = []
        self._inverse_pivots = np.empty(self._n_own)
        self._permutation: tuple[np.ndarray, np.ndarray] | None = None

    def compute(self, order: np.ndarray | None, threshold: float, room: float) -> Factored:
        """Of the system's present policy, in this order of the own states. ``room`` is for all ranks. Collective."""
        system = self._system
        layout = self._system.model.layout
        n = self._n_own
        states = np.arange(n, dtype=np.int32) if order is None else order
        place_of = np.full(layout.n_columns, n, np.uint32)
        place_of[layout.own_columns][slice(None) if order is None else order] = np.arange(n)
        self._permutation = None if order is None else (order, place_of[layout.own_columns].view(np.int32))
        with log_event("MDPFactor"), layout.comm.failing_together():
            self._reserve(int(min(room * n / layout.n_states, n * n, 2**32 - 1)))
            factors = *self._triangles, self._inverse_pivots
            found = factor(*system.moves().matrix, states, place_of, threshold, system.units is None, *factors)
        entries = sum(int(triangle.starts[-1]) for triangle in self._triangles)
        entries_of_all, updates, n_incomplete, n_short = layout.comm.sum(entries, *found)
        return Factored(entries_of_all, updates, not n_incomplete, n_short > 0)

    def _reserve(self, room: int) -> None:
        """Either triangle may need all the room. Pages that are never written cost nothing."""
        if not self._triangles or len(self._triangles[0].places) != room:
            self._triangles.clear()
            for _ in range(2):
                starts = np.zeros(self._n_own + 1, np.uint32)
                self._triangles.append(Triangle(starts, np.empty(room, np.uint32), np.empty(room, self._type)))

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        if self._permutation is None:
            substitute(*self._triangles, self._inverse_pivots, x.array_r, y.array_w)
            return
        order, places = self._permutation
        ordered = x.array_r.take(order)
        substitute(*self._triangles, self._inverse_pivots, ordered, ordered)
        ordered.take(places, out=y.array_w, mode="clip")  # any other mode would buffer it
