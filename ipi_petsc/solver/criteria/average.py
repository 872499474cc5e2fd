"""The least average cost a step: the gain of each state, and a bias."""

import functools

import numpy as np

from ipi_petsc.graph.end_components import EndComponents, end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.runtime.stopping import Stopped
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.gains import Gains, GainSearch, gains_of_components
from ipi_petsc.solver.criteria.multichain import Multichain
from ipi_petsc.solver.outer.stopping_rule import stopped_ending
from ipi_petsc.solver.run import Run


def solve_average(run: Run) -> Answer:
    """The bounds on the gain hold for any model, and meet if all states have one gain. Else the graph is needed."""
    mdp, start = run.mdp, run.start()
    own, classes = slice(mdp.owned_states.start, mdp.owned_states.stop), np.zeros(len(mdp.owned_states), np.int64)

    @functools.cache
    def structure() -> tuple[Graph, EndComponents]:
        graph = Graph(mdp.whole_rows(), run.stop)
        return graph, end_components(graph, graph.all_pairs())

    def shown(value: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mdp.signed(value), mdp.rows.actions[policy].astype(np.int64)

    def shown_of_whole(value: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mdp.signed(value[own]), structure()[0].rows.actions[policy[own]].astype(np.int64)

    def has_parts(policy: np.ndarray | None) -> bool:
        """On a mere hint the model is not gathered, and not searched unless the policy has several classes."""
        if policy is not None and (mdp.comm.size > 1 or _count_classes(run, policy) == 1):
            return False
        try:
            found = structure()[1]
        except Stopped:
            return True
        return found.number > 1 or bool((found.labels < 0).any())

    search = GainSearch(run, mdp, Classes(mdp.comm, classes, 1), shown)
    gains = search.solve(None if start is None else mdp.signed(start), has_parts)
    if not gains.ending.reason:
        try:
            run.stop.check()
            of_components = gains_of_components(run, *structure(), mdp.comm.concatenate(gains.bias), shown_of_whole)
            whole = Multichain(run, *structure(), of_components, shown_of_whole).solve()
            return _answer(run, whole, own, *shown_of_whole(whole.bias, whole.policy))
        except Stopped:
            gains.ending = stopped_ending(run.stop)
    return _answer(run, gains, classes, *shown(gains.bias, gains.policy))


def _count_classes(run: Run, policy: np.ndarray) -> int:
    graph = Graph(run.mdp.rows.take_one_each(policy))
    return end_components(graph, graph.all_pairs()).number


def _answer(run: Run, gains: Gains, own: np.ndarray | slice, bias: np.ndarray, actions: np.ndarray) -> Answer:
    """``own`` picks the bounds of this rank's states."""
    mdp, low, high = run.mdp, gains.low[own], gains.high[own]
    bounds = mdp.signed(np.stack([high, low] if mdp.maximize else [low, high]))
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(bounds[0] / 2 + bounds[1] / 2, posinf=0, neginf=0)
    if gains.ending.status == "converged":
        gain[(low <= 0) & (high >= 0)] = 0.0
        if run.checkpoints:
            run.checkpoints.write(bias)
    error = mdp.comm.max(np.max(np.maximum(bounds[1] - gain, gain - bounds[0]), initial=0.0))[0]
    more = {"gain": gain, "gain_bounds": bounds}
    return Answer(bias, actions, gains.ending, error, error, run.settings.atol or error, more=more)
