"""What is kept of one setting's runs on one model."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Trial:
    """One setting's result in a `Comparison`. The numbers are None if it failed.

    Attributes
    ----------
    name : str
        Of the setting; in a sweep of the command, with the model's parameters before it.
    outcome : str
        A status as in a ``Solution``, "error" or "crashed".
    message : str
        The reason for a failure or a rescue, and any warnings.
    seconds : float or None
        The median of ``times``.
    times : list of float
        Of each repeat.
    outer_iterations, inner_iterations, residual, error_bound, matvecs, sweeps, missed, aid
        Of the last repeat, as in a ``Solution``.
    timings : dict
        The median seconds of each phase.
    residuals, elapsed, products : list
        The residual, the time and the products so far, at the start and after each step.
    model, states
        The model's name, and its number of states.
    parameters : dict
        Those of the model's that the command swept.
    setting : str
        The name without them.
    arguments : list of str
        From the command: options with which ``python -m ipi_petsc`` repeats this run.

    Examples
    --------
    >>> ipi.analysis.Trial("gmres", "crashed").seconds is None
    True
    """

    name: str
    outcome: str
    message: str = ""
    seconds: float | None = None
    times: list[float] = field(default_factory=list)
    outer_iterations: int | None = None
    inner_iterations: int | None = None
    residual: float | None = None
    error_bound: float | None = None
    residuals: list[float] = field(default_factory=list, repr=False)
    elapsed: list[float] = field(default_factory=list, repr=False)
    matvecs: int | None = None
    sweeps: int | None = None
    missed: int | None = None
    aid: dict[str, Any] | None = None
    timings: dict[str, float] = field(default_factory=dict, repr=False)
    products: list[int] = field(default_factory=list, repr=False)
    model: str = ""
    states: int | None = None
    parameters: dict[str, str] = field(default_factory=dict)
    setting: str = ""
    arguments: list[str] = field(default_factory=list, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of earlier releases lack the later fields."""
        vars(self).update(vars(Trial(**state)))


def is_rescued(trial: Trial) -> bool:
    return trial.aid is not None and trial.aid["kind"] == "rescued"


def has_succeeded(trial: Trial) -> bool:
    """The setting itself has converged."""
    return trial.outcome == "converged" and not is_rescued(trial)


def ranked(trials: list[Trial]) -> list[Trial]:
    """Those that converged, fastest first; then those that were rescued; then the rest."""
    return sorted(trials, key=lambda t: (t.outcome != "converged", is_rescued(t), t.seconds is None, t.seconds))
