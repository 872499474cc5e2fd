"""A model of many components, solved from the last to the first. For one rank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.graph.components import Components, small_components
from ipi_petsc.kernels.components import DONE
from ipi_petsc.kernels.downstream import solve_components
from ipi_petsc.kernels.elimination import search_space
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.quotient import END, quotient
from ipi_petsc.runtime.petsc import log_event
from ipi_petsc.runtime.stopping import StopRequest
from ipi_petsc.solver.outer.iterate import Iterate

_FEWEST_STATES = 1000  # on fewer, the steps of the whole model take no longer
_MOST_ENTRIES_PER_STATE = 64  # on more, skipping saves more than the search for components could
_GIANT = 0.5  # a component with this share of the states leaves little to gain
_MOST_HANDED_OVER = 30  # then the set-ups of PETSc cost more than solving the rest as one
_QUANTUM = 20_000_000  # entries between two looks at the clock and the signals

# From a component's model, its states and a policy that ends (if one is needed), to its value and policy.
Solver = Callable[[MDP, np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]


def components_worth_solving(iterate: Iterate, findings: list[tuple[np.ndarray, Any]]) -> Components | None:
    """``findings`` keeps the last answer, since a proof solves the same graph again with other costs."""
    n, rows = iterate.mdp.n_states, iterate.rows
    if (
        iterate.comm.size > 1
        or rows.are_shared
        or n < _FEWEST_STATES
        or iterate.n_entries > _MOST_ENTRIES_PER_STATE * n
    ):
        return None
    if not findings or findings[0][0] is not rows.columns:
        with log_event("MDPComponents"):
            findings[:] = [
                (rows.columns, small_components(rows.row_start[rows.pair_start], rows.columns, int(_GIANT * n)))
            ]
    return findings[0][1]


def solve_in_turn(iterate: Iterate, found: Components, stop: StopRequest, solve_large: Solver) -> int:
    """Return how many components went to ``solve_large``."""
    n, rows, discount = iterate.mdp.n_states, iterate.rows, iterate.mdp.discount
    b, space = np.empty(n), search_space(n)
    space.marks[:] = DONE
    if iterate.proper_policy is not None:
        iterate.policy[:] = iterate.proper_policy
    component = handed_over = 0
    while component < len(found.starts) - 1 and handed_over < _MOST_HANDED_OVER and not stop.poll():
        with log_event("MDPEliminate"):
            component, is_hard = solve_components(
                *rows.arrays, discount, *found, component, _QUANTUM, iterate.value, iterate.policy, b, space
            )
        if is_hard:
            _hand_over(
                iterate, np.sort(found.order[found.starts[component] : found.starts[component + 1]]), solve_large
            )
            component, handed_over = component + 1, handed_over + 1
    if iterate.proper_policy is not None and component == len(found.starts) - 1 and not handed_over:
        iterate.proper_policy[:] = iterate.policy  # each component's was evaluated, so it ends
    return handed_over


def _hand_over(iterate: Iterate, members: np.ndarray, solve_large: Solver) -> None:
    rows, size = iterate.rows, len(members)
    counts = np.append(rows.pair_start[members + 1] - rows.pair_start[members], 1)
    shifts = np.append(rows.pair_start[members], END) - (np.cumsum(counts) - counts)  # from new pairs to old
    pairs, owners = np.repeat(shifts, counts) + np.arange(counts.sum()), np.repeat(np.arange(size + 1), counts)
    new_of = np.full(iterate.mdp.n_states, size, np.int32)
    new_of[members] = np.arange(size)
    part = MDP.of_whole_rows(quotient(rows, iterate.mdp.discount, new_of, pairs, owners, iterate.value), iterate.mdp)
    proper = None if iterate.proper_policy is None else np.append(iterate.proper_policy[members], END) - shifts
    value, policy = solve_large(part, members, proper)
    iterate.value[members], iterate.policy[members] = value[:-1], pairs[policy[:-1]]
