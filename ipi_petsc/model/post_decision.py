"""Models in which each pair names a row of P, built without ever holding a row for each pair."""

from collections.abc import Callable, Sized
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.choices import pack_choices
from ipi_petsc.model.coordinates import taking_coordinates
from ipi_petsc.model.csr import Csr, row_number_type
from ipi_petsc.model.entries import as_stored
from ipi_petsc.model.factors import KroneckerProduct, checked_product
from ipi_petsc.model.frames import is_frame, without_frames
from ipi_petsc.model.generated import blaming_states, one_for_each, require_room_for_a_state
from ipi_petsc.model.kronecker import Kronecker
from ipi_petsc.model.matrices import as_csr, as_indices, as_numbers
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.sums import Rules
from ipi_petsc.model.validation import (
    CheckedPairs,
    admit_product,
    admit_shared,
    largest_cost,
    payoff_error,
    refuse_idle_states,
)
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of
from ipi_petsc.runtime.memory import memory_bytes, require_memory
from ipi_petsc.runtime.progress import progress_bar

_BLOCK_PAIRS = 1 << 15  # so that a callback's temporaries stay in the cache
_BYTES_PER_PAIR = 16
_NO_ROWS = np.zeros((0, 0), np.int64)


def from_post_decision(
    after: Any,
    transitions: Any,
    payoffs: Any,
    facts: dict[str, Any],
    n_actions: int | None,
    comm: Communicator,
    rules: Rules,
    coordinates: bool,
    progress: bool | None,
) -> Model:
    with comm.failing_together():
        if is_frame(after) or is_frame(transitions):
            raise ModelError("after and P go by position, not by label: pass .to_numpy()")
        _, payoffs, facts = without_frames(None, payoffs, facts, None, False)
        matrix: Any = transitions if isinstance(transitions, KroneckerProduct) else as_csr(transitions, "P")
        name = "rewards" if facts["maximize"] else "costs"
        after = after if callable(after) else as_numbers(after, "after")
        payoffs = payoffs if callable(payoffs) else as_numbers(payoffs, name)
        n_actions = _count_actions(n_actions, [after, payoffs], facts["action_labels"])
        spec = Spec(matrix.shape[1], n_actions, **facts, marks_unavailable=True)
        product = _checked_product(matrix, spec, rules) if isinstance(matrix, KroneckerProduct) else None
        tables = (_table(given, title, spec, coordinates) for given, title in ((after, "after"), (payoffs, name)))
        owned = share_of(comm, spec.n_states)
        with progress_bar("building", len(owned), progress if comm.rank == 0 else False) as report:
            choices = _packed(spec, owned, matrix.shape[0], next(tables), next(tables), report)
        refuse_idle_states(spec, owned, choices.pair_start)
    if product:
        return admit_product(spec, comm, owned, choices, product, rules)
    return admit_shared(spec, comm, owned, choices, Csr(matrix.indptr, matrix.indices, matrix.data), rules)


def _checked_product(given: KroneckerProduct, spec: Spec, rules: Rules) -> Kronecker:
    try:
        return checked_product(given, rules.normalize)
    except ModelError as error:
        if spec.substochastic:
            error.args = (f"{error}. substochastic does not apply to kron: give a factor a state for the end",)
        raise


def _count_actions(given: int | None, tables: list[Any], labels: Any) -> int:
    widths = [table.shape[1] for table in tables if not callable(table) and table.ndim == 2]
    if given is None and not widths and not isinstance(labels, Sized):
        raise ModelError("give n_actions, since neither after nor the payoffs are an array with a column for each")
    return given if given is not None else max(widths) if widths else len(labels)


