"""``load``, for every kind of model file."""

from typing import Any

from ipi_petsc.formats.read import Input, read_model
from ipi_petsc.mdp import MDP, mdp_of


def load(
    path: Input,
    costs: Input | None = None,
    discount: Any = None,
    *,
    rewards: Input | None = None,
    mode: str | None = None,
    action_axis: int | None = None,
    normalize: bool = False,
    substochastic: bool = False,
    continuous_time: bool = False,
    discount_rate: float | None = None,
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

    Parameters
    ----------
    path : str, path, file, DataFrame or list
        A table (CSV, Parquet, .xlsx), a model checker's file (UMB, DRN, .tra, .pexp), PETSc binary, Matrix Market,
        .npy, .npz or .mat; or a list of tables that each hold one action's matrix.
    costs, rewards : as ``path``, optional
        A second input, where the first has only transitions; for a .tra, a list of them.
    discount, discount_rate
        As for `MDP`. Either overrides the file's, and may be left out where it is not used.
    continuous_time : bool
        The file's numbers are rates. It is needed only if the file does not say so.
    mode : {"MINCOST", "MAXREWARD"}, optional
        The sense, whatever the files call their numbers.
    action_axis, normalize, substochastic, comm
        As for `MDP`.
    terminal : bool
        Make the states that have no rows absorbing at cost 0, rather than refuse them.
    reward_model : str or int, optional
        Which of a model checker's reward structures to use, if there are several. A probability needs none.
    labels : str or path, optional
        A .lab file, for ``state_sets``; by default the one beside a .tra.
    outcome, sheet : str or int, optional
        Which of a table's models to read, by its idoutcome column or by the sheet of its workbook.
    ids_are_names : bool
        Take a table's ids for names, so that they may have gaps or be negative.
    encoding, decimal : str, optional
        For a table that leaves them in doubt.
    progress : bool, optional
        Whether to show how far a long read is; by default only on a terminal or in a notebook.

    Returns
    -------
    MDP

    Raises
    ------
    FormatError
        If a file cannot be read as what it should be. The message names the place.

    Examples
    --------
    >>> import io
    >>> table = io.StringIO(
    ...     "state,action,next_state,probability,cost\\n"
    ...     "good,run,good,0.8,0\\n"
    ...     "good,run,worn,0.2,0\\n"
    ...     "worn,run,worn,1,2\\n"
    ...     "worn,repair,good,1,5\\n"
    ... )
    >>> ipi.solve(ipi.load(table, discount=0.9)).labelled_policy()
    {'good': 'run', 'worn': 'repair'}
    """
    keywords = dict(locals())
    if callable(discount):
        return mdp_of(read_model(**keywords | {"discount": None})).with_discount(discount, discount_rate=discount_rate)
    return mdp_of(read_model(**keywords))
