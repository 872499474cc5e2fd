"""The one check of rows, for every source and whether or not the model is stored."""

import numpy as np

from ipi_petsc.kernels import rows as kernels
from ipi_petsc.kernels.choices import last_users
from ipi_petsc.model.checks.entries import RowOwners, TidiedEntries
from ipi_petsc.model.checks.row_sums import Rules, check_sums, faulty_sums
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.petsc import index_width_error, largest_index


def with_checked_rows(spec: Spec, block: PairList, comm: Communicator, rules: Rules) -> PairList:
    """With tidy rows that sum to 1, or to at most 1 if the model is substochastic. It may write to the block's arrays.

    Collective among ``comm``. The factors of a product have been checked before it was made.
    """
    rows = block.rows
    if isinstance(rows, ProductRows):
        return block
    with comm.failing_together():
        matrix, owners = (
            _rows_in_use(spec, block) if isinstance(rows, SharedRows) else (rows.matrix, RowOwners(spec, block))
        )
        entries = TidiedEntries(matrix, owners, rules.is_lent, wants_copy=rules.copy or comm.size > 1)
    if comm.any(not entries.sum_to_one):
        check_sums(entries, owners, comm, rules)
        if not spec.substochastic:
            entries.normalise()
    longest = int(comm.max(entries.longest)[0])
    return block.with_rows(type(rows)(entries.matrix.unsigned(), rows.row_of, longest))


def _rows_in_use(spec: Spec, block: PairList) -> tuple[Csr, RowOwners]:
    """A copy of the rows that some pair names, for which ``row_of`` is renumbered in place."""
    matrix, row_of = block.rows.matrix, block.rows.row_of
    users = np.full(matrix.n_rows, -1, np.int64)
    last_users(row_of, users)
    # In the order of their users, the rows of one state's pairs tend to be neighbours, which the cache rewards.
    used = np.argsort(users)[np.count_nonzero(users < 0) :]
    new_numbers = np.zeros(matrix.n_rows, np.int32)
    new_numbers[used] = np.arange(len(used))
    kernels.renumber_columns(row_of.view(np.uint32), new_numbers)
    return matrix.take(used), RowOwners(spec, block, users[used], used)


def faulty_rows(spec: Spec, matrix: Csr, rules: Rules) -> np.ndarray:
    """A mask of the rows that ``with_checked_rows`` would refuse. Their columns must be in range."""
    is_bad_entry = ~(matrix.probabilities >= kernels.ROUNDED_ZERO)
    is_faulty = np.bincount(matrix.rows_of_entries()[is_bad_entry], minlength=matrix.n_rows) > 0
    tidy, sums = tidied(matrix, spec.n_states)
    is_faulty[faulty_sums(sums, tidy.row_start, rules.normalize, spec.substochastic)] = True
    return is_faulty


def tidied(matrix: Csr, n_columns: int) -> tuple[Csr, np.ndarray]:
    """A copy with sorted and merged entries, and its rows' sums. Nothing is checked."""
    copy = Csr(matrix.row_start.astype(np.int64), matrix.columns.astype(np.int32), matrix.probabilities.copy())
    kernels.tidy_rows(*copy)
    copy = copy.trimmed()
    sums = np.empty(copy.n_rows)
    kernels.survey_rows(*copy, n_columns, sums, copy.columns[:0], copy.probabilities[:0])
    return copy, sums


def normalised(tidy: Csr, sums: np.ndarray, may_lack: bool) -> Csr:
    """From what ``tidied`` gives, in place. With ``may_lack``, only the rows whose sum is above 1 are divided by it."""
    kernels.normalise_rows(tidy.row_start, tidy.probabilities, np.maximum(sums, 1) if may_lack else sums)
    return tidy.unsigned()


def check_index_width(n_owned: int, lengths: np.ndarray, pair_start: np.ndarray, comm: Communicator) -> None:
    """Refuse a model that has a policy whose matrix PETSc could not index. ``lengths`` are of each pair's row."""
    with comm.failing_together():
        if n_owned + lengths.sum() > largest_index():
            most = n_owned + int(np.maximum.reduceat(lengths, pair_start[:-1]).sum())
            if most > largest_index():
                raise index_width_error(f"can have {most:,}")
