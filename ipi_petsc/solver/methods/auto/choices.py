"""Every choice that auto makes. All rest on counts that the ranks share, and none on the clock.

Work is counted in matrix entries streamed from memory, about a nanosecond each. The inner solver climbs a ladder,
and moves up once it has spent on one rung what setting up the next would cost.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.solver.linear.ordering import Flow

MOST_LEVELS = 64
REORDERING = 30  # work for each entry of the policy's matrix


@dataclass(frozen=True)
class Sizes:
    states: int
    pairs: int
    model_entries: int
    policy_entries: int

    @property
    def product(self) -> float:
        """The work of one product with I - γPπ."""
        return self.policy_entries + 3 * self.states

    @property
    def sweep(self) -> float:
        return 1.2 * self.model_entries + 3 * self.pairs

    @property
    def factor_entries(self) -> float:
        """The largest factorisation that keeps a solve within half the model's size and 60 vectors."""
        return max(6 * self.model_entries - 12 * self.policy_entries + 8 * 36 * self.states, 4e6) / 20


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


def mixes_slowly(sizes: Sizes, discount: float, survey: Callable[[], Flow]) -> bool:
    """Whether to start with sweeps and ILU: the horizon is long, and a step leads to few states, near or sure ones."""
    if discount <= 0.95 or sizes.model_entries > 6 * sizes.pairs:
        return False
    flow = survey()
    return flow.scatter < 0.5 or flow.dominance > 0.7


def first_rung(sizes: Sizes, shift: bool) -> Rung:
    """No set-up at all, which is best where the chain mixes fast."""
    return Rung("gmres", "shift" if shift else "none", 0, sizes.product + 8 * sizes.states)


def next_rung(rung: Rung, sizes: Sizes, fill: Callable[[int], float], desperate: bool) -> Rung | None:
    """``fill(k)`` estimates the entries of ILU(k). When ``desperate``, convergence comes before memory."""
    allowed = sizes.factor_entries * (16 if desperate else 1)
    candidates = (2 * rung.levels + 5, rung.levels + 2, rung.levels + 1) if rung.pc == "ilu" else (0,)
    for levels in candidates if rung.levels < MOST_LEVELS else ():
        entries = fill(levels) if levels else sizes.policy_entries
        # The longest stride that fits, unless it multiplies the cost of an iteration.
        if entries <= (allowed if levels == candidates[-1] else min(allowed, 5 * rung.entries)):
            setup = (16 if levels else 8) * entries + 0.25 * entries**2 / sizes.states
            return Rung("bcgs", "ilu", setup, 2 * (sizes.product + 1.3 * entries) + 12 * sizes.states, levels, entries)
    if rung.pc in ("shift", "none"):
        return Rung("bcgs", "sor", 4 * sizes.product, 6 * sizes.product + 12 * sizes.states)
    return None


def other_ksp(rung: Rung) -> Rung:
    """BiCGStab can break down and restarted GMRES can stagnate, but seldom on the same system."""
    return replace(rung, ksp="gmres" if rung.ksp == "bcgs" else "bcgs")


def iteration_cap(rung: Rung, following: Rung | None, alpha: float, is_stale: bool, most: int) -> int:
    """How long to try before rebuilding a stale preconditioner, or moving up."""
    digits = -math.log10(alpha)
    if is_stale:
        return min(most, math.ceil(2 + 2 * digits + rung.setup / rung.iteration))
    if following is None:
        return most
    if rung.pc in ("shift", "none"):
        return min(most, math.ceil(4 + 5 * digits + following.setup / rung.iteration))
    return min(most, math.ceil(2 * digits + 2 * following.setup / rung.iteration))


def alpha(changed_share: float, setback: float, needed: float, discount: float, careful: bool) -> float:
    """Solve roughly while the policy moves, and to the end once it has settled. ``needed`` would meet the tolerance.

    After a ``setback``, the factor by which the residual exceeds the best so far, a rough solve would only cycle.
    """
    reachable = min(max(1e-10, 200 * EPS / (1 - discount)), 0.1)
    if careful:
        return reachable
    wanted = min(0.1 / min(setback, 50), changed_share)
    is_near_end = needed > wanted / 100  # two more digits cost less than another step
    return min(max(0.7 * needed if is_near_end else wanted, reachable), 0.3)


def sweeps(sizes: Sizes, step_work: float, slow_steps: int, changed_share: float) -> int:
    """Sweeps carry an improvement across the model, where policy iteration would carry it one state a step.

    They grow with ``slow_steps``, the number of steps in a row that hardly lowered the residual.
    """
    if not changed_share or (not slow_steps and changed_share < 0.05):
        return 0
    return 2 * min(int(0.4 * step_work / sizes.sweep), 2 ** min(slow_steps, 5))


def is_slow(reduction: float) -> bool:
    return reduction > 0.4
