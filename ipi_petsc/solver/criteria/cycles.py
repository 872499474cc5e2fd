"""The end components in which a policy can gain for ever, or go round without gain or loss."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.graph.end_components import EndComponents, end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.solver.criteria.gains import gains_of_components
from ipi_petsc.solver.run import Run

BALANCED = 1e-12  # an average within this share of its scale counts as 0


class Cycles(NamedTuple):
    gaining: np.ndarray  # states from which ``policy`` has a negative average cost, without leaving them
    balanced: np.ndarray  # states on cycles whose costs cancel
    costs: np.ndarray  # less the differences of ``potential``, which makes those cycles free
    potential: np.ndarray


def survey_cycles(run: Run, graph: Graph, allowed: np.ndarray, policy: np.ndarray) -> Cycles:
    """Sets ``policy`` where it gains."""
    costs, n = graph.rows.costs, graph.n_states
    cycles, is_negative = Cycles(np.zeros(n, bool), np.zeros(n, bool), costs, np.zeros(n)), (costs < 0) & allowed
    if not is_negative.any():
        return cycles
    found = end_components(graph, allowed)
    if not (is_negative & found.inside).any():
        return cycles
    # Where nothing is paid and something is gained, the graph tells.
    unpaid = end_components(graph, found.inside & (costs <= 0))
    gains = is_negative & unpaid.inside
    graph.choose(gains, policy)
    graph.descend(graph.depths(graph.states_with(gains), unpaid.inside), unpaid.inside, policy)
    cycles.gaining[:] = unpaid.states(unpaid.of_pairs(graph, gains))
    mixed = found.only(graph, found.of_pairs(graph, is_negative) & ~found.of_pairs(graph, gains))
    return _with_mixed(run, graph, mixed, cycles, policy) if mixed.number else cycles


def _with_mixed(run: Run, graph: Graph, mixed: EndComponents, cycles: Cycles, policy: np.ndarray) -> Cycles:
    rows = graph.rows
    gains = gains_of_components(run.helper(), graph, mixed, None, None, BALANCED)
    run.stop.check()
    sizes = gains.scales
    is_gaining = gains.high < -BALANCED * sizes
    is_level = ~is_gaining & (gains.low <= BALANCED * sizes)
    if gains.ending.status != "converged" and is_level.any():
        state = run.mdp.spec.state_name(int(mixed.states(is_level).argmax()))
        raise ModelError(f"double precision cannot tell whether the cycles through {state} gain or lose on average")
    cycles.gaining[mixed.states(is_gaining)] = True
    policy[mixed.states(is_gaining)] = gains.policy[mixed.states(is_gaining)]

    def shaped(potential: np.ndarray) -> np.ndarray:
        return rows.costs + graph.expected(potential, np.arange(len(rows.costs))) - potential[graph.state_of]

    slack = np.append(4 * (gains.high - gains.low) + 4 * BALANCED * sizes, 0)[mixed.labels][graph.state_of]
    level = mixed.only(graph, is_level)
    tight = end_components(graph, level.inside & (shaped(gains.bias) <= slack))
    balanced = tight.states(tight.of_pairs(graph, rows.costs != 0))
    if not balanced.any():
        return cycles
    is_shaped = level.states(level.of_pairs(graph, graph.pairs_of(balanced)))
    potential = np.where(is_shaped, gains.bias, 0.0)
    costs = shaped(potential)
    costs[level.inside & graph.pairs_of(is_shaped) & (costs <= slack)] = 0.0
    costs[tight.inside & graph.pairs_of(is_shaped)] = 0.0
    return Cycles(cycles.gaining, balanced, costs, potential)
