import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from named_model import ACTIONS, MIXED, G, P, named


def test_simulated_steps_have_the_models_frequencies():
    mdp = named()
    runs = ipi.simulate(mdp, MIXED, start="c", steps=500, runs=400, seed=1)
    assert runs.states.shape == (400, 501) and (runs.states[:, 0] == 2).all()
    assert np.array_equal(runs.payoffs, G[runs.states[:, :-1], runs.actions])
    counts = np.zeros((5, 3, 5))
    np.add.at(counts, (runs.states[:, :-1], runs.actions, runs.states[:, 1:]), 1)
    expected = counts.sum(axis=(1, 2), keepdims=True) * MIXED[:, :, None] * P
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected)).all()
    again, other = (ipi.simulate(mdp, MIXED, start=2, steps=500, runs=400, seed=seed) for seed in (1, 2))
    assert np.array_equal(runs.states, again.states) and not np.array_equal(runs.states, other.states)
    assert list(runs.to_frame().iloc[500]) == [1, 0, "c", ACTIONS[runs.actions[1, 0]], runs.payoffs[1, 0]]


def test_simulated_totals_match_the_values():
    shop = gallery.inventory(40, discount=0.8)
    for solution, steps in ((ipi.solve(shop), 80), (ipi.solve(shop, horizon=4), 4)):
        runs = ipi.simulate(shop, solution, start={"stock": 5}, steps=steps, runs=5000, seed=0)
        totals = runs.payoffs @ 0.8 ** np.arange(steps)
        assert abs(totals.mean() - solution.value[5]) < 4 * totals.std() / 5000**0.5
    assert np.array_equal(runs.actions, solution.stage_policies[np.arange(4), runs.states[:, :-1]])
    for keywords, message in (
        ({"steps": 5}, "policies of 4 stages"),
        ({"steps": 1.5}, "steps must be a whole number"),
        ({"start": 41}, "no state 41"),
        ({"start": np.ones(41)}, "sum to 1"),
        ({"runs": 10**15}, "a simulation of"),
    ):
        with pytest.raises(ipi.OptionError, match=message):
            ipi.simulate(shop, solution, **{"start": 0, "steps": 1} | keywords)
