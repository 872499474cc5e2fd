"""Every limit holds in every phase, and a stopped solve keeps what it has found."""

import signal
import time

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.solver import run


def admission_queue(n=3000):
    return ipi.MDP.from_shocks(
        lambda q, admit, e: np.clip(q + e, 0, n - 1),
        {"e": ([1, -1], lambda q, admit: [5.5 * admit, np.minimum(q, 5)])},
        rewards=lambda q, admit, e: 550 * admit * (q < n - 1) - 0.01 * q,
        continuous_time=True,
        discount_rate=1e-7,
        state_space={"q": n},
        action_space={"admit": 2},
    )


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize("question", [{}, {"criterion": "average"}, {"target": [0]}], ids=str)
@pytest.mark.parametrize("limit", ["max_iter", "callback"])
def test_no_step_of_any_kind_follows_a_stop(monkeypatch, question, limit):
    steps, add_step = [], run.Run.add_step
    monkeypatch.setattr(run.Run, "add_step", lambda self, *given: steps.append(type(self)) or add_step(self, *given))
    stop = {"max_iter": 1} if limit == "max_iter" else {"callback": lambda step: True}
    solution = ipi.solve(admission_queue(), ksp_type="gmres", **question, **stop)
    assert solution.status == limit and steps == [run.Run] and solution.value.any()


def test_a_callback_that_asks_in_the_last_step_of_a_stage_ends_the_later_stages():
    mdp = ipi.gallery.tandem(20)
    for last in range(ipi.solve(mdp, "pi", criterion="average").iterations - 1):
        with pytest.warns(ipi.ConvergenceWarning, match="callback"):
            solution = ipi.solve(mdp, "pi", criterion="average", callback=lambda step: step.iteration == last)  # noqa: B023
        assert solution.iterations == last + 1


def test_an_average_keeps_its_work_when_the_next_pass_is_cut_short():
    has_stopped = []

    def utility(x, y):
        has_stopped.append(False)
        time.sleep(0.3 * any(has_stopped))
        return np.where(y <= x, np.sqrt(abs(x - y)), -np.inf)

    cake = np.linspace(0, 1, 400)
    axes = {"state_space": {"cake": cake}, "action_space": {"left": cake}, "coordinates": True}
    mdp = ipi.MDP.from_post_decision(lambda x, y: y, {}, rewards=utility, store=False, **axes)

    def stop(step):
        has_stopped.append(step.iteration == 2)
        return has_stopped[-1]

    with pytest.warns(ipi.ConvergenceWarning, match="callback"):
        solution = ipi.solve(mdp, criterion="average", callback=stop)
    assert solution.value.any() and solution.gain_bounds[0, 0] <= 0 <= solution.gain_bounds[1, 0]


def stopping_a_walk(discount, n=2000):
    """A step costs so little that V = 0 has a smaller residual than any policy's value, until the optimal one."""
    return ipi.MDP.from_shocks(
        lambda x, stop, w: np.where(stop | (x == n - 1), n - 1, np.clip(x + w, 0, n - 2)),
        {"w": ([-1, 1], [0.5, 0.5])},
        lambda x, stop, w: np.where(x == n - 1, 0, np.where(stop, n - n * np.sin(9 * x / n) / 2, 1e-2)),
        state_space={"x": n},
        action_space={"stop": [False, True]},
        discount=discount,
    )


@pytest.mark.filterwarnings("ignore::ipi_petsc.ConvergenceWarning")
@pytest.mark.parametrize(("discount", "criterion"), [(1, "total"), (1 - 1e-7, "total"), (1, "average")])
def test_a_signal_keeps_as_much_as_a_limit_on_the_steps(discount, criterion):
    def interrupt(step):
        if step.iteration == 1:
            signal.raise_signal(signal.SIGINT)

    mdp, previous = stopping_a_walk(discount), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ipi.solve(mdp, "pi", criterion=criterion, callback=interrupt)
    finally:
        signal.signal(signal.SIGINT, previous)
    limited = ipi.solve(mdp, "pi", criterion=criterion, max_iter=2)
    assert limited.value.any() and ipi.last_interrupted().value == pytest.approx(limited.value)
