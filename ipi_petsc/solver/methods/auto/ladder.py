"""Which KSP and preconditioner to use, by the convergence seen so far. It calls nothing of PETSc.

Work is counted in matrix entries streamed from memory, about a nanosecond each. The constants were measured on the
benchmark's workloads and on the models marked for tuning in scripts/bench.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from ipi_petsc.solver.linear.threshold_ilu import Factored

_PRODUCT_PER_STATE = 3
_RICHARDSON_PER_STATE, _BCGS_PER_STATE = 2, 12  # their vector operations
_SOLVE_PER_STATE, _SOLVE_PER_FACTOR_ENTRY = 6, 0.9
_SETUP_PER_STATE = 20
_SETUP_PER_ENTRY = 14
_SETUP_PER_UPDATE = 2.5
_SETUP_IF_SCATTERED, _SETUP_IF_UNASSEMBLED = 40, 40
_FIRST_THRESHOLD = 0.03
_FINER = 0.2
_LAST_THRESHOLD = 1e-9
_MORE_ENTRIES, _MORE_UPDATES = 1.7, 3  # to be expected of the next threshold
_THRESHOLD_ROUND_CYCLE = 2e-4
_ENTRIES_ROUND_CYCLE, _UPDATES_ROUND_CYCLE = 5, 150  # to be expected of it, for each entry of the matrix
_CACHED_STATES = 10_000
_SLOW_CROSSING = 10
_LONG_HORIZON = 150
_MOST_PER_DIGIT = 40
_LONG_ROWS = 8  # entries, from which factors cost many products
_MORE_ROOM = 4  # times the memory, once the solves have cost so many times the set-up of factors that large
# Iterations that a rung may take besides those worth the next one's set-up: in any case, and for each digit.
_UNFACTORED_GRACE = 4
_UNFACTORED_PER_DIGIT = 5
_FACTORED_PER_DIGIT = 2
_DEAR = 8  # iterations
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
    # For "ilut". The counts are guesses until the factors have been made.
    threshold: float = 0.0
    room: float = 0.0  # in bytes
    factors: Factored | None = None

    @property
    def name(self) -> str:
        return f"{self.ksp}+{self.pc}" + (f"({self.threshold:.2g})" if self.threshold else "")


class Shape(NamedTuple):
    """Of the policy's matrix."""

    states: int
    entries: int
    span: float  # of a typical row's columns
    horizon: float
    unassembled_work: float | None = None  # of a product, if it is left unassembled
    may_be_assembled: bool = True

    @property
    def is_scattered(self) -> bool:
        """Its rows reach so far that ordering and factoring it miss the cache."""
        return self.span > _CACHED_STATES and not self.mixes_slowly

    @property
    def mixes_slowly(self) -> bool:
        """Crossing the model takes many steps, and so would any solver without factors."""
        return self.states > _SLOW_CROSSING * self.span and self.horizon >= _LONG_HORIZON


