"""First-course questions at three sizes, in search of cliffs: auto against pi, and against its own discounted solve."""

import contextlib
import json
import math
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import ipi_petsc as ipi
from bench.sweep_models import FAMILIES, Question
from bench.timing import print_row

_SIZES = (1000, 10_000, 100_000)
_NOTICED = 1.0  # seconds, below which a solve is not compared with the others
_OVER_PI, _OVER_DISCOUNTED, _OVER_A_TENTH = 1.5, 20, 30  # the most that it should take
_START_UP = 10  # seconds that a process may need beside its solve


def _timed(question: Question, method: str, limit: float) -> tuple[float, int]:
    """The least CPU seconds of up to three solves, which is infinite if they do not converge; and the steps."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 3:
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ipi.ConvergenceWarning)
            solution = ipi.solve(question.mdp, method, time_limit=limit, **question.keywords)
        times.append(time.process_time() - began if solution.converged else math.inf)
    return min(times), solution.iterations


def _seconds_of_pi(family: str, size: int, name: str, limit: float) -> float:
    """In a process of its own, since nothing else can end a factorisation. It is infinite beyond the limit."""
    command = [sys.executable, "-m", "bench.sweep", json.dumps([family, size, name, limit])]
    with contextlib.suppress(subprocess.TimeoutExpired):
        place = {"cwd": Path(__file__).parents[1], "env": os.environ}
        return float(subprocess.check_output(command, timeout=2 * limit + _START_UP, **place))
    return math.inf


def sweep(scale: float, only: list[str] | None, limit: float) -> None:
    sizes = [max(round(size * scale), 100) for size in _SIZES]
    columns = *(f"{size:,} states, s" for size in sizes), "steps", "over pi", "over discounted", "growth", "misses"
    print_row("family", "question", *columns, is_header=True)
    for family in only or FAMILIES:
        runs = [{name: _timed(each, "auto", limit) for name, each in FAMILIES[family](size).items()} for size in sizes]
        for name in runs[0]:
            seconds, steps = zip(*(run[name] for run in runs), strict=True)
            cells = [f"{each:.2g}" for each in seconds] + [", ".join(map(str, steps))]
            if seconds[-1] > _NOTICED:
                discounted = next(iter(runs[-1].values()))[0]
                cells += _compared(
                    seconds, discounted, _seconds_of_pi(family, sizes[-1], name, min(seconds[-1], limit))
                )
            print_row(family.replace("_", " "), name, *cells, *[""] * (len(columns) - len(cells)))


def _compared(seconds: tuple[float, ...], discounted: float, of_pi: float) -> list[str]:
    """pi is stopped once it has taken as long as auto."""
    ratios = {
        "pi": (seconds[-1] / of_pi, _OVER_PI),
        "discounted": (seconds[-1] / discounted, _OVER_DISCOUNTED),
        "growth": (seconds[-1] / seconds[-2], _OVER_A_TENTH),
    }
    misses = [name for name, (ratio, most) in ratios.items() if not ratio <= most]
    return [*(f"{ratio:.1f}" if ratio else "< 1" for ratio, _ in ratios.values()), ", ".join(misses)]


if __name__ == "__main__":
    family, size, name, limit = json.loads(sys.argv[1])
    _timed(FAMILIES[family](100)[name], "pi", 0.1)  # which loads the kernels
    print(_timed(FAMILIES[family](size)[name], "pi", limit)[0])
