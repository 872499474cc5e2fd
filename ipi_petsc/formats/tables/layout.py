"""Finding a table's header, its delimiter and its decimal mark."""

import copy
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.tables.columns import NUMBER_ROLES, PAYOFF_ROLES, columns_of, is_rate, roles_of
from ipi_petsc.formats.tables.sheets import Sheet, sheets_of, text_of
from ipi_petsc.formats.text import AMBIGUOUS, BLANKS, decoding_error, encoding_of, open_text

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 100
TRANSITIONS = ("state", "action", "next_state", "probability")


@dataclass(frozen=True)
class TableLayout:
    source: Source
    names: list[str]  # the header's
    header_line: int  # from 1; the body starts after it
    encoding: str = ""
    delimiter: str = ""
    sheet: Sheet | None = None  # in place of text
    columns: dict[str, int] = field(default_factory=dict)  # by role
    decimal: str = "."
    decimal_was_given: bool = False

    @property
    def name(self) -> str:
        return self.sheet.name if self.sheet else self.source.name

    @property
    def has_rates(self) -> bool:
        return "probability" in self.columns and is_rate(self.names[self.columns["probability"]])

    @property
    def n_named(self) -> int:
        """The columns up to the last with a name."""
        return max((index for index, name in enumerate(self.names) if name.strip(BLANKS)), default=0) + 1

    def records(self) -> Iterator[tuple[int, list]]:
        """The records below the header, each with the number of its first line. Slow, but exact."""
        if self.sheet:
            yield from enumerate(
                map(list, self.sheet.cells[self.header_line :].itertuples(False)), self.header_line + 1
            )
            return
        with open_text(self.source, self.encoding) as stream:
            reader = _split(itertools.islice(stream, self.header_line, None), self.delimiter)
            line = self.header_line + 1
            try:
                for fields in reader:
                    yield line, fields
                    line = self.header_line + reader.line_num + 1  # type: ignore[attr-defined]
            except csv.Error as error:
                raise FormatError(f"{self.name}, line {line}: {error}; is a quote left open?") from error
            except UnicodeError as error:
                raise decoding_error(self.source, self.encoding, error) from error

    def place_of_line(self, line: int) -> str:
        if not self.sheet:
            return f"{self.name}, line {line}"
        return f"{self.name}, row {self.sheet.row_name(line - 1)}" if line else self.name

    def place(self, record: int) -> str:
        default = (self.header_line + 1 + record,)
        return self.place_of_line(
            (default if self.sheet else next(itertools.islice(self.records(), record, None), default))[0]
        )

    def with_decimal(self, request: Request, indices: Iterable[int]) -> "TableLayout":
        """``indices`` are those of the columns of numbers."""
        decimal = request.decimal or _find_decimal(self, list(indices))
        return replace(self, decimal=decimal, decimal_was_given=request.decimal is not None)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class Headers:
    """The lines of a source that may be a table's header, for each of its sheets."""

    def __init__(self, source: Source, request: Request) -> None:
        self.source, self._request = source, request
        self.by_sheet: list[list[TableLayout]] = []
        if source.kind == "table":
            self.by_sheet.append(list(self._of_text()))
        for sheet in sheets_of(source, request) if source.kind != "table" else ():
            rows = enumerate(sheet.cells[:_HEADER_WITHIN].itertuples(False), 1)
            lines = [(0, sheet.header)] if sheet.header else [(line, list(map(text_of, row))) for line, row in rows]
            self.by_sheet.append([TableLayout(source, names, line, sheet=sheet) for line, names in lines])

    def _of_text(self) -> Iterator[TableLayout]:
        encoding = encoding_of(self.source, self._request.encoding)
        try:
            with open_text(self.source, encoding) as stream:
                for number in range(1, _HEADER_WITHIN + 1):
                    if not (line := stream.readline(1 << 16).replace("\0", "\ufffd")):
                        return
                    for delimiter in _DELIMITERS:
                        yield TableLayout(self.source, next(_split([line], delimiter), []), number, encoding, delimiter)
        except UnicodeError as error:
            raise decoding_error(self.source, encoding, error) from error

    def first(self, fits: Callable[[TableLayout], bool]) -> TableLayout | None:
        found = [layout for lines in self.by_sheet if (layout := next(filter(fits, lines), None))]
        if len(found) > 1:
            raise FormatError(
                f"{found[0].name} and {found[1].name} both hold such a table: choose with -sheet (sheet=)"
            )
        return found[0] if found else None

    def find(self, needed: tuple[str, ...], weak_payoffs: tuple[str, ...] = PAYOFF_ROLES) -> TableLayout | None:
        """The first line that names the ``needed`` roles, where "cost" stands for any payoff."""
        layout = self.first(lambda layout: not _missing(layout, needed))
        return layout and self.named(layout, weak_payoffs)

    def named(self, layout: TableLayout, weak_payoffs: tuple[str, ...] = PAYOFF_ROLES) -> TableLayout:
        roles = roles_of(layout.names, weak_payoffs)
        layout = replace(layout, columns=columns_of(layout.names, roles, layout.place_of_line(layout.header_line)))
        return layout.with_decimal(self._request, (layout.columns[r] for r in NUMBER_ROLES if r in layout.columns))

    def without(self, layout: TableLayout) -> "Headers":
        """The other sheets."""
        others = copy.copy(self)
        others.by_sheet = [lines for lines in self.by_sheet if lines and lines[0].name != layout.name]
        return others

    def lacking(self, needed: tuple[str, ...]) -> FormatError:
        layouts = [layout for lines in self.by_sheet for layout in lines]
        nearest = min(layouts, key=lambda layout: len(_missing(layout, needed)), default=None)
        missing = _missing(nearest, needed) if nearest else needed
        place = nearest.place_of_line(nearest.header_line) if nearest else self.source.name
        return FormatError(
            f"{place}: expected a header with the "
            f"columns {', '.join(needed)}, in any order, but found no {' or '.join(missing)} column"
        )


def _missing(layout: TableLayout, needed: tuple[str, ...]) -> list[str]:
    found = {"cost" if role in PAYOFF_ROLES else role for role in roles_of(layout.names)}
    return [role for role in needed if role not in found]


def _find_decimal(layout: TableLayout, indices: list[int]) -> str:
    """The mark of the first number that can be read in only one way."""
    usually_points = layout.delimiter != ";"
    doubtful = None
    if layout.sheet and all(layout.sheet.cells[index].dtype.kind in "biuf" for index in indices):
        return "."
    for count, (line, fields) in enumerate(layout.records()):
        cells = (fields[index] for index in indices if index < len(fields))
        for text in (cell.strip(BLANKS + "%").replace("\u2212", "-") for cell in cells if isinstance(cell, str)):
            marks = re.findall("[.,]", text)
            if AMBIGUOUS.fullmatch(text):
                doubtful = doubtful or (None if usually_points and marks == ["."] else (line, text))
            elif marks and marks.count(marks[-1]) == 1 and re.search(r"\d", text):
                return marks[-1]
        if count > 1000 and usually_points and not doubtful:
            break
    if doubtful:
        raise FormatError(
            f"{layout.place_of_line(doubtful[0])}: {doubtful[1]!r} may have a decimal mark or a thousands "
            "separator; name the decimal mark with -decimal . or -decimal ,"
        )
    return "."
