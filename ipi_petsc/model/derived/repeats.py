"""Finding that many pairs have the same row, as they do where a model has post-decision states but does not say so."""

import math

import numpy as np

from ipi_petsc.kernels.repeats import AT_A_TIME, copy_distinct_rows, hash_some_rows
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.storage.store import PairList, PairStore, with_own_rows
from ipi_petsc.model.transitions.shared_rows import SharedRows

LEAST_REPEATS = 4
# Of k√p sampled rows among p, about k²(r - 1)/2 meet a twin if each has r copies.
_SAMPLE_OVER_ROOT, _LEAST_TWINS = 4, 12


def seem_to_repeat(pairs: PairStore) -> bool:
    """From a sample, in which a row is as likely as it is long. A few rows with many copies are not enough."""
    if with_own_rows(pairs) is None:
        return False
    csr = pairs.rows.matrix
    if not csr.n_entries:
        return True
    entries = np.random.default_rng(0).integers(csr.n_entries, size=_SAMPLE_OVER_ROOT * math.isqrt(csr.n_rows))
    sample = np.unique(np.searchsorted(csr.row_start, np.sort(entries), side="right") - 1)
    hashes = np.empty(len(sample), np.uint64)
    hash_some_rows(*csr.as_bits(), sample, hashes)
    copies = np.unique(hashes, return_counts=True)[1]
    return np.count_nonzero(copies > 1) >= _LEAST_TWINS or LEAST_REPEATS * len(copies) <= len(sample)


def with_repeats_shared(pairs: PairList) -> PairList | None:
    """The same pairs, with the same numbers, on one copy of each row. None if too few rows repeat."""
    csr, n_pairs = pairs.rows.matrix, pairs.n_pairs
    room = min(csr.n_entries // LEAST_REPEATS, np.iinfo(np.int32).max)  # the rows' numbers must fit too
    # Pages that are never written cost nothing.
    kept = Csr(np.empty(n_pairs + 1, np.int64), np.empty(room, np.uint32), np.empty(room))
    row_of = np.empty(n_pairs, np.int32)
    table = np.zeros(1 << (n_pairs // 2).bit_length(), np.int32)
    count = copy_distinct_rows(*csr.as_bits(), *kept.as_bits(), row_of, table, np.empty(AT_A_TIME, np.uint64))
    if count < 0:
        return None
    kept = kept._replace(row_start=kept.row_start[: count + 1]).trimmed()
    return pairs.with_rows(SharedRows(kept, row_of, pairs.rows.longest))
