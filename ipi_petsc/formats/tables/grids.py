"""Tables laid out as arrays: costs by state and action, one action's matrix, or one entry a line."""

import re
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.tables.columns import PAYOFF_ROLES, roles_of
from ipi_petsc.formats.tables.layout import Headers, TableLayout
from ipi_petsc.formats.tables.reader import as_name, natural_key, read_table
from ipi_petsc.formats.tables.sheets import text_of
from ipi_petsc.formats.text import BLANKS, decoding_error, encoding_of, open_text, parse_number


def find_grid(headers: Headers, is_square: bool = False) -> TableLayout | None:
    """Its header has "state" or an empty corner above the states, and a name for each other column."""

    def fits(layout: TableLayout) -> bool:
        names, corner = [_name(name) for name in layout.names[: layout.n_named]], _corner(layout)
        if corner is None or len(names) < 2 or not all(others := names[:corner] + names[corner + 1 :]):
            return False
        return not is_square or any(
            _name(fields[corner]) in others for _, fields in layout.records() if fields[corner:]
        )

    return headers.first(fits)


def _corner(layout: TableLayout) -> int | None:
    names = [re.split(r"[\\/]", name.strip(BLANKS))[0] for name in layout.names[: layout.n_named]]
    if names[:1] == [""]:
        return 0
    return next((index for index, name in enumerate(names) if roles_of([name]) == ["state"]), None)


def _name(cell: Any) -> str:
    return as_name(text_of(cell).strip(BLANKS))


def read_grid(layout: TableLayout, request: Request) -> Any:
    """A frame with NaN for an empty cell."""
    import pandas as pd

    width, corner = layout.n_named, _corner(layout) or 0
    others = [index for index in range(width) if index != corner]
    layout = layout.with_decimal(request, others)
    labels, rows = [], []
    for line, fields in layout.records():
        texts, place = [text_of(cell).strip(BLANKS) for cell in fields], layout.place_of_line(line)
        if not any(texts[:width]) or (texts[0].startswith("#") and not any(texts[1:])):
            continue
        if len(texts) < width or not texts[corner] or (any(texts[width:]) and not layout.sheet):
            raise FormatError(f"{place}: expected a state and the {width - 1} fields that the header names")
        labels.append(as_name(texts[corner]))
        rows.append([_number(fields[index], layout, place) for index in others])
    columns = [_name(layout.names[index]) for index in others]
    return pd.DataFrame(np.reshape(rows, (-1, width - 1)), labels, columns)


def _number(cell: Any, layout: TableLayout, place: str) -> float:
    if not (text := text_of(cell).strip(BLANKS)):
        return np.nan
    try:
        number = parse_number(text, layout.decimal if isinstance(cell, str) else ".", layout.decimal_was_given)
    except ValueError as error:
        raise FormatError(f"{place}: {text!r} {error}") from None
    if np.isnan(number):
        raise FormatError(f"{place}: the number is NaN")
    return number


def lines_of(source: Source, encoding: str | None = None) -> list[tuple[int, str]]:
    """Those that are not empty, with their numbers."""
    encoding = encoding_of(source, encoding)
    try:
        with open_text(source, encoding) as stream:
            return [(number, text) for number, line in enumerate(stream, 1) if (text := line.strip(BLANKS))]
    except UnicodeError as error:
        raise decoding_error(source, encoding, error) from error


def number_column(name: str, lines: list[tuple[int, str]], decimal: str | None = None) -> np.ndarray:
    numbers = np.empty(len(lines))
    for index, (number, text) in enumerate(lines):
        try:
            numbers[index] = parse_number(text, decimal or ".", decimal is not None)
        except ValueError as error:
            raise FormatError(f"{name}, line {number}: {text!r:.60} {error}") from None
    return numbers


def plain_payoffs(headers: Headers, request: Request) -> np.ndarray:
    """Where there is no header: one number a line, or an array that came as a list."""
    source = headers.source
    if source.kind == "rows":
        try:
            return np.array(source.content, np.float64)
        except (TypeError, ValueError):
            raise headers.lacking(("state", "cost")) from None
    lines = lines_of(source, request.encoding) if source.kind == "table" else []
    try:
        parse_number(lines[0][1], request.decimal or ".")
    except (ValueError, IndexError):
        raise headers.lacking(("state", "cost")) from None
    return number_column(source.name, lines, request.decimal)


def read_payoff_grid(source: Source, request: Request) -> tuple[Any, bool | None]:
    """A second table for transitions that are a matrix, and whether it calls its numbers rewards."""
    import pandas as pd

    headers = Headers(source, request)
    if not (layout := find_payoff_table(headers)):
        grid = find_grid(headers)
        if not grid:
            return plain_payoffs(headers, request), None
        return read_grid(grid, request).fillna(-np.inf if request.maximizes() else np.inf), None
    for role in layout.columns.keys() - {"state", "action", *PAYOFF_ROLES}:
        raise FormatError(f"{layout.name}: beside transitions in a matrix, a table cannot have a {role} column")
    table = read_table(layout, request, {"state", "action"})
    role = next(role for role in PAYOFF_ROLES if role in table.columns)
    states, actions = table.columns["state"], table.columns.get("action", np.zeros_like(table.columns["state"]))
    names = table.names["state"], table.names.get("action", ["0"])
    counts = np.zeros(tuple(map(len, names)), np.int64)
    np.add.at(counts, (states, actions), 1)
    is_not_once = counts != 1
    if is_not_once.any():
        state, action = np.argwhere(is_not_once)[0]
        pair = f"state {names[0][state]!r}" + f", action {names[1][action]!r}" * ("action" in table.columns)
        raise FormatError(f"{layout.name} has {counts[state, action]} rows for {pair}, and needs one")
    payoffs = np.empty(counts.shape)
    payoffs[states, actions] = table.columns[role]
    # Numbers go in their own order, and names in that of the file.
    order = [sorted(axis, key=natural_key) if "".join(axis).isdecimal() else axis for axis in names]
    frame = pd.DataFrame(payoffs, *names).loc[order[0], order[1]]
    return frame if "action" in table.columns else frame["0"], says_rewards(layout)


def find_payoff_table(headers: Headers) -> TableLayout | None:
    """One with a column of payoffs. A short name such as r may be an action's, if others have no role."""
    layout = headers.find(("state", "cost"))
    if layout and not {"cost", "reward"} & set(roles_of(layout.names, ())) and "action" not in layout.columns:
        return layout if len(layout.columns) == layout.n_named else None
    return layout


def says_rewards(layout: TableLayout) -> bool | None:
    return None if "value" in layout.columns else "reward" in layout.columns
