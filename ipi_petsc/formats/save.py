"""Writing a model."""

from collections import Counter
from pathlib import Path

import numpy as np

from ipi_petsc.errors import OutputError
from ipi_petsc.formats.checkers.umb import write_umb
from ipi_petsc.formats.native import native_parts
from ipi_petsc.formats.native_stages import write_stages
from ipi_petsc.formats.petsc_binary import write_matrix
from ipi_petsc.formats.tables.writer import delimiter_of, items_of, write_table
from ipi_petsc.model.assembly.rates import as_given
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.runtime.archive import write_archive
from ipi_petsc.runtime.files import FilePath, atomic_write, check_writable
from ipi_petsc.runtime.memory import require_memory


def format_to_write(path: FilePath, costs: FilePath | None) -> str:
    kind = (
        "table"
        if delimiter_of(path)
        else {".npz": "native", ".umb": "umb", ".bin": "petsc", ".petsc": "petsc"}.get(Path(path).suffix.lower())
    )
    if kind is None:
        raise OutputError(
            f"cannot tell what to write to {path}: use .npz, .umb, .csv, .tsv, .csv.gz, or .bin for PETSc binary"
        )
    if kind == "petsc" and costs is None:
        raise OutputError(f"PETSc binary takes two files: {path}, and one for the costs (-output_costs, costs=)")
    if kind != "petsc" and costs is not None:
        raise OutputError(f"{path} holds the costs too; only PETSc binary (.bin) takes a second file")
    return kind


def write_model(model: Model | Stages, path: FilePath, costs: FilePath | None = None) -> None:
    """Collective. Rank 0 gathers the whole model to write it."""
    kind = format_to_write(path, costs)
    if isinstance(model, Stages):
        if kind != "native":
            raise OutputError(f"cannot write {path}: only .npz holds stages. Any format takes one, as mdp.stage(0)")
        write_stages(path, model)
        return
    if kind != "native":
        model.spec.require_payoffs()
    if kind == "umb" and model.spec.continuous_time:
        raise OutputError(f"cannot write {path}: a model in continuous time is written as .npz, a table or .bin")
    pairs = model.all_pairs(only_at_root=True)
    with model.comm.failing_together():
        if model.comm.rank > 0:
            return
        check_writable(path)
        pairs = as_given(model.spec, pairs)
        if kind != "native":  # the others have a row for each pair
            pairs = pairs.expanded()
        if costs is not None:
            check_writable(costs, [path])
            _write_petsc(path, costs, model.spec, pairs)
        elif kind == "native":
            write_archive(path, "model", *native_parts(model.spec, pairs, model.search.promise))
        else:
            (write_umb if kind == "umb" else _write_transition_table)(path, model.spec, pairs)


def _write_transition_table(path: FilePath, spec: Spec, pairs: Pairs) -> None:
    for labels in (spec.state_labels, spec.action_labels):
        for text, times in Counter(map(str, labels or ())).most_common(1):
            if times > 1:
                raise OutputError(f"cannot write {path}: {times} labels read {text!r} as text; use .npz")
    rows = pairs.pairs_of_entries()
    columns = (
        items_of(pairs.states[rows], spec.state_labels),
        items_of(pairs.actions[rows], spec.action_labels),
        items_of(pairs.columns, spec.state_labels),
        items_of(pairs.probabilities),
        items_of(pairs.payoffs[rows]),
    )
    header = "state", "action", "next_state", "rate" if spec.continuous_time else "probability", spec.payoff
    write_table(path, header, zip(*columns, strict=True))


def _write_petsc(path: FilePath, costs: FilePath, spec: Spec, pairs: Pairs) -> None:
    """madupite has no unavailable actions: they become self-loops at an infinite cost."""
    n, m = spec.n_states, spec.n_actions
    require_memory(40 * n * m, f"PETSc binary, with a row for each of {n:,} x {m:,} pairs,", OutputError)
    keys = pairs.keys(m)
    payoffs, lengths = np.full(n * m, spec.unavailable), np.ones(n * m, np.int64)
    payoffs[keys], lengths[keys] = pairs.payoffs, np.diff(pairs.row_start)
    columns, probabilities = pairs.columns, pairs.probabilities
    if len(absent := np.flatnonzero(payoffs == spec.unavailable)):
        places = pairs.row_start[np.searchsorted(keys, absent)]
        columns, probabilities = np.insert(columns, places, absent // m), np.insert(probabilities, places, 1.0)
    # Neither file replaces its predecessor until both are written.
    with atomic_write(path) as first, atomic_write(costs) as second:
        write_matrix(first, (n * m, n), lengths, columns, probabilities)
        first.flush()
        write_matrix(second, (n, m), np.full(n, m), np.tile(np.arange(m), n), payoffs)
