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
from ipi_petsc.solver.outer.subproblem import Subproblem

_FEWEST_STATES = 1000  # on fewer, the steps of the whole model take no longer
_MOST_ENTRIES_PER_STATE = 64  # on more, action elimination saves more than the search for components could
# A component with more than this share of the states is left where it is: its copy would not fit the memory budget.
# Without a discount, the solve holds a reduced copy of the model anyway.
_GIANT = 0.5
_GIANT_IF_SPARSE = 0.75
_GIANT_IF_UNDISCOUNTED = 0.9
_SPARSE = 12
_MOST_HANDED_OVER = 30  # then the set-ups of PETSc cost more than solving the rest as one
_MOST_GHOSTS = 0.5  # for each state; with more, the ranks' own states say little of the whole graph


def components_worth_solving(model: Model, decomposer: Decomposer) -> Components | None:
    if model.comm.size > 1 or not can_decompose(model):
        return None
    n = model.n_states
    entries = model.size().entries
    if not _is_worth_a_search(n, entries):
        return None
    if_sparse = _GIANT_IF_SPARSE if model.discount < 1 else _GIANT_IF_UNDISCOUNTED
    most = int(n * (if_sparse if entries <= _SPARSE * n else _GIANT))
    with log_event("MDPComponents"):  # a proof needs them whatever their size
        found = decomposer.components(model.pairs.listed(), most if model.discount < 1 else n)
    return found if found and found.sizes.max() <= most else None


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
) -> int:
    """``solve_large`` gives the value and the policy of a component that is too hard. Return how many it got."""
    iterate, handed_over = subproblem.iterate, 0
    subproblem.proper.adopt()
    descent = Descent(iterate.pairs.listed(), subproblem.model.discount, found, iterate.value, iterate.policy)
    while not descent.is_done and handed_over < _MOST_HANDED_OVER and not subproblem.stop.poll():
        with log_event("MDPEliminate"):
            part = descent.advance()
        if part is not None:
            value, policy = solve_large(part)
            iterate.set_value(value[:-1], part.members)
            iterate.set_policy((policy + part.pair_shifts)[:-1], part.members)
            handed_over += 1
    if descent.is_done and not handed_over:  # each component's policy was evaluated
        subproblem.proper.confirm(is_optimal=True)
    return handed_over
