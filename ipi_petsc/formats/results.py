"""Writing a solution's parts. A path that ends in .csv or .tsv gets a table with labels, any other an entry a line."""

import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ipi_petsc.formats.tables.writer import delimiter_of, items_of, text_file, write_table
from ipi_petsc.model.spec import Labels, label_of
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.solver.solution import Solution


def _write_lines(path: FilePath, lines: Iterable[Any]) -> None:
    with text_file(path) as stream:
        stream.writelines(f"{line}\n" for line in lines)


def write_policy(path: FilePath, solution: Solution) -> None:
    """As a table it has the columns state, action and value. Not collective."""
    if delimiter_of(path):
        states = items_of(np.arange(solution.states.start, solution.states.stop), solution.state_labels)
        columns = {
            "state": states,
            "action": items_of(solution.policy, solution.action_labels),
            "value": items_of(solution.value),
        }
        if solution.gain is not None:
            columns["gain"] = items_of(solution.gain)
        write_table(path, list(columns), zip(*columns.values(), strict=True))
    else:
        _write_lines(
            path, (" ".join(str(label_of(solution.action_labels, a)).splitlines()) for a in items_of(solution.policy))
        )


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
