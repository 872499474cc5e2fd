"""Models in which each pair names a row of P, built without ever holding a row for each pair."""

from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.arguments.frames import is_frame, without_frames
from ipi_petsc.model.arguments.matrices import as_csr, as_indices, as_numbers
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.assembly.rates import without_generators_diagonal
from ipi_petsc.model.callbacks.barring import Barring
from ipi_petsc.model.callbacks.coordinates import taking_coordinates
from ipi_petsc.model.callbacks.freezing import frozen, origin_of
from ipi_petsc.model.callbacks.mesh import Mesh
from ipi_petsc.model.callbacks.pair_source import PostDecisionSource, VectorisedSource, after_error
from ipi_petsc.model.callbacks.returned import OfPairs, RowsOfPairs, blamed, one_for_each, vectorised_payoffs
from ipi_petsc.model.callbacks.tables import PairTable
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.checks.valid_rows import faulty_rows, with_checked_rows
from ipi_petsc.model.constructors.chains import is_by_axis, product_of_chains, state_after, sum_of_chains
from ipi_petsc.model.constructors.factors import KroneckerProduct, checked_product
from ipi_petsc.model.description import Description
from ipi_petsc.model.equations.factoring import states_on_meshes
from ipi_petsc.model.equations.mesh_payoffs import on_meshes
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import CallbackForm, Spec
from ipi_petsc.model.stages.computed import assemble_in_stages
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.model.storage.store import PairList
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.model.transitions.shared_rows import SharedRows
from ipi_petsc.runtime.communicator import Communicator

_LOST_MOVE = (
    "after leads to the row of {}, which has no jumps. In continuous time an action takes effect only with the next "
    "jump, so the process would stay where it is. Give the move there a rate, as from_shocks can"
)


def from_post_decision(
    after: Any,
    transitions: Any,
    payoffs: Any,
    given: Description,
    how: Assembly,
    *,
    n_actions: int | None,
    coordinates: bool,
) -> Model | Stages:
    with how.comm.failing_together():
        if is_frame(after) or is_frame(transitions):
            raise ModelError("after and P go by position, not by label: pass .to_numpy()")
        _, payoffs, given = without_frames(None, payoffs, given, None, False)
        has_chains = is_by_axis(transitions)
        matrix = _matrix(transitions, given)
        after = after if callable(after) else as_numbers(after, "after")
        payoffs = payoffs if callable(payoffs) else as_numbers(payoffs, given.payoffs_name)
        n_actions = _count_actions(n_actions, [after, payoffs], given.n_named_actions)
        spec = given.spec(matrix.shape[1], n_actions, marks_unavailable=True)
        if coordinates:
            is_new = has_chains or spec.action_space is not None
            form = CallbackForm(takes_points=True, numbers_come_first=not is_new, own_function=origin_of(payoffs))
            spec = spec.changed(callback_form=form, is_from_mesh=Mesh.suits(spec))
        if not how.store:  # the model will go on reading them
            after, payoffs = (frozen(item) if callable(item) else item.copy() for item in (after, payoffs))
            if coordinates and callable(payoffs):
                spec = spec.changed(barring=Barring(spec, payoffs, None))
        spec = spec.with_stage_axis(given.stages)
        row_numbers = _row_numbers(spec, after, coordinates, returns_point=has_chains and coordinates)
        amounts = _payoffs(spec, payoffs, coordinates, how.store)
        if has_chains and coordinates and callable(after):
            row_numbers = states_on_meshes(spec, after, amounts, row_numbers, how)
        if spec.continuous_time:
            source = VectorisedSource(spec, amounts, _rates_of_pairs(spec, row_numbers, matrix, has_chains))
        else:
            source = _sharing_rows(spec, amounts, row_numbers, matrix, how)
    return assemble_in_stages(source, how)


def _matrix(transitions: Any, given: Description) -> Any:
    """A SciPy CSR matrix, or a product."""
    if is_by_axis(transitions):
        return (sum_of_chains if given.continuous_time else product_of_chains)(transitions, given.state_space)
    if not given.continuous_time:
        return transitions if isinstance(transitions, KroneckerProduct) else as_csr(transitions, "P")
    if isinstance(transitions, KroneckerProduct):
        raise ModelError("a product of rates has no meaning in continuous time: in place of kron, give a dict by axis")
    return without_generators_diagonal(as_csr(transitions, "P"), "P")


def _count_actions(given: int | None, tables: list[Any], named: int | None) -> int:
    widths = [table.shape[1] for table in tables if not callable(table) and table.ndim == 2]
    if given is None and not widths and named is None:
        raise ModelError("give n_actions or action_space, since no array has a column for each action")
    return given if given is not None else max(widths) if widths else named or 0


