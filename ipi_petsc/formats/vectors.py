"""Reading back a value or a policy, in any form in which results are written."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import TABLE_KINDS, Source, open_source
from ipi_petsc.formats.tables.grids import lines_of, number_column
from ipi_petsc.formats.tables.layout import Headers
from ipi_petsc.formats.tables.reader import read_table
from ipi_petsc.model.spec import Labels, Spec
from ipi_petsc.runtime.archive import damage_reported, read_npy
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.solver.solution import load_solution


def read_vector(path: FilePath, part: str, spec: Spec) -> np.ndarray:
    """The ``part`` is "value" or "policy". A table's rows are matched to the model's states by label."""
    with ExitStack() as cleanup:
        source = open_source(path, cleanup)
        if source.kind == "npz":
            return getattr(load_solution(source.origin or source.path), part)
        if source.kind == "npy":
            with damage_reported(source.name, "a .npy file"), source.path.open("rb") as stream:
                return read_npy(stream, source.size, source.name)
        if source.kind not in (*TABLE_KINDS, "explicit"):
            raise FormatError(f"{source.name} holds no {part}")
        if (vector := _from_table(source, part, spec)) is not None:
            return vector
        lines = lines_of(source)
    if part == "policy" and spec.action_labels is not None:
        return _indices([text for _, text in lines], spec.action_labels, "action", source.name)
    return number_column(source.name, lines)


def _from_table(source: Source, part: str, spec: Spec) -> np.ndarray | None:
    if source.kind not in TABLE_KINDS:
        return None
    headers, needed = Headers(source, Request()), ("state", "action" if part == "policy" else "cost")
    if not (layout := headers.find(needed)):
        if source.kind != "table":
            raise headers.lacking(needed)
        return None
    table = read_table(layout, Request(ids_are_names=True), {"state", "action"})
    states = _indices(table.names["state"], spec.state_labels or range(spec.n_states), "state", source.name)
    states, counts = states[table.columns["state"]], np.zeros(spec.n_states, np.int64)
    np.add.at(counts, states, 1)
    for state in np.flatnonzero(counts[: spec.n_states - spec.can_end] != 1)[:1]:
        raise FormatError(f"{source.name} has {counts[state]} rows for {spec.state_name(state)}, and needs one")
    if part == "policy":
        actions = _indices(table.names["action"], spec.action_labels or range(spec.n_actions), "action", source.name)
        entries: Any = actions[table.columns["action"]]
    else:
        entries = next(table.columns[role] for role in ("value", "cost", "reward") if role in table.columns)
    vector = np.zeros(spec.n_states, entries.dtype)
    vector[states] = entries
    return vector


def _indices(names: list[str], labels: Labels, what: str, file: str) -> np.ndarray:
    known = {spelling: index for index, label in enumerate(labels) for spelling in _spellings(str(label))}
    for name in set(names).difference(known):
        raise FormatError(f"{file}: the model has no {what} {name!r}")
    return np.array([known[name] for name in names], np.int64)


def _spellings(label: str) -> tuple[str, str]:
    return " ".join(label.splitlines()).strip(), label
