"""``load``, for every kind of model file."""

from typing import Any

from ipi_petsc.formats.read import Input, read_model
from ipi_petsc.mdp import MDP, mdp_of


def load(
    path: Input,
    costs: Input | None = None,
    discount: float | None = None,
    *,
    rewards: Input | None = None,
    mode: str | None = None,
    action_axis: int | None = None,
    normalize: bool = False,
    substochastic: bool = False,
    terminal: bool = False,
    reward_model: str | int | None = None,
    labels: Input | None = None,
    outcome: str | int | None = None,
    sheet: str | None = None,
    ids_are_names: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool | None = None,
    comm: Any = None,
) -> MDP:
    """Read a model from a file, compressed or not, an open file, a DataFrame or a list of rows. Collective.

    It may be a table (CSV, Parquet, .xlsx), a model checker's file (UMB, DRN, .tra, .pexp), PETSc binary, Matrix
    Market, .npy, .npz or .mat; or a list of tables that each hold one action's matrix.

    costs, rewards: a second input, where the first has only transitions; for a .tra, a list of them.
    discount: overrides the file's. It may be left out where it is not used.
    mode: "MINCOST" or "MAXREWARD", whatever the files call their numbers.
    substochastic: what a row lacks of 1 is the chance that the episode ends.
    terminal: make the states that have no rows absorbing at cost 0, rather than refuse them.
    reward_model: which of a model checker's reward structures to use, if there are several. A probability needs none.
    labels: a .lab file, for ``state_sets``; by default the one beside a .tra.
    outcome, sheet: which of a table's models to read, by its idoutcome column or the sheet of its workbook.
    ids_are_names: take a table's ids for names, so that they may have gaps or be negative.
    encoding, decimal: for a table that leaves them in doubt.
    """
    return mdp_of(read_model(**locals()))
