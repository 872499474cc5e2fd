"""The cells of an Excel workbook, as a spreadsheet program would show them."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from ipi_petsc.errors import FormatError, warn_of_input
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.unpacking import check_unpacked_size
from ipi_petsc.runtime.archive import damage_reported
from ipi_petsc.runtime.memory import require_memory
from ipi_petsc.runtime.progress import progress_bar

# openpyxl reads a few MiB a second, and real workbooks pack to about a tenth.
_ALWAYS_ALLOWED, _MOST_RATIO = 64 << 20, 30
_BYTES_PER_CELL = 24
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb'mergeCell\s[^>]*?ref="([A-Z]{1,3}[0-9]{1,7}:[A-Z]{1,3}[0-9]{1,7})"')
_NOT_COMPUTED = "#NO VALUE"

Rows = list[list[Any]]


def read_workbook(source: Source, wanted: str | None, progress: bool | None) -> dict[str, Rows]:
    """The rows of each sheet, or of the one that is wanted, all of one length. An empty cell is ""."""
    uncomputed: list[str] = []
    with (
        damage_reported(source.name, "an Excel workbook"),
        ExitStack() as cleanup,
        warnings.catch_warnings(),
        progress_bar(f"reading rows of {source.name}", None, progress) as report,
    ):
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl does not know
        try:
            book = _Workbook(source, cleanup)
            if wanted is not None and wanted not in book.titles:
                raise FormatError(f"{source.name} has no sheet {wanted!r}; it has {', '.join(map(repr, book.titles))}")
            sheets = {title: book.rows(title, report, uncomputed) for title in book.titles if wanted in (None, title)}
        except (ParseError, AttributeError) as error:
            raise ValueError(error) from error
    if uncomputed:
        warn_of_input(
            f"{source.name}, {uncomputed[0]}: the formula has no stored value ({len(uncomputed):,} such in all), and "
            f"is read as {_NOT_COMPUTED!r}; open the workbook in a spreadsheet program, and save it"
        )
    return sheets


class _Workbook:
    def __init__(self, source: Source, cleanup: ExitStack) -> None:
        self._source, self._cleanup = source, cleanup
        self._archive = cleanup.enter_context(zipfile.ZipFile(source.path))
        unpacked = sum(member.file_size for member in self._archive.infolist())
        check_unpacked_size(source.name, unpacked, source.size, _MOST_RATIO, _ALWAYS_ALLOWED)
        require_memory(2 * unpacked, f"{source.name}, unpacked,", FormatError)
        self._values = self._opened(data_only=True)
        self.titles = [sheet.title for sheet in self._values.worksheets]

    def rows(self, title: str, report: Callable[[float], None], uncomputed: list[str]) -> Rows:
        """Add to ``uncomputed`` the places of formulas that nothing has computed."""
        sheet = self._values[title]
        markup = self._archive.read(sheet._worksheet_path)
        formulas = self._opened(data_only=False)[title] if _FORMULA.search(markup) else None
        merged = [match.decode() for match in _MERGED.findall(markup)]
        del markup
        # XlsxWriter stores 0 for every formula, and leaves the computing to whatever opens the file.
        stale = (
            (None, 0) if re.search(rb'fullCalcOnLoad="(1|true)"', self._archive.read("xl/workbook.xml")) else (None,)
        )
        rows: Rows = []
        width = 0
        for cells, written in zip(_cells_of(sheet), _cells_of(formulas), strict=False):
            row = list(map(_shown, cells))
            for column, (cell, formula) in enumerate(zip(cells, written, strict=False)):
                if formula.data_type == "f" and cell.value in stale and cell.data_type != "str":
                    row[column] = _NOT_COMPUTED
                    uncomputed.append(f"sheet {title!r}, cell {formula.coordinate}")
            while row and row[-1] == "":
                row.pop()
            rows.append(row)
            if row:
                width = max(width, len(row))
                size = f"{self._source.name}, sheet {title!r}, of {len(rows):,} rows by {width:,} columns,"
                require_memory(_BYTES_PER_CELL * len(rows) * width, size, FormatError)
            report(len(rows))
        while rows and not rows[-1]:
            rows.pop()
        for row in rows:
            row += [""] * (width - len(row))
        _fill_merged(rows, merged)
        return rows

    def _opened(self, data_only: bool) -> Any:
        import openpyxl

        stream: IO[bytes] = self._cleanup.enter_context(self._source.path.open("rb"))
        book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)
        return self._cleanup.enter_context(closing(book))


def _cells_of(sheet: Any) -> Any:
    if sheet is None:
        return itertools.repeat(())
    sheet.reset_dimensions()  # some programs state them wrongly
    return sheet.rows


def _shown(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if cell.data_type == "e":  # such as #DIV/0!
        return "#ERROR"
    return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value


def _fill_merged(rows: Rows, ranges: list[str]) -> None:
    """A merged cell stands for all its rows, as in a MultiIndex; and if it is no title, for all its columns."""
    from openpyxl.utils import range_boundaries

    cells_left = len(rows) * len(rows[0]) if rows else 0  # ranges cannot overlap in a sound file
    for left, top, right, bottom in map(range_boundaries, ranges):
        if 1 <= top <= len(rows) and left <= len(rows[0]):
            value = rows[top - 1][left - 1]
            right = left if isinstance(value, str) else min(right, len(rows[0]))
            for row in rows[top - 1 : bottom]:
                row[left - 1 : right] = [value] * (right - left + 1)
                if (cells_left := cells_left - (right - left + 1)) < 0:
                    raise ValueError("its merged cells overlap")
