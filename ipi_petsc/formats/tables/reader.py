"""A table's body as compact columns of numbers, ids and flags."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.tables.columns import FLAG_ROLES, NUMBER_ROLES
from ipi_petsc.formats.tables.layout import TableLayout
from ipi_petsc.formats.tables.sheets import text_of
from ipi_petsc.formats.tables.text_chunks import CHUNK_ROWS, text_chunks, too_long
from ipi_petsc.formats.text import BLANKS, decoding_error, parse_number
from ipi_petsc.kernels.rows import ROUNDED_ZERO
from ipi_petsc.model.spec import MOST_STATES
from ipi_petsc.runtime.progress import progress_bar

# Columns of one group share their names.
GROUPS = {"state": "state", "next_state": "state", "action": "action", "outcome": "outcome"}
NAMES_HINT = "if the ids are names rather than positions, give -ids_are_names"
_WILDCARD = "is a wildcard, which is not read: write out its rows, or give -ids_are_names if it is a name"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_TRUE = ("true", "t", "1", "1.0", "yes", "y", "x", "wahr", "vrai", "vero", "verdadero")
_FALSE = ("false", "f", "0", "0.0", "no", "n", "", "falsch", "faux", "falso")


@dataclass
class Table:
    """``columns`` holds, by role, float64 numbers and int32 ids. The ids of a group in ``names`` index its list."""

    layout: TableLayout
    columns: dict[str, np.ndarray]
    names: dict[str, list[str]]
    _dropped: np.ndarray  # the records that ``columns`` leaves out, sorted

    def place(self, row: int) -> str:
        """The file and line of a row of ``columns``."""
        rows_before = self._dropped - np.arange(len(self._dropped))
        return self.layout.place(int(row + np.searchsorted(rows_before, row, side="right")))

    def keep_rows(self, kept: np.ndarray) -> None:
        records = np.delete(np.arange(len(kept) + len(self._dropped)), self._dropped)
        self._dropped = np.union1d(self._dropped, records[~kept])
        self.columns = {role: column[kept] for role, column in self.columns.items()}


class _HoldsNames(Exception):
    """A group that was taken for numbers has a name in it. What was parsed as numbers has lost its spelling."""


def read_table(layout: TableLayout, request: Request, named_groups: set[str]) -> Table:
    named_groups = named_groups | {"outcome"}
    with progress_bar(f"reading {layout.source.name}", layout.source.size, request.progress) as report:
        while True:
            try:
                has_rates = layout.has_rates or request.continuous_time
                return _Reader(layout, named_groups, request.ids_are_names, has_rates).read(report)
            except _HoldsNames as found:
                named_groups.add(found.args[0])
            except UnicodeError as error:
                raise decoding_error(layout.source, layout.encoding, error) from error


@dataclass
class _Reader:
    layout: TableLayout
    named_groups: set[str]
    allows_stars: bool
    has_rates: bool
    codes: dict[str, dict[str, int]] = field(default_factory=dict)
    n_rows: int = 0

    def read(self, report: Callable[[float], None]) -> Table:
        layout = self.layout
        if layout.sheet:
            body = layout.sheet.cells[layout.header_line :].reset_index(drop=True)
            most_rows, chunks = len(body), (body[i : i + CHUNK_ROWS] for i in range(0, len(body), CHUNK_ROWS))
        else:
            as_text = [index for role, index in layout.columns.items() if GROUPS.get(role) in self.named_groups]
            most_rows, chunks = text_chunks(layout, as_text, report)  # type: ignore[assignment]
        # Pages that are never written cost nothing.
        kinds = dict.fromkeys(NUMBER_ROLES, "f8") | dict.fromkeys(FLAG_ROLES, "?")
        columns = {role: np.empty(most_rows, kinds.get(role, "i4")) for role in layout.columns}
        with closing(chunks):
            dropped = [np.zeros(0, np.int64), *(self._add(chunk, columns) for chunk in chunks)]
        if not self.n_rows:
            raise FormatError(f"{layout.place_of_line(layout.header_line)}: there are no rows below this header")
        columns = {role: column[: self.n_rows] for role, column in columns.items()}
        return Table(
            layout, columns, {group: list(codes) for group, codes in self.codes.items()}, np.concatenate(dropped)
        )

    def _add(self, chunk: Any, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Convert a chunk, and return the numbers of its records that are empty or comments."""
        layout = self.layout
        named = [index for role, index in layout.columns.items() if GROUPS.get(role) in self.named_groups]
        cells = {index: _Cells(chunk[index], index in named, layout.decimal) for index in chunk.columns}
        is_empty = np.logical_and.reduce([cells[index].blank for index in chunk.columns[1:]])
        is_empty &= cells[0].blank | cells[0].matches(lambda text: text.startswith("#"))
        is_empty |= np.logical_and.reduce([cells[index].blank for index in layout.columns.values()])
        records, n_kept = chunk.index.to_numpy(), int(np.count_nonzero(~is_empty))

        def refuse(faulty: np.ndarray, complaint: Callable[[int], str]) -> None:
            is_refused = faulty & ~is_empty
            if is_refused.any():
                row = int(is_refused.argmax())
                raise FormatError(f"{layout.place(records[row])}: {complaint(row)}")

        # A sheet's cells cannot slip into the next column, so what stands beside its table is a note.
        for index in () if layout.sheet else chunk.columns[layout.n_named :]:
            is_filled = ~cells[index].blank & ~is_empty
            if is_filled.any():
                row = int(is_filled.argmax())
                raise too_long(layout, layout.place(records[row]))
        for role, index in layout.columns.items():
            if role not in ("discount", *FLAG_ROLES):
                refuse(cells[index].blank, lambda row, role=role: f"the {self._called(role)} is missing")  # type: ignore[misc]
            convert = self._numbers if role in NUMBER_ROLES else self._flags if role in FLAG_ROLES else self._ids
            column = convert(role, cells[index], is_empty, refuse)
            columns[role][self.n_rows : self.n_rows + n_kept] = column[~is_empty] if n_kept < len(column) else column
        self.n_rows += n_kept
        return records[is_empty]

    def _called(self, role: str) -> str:
        return "rate" if role == "probability" and self.has_rates else role

    def _numbers(self, role: str, cells: "_Cells", is_empty: np.ndarray, refuse: Any) -> np.ndarray:
        numbers = cells.values
        if cells.texts is not None:
            parsed, complaints = np.full(len(cells.texts), np.nan), {}
            for code, text in enumerate(cells.texts):
                try:
                    parsed[code] = parse_number(text, self.layout.decimal, self.layout.decimal_was_given)
                except ValueError as error:
                    complaints[code] = f"the {self._called(role)} {text!r} {error}"
            refuse(np.isin(cells.values, list(complaints)) & ~cells.blank, lambda row: complaints[cells.values[row]])
            numbers = parsed[cells.values]
        refuse(np.isnan(numbers) & ~cells.blank, lambda row: f"the {self._called(role)} is NaN")
        # A generator's diagonal is negative, so rates are checked with their states.
        if role == "probability" and not self.has_rates:
            refuse(numbers < ROUNDED_ZERO, lambda row: f"the probability is negative ({numbers[row]:g})")
        return numbers

    def _flags(self, role: str, cells: "_Cells", is_empty: np.ndarray, refuse: Any) -> np.ndarray:
        is_true, is_known = cells.values == 1, (cells.values == 1) | (cells.values == 0) | cells.blank
        if cells.texts is not None:
            is_true = cells.matches(lambda text: text.lower() in _TRUE)
            is_known = is_true | cells.matches(lambda text: text.lower() in _FALSE)
        name = self.layout.names[self.layout.columns[role]]
        refuse(~is_known, lambda row: f"the column {name!r} means {role}, and must be true or false; or rename it")
        return is_true | (cells.blank & (role == "available"))

    def _ids(self, role: str, cells: "_Cells", is_empty: np.ndarray, refuse: Any) -> np.ndarray:
        group, ids = GROUPS[role], cells.values
        if group in self.named_groups:
            codes, recoded = self.codes.setdefault(group, {}), np.zeros(len(cells.texts or []), np.int32)
            if not self.allows_stars:
                refuse(cells.matches(lambda text: text == "*"), lambda row: f"the {role} '*' {_WILDCARD}")
            for code in np.unique(ids[~is_empty]).tolist():
                recoded[code] = codes.setdefault(as_name((cells.texts or [])[code]), len(codes))
            return recoded[ids] if len(recoded) else np.zeros(len(ids), np.int32)
        if cells.texts is not None:
            # Padding, comment lines or digit groups make a column of whole numbers look like text.
            ids = np.array([self._whole_number(text) for text in cells.texts])[ids]
        if ids.dtype.kind == "f" and (~is_empty & (ids != np.floor(ids))).any():
            raise _HoldsNames(group)
        refuse(
            (ids < 0) | (ids >= MOST_STATES), lambda row: f"the {role} id {ids[row]:.0f} is out of range; {NAMES_HINT}"
        )
        return ids

    def _whole_number(self, text: str) -> float:
        try:
            return np.nan if "/" in text or "%" in text else parse_number(text, self.layout.decimal, False)
        except ValueError:
            return np.nan


