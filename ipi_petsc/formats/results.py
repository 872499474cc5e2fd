"""Writing a solution's parts. A path that ends in .csv or .tsv gets a table with labels, any other an entry a line."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ipi_petsc.formats.tables.writer import as_cell, delimiter_of, items_of, text_file, write_table
from ipi_petsc.model.labels import Labels, label_of
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.solver.solution import Solution


def _write_lines(path: FilePath, lines: Iterable[Any]) -> None:
    with text_file(path) as stream:
        stream.writelines(f"{line}\n" for line in lines)


def write_policy(path: FilePath, solution: Solution, more: Mapping[str, np.ndarray] | None = None) -> None:
    """As a table it has the columns state, one for each axis, action, value, and any ``more``. Not collective."""
    if delimiter_of(path):
        write_columns(path, solution.columns(has_axes_in_files(solution)) | dict(more or {}))
    else:
        _write_lines(
            path, (" ".join(str(label_of(solution.action_labels, a)).splitlines()) for a in items_of(solution.policy))
        )


def has_axes_in_files(solution: Solution) -> bool:
    return not (solution.state_space and solution.state_space.look.get("plain_files"))


def write_columns(path: FilePath, columns: Mapping[str, np.ndarray]) -> None:
    def cells(column: np.ndarray) -> Iterable[Any]:
        if column.dtype.kind in "biu" or (column.dtype.kind == "f" and not np.isnan(column).any()):
            return items_of(column)
        return ("" if item is None or item != item else as_cell(item) for item in items_of(column))

    write_table(path, list(map(as_cell, columns)), zip(*map(cells, columns.values()), strict=True))


def write_vector(path: FilePath, vector: np.ndarray, name: str, state_labels: Labels | None) -> None:
    if delimiter_of(path):
        write_table(
            path, ("state", name), zip(items_of(np.arange(len(vector)), state_labels), items_of(vector), strict=True)
        )
    else:
        _write_lines(path, items_of(vector))


def write_chain(path: FilePath, matrix: Any, state_labels: Labels | None) -> None:
    """Pπ. Outside a table it has madupite's form: the sizes, then row, column and value of each entry."""
    entries, labels = matrix.tocoo(), state_labels if delimiter_of(path) else None
    rows = zip(items_of(entries.row, labels), items_of(entries.col, labels), items_of(entries.data), strict=True)
    header = ("state", "next_state", "probability") if delimiter_of(path) else (*matrix.shape, matrix.nnz)
    write_table(path, list(map(str, header)), rows)


def write_json(path: FilePath, content: Any) -> None:
    _write_lines(path, [json.dumps(_finite(content), indent=1, allow_nan=False)])


def _finite(content: Any) -> Any:
    """JSON has no infinity or NaN: they become null."""
    if isinstance(content, dict):
        return {key: _finite(item) for key, item in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(item) for item in content]
    if isinstance(content, np.generic):
        content = content.item()
    return None if isinstance(content, float) and not math.isfinite(content) else content