def _table(given: Any, name: str, spec: Spec, coordinates: bool) -> Any:
    """A function as it will be called, or a view of an array with shape (n, m)."""
    if callable(given):
        return taking_coordinates(spec, given) if coordinates else given
    n, m = shape = spec.n_states, spec.n_actions
    if given.shape not in (shape, (n,), (n, 1), (1, m)):
        hint = "; it may need transposing" if given.shape == (m, n) else ""
        raise ModelError(
            f"{name} has shape {given.shape}, but the model has {n} states (the columns of P) and {m} actions: "
            f"expected {shape}, {(n,)} for one per state, or {(1, m)} for one per action{hint}"
        )
    return np.broadcast_to(given[:, None] if given.ndim == 1 else given, shape) if given.shape != shape else given


def _packed(
    spec: Spec, owned: range, n_rows: int, after: Any, payoffs: Any, report: Callable[[float], None]
) -> CheckedPairs:
    m, sign, limit = spec.n_actions, -1.0 if spec.maximize else 1.0, largest_cost(spec)
    length = max(_BLOCK_PAIRS // m, 1)
    require_room_for_a_state(spec)
    # Pages that are never written take no memory, but they do count against ulimit -v.
    capacity = min(len(owned) * m, memory_bytes() // (8 * _BYTES_PER_PAIR) + length * m)
    pair_start = np.zeros(len(owned) + 1, np.int64)
    actions, costs, row_of = (np.empty(capacity, kind) for kind in (np.int32, np.float64, row_number_type(n_rows)))
    all_actions = np.tile(np.arange(m), length if callable(payoffs) else 0)
    for first in range(owned.start, owned.stop, length):
        block = range(first, min(first + length, owned.stop))
        starts, states = pair_start[first - owned.start :][: len(block) + 1], np.arange(block.start, block.stop)
        require_memory(_BYTES_PER_PAIR * starts[0], f"the model's pairs, at least {starts[0]:,} on this rank,")
        if (needed := starts[0] + len(block) * m) > len(actions):
            for array in (actions, costs, row_of):
                array.resize(min(needed + needed // 8, len(owned) * m), refcheck=False)
        if callable(payoffs):
            pairs = np.repeat(states, m), all_actions[: len(block) * m].copy()
            with blaming_states(block):
                amounts = one_for_each(payoffs, *pairs, f"the {spec.payoff}s").reshape(-1, m)
        else:
            amounts = payoffs[block.start : block.stop]
        amounts = as_stored(amounts, np.float64)
        rows = _NO_ROWS if callable(after) else after[block.start : block.stop]
        if rows.dtype.kind not in "iu":  # an unavailable pair may hold anything, such as NaN
            rows = as_indices(np.where(amounts == spec.unavailable, 0, rows), "after")
        rows = as_stored(rows, np.int64)
        if (fault := pack_choices(amounts, rows, sign, limit, n_rows, starts, actions, costs, row_of)) >= 0:
            state, action = divmod(fault, m)
            if not abs(amounts[state, action]) <= limit:
                raise payoff_error(spec, first + state, action, amounts[state, action])
            raise _row_error(spec, first + state, action, rows[state, action] if rows.size else 0, n_rows)
        if callable(after) and starts[-1] > starts[0]:
            pairs = np.repeat(states, np.diff(starts)), actions[starts[0] : starts[-1]].astype(np.int64)
            with blaming_states(block):
                rows = as_indices(one_for_each(after, *pairs, "the rows from after"), "the rows from after")
            if not 0 <= rows.min() <= rows.max() < n_rows:
                pair = np.flatnonzero((rows < 0) | (rows >= n_rows))[0]
                raise _row_error(spec, pairs[0][pair], actions[starts[0] + pair], rows[pair], n_rows)
            row_of[starts[0] : starts[-1]] = rows
        report(block.stop - owned.start)
    for array in (actions, costs, row_of):
        array.resize(pair_start[-1], refcheck=False)
    return CheckedPairs(pair_start, actions, costs, row_of)


def _row_error(spec: Spec, state: int, action: int, row: int, n_rows: int) -> ModelError:
    return spec.row_error(state, action, f"after is {row}, out of range: P has rows 0 to {n_rows - 1}")
