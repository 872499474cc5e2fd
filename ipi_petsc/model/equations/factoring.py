"""From the groups of a model to the cheapest form of its rows, by counted cost."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ipi_petsc.model.assembly.end_state import product_with_end
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.freezing import drawing_nothing
from ipi_petsc.model.callbacks.independence import have_same_entries
from ipi_petsc.model.callbacks.mesh import (
    MOST_KEPT_IF_UNSTORED,
    Mesh,
    NotOnMesh,
    attempt,
    dimensions_of,
    sampled_states,
    whole_and_alone,
)
from ipi_petsc.model.callbacks.pair_source import PostDecisionSource, VectorisedSource
from ipi_petsc.model.callbacks.returned import OfPairs, RowsOfPairs
from ipi_petsc.model.callbacks.tables import ByBlocks, SumOfTables
from ipi_petsc.model.checks.valid_rows import normalised, tidied
from ipi_petsc.model.equations.groups import FAULTY, Group, GroupFinder
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.linalg.kronecker import Factor, Kronecker, expected_work
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.repeatability import MIXING_ADVICE
from ipi_petsc.model.transitions.product_rows import ProductRows
from ipi_petsc.runtime.memory import memory_bytes

_MOST_WORK = 1 / 2  # of finding the groups' rows, as a share of the outcomes that flat calls would go through
_PRODUCTS_PER_STEP = 10  # with a policy's matrix, for each greedy step
_WRITING = 3  # passes through an entry in each step, if writing it is spread over the steps of a solve
_WORTH_MERGING = 4  # times the work of a pass through the pairs
_MOST_MERGED = 1 << 21  # entries of a merged group's table
_SPARSE = 64  # entries for each state, up to which written rows gain more from Gauss-Seidel sweeps and components
_MOST_ROWS = 1 << 56
_NO_ROW = -(1 << 57)  # it stays negative when the other groups' parts of a row's number are added
_COMPARED_ACTIONS, _COMPARED_OUTCOMES = 16, 1 << 14  # in each sampled state
_SAME = 1e-9


class RowNumbers(ByBlocks):
    """Each pair's row in the product of some groups' factors. ``flat`` says what is wrong with a pair that has none."""

    def __init__(self, spec: Spec, mesh: Mesh, groups: list[Group], flat: Callable[..., Any]) -> None:
        tables = []
        for place, group in enumerate(groups):
            stride = math.prod(later.n_rows for later in groups[place + 1 :])
            tables.append(np.where(group.row_of == FAULTY, _NO_ROW, group.row_of * stride))
        self.unchecked = SumOfTables(tables, mesh.shape[: mesh.n_pair_axes], mesh.n_state_axes)
        self._spec = spec
        self._flat = flat

    def fill(
        self, states: np.ndarray | range, pair_start: np.ndarray, actions: np.ndarray, n_rows: int, row_of: np.ndarray
    ) -> bool:
        return self.unchecked.fill(states, pair_start, actions, row_of)

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        rows = self.unchecked(states, actions)
        if rows.min() < 0:
            pair = [int(np.argmax(rows < 0))]
            self._flat(states[pair], actions[pair])
            complaint = f"the function for the next state gives another answer for this pair alone. {MIXING_ADVICE}"
            raise self._spec.row_error(states[pair][0], actions[pair][0], complaint)
        return rows


class _ChangingFactors(PostDecisionSource):
    """Some groups' rows change with the stage. A product of them all serves only to look rows up in."""

    def __init__(
        self, spec: Spec, mesh: Mesh, groups: list[Group], payoffs: OfPairs, flat: RowsOfPairs, how: Assembly
    ) -> None:
        if math.prod(group.n_rows for group in groups) > _MOST_ROWS:
            raise NotOnMesh
        self._found = mesh, groups, payoffs, flat, how
        self.spec = spec
        spec = spec.changed(structure=self.for_stage(0).spec.structure)
        product = _valid_product(spec, groups, how)
        shared = ProductRows.of(product, np.zeros(0, np.int32))
        super().__init__(spec, payoffs, RowNumbers(spec, mesh, groups, flat), shared, product.n_rows)

    def for_stage(self, number: int) -> VectorisedSource:
        mesh, groups, *rest = self._found
        groups = _cheapest_merging(self.spec.of_one_stage, [group.at_stage(number) for group in groups])
        return _cheapest_source(self.spec, mesh, _in_quickest_order(groups), *rest)  # type: ignore[arg-type]


