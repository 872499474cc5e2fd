"""Writing a table as Parquet or as an Excel workbook."""

import importlib
import io
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from ipi_petsc.errors import OutputError
from ipi_petsc.model.spaces.labels import as_python
from ipi_petsc.runtime.files import FilePath, atomic_write

_PACKAGES = {".parquet": ("pyarrow", "parquet"), ".xlsx": ("openpyxl", "excel")}  # and our extra for each
_MOST_ROWS_IN_A_SHEET = 1_048_576


def is_binary_table(path: FilePath) -> bool:
    return Path(path).suffix.lower() in _PACKAGES


def check_package(path: FilePath) -> None:
    package, extra = _PACKAGES[Path(path).suffix.lower()]
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise OutputError(
            f"cannot write {path} without {package} ({error}): install the extra ipi_petsc[{extra}], or write a .csv"
        ) from error


def write_binary_table(path: FilePath, columns: Mapping[str, np.ndarray]) -> None:
    check_package(path)
    with atomic_write(path) as stream:
        (_write_workbook if Path(path).suffix.lower() == ".xlsx" else _write_parquet)(path, stream, columns)


def _write_parquet(path: FilePath, stream: IO[bytes], columns: Mapping[str, np.ndarray]) -> None:
    import pyarrow
    from pyarrow import parquet

    def typed(column: np.ndarray) -> Any:
        if column.dtype.kind != "O":
            return pyarrow.array(column)
        cells = list(map(as_python, column))
        kinds = set(map(type, cells)) - {type(None)}
        if kinds == {float} or (kinds == {int} and all(abs(cell or 0) < 2**63 for cell in cells)):
            return pyarrow.array(cells)
        return pyarrow.array([None if cell is None else str(cell) for cell in cells], pyarrow.string())

    parquet.write_table(pyarrow.table({name: typed(column) for name, column in columns.items()}), stream)


def _write_workbook(path: FilePath, stream: IO[bytes], columns: Mapping[str, np.ndarray]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if (length := len(next(iter(columns.values())))) >= _MOST_ROWS_IN_A_SHEET:
        raise OutputError(
            f"cannot write {path}: a sheet holds {_MOST_ROWS_IN_A_SHEET:,} rows with its header, and the table has "
            f"{length:,}; use .parquet or .csv"
        )
    table = [list(columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]
    for text in (item for row in table for item in row if isinstance(item, str) and ILLEGAL_CHARACTERS_RE.search(item)):
        raise OutputError(f"cannot write {path}: a workbook cannot hold the label {text!r:.60}; use .parquet or .csv")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def cell(item: Any) -> Any:
        if item is None or item != item:
            return None
        if isinstance(item, int | float) and math.isfinite(item):
            return item
        text = WriteOnlyCell(sheet, str(as_python(item)))
        text.data_type = "s"  # not a formula, whatever it starts with
        return text

    # openpyxl cleans up after a failed write only when it is collected, and prints what goes wrong then. So the archive
    # is made in memory, and the sheet's own temporary file is closed here.
    archive = io.BytesIO()
    try:
        for row in table:
            sheet.append(list(map(cell, row)))
        sheet.close()
    except OSError:
        for writing in (sheet._rows, sheet._writer):
            with suppress(Exception):
                writing.close()
        raise
    book.save(archive)
    stream.write(archive.getbuffer())
