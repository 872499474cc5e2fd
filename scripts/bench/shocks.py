"""From equations to the answer by ``from_shocks``, against the same factored by hand and an earlier commit."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ipi_petsc as ipi
from bench.contenders import resident_bytes, restart_peak
from bench.equations import STRUCTURED, UNSTRUCTURED, Stated
from bench.held_out_equations import HELD_OUT
from bench.race import ERROR
from bench.timing import print_row

_SCRIPTS = Path(__file__).resolve().parents[1]
_MODELS = {model.__name__: model for model in (*STRUCTURED, *HELD_OUT, *UNSTRUCTURED)}
_SECONDS_OF_REPEATS = 1.0
_ROUNDS = 3


class Run(NamedTuple):
    seconds: float
    peak: int  # what the build and the solve add to the process, in bytes
    quantiles: list[float]  # of the value, which do not depend on the order of the axes


def _solved(stated: Stated, form: str) -> np.ndarray:
    return ipi.solve(getattr(stated, form)(), atol=ERROR * (1 - stated.discount)).value


def _run_here(name: str, form: str, scale: float) -> Run:
    """A smaller model first loads the compiled kernels."""
    _solved(_MODELS[name](scale / 8), form)
    stated = _MODELS[name](scale)
    times = []
    while sum(times) < _SECONDS_OF_REPEATS * min(scale, 1):
        before = restart_peak()
        began = time.perf_counter()
        value = _solved(stated, form)
        times.append(time.perf_counter() - began)
        peak = resident_bytes("VmHWM") - before
    return Run(statistics.median(times), peak, np.quantile(value, np.linspace(0, 1, 9)).tolist())


def _run(name: str, form: str, scale: float, checkout: Path = _SCRIPTS.parent) -> Run:
    """In a process of its own, with the package of that checkout."""
    command = [sys.executable, "-m", "bench.shocks", name, form, str(scale)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return Run(*json.loads(subprocess.check_output(command, cwd=_SCRIPTS, env=environment).splitlines()[-1]))


def _compared(name: str, scale: float, earlier: Path | None) -> dict[str, Run]:
    """Each entrant's quickest round."""
    entrants = {"plain": ("written_plainly", scale)}
    if _MODELS[name](scale).by_hand:
        entrants["by hand"] = "factored_by_hand", scale
    if earlier and _MODELS[name] not in HELD_OUT:
        entrants["earlier"] = "written_plainly", scale, earlier
    rounds = [{who: _run(name, *job) for who, job in entrants.items()} for _ in range(_ROUNDS if scale >= 1 else 1)]
    runs = {who: min(each[who] for each in rounds) for who in entrants}
    for run in runs.values():
        np.testing.assert_allclose(run.quantiles, runs["plain"].quantiles, rtol=0, atol=10 * ERROR)
    return runs


def shocks(scale: float, only: list[str] | None, commit: str | None) -> None:
    titles = (
        "seconds",
        "peak, MB",
        "by hand, s",
        "by hand, MB",
        "time over by hand",
        f"{commit or 'earlier'}, s",
        "speed-up",
    )
    print_row("model", "states × actions", *titles, is_header=True)
    speed_ups = []
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "ipi_petsc"], cwd=_SCRIPTS.parent)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in (name for name in _MODELS if name in (only or _MODELS)):
            stated = _MODELS[name](scale)
            runs = _compared(name, scale, Path(folder) if commit else None)
            plain, by_hand, earlier = map(runs.get, ("plain", "by hand", "earlier"))
            cells = [f"{plain.seconds:.3f}", f"{plain.peak / 1e6:.0f}", *[""] * 5]
            if by_hand:
                cells[2:5] = (
                    f"{by_hand.seconds:.3f}",
                    f"{by_hand.peak / 1e6:.0f}",
                    f"{plain.seconds / by_hand.seconds:.2f}",
                )
            if earlier:
                cells[5:] = f"{earlier.seconds:.2f}", f"{earlier.seconds / plain.seconds:.1f}"
            if earlier and by_hand:
                speed_ups.append(earlier.seconds / plain.seconds)
            print_row(name, f"{stated.n_states:,} × {np.prod(stated.shape) // stated.n_states}", *cells)
    if speed_ups:
        print_row("geometric mean, with a structure", *[""] * 7, f"**{statistics.geometric_mean(speed_ups):.1f}**")


if __name__ == "__main__":
    print(json.dumps(_run_here(sys.argv[1], sys.argv[2], float(sys.argv[3]))))
