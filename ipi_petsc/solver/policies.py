"""A policy, from the ways in which it can be given."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import OptionError
from ipi_petsc.model.frames import in_order_of_pairs, is_frame
from ipi_petsc.model.labels import UNKNOWN, listed
from ipi_petsc.model.matrices import as_csr, as_indices, as_numbers
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.meaning import Names
from ipi_petsc.model.mixing import mixed_rows
from ipi_petsc.model.rows import starts_of
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.vectors import ROUNDED_SUM, column_of, in_order_of_states, own_part, states_of_keys
from ipi_petsc.solver.matching import matched
from ipi_petsc.solver.solution import Solution


class Policy(NamedTuple):
    """The pairs that this rank's states may choose, in order."""

    pairs: np.ndarray
    starts: np.ndarray | None = None  # of each state's pairs, unless each has one
    chances: np.ndarray | None = None


def policy_of(mdp: MDP, given: Any) -> Policy:
    """From numbers, names, a dict as ``labelled_policy`` gives it, probabilities, or a solution. Collective."""
    with mdp.comm.failing_together():
        spec = mdp.spec
        if isinstance(given, Solution):
            given = matched(dataclasses.replace(given, stage_values=None, stage_policies=None), spec)[0].policy
        elif isinstance(given, Mapping) and not sp.issparse(given):
            given = _from_dict(spec, given)
        elif not sp.issparse(given):
            given = _from_sequence(spec, given)
        if given.ndim == 2:
            return _mixed(mdp, given)
        actions = own_part(mdp, given, "policy")
        if spec.can_end and len(actions) and mdp.owned_states.stop == spec.n_states:  # it has no choice
            actions = np.append(actions[:-1], mdp.rows.actions[mdp.rows.pair_start[-2]])
        return Policy(_pairs_at(mdp, np.arange(len(actions)), actions))


def pairs_of(mdp: MDP, given: Any) -> np.ndarray:
    policy = policy_of(mdp, given)
    if mdp.comm.max(len(policy.pairs) > len(mdp.owned_states))[0]:
        raise OptionError("this needs a policy with one action for each state, not probabilities")
    return policy.pairs


def stages_of(mdp: MDP, given: Any, steps: int) -> list[Any]:
    """A solution with a horizon as a policy for each of its first stages; anything else as one for all. Collective."""
    if not isinstance(given, Solution) or given.horizon is None:
        return [given]
    with mdp.comm.failing_together():
        given = matched(given, mdp.spec)[0]
    stages = given.policy[None] if given.stage_policies is None else given.stage_policies
    if steps > len(stages):
        raise OptionError(f"the solution has the policies of {len(stages):,} stages, too few for {steps:,} steps")
    return [dataclasses.replace(given, policy=stage) for stage in stages[:steps]] or [given]


def chain_of(mdp: MDP, given: Any) -> MDP:
    """The model whose one action in each state does what the policy does. Collective."""
    (pairs, starts, chances), rows = policy_of(mdp, given), mdp.rows
    if not mdp.comm.max(len(pairs) > len(mdp.owned_states))[0]:
        return mdp.with_rows(rows.take_one_each(pairs))
    assert starts is not None and chances is not None
    with mdp.comm.failing_together():
        mixed = mixed_rows(rows, pairs, starts, chances, mdp.layout.n_columns)
    longest = int(mdp.comm.max(mixed.longest_row)[0])
    return mdp.with_rows(dataclasses.replace(mixed, longest_row=longest))


def _from_sequence(spec: Spec, given: Any) -> np.ndarray:
    """An action for each state, or a table of probabilities."""
    if is_frame(given) and given.ndim == 2:
        if "action" not in given.columns:
            return as_numbers(in_order_of_pairs(given, spec, "policy"), "policy")
        is_by_label = given.index.name == "state" or "state" in given.columns
        given = column_of(given, "action", spec, "the policy")
    else:
        is_by_label = is_frame(given) and (given.name, given.index.name) == ("action", "state")
    given = in_order_of_states(given, spec, "policy")
    if is_by_label:  # as ``to_frame`` makes it
        return _named_actions(spec, listed(given), range(len(given)))
    items = given.tolist() if isinstance(given, np.ndarray) and given.dtype.kind in "UO" else given
    if isinstance(items, list | tuple) and not _are_numbers(spec, items):
        return _named_actions(spec, items, range(len(items)))
    numbers, actions = as_numbers(items, "policy"), Names.of_actions(spec)
    if numbers.ndim != 1:
        return numbers
    if spec.can_end and len(numbers) == spec.n_states:
        numbers = numbers[:-1]
    if numbers.dtype.kind == "f" and (named := actions.by_floats(numbers, "the policy")) is not None:
        return named
    numbers = as_indices(numbers, "policy")
    named = actions.by_numbers(numbers, "the policy")
    return np.where(named == UNKNOWN, numbers, named)  # one out of range is refused as not available


