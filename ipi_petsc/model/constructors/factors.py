"""``kron``, and the checks that turn its factors into a ``Kronecker``."""

import math
import numbers
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels import rows as kernels
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.model.arguments.matrices import as_csr
from ipi_petsc.model.assembly.end_state import product_with_end
from ipi_petsc.model.checks.row_sums import faulty_sums
from ipi_petsc.model.checks.valid_rows import normalised, tidied
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.kronecker import Factor, Kronecker
from ipi_petsc.model.linalg.sparse import for_users
from ipi_petsc.model.spec import MOST_STATES

_MOST_ROWS = 2**62


class KroneckerProduct:
    """What ``kron`` returns. Each of its ``factors`` is the size of an identity, or a copy of a matrix."""

    def __init__(self, factors: list[Any], names: list[str] | None = None) -> None:
        """``names`` are what messages call the factors."""
        self.factors = tuple(factor if isinstance(factor, int) else for_users(factor) for factor in factors)
        self.names = names or [_name_of(place + 1) for place in range(len(factors))]
        shapes = [(factor, factor) if isinstance(factor, int) else factor.shape for factor in factors]
        self.shape = math.prod(int(shape[0]) for shape in shapes), math.prod(int(shape[1]) for shape in shapes)

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise ModelError(
            "what ipi.kron returns is never multiplied out, and serves only as P in MDP.from_post_decision"
        )

    def __repr__(self) -> str:
        names = (str(factor) if isinstance(factor, int) else f"<{factor.shape} matrix>" for factor in self.factors)
        return f"kron({', '.join(names)})"


def kron(*factors: Any) -> KroneckerProduct:
    """A Kronecker product that is never multiplied out, as the ``P`` of `MDP.from_post_decision`.

    It suits a state whose parts move independently. Its rows and its columns are numbered as by ``numpy.kron``, and as
    the points of a ``state_space`` are: the last factor runs fastest.

    Parameters
    ----------
    *factors : int, array_like or sparse matrix
        A whole number stands for an identity of that size: a part that chance leaves as it is. Any other factor is a
        matrix whose rows sum to 1, and need not be square. The sums are checked when the model is made, where
        ``normalize`` applies.

    Returns
    -------
    KroneckerProduct
        It has copies of the factors, and the ``shape`` of their product.

    Examples
    --------
    A household chooses one of 50 levels of wealth, and its income then moves by a chain.

    >>> wealth, income, changes = np.linspace(0, 10, 50), np.array([0.5, 1.5]), [[0.9, 0.1], [0.1, 0.9]]
    >>> def utility(state, saved):
    ...     spent = wealth[state // 2] + income[state % 2] - wealth[saved]
    ...     return np.where(spent > 0, np.sqrt(np.abs(spent)), -np.inf)
    >>> P = ipi.kron(50, changes)
    >>> P.shape
    (100, 100)
    >>> ipi.MDP.from_post_decision(lambda s, a: 2 * a + s % 2, P, rewards=utility, discount=0.95, n_actions=50)
    <MDP: 100 states, 50 actions, discount 0.95, maximising rewards>
    """
    if not factors:
        raise ModelError("kron needs at least one factor")
    copies: list[Any] = []
    for number, factor in enumerate(factors, 1):
        copies += factor.factors if isinstance(factor, KroneckerProduct) else [copied_factor(factor, _name_of(number))]
    product = KroneckerProduct(copies)
    if product.shape[0] > _MOST_ROWS or product.shape[1] > MOST_STATES:
        raise ModelError(
            f"the product has shape ({product.shape[0]:,}, {product.shape[1]:,}), and a model can have at most "
            f"{MOST_STATES:,} states and {_MOST_ROWS:.1e} post-decision states"
        )
    return product


def _name_of(number: int) -> str:
    return f"factor {number} of kron"


def copied_factor(given: Any, name: str) -> Any:
    if isinstance(given, numbers.Number | np.bool_):
        if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < 1:
            raise ModelError(f"{name} must be a matrix, or for an identity a whole number of at least 1, not {given!r}")
        return int(given)
    if is_frame(given):
        raise ModelError(f"{name} goes by position, not by label: pass .to_numpy()")
    matrix = as_csr(given, name)
    if not min(matrix.shape):
        raise ModelError(f"{name} has shape {matrix.shape}, and so no entries")
    _check_entries(matrix, name)
    return matrix


def _check_entries(matrix: Any, name: str) -> None:
    is_faulty = ~((matrix.data >= kernels.ROUNDED_ZERO) & (matrix.data < np.inf))
    if is_faulty.any():
        entry = int(is_faulty.argmax())
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        chance = matrix.data[entry]
        what = "NaN" if np.isnan(chance) else f"negative ({chance:g})" if chance < 0 else "infinite"
        raise ModelError(f"{name}, row {row}, column {matrix.indices[entry]}: the probability is {what}")


def checked_product(
    product: KroneckerProduct, normalize: bool, states: np.ndarray | None = None, may_lack: bool = False
) -> Kronecker:
    """With ``may_lack``, what the rows lack of 1 leads to an end state."""
    factors = [
        Factor(factor, factor, None) if isinstance(factor, int) else _checked_factor(factor, name, normalize, may_lack)
        for factor, name in zip(product.factors, product.names, strict=True)
    ]
    return (product_with_end if may_lack else Kronecker)(factors, states).require_room()


def _checked_factor(matrix: Any, name: str, normalize: bool, may_lack: bool) -> Factor:
    """A copy with tidy rows that sum to 1, or with ``may_lack`` to 1 at most."""
    tidy, sums = tidied(Csr(matrix.indptr, matrix.indices, matrix.data), matrix.shape[1])
    faulty = faulty_sums(sums, tidy.row_start, normalize, may_lack)
    if len(faulty):
        row = faulty[0]
        is_transposed = np.allclose(np.asarray(matrix.sum(axis=0)), 1, rtol=0, atol=1e-4)
        remedy = "If they are counts or weights, give normalize=True" if sums[row] else "Every row needs a next state"
        raise ModelError(
            f"{name}, row {row}: the probabilities sum to {sums[row]:.9g}, not 1 ({len(faulty):,} of {len(sums):,} "
            f"rows affected). {'Each column sums to 1, so it seems to be transposed' if is_transposed else remedy}"
        )
    return Factor(int(matrix.shape[0]), int(matrix.shape[1]), normalised(tidy, sums, may_lack))
