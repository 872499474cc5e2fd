"""Continuous time. A model keeps its rates R uniformised, as P = I + R/Λ, and its payoffs for a unit of time.

Λ is a power of two above every pair's total rate. So the rates come back from P exactly, and only its diagonal, which
is never used to find them, is rounded.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rows import ROUNDED_ZERO
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.sparse import csr_array, diagonal_array
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import Communicator

_FASTEST = 1e300
_ROUNDED = 1e-4  # by which a printed diagonal may miss its row's total


def lump_sum_advice(spec: Spec, what: str) -> str:
    return (
        f"in continuous time a {spec.payoff} is for a unit of time, and cannot depend on {what}. For a sum that is "
        "paid at a jump, add that sum times the jump's rate"
    )


def checked_jumps(spec: Spec, states: np.ndarray, actions: np.ndarray, given: Csr) -> Csr:
    """The rates from these pairs to other states. A jump to the same state changes nothing."""
    given = given._replace(probabilities=given.probabilities.astype(np.float64, copy=False))
    pairs, rates = given.rows_of_entries(), given.probabilities
    stays = given.columns == states[pairs]
    for entry in np.flatnonzero(~((np.abs(rates) < _FASTEST) & (stays | (rates >= ROUNDED_ZERO))))[:1]:
        complaint = f"the rate of moving to {spec.state_name(int(given.columns[entry]))} is {rates[entry]:g}"
        raise spec.row_error(states[pairs[entry]], actions[pairs[entry]], complaint)
    jumps = given.only(~stays & (rates > 0))
    if unbalanced := _first_unbalanced(given.only(stays).sums(), jumps.sums()):
        raise spec.row_error(states[unbalanced[0]], actions[unbalanced[0]], unbalanced[1])
    return jumps


def _first_unbalanced(diagonal: np.ndarray, totals: np.ndarray) -> tuple[int, str] | None:
    for row in np.flatnonzero((diagonal < ROUNDED_ZERO) & (np.abs(diagonal + totals) > _ROUNDED * totals))[:1]:
        return row, (
            f"the diagonal is {diagonal[row]:.9g}, but the other rates add up to {totals[row]:.9g}. A generator's "
            "rows sum to 0, and a row is the present state"
        )
    return None


def without_generators_diagonal(matrix: Any, name: str) -> Any:
    """For a SciPy matrix of rates whose rows are not those of pairs, so that only a negative diagonal may go."""
    if matrix.shape[0] != matrix.shape[1]:
        return matrix
    diagonal = np.minimum(matrix.diagonal(), 0)
    jumps = csr_array(matrix - diagonal_array(diagonal))
    if unbalanced := _first_unbalanced(diagonal, np.asarray(jumps.sum(axis=1)).ravel()):
        raise ModelError(f"{name}, row {unbalanced[0]}: {unbalanced[1]}")
    return jumps


def with_uniform_rate(spec: Spec, comm: Communicator, fastest: float) -> Spec:
    """``fastest`` is the greatest total rate of this rank's pairs. Collective."""
    return spec.changed(uniform_rate=math.ldexp(1.0, math.frexp(comm.max(fastest)[0])[1]))


def uniformised(spec: Spec, states: np.ndarray, jumps: Csr) -> Csr:
    chances = jumps._replace(probabilities=jumps.probabilities / spec.uniform_rate)
    return chances.with_entries(np.ones(len(states), bool), states, 1 - chances.sums())


def uniformised_pairs(spec: Spec, comm: Communicator, pairs: Pairs) -> tuple[Spec, Pairs]:
    """From this rank's available pairs, with rates. Collective."""
    with comm.failing_together():
        jumps = checked_jumps(spec, pairs.states, pairs.actions, pairs.csr)
    spec = with_uniform_rate(spec, comm, jumps.sums().max(initial=0.0))
    return spec, dataclasses.replace(pairs, **uniformised(spec, pairs.states, jumps)._asdict())


def jumps_of(spec: Spec, pairs: Pairs) -> Csr:
    """The rates of a model's pairs, which have states as their columns."""
    jumps = pairs.csr.only(pairs.columns != pairs.states[pairs.csr.rows_of_entries()])
    return jumps._replace(probabilities=jumps.probabilities * spec.uniform_rate)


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
