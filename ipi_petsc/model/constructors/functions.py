"""Models from a user's functions of (state, action)."""

from collections.abc import Callable
from typing import Any

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.materialise import blocks_of_pairs, generate, scalar_blocks, vectorised_rows
from ipi_petsc.model.assembly.on_demand import (
    checked_store,
    scalar_payoffs,
    scalar_rows,
    vectorised_payoffs,
    with_rows_on_demand,
)
from ipi_petsc.model.callbacks.coordinates import scalar_in_coordinates, vectorised_in_coordinates
from ipi_petsc.model.callbacks.freezing import frozen, origin_of
from ipi_petsc.model.callbacks.independence import Watched
from ipi_petsc.model.callbacks.pair_source import OfPairs, RowsOfPairs, blamed
from ipi_petsc.model.checks.memory_estimate import DO_NOT_STORE
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import CallbackForm, Spec, count_named_actions
from ipi_petsc.runtime.communicator import Communicator

_SCALAR_BLOCK_ENTRIES = 1 << 15


def from_functions(
    sizes: tuple[int | None, int | None],
    transitions: Callable[..., Any],
    payoff: Callable[..., Any],
    facts: dict[str, Any],
    comm: Communicator,
    rules: Rules,
    *,
    vectorized: bool,
    coordinates: bool,
    store: bool,
    progress: bool | None,
) -> Model:
    """``sizes`` are the numbers of states and of actions, which the axes may give instead."""
    n_states: Any = facts["state_space"].size if facts["state_space"] and sizes[0] is None else sizes[0]
    n_actions: Any = count_named_actions(facts) if sizes[1] is None else sizes[1]
    is_new = coordinates and facts["action_space"] is not None
    form = CallbackForm(not vectorized, coordinates, numbers_come_first=not is_new, own_function=origin_of(payoff))
    spec = Spec(n_states, n_actions, **facts, marks_unavailable=True, callback_form=form)
    if not callable(transitions) or not callable(payoff):
        raise ModelError(f"transitions and {spec.payoff}s must be functions of (state, action)")
    if not checked_store(store):
        transitions, payoff = frozen(transitions), frozen(payoff)
    if coordinates:
        translated = vectorised_in_coordinates if vectorized else scalar_in_coordinates
        transitions, payoff = translated(spec, transitions, payoff)
    if vectorized:
        rows = blamed(lambda states, actions: vectorised_rows(spec, transitions, states, actions))
        return from_pair_functions(spec, vectorised_payoffs(spec, payoff), rows, comm, rules, store, progress)
    if not checked_store(store):
        functions = scalar_payoffs(spec, payoff), scalar_rows(spec, transitions)
        return with_rows_on_demand(spec, *functions, comm, rules, progress)
    blocks, entries = scalar_blocks(spec, transitions, payoff), _SCALAR_BLOCK_ENTRIES
    return generate(spec, comm, blocks, rules=rules, progress=progress, block_entries=entries, remedy=DO_NOT_STORE)


def from_pair_functions(
    spec: Spec,
    payoffs: OfPairs,
    rows: RowsOfPairs,
    comm: Communicator,
    rules: Rules,
    store: bool,
    progress: bool | None,
) -> Model:
    if not checked_store(store):
        return with_rows_on_demand(spec, payoffs, rows, comm, rules, progress)
    watched = Watched(payoffs, f"the {spec.payoff}s"), Watched(rows, "the next state")
    model = generate(spec, comm, blocks_of_pairs(spec, *watched), rules=rules, progress=progress, remedy=DO_NOT_STORE)
    with comm.failing_together():
        for function in watched:
            function.check(spec)
    return model