def factored_source(
    spec: Spec,
    shocks: Shocks,
    step: Callable[..., Any],
    interpolate: bool,
    payoffs: OfPairs,
    flat: RowsOfPairs,
    how: Assembly,
) -> VectorisedSource | None:
    """None if the model has no structure that would pay. ``flat`` gives rows by flat calls. Collective."""
    if spec.continuous_time or not Mesh.suits(spec, shocks.shape):
        return None
    source = None
    with suppress(NotOnMesh), drawing_nothing([step, payoffs, *shocks.functions]) as has_drawn, attempt():
        finder = GroupFinder(spec, shocks, step, interpolate)
        if _pays(finder, spec, how) and not has_drawn():
            groups = finder.groups()
            varies = spec.all_stages and any(len(group.row_of) > 1 for group in groups)
            if not varies:
                groups = _in_quickest_order(_cheapest_merging(spec.of_one_stage, groups))
            _check_against_flat_calls(spec, finder.mesh, groups, payoffs, flat)
            make = _ChangingFactors if varies else _cheapest_source
            source = None if has_drawn() else make(spec, finder.mesh, groups, payoffs, flat, how)
    return None if how.comm.any(source is None) else source


def states_on_meshes(spec: Spec, after: Callable[..., Any], payoffs: OfPairs, flat: OfPairs, how: Assembly) -> OfPairs:
    """For a function from a pair's points to those of a state. ``flat`` gives that state's number by flat calls."""

    def as_rows(states: np.ndarray, actions: np.ndarray) -> Csr:
        return Csr(np.arange(len(states) + 1), flat(states, actions).astype(np.int32), np.ones(len(states)))

    if Mesh.suits(spec):
        with suppress(NotOnMesh), drawing_nothing([after, payoffs]) as has_drawn, attempt():
            finder = GroupFinder(spec, None, after, interpolate=False)
            if _pays(finder, spec, how) and not has_drawn():
                groups = finder.groups()
                _check_against_flat_calls(spec, finder.mesh, groups, payoffs, as_rows)
                return flat if has_drawn() else RowNumbers(spec, finder.mesh, groups, flat)
    return flat


def _pays(finder: GroupFinder, spec: Spec, how: Assembly) -> bool:
    """A model that is not stored is to take memory by its states, and not by its pairs."""
    room = memory_bytes() / 256 if how.store else max(MOST_KEPT_IF_UNSTORED, 4 * spec.of_one_stage.n_states)
    return finder.work() <= _MOST_WORK * math.prod(finder.mesh.shape) and finder.table_entries() <= room


def _work_of(spec: Spec, shapes: list[tuple[int, int]], entries: list[float]) -> float:
    """Of one step of a solve with such factors."""
    if math.prod(n_rows for n_rows, _ in shapes) > _MOST_ROWS:
        return math.inf
    mean_row = math.prod(count / n_rows for count, (n_rows, _) in zip(entries, shapes, strict=True) if count)
    of_policy = min(expected_work(shapes, entries, spec.n_states), mean_row * spec.n_states)
    return expected_work(shapes, entries, spec.n_states * spec.n_actions) + _PRODUCTS_PER_STEP * of_policy


def _entries_of(group: Group) -> float:
    return 0 if group.rows is None else group.rows.n_entries


def _mean_row(groups: Sequence[Group]) -> float:
    return math.prod(max(_entries_of(group) / group.n_rows, 1) for group in groups)


def _work_of_groups(spec: Spec, groups: list[Group]) -> float:
    return _work_of(spec, [group.factor[:2] for group in groups], list(map(_entries_of, groups)))


def _cheapest_merging(spec: Spec, groups: list[Group]) -> list[Group]:
    """Groups that share parents have combinations of rows which no pair names. Merging two leaves those out."""
    while (work := _work_of_groups(spec, groups)) > _WORTH_MERGING * spec.n_states * spec.n_actions:
        best = None
        for first, second in itertools.combinations(groups, 2):
            size = math.prod(np.broadcast_shapes(first.row_of.shape, second.row_of.shape))
            if size > _MOST_MERGED or not dimensions_of(first.row_of) & dimensions_of(second.row_of):
                continue
            others = [group for group in groups if group is not first and group is not second]
            n_rows = len(np.unique(_joint_rows(first, second)))
            shapes = [(n_rows, first.n_points * second.n_points), *(group.factor[:2] for group in others)]
            merged_work = _work_of(spec, shapes, [n_rows * _mean_row([first, second]), *map(_entries_of, others)])
            if merged_work < work:
                work = merged_work
                best = first, second, others
        if best is None:
            break
        groups = sorted([_merged(*best[:2]), *best[2]], key=lambda group: group.axes)
    return groups


def _in_quickest_order(groups: list[Group]) -> list[Group]:
    """If the axes have to be put in another order anyway, the identities go last, where they make long inner loops."""
    return groups if _keeps_order(groups) else sorted(groups, key=lambda group: group.rows is None)


def _keeps_order(groups: list[Group]) -> bool:
    order = [axis for group in groups for axis in group.axes]
    return order == sorted(order)


