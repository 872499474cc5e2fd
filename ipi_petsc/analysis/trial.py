"""The process that times one setting for ``compare``. It reads its job as JSON from standard input."""

import json
import pickle
import signal
import statistics
import sys
import warnings
from pathlib import Path
from typing import Any

from ipi_petsc.analysis.warm_up import warm_up
from ipi_petsc.answers.solution import Solution
from ipi_petsc.errors import ConvergenceWarning, InputError
from ipi_petsc.loading import load
from ipi_petsc.mdp import MDP
from ipi_petsc.runtime.files import atomic_write
from ipi_petsc.runtime.launcher import prefer_lone_start
from ipi_petsc.runtime.progress import progress_going_to
from ipi_petsc.solving import solve

_GRACE = 2.0
_A_YEAR = 3e7


def _model_of(job: dict[str, Any]) -> MDP:
    """The parent has just written the file, in a folder of its own."""
    if job["model"].endswith(".npz"):
        return load(job["model"], progress=False)
    sys.path += job["path"]
    return pickle.loads(Path(job["model"]).read_bytes())


def measure(job: dict[str, Any]) -> dict[str, Any]:
    mdp, keywords = _model_of(job), job["keywords"] | {"time_limit": job["time_limit"]}

    def guarded(**overrides: Any) -> Solution:
        # SIGALRM ends the process where the time limit cannot, as inside a factorisation.
        signal.setitimer(signal.ITIMER_REAL, min(1.5 * job["time_limit"] + _GRACE, _A_YEAR))
        try:
            return solve(mdp, **keywords | overrides)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    warm_up()
    guarded(max_iter=1, time_limit=min(job["time_limit"], 0.2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [guarded()]
        while len(runs) < job["repeats"] and runs[-1].converged:
            runs.append(guarded())
    last, times = runs[-1], [run.seconds for run in runs]
    messages = dict.fromkeys(str(item.message) for item in caught if item.category is not ConvergenceWarning)
    return {
        "outcome": last.status,
        "message": "; ".join([*([] if last.converged else [last.reason]), *messages]),
        "seconds": statistics.median(times),
        "times": times,
        "outer_iterations": last.iterations,
        "inner_iterations": last.inner_iterations,
        "residual": last.residual,
        "error_bound": last.error_bound,
        "residuals": [*(record.residual for record in last.history), last.residual],
        "elapsed": [0.0, *(record.elapsed for record in last.history)],
    }


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # the parent reports it
    prefer_lone_start()
    warnings.simplefilter("ignore")
    job = json.load(sys.stdin)
    try:
        with progress_going_to(lambda text: None):
            result = measure(job)
    except (InputError, MemoryError) as error:
        result = {"outcome": "error", "message": str(error) or "out of memory"}
    with atomic_write(job["result"], text=True) as stream:
        json.dump(result, stream)


if __name__ == "__main__":
    main()
