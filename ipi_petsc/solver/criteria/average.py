"""The least average cost a step: the gain of each state, and a bias."""

import dataclasses
import functools

import numpy as np

from ipi_petsc.graph.end_components import EndComponents, end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.kernels import bellman
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.gains import Gains, gains_of_components, gains_within
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.criteria.settling import Settling
from ipi_petsc.solver.outer.referee import Ending
from ipi_petsc.solver.outer.tolerance import Tolerance
from ipi_petsc.solver.run import Run


def solve_average(run: Run) -> Answer:
    """The bounds on the gain hold for any model, and meet if all states have one gain. Else the graph is needed."""
    mdp, start = run.mdp, run.start()
    start = None if start is None else mdp.signed(start)

    @functools.cache
    def structure() -> tuple[Graph, EndComponents]:
        graph = Graph(mdp.whole_rows())
        return graph, end_components(graph, graph.all_pairs())

    def shown(value: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mdp.signed(value), mdp.rows.actions[policy].astype(np.int64)

    def has_parts() -> bool:
        found = structure()[1]
        return found.number > 1 or bool((found.labels < 0).any())

    labels = np.zeros(len(mdp.owned_states), np.int64)
    gains = gains_within(run, mdp, labels, 1, start, shown, gives_up=has_parts)
    if gains.ending.status in ("stalled", "precision") and has_parts():
        return _by_components(run, *structure(), mdp.team.concatenate(gains.bias))
    low, high = gains.low[labels], gains.high[labels]
    return _answer(run, *shown(gains.bias, gains.policy), low, high, gains.ending)


def _answer(
    run: Run, bias: np.ndarray, actions: np.ndarray, low: np.ndarray, high: np.ndarray, ending: Ending
) -> Answer:
    """``low`` and ``high`` bound the gains of this rank's states, in costs."""
    mdp = run.mdp
    bounds = mdp.signed(np.stack([high, low] if mdp.maximize else [low, high]))
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(bounds[0] / 2 + bounds[1] / 2, posinf=0, neginf=0)
    error = mdp.team.max(np.max(np.maximum(bounds[1] - gain, gain - bounds[0]), initial=0.0))[0]
    if run.checkpoints and ending.status == "converged":
        run.checkpoints.write(bias)
    return Answer(
        bias, actions, ending, error, error, run.settings.atol or error, more={"gain": gain, "gain_bounds": bounds}
    )


def _by_components(run: Run, graph: Graph, found: EndComponents, start: np.ndarray) -> Answer:
    """Solve each end component for its gain, choose among them, and then find the best way there."""
    mdp, rows = run.mdp, graph.rows
    own, everywhere = slice(mdp.owned_states.start, mdp.owned_states.stop), np.ones(graph.n_states, bool)

    def shown(value: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mdp.signed(value[own]), rows.actions[policy[own]].astype(np.int64)

    gains = gains_of_components(run, graph, found, start, shown)
    settled, spread = _told_apart(gains)
    nothing, helper = np.zeros(graph.n_states), run.helper()
    choice = Problem(graph, 0 * rows.costs, 1.0, everywhere, graph.all_pairs(), nothing, gains.policy, found, settled)
    reduction = Reduction(choice, mdp)
    outcome, errors = Settling(helper, reduction, Tolerance(None, None)).solve()
    gain, policy = reduction.lift(outcome.value, outcome.policy)
    low, high = (gain - errors - spread)[own], (gain + errors + spread)[own]
    for ending in (gains.ending, outcome.ending):
        if ending.status != "converged":
            return _answer(run, *shown(gains.bias, policy), low, high, ending)

    def ahead(value: np.ndarray) -> np.ndarray:
        expected = np.empty(len(rows.row_start) - 1)
        bellman.row_values(*rows.csr, 1.0, value, None, expected)
        return expected[rows.row_of] if rows.are_shared else expected

    # Among the pairs that keep the gain, the total of cost less gain until a component that is worth staying in.
    doubt = errors + (rows.longest_row + 2) * EPS * np.abs(gain)
    keeps_gain = ahead(gain - doubt) <= (gain + doubt)[graph.state_of]
    keeps_gain[policy] = True
    is_left = found.of_pairs(graph, graph.pairs_of(np.append(settled, 0)[found.labels] > gain + doubt))
    homes = found.only(graph, ~is_left)
    bias = np.where(homes.labels >= 0, gains.bias, 0.0)
    costs = rows.costs + ahead(bias) - (gain + bias)[graph.state_of]
    ranks = graph.ranks(homes.labels >= 0, keeps_gain)
    way = dataclasses.replace(
        choice, costs=costs, allowed=keeps_gain, merged=homes, stop_costs=np.zeros(homes.number), ranks=ranks
    )
    reduction = Reduction(way, mdp)

    def lifted(own_value: np.ndarray, own_policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets, pairs = reduction.lift(own_value, own_policy)
        return shown(bias + offsets, np.where(homes.labels >= 0, gains.policy, pairs))

    outcome = run.stage(
        reduction.model, Tolerance(run.settings.atol, run.settings.rtol), None, lifted, reduction.proper
    )
    ending = gains.ending if outcome.converged else outcome.ending
    return _answer(run, *lifted(outcome.value, outcome.policy), low, high, ending)


def _told_apart(gains: Gains) -> tuple[np.ndarray, float]:
    """One gain for all the components whose bounds overlap, and the most by which that is off."""
    order = np.argsort(gains.low)
    low, high = gains.low[order], np.maximum.accumulate(gains.high[order])
    firsts = np.flatnonzero(np.append(True, low[1:] > high[:-1]))
    lasts, settled = np.append(firsts[1:], len(order)) - 1, np.empty(len(order))
    settled[order] = np.repeat((low[firsts] + high[lasts]) / 2, lasts - firsts + 1)
    return settled, float(np.maximum(gains.high - settled, settled - gains.low).max())
