"""Timing solver settings on one model, each in a process of its own, so that none can affect another."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from ipi_petsc.errors import InputError, OptionError
from ipi_petsc.mdp import MDP, mdp_of, model_of
from ipi_petsc.model.selections import mask_of
from ipi_petsc.model.vectors import values_of
from ipi_petsc.runtime.notebook import html_table
from ipi_petsc.runtime.terminal import table
from ipi_petsc.runtime.threads import ONE_THREAD

_HEADER, _FORMS = ("setting", "seconds", "outer", "inner", "residual", "outcome"), (".4f", ",", ",", ".1e")


@dataclass(frozen=True)
class Trial:
    """One setting's result in a `Comparison`. The numbers are None if it failed.

    Attributes
    ----------
    name : str
        Of the setting.
    outcome : str
        A status as in a ``Solution``, "error" or "crashed".
    message : str
        The reason for a failure, and any warnings.
    seconds : float or None
        The median of ``times``.
    times : list of float
        Of each repeat.
    outer_iterations, inner_iterations, residual, error_bound
        Of the last repeat.
    residuals, elapsed : list of float
        The residual and the time, at the start and after each step.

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


class Comparison(list[Trial]):
    """What `compare` returns: a list of trials that shows as a table.

    Examples
    --------
    >>> print(ipi.analysis.Comparison([ipi.analysis.Trial("vi", "converged", seconds=0.25, outer_iterations=230)]))
    setting  seconds  outer  inner  residual  outcome
    vi       0.2500   230    -      -         converged
    """

    def _rows(self) -> list[tuple[str, ...]]:
        def row(trial: Trial) -> tuple[str, ...]:
            numbers = trial.seconds, trial.outer_iterations, trial.inner_iterations, trial.residual
            shown = ("-" if x is None else format(x, form) for x, form in zip(numbers, _FORMS, strict=True))
            return trial.name, *shown, trial.outcome

        return list(map(row, self))

    def __str__(self) -> str:
        return table([_HEADER, *self._rows()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return html_table(self._rows(), _HEADER)


def compare(
    mdp: MDP,
    settings: Mapping[str, Mapping[str, Any]],
    *,
    repeats: int = 3,
    time_limit: float = 60.0,
    on_trial: Callable[[Trial], None] | None = None,
) -> Comparison:
    """Time several settings of ``solve`` on one model.

    Each runs in a process of its own, on one thread, after a warm-up that compiles or loads the kernels.

    Parameters
    ----------
    mdp : MDP
        The model, held by one process.
    settings : dict
        From a name to a dict of keywords for ``solve``. They may be numbers, text and arrays, but no functions.
    repeats : int
        The runs of each, of which the median counts.
    time_limit : float
        The seconds for one run.
    on_trial : callable, optional
        Called with each `Trial` as soon as it is done.

    Returns
    -------
    Comparison
        The trials that converged, fastest first, and then the rest.

    Examples
    --------
    >>> trials = ipi.analysis.compare(ipi.gallery.forest(), {"exact": {"method": "pi"}}, repeats=1)
    >>> trials[0].name, trials[0].outcome, trials[0].outer_iterations
    ('exact', 'converged', 2)
    """
    model_of(mdp, "compare").comm.require_one_process("compare")
    if not (isinstance(repeats, int) and repeats >= 1 and time_limit > 0):
        raise OptionError(f"repeats must be at least 1 and time_limit positive, not {repeats!r} and {time_limit!r}")
    trials = []
    with tempfile.TemporaryDirectory(prefix="ipi_petsc-") as folder:
        model, result = _written_for_trials(mdp, Path(folder)), Path(folder, "result.json")
        for name, keywords in settings.items():
            result.unlink(missing_ok=True)
            job = {"model": str(model), "result": str(result), "repeats": repeats, "time_limit": time_limit}
            job["path"] = sys.path  # where the modules of the model's functions are
            trials.append(_run(name, job, mdp, keywords, result))
            if on_trial:
                on_trial(trials[-1])
    return Comparison(sorted(trials, key=lambda t: (t.outcome != "converged", t.seconds is None, t.seconds)))


def _written_for_trials(mdp: MDP, folder: Path) -> Path:
    """A model that is not stored goes with its functions, so that it is timed as it is."""
    model = model_of(mdp)
    if not model.transitions.has_long_passes:
        mdp.save(folder / "model.npz")
        return folder / "model.npz"
    try:
        (folder / "model.pickle").write_bytes(cloudpickle.dumps(mdp_of(model)))
    except Exception as error:
        raise OptionError(f"compare cannot hand the model's functions to another process: {error!r}") from error
    return folder / "model.pickle"


def _as_arrays(keywords: Mapping[str, Any], mdp: MDP) -> dict[str, Any]:
    """JSON would lose the labels of what names states, so those are read here."""
    readers = {"target": mask_of, "avoid": mask_of, "initial_value": values_of, "terminal_value": values_of}
    return {
        name: readers[name](model_of(mdp).spec, given, name) if name in readers and given is not None else given
        for name, given in keywords.items()
    }


def _run(name: str, job: dict[str, Any], mdp: MDP, keywords: Mapping[str, Any], result: Path) -> Trial:
    try:
        text = json.dumps(job | {"keywords": _as_arrays(keywords, mdp)}, default=lambda item: item.tolist())
    except InputError as error:
        return Trial(name, "error", str(error))
    except AttributeError:
        return Trial(name, "error", "compare takes only numbers, text and arrays as keywords, and no functions")
    command = [sys.executable, "-m", "ipi_petsc.analysis.trial"]
    # What PETSc's monitors print goes to standard error, away from the table.
    ran = subprocess.run(command, input=text, text=True, stdout=2, env=os.environ | ONE_THREAD)
    if result.exists():
        return Trial(name, **json.loads(result.read_text()))
    if ran.returncode == -signal.SIGALRM:
        return Trial(name, "time_limit", "ended from outside, in a step that cannot be interrupted")
    return Trial(name, "crashed", f"its process ended with status {ran.returncode}")
