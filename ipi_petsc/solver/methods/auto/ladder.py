"""Which KSP and preconditioner to use, by the convergence seen so far. It knows nothing of PETSc.

Work is counted in matrix entries streamed from memory, about a nanosecond each. The constants were measured on the
benchmark's workloads and on the models marked for tuning in scripts/bench.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

_MOST_LEVELS = 64
_PRODUCT_PER_STATE = 3
_RICHARDSON_PER_STATE, _GMRES_PER_STATE, _BCGS_PER_STATE = 2, 14, 12  # their vector operations
_SOLVE_PER_FACTOR_ENTRY = 1.3
_SETUP_PER_ENTRY, _SETUP_WITH_FILL, _SETUP_PER_UPDATE = 8, 16, 0.25
_SETUP_IF_SCATTERED, _SETUP_IF_UNASSEMBLED = 40, 40
_MOST_PER_DIGIT = 40
_MOST_GROWTH = 5  # of the factors in one long stride
_DESPERATE = 16  # times the memory budget, where convergence is at stake
# Iterations that a rung may take besides those worth the next one's set-up: in any case, and for each digit.
_PLAIN_GRACE, _PLAIN_PER_DIGIT, _FACTORED_PER_DIGIT = 4, 5, 2
_MARGIN = 1.5  # between two prices, so that rungs do not take turns
_LEAST_DIGITS = 0.01
_FADING = 0.85  # of a price with each step since it was seen, because the policy moves on
_MOST_DESCENTS = 2  # to one rung


@dataclass(frozen=True)
class Rung:
    ksp: str
    pc: str
    setup: float
    iteration: float
    levels: int = 0
    entries: float = 0  # in the factors

    @property
    def name(self) -> str:
        return f"{self.ksp}+{self.pc}" + (f"({self.levels})" if self.pc == "ilu" else "")


class Shape(NamedTuple):
    """Of the policy's matrix."""

    states: int
    entries: int
    is_scattered: bool  # its rows reach far, so that ordering and factoring it miss the cache
    unassembled_work: float | None = None  # of a product, if the rungs without a set-up leave it unassembled
    may_be_assembled: bool = True


class Ladder:
    """It starts with no set-up, and moves up once a rung has cost what the next one's set-up would.

    It moves down when the rung below was cheaper for each digit gained, set-ups included.
    ``fill(k)`` estimates the entries of ILU(k), and ``most_entries`` is what the memory budget allows of them.
    """

    def __init__(self, system: Shape, most_entries: float, fill: Callable[[int], float], first_pc: str) -> None:
        self._system, self._most_entries, self._fill = system, most_entries, fill
        self._product = system.entries + _PRODUCT_PER_STATE * system.states
        self.rung = Rung("richardson", first_pc, 0, self._product + _RICHARDSON_PER_STATE * system.states)
        if system.unassembled_work is not None:  # such a product costs far more than a Krylov method's own operations
            product = system.unassembled_work + _PRODUCT_PER_STATE * system.states
            self.rung = Rung("bcgs", first_pc, 0, 2 * product + _BCGS_PER_STATE * system.states)
        self._below: list[Rung] = []
        self._prices: dict[str, float] = {}  # the work of a digit, as last seen on each rung
        self._descents: Counter[str] = Counter()

    @property
    def is_at_top(self) -> bool:
        return self._above is None

    def allowance(self, digits: float, is_stale: bool) -> float:
        """The iterations to try before rebuilding a stale preconditioner, or moving up."""
        rung, above = self.rung, self._above
        if is_stale:
            return math.ceil(_FACTORED_PER_DIGIT * (1 + digits) + rung.setup / rung.iteration)
        if above is None:
            return math.inf
        if rung.setup:
            return math.ceil(_FACTORED_PER_DIGIT * (digits + above.setup / rung.iteration))
        # What the rung above is known to need is the most that this one may take.
        per_digit = (
            0 if above.setup else min(_MARGIN * self._prices.get(above.name, 0) / rung.iteration, _MOST_PER_DIGIT)
        )
        return math.ceil(_PLAIN_GRACE + max(per_digit, _PLAIN_PER_DIGIT) * digits + above.setup / rung.iteration)

    def observe(self, iterations: int, digits: float, was_built: bool) -> None:
        """Of any solve, with the digits that it gained."""
        work = iterations * self.rung.iteration + was_built * self.rung.setup
        self._prices[self.rung.name] = work / max(digits, _LEAST_DIGITS)

    def succeeded(self) -> bool:
        """Step down if the rung below was cheaper, and return whether it did."""
        if not self._below:
            return False
        below = self._below[-1].name
        if _MARGIN * self._prices[below] < self._prices[self.rung.name] and self._descents[below] < _MOST_DESCENTS:
            self._descents[below] += 1
            self._move_to(self._below.pop())
            return True
        self._prices[below] *= _FADING
        return False

    def failed(self, is_desperate: bool) -> bool:
        """Move up. Return False at the top, where it changes the KSP: they seldom fail on the same system."""
        if above := self._next(True) if is_desperate else self._above:
            self._below.append(self.rung)
            self._move_to(above)
            return True
        self.rung = replace(self.rung, ksp="gmres" if self.rung.ksp == "bcgs" else "bcgs")
        return False

    @property
    def height(self) -> int:
        return len(self._below)

    def skip(self) -> None:
        """Move up for good, on the evidence of an earlier solve of the same chain."""
        self._prices[self.rung.name] = math.inf
        if not self.is_at_top:
            self.failed(False)

    def _move_to(self, rung: Rung) -> None:
        self.rung = rung
        vars(self).pop("_above", None)

    @functools.cached_property
    def _above(self) -> Rung | None:
        """Not before it is needed: the fill depends on the order that the present rung has given the states."""
        return self._next(False)

    def _next(self, is_desperate: bool) -> Rung | None:
        rung, states = self.rung, self._system.states
        if rung.ksp == "richardson":
            return replace(rung, ksp="gmres", iteration=self._product + _GMRES_PER_STATE * states)
        if not self._system.may_be_assembled:
            return None
        allowed = self._most_entries * (_DESPERATE if is_desperate else 1)
        strides = (2 * rung.levels + 5, rung.levels + 2, rung.levels + 1) if rung.pc == "ilu" else (0,)
        for levels in strides if rung.levels < _MOST_LEVELS else ():
            entries = self._fill(levels) if levels else self._system.entries
            if entries <= (allowed if levels == strides[-1] else min(allowed, _MOST_GROWTH * rung.entries)):
                setup = entries * (
                    (_SETUP_WITH_FILL if levels else _SETUP_PER_ENTRY) + _SETUP_PER_UPDATE * entries / states
                )
                setup += _SETUP_IF_SCATTERED * self._system.is_scattered * self._system.entries
                setup += _SETUP_IF_UNASSEMBLED * (self._system.unassembled_work is not None) * self._system.entries
                iteration = 2 * (self._product + _SOLVE_PER_FACTOR_ENTRY * entries) + _BCGS_PER_STATE * states
                return Rung("bcgs", "ilu", setup, iteration, levels, entries)
        if not rung.setup:  # not even ILU(0) fits; SOR costs two products to apply
            return Rung("bcgs", "sor", 4 * self._product, 6 * self._product + _BCGS_PER_STATE * states)
        return None
