"""Strongly connected components."""

from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.kernels.components import strong_components
from ipi_petsc.runtime.layout import Layout


class Components(NamedTuple):
    """Each comes after all that it leads to."""

    order: np.ndarray  # the nodes, component by component
    starts: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def labels(self) -> np.ndarray:
        labels = np.empty(len(self.order), np.int32)
        labels[self.order] = np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), self.sizes)
        return labels


def small_components(edge_start: np.ndarray, targets: np.ndarray, most: int) -> Components | None:
    """Of a CSR graph; or None, and quickly, if one has over ``most`` nodes."""
    n, edge_start = len(edge_start) - 1, edge_start.astype(np.int64, copy=False)
    targets = targets.view(np.uint32) if targets.dtype == np.int32 else targets.astype(np.uint32, copy=False)
    marks = np.zeros(n, np.int32)
    order = np.empty(n, np.int32)
    starts = np.empty(n + 1, np.int32)
    nodes, path = np.arange(n, dtype=np.int32), np.empty((n, 3), np.int64)
    count = strong_components(edge_start[:-1], edge_start[1:], targets, nodes, most, marks, order, starts, path)
    return Components(order, starts[: count + 1]) if count >= 0 else None


def has_large_own_component(edge_start: np.ndarray, targets: np.ndarray, layout: Layout, most: int) -> bool:
    """Of a rank's states, whose edges lead to its columns. The ghosts are given no edges."""
    ghosts_after = layout.n_columns - layout.own_columns.stop
    return small_components(np.pad(edge_start, (layout.offset, ghosts_after), "edge"), targets, most) is None


def components(edge_start: np.ndarray, targets: np.ndarray) -> Components:
    found = small_components(edge_start, targets, len(edge_start))
    assert found is not None
    return found


def components_of_matrix(matrix: Any) -> Components:
    """Of the entries of a SciPy CSR matrix."""
    return components(matrix.indptr, matrix.indices)
