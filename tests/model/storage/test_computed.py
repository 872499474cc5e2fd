"""``store=False``."""

import signal
import sys
import time
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import ipi_petsc as ipi
from compact_models import compact
from ipi_petsc import gallery
from processes import start, wait_for
from reference import assert_close, optimal_value


def chooser(n, costs=lambda s, a: (s - a) ** 2 + 1.0, after=lambda s, a: a, **keywords):
    """Any state can be chosen as the next."""
    return ipi.MDP.from_post_decision(after, ipi.kron(n), costs, 0.5, n_actions=n, **{"store": False, **keywords})


def test_only_the_policys_pairs_are_kept():
    ipi.solve(chooser(5))
    tracemalloc.start()
    solution = ipi.solve(chooser(3000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.policy.tolist() == list(range(3000)) and peak < 3000**2


def test_rows_that_lack_something_end_the_process():
    after, rows, costs = compact(0)
    expected, keywords = [*optimal_value(rows[after], costs, 0.5), 0], {"substochastic": True, "store": False}
    for mdp in (
        ipi.MDP.from_post_decision(after, rows / 2, costs, 1, **keywords),
        ipi.MDP.from_function(9, 4, lambda s, a: (rows[after[s, a]] / 2, range(9)), costs.item, 1, **keywords),
    ):
        assert_close(ipi.solve(mdp).value, expected)


def test_reachable_states():
    def actions(queue):
        return (0.2, 0.4, 0.6)[: 1 + (queue > 0) + (queue % 2)]

    def walk(queue, speed):
        return (0.3, speed, 0.7 - speed), (min(queue + 1, 1500), max(queue - 1, 0), queue)

    stored, computed = (
        ipi.solve(ipi.MDP.from_reachable([0], actions, walk, lambda q, speed: q + 9 * speed, 0.99, store=store))
        for store in (True, False)
    )
    np.testing.assert_allclose(computed.value, stored.value, 1e-8)
    assert computed.labelled_policy() == stored.labelled_policy()


def test_functions_may_write_to_their_arguments_and_take_coordinates():
    def costs(s, a):
        s -= a
        a[:] = -1
        return s**2 + 1.0

    assert ipi.solve(chooser(50, costs)).policy.tolist() == list(range(50))
    space = {"state_space": {"x": np.arange(50) / 2}, "coordinates": True}
    halves = chooser(50, lambda s, a: (s - a) ** 2 + 0.01 * a, **space)
    numbered = chooser(50, lambda s, a: (s / 2 - a) ** 2 + 0.01 * a)
    assert list(ipi.solve(halves).policy) == list(ipi.solve(numbered).policy)


def at_one_pair(number, otherwise):
    return lambda s, a: np.where((s == 777) & (a == 5), number, otherwise)


FAULTS = [
    ({"costs": at_one_pair(np.nan, 1.0)}, "state 777, action 5: the cost is NaN"),
    ({"costs": at_one_pair(-np.inf, 1.0)}, "state 777, action 5: the cost is -inf"),
    ({"after": at_one_pair(1000, 0)}, "state 777, action 5: after is 1000, out of range"),
    ({"after": at_one_pair(-1, 0)}, "state 777, action 5: after is -1"),
    ({"after": at_one_pair(0.5, 0)}, "must be whole numbers"),
    ({"costs": lambda s, a: np.ones(9)[9 * (s == 777)]}, r"states 7\d\d to 7\d\d: a callback raised IndexError"),
]


@pytest.mark.parametrize(("functions", "message"), FAULTS)
def test_a_fault_is_found_in_the_pass_that_meets_it(functions, message):
    with pytest.raises(ipi.ModelError, match=message):
        ipi.solve(chooser(1000, **functions))


@pytest.mark.parametrize(
    ("chance", "following", "message"),
    [(0.5, 0, "the probabilities sum to 0.5"), (np.nan, 0, "NaN"), (1.0, 10**4, "out of range")],
)
def test_rows_are_checked_as_stored_ones_are(chance, following, message):
    def rows(s, a):
        return at_one_pair(chance, 1.0)(s, a)[:, None], at_one_pair(following, 0)(s, a)[:, None]

    with pytest.raises(ipi.ModelError, match=f"state 777, action 5: .*{message}"):
        ipi.solve(ipi.MDP.from_function(10**4, 9, rows, lambda s, a: a, 0.5, vectorized=True, store=False))


def test_functions_must_repeat_their_answers():
    rng = np.random.default_rng(0)
    with pytest.raises(ipi.ModelError, match="a second call gave another answer"):
        chooser(9, lambda s, a: rng.random(len(s)))
    with pytest.raises(ipi.ModelError, match="store must be True or False"):
        chooser(9, store="no")


def test_a_refusal_for_memory_names_the_option():
    def stay(s, a):
        return np.ones((len(s), 1)), s[:, None]

    for build in (
        lambda: chooser(10**6, store=True),
        lambda: ipi.MDP.from_post_decision(lambda s, a: a, sp.eye(10**6), np.add, 0.5, n_actions=10**6),
        lambda: ipi.MDP.from_function(10**7, 10**4, stay, np.add, 0.5, vectorized=True),
    ):
        with pytest.raises(ipi.ModelError, match="GiB.*store=False"):
            build()


def test_what_needs_all_pairs_refuses_with_the_figure():
    mdp = gallery.growth(200_000)
    for use in (mdp.to_pairs, lambda: mdp.save("m.npz"), lambda: ipi.solve(mdp, criterion="max_reach", target=[0])):
        with pytest.raises(ipi.InputError, match=r"writing out the pairs of 1,000,000 states.* [\d,.]+ GiB"):
            use()


@pytest.mark.parametrize("question", [{}, {"method": "vi"}, {"criterion": "average"}, {"horizon": 2}])
def test_a_long_pass_obeys_the_time_limit(question):
    """One pass would take ten minutes."""
    mdp, began = chooser(300_000), time.perf_counter()
    with pytest.warns(ipi.ConvergenceWarning):
        solution = ipi.solve(mdp, time_limit=0.1, **question)
    assert solution.status == "time_limit" and solution.error_bound == np.inf and time.perf_counter() - began < 60


@pytest.mark.slow
def test_a_long_pass_shows_progress_and_obeys_ctrl_c():
    program = """if True:
        import sys, ipi_petsc as ipi
        sys.stderr = sys.stdout
        P, cost = ipi.kron(300_000), lambda s, a: abs(s - a)
        mdp = ipi.MDP.from_post_decision(lambda s, a: a, P, cost, 0.5, n_actions=300_000, store=False, progress=True)
        try:
            print(ipi.solve(mdp).status)
        except KeyboardInterrupt as interrupt:
            print(interrupt.solution.status)
    """
    with start([sys.executable, "-u", "-c", program]) as process:
        wait_for(process, "going through the pairs")
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate(timeout=60)[0]


def test_new_costs_cannot_make_an_action_available():
    mdp = chooser(9, lambda s, a: np.where(a <= s, 1.0, np.inf))
    with pytest.warns(ipi.InputWarning, match="state 0, action 1: .* stays unavailable"):
        assert list(ipi.solve(mdp.with_rewards(lambda s, a: a)).policy) == list(range(9))
    with pytest.raises(ipi.ModelError, match=r"state 0, action 1: .* must be \+inf"):
        mdp.with_costs(np.ones((9, 9)))
