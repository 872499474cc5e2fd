"""Loading a large table, beside pandas.read_csv. Each measurement is a process: ``python -m bench.tables WHO FILE``."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import ipi_petsc as ipi
from bench.contenders import resident_bytes, restart_peak
from ipi_petsc.mdp import model_of


def table_loading(scale: float) -> None:
    pairs = model_of(ipi.gallery.garnet(round(100_000 * scale))).own_pairs()
    rows = pairs.pairs_of_entries()
    ids = {"state": pairs.states[rows], "action": pairs.actions[rows], "next_state": pairs.columns}
    frame = pd.DataFrame(ids | {"probability": pairs.probabilities, "cost": pairs.payoffs[rows]})
    print(f"| {len(frame):,} transitions | read_csv, s | load, s | ratio | model, MB | added peak, MB | ratio |")
    print("|" + " --- |" * 7)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.csv")
        for name, content in (
            ("17 digits, in order", frame),
            ("6 decimals, shuffled", frame.round(6).sample(frac=1, random_state=0)),
        ):
            content.to_csv(path, index=False)
            rounds = [[_in_new_process(who, path) for who in ("pandas", "ipi_petsc")] for _ in range(3)]
            theirs, ours = (sorted(runs, key=lambda run: run["seconds"])[1] for runs in zip(*rounds, strict=True))
            times = f"{theirs['seconds']:.1f} | {ours['seconds']:.1f} | {ours['seconds'] / theirs['seconds']:.1f}"
            memory = f"{ours['model'] / 1e6:.0f} | {ours['peak'] / 1e6:.0f} | {ours['peak'] / ours['model']:.1f}"
            print(f"| {name} | {times} | {memory} |")


def _in_new_process(who: str, path: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "bench.tables", who, str(path)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1], env=os.environ))


def measure(who: str, path: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        ipi.gallery.garnet(50).save(Path(folder, "small.csv"))
        ipi.load(Path(folder, "small.csv"), discount=0.9)
    before, began = restart_peak(), time.perf_counter()
    loaded = pd.read_csv(path) if who == "pandas" else ipi.load(path, discount=0.9)
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "peak": resident_bytes("VmHWM") - before, "model": getattr(loaded, "nbytes", 0)}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
