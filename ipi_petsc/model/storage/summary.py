"""What users are shown of how a model is held."""

from ipi_petsc.model.storage.store import PairList, PairStore
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.shared_rows import SharedRows


def is_stored(pairs: PairStore) -> bool:
    return isinstance(pairs, PairList)


def count_available(pairs: PairStore) -> int:
    """Collective."""
    n_pairs = done = 0
    with pairs.long_pass() as report:
        for block in pairs.blocks():
            n_pairs += block.n_pairs
            done += block.n_states
            report(done)
    return n_pairs


def count_rows(pairs: PairStore) -> int:
    """Of a stored model. A row that pairs share counts once."""
    return pairs.rows.matrix.n_rows


def describe_pairs(pairs: PairStore) -> str:
    count = f"{pairs.size().pairs:,}"
    if not is_stored(pairs):
        return f"up to {count}, computed when needed"
    if isinstance(pairs.rows, ProductRows):
        return f"{count}, with rows of {pairs.rows.matrix}"
    if isinstance(pairs.rows, SharedRows):
        return f"{count}, sharing {pairs.rows.matrix.n_rows:,} rows"
    return count


def describe_transitions(pairs: PairStore, n_entries: int) -> str:
    """``n_entries`` are those of all ranks."""
    if not is_stored(pairs):
        return "pairs not stored"
    return f"{n_entries:,} transitions" + " in factors" * isinstance(pairs.rows, ProductRows)
