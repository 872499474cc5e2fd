import time
from pathlib import Path

import numpy as np
import pytest

import ipi_petsc as ipi
from commands import COMMAND
from ipi_petsc import gallery
from processes import start


@pytest.mark.slow
def test_a_kill_leaves_a_checkpoint_that_another_method_resumes():
    model = "-model tandem -capacity 200 -discount_factor 0.9999"
    with start([*COMMAND, *f"{model} -method vi -quiet -checkpoint c.npz -checkpoint_every 0".split()]) as process:
        while not Path("c.npz").exists() and process.poll() is None:
            time.sleep(0.01)
        for _ in range(50):  # a reader never sees half a file either
            assert len(np.load("c.npz")["value"]) == 40_000
        process.kill()
    mdp, saved = gallery.tandem(200, discount=0.9999), np.load("c.npz")["value"]
    resumed = ipi.solve(mdp, resume="c.npz", checkpoint="c.npz")
    assert saved.any() and resumed.history[0].residual == pytest.approx(np.abs(ipi.bellman_residual(mdp, saved)).max())
    assert np.array_equal(np.load("c.npz")["value"], resumed.value)


def test_a_checkpoint_is_refused_for_a_different_model():
    ipi.solve(gallery.forest(), checkpoint="c.npz")
    for other in (
        gallery.forest(4),
        gallery.forest(fire=0.11),
        gallery.forest(cut_reward=2.5),
        gallery.forest(discount=0.8),
    ):
        with pytest.raises(ipi.FormatError, match="different model"):
            ipi.solve(other, resume="c.npz")
    Path("c.npz").write_bytes(Path("c.npz").read_bytes()[:-30])
    with pytest.raises(ipi.FormatError, match="truncated"):
        ipi.solve(gallery.forest(), resume="c.npz")
