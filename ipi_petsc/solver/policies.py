"""A policy, from the ways in which it can be given."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import OptionError
from ipi_petsc.model.frames import in_order_of_pairs, in_order_of_states, is_frame
from ipi_petsc.model.matrices import as_csr, as_indices
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.names import Finder, state_by_name, warn_if_also_names
from ipi_petsc.model.rows import Rows, starts_of, take_csr
from ipi_petsc.model.spec import Spec
from ipi_petsc.solver.outer.iterate import own_part
from ipi_petsc.solver.solution import Solution

_ROUNDED = 1e-5


class Policy(NamedTuple):
    """The pairs that this rank's states may choose, in order."""

    pairs: np.ndarray
    starts: np.ndarray | None = None  # of each state's pairs, unless each has one
    chances: np.ndarray | None = None


def policy_of(mdp: MDP, given: Any) -> Policy:
    """From numbers, names, a dict as ``labelled_policy`` gives it, probabilities, or a solution. Collective."""
    with mdp.team.failing_together():
        spec = mdp.spec
        if isinstance(given, Solution):
            actions = own_part(mdp, given.policy, "policy")
            return Policy(_pairs_at(mdp, np.arange(len(actions)), actions))
        if is_frame(given) and given.ndim == 2 and "action" in given.columns:
            given = given["action"]
        if is_frame(given) and given.ndim == 1 and given.name == "action" and given.index.name == "state":
            given = given.to_dict()  # as ``to_frame`` makes it, so by label
        if isinstance(given, Mapping) and not sp.issparse(given):
            given = _from_dict(spec, given)
        elif not sp.issparse(given):
            given = _from_sequence(spec, given)
        if given.ndim == 2:
            return _mixed(mdp, given)
        actions = own_part(mdp, given, "policy")
        return Policy(_pairs_at(mdp, np.arange(len(actions)), actions))


def pairs_of(mdp: MDP, given: Any) -> np.ndarray:
    policy = policy_of(mdp, given)
    if mdp.team.max(len(policy.pairs) > len(mdp.owned_states))[0]:
        raise OptionError("this needs a policy with one action for each state, not probabilities")
    return policy.pairs


def stages_of(given: Any, steps: int) -> list[Any]:
    """A solution with a horizon as a policy for each of its first stages; anything else as one for all."""
    if not isinstance(given, Solution) or given.horizon is None:
        return [given]
    stages = given.policy[None] if given.stage_policies is None else given.stage_policies
    if steps > len(stages):
        raise OptionError(f"the solution has the policies of {len(stages):,} stages, too few for {steps:,} steps")
    return [dataclasses.replace(given, policy=stage) for stage in stages[:steps]] or [given]


def chain_of(mdp: MDP, given: Any) -> MDP:
    """The model whose one action in each state does what the policy does. Collective."""
    (pairs, starts, chances), rows = policy_of(mdp, given), mdp.rows
    if not mdp.team.max(len(pairs) > len(mdp.owned_states))[0]:
        return mdp.with_rows(rows.take_one_each(pairs))
    n = len(mdp.owned_states)
    mixing = sp.csr_matrix((chances, np.arange(len(pairs)), starts), shape=(n, len(pairs)))
    row_start, columns, probabilities = take_csr(*rows.csr, rows.of(pairs))
    shape = len(pairs), mdp.layout.n_columns
    mixed = mixing @ sp.csr_matrix((probabilities, columns.view(np.int32), row_start), shape=shape)
    mixed.eliminate_zeros()
    mixed.sort_indices()
    csr = mixed.indptr.astype(np.int64), mixed.indices.astype(np.uint32), mixed.data
    longest = int(mdp.team.max(np.diff(mixed.indptr).max(initial=0) + np.diff(mixing.indptr).max(initial=0))[0])
    return mdp.with_rows(Rows(np.arange(n + 1), np.zeros(n, np.int32), mixing @ rows.costs[pairs], *csr, longest))


def _from_sequence(spec: Spec, given: Any) -> np.ndarray:
    if is_frame(given) and given.ndim == 2:
        return np.asarray(in_order_of_pairs(given, spec, "policy"))
    given = in_order_of_states(given, spec.state_labels, "policy")
    items = given.tolist() if isinstance(given, np.ndarray) and given.dtype.kind in "UO" else given
    if isinstance(items, list | tuple) and not _are_numbers(spec, items):
        actions = Finder(spec.action_labels, spec.n_actions)
        return np.array([_action(spec, actions, state, name) for state, name in enumerate(items)], np.int64)
    if np.ndim(items) == 2:
        return np.asarray(items)
    return as_indices(items, "policy")


