"""However a model is ordered, labelled or stored, an argument gives the same answer by label, or says why not."""

import itertools
import warnings
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from reference import optimal_value

N, M, DISCOUNT = 6, 3, 0.9


STATE_NAMES = {
    "text": ["new", "é b", "worn", "-x", "s10", "s2"],
    "from 1": [1, 2, 3, 4, 5, 6],
    "shuffled numbers": [2, 1, 0, 5, 4, 3],
    "falling": [5, 4, 3, 2, 1, 0],
    "negative": [-2, -1, 0, 1, 2, 3],
    "digits": ["3", "1", "4", "5", "9", "2"],
    "floats": [0.0, 0.1, 0.1 + 0.2, 1.0, 2.5, 4.0],
    "tuples": list(itertools.product([1, 0], ["a", "b", "c"])),
    "one axis": {"herd": [0, 2, 4, 6, 8, 10]},
    "one falling axis": {"herd": [5, 4, 3, 2, 1, 0]},
    "one float axis": {"x": np.linspace(0, 1, 6)},
    "two axes": {"stock": [0, 1], "price": [0, 1, 2]},
    "mixed axes": {"x": [0.5, 1.5], "weather": ["dry", "wet", "icy"]},
}


ACTION_NAMES = {"text": ["stay", "go", "mend"], "from 1": [1, 2, 3], "shuffled": [2, 0, 1], "floats": [0.0, 0.5, 2.0]}


# These read as numbers too, so some forms must warn. So do whole actions, which a table keeps as their numbers.
AMBIGUOUS = {"shuffled numbers", "falling", "one axis", "one falling axis"}


@dataclass
class Truth:
    P: np.ndarray
    costs: np.ndarray
    states: list
    actions: list
    axes: dict | None

    def model(self, rng=None):
        """Perhaps with its states and actions, or its axes and their points, in another order."""
        states, actions = (np.arange(k) if rng is None else rng.permutation(k) for k in (N, M))
        names = {"state_labels": [self.states[s] for s in states]}
        if self.axes:
            axes = self.axes if rng is None else {name: rng.permutation(self.axes[name]) for name in [*self.axes][::-1]}
            points = (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))
            states = [self.states.index(bare(tuple(point[name] for name in self.axes))) for point in points]
            names = {"state_space": axes}
        P, costs = self.P[np.ix_(states, actions, states)], self.costs[np.ix_(states, actions)]
        return ipi.MDP(P, costs, DISCOUNT, action_labels=[self.actions[a] for a in actions], **names)

    def series(self, values, rng, dtype=None, name=None):
        """In any order, but not that of the numbers: pandas would make that a RangeIndex."""
        is_tuple = isinstance(self.states[0], tuple)
        index = pd.MultiIndex.from_tuples(self.states) if is_tuple else pd.Index(np.array(self.states))
        index = index.set_names(list(self.axes)) if self.axes else index
        return (
            pd.Series(list(values), index, name=name).astype(dtype or np.asarray(values).dtype).iloc[rng.permutation(N)]
        )

    def text(self, state):
        point = self.states[state] if len(self.axes or ()) > 1 else (self.states[state],)
        return ",".join(map("{}={}".format, self.axes, point)) if self.axes else str(self.states[state])


def bare(point):
    return point if len(point) > 1 else point[0]


def truth_of(rng, states, actions):
    axes = states if isinstance(states, dict) else None
    if axes:  # a plain tuple could only follow the order of the axes
        states = [bare(namedtuple("Point", axes)(*point)) for point in itertools.product(*axes.values())]
    return Truth(rng.dirichlet(np.ones(N), (N, M)), rng.random((N, M)), states, actions, axes)


