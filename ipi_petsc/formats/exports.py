"""A matrix or a vector for other tools, in the format that its file's extension names."""

from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import OutputError
from ipi_petsc.formats.petsc_binary import write_matrix, write_petsc_vector
from ipi_petsc.formats.results import OTHER_FORMATS, write_chain, write_vector
from ipi_petsc.model.spaces.labels import Labels
from ipi_petsc.runtime.files import FilePath, atomic_write
from ipi_petsc.runtime.memory import require_memory

_FORMATS = (".mtx", ".npz", ".npy", ".mat", ".bin", ".petsc")


def is_unsupported(path: FilePath) -> bool:
    """Whether its name stands for a format that no export writes."""
    return _suffix(path) in OTHER_FORMATS and _suffix(path) not in _FORMATS


def check_export(path: FilePath) -> None:
    if is_unsupported(path):
        raise OutputError(f"cannot export to {path}: use {', '.join(_FORMATS)}, a table such as .csv, or .txt")


def export_matrix(path: FilePath, matrix: sp.csr_array, variable: str, column: str, labels: Labels | None) -> None:
    """``variable`` is its name in a .mat file, and ``column`` that of its entries in a table."""
    if (suffix := _suffix(path)) not in _FORMATS:
        write_chain(path, matrix, labels, column)
        return
    with atomic_write(path) as stream:
        if suffix == ".npz":
            sp.save_npz(stream, matrix)
        elif suffix == ".npy":
            require_memory(8 * matrix.shape[0] ** 2, f"{path}, which is a dense matrix,", OutputError)
            np.save(stream, matrix.toarray())
        elif suffix in (".bin", ".petsc"):
            rows = matrix.sorted_indices()
            write_matrix(stream, rows.shape, np.diff(rows.indptr), rows.indices, rows.data)
        else:
            _write_by_scipy(stream, suffix, matrix, variable)


def export_vector(path: FilePath, vector: np.ndarray, variable: str, column: str, labels: Labels | None) -> None:
    if (suffix := _suffix(path)) not in _FORMATS:
        write_vector(path, vector, column, labels)
        return
    with atomic_write(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **{variable: vector})  # type: ignore[arg-type]
        elif suffix == ".npy":
            np.save(stream, vector)
        elif suffix in (".bin", ".petsc"):
            write_petsc_vector(stream, vector)
        else:
            _write_by_scipy(stream, suffix, vector[:, None], variable)


def _write_by_scipy(stream: IO[bytes], suffix: str, array: np.ndarray | sp.csr_array, variable: str) -> None:
    from scipy.io import mmwrite, savemat  # not at the top, since every command imports this module

    if suffix == ".mat":
        savemat(stream, {variable: array})
    else:
        mmwrite(stream, array, precision=17, symmetry="general")


def _suffix(path: FilePath) -> str:
    return Path(path).suffix.lower()
