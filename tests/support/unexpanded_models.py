"""One family of models in every form that is not written out, and checks of a form against its expansion."""

import pickle

import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi
from reference import assert_close

# From each form's name to its constructor and its keywords.
FORMS = {
    "kron": ("kron", {}),
    "kron monotone": ("kron", {"monotone": "level"}),
    "computed kron": ("kron", {"store": False}),
    "computed monotone": ("kron", {"store": False, "monotone": "level"}),
    "computed matrix": ("matrix", {"store": False}),
    "shared monotone": ("matrix", {"monotone": "level"}),
    "computed rows": ("rows", {"store": False}),
    "stored monotone": ("rows", {"monotone": "level"}),
    "computed scalars": ("scalars", {"store": False, "monotone": "level"}),
}


class Plant:
    """It moves its level by at most ``reach``, at a convex cost, so that the best level is monotone for any V."""

    def __init__(self, seed, levels=7, shocks=3, reach=2, discount=0.9, density=0.6):
        rng = np.random.default_rng(seed)
        self.levels, self.shocks, self.reach, self.discount = levels, shocks, reach, discount
        chain = rng.random((shocks, shocks)) * (rng.random((shocks, shocks)) < density)
        chain += 0.2 * (np.eye(shocks) + np.roll(np.eye(shocks), 1, axis=1))
        self.chain = chain / chain.sum(axis=1, keepdims=True)
        wanted = rng.random(shocks) * levels
        self.running = 0.1 + rng.random((levels, shocks)) + np.abs(np.arange(levels)[:, None] - wanted) / levels
        self.matrix = sp.kron(sp.identity(levels), sp.csr_matrix(self.chain), "csr")

    def after(self, state, action):
        return action * self.shocks + state % self.shocks

    def costs(self, state, action):
        move = action - state // self.shocks
        return np.where(np.abs(move) <= self.reach, self.running.ravel()[state] + (move / self.reach) ** 2, np.inf)

    def rows(self, state, action):
        return self.chain[state % self.shocks], np.asarray(action)[..., None] * self.shocks + np.arange(self.shocks)

    def build(self, form, **more):
        kind, keywords = FORMS[form]
        keywords = {"state_space": {"level": self.levels, "shock": self.shocks}, **keywords, **more}
        if kind in ("rows", "scalars"):
            arguments = None, self.levels, self.rows, self.costs, self.discount
            return ipi.MDP.from_function(*arguments, vectorized=kind == "rows", **keywords)
        P = ipi.kron(self.levels, self.chain) if kind == "kron" else self.matrix
        return ipi.MDP.from_post_decision(self.after, P, self.costs, self.discount, n_actions=self.levels, **keywords)

    def expansion(self):
        states = np.repeat(np.arange(self.levels * self.shocks), 2 * self.reach + 1)
        actions = states // self.shocks + np.resize(np.arange(-self.reach, self.reach + 1), len(states))
        states, actions = (numbers[(actions >= 0) & (actions < self.levels)] for numbers in (states, actions))
        P, space = self.matrix[self.after(states, actions)], {"level": self.levels, "shock": self.shocks}
        return ipi.MDP.from_pairs(states, actions, P, self.costs(states, actions), self.discount, state_space=space)


QUESTIONS = (
    {"criterion": "average"},
    {"horizon": 4},
    {"target": [2]},
    {"criterion": "max_reach", "target": [1], "avoid": [4, 6]},
    {"criterion": "min_reach", "target": [1, 5]},
)


def check_questions(plant, form, methods=({},), questions=QUESTIONS):
    mdp, twin = plant.build(form), plant.expansion()
    expected = ipi.solve(twin, rtol=1e-11)
    is_searched_in_full = mdp.n_states * mdp.n_actions < 5e7
    rests_on = None if is_searched_in_full else FORMS[form][1].get("monotone")
    for settings in methods:
        solution = ipi.solve(mdp, **settings)
        assert solution.converged and solution.monotone == rests_on, settings
        assert np.abs(solution.value - expected.value).max() <= solution.error_bound + expected.error_bound, settings
        np.testing.assert_allclose(solution.value, expected.value, 1e-7, err_msg=str(settings))
        assert_close(ipi.evaluate_policy(twin, solution.policy).value, expected.value, 1e-7)
    for question in questions:
        ours, theirs = (ipi.solve(model.with_discount(1), **question) for model in (mdp, twin))
        part = "value" if ours.gain is None else "gain"
        assert ours.converged, question
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), 1e-7, err_msg=str(question))


def check_uses(plant, form):
    results, n = [], plant.levels * plant.shocks
    rough, stay = np.random.default_rng(0).random(n), np.arange(n) // plant.shocks

    def other_costs(state, action):  # whose best actions are not monotone
        return np.where(plant.costs(state, action) < np.inf, 2 + np.sin(7.0 * state * action), np.inf)

    for mdp in (plant.build(form), plant.expansion()):
        solution = ipi.solve(mdp, rtol=1e-11)
        errors, bounds = np.abs(rough - solution.value), ipi.error_bounds(mdp, rough)
        assert (errors <= bounds).all() and (bounds < 3 * errors).all()
        runs = ipi.simulate(mdp, solution, start=3, steps=30, runs=3, seed=1)
        mixed = (np.eye(plant.levels)[stay] + np.eye(plant.levels)[solution.policy]) / 2
        results.append(
            {
                "count": np.array(mdp.count()[0]),
                "bellman": ipi.bellman(mdp, rough),
                "greedy": ipi.greedy_policy(mdp, rough),
                "evaluation": ipi.evaluate_policy(mdp, stay).value,
                "mixed evaluation": ipi.evaluate_policy(mdp, mixed).value,
                "gain of a policy": ipi.evaluate_policy(mdp, stay, criterion="average").gain,
                "chain": ipi.policy_chain(mdp, stay)[0].toarray(),
                "runs": runs.states,
                "shares": ipi.stationary_distribution(mdp, solution, start=0),
                "runner-up": solution.to_frame(runner_up=True).loss.to_numpy(),
                "new function": ipi.solve(mdp.with_costs(other_costs)).value,
                "new table": ipi.solve(mdp.with_rewards(rough)).value,
                "new list": ipi.solve(mdp.with_costs(np.sqrt(mdp.to_pairs()[3]))).value,
                "warm start": ipi.solve(mdp.with_discount(0.95), initial_value=solution.value).value,
                "terminal value": ipi.solve(mdp, horizon=3, terminal_value=10 * rough).value,
                "pairs": mdp.to_pairs()[2].toarray(),
            }
        )
    for name, expected in results[1].items():
        np.testing.assert_allclose(results[0][name], expected, 1e-7, 1e-12, err_msg=name)


def check_storing(plant, form):
    mdp, expected = plant.build(form), ipi.solve(plant.expansion()).value
    for name in ("m.npz", "m.csv"):
        mdp.save(name)
        assert_close(ipi.solve(ipi.load(name, discount=plant.discount)).value, expected, 1e-7)
    assert_close(ipi.solve(pickle.loads(pickle.dumps(mdp))).value, expected, 1e-7)
    first = ipi.solve(mdp, "vi", checkpoint="c.npz", atol=1e-9)
    assert first.iterations and not ipi.solve(plant.build(form), "vi", resume="c.npz", atol=1e-8).iterations
    first.save("s.npz")
    assert ipi.load_solution("s.npz").stats() == first.stats()
