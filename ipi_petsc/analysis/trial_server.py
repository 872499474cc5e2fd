"""The process that times the settings of ``compare``.

It loads the kernels and the model once, and forks a child for each setting, so that a run which hangs or crashes costs
no more than itself. Each line of standard input is a job, as JSON. The child's exit status goes to the file descriptor
that is the one argument, and its result to the file that the job names.
"""

import itertools
import json
import os
import pickle
import signal
import statistics
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ipi_petsc.analysis.warm_up import warm_up
from ipi_petsc.answers.solution import Solution
from ipi_petsc.errors import ConvergenceWarning, InputError
from ipi_petsc.kernels.cache import hooks
from ipi_petsc.loading import load
from ipi_petsc.mdp import MDP
from ipi_petsc.runtime.files import atomic_write
from ipi_petsc.runtime.launcher import prefer_lone_start
from ipi_petsc.runtime.petsc import c_library, petsc
from ipi_petsc.runtime.progress import progress_going_to
from ipi_petsc.runtime.user_faults import users_fault
from ipi_petsc.solver.linear.user_options import collecting_unused_options
from ipi_petsc.solver.outer.aid import describe_aid
from ipi_petsc.solving import solve

Job = dict[str, Any]
_GRACE = 2.0
_A_YEAR = 3e7
_WARM_UP = {"max_iter": 1, "time_limit": 0.2}
_QUESTION = ("criterion", "target", "avoid", "horizon", "terminal_value", "keep_stages")


def _model_of(job: Job) -> MDP:
    """The parent has just written the file, in a folder of its own."""
    if job["model"].endswith(".npz"):
        return load(job["model"], progress=False)
    return pickle.loads(Path(job["model"]).read_bytes())


def _keywords_of(job: Job) -> dict[str, Any]:
    """Anew for each run, since a function among them may keep a state."""
    return pickle.loads(Path(job["keywords"]).read_bytes()) | {"time_limit": job["time_limit"]}


def _guarded_solve(mdp: MDP, job: Job, keywords: dict[str, Any]) -> Solution:
    """SIGALRM ends the process where the time limit cannot, as inside a factorisation."""
    signal.setitimer(signal.ITIMER_REAL, min(1.5 * job["time_limit"] + _GRACE, _A_YEAR))
    try:
        return solve(mdp, **keywords)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _stop_the_alarm_while_compiling() -> None:
    while_loading = hooks.while_loading

    @contextmanager
    def without_alarm() -> Iterator[None]:
        left = signal.setitimer(signal.ITIMER_REAL, 0)[0]
        try:
            with while_loading():
                yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, left)

    hooks.while_loading = without_alarm


def _measure(mdp: MDP, job: Job) -> dict[str, Any]:
    _guarded_solve(mdp, job, _keywords_of(job) | _WARM_UP)
    with warnings.catch_warnings(record=True) as caught, collecting_unused_options() as unused:
        warnings.simplefilter("always")
        runs = [_guarded_solve(mdp, job, _keywords_of(job))]
        while len(runs) < job["repeats"] and runs[-1].converged:
            runs.append(_guarded_solve(mdp, job, _keywords_of(job)))
    if job["log_title"]:
        _log_a_run(mdp, job)
    last, times = runs[-1], [run.seconds for run in runs]
    remark = last.reason if not last.converged else last.aid and describe_aid(last.aid)
    messages = dict.fromkeys(str(item.message) for item in caught if item.category is not ConvergenceWarning)
    return {
        "outcome": last.status,
        "message": "; ".join(text for text in (remark, *messages) if text and text not in unused.values()),
        "seconds": statistics.median(times),
        "times": times,
        "timings": {phase: statistics.median(run.timings[phase] for run in runs) for phase in last.timings},
        "outer_iterations": last.iterations,
        "residuals": [*(record.residual for record in last.history), last.residual],
        "elapsed": [0.0, *(record.elapsed for record in last.history)],
        "products": [0, *itertools.accumulate(record.matvecs or 0 for record in last.history)],
        "unused": unused,
    } | {
        name: getattr(last, name)
        for name in ("inner_iterations", "residual", "error_bound", "matvecs", "sweeps", "missed", "aid")
    }


def _log_a_run(mdp: MDP, job: Job) -> None:
    """One more, so that the log does not slow those that are timed."""
    petsc().Log.begin()
    _guarded_solve(mdp, job, _keywords_of(job))
    print(f"\n-log_view of {job['log_title']}", flush=True)
    petsc().Log.view()


def _result_of(mdp: MDP, job: Job) -> dict[str, Any]:
    try:
        return _measure(mdp, job)
    except (InputError, MemoryError) as error:
        return {"outcome": "error", "message": str(error) or "out of memory"}
    except Exception as error:
        if fault := users_fault(error):
            return {"outcome": "error", "message": fault}
        raise


def _run_in_a_child(mdp: MDP, job: Job) -> int:
    if child := os.fork():
        try:
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        except SystemExit:
            os.kill(child, signal.SIGKILL)
            raise
    status = 1
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        result = _result_of(mdp, job)
        with atomic_write(job["result"], text=True) as stream:
            json.dump(result, stream)
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        # MPI is the server's to shut down, so Python's way out is not taken, and that is what empties the buffers.
        sys.stdout.flush()
        c_library().fflush(None)
        os._exit(status)


def _load_kernels_for(mdp: MDP, job: Job) -> None:
    """Those of this kind of model and of question, which each child would else load for itself."""
    with suppress(Exception):  # the child will report it
        question = {name: value for name, value in _keywords_of(job).items() if name in _QUESTION}
        _guarded_solve(mdp, job, question | _WARM_UP | {"method": "auto"})


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # the parent reports it
    prefer_lone_start()
    warnings.simplefilter("ignore")
    _stop_the_alarm_while_compiling()
    warm_up()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    path, mdp = None, None
    with open(int(sys.argv[1]), "w", buffering=1) as replies, progress_going_to(lambda text: None):
        for job in map(json.loads, sys.stdin):
            sys.path += [folder for folder in job["path"] if folder not in sys.path]
            if mdp is None or job["model"] != path:
                mdp = None  # so that two are never held
                path, mdp = job["model"], _model_of(job)
                if job["may_load_kernels"]:
                    _load_kernels_for(mdp, job)
            print(_run_in_a_child(mdp, job), file=replies)


if __name__ == "__main__":
    main()
