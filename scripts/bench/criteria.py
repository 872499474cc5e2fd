"""The average and a finite horizon, against mdpsolver and QuantEcon."""

import json
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ipi_petsc as ipi
from bench.models import Builder
from bench.race import write_model
from bench.timing import print_row, side_by_side

_STAGES, _PEER_LIMIT = 50, 15


def _mdpsolver_average(mdp: ipi.MDP) -> float:
    """Its seconds for the solve alone, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        model, result = write_model(mdp, Path(folder, "model.npz")), Path(folder, "result.json")
        job = {"solver": "mdpsolver", "setting": "mpi standard average", "repeats": 1, "error": 1e-6, "limit": 0.1}
        job |= {"cutoff": _PEER_LIMIT, "model": model, "result": str(result), "value": f"{folder}/value.npy"}
        command = [sys.executable, "-m", "bench.contenders", json.dumps(job)]
        if subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True).returncode > 0:
            return np.nan
        return json.loads(result.read_text())["seconds"][0] if result.exists() else np.inf


def average(models: dict[str, Builder], scale: float) -> None:
    print_row("model", "average, s", "over our solve at γ = 0.9999", "mdpsolver, s", "ratio", is_header=True)
    for name, build in models.items():
        mdp = build(scale)
        ours, near = side_by_side(
            partial(ipi.solve, mdp, criterion="average"), partial(ipi.solve, mdp.with_discount(0.9999)), repeats=1
        )
        peer = _mdpsolver_average(mdp)
        more, peer = "> " * (peer == np.inf), min(peer, _PEER_LIMIT)
        print_row(name, f"{ours:.3g}", f"{ours / near:.1f}", f"{more}{peer:.3g}", f"{more}{peer / ours:.1f}")


def horizon(models: dict[str, Builder], scale: float) -> None:
    """The solve alone, with all stages kept."""
    from quantecon.markov import DiscreteDP, backward_induction

    print_row(f"model, {_STAGES} stages", "ipi_petsc, s", "QuantEcon, s", "ratio", is_header=True)
    ratios = []
    for name, build in models.items():
        mdp = build(scale)
        states, actions, matrix, costs = mdp.to_pairs()
        theirs = partial(backward_induction, DiscreteDP(-costs, matrix, mdp.discount, states, actions), _STAGES)
        ours = partial(ipi.solve, mdp, horizon=_STAGES)
        np.testing.assert_allclose(ours().stage_values, -theirs()[0], rtol=1e-9, atol=1e-9)
        own, peer = side_by_side(ours, theirs, repeats=2)
        ratios.append(peer / own)
        print_row(name, f"{own:.3g}", f"{peer:.3g}", f"{peer / own:.1f}")
    print_row("geometric mean", "", "", f"**{statistics.geometric_mean(ratios):.1f}**")
