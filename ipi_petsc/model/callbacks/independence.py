"""Catching a vectorised function that mixes the pairs of a block, as ``np.max([s, a])`` does for ``np.maximum``.

Some of what it returns while a model is stored is kept, and afterwards asked for again with fewer pairs. The build's
own calls stay as they are, so a function that draws random numbers gives the model that it would have given anyway.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.repeatability import MIXING_ADVICE

SAME = 1e-5  # NumPy may round differently in arrays of another length, and the function may use single precision
REPEATS = 20  # of a call that disagrees, to be sure that the function is not random
_TYPICAL_OF = 64


class _Answer(NamedTuple):
    """For the pairs of one state."""

    states: np.ndarray
    actions: np.ndarray
    returned: Any
    typical_size: float  # of the numbers in its block

    def of_pairs(self, chosen: np.ndarray) -> "_Answer":
        return _Answer(self.states[chosen], self.actions[chosen], self.returned.take(chosen), self.typical_size)


class Watched:
    """A function of arrays of states and actions that returns a number or a row for each pair."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], Any], name: str) -> None:
        self._function = function
        self._name = name
        self._answers: list[_Answer] = []
        self._calls = 0

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> Any:
        self._calls += 1
        if self._calls & (self._calls - 1) and self._calls > 3:  # ever more seldom, as the blocks grow
            return self._function(states, actions)
        given = states.copy(), actions.copy()  # a function may write to its arguments
        returned = self._function(states, actions)
        whole = _Answer(*given, returned, _typical_size(returned))
        for state in np.unique(given[0][[0, len(states) // 2, -1]]):
            self._answers.append(whole.of_pairs(np.flatnonzero(given[0] == state)))
        return returned

    def check(self, spec: Spec) -> None:
        """A function may rely on getting all of a state's actions, so a difference within one state only warns."""
        for answer in self._answers:
            if self._disagrees_with(answer):
                complaint = f"the function for {self._name} gives another answer when it gets this state alone"
                raise spec.row_error(answer.states[0], answer.actions[0], f"{complaint}. {MIXING_ADVICE}")
        for answer in self._answers[-3:]:
            if len(answer.states) > 1:
                for place in (0, len(answer.states) - 1):
                    pair = answer.of_pairs(np.array([place]))
                    if self._disagrees_with(pair):
                        complaint = f"the function for {self._name} gives another answer when it gets this pair alone"
                        warn_of_input(
                            str(spec.row_error(pair.states[0], pair.actions[0], f"{complaint}. {MIXING_ADVICE}"))
                        )
                        return

    def _disagrees_with(self, answer: _Answer) -> bool:
        """False also if the function fails on so few pairs, or does not even agree with itself."""

        def again() -> Any:
            return self._function(answer.states.copy(), answer.actions.copy())

        try:
            first = again()
            if _are_close(first, answer.returned, answer.typical_size):
                return False
            return all(_are_close(first, again(), 0.0) for _ in range(REPEATS))
        except Exception:
            return False


def _typical_size(returned: Any) -> float:
    if isinstance(returned, Csr) or returned.dtype.kind != "f":
        return 0.0
    sizes = np.abs(returned[:: len(returned) // _TYPICAL_OF + 1])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if len(sizes) else 0.0


def _are_close(first: Any, second: Any, typical_size: float) -> bool:
    if not isinstance(first, Csr):
        tolerance = SAME * (first.dtype.kind == "f")
        return bool(np.allclose(first, second, tolerance, tolerance * typical_size, equal_nan=True))
    return have_same_entries(first, second, SAME)


def have_same_entries(first: Csr, second: Csr, share: float) -> bool:
    """But for that share of the greatest. They may come in any order, and repeat."""
    keys = [(rows.rows_of_entries().astype(np.int64) << 32) + rows.columns for rows in (first, second)]
    places = np.unique(np.concatenate(keys), return_inverse=True)[1]
    signed = np.concatenate([first.probabilities, -second.probabilities.astype(np.float64)])
    return bool(np.abs(np.bincount(places, signed)).max(initial=0) <= share * np.abs(signed).max(initial=0))
