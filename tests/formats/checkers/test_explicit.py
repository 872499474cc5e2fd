from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from checker_files import PAY, P
from loading import sets_of, value_of, write
from model_files import SREW, TRA, TREW
from reference import assert_close, optimal_value

pytestmark = pytest.mark.usefixtures("checker_files")


def test_storms_explicit_files():
    mdp = ipi.load("storm.tra", "storm.rew,storm.trans.rew", 0.9)
    assert_close(ipi.solve(mdp).value, optimal_value(P, PAY, 0.9))
    assert sets_of(mdp) == {"init": [0], "goal": [1]}
    assert_close(value_of(write("c.tra", "dtmc\n0 1 1\n1 1 1\n"), ["storm.rew", write("c.rew", "0 1 1")]), [23.5, 25])


def test_repeated_lines_of_a_chain_match_in_order():
    def first_value(chances, rewards):
        write("c.tra", "2 3\n0 1 {} a\n0 1 {} b\n1 1 1\n".format(*chances))
        return value_of("c.tra", write("c.trew", f"2 {len(rewards)}\n" + "".join(f"0 1 {r}\n" for r in rewards)))[0]

    assert first_value((0.5, 0.5), [2]) == pytest.approx(1)
    assert first_value((0.25, 0.75), [4, 8]) == pytest.approx(7)
    assert first_value((0.25, 0.75), ["8 b"]) == pytest.approx(6)
    for rewards, message in (([2], "ambiguous"), ([1, 2, 3], "line 4: a duplicate")):
        with pytest.raises(ipi.FormatError, match=message):
            first_value((0.25, 0.75), rewards)


def test_prism():
    chances = np.array([[[0.25, 0.75], [0, 1]], [[1, 0], [1, 0]]])
    by_state, by_transition = np.array([[0, 0], [2.5, 2.5]]), np.array([[3, 3.5], [0, 0]])
    write("m.tra", TRA), write("m.srew", SREW), write("m.trew", TREW)
    for costs, g in (("m.srew", by_state), ("m.trew", by_transition), ("m.trew,m.srew", by_state + by_transition)):
        assert_close(value_of("m.tra", costs), optimal_value(chances, g, 0.9))
    assert_close(value_of("m.tra", rewards="m.srew"), -optimal_value(chances, -by_state, 0.9))
    assert ipi.solve(ipi.load("m.tra", "m.srew", 0.9)).labelled_policy() == {0: "wait", 1: "wait"}
    for other in (TRA.replace(" wait", "").replace(" go", ""), TRA.replace("go", "wait"), TRA.replace("\n", "\r\n")):
        assert_close(value_of(write("no_extension", other), "m.trew"), optimal_value(chances, by_transition, 0.9))
    chain = write("chain.tra", "2 2\n0 1 1\n1 1 1\n")
    assert_close(value_of(chain, ["m.srew", write("chain.trew", "2 1\n0 1 1\n")]), [23.5, 25])


@pytest.mark.parametrize(
    ("transitions", "costs", "message"),
    [
        (TRA.replace("1 0 0 1 wait\n", ""), SREW, "truncated.*claims 4 lines, but it has 3"),
        (TRA.replace("2 3 4", "2 3 4000000000"), SREW, "line 2: the header claims more"),
        (TRA.replace("2 3 4", "2000000000 3 4"), SREW, "claims 2,000,000,000 states"),
        (TRA.replace("2 3 4", "2 5 4"), SREW, "claims 5 choices"),
        (TRA.replace("0 1 1 1", "0 1 2 1"), SREW, "line 5: a state is out of range"),
        (TRA.replace("1/4", "1/0"), SREW, "line 3: '1/0' divides by zero"),
        (TRA.replace("1/4", "1/5"), SREW, "line 3: state 0, action 'wait': .* sum to 0.95"),
        (TRA.replace("0.75 wait", "0.75 go"), SREW, "line 4: .* another action name"),
        (TRA, SREW.replace("2 1", "3 1"), "for 3 states"),
        (TRA, TREW.replace("0 1 1", "0 1 0"), "line 3: the model has no such transition"),
    ],
)
def test_bad_prism(transitions, costs, message):
    with pytest.raises(ipi.InputError, match=message):
        value_of(write("m.tra", transitions), write("m.trew", costs))


@pytest.mark.parametrize(
    ("transitions", "rewards", "values"),
    [
        ("3 4\n0 0.5:1 0.5:2\n1 1:2\n2 1:2\n", "3 2\n0 4:1\n1 1:2\n2\n", [2.5, 1, 0]),
        ("2 3 3\n0 1:0 stay\n0 1:1 go\n1 1:1\n", "2 3 1\n0\n0 -4:1 go\n1\n", [-4, 0]),
    ],
)
def test_rewards_in_the_rows_form(transitions, rewards, values):
    Path("m.tra").write_text(transitions)
    Path("m.trew").write_text(rewards)
    assert ipi.solve(ipi.load("m.tra", costs="m.trew", discount=1)).value == pytest.approx(values)
