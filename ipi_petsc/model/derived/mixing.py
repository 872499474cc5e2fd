"""The rows of a policy that chooses at random."""

import numpy as np

from ipi_petsc.model.checks.valid_rows import tidied
from ipi_petsc.model.linalg.csr import Csr, rows_in_use
from ipi_petsc.model.linalg.mixture import Mixture, multiplied_out
from ipi_petsc.model.linalg.sparse import csr_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.model.transitions.policy_rows import PolicyRows
from ipi_petsc.model.transitions.product_rows import MixedRows, ProductPolicyRows
from ipi_petsc.model.transitions.rows import Rows


def mixed_chain(model: Model, pairs: np.ndarray, starts: np.ndarray, chances: np.ndarray) -> Model:
    """The chain in which own state i takes ``pairs[starts[i]:starts[i + 1]]`` with their ``chances``. Collective."""
    n = len(starts) - 1
    most_mixed = int(model.comm.max(np.diff(starts).max(initial=0))[0])
    with model.comm.failing_together():
        chosen = model.pairs.rows_of(pairs)
        weighted_costs = chances * model.pairs.costs_of(pairs)
    rows: Rows
    if isinstance(chosen, ProductPolicyRows) and not chosen.matrix.is_cheap_to_write_out:
        used, places = np.unique(chosen.rows, return_inverse=True)
        weights, _ = tidied(Csr(starts, places, chances), len(used))
        mixture = Mixture(weights.unsigned(), used, chosen.matrix, most_mixed)
        rows = MixedRows(mixture, np.arange(n, dtype=np.int32), mixture.longest_row)
    else:
        with model.comm.failing_together():
            matrix = _mixed_matrix(chosen, starts, chances, model.layout.n_columns)
        # Mixing rounds too, once for each pair.
        rows = OwnRows.of(matrix, int(model.comm.max(matrix.lengths().max(initial=0))[0]) + most_mixed)
    costs = np.add.reduceat(weighted_costs, starts[:-1]) if n else np.zeros(0)
    return model.with_pairs(PairList(np.arange(n + 1), np.zeros(n, np.int32), costs, rows, model.layout.offset))


def _mixed_matrix(chosen: PolicyRows, starts: np.ndarray, chances: np.ndarray, n_columns: int) -> Csr:
    """A row that several pairs share is copied only once."""
    written = chosen.written_out()
    used, places = rows_in_use(written.rows.astype(np.int32), written.matrix.n_rows)
    mixing = csr_array((chances, places, starts), shape=(len(starts) - 1, len(used)))
    return Csr.of_matrix(multiplied_out(mixing, written.matrix.take(used).matrix(n_columns)))
