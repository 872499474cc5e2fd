"""Costs or rewards per state, per pair or per transition, as one number for each pair."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ModelError
from ipi_petsc.model.arguments.matrices import Stack, as_csr, as_numbers
from ipi_petsc.model.assembly.rates import lump_sum_advice
from ipi_petsc.model.spec import Spec


def by_state(given: Any, n_own: int, spec: Spec, named_axis: int | None) -> Any:
    """A list of vectors may have one for each state, or one for each action as in the MDP Toolbox."""
    if not isinstance(given, list | tuple) or len(given) != spec.n_actions:
        return given
    if not all(getattr(item, "shape", None) == (n_own,) for item in given):
        return given
    if n_own == spec.n_actions and named_axis is None and not np.array_equal(given, np.transpose(given)):
        raise ModelError(
            f"{spec.payoff}s is a list of {n_own} vectors, which is ambiguous with as many states as actions: give "
            "action_axis=0 if each is for one action, or pass one array with a row for each state"
        )
    return given if n_own == spec.n_actions and named_axis else np.column_stack(given)


def payoffs_of_pairs(given: Any, transitions: Any, spec: Spec, action_axis: int | None) -> np.ndarray:
    """``transitions`` is CSR with row s * m + a, and ``action_axis`` that of the user's, if they were 3-D."""
    name = spec.payoff + "s"
    n_rows, n = transitions.shape
    m = spec.n_actions
    own = n_rows // m
    if stack := Stack.of(given, name):
        fitting = [axis for axis in range(3) if stack.shape == tuple(np.insert([own, n], axis, m))]
        if isinstance(stack.source, list) and 0 in fitting and action_axis != 1:
            fitting = [0]
        elif action_axis in fitting:
            fitting = [action_axis]
        if len(fitting) > 1 and stack.shape != (1, 1, 1):
            raise ModelError(f"{name} has shape {stack.shape}, which has several readings: give action_axis")
        if fitting:
            return expected_payoffs(stack.by_pair(fitting[0]), transitions, spec)
        shape = stack.shape
    else:
        table = given if sp.issparse(given) else as_numbers(given, name)
        shape = table.shape
        if shape == (n_rows, n) != (own, m):
            return expected_payoffs(as_csr(table, name) if sp.issparse(table) else table, transitions, spec)
        if shape in ((own, m), (n_rows,), (n_rows, 1), (1, n_rows)):
            return dense_vector(table, name)
        if shape in ((own,), (own, 1), (1, own)):
            return np.repeat(dense_vector(table, name), m)
    hint = "; it may need transposing" if shape == (m, own) else ""
    raise ModelError(
        f"{name} has shape {shape}, but the transitions have {own} states and {m} actions: expected {(own, m)}, "
        f"{(own,)} for one per state, or the transitions' shape for one per transition{hint}"
    )


def dense_vector(table: Any, name: str) -> np.ndarray:
    if sp.issparse(table):
        table = as_csr(table if len(table.shape) == 2 else table.reshape((1, -1)), name).toarray()
    return np.ascontiguousarray(table, dtype=np.float64).reshape(-1)


def expected_payoffs(table: Any, transitions: Any, spec: Spec) -> np.ndarray:
    """The mean over next states of ``table``: CSR or dense like ``transitions``, or dense (S, A, S)."""
    if spec.continuous_time:
        raise ModelError(lump_sum_advice(spec, "the next state"))
    n_rows = transitions.shape[0]
    rows = np.repeat(np.arange(n_rows), np.diff(transitions.indptr))
    columns = np.clip(transitions.indices, 0, transitions.shape[1] - 1)  # a bad one is left to ``with_checked_rows``
    if sp.issparse(table):
        table.sum_duplicates()
        met = np.asarray(table[rows, columns]).reshape(-1) if len(rows) else np.zeros(0)
        marked = np.asarray((table == spec.unavailable).sum(axis=1)).reshape(-1) > 0
    else:
        met = table[rows, columns] if table.ndim == 2 else table[(*np.divmod(rows, table.shape[1]), columns)]
        marked = (table == spec.unavailable).any(axis=-1).reshape(-1)
    means = mean_by_row(rows, transitions.data, met, n_rows, spec)
    means[marked & (np.bincount(rows, transitions.data, n_rows) == 0)] = spec.unavailable
    return means


def mean_by_row(
    rows: np.ndarray, probabilities: np.ndarray, payoffs: np.ndarray, n_rows: int, spec: Spec
) -> np.ndarray:
    """An impossible transition counts for nothing, whatever its payoff. Bad probabilities are refused later."""
    totals = np.zeros(n_rows)
    sums = np.zeros(n_rows)
    chunk = max(n_rows, 1 << 20)  # bounds the temporaries
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), chunk):
            part = slice(first, first + chunk)
            counts = (probabilities[part] > 0) & (probabilities[part] < np.inf)
            totals += np.bincount(rows[part], np.where(counts, probabilities[part] * payoffs[part], 0), n_rows)
            sums += np.bincount(rows[part], np.where(counts, probabilities[part], 0), n_rows)
        if spec.substochastic:  # the end pays nothing
            return totals / np.maximum(sums, 1)
        return np.where(sums > 0, totals / sums, 0.0)
