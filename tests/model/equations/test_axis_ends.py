"""The warning about a policy that lives off the end of an axis."""

import numpy as np
import pytest

import ipi_petsc as ipi


def cake(smallest, **keywords):
    return ipi.MDP.from_shocks(
        lambda x, share, _: x * (1 - share),
        {},
        rewards=lambda x, share, _: 2 * np.sqrt(x * share),
        state_space={"x": np.linspace(smallest, 2.5, 120)},
        action_space={"share": np.linspace(0, 1, 50)},
        discount=0.96,
        interpolate=True,
        **keywords,
    )


def drifting(drift, spread=0.0, **keywords):
    noise = {"w": ([-spread, 0, spread], [0.002, 0.996, 0.002])}
    axes = {"state_space": {"mood": ["up"], "x": np.linspace(-1, 1, 2001)}, "action_space": {"a": 1}}
    return ipi.MDP.from_shocks(
        lambda s, a, w: (s.mood, drift(s.x) + w),
        noise,
        lambda s, a, w: s.x**2,
        0.95,
        interpolate=True,
        **axes,
        **keywords,
    )


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("question", [{}, {"criterion": "average"}, {"horizon": 40}], ids=str)
def test_a_cake_that_grows_back(store, question):
    with pytest.warns(ipi.InputWarning, match=r"lower end of the axis 'x' \(0.1\)"):
        ipi.solve(cake(0.1, store=store), **question)


def test_only_the_end_that_is_lived_off_is_named():
    with pytest.warns(ipi.InputWarning, match="upper end of the axis 'x'") as said:
        ipi.solve(drifting(lambda x: np.where(x < -0.9, x + 0.5, x + 0.01), spread=0.8).with_discount(0.99))
    assert len(said) == 1


@pytest.mark.filterwarnings("error")
def test_a_policy_that_stays_inside_or_only_passes_an_end_draws_no_warning():
    ipi.solve(cake(0.0))
    ipi.solve(drifting(lambda x: np.where(x < -0.9, 5, 0.5 * x)))  # held once, on the way
    ipi.solve(drifting(lambda x: 0.5 * x, spread=3))  # by a rare shock
    ipi.solve(drifting(lambda x: x + 0.1), target="mood=up,x=1")