def _joint_rows(first: Group, second: Group) -> np.ndarray:
    is_faulty = (first.row_of == FAULTY) | (second.row_of == FAULTY)
    return np.where(is_faulty, FAULTY, first.row_of * second.n_rows + second.row_of)


def _merged(first: Group, second: Group) -> Group:
    row_of = _joint_rows(first, second)
    is_valid = row_of != FAULTY
    used, row_of[is_valid] = np.unique(row_of[is_valid], return_inverse=True)
    rows = Kronecker([first.factor, second.factor]).take(used)
    return Group(first.axes + second.axes, first.n_points * second.n_points, row_of, rows)


def _states_of_columns(spec: Spec, groups: list[Group]) -> np.ndarray | None:
    """None if they are the same."""
    space = spec.of_one_stage.state_space
    if _keeps_order(groups) or space is None:
        return None
    order = [axis for group in groups for axis in group.axes]
    return np.arange(space.size, dtype=np.int32).reshape(space.shape).transpose(order).ravel()


def _product_of(spec: Spec, groups: list[Group]) -> Kronecker:
    return Kronecker([group.factor for group in groups], _states_of_columns(spec, groups))


def _check_against_flat_calls(spec: Spec, mesh: Mesh, groups: list[Group], payoffs: OfPairs, flat: RowsOfPairs) -> None:
    """Some available pairs are asked for in the usual way, a state at a time."""
    product = _product_of(spec, groups)
    numbers = RowNumbers(spec, mesh, groups, flat)
    count = min(max(_COMPARED_OUTCOMES // math.prod(mesh.shape[mesh.n_pair_axes :]), 2), _COMPARED_ACTIONS)
    for turn, state in enumerate(sampled_states(spec.n_states)):
        actions = spread_sample(range(spec.n_actions), 4 * _COMPARED_ACTIONS, turn)
        actions = actions[payoffs(np.full(len(actions), state), actions.copy()) != spec.unavailable]
        actions = actions[:: max(len(actions) // count, 1)]
        for chosen in whole_and_alone(actions, actions, turn):
            states = np.full(len(chosen), state)
            if not have_same_entries(product.take(numbers(states, chosen)), flat(states, chosen.copy()), _SAME):
                raise NotOnMesh


def _cheapest_source(
    spec: Spec, mesh: Mesh, groups: list[Group], payoffs: OfPairs, flat: RowsOfPairs, how: Assembly
) -> VectorisedSource:
    mean_row = _mean_row(groups)
    stage = spec.of_one_stage
    written_work = mean_row * stage.n_states * (_WRITING * spec.n_actions + _PRODUCTS_PER_STEP)
    is_sparse = how.store and mean_row * spec.n_actions <= _SPARSE
    found = _described(spec, groups)
    if math.prod(group.n_rows for group in groups) > _MOST_ROWS:
        raise NotOnMesh
    if is_sparse or written_work < _work_of_groups(stage, groups) - stage.n_states * spec.n_actions:
        product = _product_of(spec, groups)
        numbers = RowNumbers(spec, mesh, groups, flat)

        def rows(states: np.ndarray, actions: np.ndarray) -> Csr:
            taken = product.take(numbers(states, actions))
            return taken._replace(columns=taken.columns.view(np.int32))

        return VectorisedSource(spec.changed(structure=f"rows multiplied out from {found}"), payoffs, rows)
    product = _valid_product(spec, groups, how)
    spec = spec.changed(structure=f"factored into {found}")
    shared = ProductRows.of(product.require_room(), np.zeros(0, np.int32))
    return PostDecisionSource(spec, payoffs, RowNumbers(spec, mesh, groups, flat), shared, product.n_rows)


def _valid_product(spec: Spec, groups: list[Group], how: Assembly) -> Kronecker:
    """With rows that sum to 1. A substochastic model that is not stored has the end state in any case."""
    factors = []
    for n_rows, n_points, rows in (group.factor for group in groups):
        if rows is not None:
            rows = normalised(*tidied(rows, n_points), spec.substochastic)
        factors.append(Factor(n_rows, n_points, rows))
    states = _states_of_columns(spec, groups)
    return product_with_end(factors, states, not how.store) if spec.substochastic else Kronecker(factors, states)


def _described(spec: Spec, groups: list[Group]) -> str:
    names = list(spec.of_one_stage.state_space or ())

    def described(group: Group) -> str:
        rows = "sure" if group.rows is None else f"{group.n_rows:,} row" + "s" * (group.n_rows > 1)
        return f"{' and '.join(names[axis] for axis in group.axes) or 'ending'} ({rows})"

    return " x ".join(described(group) for group in groups if group.axes or (spec.substochastic and group.rows))
