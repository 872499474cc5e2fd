"""Models in which each pair names a row of P, built without ever holding a row for each pair."""

from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.arguments.frames import is_frame, without_frames
from ipi_petsc.model.arguments.matrices import as_csr, as_indices, as_numbers
from ipi_petsc.model.assembly.materialise import one_for_each
from ipi_petsc.model.assembly.on_demand import checked_store, computed_model, vectorised_payoffs
from ipi_petsc.model.assembly.pipeline import admit_product, admit_shared, after_error, check_agreement
from ipi_petsc.model.assembly.rates import without_generators_diagonal
from ipi_petsc.model.callbacks.coordinates import taking_coordinates
from ipi_petsc.model.callbacks.freezing import frozen, origin_of
from ipi_petsc.model.callbacks.pair_source import AfterSource, OfPairs, blamed
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.constructors.chains import is_by_axis, product_of_chains, state_after, sum_of_chains
from ipi_petsc.model.constructors.factors import KroneckerProduct, checked_matrix, checked_product
from ipi_petsc.model.constructors.functions import from_pair_functions
from ipi_petsc.model.constructors.packing import PairPacker
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.kronecker import Kronecker
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import CallbackForm, Spec, count_named_actions
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of

_LOST_MOVE = (
    "after leads to the row of {}, which has no jumps. In continuous time an action takes effect only with the next "
    "jump, so the process would stay where it is. Give the move there a rate, as from_shocks can"
)


def from_post_decision(
    after: Any,
    transitions: Any,
    payoffs: Any,
    facts: dict[str, Any],
    comm: Communicator,
    rules: Rules,
    *,
    n_actions: int | None,
    coordinates: bool,
    store: bool,
    progress: bool | None,
) -> Model:
    with comm.failing_together():
        if is_frame(after) or is_frame(transitions):
            raise ModelError("after and P go by position, not by label: pass .to_numpy()")
        _, payoffs, facts = without_frames(None, payoffs, facts, None, False)
        has_chains, matrix = is_by_axis(transitions), _matrix(transitions, facts)
        name = "rewards" if facts["maximize"] else "costs"
        after = after if callable(after) else as_numbers(after, "after")
        payoffs = payoffs if callable(payoffs) else as_numbers(payoffs, name)
        n_actions = _count_actions(n_actions, [after, payoffs], count_named_actions(facts))
        spec = Spec(matrix.shape[1], n_actions, **facts, marks_unavailable=True)
        if coordinates:
            is_new = has_chains or spec.action_space is not None
            form = CallbackForm(takes_points=True, numbers_come_first=not is_new, own_function=origin_of(payoffs))
            spec = spec.changed(callback_form=form)
        is_copied = not checked_store(store)  # the model will go on reading them
        after, payoffs = (frozen(after), frozen(payoffs)) if is_copied else (after, payoffs)
        returns_point = has_chains and coordinates and callable(after)
        after = state_after(spec, after) if returns_point else _table(after, "after", spec, coordinates, is_copied)
        payoffs = _table(payoffs, name, spec, coordinates, is_copied)
    if spec.continuous_time:
        return _of_rates(spec, after, payoffs, matrix, has_chains, comm, rules, store, progress)
    with comm.failing_together():
        product = None if store and not isinstance(matrix, KroneckerProduct) else _checked(matrix, spec, rules)
    if product and not store:
        return _computed(spec, after, payoffs, product, comm, rules, progress)
    owned = share_of(comm, spec.n_states)
    with comm.failing_together():
        checked = PairPacker(spec, owned, matrix.shape[0], after, payoffs).pack(progress if comm.rank == 0 else False)
    if product:
        return admit_product(spec, comm, owned, checked, product, rules)
    return admit_shared(spec, comm, owned, checked, Csr(matrix.indptr, matrix.indices, matrix.data), rules)


