"""Loading a million transitions from the model checkers' formats, beside pandas.read_csv on as many lines."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ipi_petsc as ipi
from bench.timing import print_row, side_by_side
from ipi_petsc.mdp import model_of


def checker_loading(scale: float) -> None:
    mdp = ipi.gallery.garnet(round(100_000 * scale), 5, 2)
    pairs, n = model_of(mdp).own_pairs(), mdp.n_states
    rows = pairs.pairs_of_entries()
    print_row("format", "numbers", "lines", "read_csv, s", "load, s", "ratio", is_header=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mdp.save(folder / "m.umb")
        print_row("UMB", "binary", "", "", f"{side_by_side(partial(ipi.load, folder / 'm.umb'))[0]:.2f}", "")
        (folder / "m.srew").write_text(f"{n} 1\n0 1\n")
        for digits, chances in (("17 digits", pairs.probabilities), ("short", 1 / np.diff(pairs.row_start)[rows])):
            columns = (pairs.states[rows], pairs.actions[rows], pairs.columns, chances)
            table = pd.DataFrame(dict(enumerate(columns)))
            body = table.to_csv(sep=" ", header=False, index=False)
            (folder / "m.tra").write_text(f"{n} {len(pairs.states)} {len(rows)}\n{body}")
            (folder / "m.drn").write_text(_drn(n, *(column.tolist() for column in columns)))
            for file, costs in (("m.tra", folder / "m.srew"), ("m.drn", None)):
                lines = (folder / file).read_bytes().count(b"\n")
                table.iloc[np.arange(lines) % len(table)].to_csv(folder / "m.csv", index=False)
                readers = partial(pd.read_csv, folder / "m.csv"), partial(ipi.load, folder / file, costs, 0.9)
                theirs, ours = side_by_side(*readers, repeats=3)
                print_row(file[1:], digits, f"{lines:,}", f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.1f}")


def _drn(n: int, states: list[int], actions: list[int], targets: list[int], chances: list[float]) -> str:
    lines, previous = [f"@type: MDP\n@parameters\n\n@reward_models\ntime\n@nr_states\n{n}\n@model"], (-1, -1)
    for state, action, target, chance in zip(states, actions, targets, chances, strict=True):
        lines += [f"state {state} [0]"] * (state != previous[0])
        lines += [f"\taction {action} [1]"] * ((state, action) != previous)
        lines.append(f"\t\t{target} : {chance}")
        previous = state, action
    return "\n".join(lines) + "\n"
