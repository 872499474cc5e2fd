"""Finding, from the shapes that a user's functions return on an open mesh, which parts of a state move independently.

Next axes that share a shock form a *group*. Its *parents* are the axes of the state and of the action on which its
next points, or its shocks' probabilities, depend. Given the pair, the groups are independent, as in a dynamic Bayesian
network (C. Boutilier, T. Dean and S. Hanks, Journal of Artificial Intelligence Research 11, 1999). So a pair's row is
the Kronecker product of one row for each group.

Nothing is guessed from values. The boxes of the mesh cover every outcome, and each confirms what the groups depend on.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.callbacks.mesh import (
    Box,
    Dependence,
    Dimensions,
    Mesh,
    NotOnMesh,
    dimensions_of,
    part_of,
    shape_of,
)
from ipi_petsc.model.equations.mesh_shocks import along_its_dimension, mesh_of, probabilities_on
from ipi_petsc.model.equations.next_states import merged_rows
from ipi_petsc.model.equations.shocks import Shocks
from ipi_petsc.model.linalg.csr import Csr, distinct_rows, joined_rows, rows_in_use
from ipi_petsc.model.linalg.kronecker import Factor
from ipi_petsc.model.spaces.grid import Grid, filled
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec

FAULTY = -1  # in place of a row, where the next point is off the axes or the probabilities are not valid
_BOX_ENTRIES = 1 << 17
_CALL = 1 << 12  # what the calls for one box cost besides their entries, counted in entries
_ROUNDED = 2  # roundings, by which a row with one entry may miss 1


class Group(NamedTuple):
    axes: tuple[int, ...]  # of the next state; none for a shock that can only end the episode
    n_points: int  # on those
    row_of: np.ndarray  # it has a dimension for each axis of the pairs, of length 1 but for the parents
    rows: Csr | None  # the distinct ones; None if each leads to one point for sure, whose number is then in ``row_of``

    @property
    def n_rows(self) -> int:
        return self.n_points if self.rows is None else self.rows.n_rows

    @property
    def factor(self) -> Factor:
        return Factor(self.n_rows, self.n_points, self.rows)

    def at_stage(self, number: int) -> "Group":
        """With only the rows of that point of the first axis."""
        if len(self.row_of) == 1:
            return self
        row_of = self.row_of[number : number + 1].copy()
        is_valid = row_of != FAULTY
        if self.rows is None or not is_valid.any():
            return self._replace(row_of=row_of)
        used, row_of[is_valid] = rows_in_use(row_of[is_valid].astype(np.int32), self.rows.n_rows)
        return self._replace(row_of=row_of, rows=self.rows.take(used))


class _Outline(NamedTuple):
    """A group, before its rows are known."""

    axes: tuple[int, ...]
    shocks: tuple[int, ...]
    dimensions: Dimensions  # of the mesh: its parents, and its shocks


class GroupFinder:
    """Making one calls the functions on a corner of the mesh. Any method may raise ``NotOnMesh``."""

    def __init__(self, spec: Spec, shocks: Shocks | None, step: Callable[..., Any], interpolate: bool) -> None:
        space = spec.of_one_stage.state_space
        assert space is not None
        self.mesh = mesh_of(spec, shocks)
        self._space = space
        self._shocks = shocks
        self._step = step
        self._interpolate = interpolate
        self._grid = Grid(space)
        self._outlines = self._outlined(*self._returned(self.mesh.corner()))
        self._boxes = self.mesh.cover([outline.dimensions for outline in self._outlines], _BOX_ENTRIES)

    def _returned(self, box: Box) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The next coordinates, and each shock's probabilities, all with the dimensions of the mesh."""
        coordinates = self._grid.coordinates_in(self._step(*self.mesh.points(box)), shape_of(box))
        if self._shocks is None:
            return coordinates, []
        count = len(self._shocks.each)
        tables = [probabilities_on(self.mesh, box, self._shocks, number) for number in range(count)]
        return coordinates, [along_its_dimension(table, number, count) for number, table in enumerate(tables)]

    def _outlined(self, coordinates: list[np.ndarray], probabilities: list[np.ndarray]) -> list[_Outline]:
        first_shock = self.mesh.n_pair_axes
        outlines = [
            _Outline((), (number,), dimensions_of(table) | {first_shock + number})
            for number, table in enumerate(probabilities)
        ]
        for axis, coordinate in enumerate(coordinates):
            own = dimensions_of(coordinate)
            joined = [outline for outline in outlines if any(first_shock + shock in own for shock in outline.shocks)]
            outlines = [outline for outline in outlines if outline not in joined]
            axes = sorted(other for outline in joined for other in outline.axes)
            shocks = sorted(shock for outline in joined for shock in outline.shocks)
            dimensions = own.union(*(outline.dimensions for outline in joined))
            outlines.append(_Outline((*axes, axis), tuple(shocks), dimensions))
        return sorted(outlines, key=lambda outline: outline.axes)

    def work(self) -> float:
        """Of ``groups``, counted in outcomes."""
        lengths = shape_of(self._boxes[0])
        sizes = [math.prod(lengths[axis] for axis in outline.dimensions) for outline in self._outlines]
        of_rows = sum(self.mesh.size_of(outline.dimensions) for outline in self._outlines)
        return of_rows + len(self._boxes) * (_CALL + sum(sizes) / 4)

    def table_entries(self) -> int:
        return sum(self.mesh.size_of(self.mesh.of_pairs(outline.dimensions)) for outline in self._outlines)

    def groups(self) -> list[Group]:
        names = list(self._space)
        builders = []
        for outline in self._outlines:
            axes = {names[axis]: self._space[names[axis]] for axis in outline.axes} or {"nothing": np.arange(1)}
            builders.append(_GroupBuilder(self.mesh, outline, StateSpace(axes), self._interpolate, self._shocks))
        dependences = [Dependence(outline.dimensions, self._boxes) for outline in self._outlines]
        for box in self._boxes:
            coordinates, probabilities = self._returned(box)
            for outline, builder, dependence in zip(self._outlines, builders, dependences, strict=True):
                own_coordinates = [coordinates[axis] for axis in outline.axes]
                own_probabilities = [probabilities[shock] for shock in outline.shocks]
                if dependence.is_new(box, own_coordinates + own_probabilities):
                    builder.add(box, own_coordinates, own_probabilities)
        return [builder.finished() for builder in builders]


