"""How accurately to evaluate each policy, and how many sweeps to add. The constants were measured on the benchmark."""

import math

from ipi_petsc.kernels.rows import EPS

_ROUGH, _ROUGHEST = 0.03, 0.3  # the usual α while the policy changes, and the greatest
_FINEST = 1e-10  # one inner solve cannot reach much further
_NOISE_PER_STEP = 200 * EPS  # rounding, which adds up over 1/(1 - γ) steps and so limits α
_MOST_SETBACK = 50  # α shrinks as the residual rises above its best, by up to this factor
_LAST_DIGITS = 100  # two more digits cost less than another step
_AIM = 0.7  # of the tolerance
_SLOW = 0.4  # a step that leaves more of the residual is slow
_USUAL_STEPS = 8  # of policy iteration, in whose first few the residual often rises
_CREEPING_STEPS, _CREEPING_GAIN = 4, 8  # the policy creeps if so many steps lower the residual by less
_MANY_CHANGES = 0.05  # of the states
_SWEEPS_PER_STEP = 0.35  # pairs of sweeps may cost this share of the step
_SLOW_STEPS_FOR_ANY_SWEEPS = 5  # after so many in a row, one pair is made whatever it costs
_MOST_DOUBLINGS = 5  # of the sweeps, once for each slow step in a row
SWEEP_PER_ENTRY, SWEEP_PER_PAIR = 1.2, 3  # work, as the ladder counts it


class Pacing:
    def __init__(self, killing_rate: float) -> None:
        self.finest = min(max(_FINEST, _NOISE_PER_STEP / killing_rate), _ROUGH)
        self._previous = self._best = math.inf
        self.slow_steps = 0  # in a row
        self._bests: list[float] = []  # the least residual up to each step
        self.is_creeping = False

    def review(self, residual: float) -> None:
        self.slow_steps = self.slow_steps + 1 if residual > _SLOW * self._previous else 0
        self._previous = residual
        self._best = min(self._best, residual)
        self._bests.append(self._best)
        if len(self._bests) > _USUAL_STEPS and _CREEPING_GAIN * self._best > self._bests[-1 - _CREEPING_STEPS]:
            self.is_creeping = True

    def alpha(self, changed_share: float, tolerance: float) -> float:
        """Solve roughly while the policy moves, and to the end once it has settled.

        After the residual has risen, a rough solve would only cycle.
        """
        setback = min(self._previous / self._best, _MOST_SETBACK)
        alpha = min(_ROUGH / setback, changed_share)
        to_finish = tolerance / self._previous
        if to_finish > alpha / _LAST_DIGITS:
            alpha = _AIM * to_finish
        return min(max(alpha, self.finest), _ROUGHEST)

    def sweeps(self, changed_share: float, step_work: float, sweep_work: float) -> int:
        """They carry an improvement across the model, where policy iteration would carry it one state a step."""
        if not changed_share or (not self.slow_steps and changed_share < _MANY_CHANGES):
            return 0
        affordable = max(int(_SWEEPS_PER_STEP * step_work / sweep_work), self.slow_steps >= _SLOW_STEPS_FOR_ANY_SWEEPS)
        return 2 * min(affordable, 2 ** min(self.slow_steps, _MOST_DOUBLINGS))
