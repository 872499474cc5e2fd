"""Files as Storm, PRISM, pandas and spreadsheet programs really write them, and tables that we write for them."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, TIME, P
from ipi_petsc.mdp import model_of
from reference import assert_close, optimal_value
from test_intake import LONG, PIVOT, TRANSITIONS, VALUE, check

DRN = TEXTS["m.drn"]


def load_drn(text, **keywords):
    Path("m.drn").write_bytes(text.encode())
    return ipi.load("m.drn", discount=0.9, mode="MINCOST", **keywords)


@pytest.mark.parametrize("label", ["x[0]", "[z]", "a,b", "t:1", "a//b", "x[1][2]", "[1]", "a]"])
@pytest.mark.parametrize("has_rewards", [True, False])
def test_storm_quotes_only_labels_with_blanks(label, has_rewards):
    text = DRN if has_rewards else re.sub(r" \[.*\]|pay time", "", DRN)
    text = text.replace(" init", f" init {label} z // a comment").replace("action go", f"action go{label}")
    mdp = load_drn(text, reward_model="pay" if has_rewards else None)
    sets = {name: states.tolist() for name, states in mdp.state_sets.items()}
    assert sets == {"init": [0], label: [0], "z": [0], "the goal": [1]} and mdp.action_labels == (f"go{label}", "wait")
    assert_close(ipi.solve(mdp, horizon=1).value, PAY.min(axis=1)) if has_rewards else None
    assert model_of(mdp).spec.has_payoffs == has_rewards


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "  \n"])
@pytest.mark.parametrize(("line", "names"), [(" time ", ["1", "time"]), ("pay  ", ["pay", "2"]), ("pay time ", None)])
def test_a_reward_structure_without_a_name(line, names, ending):
    for name, costs in zip(names or ["pay", "time"], (PAY, TIME), strict=True):
        mdp = load_drn(DRN.replace("pay time", line).replace("\n", ending), reward_model=name)
        assert_close(ipi.solve(mdp).value, optimal_value(P, costs, 0.9))
    with pytest.raises(ipi.FormatError, match="expected 1 rewards"):  # nothing says which is which
        load_drn(DRN.replace("pay time", "time"))


@pytest.mark.parametrize(("name", "mode"), [("m.drn.gz", "w:gz"), ("m.drn.xz", "w:xz"), ("m.tar", "w")])
def test_a_drn_in_a_tar_archive(name, mode):
    Path("inner.drn").write_text(DRN)
    with tarfile.open(name, mode, format=tarfile.PAX_FORMAT) as archive:
        archive.add("inner.drn")
    mdp = ipi.load(name, discount=0.9, reward_model="pay", mode="MINCOST")
    assert_close(ipi.solve(mdp).value, optimal_value(P, PAY, 0.9))


@pytest.mark.parametrize(("tra", "lab"), [(".xz", ""), (".bz2", ".bz2"), ("", ".gz"), (".GZ", ".xz")])
def test_labels_beside_compressed_transitions(tra, lab):
    packers = {"": bytes, ".gz": gzip.compress, ".xz": lzma.compress, ".bz2": bz2.compress}
    for name, suffix in (("m.tra", tra), ("m.lab", lab)):
        Path(name + suffix).write_bytes(packers[suffix.lower()](TEXTS[name].encode()))
    assert ipi.load("m.tra" + tra).state_sets["the goal"].tolist() == [1]


def test_storms_hint_line_in_a_file_of_rewards():
    for name in ("storm.tra", "storm.rew", "storm.trans.rew"):
        Path(name).write_text("mdp\n" * name.endswith("rew") + TEXTS[name])
    assert_close(ipi.solve(ipi.load("storm.tra", "storm.rew,storm.trans.rew", 0.9)).value, optimal_value(P, PAY, 0.9))
    Path("storm.rew").write_text("l 2.5\n")
    with pytest.raises(ipi.FormatError, match="line 1"):
        ipi.load("storm.tra", "storm.rew", 0.9)


@pytest.mark.parametrize("name", ["m.umbt", "m.umb", "m.txt"])
def test_the_text_form_of_umb_is_named(name):
    Path(name).write_text('/index.json:\n{\n  "format-version": 1\n}\n/state-to-choices.bin:\n[0,1]\n')
    with pytest.raises(ipi.FormatError, match="UMB in its text form"):
        ipi.load(name)


@pytest.mark.parametrize("index", [["state", "action"], ["state", "action", "next_state"], ["action", "state"]])
def test_a_workbook_with_a_multi_index(index):
    LONG.set_index(index).sort_index().to_excel("m.xlsx")
    assert openpyxl.load_workbook("m.xlsx").active.merged_cells.ranges
    check(ipi.load("m.xlsx", discount=0.9))


def test_a_cost_merged_over_two_actions_holds_for_both():
    PIVOT.to_excel("g.xlsx")
    book = openpyxl.load_workbook("g.xlsx")
    book.active.merge_cells("B2:C2")  # broken: repair 6, run 9
    book.save("g.xlsx")
    assert ipi.load(TRANSITIONS, "g.xlsx", 0.9).to_pairs()[3][:2].tolist() == [6, 6]


def with_formula(stored, recalculates):
    """The cost of repairing what is good becomes a formula, with this markup for its value."""
    PIVOT.to_excel("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("g.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub(r'<c r="B3".*?</c>', f'<c r="B3"{stored}</c>', old.read(name).decode())
            new.writestr(name, text if recalculates else text.replace('fullCalcOnLoad="1"', ""))
    return ipi.load(TRANSITIONS, "g.xlsx", 0.9)


def test_a_formula_counts_only_if_it_has_been_computed():
    check(with_formula("><f>2*3</f><v>6</v>", True))
    assert with_formula("><f>0*3</f><v>0</v>", False).count()[0] == 6
    assert with_formula(' t="str"><f>""</f><v></v>', False).count()[0] == 5
    for stored, recalculates in (("><f>2*3</f><v/>", False), ("><f>2*3</f><v>0</v>", True)):
        said = pytest.warns(ipi.InputWarning, match="cell B3: the formula has no stored value")
        with said, pytest.raises(ipi.FormatError, match="row 3: '#NO VALUE'"):
            with_formula(stored, recalculates)


def test_a_long_workbook_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("ipi_petsc.runtime.progress._LINE_INTERVAL", 0)
    LONG.to_excel("m.xlsx")
    ipi.load("m.xlsx", progress=True)
    assert "reading rows of m.xlsx: 9" in capsys.readouterr().err


@pytest.mark.parametrize("by", [["action"], ["state", "action"]])
def test_a_partitioned_parquet_folder(by, command):
    LONG.to_parquet("model", partition_cols=by), Path("model/_SUCCESS").touch(), Path("empty").mkdir()
    check(ipi.load("model", discount=0.9))
    assert "not one of Parquet files" in command("-transitions empty", 2).stderr


@pytest.mark.parametrize(("suffix", "read"), [(".xlsx", pd.read_excel), (".parquet", pd.read_parquet)])
def test_results_are_written_in_the_format_that_they_are_named_for(suffix, read, command):
    mdp = ipi.MDP(np.eye(3), [1, 2, 0], state_labels=["=1+1", "-b", "c"], action_labels=[0.5])
    ipi.write_policy(f"p{suffix}", ipi.solve(mdp, target="c"))
    table = read(f"p{suffix}")
    assert table.state.tolist() == ["=1+1", "-b", "c"] and table.action.tolist() == [0.5] * 3
    assert table.value.astype(float).tolist() == [np.inf, np.inf, 0]
    LONG.to_csv("m.csv")
    files = " ".join(f"-file_{name} {name}{suffix}" for name in ("policy", "cost", "stationary", "simulation"))
    assert "warning" not in command(f"-transitions m.csv -discount 0.9 {files} -runner_up -start good -steps 2").stderr
    assert dict(read(f"cost{suffix}").to_numpy()) == pytest.approx(VALUE) and len(read(f"simulation{suffix}")) == 2
    assert read(f"stationary{suffix}").probability.sum() == pytest.approx(1) and "loss" in read(f"policy{suffix}")
    again = command(f"-transitions m.csv -discount 0.9 -initial_value policy{suffix} -atol_pi 1e-9")
    assert " 0 outer" in again.stdout
    with pytest.warns(ipi.InputWarning, match="write_policy writes plain text"):
        ipi.write_policy("p.npy", ipi.solve(mdp, target="c"))
