"""Models from arrays: over all actions (``MDP``), or over a list of state-action pairs (``MDP.from_pairs``)."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rows import pairs_are_sorted
from ipi_petsc.model.arguments.frames import pairs_without_frames, without_frames
from ipi_petsc.model.arguments.matrices import Stack, as_csr, as_indices, as_numbers, lent_csr
from ipi_petsc.model.assembly.listed import assemble_all_pairs, assemble_own_pairs
from ipi_petsc.model.assembly.rates import as_given
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.constructors.payoffs import by_state, dense_vector, expected_payoffs, payoffs_of_pairs
from ipi_petsc.model.description import Description
from ipi_petsc.model.discounts import discount_fields, discounts_of, is_array, shape_of
from ipi_petsc.model.linalg.sparse import for_users
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.memory import require_memory


def from_arrays(
    transitions: Any,
    payoffs: Any,
    given: Description,
    comm: Communicator,
    action_axis: int | None,
    rules: Rules,
    local: bool,
) -> Model:
    with comm.failing_together():
        transitions, payoffs, given = without_frames(transitions, payoffs, given, action_axis, local)
        named_axis = action_axis
        lent = lent_csr(transitions, "P")
        stack = None if lent else Stack.of(transitions, "P")
        if stack:
            action_axis = stack.action_axis(action_axis, local)
        matrix = stack.csr(action_axis) if stack and action_axis is not None else lent or as_csr(transitions, "P")
    n_rows, n = matrix.shape
    all_rows = comm.allgather(n_rows) if local else [n_rows]
    with comm.failing_together():
        spec = given.spec(n, count_actions(sum(all_rows), n), marks_unavailable=True)
        if n_rows % spec.n_actions:
            raise ModelError(f"rank {comm.rank} has {n_rows} rows of P, which is not {spec.n_actions} for each state")
        first = sum(all_rows[: comm.rank]) // spec.n_actions if local else 0
        states = range(first, first + n_rows // spec.n_actions)
        per_pair = payoffs_of_pairs(by_state(payoffs, len(states), spec, named_axis), matrix, spec, action_axis)
        pairs = Pairs.of_all_actions(states, spec.n_actions, per_pair, matrix.indptr, matrix.indices, matrix.data)
    rules = dataclasses.replace(rules, is_lent=bool(lent))
    if local:
        return assemble_own_pairs(spec, comm, states, pairs, rules)
    return assemble_all_pairs(spec, comm, pairs, rules)


def count_actions(n_rows: int, n: int) -> int:
    if n == 0 or n_rows == 0 or n_rows % n:
        hint = "; it may need transposing" if 0 < n_rows < n and n % n_rows == 0 else ""
        raise ModelError(
            f"P has shape {(n_rows, n)}, but with n columns it needs n*m rows, "
            f"row s*m + a for state s and action a{hint}"
        )
    return n_rows // n


def from_pair_list(
    states: Any, actions: Any, transitions: Any, payoffs: Any, given: Description, comm: Communicator, rules: Rules
) -> Model:
    with comm.failing_together():
        transitions, payoffs, given = pairs_without_frames(states, actions, transitions, payoffs, given)
        lent = lent_csr(transitions, "P")
        matrix = lent or as_csr(transitions, "P")
        n_pairs, n = matrix.shape
        states = as_indices(states, "states")
        actions = as_indices(actions, "actions")
        m = given.n_named_actions or max(int(actions.max(initial=0)), 0) + 1
        discount = given.discount
        has_listed_discounts = is_array(discount) and shape_of(discount) == (n_pairs,)
        spec = given.spec(n, m, discount=None if has_listed_discounts else discount)
        for name, indices, count in (("states", states, n), ("actions", actions, spec.n_actions)):
            if indices.shape != (n_pairs,):
                raise ModelError(f"{name} has shape {indices.shape}, but P has {n_pairs} rows: one for each is needed")
            if n_pairs and not 0 <= indices.min() <= indices.max() < count:
                place = np.flatnonzero((indices < 0) | (indices >= count))[0]
                raise ModelError(f"{name}[{place}] is {indices[place]}, out of range (0 to {count - 1})")
        if has_listed_discounts:
            spec = spec.with_discount(_as_table(discount, states, actions, spec))
        pairs = Pairs(
            states.astype(np.int32, copy=not states.flags.carray),
            actions.astype(np.int32),
            _listed_payoffs(payoffs, matrix, states, spec),
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        ordered = sorted_without_repeats(pairs, spec)
    return assemble_all_pairs(spec, comm, ordered, dataclasses.replace(rules, is_lent=bool(lent) and ordered is pairs))


def _as_table(discounts: Any, states: np.ndarray, actions: np.ndarray, spec: Spec) -> np.ndarray:
    fields = discount_fields(discounts, None, spec.continuous_time)
    require_memory(16 * spec.n_states * spec.n_actions, "a table of the discount factors by state and action")
    table = np.full((spec.n_states, spec.n_actions), fields["discount"])
    table[states, actions] = fields["discounts"]
    return table


def _listed_payoffs(given: Any, matrix: Any, states: np.ndarray, spec: Spec) -> np.ndarray:
    name = spec.payoff + "s"
    table = as_csr(given, name) if sp.issparse(given) else as_numbers(given, name)
    if table.shape in ((len(states),), (len(states), 1)):
        return dense_vector(table, name)
    if table.shape == matrix.shape:
        return expected_payoffs(table, matrix, spec)
    if table.shape == (spec.n_states,):
        return dense_vector(table, name)[states]
    raise ModelError(
        f"{name} has shape {table.shape}: expected {(len(states),)} for one per pair, "
        f"{(spec.n_states,)} for one per state, or {matrix.shape} for one per transition"
    )


def sorted_without_repeats(pairs: Pairs, spec: Spec) -> Pairs:
    if pairs_are_sorted(pairs.states, pairs.actions):
        return pairs
    keys = pairs.keys(spec.n_actions)
    order = np.argsort(keys, kind="stable")
    is_repeated = np.diff(keys[order]) == 0
    if is_repeated.any():
        place = int(is_repeated.argmax())
        first, second = order[place : place + 2]
        raise spec.row_error(
            pairs.states[first], pairs.actions[first], f"duplicate pair, at positions {first} and {second}"
        )
    return pairs.take(order)


class PairArrays(tuple[Any, ...]):
    """(states, actions, P, payoffs), which ``**`` unpacks into all the keywords that describe the model."""

    _keywords: dict[str, Any]

    @classmethod
    def of(cls, spec: Spec, pairs: Pairs) -> "PairArrays":
        matrix = for_users(as_given(spec, pairs).matrix(spec.n_states).copy())
        payoffs = spec.shown_payoffs(pairs.payoffs)
        arrays = cls((pairs.states.copy(), pairs.actions.copy(), matrix, payoffs))
        space = spec.state_space if spec.state_space and spec.state_space.size == spec.n_states else None
        would_lose_actions = pairs.actions.max() + 1 < spec.n_actions and not spec.action_space
        labels = spec.action_labels or (range(spec.n_actions) if would_lose_actions else None)
        arrays._keywords = dict(zip(("states", "actions", "P", spec.payoff + "s"), arrays, strict=True))
        arrays._keywords |= spec.time_keywords() | {"state_space": space}
        arrays._keywords |= {"state_labels": spec.state_labels, "action_labels": labels}
        if spec.discounts is not None:
            arrays._keywords["discount"] = discounts_of(spec.discounts, pairs.states, pairs.actions)
        if spec.action_space:
            arrays._keywords["action_space"] = spec.action_space
        return arrays

    def keys(self) -> Any:
        return self._keywords.keys()

    def __getitem__(self, key: Any) -> Any:
        return self._keywords[key] if isinstance(key, str) else super().__getitem__(key)
