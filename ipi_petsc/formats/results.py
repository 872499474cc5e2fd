"""Writing results. A path that names a table's format gets one with labels, any other an entry a line."""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.formats.tables.binary_writer import is_binary_table, write_binary_table
from ipi_petsc.formats.tables.writer import as_cell, delimiter_of, items_of, text_file, write_table
from ipi_petsc.model.spaces.columns import labels_at
from ipi_petsc.model.spaces.labels import Labels
from ipi_petsc.runtime.files import FilePath

OTHER_FORMATS = (".npy", ".npz", ".json", ".xls", ".ods", ".mat", ".mtx", ".h5", ".pkl", ".bin", ".zip", ".feather")


def is_table(path: FilePath) -> bool:
    return bool(delimiter_of(path)) or is_binary_table(path)


def warn_if_misnamed(path: FilePath, writer: str) -> None:
    if (suffix := Path(path).suffix.lower()) in OTHER_FORMATS:
        warn_of_input(
            f"{writer} writes plain text, one entry a line, though {path} is named {suffix}; .csv, .xlsx and .parquet "
            "give a table, and the solution is saved whole as .npz by -file_solution (Solution.save)"
        )


def write_lines(path: FilePath, lines: Iterable[Any]) -> None:
    with text_file(path) as stream:
        stream.writelines(f"{line}\n" for line in lines)


def write_columns(path: FilePath, columns: Mapping[str, np.ndarray]) -> None:
    def cells(column: np.ndarray) -> Iterable[Any]:
        if column.dtype.kind in "biu" or (column.dtype.kind == "f" and not np.isnan(column).any()):
            return items_of(column)
        return ("" if item is None or item != item else as_cell(item) for item in items_of(column))

    if is_binary_table(path):
        write_binary_table(path, columns)
    else:
        write_table(path, list(map(as_cell, columns)), zip(*map(cells, columns.values()), strict=True))


def write_vector(path: FilePath, vector: np.ndarray, name: str, state_labels: Labels | None) -> None:
    if is_table(path):
        write_columns(path, {"state": labels_at(state_labels, np.arange(len(vector))), name: vector})
    else:
        write_lines(path, items_of(vector))


def write_chain(path: FilePath, matrix: Any, state_labels: Labels | None, name: str) -> None:
    """Pπ. Outside a table it has madupite's form: the sizes, then row, column and value of each entry."""
    entries = matrix.tocoo()
    if is_table(path):
        states, targets = (labels_at(state_labels, numbers.astype(np.int64)) for numbers in (entries.row, entries.col))
        write_columns(path, {"state": states, "next_state": targets, name: entries.data})
    else:
        rows = zip(items_of(entries.row), items_of(entries.col), items_of(entries.data), strict=True)
        write_table(path, list(map(str, (*matrix.shape, matrix.nnz))), rows)


def write_json(path: FilePath, content: Any) -> None:
    write_lines(path, [json.dumps(_finite(content), indent=1, allow_nan=False)])


def _finite(content: Any) -> Any:
    """JSON has no infinity or NaN: they become null."""
    if isinstance(content, dict):
        return {key: _finite(item) for key, item in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(item) for item in content]
    if isinstance(content, np.generic):
        content = content.item()
    return None if isinstance(content, float) and not math.isfinite(content) else content