class Ladder:
    """It starts with no set-up, and moves up once a rung has cost what the next one's set-up would.

    It moves down when the rung below was cheaper for each digit gained, set-ups included.
    ``room`` is what the memory budget allows for factors, in bytes, and ``most_room`` what the machine does.
    ``tries_ilu`` puts PETSc's before our own.
    """

    def __init__(self, system: Shape, room: float, most_room: float, first_pc: str, tries_ilu: bool = False) -> None:
        self.system = system
        self._room = room
        self._most_room = most_room
        self._tries_ilu = tries_ilu
        self._product: float = system.entries + _PRODUCT_PER_STATE * system.states
        self.rung = Rung("richardson", first_pc, 0, self._product + _RICHARDSON_PER_STATE * system.states)
        if system.unassembled_work is not None:  # such a product costs far more than a Krylov method's own operations
            self._product = system.unassembled_work + _PRODUCT_PER_STATE * system.states
            self.rung = Rung("bcgs", first_pc, 0, 2 * self._product + _BCGS_PER_STATE * system.states)
        self._below: list[Rung] = []
        self._prices: dict[str, float] = {}  # the work of a digit, as last seen on each rung
        self._spent = 0.0
        self._descents: Counter[str] = Counter()
        while system.mixes_slowly and not self.rung.setup and not self.is_at_top:
            self.skip()

    @property
    def is_at_top(self) -> bool:
        return self._above is None

    @property
    def may_give_up(self) -> bool:
        """Whether a slow start may end a try before its allowance.

        Without factors, BiCGStab's first residuals say little of how it will go on. That matters if factors are dear.
        """
        rung, system = self.rung, self.system
        are_factors_dear = system.unassembled_work is not None or system.entries > _LONG_ROWS * system.states
        are_factors_dear |= rung.pc == "cycle"
        return not self.is_at_top and (rung.ksp == "richardson" or rung.setup > 0 or not are_factors_dear)

    @property
    def are_first_factors_dear(self) -> bool:
        """Whether the next rung is the first that has any, and costs many iterations to set up."""
        rung, above = self.rung, self._above
        return not rung.setup and rung.pc != "cycle" and above is not None and above.setup > _DEAR * rung.iteration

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
        return math.ceil(
            _UNFACTORED_GRACE + max(per_digit, _UNFACTORED_PER_DIGIT) * digits + above.setup / rung.iteration
        )

    def has_factored(self, found: Factored) -> None:
        self.rung = replace(self._ilut(self.rung.threshold, self.rung.room, found), ksp=self.rung.ksp)

    def observe(self, iterations: int, digits: float, was_built: bool) -> None:
        """Of any solve, with the digits that it gained."""
        work = iterations * self.rung.iteration + was_built * self.rung.setup
        self._spent += work
        self._prices[self.rung.name] = work / max(digits, _LEAST_DIGITS)

    def succeeded(self) -> bool:
        """Step down if the rung below was cheaper, and return whether it did."""
        if not self._below:
            return False
        below = self._below[-1].name
        if _MARGIN * self._prices[below] < self._prices[self.rung.name] and self._descents[below] < _MOST_DESCENTS:
            self._descents[below] += 1
            self.rung = self._below.pop()
            return True
        if not self._below[-1].setup:  # factors that were too rough for one policy stay so for the next
            self._prices[below] *= _FADING
        return False

    def failed(self) -> bool:
        """Move up. Return False at the top, where it changes the KSP: they seldom fail on the same system."""
        if above := self._above:
            self._below.append(self.rung)
            self.rung = above
            return True
        self.rung = replace(self.rung, ksp="bcgs" if self.rung.ksp == "gmres" else "gmres")
        return False

    def go_by_cycle(self) -> None:
        """Start anew for a periodic chain."""
        system = self.system
        sweep = system.entries + _SOLVE_PER_STATE * system.states
        self.rung = Rung("fbcgs", "cycle", 0, 2 * (self._product + sweep) + _BCGS_PER_STATE * system.states)
        self._below.clear()

    @property
    def height(self) -> int:
        return len(self._below)

    def skip(self) -> None:
        """Move up for good, on the evidence of an earlier solve of the same chain."""
        self._prices[self.rung.name] = math.inf
        if not self.is_at_top:
            self.failed()

    @property
    def _above(self) -> Rung | None:
        rung, system = self.rung, self.system
        if rung.ksp == "richardson":
            return replace(rung, ksp="fbcgs", iteration=2 * self._product + _BCGS_PER_STATE * system.states)
        if not system.may_be_assembled:
            return None
        if rung.pc == "cycle":  # factors gain nothing on it until they hold most of the paths round the cycle
            guess = Factored(_ENTRIES_ROUND_CYCLE * system.entries, _UPDATES_ROUND_CYCLE * system.entries, False, False)
            return self._ilut(_THRESHOLD_ROUND_CYCLE, _MORE_ROOM * self._room, guess)
        if rung.factors is None:
            guess = Factored(system.entries, system.entries**2 / system.states / 4, False, False)
            first = self._ilut(_FIRST_THRESHOLD, self._room, guess)
            return Rung("bcgs", "ilu", first.setup, first.iteration) if self._tries_ilu and not rung.setup else first
        found = rung.factors
        if found.was_short_of_room:
            guess = Factored(_MORE_ROOM * found.entries, _MORE_ROOM**2 * found.updates, False, False)
            larger = self._ilut(_FINER * rung.threshold, _MORE_ROOM * rung.room, guess)
            return larger if larger.room <= self._most_room and _MORE_ROOM * larger.setup <= self._spent else None
        if found.is_complete or rung.threshold < _LAST_THRESHOLD:
            return None
        guess = Factored(_MORE_ENTRIES * found.entries, _MORE_UPDATES * found.updates, False, False)
        return self._ilut(_FINER * rung.threshold, rung.room, guess)

    def _ilut(self, threshold: float, room: float, found: Factored) -> Rung:
        system = self.system
        setup = _SETUP_PER_STATE * system.states + _SETUP_PER_ENTRY * found.entries + _SETUP_PER_UPDATE * found.updates
        setup += _SETUP_IF_SCATTERED * system.is_scattered * system.entries
        setup += _SETUP_IF_UNASSEMBLED * (system.unassembled_work is not None) * system.entries
        substitution = _SOLVE_PER_STATE * system.states + _SOLVE_PER_FACTOR_ENTRY * found.entries
        iteration = 2 * (self._product + substitution) + _BCGS_PER_STATE * system.states
        # The flexible form holds its iterate, which the standard one needs two more substitutions to build.
        return Rung("fbcgs", "ilut", setup, iteration, threshold, room, found)
