"""Forcing sequences: the α of step k, given the Bellman residual before that step."""

import numbers
from collections.abc import Callable

from ipi_petsc.errors import OptionError

Forcing = Callable[[int, float], float]

DEFAULT_ALPHA = 0.1
# An inner solve cannot reach much further in double precision.
_SMALLEST = 1e-12


def local_threshold(discount: float) -> float:
    """Below this α, iPI contracts near V*."""
    return (1 - discount) / (1 + discount)


def global_threshold(discount: float) -> float:
    """Below this α, iPI contracts from anywhere, as long as its iterates satisfy V ≥ TV."""
    return (1 - discount) ** 2 / (1 + discount)


class EisenstatWalker:
    """Their second choice, α = 0.9 (r_k / r_(k-1))², with their guard against a sudden fall, and at most 0.5.

    S. C. Eisenstat and H. F. Walker, Choosing the forcing terms in an inexact Newton method, SIAM Journal on Scientific
    Computing 17, 1996.
    """

    def __init__(self) -> None:
        self._alpha = 0.5
        self._residual = 0.0

    def __call__(self, step: int, residual: float) -> float:
        if self._residual:
            guard = 0.9 * self._alpha**2
            proposed = 0.9 * min(residual / self._residual, 1.0) ** 2
            self._alpha = min(max(proposed, guard if guard > 0.1 else _SMALLEST), 0.5)
        self._residual = residual
        return self._alpha


def forcing_sequence(alpha: float | str | Forcing | None, discount: float) -> Forcing:
    if callable(alpha):
        return lambda step, residual: _checked(alpha(step, residual), step)
    if alpha == "adaptive":
        return EisenstatWalker()
    if alpha == "decreasing":
        return lambda step, residual: max(DEFAULT_ALPHA * 0.5**step, _SMALLEST)
    constant = global_threshold(discount) / 2 if alpha == "guaranteed" else float(alpha or DEFAULT_ALPHA)
    return lambda step, residual: constant


def _checked(alpha: float, step: int) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 <= alpha < 1:
        raise OptionError(f"the function given as alpha returned {alpha!r} at step {step}; it must be in [0, 1)")
    return float(alpha)
