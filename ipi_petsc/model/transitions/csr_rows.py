"""What the forms have in common whose rows are all written out, and which therefore show the model's graph."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.transitions.policy_rows import CsrPolicyRows
from ipi_petsc.model.transitions.rows import Rows


@dataclass(frozen=True, eq=False)
class CsrRows(Rows):
    """Once they have been checked, each row is sorted and positive, and sums to 1 unless it is empty."""

    matrix: Csr

    @property
    def has_empty_row(self) -> bool:
        return bool((self.matrix.row_start[1:] == self.matrix.row_start[:-1]).any())

    @abstractmethod
    def row_numbers(self, pairs: np.ndarray) -> np.ndarray:
        """The rows of ``matrix`` that these pairs move by."""

    @abstractmethod
    def expected(self, value: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """PV for these pairs."""

    @abstractmethod
    def edges(self, pair_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The graph of the moves, in CSR form. Its first nodes are the states, whose pairs start at ``pair_start``."""

    @abstractmethod
    def work_of_states(self, pair_start: np.ndarray) -> np.ndarray:
        """Weights by which to share the states among ranks."""

    def of_policy(self, pairs: np.ndarray, offset: int) -> CsrPolicyRows:
        return CsrPolicyRows(self.matrix, self.row_numbers(pairs), offset)

    def written_out(self) -> "CsrRows":
        return self
