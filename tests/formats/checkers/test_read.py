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
        ("x.tra", "# Transitions (CTMC)\n2 2\n0 1 4\n1 0 0.5\n", "no steps to discount"),
        ("x.tra", "2 2\n0 1 4\n1 0 0.5\n", "rates, give continuous_time=True(?!.*normalize)"),
        ("x.tra", "ma\n0 0 1 4\n1 0 0 0.5\n", "Markov automaton"),
        ("x.tra", "2 2 2\n0 0 1 [0.9,1]\n1 0 1 [1,1]\n", "interval"),
        ("x.tra", "2 2 2 1\n- - 0 - 0\n0 0 1 1 0\n", "partially observable"),
        ("x.drn", TEXTS["m.drn"].replace("MDP", "POMDP"), "partially observable"),
        ("x.drn", TEXTS["m.drn"].replace("MDP", "Markov Automaton"), "Markov automaton"),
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


JUMPS = "0 0 1\n0 1 0.5\n1 0 2\n"
CTMC_DRN = """@type: CTMC
@reward_models
pay
@nr_states
2
@model
state 0 !1.5 [0] init
\taction 0 [0.3333333333333333]
\t\t0 : 1
\t\t1 : 0.5
state 1 !2 [10]
\taction 0 [3]
\t\t0 : 2
"""


def test_chains_in_continuous_time():
    """It is down a fifth of the time. That costs 10, each repair 3, and each jump from up to up 0.5."""
    write("c.srew", "2 1\n1 10\n"), write("c.trew", "2 2\n0 0 0.5\n1 0 3\n")
    write("s.rew", "1 10\n"), write("t.rew", "0 0 0.5\n1 0 3\n")
    for mdp in (
        ipi.load(write("named.tra", "# Transitions (CTMC)\n2 3\n" + JUMPS), "c.srew,c.trew"),
        ipi.load(write("bare.tra", "2 3\n" + JUMPS), "c.srew,c.trew", continuous_time=True),
        ipi.load(write("hinted.tra", "ctmc\n" + JUMPS), "s.rew,t.rew"),
        ipi.load(write("c.drn", CTMC_DRN)),
    ):
        assert_close(ipi.solve(mdp, criterion="average").gain, [0.8 * 0.5 + 0.2 * (10 + 2 * 3)] * 2)
    with pytest.raises(ipi.FormatError, match="in discrete time"):
        ipi.load("m.drn", continuous_time=True)


def test_storm_agrees_on_a_queue_that_breaks_down():
    stormpy = pytest.importorskip("stormpy")
    program = """ctmc
        module server
            jobs : [0..999] init 0;
            up : bool init true;
            [arrive] jobs < 999 -> 1.5 : (jobs' = jobs + 1);
            [serve] jobs > 0 & up -> 3 : (jobs' = jobs - 1);
            [fail] up -> 0.01 : (up' = false);
            [fix] !up -> 0.7 : (up' = true);
        endmodule
        label "five" = jobs = 5;
        rewards "pay" true : jobs; [fix] true : 10; endrewards"""
    chain = stormpy.build_model(stormpy.parse_prism_program(write("q.sm", program), prism_compatibility=True))
    stormpy.io.export_to_umb(chain, "q.umb")
    stormpy.io.export_to_drn(chain, "q.drn")
    total, gain = (
        stormpy.model_checking(chain, stormpy.parse_properties(f"R=? [{query}]")[0])[0] for query in ('F "five"', "LRA")
    )
    for mdp in map(ipi.load, ("q.umb", "q.drn")):
        assert ipi.solve(mdp, target="five").value[0] == pytest.approx(float(total), rel=1e-5)
        assert ipi.solve(mdp, criterion="average").gain[0] == pytest.approx(float(gain), rel=1e-5)


def test_storms_own_files(samples):
    text, binary = (ipi.load(samples / "storm" / name, discount=0.9) for name in ("csma2.drn", "csma2.umb"))
    assert (
        model_of(text).fingerprint() == model_of(binary).fingerprint()
        and sets_of(text) == sets_of(binary)
        and text.n_states == 1038
    )
    assert ipi.load(samples / "storm/wlan_deadline.umb", discount=0.9).n_states == 189_703