def _are_numbers(spec: Spec, items: Any) -> bool:
    """Or rows of numbers. A tuple is a name where actions are tuples."""
    has_tuples = any(isinstance(label, tuple) for label in spec.action_labels or ())
    kinds = (int, float, np.number, np.bool_, list, np.ndarray, *(() if has_tuples else (tuple,)))
    return all(isinstance(item, kinds) for item in items)


def _action(spec: Spec, actions: Finder, state: int, name: Any) -> int:
    if (action := actions.find(name)) is None:
        raise OptionError(
            f"the policy gives {spec.state_name(state)} the unknown action {name!r}; {actions.hint(name)}"
        )
    return action


def _from_dict(spec: Spec, given: Mapping[Any, Any]) -> Any:
    states, actions = Finder(spec.state_labels, spec.n_states), Finder(spec.action_labels, spec.n_actions)
    entries, counts = [], np.zeros(spec.n_states, np.int64)
    for name, choice in given.items():
        if (state := state_by_name(spec, states, name)) is None:
            raise OptionError(f"the policy has the unknown state {name!r}; {states.hint(name)}")
        counts[state] += 1
        choices = choice.items() if isinstance(choice, Mapping) else [(choice, 1.0)]
        entries += [(chance, state, _action(spec, actions, state, action)) for action, chance in choices]
    if spec.can_end and not counts[-1]:
        entries, counts[-1] = [*entries, (1.0, spec.n_states - 1, 0)], 1
    for state in np.flatnonzero(counts != 1)[:1].tolist():
        raise OptionError(f"the policy has {counts[state]} entries for {spec.state_name(state)}, and needs one")
    chances, *places = zip(*entries or [(0.0, 0, 0)], strict=True)
    return sp.csr_matrix((chances, places), shape=(spec.n_states, spec.n_actions))


def _mixed(mdp: MDP, given: Any) -> Policy:
    spec, owned, table = mdp.spec, mdp.owned_states, as_csr(given, "policy")
    if spec.can_end and table.shape == (spec.n_states - 1, spec.n_actions):
        table = sp.vstack([table, sp.eye(1, spec.n_actions)], "csr")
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
    for state in np.flatnonzero(np.abs(sums - 1) > _ROUNDED)[:1].tolist():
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


def start_of(spec: Spec, given: Any) -> np.ndarray:
    """A distribution, from one over the states or from one state: its number, its label or its coordinates."""
    states, chances = Finder(spec.state_labels, spec.n_states), np.zeros(spec.n_states)
    if isinstance(given, int | np.integer) and 0 <= given < spec.n_states:
        warn_if_also_names(spec, np.array([given]), "start")
        chances[given] = 1
    elif isinstance(given, str) and given in spec.state_sets:
        chances[spec.state_sets[given]] = 1 / max(len(spec.state_sets[given]), 1)
    elif isinstance(given, Mapping) and set(given) != set(spec.state_space or ()):
        for name, chance in given.items():
            chances[_state(spec, states, name)] += chance
    elif isinstance(given, list | np.ndarray) or is_frame(given):
        vector = np.asarray(in_order_of_states(given, spec.state_labels, "start"))
        if vector.shape not in ((spec.n_states,), (spec.n_states - spec.can_end,)) or vector.dtype.kind not in "biuf":
            raise OptionError(
                f"start has shape {vector.shape}: give one state (coordinates as a tuple), "
                f"or a probability for each of the {spec.n_states:,} states"
            )
        chances[: len(vector)] = vector
    else:
        chances[_state(spec, states, given)] = 1
    if not (chances >= 0).all() or abs(chances.sum() - 1) > _ROUNDED:
        raise OptionError(
            f"start must be probabilities that sum to 1, but has sum {chances.sum():.9g} and least {chances.min():g}"
        )
    return chances / chances.sum()


def _state(spec: Spec, states: Finder, name: Any) -> int:
    if (state := state_by_name(spec, states, name)) is None:
        raise OptionError(f"start: the model has no state {name!r:.80}; {states.hint(name)}")
    return state