def copies_of(mdp):
    """Each with whether its format keeps the labels, and whether it keeps the axes."""
    yield mdp, True, True
    for name in ("m.npz", "m.csv", "m.umb"):
        mdp.save(name)
    mdp.save("P.bin", costs="g.bin")
    yield ipi.load("m.npz"), True, True
    yield ipi.load("m.umb"), False, False
    yield ipi.load("P.bin", "g.bin", DISCOUNT), False, False
    try:
        yield ipi.load("m.csv", discount=DISCOUNT), True, False
    except ipi.FormatError:  # ids that are negative or have gaps
        yield ipi.load("m.csv", discount=DISCOUNT, ids_are_names=True), True, False


def policies(truth, solution, rng):
    chosen = [truth.actions[a] for a in solution.policy]
    one_hot = pd.DataFrame({action: np.eye(M)[solution.policy, a] for a, action in enumerate(truth.actions)})
    rows = truth.series(np.arange(N), rng)
    solution.save("s.npz")
    yield from (solution, ipi.load_solution("s.npz"), solution.to_frame().iloc[::-1], solution.to_frame().reset_index())
    yield dict(zip(truth.states, chosen, strict=True))
    yield {truth.text(state): {str(action): 1} for state, action in enumerate(chosen)}
    yield one_hot.iloc[rows, ::-1].set_axis(rows.index).astype("Float64")
    for dtype in (object, "string", "string[pyarrow]", "category"):
        yield truth.series(list(map(str, chosen)), rng, dtype)


def vectors(truth, values, rng):
    yield dict(zip(truth.states, values, strict=True))
    for dtype in (float, object, "Float64", "float64[pyarrow]", "Sparse[float]", "category"):
        yield truth.series(values, rng, dtype)


def targets(truth, chosen, rng):
    mask = np.isin(np.arange(N), chosen)
    for dtype in (bool, object, "boolean", "bool[pyarrow]", "Sparse[bool]", "category"):
        yield truth.series(mask, rng, dtype)
    yield truth.series(mask, rng).to_frame()
    texts = [truth.text(state) for state in chosen]
    yield from (texts, set(texts), np.array(texts), pd.Series(texts), pd.Index(texts), pd.array(texts, "string"))
    yield " | ".join(f'"{text}"' for text in texts)


def questions(truth, rng):
    """Each is an argument, what to ask of a model with it, and the answer for each of the truth's states."""
    solution, value = ipi.solve(truth.model()), optimal_value(truth.P, truth.costs, DISCOUNT)
    for policy in policies(truth, solution, rng):
        yield policy, lambda mdp, given: ipi.policy_chain(mdp, given)[1], truth.costs[np.arange(N), solution.policy]
    for values in (solution, solution.to_frame().iloc[::-1], *vectors(truth, value, rng)):
        yield values, ipi.bellman, value
        yield values, lambda mdp, given: ipi.solve(mdp, horizon=0, terminal_value=given).value, value
    for costs in list(vectors(truth, value, rng))[1:]:
        yield costs, lambda mdp, given: ipi.bellman(mdp.with_costs(given), 0), value
    for target in targets(truth, [1, 4], rng):
        yield target, lambda mdp, given: ipi.solve(mdp, target=given, horizon=0).target, np.isin(np.arange(N), [1, 4])
    for start in (truth.text(2), *vectors(truth, np.eye(N)[2], rng)):
        yield start, first_state, np.eye(N)[2]
    yield solution, lambda mdp, given: loss_in_order_of(mdp, given, value), second_best(truth, value)


def bare_questions(truth, rng):
    """Labels that are given as bare numbers may be read as numbers, but then not in silence."""
    if not isinstance(truth.states[0], str):
        for dtype in (object, "category", *(("Int64", "int64[pyarrow]") if isinstance(truth.states[0], int) else ())):
            target = pd.Series([truth.states[1], truth.states[4]], dtype=dtype)
            yield target, lambda mdp, given: ipi.solve(mdp, target=given, horizon=0).target, np.isin(range(N), [1, 4])
        yield truth.states[2], first_state, np.eye(N)[2]
    for actions in (np.zeros(N, int), rng.integers(M, size=N)):
        policy = truth.series([truth.actions[a] for a in actions], rng)
        yield policy, lambda mdp, given: ipi.policy_chain(mdp, given)[1], truth.costs[np.arange(N), actions]


