"""What the graph alone says about a chain, and about all the chains of an MDP."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.graph.components import components_of_matrix
from ipi_petsc.kernels.graph import find_avoidable_state
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList

_EDGE_LIMIT = 500_000_000
_ENUMERATE_POLICIES = 1024
_SAMPLE_POLICIES = 8


class ChainStructure(NamedTuple):
    classes: int  # communicating classes
    closed_periods: list[int]  # one for each class that is never left

    @property
    def irreducible(self) -> bool:
        return self.classes == 1

    @property
    def unit_eigenvalues(self) -> int:
        """Each closed class of period d has the d-th roots of unity as eigenvalues, and no others have modulus 1."""
        return sum(self.closed_periods)


def _class_periods(graph: Any) -> tuple[np.ndarray, np.ndarray]:
    """The period of each communicating class (0 without a cycle), and whether it is closed."""
    from scipy.sparse.csgraph import dijkstra

    found = components_of_matrix(graph)
    count, labels = len(found.sizes), found.labels()
    edges = graph.tocoo()
    inside = labels[edges.row] == labels[edges.col]
    is_closed = np.ones(count, bool)
    is_closed[labels[edges.row[~inside]]] = False
    tails, heads = edges.row[inside], edges.col[inside]
    within = csr_array((np.ones(len(tails)), (tails, heads)), shape=graph.shape)
    roots = np.unique(labels, return_index=True)[1].astype(np.int32)
    depth = dijkstra(within, indices=roots, unweighted=True, min_only=True).astype(np.int64)
    periods = np.zeros(count, np.int64)
    np.gcd.at(periods, labels[tails], depth[tails] + 1 - depth[heads])
    return periods, is_closed


def chain_structure(chain: Any) -> ChainStructure:
    periods, is_closed = _class_periods(chain)
    return ChainStructure(len(periods), periods[is_closed].tolist())


def classify(model: Model, studied: ChainStructure) -> tuple[str, str]:
    """The class, and the reason for it.

    An MDP is "ergodic" if every policy's chain is irreducible, "regular" if also aperiodic, and else "general".
    """
    if not studied.irreducible:
        return "general", "the policy studied has a reducible chain"
    pairs, n = model.whole(), model.n_states
    matrix = pairs.rows.matrix._replace(probabilities=np.ones(pairs.rows.matrix.n_entries, np.float32)).matrix(n)
    avoidable = _avoidable_state(pairs, matrix)
    if avoidable >= 0:
        return "general", f"under some policy {model.spec.state_name(avoidable)} cannot be reached from every state"
    if avoidable < -1:
        return "undecided", f"the search for a policy with a reducible chain ended after {_EDGE_LIMIT:,} edges"
    ergodic = "every policy's chain is irreducible"
    if studied.closed_periods != [1]:
        return "ergodic", f"{ergodic}, and that of the policy studied is periodic"
    # A periodic chain has a cyclic class of at most half the states, and some row lies within it.
    if 2 * np.diff(matrix.indptr).min() > n or np.gcd.reduce(_class_periods(_common_edges(pairs, matrix))[0]) == 1:
        return "regular", f"{ergodic}, and transitions that no choice of actions avoids rule out a period"
    is_exhaustive, policies = _policies_to_try(pairs.pair_start)
    if any(chain_structure(matrix[pairs.csr_rows.row_numbers(policy)]).closed_periods != [1] for policy in policies):
        return "ergodic", f"{ergodic}, and one is periodic"
    if is_exhaustive:
        return "regular", f"{ergodic}, and all were found aperiodic"
    return "undecided", f"ergodic at least: {ergodic}, but there are too many to rule out a periodic one"


def _avoidable_state(pairs: PairList, pattern: Any) -> int:
    """As ``find_avoidable_state`` returns it."""
    inbound, row_of = pattern.tocsc(), pairs.csr_rows.row_numbers(np.arange(pairs.n_pairs))
    user_start = starts_of(np.bincount(row_of, minlength=pairs.rows.matrix.n_rows))
    user_states = pairs.states_of_pairs()[np.argsort(row_of, kind="stable")]
    return find_avoidable_state(pairs.pair_start, inbound.indptr, inbound.indices, user_start, user_states, _EDGE_LIMIT)


def _common_edges(pairs: PairList, pattern: Any) -> Any:
    """The edges that a state has under all its actions."""
    first, counts = pairs.first_pairs(), pairs.pair_counts()
    common = pattern[pairs.csr_rows.row_numbers(first)]
    for choice in range(1, counts.max()):
        if common.nnz:
            common = common.multiply(pattern[pairs.csr_rows.row_numbers(first + np.minimum(choice, counts - 1))])
    return common


def _policies_to_try(pair_start: np.ndarray) -> tuple[bool, Iterator[np.ndarray]]:
    first, counts = pair_start[:-1], np.diff(pair_start)
    if np.log(counts).sum() <= math.log(_ENUMERATE_POLICIES) + 1e-9:
        return True, (first + choice for choice in itertools.product(*map(range, counts)))
    rng = np.random.default_rng(0)
    uniform = (first + np.minimum(k, counts - 1) for k in range(min(counts.max(), _SAMPLE_POLICIES)))
    return False, itertools.chain(uniform, (first + rng.integers(counts) for _ in range(_SAMPLE_POLICIES)))