def _are_numbers(spec: Spec, items: Any) -> bool:
    """Or rows of numbers. A tuple is a name where actions are tuples, or the text of tuples."""
    first = next(iter(items), None)
    has_tuples = isinstance(first, tuple) and Names.of_actions(spec).knows(first)
    has_tuples |= any(isinstance(label, tuple) for label in spec.action_labels or ())
    kinds = (int, float, np.number, np.bool_, list, np.ndarray, *(() if has_tuples else (tuple,)))
    return all(isinstance(item, kinds) for item in items)


def _named_actions(spec: Spec, names: Sequence[Any], states: Any) -> np.ndarray:
    actions = Names.of_actions(spec)
    numbers = actions.by_names(names, "the policy")
    for place in np.flatnonzero(numbers == UNKNOWN):
        state, name = spec.state_name(states[place]), names[place]
        if not (spec.can_end and states[place] == spec.n_states - 1):
            raise OptionError(f"the policy gives {state} the unknown action {name!r:.80}; {actions.hint(name)}")
    return numbers


def _from_dict(spec: Spec, given: Mapping[Any, Any]) -> Any:
    entries = [
        (state, action, chance)
        for state, choice in zip(states_of_keys(given, spec, "the policy").tolist(), given.values(), strict=True)
        for action, chance in (choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)])
        if state < spec.n_states - spec.can_end
    ]
    states, names, chances = zip(*entries, strict=True) if entries else ((), (), ())
    places = np.array(states, np.int64), _named_actions(spec, names, states)
    shape = spec.n_states - spec.can_end, spec.n_actions
    return sp.csr_matrix((as_numbers(chances, "the policy's probabilities"), places), shape=shape)


def _mixed(mdp: MDP, given: Any) -> Policy:
    spec, owned, table = mdp.spec, mdp.owned_states, as_csr(given, "policy")
    if spec.can_end and table.shape in ((spec.n_states - 1, spec.n_actions), (spec.n_states, spec.n_actions)):
        at_end = mdp.rows.actions[mdp.rows.pair_start[-2]] if len(owned) else 0  # only the last rank uses it
        table = sp.vstack([table[: spec.n_states - 1], sp.eye(1, spec.n_actions, at_end)], "csr")
    if table.shape != (spec.n_states, spec.n_actions):
        raise OptionError(
            f"policy has shape {table.shape}: expected {(spec.n_states,)} for an action in each state, "
            f"or {(spec.n_states, spec.n_actions)} for probabilities"
        )
    table = table[owned.start : owned.stop].astype(np.float64)
    table.sum_duplicates()
    table.eliminate_zeros()
    states = np.repeat(np.arange(len(owned)), np.diff(table.indptr))
    for entry in np.flatnonzero(~(table.data > 0))[:1]:
        complaint = f"the policy's probability is {table.data[entry]:g}"
        raise spec.row_error(owned.start + states[entry], table.indices[entry], complaint)
    sums = np.bincount(states, table.data, len(owned))
    for state in np.flatnonzero(np.abs(sums - 1) > ROUNDED_SUM)[:1].tolist():
        name = spec.state_name(owned.start + state)
        raise OptionError(f"the policy's probabilities for {name} sum to {sums[state]:.9g}, not 1")
    return Policy(_pairs_at(mdp, states, table.indices), starts_of(np.diff(table.indptr)), table.data / sums[states])


def _pairs_at(mdp: MDP, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Of own states, by bisection within each one's pairs."""
    rows = mdp.rows
    low, high = rows.pair_start[states], rows.pair_start[states + 1] - 1
    while (is_open := low < high).any():
        middle = (low + high) // 2
        is_below = is_open & (rows.actions[middle] < actions)
        low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
    for miss in np.flatnonzero(rows.actions[low] != actions)[:1]:
        state = mdp.owned_states.start + states[miss]
        raise mdp.spec.row_error(state, actions[miss], "the policy's action is not available")
    return low
