import pytest

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, TIME, P
from ipi_petsc.mdp import model_of
from loading import sets_of, value_of, write
from reference import assert_close, optimal_value

pytestmark = pytest.mark.usefixtures("checker_files")


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        ("m.pexp", None),
        ("m.drn", None),
        ("m.tra", "m.srew,m.trew,time.srew"),
        ("rows.tra", "m.trew,time.srew,m.lab,m.srew"),
    ],
)
def test_reward_structures_and_labels(transitions, rewards):
    for name, g in (("pay", PAY), ("time", TIME)):
        assert_close(value_of(transitions, rewards=rewards, reward_model=name), -optimal_value(P, -g, 0.9))
        mdp = ipi.load(transitions, rewards=rewards, discount=0.9, reward_model=name, mode="MINCOST")
        assert_close(ipi.solve(mdp).value, optimal_value(P, g, 0.9))
    assert sets_of(mdp) == {"init": [0], "the goal": [1]} and mdp.action_labels == ("go", "wait")
    for choice, message in ((None, "2 reward structures.*'pay', 'time'"), ("fuel", "no reward structure 'fuel'")):
        with pytest.raises(ipi.FormatError, match=message):
            value_of(transitions, rewards=rewards, reward_model=choice)


def test_a_model_without_rewards_loads_and_says_so_when_solved():
    with pytest.warns(ipi.InputWarning, match="no rewards"):
        assert not value_of("m.tra").any()
    write("m.lab", '0="init"\n7: 0\n')
    with pytest.warns(ipi.InputWarning, match="labels were not read.*line 2"):
        value_of("m.tra", "m.srew")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.tra", "# Transitions (CTMC)\n2 2\n0 1 4\n1 0 0.5\n", "continuous-time.*rates"),
        ("x.tra", "2 2\n0 1 4\n1 0 0.5\n", "rates(?!.*normalize)"),
        ("x.tra", "ctmc\n0 1 4\n1 0 0.5\n", "continuous-time"),
        ("x.tra", "2 2 2\n0 0 1 [0.9,1]\n1 0 1 [1,1]\n", "interval"),
        ("x.tra", "2 2 2 1\n- - 0 - 0\n0 0 1 1 0\n", "partially observable"),
        ("x.drn", TEXTS["m.drn"].replace("MDP", "POMDP"), "partially observable"),
        ("x.drn", TEXTS["m.drn"].replace("MDP", "Markov Automaton"), "continuous-time"),
        ("x.drn", TEXTS["m.drn"].replace("@parameters\n", "@parameters\np"), "parametric"),
        ("x.drn", TEXTS["m.drn"].replace("0.75", "[0.7, 0.8]"), "interval"),
        ("x.drn", TEXTS["m.drn"].replace("0.75", "0.5"), "line 15: state 0, action 'wait'.*sum to 0.75"),
        ("x.drn", TEXTS["m.drn"].replace("[3, 0]", "[3]"), "line 14: expected 2 rewards"),
        ("x.drn", TEXTS["m.drn"].partition("state 1")[0], "truncated"),
        ("x.MDP", "discount: 0.9\nvalues: reward\nstates: 2\n", "Cassandra"),
        ("x.nm", "mdp\nmodule m\n x : [0..2];\nendmodule\n", "PRISM language"),
    ],
)
def test_other_kinds_of_model_are_named(name, text, message):
    with pytest.raises(ipi.InputError, match=message):
        value_of(write(name, text), "m.srew" if name.endswith("tra") else None, reward_model="pay")


def test_storms_own_files(samples):
    text, binary = (ipi.load(samples / "storm" / name, discount=0.9) for name in ("csma2.drn", "csma2.umb"))
    assert (
        model_of(text).fingerprint() == model_of(binary).fingerprint()
        and sets_of(text) == sets_of(binary)
        and text.n_states == 1038
    )
    assert ipi.load(samples / "storm/wlan_deadline.umb", discount=0.9).n_states == 189_703
