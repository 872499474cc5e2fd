"""Tables that are not text, as pandas frames: DataFrames, lists of rows, Parquet files and Excel workbooks."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import ParseError

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.unpacking import check_unpacked_size
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.memory import require_memory

_BYTES_PER_CELL = 24


@dataclass(frozen=True)
class Sheet:
    name: str
    cells: Any  # a frame whose columns and rows are numbered from 0
    header: list[str] | None  # None if it is among the cells
    row_name: Callable[[int], object]


def sheets_of(source: Source, wanted: str | None = None) -> list[Sheet]:
    import pandas as pd

    if source.kind == "xlsx":
        return _workbook(source, wanted)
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
        import pyarrow
        from pyarrow import parquet
    with damage_reported(source.name, "a Parquet file"), source.path.open("rb") as stream:
        try:
            file = parquet.ParquetFile(stream)
            facts = file.metadata
            unpacked = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
            cells = _BYTES_PER_CELL * facts.num_rows * facts.num_columns
            require_memory(max(unpacked, cells), f"{source.name}, with {facts.num_rows:,} rows,", FormatError)
            return file.read(use_threads=False).to_pandas(use_threads=False)
        except (pyarrow.ArrowException, AssertionError) as error:
            raise ValueError(error) from error


def _workbook(source: Source, wanted: str | None) -> list[Sheet]:
    import pandas as pd

    with _needing("openpyxl", "excel", source):
        import openpyxl  # noqa: F401
    with damage_reported(source.name, "an Excel workbook"), source.path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not know
        unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        check_unpacked_size(source.name, unpacked, source.size)
        require_memory(2 * unpacked, f"{source.name}, unpacked,", FormatError)
        try:
            frames = pd.read_excel(stream, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
        except (ParseError, AttributeError) as error:
            raise ValueError(error) from error
    if wanted is not None and wanted not in frames:
        raise FormatError(f"{source.name} has no sheet {wanted!r}; it has {', '.join(map(repr, frames))}")
    # An error value such as #DIV/0! comes as NaN, and must not pass for an empty cell.
    return [
        Sheet(f"{source.name}, sheet {title!r}", frame.where(frame.notna(), "#ERROR"), None, lambda row: row + 1)
        for title, frame in frames.items()
        if wanted in (None, title)
    ]