def _matrix(given: Any, facts: dict[str, Any]) -> Any:
    """A SciPy CSR matrix, or a product."""
    if is_by_axis(given):
        return (sum_of_chains if facts["continuous_time"] else product_of_chains)(given, facts["state_space"])
    if not facts["continuous_time"]:
        return given if isinstance(given, KroneckerProduct) else as_csr(given, "P")
    if isinstance(given, KroneckerProduct):
        raise ModelError("a product of rates has no meaning in continuous time: in place of kron, give a dict by axis")
    return without_generators_diagonal(as_csr(given, "P"), "P")


def _count_actions(given: int | None, tables: list[Any], named: int | None) -> int:
    widths = [table.shape[1] for table in tables if not callable(table) and table.ndim == 2]
    if given is None and not widths and named is None:
        raise ModelError("give n_actions or action_space, since no array has a column for each action")
    return given if given is not None else max(widths) if widths else named or 0


def _table(given: Any, name: str, spec: Spec, coordinates: bool, is_copied: bool) -> Any:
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
    given = given.copy() if is_copied else given
    return np.broadcast_to(given[:, None] if given.ndim == 1 else given, shape) if given.shape != shape else given


def _checked(matrix: Any, spec: Spec, rules: Rules) -> Kronecker:
    if not isinstance(matrix, KroneckerProduct):
        return checked_matrix(matrix, rules.normalize, spec.substochastic)
    try:
        return checked_product(matrix, rules.normalize)
    except ModelError as error:
        if spec.substochastic:
            error.args = (f"{error}. substochastic does not apply to kron: give a factor a state for the end",)
        raise


def _computed(
    spec: Spec, after: Any, payoffs: Any, product: Kronecker, comm: Communicator, rules: Rules, progress: bool | None
) -> Model:
    check_agreement(spec, comm, rules)
    if product.n_columns > spec.n_states:
        spec = spec.with_end().changed(substochastic=False)
    source = AfterSource(spec, share_of(comm, spec.n_states), *_as_functions(spec, payoffs, after), product)
    return computed_model(source, comm, progress)


def _of_rates(
    spec: Spec,
    after: Any,
    payoffs: Any,
    matrix: Any,
    rows_are_states: bool,
    comm: Communicator,
    rules: Rules,
    store: bool,
    progress: bool | None,
) -> Model:
    """Uniformised, a row stays in the pair's own state, and so cannot be shared."""
    rates, (amounts, row_of) = Csr(matrix.indptr, matrix.indices, matrix.data), _as_functions(spec, payoffs, after)
    is_idle = rates.only((rates.columns != rates.rows_of_entries()) & (rates.probabilities > 0)).lengths() == 0
    is_idle &= matrix.shape[0] == matrix.shape[1]

    def rows(states: np.ndarray, actions: np.ndarray) -> Csr:
        numbers = row_of(states.copy(), actions.copy())
        for pair in np.flatnonzero((numbers < 0) | (numbers >= rates.n_rows))[:1]:
            raise after_error(spec, states[pair], actions[pair], numbers[pair], rates.n_rows)
        if (is_lost := is_idle[numbers] & (numbers != states)).any():
            pair = int(is_lost.argmax())
            error = spec.row_error(states[pair], actions[pair], _LOST_MOVE.format(spec.state_name(numbers[pair])))
            if rows_are_states:
                raise error
            warn_of_input(str(error))
            is_idle[:] = False  # once is enough
        return rates.take(numbers)

    return from_pair_functions(spec, amounts, rows, comm, rules, store, progress)


def _as_functions(spec: Spec, payoffs: Any, after: Any) -> tuple[OfPairs, OfPairs]:
    after, payoffs = (table if callable(table) else _reader_of(table) for table in (after, payoffs))

    def rows(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return as_indices(one_for_each(after, states, actions, "the rows from after"), "the rows from after")

    return vectorised_payoffs(spec, payoffs), blamed(rows)


def _reader_of(table: np.ndarray) -> Any:
    return lambda states, actions: table[states, actions]
