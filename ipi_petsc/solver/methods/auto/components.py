"""Solving a model component by component, where it has many. It takes one process.

This is topological value iteration, with exact solves for the small components: P. Dai, Mausam, D. S. Weld and J.
Goldsmith, Journal of Artificial Intelligence Research 42, 2011.
"""

from collections.abc import Callable

import numpy as np

from ipi_petsc.graph.components import Components, has_large_own_component
from ipi_petsc.graph.decomposition import Decomposer, Descent, Part, can_decompose
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.ledger import log_event
from ipi_petsc.solver.linear.ordering import survey_reach
from ipi_petsc.solver.outer.subproblem import Subproblem

_FEWEST_STATES = 1000  # on fewer, the steps of the whole model take no longer
_MOST_ENTRIES_PER_STATE = 64  # on more, action elimination saves more than the search for components could
# A component with more than this share of the states is left where it is: its copy would not fit the memory budget.
# Without a discount, the solve holds a reduced copy of the model anyway.
_GIANT = 0.5
_GIANT_IF_SPARSE = 0.75
_GIANT_IF_UNDISCOUNTED = 0.9
_SPARSE = 12
# Where moves cross such a share of many states the search misses the cache, and a sizeable component tends to be all.
_SCATTERED, _MANY_STATES = 0.2, 50_000
_GIANT_IF_SCATTERED = 0.1
_MOST_HANDED_OVER = 30  # then the set-ups of PETSc cost more than solving the rest as one
_MOST_GHOSTS = 0.5  # for each state; with more, the ranks' own states say little of the whole graph


def components_worth_solving(model: Model, decomposer: Decomposer) -> Components | None:
    if model.comm.size > 1 or not can_decompose(model):
        return None
    n = model.n_states
    entries = model.size().entries
    if not _is_worth_a_search(n, entries):
        return None
    pairs = model.pairs.listed()
    most = _most_copied(model) if model.discount < 1 else n  # a proof needs them whatever their size
    if most < n and n >= _MANY_STATES and survey_reach(model, pairs.first_pairs()).stride > _SCATTERED * n:
        most = int(_GIANT_IF_SCATTERED * n)
    with log_event("MDPComponents"):
        found = decomposer.components(pairs, most)
    return found if found and found.sizes.max() <= most else None


def _most_copied(model: Model) -> int:
    if_sparse = _GIANT_IF_SPARSE if model.discount < 1 else _GIANT_IF_UNDISCOUNTED
    return int(model.n_states * (if_sparse if model.size().entries <= _SPARSE * model.n_states else _GIANT))


def seems_to_have_components(model: Model) -> bool:
    """Of a model on several ranks, by a search of each rank's own states. Collective."""
    layout = model.layout
    if not can_decompose(model) or not _is_worth_a_search(model.n_states, model.size().entries):
        return False
    if model.comm.sum(len(layout.ghosts))[0] > _MOST_GHOSTS * model.n_states:
        return False
    large = int(_GIANT * len(layout.owned)) + 1
    return not model.comm.any(has_large_own_component(*model.pairs.listed().edges(), layout, large))


def _is_worth_a_search(n_states: int, entries: int) -> bool:
    return n_states >= _FEWEST_STATES and entries <= _MOST_ENTRIES_PER_STATE * n_states


def solve_in_turn(
    subproblem: Subproblem, found: Components, solve_large: Callable[[Part], tuple[np.ndarray, np.ndarray]]
) -> int | None:
    """``solve_large`` gives the value and the policy of a component that is too hard. Return how many it got.

    Return None at a component that is both too hard and too large to copy. The model must then be solved whole.
    """
    iterate, handed_over = subproblem.iterate, 0
    most = _most_copied(subproblem.model)
    subproblem.proper.adopt()
    descent = Descent(iterate.pairs.listed(), subproblem.model.discount, found, iterate.value, iterate.policy)
    while not descent.is_done and handed_over < _MOST_HANDED_OVER and not subproblem.stop.poll():
        with log_event("MDPEliminate"):
            members = descent.advance(most)
        if members is None:
            continue
        if len(members) > most:
            return None
        part = descent.part(np.sort(members))
        value, policy = solve_large(part)
        iterate.set_value(value[:-1], part.members)
        iterate.set_policy((policy + part.pair_shifts)[:-1], part.members)
        handed_over += 1
    if descent.is_done and not handed_over and not descent.has_swept:  # each component's policy was evaluated
        subproblem.proper.confirm(is_optimal=True)
    return handed_over
