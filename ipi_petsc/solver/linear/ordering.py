"""Orders of the states in which an incomplete factorisation of I - γPπ is close to complete."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.graph import likeliest_successors, order_by_flow
from ipi_petsc.solver.linear.system import PolicySystem

# Measured on mazes, queues and random models, in their own numbering and shuffled.
_SCATTERED = 0.5
_MOSTLY_SURE = 0.6  # the flow order beats reverse Cuthill-McKee
_NEARLY_SURE = 0.93  # it beats a grid's own order too


class Flow(NamedTuple):
    """How a policy moves between the states of each rank."""

    successors: np.ndarray  # each own state's likeliest one
    dominance: float  # the mean share of that move in all moves away
    scatter: float  # the share of states whose successor is far from that of the state before


def survey_flow(system: PolicySystem, policy: np.ndarray) -> Flow:
    """Collective."""
    mdp = system.mdp
    successors = np.empty(len(policy), np.int32)
    shares, moving = likeliest_successors(*mdp.rows.csr, mdp.layout.offset, mdp.rows.of(policy), successors)
    jumps = np.count_nonzero(np.abs(np.diff(successors)) > max(len(policy) // 20, 8))
    all_shares, all_jumps, all_moving = mdp.comm.sum(shares, jumps, moving)
    return Flow(successors, all_shares / max(all_moving, 1), all_jumps / max(all_moving, 1))


def choose_ordering(flow: Flow, required: bool = False) -> str:
    is_scattered = flow.scatter > _SCATTERED
    if flow.dominance > (_MOSTLY_SURE if is_scattered or required else _NEARLY_SURE):
        return "flow"
    return "rcm" if is_scattered or required else "natural"


def apply_ordering(system: PolicySystem, policy: np.ndarray, flow: Flow, kind: str) -> None:
    """Assemble the system in the order "natural", "flow" (each state after its successor) or "rcm". Collective."""
    order = None
    if kind == "flow":
        order = np.empty(len(policy), np.int32)
        order_by_flow(flow.successors, order)
    elif kind == "rcm":
        system.assemble(policy)
        order = _reverse_cuthill_mckee(system)
    system.set_order(order)
    system.assemble(policy)


def _reverse_cuthill_mckee(system: PolicySystem) -> np.ndarray:
    import scipy.sparse as sp
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    starts, columns, _ = system.own_block
    n = len(starts) - 1
    if n == 0:
        return np.zeros(0, np.int32)
    pattern = sp.csr_matrix((np.ones(len(columns), np.int8), columns, starts), shape=(n, n))
    order = np.ascontiguousarray(reverse_cuthill_mckee(pattern), np.int32)
    return order if system.order is None else system.order[order]
