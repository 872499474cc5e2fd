import contextlib
import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import checker_files
import ipi_petsc as ipi
from ipi_petsc.mdp import model_of
from loading import value_of, write
from model_files import SREW, TRA, TREW, G, P, labelled_model
from reference import assert_close


def test_every_sample_gives_its_expected_values(samples, command):
    entries = {
        name: entry for name, entry in json.loads((samples / "expected.json").read_text()).items() if "/" in name
    }
    assert len(entries) >= 6
    for name, entry in entries.items():
        first, *others = name.split(" + ")
        costs = ",".join(str((samples / first).with_name(other)) for other in others)
        line = f"-transitions {samples / first} {f'-costs {costs}' * bool(costs)} -discount_factor {entry['discount']}"
        assert entry["mode"] in command(f"{line} -file_cost v.txt").stdout
        value = np.loadtxt("v.txt")
        assert len(value) == entry["states"]
        assert_close(
            [*value[list(map(int, entry["value"]))], value.mean()], [*entry["value"].values(), entry["mean_value"]]
        )


def test_the_remaining_samples(samples):
    with pytest.raises(ipi.FormatError, match="idoutcome"):
        value_of(samples / "craam/two_outcomes.csv")
    assert_close(value_of(samples / "craam/two_outcomes.csv", outcome=1), [0, 2])
    costs = [samples / "prism/robot2.srew", samples / "prism/robot2.trew"]
    decimals, fractions = (
        ipi.solve(ipi.load(samples / "prism" / name, costs, 0.95)) for name in ("robot.tra", "robot_fractions.tra")
    )
    assert_close(fractions.value, decimals.value)
    assert fractions.labelled_policy() == decimals.labelled_policy()
    assert_close(value_of(samples / "prism/robot.tra", samples / "prism/robot1.srew"), np.full(6, 10))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ipi_petsc.InputWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize(
    "victim",
    [
        *("m.csv", "t.csv", "r.csv", "m.tra", "m.trew", "m.srew", "P.bin", "g.bin", "g.npy", "m.npz", "m.lab", "g.mtx"),
        *("m.drn", "m.pexp", "rows.tra", "storm.tra", "storm.rew", "storm.lab", "m.umb", "grid.csv", "wide.csv"),
        *("m.parquet", "m.xlsx"),
    ],
)
def test_fuzzed_files_raise_only_our_errors(victim):
    labelled_model().save("m.npz"), ipi.MDP(P, costs=G, discount=0.9).save("P.bin", "g.bin"), np.save("g.npy", G)
    write("m.tra", TRA), write("m.srew", SREW), write("m.trew", TREW)
    write("m.csv", 'state,action,next_state,probability,cost\n0,"a",0,0.5,1\n0,a,1,0.5,2\n1,b,1,1,3.5\n')
    (
        write("t.csv", "from;action;to;p\n1;0;1;0,5\n1;0;2;0,5\n2;1;2;1\n"),
        write("r.csv", "state,action,reward\n1,0,1\n2,1,2\n"),
    )
    for name, text in checker_files.TEXTS.items():
        if not Path(name).exists():
            write(name, text)
    write("m.drn", checker_files.TEXTS["m.drn"].replace(", 5]", "]").replace(", 0]", "]").replace("pay time", "pay"))
    write("m.pexp", checker_files.TEXTS["m.pexp"].partition('# Reward structure "time"')[0])
    write("grid.csv", ",a,b\na,0.5,0.5\nb,,1\n"), write("wide.csv", "state,go\na,1\nb,2.5\n")
    (
        labelled_model().save("m.umb"),
        write("m.umb", gzip.decompress(Path("m.umb").read_bytes()).rstrip(b"\0") + bytes(512)),
    )
    scipy.io.mmwrite("g.mtx", sp.coo_matrix(G))
    pd.read_csv("m.csv").to_parquet("m.parquet"), pd.read_csv("m.csv").to_excel("m.xlsx")
    groups = [
        ["m.csv"],
        ["t.csv", "r.csv"],
        ["m.tra", "m.srew", "m.trew"],
        ["P.bin", "g.bin"],
        ["P.bin", "g.npy"],
        ["m.npz"],
        ["m.tra", "m.srew", "m.lab"],
        ["P.bin", "g.mtx"],
        ["rows.tra", "m.srew"],
        ["storm.tra", "storm.rew", "storm.lab"],
        ["grid.csv", "wide.csv"],
        [victim],
    ]
    first, *others = next(group for group in groups if victim in group)
    ipi.load(first, others or None, 0.9)
    original, rng = Path(victim).read_bytes(), np.random.default_rng(0)
    pieces = [
        b"",
        b"\n",
        b"\r",
        b",",
        b";",
        b'"',
        b" ",
        b"\0",
        b"\xff",
        b"-",
        b".",
        b"/",
        b"#",
        b"0",
        b"1",
        b"7",
        b"inf",
        b"nan",
        b"1e999",
        b"9" * 30,
        b"\xc2\xb2",
    ]
    for _ in range(300):
        content = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            place, piece = (
                rng.integers(len(content)),
                pieces[rng.integers(len(pieces))] if rng.random() < 0.8 else rng.bytes(1),
            )
            content[place : place + (len(piece) if rng.random() < 0.5 else rng.integers(3))] = piece
        write(victim, bytes(content[: rng.integers(len(content))] if rng.random() < 0.1 else content))
        with contextlib.suppress(ipi.InputError):
            pairs = (model_of(mdp := ipi.load(first, others or None, 0.9))).own_pairs()
            assert np.allclose(pairs.matrix(mdp.n_states).sum(axis=1), 1)
            is_dead = np.bincount(pairs.states)[pairs.states] == 1
            assert (np.isfinite(pairs.payoffs) | (is_dead & (pairs.payoffs == model_of(mdp).spec.unavailable))).all()
