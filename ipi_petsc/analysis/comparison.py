"""Timing solver settings, each in a process of its own, so that none can affect another."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from ipi_petsc.analysis.plots import plot_comparison
from ipi_petsc.analysis.trial import Trial, ranked
from ipi_petsc.analysis.trial_runner import TrialRunner
from ipi_petsc.mdp import MDP
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.notebook import html_table
from ipi_petsc.runtime.terminal import table
from ipi_petsc.solver.outer.aid import KSP_DID_NOTHING

# By title: the attribute, and its format.
_NUMBERS = {
    "seconds": ("seconds", ".4f"),
    "outer": ("outer_iterations", ","),
    "inner": ("inner_iterations", ","),
    "products": ("matvecs", ","),
    "sweeps": ("sweeps", ","),
    "missed": ("missed", ","),
    "residual": ("residual", ".1e"),
}
_ONLY_IF_ANY = ("products", "sweeps", "missed")


class Comparison(list[Trial]):
    """What `compare` returns: a list of trials that shows as a table.

    Examples
    --------
    >>> print(ipi.analysis.Comparison([ipi.analysis.Trial("vi", "converged", seconds=0.25, outer_iterations=230)]))
    setting  seconds  outer  inner  residual  outcome
    vi       0.2500   230    -      -         converged
    """

    def plot(self, path: FilePath | None = None, kind: str = "convergence") -> Any:
        """Draw the trials, with panels for each model and one colour for each setting.

        Parameters
        ----------
        path : str or path, optional
            A file to write the picture to.
        kind : {"convergence", "work", "profile", "scaling"}
            The residual against steps and time; the residual against products; each setting's time over the best; or
            the time against the models' sizes.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> trials = ipi.analysis.Comparison([ipi.analysis.Trial("opi", "converged", residuals=[1], products=[20])])
        >>> trials.plot("work.png", "work").axes[0].get_ylabel()
        'Bellman residual'
        """
        return plot_comparison(self, path, kind)

    def _rows(self) -> list[tuple[str, ...]]:
        """The first is the header."""
        columns = {"model": [trial.model for trial in self]} if len({trial.model for trial in self}) > 1 else {}
        columns["setting"] = [trial.name for trial in self]
        for title, (attribute, form) in _NUMBERS.items():
            numbers = [getattr(trial, attribute) for trial in self]
            if title not in _ONLY_IF_ANY or any(numbers):
                columns[title] = ["-" if number is None else format(number, form) for number in numbers]
        columns["outcome"] = list(map(_outcome_of, self))
        return [tuple(columns), *zip(*columns.values(), strict=True)]

    def __str__(self) -> str:
        return table(self._rows())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        header, *rows = self._rows()
        return html_table(rows, header)


def _outcome_of(trial: Trial) -> str:
    if trial.aid is None:
        return trial.outcome
    if trial.aid["cause"] == KSP_DID_NOTHING:
        return f"{trial.outcome}, rescued: the KSP did nothing"
    return f"{trial.outcome}, {trial.aid['kind']} from step {trial.aid['step']} at {trial.aid['residual']:.1e}"


def compare(
    mdp: MDP | Mapping[str, MDP],
    settings: Mapping[str, Mapping[str, Any]],
    *,
    repeats: int = 3,
    time_limit: float = 60.0,
    on_trial: Callable[[Trial], None] | None = None,
) -> Comparison:
    """Time several settings of ``solve``, on one model or on several.

    Each runs in a process of its own, on one thread, after a warm-up that compiles or loads the kernels.

    Parameters
    ----------
    mdp : MDP or dict
        The model, held by one process; or a dict from a name to a model.
    settings : dict
        From a name to a dict of keywords for ``solve``.
    repeats : int
        The runs of each, of which the median counts.
    time_limit : float
        The seconds for one run.
    on_trial : callable, optional
        Called with each `Trial` as soon as it is done.

    Returns
    -------
    Comparison
        For each model: the trials that converged, fastest first; then those that were rescued; then the rest.

    Examples
    --------
    >>> trials = ipi.analysis.compare(ipi.gallery.forest(), {"exact": {"method": "pi"}}, repeats=1)
    >>> trials[0].name, trials[0].outcome, trials[0].outer_iterations
    ('exact', 'converged', 2)
    """
    comparison = Comparison()
    with closing(TrialRunner(repeats, time_limit)) as runner:
        for title, model in (mdp if isinstance(mdp, Mapping) else {"": mdp}).items():
            runner.use(model, str(title))
            trials = []
            for name, keywords in settings.items():
                trial, unused = runner.run(name, keywords)
                trials.append(with_warnings(trial, list(unused.values())))
                if on_trial:
                    on_trial(trials[-1])
            comparison += ranked(trials)
    return comparison


def with_warnings(trial: Trial, warnings: list[str]) -> Trial:
    return dataclasses.replace(trial, message="; ".join(filter(None, (trial.message, *warnings))))
