"""Rows whose probabilities do not sum to 1: refused with advice that fits, rescaled, or completed by an end."""

from dataclasses import dataclass

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.linalg.rounding import Rounding
from ipi_petsc.model.pairs import Pairs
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
    may_be_rates: bool = False  # the format holds continuous-time models too, and never weights


def rows_off(sums: np.ndarray, row_start: np.ndarray, may_lack: bool) -> np.ndarray:
    """Those that miss 1 by more than float32 or six printed decimals can do to a row."""
    off = np.flatnonzero((sums - 1 if may_lack else np.abs(sums - 1)) > _ROUNDED)
    tolerance = np.minimum(_ROUNDED + 5e-7 * (row_start[off + 1] - row_start[off]), 1e-3)
    return off[np.abs(sums[off] - 1) > tolerance]


def check_sums(spec: Spec, comm: Communicator, pairs: Pairs, sums: np.ndarray, rules: Rules) -> None:
    """Collective."""
    off = rows_off(sums, pairs.row_start, spec.substochastic)
    faulty = off[(sums[off] == 0) | np.isinf(sums[off])] if rules.normalize else off
    n_off, n_faulty, n_rows = map(int, comm.sum(len(off), len(faulty), len(sums)))
    if not n_off:
        return
    shown = faulty if n_faulty else off
    action = next(actions[0] for actions in comm.allgather(pairs.actions[shown[:1]].tolist()) if actions)
    is_transposed = _columns_sum_to_one(spec, comm, pairs, action)
    if is_transposed and not n_faulty and comm.rank == 0:
        warn_of_input(f"normalize rescales the rows of action {action}. {_TRANSPOSED}")
    with comm.failing_together():
        for pair in faulty[:1]:
            remedy = _TRANSPOSED if is_transposed else _remedy(spec, sums[pair], sums[faulty].max(), rules)
            complaint = f"the probabilities sum to {sums[pair]:.9g}, not 1 ({n_faulty:,} of {n_rows:,} rows affected)"
            raise pairs.blame(spec, pair, f"{complaint}. {remedy}")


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


def _columns_sum_to_one(spec: Spec, comm: Communicator, pairs: Pairs, action: int) -> bool:
    own = pairs.take(np.flatnonzero(pairs.actions == action))
    sums = comm.concatenate(np.bincount(own.columns, own.probabilities, spec.n_states).astype(np.float64))
    return bool((np.abs(sums.reshape(comm.size, -1).sum(axis=0) - 1) < 1e-4).all())


def lacks_of(pairs: Pairs, sums: np.ndarray) -> np.ndarray:
    """What each row lacks of 1, beyond the rounding of its sum."""
    return np.where(1 - sums > Rounding(pairs.csr.lengths()).of_row_sum, 1 - sums, 0.0)


def with_end(pairs: Pairs, lacks: np.ndarray, end: int, adds_end: bool) -> Pairs:
    """Send what the rows lack to the state ``end``; with ``adds_end``, give it a pair that stays there for nothing."""
    csr = pairs.csr.with_entries(lacks > 0, end, lacks[lacks > 0])
    arrays = [pairs.states, pairs.actions, pairs.payoffs, *csr]
    if adds_end:
        last = (end, 0, 0, csr.n_entries + 1, end, 1)
        arrays = [np.append(array, array.dtype.type(item)) for array, item in zip(arrays, last, strict=True)]
    return Pairs(*arrays)
