import re
import tarfile
from pathlib import Path

import pytest

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, TIME, P
from ipi_petsc.mdp import model_of
from reference import assert_close, optimal_value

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


CTMC = """@type: CTMC
@reward_models
time
@nr_states
2
@model
state 0 !{} [1] init
\taction 0 [0]
\t\t1 : 3
state 1 !2 [1] goal
\taction 0 [0]
\t\t0 : 1
\t\t1 : 1
"""


def test_rates_are_checked_against_their_exit_rate():
    for rate in ("3", "6/2", "3.00001"):
        Path("m.drn").write_text(CTMC.format(rate))
        assert ipi.solve(ipi.load("m.drn"), target="goal").value[0] == pytest.approx(1 / 3)
    for text, message in (
        (CTMC.format(4), "line 7: state 0 has the exit rate 4"),
        (CTMC.format(3)[:-8], "state 1 has"),
    ):
        Path("m.drn").write_text(text)
        with pytest.raises(ipi.FormatError, match=message):
            ipi.load("m.drn")


def test_the_rewards_of_a_chain_from_prism_are_doubted():
    Path("m.drn").write_text("// Exported by prism\n" + CTMC.format(3))
    with pytest.warns(ipi.InputWarning, match=r"export it as \.pexp or \.umb"):
        ipi.load("m.drn")
