"""``monotone`` for one axis of the actions."""

import numpy as np
import pytest

import ipi_petsc as ipi
from ipi_petsc.solver import monotone_check

WAGES, CHAIN = np.array([0.6, 1.4]), np.array([[0.8, 0.2], [0.3, 0.7]])
HOURS = np.linspace(0, 1, 5)
PROMISE = {"wealth": "saved"}


def utility(wealth, wage, saved, hours):
    spent = 1.02 * wealth + wage * hours - saved
    return np.where(spent > 0, np.log(np.abs(spent) + 1e-300) - 2 * hours**2, -np.inf)


def household(n, order=("saved", "hours"), backwards=False, asked=None, **keywords):
    """Saving rises with wealth, and hours fall. The poorest have no available action without work."""
    grid = np.linspace(0, 5, n)
    choices = {"saved": grid[::-1] if backwards else grid, "hours": HOURS}

    def reward(now, do, _):
        if asked is not None:
            asked.append(np.broadcast(now.wealth, now.wage, *do).size)
        return utility(now.wealth, WAGES[now.wage], do.saved, do.hours)

    return ipi.MDP.from_shocks(
        lambda now, do, wage: (do.saved, wage),
        {"wage": (range(2), lambda now, do: CHAIN[now.wage])},
        rewards=reward,
        state_space={"wealth": grid, "wage": 2},
        action_space={name: choices[name] for name in order},
        **{"discount": 0.9, "monotone": PROMISE} | keywords,
    )


def best_of_all(n, value, discount=0.9):
    grid = np.linspace(0, 5, n)
    later = (value.reshape(n, 2) @ CHAIN.T).T[:, :, None]
    return (utility(*np.ix_(grid, WAGES, grid, HOURS)) + discount * later).max(axis=(2, 3)).ravel()


@pytest.fixture
def too_large_to_search(monkeypatch):
    monkeypatch.setattr(monotone_check, "_A_SECOND", 0)
    monkeypatch.setattr(monotone_check, "_CHEAP_SHARE", 0)


@pytest.mark.usefixtures("too_large_to_search")
@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("form", [{}, {"order": ("hours", "saved")}, {"backwards": True}])
def test_the_narrowed_search_alone_finds_the_optimum(form, store):
    solution = ipi.solve(household(300, store=store, **form))
    assert solution.monotone == "wealth"
    assert best_of_all(300, solution.value) == pytest.approx(solution.value, abs=1e-7)


@pytest.mark.usefixtures("too_large_to_search")
@pytest.mark.parametrize("discount", [0.9, np.tile([0.9, 0.8], 2000)])
def test_it_sees_few_pairs(discount):
    asked = []
    assert ipi.solve(household(2000, asked=asked, store=False, discount=discount)).converged
    assert sum(asked) < 4000 * 10_000 / 4


@pytest.mark.parametrize("question", [{"criterion": "average"}, {"horizon": 4}])
def test_other_criteria(question):
    found, expected = (ipi.solve(household(60, monotone=promise), **question) for promise in (PROMISE, None))
    assert found.value == pytest.approx(expected.value, abs=1e-6)


def test_the_promise_is_saved_and_can_be_made_of_new_rewards(tmp_path, too_large_to_search):
    household(40).save(tmp_path / "household.npz")
    repriced = household(40, monotone=None).with_rewards(
        lambda now, do, _: utility(now.wealth, WAGES[now.wage], do.saved, do.hours), monotone=PROMISE
    )
    for mdp in (ipi.load(tmp_path / "household.npz"), repriced):
        solution = ipi.solve(mdp)
        assert solution.monotone == "wealth" and best_of_all(40, solution.value) == pytest.approx(solution.value)


@pytest.mark.parametrize("store", [True, False])
def test_a_false_promise_names_a_state(store):
    with pytest.raises(ipi.ModelError, match=r"monotone=\{'wealth': 'hours'\} is broken at state \d+"):
        ipi.solve(household(60, monotone={"wealth": "hours"}, store=store))


@pytest.mark.parametrize(
    ("promise", "message"),
    [
        ({"wealth": "spent"}, "an axis of the actions, not 'spent': they are saved, hours"),
        ({"saved": "wealth"}, "name of an axis, not 'saved': they are wealth, wage"),
        ({"wealth": "saved", "wage": "hours"}, "one axis of the states to one of the actions"),
        ({}, "one axis of the states to one of the actions"),
    ],
)
def test_mistakes_in_the_keyword(promise, message):
    with pytest.raises(ipi.ModelError, match=message):
        household(5, monotone=promise)