class _Cells:
    """A chunk's column: numbers in ``values``, or, if pandas found text, indices into its distinct ``texts``."""

    def __init__(self, series: Any, as_text: bool, decimal: str) -> None:
        self.texts: list[str] | None = None
        if series.dtype.kind in "iuf" and not as_text:
            is_plain = isinstance(series.dtype, np.dtype)
            self.values = series.to_numpy() if is_plain else series.to_numpy(np.float64, na_value=np.nan)
            self.blank = np.isnan(self.values)
        else:
            try:
                self.values, distinct = series.factorize()  # missing is -1: the last
            except TypeError:  # lists, say
                self.values, distinct = series.astype(str).factorize()
            self.texts = [_spelt(cell, as_text, decimal) for cell in distinct] + [""]
            self.blank = self.matches(lambda text: not text)

    def matches(self, test: Callable[[str], bool]) -> np.ndarray:
        return (
            np.zeros(len(self.values), bool)
            if self.texts is None
            else np.array(list(map(test, self.texts)))[self.values]
        )


def _spelt(cell: Any, as_text: bool, decimal: str) -> str:
    if isinstance(cell, str):
        return cell.strip(BLANKS)
    return text_of(cell) if as_text or not isinstance(cell, float) else text_of(cell).replace(".", decimal)


def as_name(text: str) -> str:
    """One spelling for accents, and without the apostrophe that keeps a spreadsheet from seeing a formula."""
    name = unicodedata.normalize("NFC", text)
    is_guarded = name.lstrip("'").startswith(FORMULA_STARTS) or name.lstrip("'") == "*"
    return name[1:] if name.startswith("'") and is_guarded else name


def natural_key(name: str) -> tuple[Any, ...]:
    """Numbers by value and first; then names, with s2 before s10."""
    if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]*)?", name):
        return (0, float(name), name)
    return (1, [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)], name)
