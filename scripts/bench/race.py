"""auto against the other solvers, to the same error, checked here for all of them."""

import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ipi_petsc as ipi
from bench.contenders import SETTINGS
from bench.models import Builder
from bench.timing import print_row
from ipi_petsc.mdp import model_of

ERROR = 1e-6
OURS = ("ipi_petsc", "lent")


def write_model(mdp: ipi.MDP, path: Path) -> str:
    pairs = model_of(mdp).own_pairs()
    matrix = {"indptr": pairs.row_start, "indices": pairs.columns, "data": pairs.probabilities}
    np.savez(path, states=pairs.states, actions=pairs.actions, costs=pairs.payoffs, discount=mdp.discount, **matrix)
    return str(path)


def certified_bound(mdp: ipi.MDP, value: np.ndarray) -> float:
    """‖V - TV‖∞/(1 - γ), by SciPy alone."""
    pairs = model_of(mdp).own_pairs()
    q = pairs.payoffs + mdp.discount * (pairs.matrix(mdp.n_states) @ value)
    best = np.minimum.reduceat(q, np.searchsorted(pairs.states, np.arange(mdp.n_states)))
    return float(np.abs(best - value).max() / (1 - mdp.discount)) if np.isfinite(value).all() else np.inf


def memory_budget(mdp: ipi.MDP) -> float:
    """Half of the model as SciPy's CSR, and 60 vectors."""
    n_pairs, entries = mdp.count()
    return (12 * entries + 4 * n_pairs) / 2 + 60 * 8 * mdp.n_states


class Course:
    """One model, written out for the contenders."""

    def __init__(self, build: Builder, scale: float, folder: Path) -> None:
        self.mdp, self._folder = build(scale), folder
        self._files = {
            "model": write_model(self.mdp, folder / "model.npz"),
            "warm_up": write_model(build(min(scale, 0.02)), folder / "warm_up.npz"),
        }
        self._reference = ipi.solve(self.mdp, atol=ERROR * (1 - self.mdp.discount) / 10).value
        self._reference_error = certified_bound(self.mdp, self._reference)

    def error_of(self, value: np.ndarray) -> float:
        """The better of two true bounds: a value can be close to V* and yet have a large residual."""
        return min(certified_bound(self.mdp, value), np.abs(value - self._reference).max() + self._reference_error)

    def run(self, solver: str, setting: str, repeats: int, limit: float, cutoff: float) -> dict[str, Any]:
        """A solver that misses the error is asked for ten times less, twice."""
        result, value = self._folder / "result.json", self._folder / "value.npy"
        for asked in (ERROR, ERROR / 10, ERROR / 100):
            result.unlink(missing_ok=True)
            job = {"solver": solver, "setting": setting, "repeats": repeats, "limit": limit, "error": asked}
            job["cutoff"] = cutoff
            files = self._files | {"result": str(result), "value": str(value)}
            command = [sys.executable, "-m", "bench.contenders", json.dumps(job | files)]
            ran = subprocess.run(command, cwd=Path(__file__).parents[1], env=os.environ, capture_output=True, text=True)
            if not result.exists():
                timed_out = ran.returncode == -signal.SIGALRM
                return job | {"outcome": "time limit" if timed_out else f"failed: {ran.stderr.strip()[-200:]}"}
            measured = json.loads(result.read_text())
            error = self.error_of(np.load(value))
            if error <= ERROR:
                medians = {
                    "total": statistics.median(measured["totals"]),
                    "solve": statistics.median(measured["seconds"]),
                }
                return job | measured | medians | {"outcome": "ok", "error": error}
        return job | {"outcome": f"error {error:.1e}"}


def best_setting(course: Course, solver: str, repeats: int, limit: float, to_beat: float) -> dict[str, Any]:
    """A setting that needs much longer than the best so far, of this peer or another, is cut short."""
    best = None
    for setting in SETTINGS[solver]:
        result = course.run(solver, setting, repeats, limit, min(limit, 0.5 + 1.5 * to_beat))
        print(f"  {solver} {setting}: {result['outcome']} {result.get('total', '')}", file=sys.stderr)
        if result["outcome"] == "ok" and (best is None or result["total"] < best["total"]):
            best, to_beat = result, min(to_beat, result["total"])
    return best or result


def race(
    models: dict[str, Builder], solvers: list[str], scale: float, repeats: int, limit: float
) -> list[dict[str, Any]]:
    rows = []
    for name, build in models.items():
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            course = Course(build, scale, Path(folder))
            results, to_beat = {}, limit
            for solver in solvers:
                results[solver] = best_setting(course, solver, repeats, limit, to_beat)
                to_beat = to_beat if solver in OURS else min(to_beat, results[solver].get("total", limit))
        entries, budget = course.mdp.count()[1], memory_budget(course.mdp)
        rows.append(
            {"model": name, "states": course.mdp.n_states, "entries": entries, "budget": budget, "results": results}
        )
    return rows


def ratio(results: dict[str, Any], ours: str = "ipi_petsc", key: str = "total") -> float:
    """The best peer's time over ours. A peer that was cut short counts with the time that it had."""
    peers = [result for solver, result in results.items() if solver not in OURS]
    return min((peer.get(key, peer["cutoff"]) for peer in peers), default=np.nan) / results[ours].get(key, np.nan)


def print_race(rows: list[dict[str, Any]]) -> None:
    peers = [solver for solver in rows[0]["results"] if solver not in OURS]

    def seconds(result: dict[str, Any]) -> str:
        if result["outcome"] != "ok":
            return f"> {result['cutoff']:.2g}" if result["outcome"] == "time limit" else result["outcome"]
        return f"{result['total']:.3g}" + ("" if result["setting"] == "auto" else f" ({result['setting']})")

    times = [f"{solver}, s" for solver in ("ipi_petsc", *peers)]
    print_row("model", "states", *times, "ratio", "lent", "solve alone", "added / budget, MB", is_header=True)
    ratios = []
    for row in rows:
        results = row["results"]
        ratios.append(
            [ratio(results, *kind) for kind in (("ipi_petsc", "total"), ("lent", "total"), ("ipi_petsc", "solve"))]
        )
        memory = f"{results['ipi_petsc'].get('solve_bytes', np.nan) / 1e6:.0f} / {row['budget'] / 1e6:.0f}"
        cells = (seconds(results[solver]) for solver in ("ipi_petsc", *peers))
        print_row(row["model"], f"{row['states']:,}", *cells, *(f"{x:.1f}" for x in ratios[-1]), memory)
    means = (f"**{mean:.1f}**" for mean in np.exp(np.log(ratios).mean(axis=0)))
    print_row("geometric mean", *[""] * (len(times) + 1), *means, "")
