"""One solver setting on one model, in a process of its own: ``python -m bench.contenders JOB_AS_JSON``."""

import contextlib
import ctypes
import itertools
import json
import os
import re
import resource
import signal
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

SETTINGS = {
    "ipi_petsc": ["auto"],
    "lent": ["auto"],
    "quantecon": ["mpi", "pi"],
    "mdpsolver": ["mpi standard", "mpi gs", "mpi sor", "pi standard", "vi gs"],
}
_LEAST_SECONDS, _WARM_UP_LIMIT = 0.1, 30
Solver = Callable[[float], np.ndarray]  # from the error allowed to V, in costs


def ipi_petsc(model: Any, setting: str, copy: bool = True) -> Solver:
    import ipi_petsc as ipi

    mdp = ipi.MDP.from_pairs(
        model["states"], model["actions"], model["P"], model["costs"], model["discount"], copy=copy
    )
    return lambda error: ipi.solve(mdp, setting, atol=error * (1 - mdp.discount)).value


def quantecon(model: Any, setting: str) -> Solver:
    from quantecon.markov import DiscreteDP

    problem = DiscreteDP(-model["costs"], model["P"], model["discount"], model["states"], model["actions"])
    # Its values are within epsilon/2.
    return lambda error: -problem.solve(setting, epsilon=2 * error, max_iter=10**6).v


def mdpsolver(model: Any, setting: str) -> Solver:
    import mdpsolver

    def by_state(items: list[Any]) -> list[Any]:
        starts = np.searchsorted(model["states"], np.arange(matrix.shape[1] + 1)).tolist()
        return [items[start:stop] for start, stop in itertools.pairwise(starts)]

    def by_pair(entries: np.ndarray) -> list[Any]:
        starts = matrix.indptr.tolist()
        return by_state([entries[start:stop].tolist() for start, stop in itertools.pairwise(starts)])

    matrix, problem = model["P"], mdpsolver.model()
    rewards = by_state((-model["costs"]).tolist())
    problem.mdp(model["discount"], rewards, tranMatProbs=by_pair(matrix.data), tranMatColumns=by_pair(matrix.indices))
    algorithm, update, *criterion = setting.split()

    def solve(error: float) -> np.ndarray:
        problem.solve(
            algorithm, error, update, *criterion, SORrelaxation=1.05 if update == "sor" else 1.0, parallel=False
        )
        return -np.array(problem.getValueVector())

    return solve


def read_model(path: str) -> dict[str, Any]:
    model = dict(np.load(path))
    shape = (len(model["costs"]), int(model["states"][-1]) + 1)
    model["P"] = sp.csr_matrix((model.pop("data"), model.pop("indices"), model.pop("indptr")), shape=shape)
    return model | {"discount": float(model["discount"])}


def resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def restart_peak() -> int:
    """Give freed memory back and forget the peak so far. Return the present size."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident_bytes("VmRSS")


def main(job: dict[str, Any]) -> None:
    # A peer's LU of a random graph could take the whole machine before its time is up.
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_AS, (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * 2 // 3,) * 2)
    builders = {"ipi_petsc": ipi_petsc, "lent": partial(ipi_petsc, copy=False), "quantecon": quantecon}
    build = builders.get(job["solver"], mdpsolver)
    if "warm_up" in job:
        if job["solver"] in ("quantecon", "mdpsolver"):  # SOR can diverge, and policy iteration cycle among ties
            signal.setitimer(signal.ITIMER_REAL, _WARM_UP_LIMIT)
        build(read_model(job["warm_up"]), job["setting"])(1e-3)
        signal.setitimer(signal.ITIMER_REAL, 0)
    model = read_model(job["model"])
    result: dict[str, Any] = {"totals": [], "seconds": [], "solve_bytes": 0, "peak_bytes": 0}
    while len(result["totals"]) < job["repeats"] or sum(result["totals"]) < _LEAST_SECONDS:
        if sum(result["totals"]) > job["limit"] / 10:
            break
        solve = None
        began = time.perf_counter()
        solve = build(model, job["setting"])
        built = time.perf_counter() - began
        # Returning memory to the system slows the next solve, so it is done once.
        before = 0 if result["totals"] else restart_peak()
        signal.setitimer(signal.ITIMER_REAL, job["cutoff"])  # ends the process, even inside compiled code
        began = time.perf_counter()
        value = solve(job["error"])
        result["seconds"].append(time.perf_counter() - began)
        signal.setitimer(signal.ITIMER_REAL, 0)
        result["totals"].append(built + result["seconds"][-1])
        if before:
            result["peak_bytes"] = resident_bytes("VmHWM")
            result["solve_bytes"] = result["peak_bytes"] - before
    np.save(job["value"], value)
    Path(job["result"]).write_text(json.dumps(result))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
