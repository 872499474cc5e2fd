import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi


def test_a_warning_points_at_the_users_line():
    with pytest.warns(ipi.InputWarning) as caught:
        ipi.solve(ipi.MDP(np.eye(2), [1, 2], 0.5, state_labels=[1, 0]), target=[0])
    assert caught[0].filename == __file__


def test_an_escape_sequence_in_a_label_is_shown_as_text(command):
    label = "\x1b[2Jred\x07"
    mdp = ipi.MDP(np.eye(2), [1, 2], 0.5, state_labels=[label, "b"], action_labels=[label])
    mdp.save("m.npz")
    assert command("-transitions m.npz -file_policy p.csv").stdout.count(r"\x1b[2Jred\x07") == 3
    assert label in Path("p.csv").read_text()
    with pytest.raises(ipi.ModelError) as caught:
        mdp.with_costs(pd.Series([1, 2], ["b", "c"]))
    assert r"\x1b[2Jred" in str(pickle.loads(pickle.dumps(caught.value)))
    screen, terminal = os.openpty()
    ipi.write_policy(os.ttyname(terminal), ipi.solve(mdp))
    assert os.read(screen, 1000).startswith(rb"\x1b[2Jred\x07")
    os.close(screen), os.close(terminal)