def first_state(mdp, start):
    return np.eye(N)[ipi.simulate(mdp, ipi.solve(mdp, horizon=1), start=start, steps=0).states[0, 0]]


def second_best(truth, value):
    q = np.sort(truth.costs + DISCOUNT * truth.P @ value)
    return q[:, 1] - q[:, 0]


def loss_in_order_of(mdp, solution, value):
    return solution.to_frame(runner_up=True, mdp=mdp).loss.to_numpy()[places_in_truth(mdp, value)]


def places_in_truth(mdp, value):
    """The optimal values all differ, so they tell which state is which, whatever the states are called."""
    return np.abs(ipi.solve(mdp).value[:, None] - value).argmin(axis=1)


def outcome(ask, mdp, given):
    """The answer, or what was said."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ipi.InputWarning)
            return ask(mdp, given)
    except (ipi.InputError, ipi.InputWarning) as said:
        return str(said)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "states"), list(enumerate(2 * list(STATE_NAMES))))
def test_the_same_answer_by_label_or_a_word_of_why_not(seed, states):
    rng, actions = np.random.default_rng(seed), list(ACTION_NAMES)[seed % 4]
    truth = truth_of(rng, STATE_NAMES[states], ACTION_NAMES[actions])
    value, asked = optimal_value(truth.P, truth.costs, DISCOUNT), list(questions(truth, rng))
    for mdp, has_labels, has_axes in copies_of(truth.model(rng)):
        places, is_plain = places_in_truth(mdp, value), states not in AMBIGUOUS and actions in ("text", "floats")
        must_be_right = (has_axes or (has_labels and is_plain and not truth.axes)) and "falling" not in states
        has_names = mdp.state_labels is not None or mdp.state_space is not None
        # A file without names leaves only numbers, and nothing can tell those from labels that are the same numbers.
        if not has_names and (truth.axes or not has_labels) and states not in ("text", "floats", "tuples"):
            continue
        for given, ask, expected in asked:
            found = outcome(ask, mdp, given)
            assert not (isinstance(found, str) and must_be_right), (given, found)
            assert isinstance(found, str) or np.allclose(found, expected[places]), given
        for given, ask, expected in bare_questions(truth, rng) if has_labels and has_names else ():
            found = outcome(ask, mdp, given)
            assert isinstance(found, str) or np.allclose(found, expected[places]), given


@pytest.mark.parametrize("states", list(STATE_NAMES))
def test_constructors_align_frames_by_label_and_by_point(states):
    rng = np.random.default_rng(0)
    truth = truth_of(rng, STATE_NAMES[states], ACTION_NAMES["text"])
    names = {"state_space": truth.axes} if truth.axes else {"state_labels": truth.states}
    names |= {"action_labels": truth.actions, "discount": DISCOUNT}
    rows, columns = (truth.series(np.arange(N), rng) for _ in range(2))
    costs = pd.DataFrame(truth.costs[rows], rows.index, truth.actions).iloc[:, ::-1]
    P = [pd.DataFrame(truth.P[rows, a][:, columns], rows.index, columns.index) for a in range(M)]
    after, flat = np.arange(N * M).reshape(N, M), truth.P.reshape(-1, N)
    for mdp, expected in (
        (ipi.MDP(P, costs, **names), truth.costs),
        (ipi.MDP(truth.P, costs.astype("Float64"), **names), truth.costs),
        (ipi.MDP.from_post_decision(after, flat, costs, **names), truth.costs),
        (ipi.MDP(truth.P, costs.stay, **names), truth.costs[:, [0] * M]),
        (ipi.MDP.from_pairs(*np.divmod(after.ravel(), M), flat, costs.stay, **names), truth.costs[:, [0] * M]),
    ):
        assert np.allclose(ipi.solve(mdp).value, optimal_value(truth.P, expected, DISCOUNT))
