"""The least average cost of staying in each end component of a model."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.graph.end_components import EndComponents
from ipi_petsc.graph.reach import Graph
from ipi_petsc.model.model import Model
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.gains import Gains, GainSearch
from ipi_petsc.solver.criteria.reduction import Problem, Reduction
from ipi_petsc.solver.run import Lift, Run

_PROHIBITIVE_COST = 1e200


class _Components(NamedTuple):
    """A model in which no pair leaves a component. The arrays are this rank's part of it."""

    model: Model
    labels: np.ndarray
    start: np.ndarray | None
    lift: Lift  # to the bias and the policy of the whole original


def gains_of_components(
    run: Run, graph: Graph, found: EndComponents, start: np.ndarray | None, show: Lift | None, rtol: float | None = None
) -> Gains:
    """Here the arrays, also those that ``show`` gets, are of the whole model. Collective."""
    is_closed = np.array_equal(found.inside, graph.pairs_of(found.labels >= 0))
    is_most = 2 * found.inside.sum() > len(found.inside)
    model, labels, start, lift = (_in_place if is_closed and is_most else _copied)(run.model, graph, found, start)
    shown = (lambda value, pairs: show(*lift(value, pairs))) if show else None
    gains = GainSearch(run, model, Classes(model.comm, labels, found.number), shown, rtol).solve(start)
    gains.bias, gains.policy = lift(gains.bias, gains.policy)
    return gains


def _in_place(model: Model, graph: Graph, found: EndComponents, start: np.ndarray | None) -> _Components:
    """The model itself serves. The states outside the components keep to one free pair, and so disturb nothing."""
    labels = found.labels[model.own]
    pairs = model.pairs.listed()
    costs = model.pairs.listed().costs.copy()
    costs[pairs.at_pairs(labels < 0)] = _PROHIBITIVE_COST
    costs[pairs.first_pairs()[labels < 0]] = 0.0
    pairs_before = graph.pairs.pairs_before(model.owned.start)

    def lift(bias: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole_bias = np.where(found.labels >= 0, model.comm.concatenate(bias), 0.0)
        return whole_bias, model.comm.concatenate(policy + pairs_before)

    return _Components(model.with_own_costs(costs), labels, None if start is None else start[model.own], lift)


def _copied(model: Model, graph: Graph, found: EndComponents, start: np.ndarray | None) -> _Components:
    # Any discount below 1 will do: it gives the end, which nothing reaches, a row of its own.
    rows = graph.pairs
    nothing = np.zeros(graph.n_states)
    problem = Problem(graph, rows.costs, 0.5, found.labels >= 0, found.inside, nothing, rows.first_pairs())
    reduction = Reduction(problem, model.comm)
    labels = reduction.lower(found.labels + 1.0).astype(np.int64) - 1  # so that the end gets -1
    return _Components(reduction.model, labels, None if start is None else reduction.lower(start), reduction.lift)
