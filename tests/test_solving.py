import gc
import signal
import weakref

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery
from ipi_petsc.mdp import model_of
from named_model import named


def test_an_interrupted_solve_stays_within_reach():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="last_interrupted"):
            ipi.solve(named(), "vi", callback=lambda step: step.iteration == 4 and signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, previous)
    best = ipi.last_interrupted()
    assert (best.status, best.iterations) == ("interrupted", 5)
    assert 0 < np.abs(best.value - ipi.solve(named()).value).max() <= best.error_bound


def test_a_solve_leaves_no_cycle_that_holds_the_model():
    gc.disable()
    try:
        rows = weakref.ref(model_of(mdp := gallery.savings(150, 5)).pairs)
        assert ipi.solve(mdp).inner_iterations
        del mdp
        assert rows() is None
    finally:
        gc.enable()