def _payoffs(spec: Spec, given: Any, coordinates: bool, store: bool) -> OfPairs:
    if not callable(given):
        return _table(spec, given, f"{spec.payoff}s")
    if not coordinates:
        return vectorised_payoffs(spec, given)
    return on_meshes(spec, given, vectorised_payoffs(spec, taking_coordinates(spec, given)), None, store)


def _row_numbers(spec: Spec, after: Any, coordinates: bool, returns_point: bool) -> OfPairs:
    if not callable(after):
        return _table(spec, after, "after")
    if coordinates:
        after = state_after(spec, after) if returns_point else taking_coordinates(spec, after)
    name = "the rows from after"
    return blamed(lambda states, actions: as_indices(one_for_each(after, states, actions, name), name))


def _table(spec: Spec, given: np.ndarray, name: str) -> OfPairs:
    if spec.all_stages:
        table, n = _table(spec.of_one_stage, given, name), spec.of_one_stage.n_states
        return lambda states, actions: table(states % n, actions)
    n, m = shape = spec.n_states, spec.n_actions
    if given.shape not in (shape, (n,), (n, 1), (1, m)):
        hint = "; it may need transposing" if given.shape == (m, n) else ""
        raise ModelError(
            f"{name} has shape {given.shape}, but the model has {n} states (the columns of P) and {m} actions: "
            f"expected {shape}, {(n,)} for one per state, or {(1, m)} for one per action{hint}"
        )
    if given.shape == shape:
        return PairTable(given)
    return PairTable(np.broadcast_to(given[:, None] if given.ndim == 1 else given, shape))


def _sharing_rows(spec: Spec, payoffs: OfPairs, after: OfPairs, matrix: Any, how: Assembly) -> VectorisedSource:
    no_pairs = np.zeros(0, np.int32)
    n_rows = matrix.shape[0]
    if not isinstance(matrix, KroneckerProduct):
        csr = Csr(matrix.indptr, matrix.indices, matrix.data)
        if how.store:
            return PostDecisionSource(spec, payoffs, after, SharedRows(csr, no_pairs, 0), n_rows)
        # Which rows the pairs name is not yet known, so all are made ready. A faulty one counts only once it is named.
        is_faulty = faulty_rows(spec.of_one_stage, csr, how.rules)
        if is_faulty.any():
            after = _refusing_rows(spec, after, csr, is_faulty, how.rules)
            valid = csr.only(~is_faulty[csr.rows_of_entries()])
            matrix = valid.with_entries(is_faulty, 0, 1.0).matrix(spec.of_one_stage.n_states)
        matrix = KroneckerProduct([matrix], ["P"])
    product = checked_product(matrix, how.rules.normalize, may_lack=spec.substochastic)
    return PostDecisionSource(spec, payoffs, after, ProductRows.of(product, no_pairs), n_rows)


def _refusing_rows(spec: Spec, after: OfPairs, matrix: Csr, is_faulty: np.ndarray, rules: Rules) -> OfPairs:
    """A pair that names one of these rows gets the error that it would in a stored model."""

    def checked_after(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        rows = as_indices(after(states.copy(), actions.copy()), "after")
        is_refused = is_faulty.take(rows, mode="clip") & (rows >= 0) & (rows < len(is_faulty))
        if is_refused.any():
            pair = [is_refused.argmax()]
            shared = SharedRows(matrix, rows[pair].astype(np.int32), 0)
            block = PairList(np.arange(2), actions[pair], np.zeros(1), shared, states=states[pair])
            with_checked_rows(spec, block, Communicator(), rules)
        return rows

    return checked_after


def _rates_of_pairs(spec: Spec, after: OfPairs, matrix: Any, rows_are_states: bool) -> RowsOfPairs:
    """Uniformised, a row stays in the pair's own state, and so cannot be shared."""
    rates = Csr(matrix.indptr, matrix.indices, matrix.data)
    is_idle = rates.only((rates.columns != rates.rows_of_entries()) & (rates.probabilities > 0)).lengths() == 0
    is_idle &= matrix.shape[0] == matrix.shape[1]

    def rows(states: np.ndarray, actions: np.ndarray) -> Csr:
        numbers = as_indices(after(states.copy(), actions.copy()), "after")
        is_stray = (numbers < 0) | (numbers >= rates.n_rows)
        if is_stray.any():
            pair = is_stray.argmax()
            raise after_error(spec, states[pair], actions[pair], numbers[pair], rates.n_rows)
        is_lost = is_idle[numbers] & (numbers != states)
        if is_lost.any():
            pair = is_lost.argmax()
            error = spec.row_error(states[pair], actions[pair], _LOST_MOVE.format(spec.state_name(numbers[pair])))
            if rows_are_states:
                raise error
            warn_of_input(str(error))
            is_idle[:] = False  # once is enough
        return rates.take(numbers)

    return rows
