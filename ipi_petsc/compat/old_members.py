"""What programs of earlier releases may still ask of an ``MDP``, though the manual never listed it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.model.model import Model

_KEPT_BY_MODEL = ("spec", "layout", "signed", "own_pairs", "all_pairs", "fingerprint")


@dataclass
class Rows:
    """The one storage form of those releases."""

    pair_start: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    probabilities: np.ndarray
    longest_row: int
    row_of: np.ndarray

    @property
    def are_shared(self) -> bool:
        return len(self.row_of) > 0


def released_member(model: Model, name: str) -> Any:
    if name == "rows":
        pairs = model.written_out().pairs.listed()
        rows = pairs.csr_rows
        return Rows(pairs.pair_start, pairs.actions, pairs.costs, *rows.matrix, rows.longest, rows.row_of)
    if name in ("own_pairs", "all_pairs"):
        model = model.written_out()
    return model.comm if name == "team" else getattr(model, name)


def is_released_member(name: str) -> bool:
    return name in (*_KEPT_BY_MODEL, "rows", "team")
