"""Models with ``store=False``, from the callbacks that the constructors take."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.materialise import (
    blocks_of_pairs,
    cause_of,
    one_for_each,
    require_room_for_a_state,
    scalar_pairs,
)
from ipi_petsc.model.assembly.pipeline import check_agreement
from ipi_petsc.model.assembly.rates import checked_jumps, uniformised, with_uniform_rate
from ipi_petsc.model.callbacks.independence import ADVICE
from ipi_petsc.model.callbacks.pair_source import OfPairs, RowsOfPairs, RowSource, blamed, with_end_if_substochastic
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.model import Model, all_states_local
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.computed import ComputedPairs
from ipi_petsc.model.storage.repeatability import CHANGING_ANSWERS, are_alike
from ipi_petsc.model.storage.source import PairSource
from ipi_petsc.model.storage.store import PairList, Windows
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.layout import share_of
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.runtime.progress import progress_bar

_PROBED_PAIRS, _FEWEST_PROBED_STATES = 1 << 12, 3
_BYTES_PER_STATE = 100  # the least that any solve takes


def checked_store(store: Any) -> bool:
    if not isinstance(store, bool | np.bool_):
        raise ModelError(f"store must be True or False, not {store!r:.60}")
    return bool(store)


def vectorised_payoffs(spec: Spec, payoff: Callable[..., Any]) -> OfPairs:
    return blamed(lambda states, actions: one_for_each(payoff, states, actions, f"the {spec.payoff}s"))


def scalar_payoffs(spec: Spec, payoff: Callable[..., Any]) -> OfPairs:
    def of_pairs(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        payoffs = []
        for state, action in zip(states.tolist(), actions.tolist(), strict=True):
            try:
                payoffs.append(float(payoff(state, action)))
            except Exception as error:
                raise spec.row_error(state, action, cause_of(error)) from error
        return np.array(payoffs)

    return of_pairs


def scalar_rows(spec: Spec, transitions: Callable[..., Any]) -> RowsOfPairs:
    def of_pairs(states: np.ndarray, actions: np.ndarray) -> Csr:
        return scalar_pairs(spec, transitions, lambda s, a: 0, zip(states.tolist(), actions.tolist(), strict=True)).csr

    return of_pairs


def with_rows_on_demand(
    spec: Spec, payoffs: OfPairs, rows: RowsOfPairs, comm: Communicator, rules: Rules, progress: bool | None
) -> Model:
    check_agreement(spec, comm, rules)
    owned = share_of(comm, with_end_if_substochastic(spec).n_states)
    if spec.continuous_time:
        with comm.failing_together():
            fastest = _fastest_rate(spec, owned, payoffs, rows, progress if comm.rank == 0 else False)
        spec = with_uniform_rate(spec, comm, fastest)
        rows = _uniformising(spec, rows)
    return computed_model(RowSource(spec, owned, payoffs, rows, rules), comm, progress)


def _fastest_rate(spec: Spec, owned: range, payoffs: OfPairs, rows: RowsOfPairs, progress: bool | None) -> float:
    require_room_for_a_state(spec)
    make_block, fastest, length = blocks_of_pairs(spec, payoffs, rows), 0.0, max(_PROBED_PAIRS // spec.n_actions, 1)
    with progress_bar("finding the fastest rate", len(owned), progress) as report:
        for first in range(owned.start, owned.stop, length):
            pairs = make_block(range(first, min(first + length, owned.stop)))
            fastest = checked_jumps(spec, pairs.states, pairs.actions, pairs.csr).sums().max(initial=fastest)
            report(first - owned.start)
    return fastest


def _uniformising(spec: Spec, rates: RowsOfPairs) -> RowsOfPairs:
    def rows(states: np.ndarray, actions: np.ndarray) -> Csr:
        return uniformised(spec, states, checked_jumps(spec, states, actions, rates(states.copy(), actions.copy())))

    return rows


def computed_model(source: PairSource, comm: Communicator, progress: bool | None) -> Model:
    """A few states are tried at once, so that most mistakes show now and not in the first solve. Collective."""
    spec, transitions = source.spec, ComputedPairs(source, comm, progress)
    with transitions.long_pass():
        require_room_for_a_state(spec)
        require_memory(_BYTES_PER_STATE * spec.n_states / comm.size, f"solving a model of {spec.n_states:,} states")
        for block in transitions.blocks_of(_probed_states(source)):
            _check_answers_repeat(source, block)
            transitions.keep_answers(block)
    return Model(spec, all_states_local(comm, spec.n_states, source.owned), transitions)


def _probed_states(source: PairSource) -> np.ndarray:
    """Own ones, with the first and the last, where mistakes are likeliest."""
    count = min(max(_PROBED_PAIRS // source.spec.n_actions, _FEWEST_PROBED_STATES), len(source.owned))
    return np.unique(np.linspace(0, len(source.owned) - 1, count).round().astype(np.int64))


def _check_answers_repeat(source: PairSource, block: PairList) -> None:
    """Ask again for each state's last pair, and for a few alone. A function that is random or mixes pairs shows."""
    alone = [np.array([pair]) for pair in (0, block.n_pairs // 2, block.n_pairs - 1)]
    owners = block.states_of_pairs().astype(np.int64)
    for pairs in (block.pair_start[1:] - 1, *alone):
        states, actions = owners[pairs], block.actions_of(pairs)
        if not are_alike(block.to_pairs(pairs), source.block(Windows.single(states, actions)).to_pairs(), block.costs):
            first, last = source.owned.start + states[[0, -1]]
            raise ModelError(
                f"states {first} to {last}: a second call gave another answer; {CHANGING_ANSWERS}. {ADVICE}"
            )


def with_new_payoffs(model: Model, spec: Spec, payoffs: OfPairs) -> Model:
    """What was unavailable stays so, as in a stored model. That takes a call of the old function too. Collective."""
    old = model.pairs
    assert isinstance(old, ComputedPairs)
    old_source: Any = old.source

    def where_available(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        amounts, is_kept = np.full(len(states), spec.unavailable), ~old_source.is_unavailable(states, actions)
        if is_kept.any():
            amounts[is_kept] = payoffs(states[is_kept], actions[is_kept])
        return amounts

    return computed_model(old_source.with_payoffs(spec, where_available), model.comm, old.progress)


def absent_pairs(model: Model, most_tried: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the unavailable pairs of the own states or, if those have more pairs than that, of a sample."""
    assert isinstance(model.pairs, ComputedPairs)
    spec = model.spec
    source: Any = model.pairs.source
    live = range(source.owned.start, min(source.owned.stop, spec.n_live_states))
    count = max(most_tried // spec.n_actions, _FEWEST_PROBED_STATES)
    tried = np.arange(live.start, live.stop) if len(live) <= count else spread_sample(live, count).astype(np.int64)
    length = max(model.pairs.block_pairs // spec.n_actions, 1)
    for run in (tried[first : first + length] for first in range(0, len(tried), length)):
        states, actions = np.repeat(run, spec.n_actions), np.tile(np.arange(spec.n_actions), len(run))
        if (is_absent := source.is_unavailable(states, actions)).any():
            yield states[is_absent], actions[is_absent]
