import pickle

import pandas as pd
import pytest

import ipi_petsc as ipi


@pytest.mark.slow
def test_what_names_states_keeps_its_labels():
    mdp = ipi.MDP([[0, 1], [1, 0]], [1, 2], 0.5, state_labels=["b", "a"])
    keywords = {"target": pd.Series({"a": True, "b": False}), "initial_value": {"a": 0, "b": 1}, "method": "vi"}
    trials = ipi.analysis.compare(mdp, {"labels": keywords, "unknown": {"target": "c"}}, repeats=1)
    assert (trials[0].outcome, trials[0].outer_iterations) == ("converged", 0) and "called 'c'" in trials[1].message


@pytest.mark.slow
def test_several_models_with_their_counts_and_a_rescue_in_the_table():
    models = {"maze": ipi.gallery.grid(20).with_discount(1), "forest": ipi.gallery.forest(400).with_discount(0.2)}
    settings = {name: {"ksp_type": name, "target": [399], "alpha": lambda step, _: 0.1} for name in ("sd", "gmres")}
    trials = ipi.analysis.compare(models, settings, repeats=1)
    assert [(trial.model, trial.name) for trial in trials[:2]] == [("maze", "gmres"), ("maze", "sd")]
    alone = ipi.solve(models["maze"], **settings["sd"])
    assert (trials[1].matvecs, trials[1].sweeps, trials[1].missed) == (alone.matvecs, alone.sweeps, alone.missed)
    assert "rescued from step" in str(trials).splitlines()[2] and trials[1].products[-1] == alone.matvecs


def test_a_trial_that_was_pickled_without_the_later_fields_opens():
    trial = ipi.analysis.Trial("vi", "converged", seconds=0.25)
    for name in ("timings", "products", "parameters", "arguments", "aid"):
        del vars(trial)[name]
    assert pickle.loads(pickle.dumps(trial)) == ipi.analysis.Trial("vi", "converged", seconds=0.25)
