"""Models found by exploring from some states."""

import numbers
import pickle
from array import array
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.listed import assemble_all_pairs
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.freezing import frozen, origin_of
from ipi_petsc.model.callbacks.pair_source import ScalarSource, assemble_functions
from ipi_petsc.model.callbacks.returned import cause_of, outcomes_of
from ipi_petsc.model.constructors.arrays import sorted_without_repeats
from ipi_petsc.model.description import Description
from ipi_petsc.model.discounts import discount_fields, is_array
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spaces.labels import Objects
from ipi_petsc.model.spaces.points import in_order_of_axes
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import CallbackForm, Spec, checked_count
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.runtime.progress import progress_bar

MOST_EXPLORED = 2_000_000
_BYTES_PER_ACTION = 100


class Callbacks(NamedTuple):
    actions: Callable[[Any], Iterable[Any]]
    transitions: Callable[[Any, Any], Any]
    payoff: Callable[[Any, Any], Any]


class _Numbering(dict[Any, int]):
    """Numbers in order of appearance."""

    def __init__(self, what: str) -> None:
        self._what = what
        self.in_order: list[Any] = []
        self._orders: dict[frozenset[str], tuple[str, ...]] = {}  # of the fields of named tuples

    def __missing__(self, item: Any) -> int:
        if item != item:
            raise ModelError(f"the {self._what} {item!r:.80} is not equal to itself")
        if (fields := getattr(item, "_fields", None)) and self._orders.setdefault(frozenset(fields), fields) != fields:
            raise ModelError(
                f"the {self._what} {item!r:.80} has its fields in another order than an earlier one, and tuples are "
                "compared by position: use one class for all"
            )
        self[item] = len(self)
        self.in_order.append(item)
        return len(self) - 1

    def number(self, item: Any) -> int:
        try:
            return self[item]
        except TypeError as error:
            raise ModelError(
                f"the {self._what} {item!r:.80} cannot be hashed ({error}): use a tuple for a list or an array, "
                "and a frozenset for a set"
            ) from None

    def final(self) -> tuple[Objects, np.ndarray]:
        """The labels, and the new number of each old one. Whole numbers are sorted, so that 0, 1, ... keep theirs."""
        items = self.in_order
        order = np.arange(len(self))
        if all(isinstance(item, numbers.Integral) for item in items):
            order = np.array(sorted(range(len(items)), key=items.__getitem__), np.int64)
        return Objects(items[i] for i in order.tolist()), np.argsort(order).astype(np.int32)


def from_reachable(starts: Any, callbacks: Callbacks, given: Description, how: Assembly, most: int) -> Model:
    """Rank 0 explores for all, since the order of a set differs between processes.

    Exploring has to make every pair, so a stored model keeps those, and does not call the functions again.
    """
    comm = how.comm
    found = None
    with comm.failing_together():
        if is_array(given.discount):
            raise ModelError(
                "the states have no numbers until they are found: give an array to with_discount afterwards"
            )
        known = None if callable(given.discount) else given.discount
        discount_fields(known, given.discount_rate, given.continuous_time)  # not after the search
        if not all(map(callable, callbacks)):
            raise ModelError(
                "actions must be a function of a state, and transitions and the payoffs of (state, action)"
            )
        if not how.store:  # the states may be objects that are told apart by identity
            callbacks = Callbacks(*(frozen(function, copies_objects=False) for function in callbacks))
        if comm.rank == 0:
            found = _explored(starts, callbacks, given, checked_count(most, "states in max_states"), how)
            if comm.size > 1:
                _check_sendable(found[0])
    spec = comm.allgather(found and found[0])[0]
    assert spec is not None
    if not how.store:
        transitions, payoff = _by_numbers(spec, callbacks)
        return assemble_functions(ScalarSource(spec, payoff, transitions), how)
    arrays = found[1].arrays() if found else {}
    kinds = comm.allgather({name: part.dtype for name, part in arrays.items()})[0]
    gathered = {name: comm.concatenate(arrays.get(name, np.zeros(0, kind))) for name, kind in kinds.items()}
    return assemble_all_pairs(spec, comm, Pairs(**gathered, product=None), how.rules)


def _by_numbers(spec: Spec, callbacks: Callbacks) -> tuple[Callable[[int, int], Any], Callable[[int, int], Any]]:
    """The transitions and the payoff, as functions of the numbers that exploring gave the states and the actions."""
    states = spec.state_labels or ()
    actions = spec.action_labels or ()
    number_of = {state: number for number, state in enumerate(states)}

    latest: dict[int, set[Any]] = {}

    def listed(state: int) -> set[Any]:
        if state not in latest:
            latest.clear()
            latest[state] = set(callbacks.actions(states[state]))
        return latest[state]

    def transitions(state: int, action: int) -> tuple[list[float], list[int]]:
        outcomes = zip(*outcomes_of(callbacks.transitions(states[state], actions[action])), strict=True)
        possible = [(chance, number_of[target]) for chance, target in outcomes if chance != 0]
        return [chance for chance, _ in possible], [number for _, number in possible]

    def payoff(state: int, action: int) -> float:
        is_listed = action < len(actions) and actions[action] in listed(state)
        return callbacks.payoff(states[state], actions[action]) if is_listed else spec.unavailable

    return transitions, payoff


