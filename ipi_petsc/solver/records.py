"""What is written down of each step."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(slots=True)
class StepRecord:
    """One outer step of a solve, as ``Solution.history`` lists them.

    Attributes
    ----------
    iteration : int
        The step's number, from 0.
    residual : float
        ‖V - TV‖∞ before the step.
    policy_changes : int
        The states whose action the greedy step before it changed.
    alpha : float or None
        The forcing term; None for the methods that have no forcing rule.
    inner_iterations : int
        Of the inner solver.
    inner_residual : float or None
        ‖gπ - (I - γPπ)θ‖∞ at the end of the inner solve.
    inner_status : str or None
        "converged", "max_iter", "breakdown", "diverged", "nan", "missed" or "stopped".
    solver : str
        What evaluated the policy.
    sweeps : int
        The Bellman sweeps beside its greedy step. The first step's include those that made the start.
    note : str
        What "auto" chose, and why.
    seconds, elapsed : float
        The time of this step with its greedy step, and that since the start of the solve.
    matvecs : int or None
        Its products with the policy's matrix; None in a solution that was saved without them.

    Examples
    --------
    >>> first = ipi.solve(ipi.gallery.forest(), "vi").history[0]
    >>> first.iteration, first.residual, first.solver
    (0, 4.0, 'vi')
    """

    iteration: int = 0
    residual: float = 0.0
    policy_changes: int = 0
    alpha: float | None = None
    inner_iterations: int = 0
    inner_residual: float | None = None
    inner_status: str | None = None
    solver: str = ""
    sweeps: int = 0
    note: str = ""
    seconds: float = 0.0
    elapsed: float = 0.0
    matvecs: int | None = field(default=None, kw_only=True)

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """The pickles of earlier releases lack ``matvecs``."""
        for name, value in ({"matvecs": None} | state[1]).items():
            setattr(self, name, value)

    def describe(self, with_note: bool = True) -> str:
        """The step as one line, which is what ``verbose=True`` prints.

        Parameters
        ----------
        with_note : bool
            Whether the line ends with ``note``.

        Returns
        -------
        str

        Examples
        --------
        >>> ipi.StepRecord(3, residual=0.25, solver="vi").describe()
        'step    3  residual 2.500e-01  changes 0  vi  0.000 s'
        """
        words = [
            f"step {self.iteration:4d}",
            f"residual {self.residual:.3e}",
            f"changes {self.policy_changes}",
            self.solver,
        ]
        if self.alpha:
            words.append(f"alpha {self.alpha:.1e}")
        if self.inner_iterations:
            words.append(f"{self.inner_iterations} inner")
        if self.inner_status not in (None, "converged"):
            words.append(f"[{self.inner_status}]")
        if self.sweeps:
            words.append(f"{self.sweeps} sweeps")
        return "  ".join([*words, f"{self.elapsed:.3f} s", self.note if with_note else ""]).rstrip()


@dataclass(slots=True)
class Progress(StepRecord):
    """What the ``callback`` of ``solve`` gets after each step: the fields of a ``StepRecord``, and two more.

    Attributes
    ----------
    value : ndarray
        This rank's part of V after the step.
    policy : ndarray
        This rank's part of the policy that the step used.

    Examples
    --------
    >>> _ = ipi.solve(ipi.gallery.forest(), "pi", callback=lambda step: print(step.iteration, step.policy))
    0 [0 1 0]
    1 [0 0 0]
    """

    value: np.ndarray = field(default_factory=lambda: np.zeros(0))
    policy: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(frozen=True)
class InnerRecord:
    """The residual gπ - (I - γPπ)θ of one iterate of an evaluation. Iteration 0 is the start."""

    iteration: int
    residual: float  # ∞-norm
    residual_2: float
    elapsed: float
    value: np.ndarray | None = field(default=None, repr=False)  # with keep_iterates
