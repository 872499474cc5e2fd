"""The end components in which a policy can gain for ever, or go round without gain or loss.

Costs are changed by the differences of a potential, which keeps the optimal policies: A. Y. Ng, D. Harada and S.
Russell, Policy invariance under reward transformations, ICML 1999.
"""

from typing import NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.graph.end_components import EndComponents, end_components
from ipi_petsc.graph.reach import Graph
from ipi_petsc.solver.criteria.component_gains import gains_of_components
from ipi_petsc.solver.run import Run

BALANCED = 1e-12  # an average within this share of its scale counts as 0


class Cycles(NamedTuple):
    gaining: np.ndarray  # states from which ``policy`` has a negative average cost, without leaving them
    balanced: np.ndarray  # states on cycles whose costs cancel
    costs: np.ndarray  # less the differences of ``potential``, which makes those cycles free
    potential: np.ndarray


def survey_cycles(run: Run, graph: Graph, allowed: np.ndarray, policy: np.ndarray) -> Cycles:
    """Sets ``policy`` where it gains."""
    costs, n = graph.pairs.costs, graph.n_states
    cycles = Cycles(np.zeros(n, bool), np.zeros(n, bool), costs, np.zeros(n))
    is_negative = (costs < 0) & allowed
    if not is_negative.any():
        return cycles
    found = end_components(graph, allowed)
    if not (is_negative & found.inside).any():
        return cycles
    # Where nothing is paid and something is gained, the graph tells.
    unpaid = end_components(graph, found.inside & (costs <= 0))
    gaining_pairs = is_negative & unpaid.inside
    graph.choose(gaining_pairs, policy)
    graph.descend(graph.depths(graph.states_with(gaining_pairs), unpaid.inside), unpaid.inside, policy)
    cycles.gaining[:] = unpaid.states(unpaid.of_pairs(graph, gaining_pairs))
    mixed = found.only(graph, found.of_pairs(graph, is_negative) & ~found.of_pairs(graph, gaining_pairs))
    return _with_mixed(run, graph, mixed, cycles, policy) if mixed.number else cycles


def _with_mixed(run: Run, graph: Graph, mixed: EndComponents, cycles: Cycles, policy: np.ndarray) -> Cycles:
    """Components with costs of both signs are judged by their least average cost."""
    gains = gains_of_components(run.helper(), graph, mixed, None, None, BALANCED)
    run.stop.check()
    is_gaining = gains.high < -BALANCED * gains.scales
    is_level = ~is_gaining & (gains.low <= BALANCED * gains.scales)
    if not gains.ending.converged and is_level.any():
        state = run.model.spec.state_name(int(mixed.states(is_level).argmax()))
        raise ModelError(f"double precision cannot tell whether the cycles through {state} gain or lose on average")
    gaining = mixed.states(is_gaining)
    cycles.gaining[gaining] = True
    policy[gaining] = gains.policy[gaining]
    slack = np.append(4 * (gains.high - gains.low) + 4 * BALANCED * gains.scales, 0)[mixed.labels][graph.state_of]
    return _with_balanced(graph, mixed.only(graph, is_level), gains.bias, slack, cycles)


def _with_balanced(graph: Graph, level: EndComponents, bias: np.ndarray, slack: np.ndarray, cycles: Cycles) -> Cycles:
    """In components of gain 0, the bias is a potential under which the cycles that attain that gain cost nothing."""
    tight = end_components(graph, level.inside & (_shaped_costs(graph, bias) <= slack))
    balanced = tight.states(tight.of_pairs(graph, graph.pairs.costs != 0))
    if not balanced.any():
        return cycles
    is_shaped = level.states(level.of_pairs(graph, graph.pairs_of(balanced)))
    potential = np.where(is_shaped, bias, 0.0)
    costs = _shaped_costs(graph, potential)
    is_free = tight.inside | (level.inside & (costs <= slack))
    costs[is_free & graph.pairs_of(is_shaped)] = 0.0
    return Cycles(cycles.gaining, balanced, costs, potential)


def _shaped_costs(graph: Graph, potential: np.ndarray) -> np.ndarray:
    rows = graph.pairs
    return rows.costs + rows.csr_rows.expected(potential, np.arange(rows.n_pairs)) - potential[graph.state_of]
