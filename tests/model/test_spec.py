from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from checker_files import PAY, TEXTS, P
from reference import assert_close, optimal_value


def test_the_discount_is_asked_for_only_where_it_is_used():
    after = np.arange(4).reshape(2, 2)
    first = ipi.MDP(P, PAY, action_axis=1)
    first.save("m.npz"), first.save("m.umb"), first.save("m.csv")
    for mdp in (
        first,
        ipi.MDP.from_pairs(**first.to_pairs()),
        ipi.MDP.from_function(2, 2, lambda s, a: (P[s, a], [0, 1]), PAY.item),
        ipi.MDP.from_post_decision(after, P.reshape(4, 2), PAY),
        ipi.MDP.from_reachable([0], lambda s: [0, 1], lambda s, a: (P[s, a], [0, 1]), PAY.item),
        *map(ipi.load, ("m.npz", "m.umb", "m.csv")),
    ):
        assert mdp.discount is None and "no discount" in repr(mdp)
        average = ipi.solve(mdp, criterion="average")
        assert average.gain[0] == pytest.approx(ipi.stationary_distribution(mdp, average) @ [3, 2.5])
        assert ipi.solve(mdp, target=[1]).value[0] == 3.5 and ipi.solve(mdp, horizon=2).value[1] == 5.5
        assert_close(ipi.solve(mdp.with_discount(0.9)).value, optimal_value(P, PAY, 0.9))
        for use in (ipi.bellman, ipi.q_values, ipi.error_bounds, ipi.evaluate_policy, ipi.analysis.analyze):
            with pytest.raises(ipi.ModelError, match="discount factor is missing"):
                use(mdp, [0, 0])
        with pytest.raises(ipi.ModelError, match="discount factor is missing"):
            ipi.solve(mdp)


def test_a_probability_needs_no_choice_of_rewards(command):
    Path("m.drn").write_text(TEXTS["m.drn"]), Path("bare.tra").write_text(TEXTS["m.tra"])
    ipi.load("m.drn").save("m.npz")
    for name, message in (("m.drn", "2 reward structures"), ("m.npz", "2 reward structures"), ("bare.tra", "-costs")):
        mdp = ipi.load(name)
        solution = ipi.solve(mdp, criterion="min_reach", target=[1], horizon=1)
        assert solution.value.tolist() == [0.75, 1]
        assert np.isnan(ipi.simulate(mdp, solution, start=0, steps=1).payoffs).all()
        assert ipi.solve(mdp.with_costs([1, 1]), horizon=2).value.tolist() == [2, 2]
        for use in (lambda m: ipi.solve(m, target=[1]), lambda m: m.save("m.csv")):
            with pytest.raises(ipi.FormatError, match=message):
                use(mdp)
        assert message in command(f"-transitions {name} -target 1", 2).stderr
        command(f"-transitions {name} -criterion max_reach -target 1")


def test_a_label_called_ended_is_the_users_own():
    Path("m.tra").write_text("2 2 2\n0 0 1 1\n1 0 1 0.5\n"), Path("m.lab").write_text('0="ended"\n1: 0\n')
    mdp = ipi.load("m.tra", discount=1, substochastic=True)
    mdp.save("m.npz"), mdp.save("m.umb")
    for model in (mdp, ipi.load("m.npz"), ipi.load("m.umb")):
        assert {name: model.state_sets[name].tolist() for name in ("ended", "ended_")} == {"ended": [1], "ended_": [2]}
        assert_close(ipi.solve(model.with_costs(lambda s, a: 1)).value, [3, 2, 0])
