"""Continuous time. A model keeps its rates R uniformised, as P = I + R/Λ, and its payoffs for a unit of time.

Λ is a power of two above every pair's total rate. So the rates come back from P exactly, and only its diagonal, which
is never used to find them, is rounded.

Uniformisation: M. L. Puterman, Markov Decision Processes, Wiley, 1994, section 11.5.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rates import ROUNDED_DIAGONAL, copy_jumps, greatest_total, uniformise
from ipi_petsc.kernels.rows import ROUNDED_ZERO
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.linalg.sparse import csr_array, diagonal_array
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.source import PairSource, Wrapper
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.own_rows import OwnRows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.progress import progress_bar


class Jumps(Wrapper):
    """The checked rates to other states. A jump to the same state changes nothing, and so does a generator's diagonal.

    Each row ends with an entry of 0 for its own state, so that ``Uniformised`` needs no new arrays.
    """

    def __init__(self, source: PairSource) -> None:
        super().__init__(source, source.spec)

    def _changed(self, block: PairList) -> PairList:
        states = block.offset + block.states_of_pairs()
        return block.with_rows(OwnRows.of(checked_jumps(self.spec, states, block.actions, block.rows.matrix)))


class Uniformised(Wrapper):
    """From ``Jumps``, whose arrays it overwrites. Making one is collective, and takes a pass through the source."""

    def __init__(self, source: PairSource, comm: Communicator, progress: bool | None) -> None:
        fastest = 0.0
        done = 0
        with comm.failing_together(), progress_bar("finding the fastest rate", len(source.owned), progress) as report:
            for block in source.blocks():
                fastest = max(fastest, greatest_total(block.rows.matrix.row_start, block.rows.matrix.probabilities))
                done += block.n_states
                report(done)
        power_of_two = math.ldexp(1.0, math.frexp(comm.max(fastest)[0])[1])
        super().__init__(source, source.spec.changed(uniform_rate=power_of_two))

    def _changed(self, block: PairList) -> PairList:
        uniformise(block.rows.matrix.row_start, block.rows.matrix.probabilities, self.spec.uniform_rate)
        return block


def checked_jumps(spec: Spec, states: np.ndarray, actions: np.ndarray, rates: Csr) -> Csr:
    """The rows of ``Jumps``, from those that were given for these pairs."""
    column_type = np.int32 if rates.columns.dtype == np.int32 else np.int64  # a column may yet be out of range
    rates = Csr(
        as_stored(rates.row_start, np.int64),
        as_stored(rates.columns, column_type),
        as_stored(rates.probabilities, np.float64),
    )
    room = rates.n_entries + rates.n_rows
    jumps = Csr(np.zeros(rates.n_rows + 1, np.int64), np.empty(room, column_type), np.empty(room))
    row, entry, diagonal, total = copy_jumps(*rates, as_stored(states, np.int32), *jumps)
    if row < 0:
        return jumps.trimmed()
    complaint = _unbalanced(diagonal, total)
    if entry >= 0:
        target = spec.state_name(int(rates.columns[entry]))
        complaint = f"the rate of moving to {target} is {rates.probabilities[entry]:g}"
    raise spec.row_error(states[row], actions[row], complaint)


def _unbalanced(diagonal: float, total: float) -> str:
    return (
        f"the diagonal is {diagonal:.9g}, but the other rates add up to {total:.9g}. A generator's "
        "rows sum to 0, and a row is the present state"
    )


def lump_sum_advice(spec: Spec, what: str) -> str:
    return (
        f"in continuous time a {spec.payoff} is for a unit of time, and cannot depend on {what}. For a sum that is "
        "paid at a jump, add that sum times the jump's rate"
    )


def without_generators_diagonal(matrix: Any, name: str) -> Any:
    """For a SciPy matrix of rates whose rows are not those of pairs, so that only a negative diagonal may go."""
    if matrix.shape[0] != matrix.shape[1]:
        return matrix
    diagonal = np.minimum(matrix.diagonal(), 0)
    jumps = csr_array(matrix - diagonal_array(diagonal))
    totals = np.asarray(jumps.sum(axis=1)).ravel()
    is_unbalanced = (diagonal < ROUNDED_ZERO) & (np.abs(diagonal + totals) > ROUNDED_DIAGONAL * totals)
    if is_unbalanced.any():
        row = is_unbalanced.argmax()
        raise ModelError(f"{name}, row {row}: {_unbalanced(diagonal[row], totals[row])}")
    return jumps


def jumps_of(spec: Spec, pairs: Pairs) -> Csr:
    """The rates of a model's pairs, which have states as their columns."""
    jumps = pairs.csr.only(pairs.columns != pairs.states[pairs.csr.rows_of_entries()])
    return jumps._replace(probabilities=jumps.probabilities * spec.uniform_rate)


def rates_of_chain(spec: Spec, pairs: Pairs) -> Any:
    """As a SciPy matrix, for one pair in each state."""
    return jumps_of(spec, pairs.expanded()).matrix(spec.n_states)


def jump_chain(spec: Spec, pairs: Pairs, killing_rate: float = 0.0) -> tuple[Csr, np.ndarray]:
    """Where each pair's next jump leads, and the rate at which it comes or the process is killed.

    If that rate is 0, the pair stays where it is. With killing, the rows lack its share.
    """
    jumps = jumps_of(spec, pairs)
    rates = jumps.sums() + killing_rate
    chances = jumps._replace(probabilities=jumps.probabilities / np.repeat(rates, jumps.lengths()))
    return chances.with_entries(rates == 0, pairs.states[rates == 0], 1.0), rates


def as_given(spec: Spec, pairs: Pairs) -> Pairs:
    """For users and files: with rates, in continuous time. A pair that never leaves keeps an entry, of rate 0."""
    if not spec.continuous_time:
        return pairs
    jumps = jumps_of(spec, pairs)
    stays = jumps.lengths() == 0
    return dataclasses.replace(pairs, **jumps.with_entries(stays, pairs.states[stays], 0.0)._asdict())
