"""Rows that do not sum to 1: which may be rescaled, and which are refused with advice that fits."""

from dataclasses import dataclass

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.checks.entries import RowOwners, TidiedEntries
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import Communicator

_ROUNDED = 1e-5
_TRANSPOSED = "Each column of this action's matrix sums to 1, so it seems to be transposed: a row is the present state"
_ENDS = "give substochastic=True in Python or -substochastic in a command"
_RATES = "give continuous_time=True or -continuous_time"


@dataclass(frozen=True)
class Rules:
    """What the user allows."""

    normalize: bool = False
    copy: bool = True
    is_lent: bool = False  # the rows are the user's own arrays, and must not be written
    may_be_rates: bool = False  # the format holds continuous-time models too, and never weights


def rows_off(sums: np.ndarray, row_start: np.ndarray, may_lack: bool) -> np.ndarray:
    """Those that miss 1 by more than float32 or six printed decimals can do to a row."""
    off = np.flatnonzero((sums - 1 if may_lack else np.abs(sums - 1)) > _ROUNDED)
    tolerance = np.minimum(_ROUNDED + 5e-7 * (row_start[off + 1] - row_start[off]), 1e-3)
    return off[np.abs(sums[off] - 1) > tolerance]


def faulty_sums(sums: np.ndarray, row_start: np.ndarray, normalize: bool, may_lack: bool = False) -> np.ndarray:
    """The rows that must be refused."""
    off = rows_off(sums, row_start, may_lack)
    return off[(sums[off] == 0) | np.isinf(sums[off])] if normalize else off


def check_sums(entries: TidiedEntries, owners: RowOwners, comm: Communicator, rules: Rules) -> None:
    """Collective."""
    spec, sums = owners.spec, entries.sums
    off = rows_off(sums, entries.matrix.row_start, spec.substochastic)
    faulty = faulty_sums(sums, entries.matrix.row_start, rules.normalize, spec.substochastic)
    n_off, n_faulty, n_rows = map(int, comm.sum(len(off), len(faulty), len(sums)))
    if not n_off:
        return
    shown = faulty if n_faulty else off
    actions = owners.actions()
    action = next(first[0] for first in comm.allgather(actions[shown[:1]].tolist()) if first)
    is_transposed = _columns_sum_to_one(spec, comm, entries.matrix.take(np.flatnonzero(actions == action)))
    with comm.failing_together():  # a warning may be an error
        if is_transposed and not n_faulty and comm.rank == 0:
            warn_of_input(f"normalize rescales the rows of action {action}. {_TRANSPOSED}")
        if len(faulty):
            row = faulty[0]
            remedy = _TRANSPOSED if is_transposed else _remedy(spec, sums[row], sums[faulty].max(), rules)
            complaint = f"the probabilities sum to {sums[row]:.9g}, not 1 ({n_faulty:,} of {n_rows:,} rows affected)"
            raise owners.error(row, f"{complaint}. {remedy}")


def _remedy(spec: Spec, total: float, greatest: float, rules: Rules) -> str:
    if total == 0:
        return (
            f"If the action is unavailable, set its {spec.payoff} to {spec.unavailable:+} or leave the pair out; "
            f"if it ends the episode, {_ENDS}"
        )
    if rules.may_be_rates:
        return f"If these are rates, {_RATES}"
    remedies = [f"If the rest is the chance that the episode ends, {_ENDS}"] if greatest < 1 else []
    if np.isfinite(total) and not spec.substochastic:
        remedies.append("If they are counts or weights, give normalize=True or -normalize")
        remedies.append(f"If they are rates, {_RATES}")
    return ". ".join(remedies) or "No row may sum to more than 1"


def _columns_sum_to_one(spec: Spec, comm: Communicator, own: Csr) -> bool:
    sums = comm.concatenate(np.bincount(own.columns, own.probabilities, spec.n_states).astype(np.float64))
    return bool((np.abs(sums.reshape(comm.size, -1).sum(axis=0) - 1) < 1e-4).all())
