"""What programs and pickles of earlier releases may still ask of an ``MDP``, though the manual never listed it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import is_end_named
from ipi_petsc.model.transitions.shared import SharedRows
from ipi_petsc.model.transitions.stored import StoredRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import Layout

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
        rows = model.explicit_rows()
        return Rows(rows.pair_start, rows.actions, rows.costs, *rows.csr, rows.longest_row, rows.row_of)
    if name in ("own_pairs", "all_pairs"):
        model = model.expanded()
    return model.comm if name == "team" else getattr(model, name)


def is_released_member(name: str) -> bool:
    return name in (*_KEPT_BY_MODEL, "rows", "team")


def unpickled_model(fields: dict[str, Any]) -> Model:
    """It takes the model's fields out of a pickled ``MDP``'s. One on several ranks could never be pickled."""
    spec, rows = fields.pop("spec"), fields.pop("rows")
    layout = Layout(Communicator(), spec.n_states, range(spec.n_states), fields.pop("layout").ghosts)
    if "can_end" not in vars(spec):
        spec = spec.changed(can_end=is_end_named(spec.state_sets, spec.n_states), marks_unavailable=True)
    kind, csr = SharedRows if rows.are_shared else StoredRows, Csr(rows.row_start, rows.columns, rows.probabilities)
    return Model(spec, layout, kind(rows.pair_start, rows.actions, rows.costs, rows.longest_row, 0, csr, rows.row_of))