def _check_sendable(spec: Spec) -> None:
    try:
        pickle.dumps(spec)
    except Exception as error:
        raise ModelError(f"under MPI the states and actions must be objects that pickle can send ({error})") from error


def _explored(starts: Any, callbacks: Callbacks, given: Description, most: int, how: Assembly) -> tuple[Spec, Pairs]:
    """Unless they are to be stored, each state's pairs are forgotten once they have led to further states."""
    states = _Numbering("state")
    actions = _Numbering("action")
    is_one = isinstance(starts, str | bytes) or not isinstance(starts, Iterable) or hasattr(starts, "_fields")
    for start in [starts] if is_one else starts.tolist() if isinstance(starts, np.ndarray) else starts:
        if states.number(start) >= most:
            raise ModelError(f"starts has more than {most:,} states: list fewer, or raise max_states")
    if not (n_starts := len(states)):
        raise ModelError("starts is empty: give a list of the states to explore from")
    owners = array("i")
    chosen = array("i")
    columns = array("i")
    payoffs = array("d")
    chances = array("d")
    row_start = array("q", [0])
    unavailable = -np.inf if given.maximize else np.inf
    with progress_bar("exploring states", None, how.progress) as report:
        for number, state in enumerate(states.in_order):  # the list grows
            doing: tuple[Any, ...] = ()
            try:
                if isinstance(listed := callbacks.actions(state), range):
                    require_memory(_BYTES_PER_ACTION * len(listed), f"its {len(listed):,} actions")
                seen = set()
                for action in listed:
                    doing = (action,)
                    index = actions.number(action)
                    if index in seen:  # an action that is listed twice is still one action
                        continue
                    seen.add(index)
                    if (payoff := float(callbacks.payoff(state, action))) == unavailable:
                        continue
                    for chance, target in zip(*outcomes_of(callbacks.transitions(state, action)), strict=True):
                        if chance != 0:
                            chances.append(chance)
                            columns.append(states.number(target))
                    owners.append(number)
                    chosen.append(index)
                    payoffs.append(payoff)
                    row_start.append(len(columns))
            except Exception as error:
                place = f"state {state!r:.80}" + "".join(f", action {item!r:.80}" for item in doing)
                is_tuple = isinstance(starts, tuple | frozenset) and not is_one and number < n_starts
                hint = "; starts was read as several states, so put one state in a list" if is_tuple else ""
                raise ModelError(f"{place}: {cause_of(error)}{hint}") from error
            if len(states) > most:
                raise ModelError(
                    f"more than {most:,} states are reachable, the latest being {states.in_order[-1]!r:.80}: "
                    "bound the states, or raise max_states"
                )
            if not how.store:
                del owners[:], chosen[:], columns[:], payoffs[:], chances[:], row_start[1:]
            report(len(states))
    state_labels, state_of = states.final()
    action_labels, action_of = actions.final()
    names: dict[str, Any] = {
        "state_labels": state_labels,
        "action_labels": action_labels or None,
        "state_space": _subspace(given.state_space, state_labels),
        "action_space": _subspace(given.action_space, action_labels) if action_labels else None,
        "state_sets": {"init": np.sort(state_of[:n_starts]).astype(np.int64)},
        "callback_form": CallbackForm(is_scalar=True, takes_labels=True, own_function=origin_of(callbacks.payoff)),
    }
    spec = given.spec(len(states), max(len(actions), 1), **names)
    csr = np.asarray(row_start), state_of[np.asarray(columns)], np.asarray(chances)
    pairs = Pairs(state_of[np.asarray(owners)], action_of[np.asarray(chosen)], np.asarray(payoffs), *csr)
    return spec, sorted_without_repeats(pairs, spec)


def _subspace(space: StateSpace | None, labels: Objects) -> StateSpace | None:
    """The states, or the actions, are then points of the axes."""
    if space is None:
        return None
    kind = space.kind
    points = [in_order_of_axes(space, label) if isinstance(label, tuple) else (label,) for label in labels]
    for point in points:
        if len(point) != len(space):
            raise ModelError(
                f"the {kind} {point!r:.80} is not a tuple with a point for each of the axes {', '.join(space)}"
            )
    cells = space.index(*zip(*points, strict=True))
    if len(np.unique(cells)) < len(cells):
        raise ModelError(f"two {kind}s differ only by rounding, and lie on one point of {kind}_space: round them")
    return StateSpace(space, cells, kind=kind)
