"""Following a model's equations between its points, against a loop by hand."""

import numpy as np
import pytest

import ipi_petsc as ipi

POINTS, PUSHES, SCALES = np.linspace(-2, 2, 9), np.linspace(-1, 1, 11), np.array([1.0, 2.0])


def step(s, push, w):
    return s.gear, 0.9 * s.x + SCALES[s.gear] * push / 2 + w


def cost(s, push, w):
    return np.where(np.abs(push) * s.gear > 0.9, np.inf, s.x**2 + 0.3 * push**2)


def cart(shocks=([0.0], [1.0]), **keywords):
    axes = {"state_space": {"gear": 2, "x": POINTS}, "action_space": {"push": PUSHES}}
    return ipi.MDP.from_shocks(step, {"w": shocks}, cost, 0.9, interpolate=True, **axes | keywords)


@pytest.mark.parametrize(
    "keywords", [{}, {"store": False}, {"stages": {"t": 6}}, {"stages": {"t": 4}, "periodic": True}]
)
def test_it_looks_one_step_ahead(keywords):
    mdp = cart(**keywords)
    solution = ipi.solve(mdp)
    runs = ipi.simulate(mdp, solution, start={"gear": 1, "x": 1.7}, steps=6, on_grid=False)
    x, frame = 1.7, runs.to_frame()
    for t in range(6):
        values = (
            solution.value if solution.stages is None else solution.stage_values[(t + 1) % len(solution.stage_values)]
        )
        q = np.where(np.abs(PUSHES) > 0.9, np.inf, x**2 + 0.3 * PUSHES**2) + 0.9 * np.interp(
            0.9 * x + PUSHES, POINTS, values[9:]
        )
        push = PUSHES[q.argmin()]
        assert (frame.x[t], frame.push[t], frame.payoff[t]) == pytest.approx((x, push, x**2 + 0.3 * push**2))
        assert runs.states[0, t] == 9 + np.abs(POINTS - x).argmin()
        x = 0.9 * x + push
    assert runs.points["x"][0, -1] == pytest.approx(x) and runs.points["gear"].dtype.kind == "i"


def test_a_function_gets_the_true_points_and_shocks_are_drawn():
    mdp = cart(([-0.1, 0.3], [0.75, 0.25]))
    runs = ipi.simulate(
        mdp, lambda s: 0.2 if s.x < 2.45 else 0.0, start=(0, 2.0), steps=3, runs=3000, seed=0, on_grid=False
    )
    x = runs.points["x"]
    shocks = x[:, 1:] - 0.9 * x[:, :-1] - PUSHES[runs.actions] / 2
    assert np.unique(shocks.round(9)).tolist() == [-0.1, 0.3] and abs(shocks.mean()) < 0.01 and x.max() > 2.3
    with pytest.raises(ipi.ModelError, match="gear=1, x=0.3.*push=1.0.*not available"):
        ipi.simulate(mdp, lambda s: 1.0, start=(1, 0.3), steps=1, on_grid=False)


def test_episodes_end_and_new_costs_count():
    mdp = cart(([0.0], [0.7]), substochastic=True)
    runs = ipi.simulate(mdp, ipi.solve(mdp), start=(0, 0.3), steps=3, runs=4000, seed=0, on_grid=False)
    assert (runs.states < 18).mean(axis=0) == pytest.approx(0.7 ** np.arange(4), abs=0.03)
    assert not runs.payoffs[runs.states[:, :-1] == 18].any() and runs.to_frame().x.isna().any()
    other = cart().with_costs(lambda s, push, w: cost(s, push, w) + 5)
    assert ipi.simulate(other, lambda s: 0.0, start=(0, 0.3), steps=1, on_grid=False).payoffs[0, 0] == pytest.approx(
        5.09
    )


def test_what_cannot_leave_the_grid_is_refused():
    for mdp, policy, message in (
        (ipi.gallery.forest(), lambda age: 0, "interpolate=True"),
        (cart().with_costs(np.ones(18)), lambda s: 0.0, "an array for its payoffs"),
        (cart(), np.zeros(18, int), "a solution, .* or a function"),
    ):
        with pytest.raises(ipi.OptionError, match=message):
            ipi.simulate(mdp, policy, start=0, steps=1, on_grid=False)
    with pytest.raises(ipi.OptionError, match="beyond the upper end of the axis 'x'"):
        ipi.simulate(cart(), 5, start={"gear": 0, "x": 2.5}, steps=1)