class _GroupBuilder:
    def __init__(
        self, mesh: Mesh, outline: _Outline, space: StateSpace, interpolate: bool, shocks: Shocks | None
    ) -> None:
        self._mesh = mesh
        self._outline = outline
        self._shocks = shocks
        self._n_points = space.size
        self._grid = Grid(space, interpolate)
        self._slots = np.zeros(space.size, np.int32)
        self._row_of = np.empty(mesh.table_shape(outline.dimensions), np.int64)
        self._parts: list[Csr] = []
        self._n_rows = 0

    def add(self, box: Box, coordinates: list[np.ndarray], probabilities: list[np.ndarray]) -> None:
        part = part_of(box, self._outline.dimensions, len(box))
        shape = shape_of(part)
        parents = shape[: self._mesh.n_pair_axes]
        weights, is_faulty = self._weights(probabilities, shape)
        cells, steps, shares = self._grid.locate(coordinates or [np.zeros((1,) * len(box), np.int64)], shape)
        cells = cells.reshape(len(is_faulty), -1)
        if cells.min() < 0:
            is_faulty |= ((cells < 0) & (weights != 0)).any(axis=1)
        if is_faulty.any():
            weights = np.where(is_faulty[:, None], 0.0, weights)
        rows, _ = merged_rows(cells, weights, steps, shares, self._slots)
        rows, row_of = distinct_rows(rows.trimmed())
        self._row_of[part[: len(parents)]] = np.where(is_faulty, FAULTY, self._n_rows + row_of).reshape(parents)
        self._parts.append(rows)
        self._n_rows += rows.n_rows

    def _weights(self, probabilities: list[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each outcome's probability, with a row for each of the parents' points or one for all; and the faulty."""
        parents = shape[: self._mesh.n_pair_axes]
        weights = np.ones((1,) * len(shape))
        is_faulty = np.zeros(parents, bool)
        for number, given in zip(self._outline.shocks, probabilities, strict=True):
            assert self._shocks is not None
            shock = self._shocks.each[number]
            table = given.reshape(-1, len(shock.values))
            if callable(shock.chances):
                is_refused = self._shocks.are_faulty(table)
                is_faulty |= is_refused.reshape(given.shape[: len(parents)])
                table = np.where(is_refused[:, None], 1 / table.shape[1], table)
                table = self._shocks.checked(shock, table, lambda row, complaint: NotOnMesh(complaint))
            weights = weights * table.reshape(given.shape)
        if max(weights.shape[: len(parents)]) > 1:
            weights = filled(weights, shape, np.float64)
        return weights.reshape(-1, math.prod(shape[len(parents) :])), is_faulty.ravel()

    def finished(self) -> Group:
        """Only the rows that some valid point of the parents has are kept."""
        rows, numbers = distinct_rows(joined_rows(self._parts))
        is_valid = self._row_of != FAULTY
        used, row_of = rows_in_use(numbers[self._row_of[is_valid]], rows.n_rows)
        if not len(used):
            raise NotOnMesh
        rows = rows.take(used).unsigned()
        is_sure = (rows.lengths() == 1).all() and (np.abs(rows.probabilities - 1) <= _ROUNDED * EPS).all()
        self._row_of[is_valid] = rows.columns[row_of] if is_sure else row_of
        return Group(self._outline.axes, self._n_points, self._row_of, None if is_sure else rows)
