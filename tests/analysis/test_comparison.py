import pandas as pd
import pytest

import ipi_petsc as ipi


@pytest.mark.slow
def test_what_names_states_keeps_its_labels():
    mdp = ipi.MDP([[0, 1], [1, 0]], [1, 2], 0.5, state_labels=["b", "a"])
    keywords = {"target": pd.Series({"a": True, "b": False}), "initial_value": {"a": 0, "b": 1}, "method": "vi"}
    trials = ipi.analysis.compare(mdp, {"labels": keywords, "unknown": {"target": "c"}}, repeats=1)
    assert (trials[0].outcome, trials[0].outer_iterations) == ("converged", 0) and "called 'c'" in trials[1].message
