"""Payoffs from open meshes, so that nothing is computed along an axis on which they do not depend."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ipi_petsc.kernels.choices import states_of_pairs
from ipi_petsc.model.arguments.matrices import as_numbers
from ipi_petsc.model.callbacks.freezing import drawing_nothing
from ipi_petsc.model.callbacks.mesh import (
    MOST_KEPT_IF_UNSTORED,
    Box,
    Dependence,
    Dimensions,
    Mesh,
    NotOnMesh,
    attempt,
    dimensions_of,
    part_of,
    sampled_states,
    shape_of,
    whole_and_alone,
)
from ipi_petsc.model.callbacks.returned import OfPairs
from ipi_petsc.model.callbacks.tables import ByRuns, SumOfTables, even_runs
from ipi_petsc.model.equations.deferred import Deferred, MeanByTerms
from ipi_petsc.model.equations.mesh_shocks import mean_over_shocks, mesh_of, probabilities_on
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.pairs import all_pairs
from ipi_petsc.model.spaces.grid import broadcastable, filled
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import memory_bytes

_BOX_ENTRIES = 1 << 16  # so that a formula's temporaries stay in the cache
_FEW_PAIRS = 1 << 18  # on these, the boxes that the check samples would be most of the mesh
_COMPARED_ACTIONS = 32
_LEAST_SHARE = 1 / 8  # of all pairs, below which those that are wanted are quicker by flat calls
_SAME = 1e-10


def on_meshes(spec: Spec, function: Callable[..., Any], flat: OfPairs, shocks: Shocks | None, store: bool) -> OfPairs:
    """``flat`` calls the function on flat blocks. It is returned as it is, unless meshes are seen to give the same."""
    if not Mesh.suits(spec, shocks.shape if shocks else ()):
        return flat
    functions = [function, *(shocks.functions if shocks else ())]
    for defers in (True, False) if shocks and shocks.each and not spec.continuous_time else (False,):
        with suppress(NotOnMesh), drawing_nothing(functions) as has_drawn, attempt():
            payoffs = MeshPayoffs(spec, function, flat, shocks, defers)
            if has_drawn():
                return flat
            payoffs.prepare(store)
            payoffs.check_against_flat_calls()
            return payoffs
    return flat


class MeshPayoffs(ByRuns):
    """Wherever the mesh gives neither a finite payoff nor the mark of an unavailable action, a flat call decides.

    Making one calls the function on a corner of the mesh. With ``defers``, it gets its shocks as ``Deferred`` arrays.
    """

    def __init__(
        self, spec: Spec, function: Callable[..., Any], flat: OfPairs, shocks: Shocks | None, defers: bool
    ) -> None:
        self._spec = spec
        self._function = function
        self._flat = flat
        self._shocks = shocks
        self._defers = defers
        self._mesh = mesh_of(spec, shocks)
        self._table: SumOfTables | None = None
        self._arrays: set[Dimensions] = set()  # those of the arrays that have to be worked out
        self._dimensions = dimensions_of(self._means(self._mesh.corner(), self._arrays))
        self._arrays.add(self._dimensions)

    def prepare(self, store: bool) -> None:
        """If the payoffs leave out some axis of the pairs, or are few, they are tabulated."""
        mesh = self._mesh
        size = mesh.size_of(self._dimensions)
        fits = 8 * size < memory_bytes() / 16 and (store or size <= MOST_KEPT_IF_UNSTORED)
        if fits and (2 * size <= math.prod(mesh.shape[: mesh.n_pair_axes]) or (store and size <= _FEW_PAIRS)):
            with suppress(NotOnMesh):
                self._table = SumOfTables([self._tabulated()], mesh.shape[: mesh.n_pair_axes], mesh.n_state_axes)
        # A policy's payoffs come from flat calls. A mean that rounds in another way would disturb the solve.
        is_asked_twice = self._table is None and not store and not self._spec.all_stages
        if is_asked_twice and any(mesh.of_pairs(array) != array for array in self._arrays):
            raise NotOnMesh

    def _tabulated(self) -> np.ndarray:
        mesh = self._mesh
        table = np.empty(mesh.table_shape(self._dimensions))
        boxes = mesh.cover(sorted(self._arrays, key=sorted), _BOX_ENTRIES)
        dependence = Dependence(self._dimensions, boxes)
        for box in boxes:
            means = self._means(box)
            if dependence.is_new(box, [means]):
                table[part_of(box, self._dimensions, mesh.n_pair_axes)] = means
        return self._checked(table)

    def _means(self, box: Box, arrays: set[Dimensions] | None = None) -> np.ndarray:
        """With a dimension for each axis of the pairs. The dimensions of what is averaged are added to ``arrays``."""
        mesh = self._mesh
        shape = shape_of(box)
        known: dict[int, np.ndarray] = {}

        def probabilities(shock: int) -> np.ndarray:
            if shock not in known:
                known[shock] = probabilities_on(mesh, box, self._shocks, shock)
            return known[shock]

        def mean(given: Any) -> np.ndarray:
            amounts = broadcastable(as_numbers(given, "it"), shape, "it").astype(np.float64, copy=False)
            if self._spec.continuous_time and max(amounts.shape[mesh.n_pair_axes :], default=1) > 1:
                raise NotOnMesh
            means = mean_over_shocks(amounts, mesh.n_pair_axes, probabilities)
            if arrays is not None:
                arrays.add(dimensions_of(amounts) | dimensions_of(means))
            return means

        returned = self._function(*mesh.points(box, Deferred.of if self._defers else np.asarray))
        return MeanByTerms(mean, len(shape) - mesh.n_pair_axes)(returned)

    def _checked(self, means: np.ndarray) -> np.ndarray:
        if not (means.max() < np.inf if self._spec.maximize else means.min() > -np.inf):
            raise NotOnMesh
        return means

    def check_against_flat_calls(self) -> None:
        """A function that is not right on a mesh shows here, and so does one that mixes the pairs that it gets."""
        m = self._spec.n_actions
        for turn, (state, on_mesh) in enumerate(self._of_sampled_states()):
            finite = np.flatnonzero(np.isfinite(on_mesh))
            actions = np.union1d(spread_sample(range(m), _COMPARED_ACTIONS, turn), finite[[0, -1][: len(finite)]])
            size = np.abs(on_mesh[finite]).max(initial=0.0)
            for chosen in whole_and_alone(actions, finite, turn):
                expected = self._flat(np.full(len(chosen), state), chosen.copy())
                if not np.allclose(on_mesh[chosen], expected, _SAME, _SAME * size):
                    raise NotOnMesh

    def _of_sampled_states(self) -> Iterator[tuple[int, np.ndarray]]:
        last_box = None
        for state in sampled_states(self._spec.n_live_states):
            if self._table:
                yield state, self.of_mesh(range(state, state + 1))[0]
                continue
            box, position = self._mesh.around(state, max(self._states_in_box, 2))
            if box != last_box:
                means = np.broadcast_to(self._means(box), shape_of(box[: self._mesh.n_pair_axes]))
                last_box = box
            yield state, means[position].ravel()

    @functools.cached_property
    def _states_in_box(self) -> int:
        of_states = frozenset(range(self._mesh.n_state_axes))
        return max(_BOX_ENTRIES // max(self._mesh.size_of(array - of_states) for array in self._arrays), 1)

    def _boxes(self, states: range, most: int) -> Iterator[Box]:
        return self._mesh.boxes_of_run(states, min(most, self._states_in_box))

    def runs(self, states: range, most: int) -> Iterator[range]:
        """Each is one box, since every box takes a call."""
        if self._table:
            yield from even_runs(states, most)
            return
        first = states.start
        for box in self._boxes(states, most):
            count = math.prod(shape_of(box[: self._mesh.n_state_axes]))
            yield range(first, first + count)
            first += count

    def of_mesh(self, states: range) -> np.ndarray:
        """As ``of_run``, but it raises where that would make flat calls."""
        m = self._spec.n_actions
        if self._table:
            payoffs = np.empty(len(states) * m)
            actions = np.tile(np.arange(m, dtype=np.int32), len(states))
            self._table.fill(states, m * np.arange(len(states) + 1), actions, payoffs)
            return payoffs.reshape(-1, m)
        parts = []
        for box in self._boxes(states, len(states)):
            shape = shape_of(box[: self._mesh.n_pair_axes])
            parts.append(filled(self._checked(self._means(box)), shape, np.float64).reshape(-1, m))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def of_run(self, states: range) -> np.ndarray:
        with suppress(NotOnMesh), attempt():
            return self.of_mesh(states)
        m = self._spec.n_actions
        return self._flat(*(numbers.astype(np.int64) for numbers in all_pairs(states, m))).reshape(-1, m)

    def of_listed(self, states: range, pair_start: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, bool]:
        """For some of these states' pairs. Also return whether all the others are known to be unavailable."""
        m = self._spec.n_actions
        with suppress(NotOnMesh), attempt():
            if len(actions) >= _LEAST_SHARE * len(states) * m:
                table = self.of_mesh(states).ravel()
                if len(actions) == len(table):
                    return table, True
                payoffs = table[states_of_pairs(m * np.arange(len(states)), pair_start) + actions]
                return payoffs, np.count_nonzero(np.isfinite(table)) == np.count_nonzero(np.isfinite(payoffs))
        return self(states_of_pairs(np.arange(states.start, states.stop), pair_start), actions.astype(np.int64)), False

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._table(states, actions) if self._table else self._flat(states, actions)
