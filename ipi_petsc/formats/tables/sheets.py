"""Tables that are not text, as pandas frames: DataFrames, lists of rows, Parquet files and Excel workbooks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.tables.parquet import read_parquet
from ipi_petsc.formats.tables.workbooks import read_workbook


@dataclass(frozen=True)
class Sheet:
    name: str
    cells: Any  # a frame whose columns and rows are numbered from 0
    header: list[str] | None  # None if it is among the cells
    row_name: Callable[[int], object]


def sheets_of(source: Source, request: Request) -> list[Sheet]:
    import pandas as pd

    if source.kind == "xlsx":
        return _workbook(source, request)
    frame = _parquet(source) if source.kind == "parquet" else source.content
    if source.kind == "rows":
        if len(frame) and not isinstance(frame[0], dict):
            return [Sheet(source.name, pd.DataFrame(frame), None, int)]
        frame = pd.DataFrame(frame)
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    labels = frame.index
    if any(name is not None and name not in frame.columns for name in labels.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not isinstance(labels, pd.RangeIndex) and labels.nlevels == 1:
        frame = frame.rename_axis("").reset_index(allow_duplicates=True)
    cells = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True)
    return [Sheet(source.name, cells, list(map(text_of, frame.columns)), lambda row: labels[row])]


def text_of(cell: Any) -> str:
    """As a text file would have it."""
    if cell is None or str(cell) in ("nan", "<NA>", "NaT") and not isinstance(cell, str):  # noqa: RUF021
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else str(cell)


@contextmanager
def _needing(package: str, extra: str, source: Source) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        pinned = '"pyarrow<26"' if "numpy" in str(error).lower() and package == "pyarrow" else package
        raise FormatError(
            f"reading {source.name} needs {package} ({error}): pip install {pinned}, "
            f"or the extra ipi_petsc[{extra}]; or save the table as CSV"
        ) from error


def _parquet(source: Source) -> Any:
    with _needing("pyarrow", "parquet", source):
        import pyarrow.parquet  # noqa: F401
    return read_parquet(source)


def _workbook(source: Source, request: Request) -> list[Sheet]:
    import pandas as pd

    with _needing("openpyxl", "excel", source):
        import openpyxl  # noqa: F401
    return [
        Sheet(f"{source.name}, sheet {title!r}", pd.DataFrame(rows, dtype=object), None, lambda row: row + 1)
        for title, rows in read_workbook(source, request.sheet, request.progress).items()
    ]
