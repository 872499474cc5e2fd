"""The body of a text table, parsed by pandas a chunk at a time."""

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.tables.layout import TableLayout
from ipi_petsc.formats.text import open_text

CHUNK_ROWS = 1 << 17


def text_chunks(layout: TableLayout, as_text: list[int], report: Callable[[float], None]) -> tuple[int, Iterator[Any]]:
    """A bound on the number of rows, and the frames. The columns ``as_text`` keep their spelling."""
    import pandas as pd  # a fifth of a second that other formats need not pay

    most_rows, has_long_numbers = _survey(layout)

    def chunks() -> Iterator[Any]:
        with open_text(layout.source, layout.encoding) as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            for _ in range(layout.header_line):
                stream.readline()
            try:
                yield from pd.read_csv(
                    _Feed(stream, layout, report),
                    sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                    header=None,
                    names=range(len(layout.names) + 1),  # a spare one shows rows that are too long
                    index_col=False,
                    dtype=dict.fromkeys(as_text, object),
                    decimal=layout.decimal,
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    low_memory=False,
                    chunksize=CHUNK_ROWS,
                    **(_exact_parsing() if has_long_numbers else {}),
                )
            except (pd.errors.ParserError, pd.errors.EmptyDataError, OverflowError) as error:
                _explain(layout, error)

    return most_rows, chunks()


def _explain(layout: TableLayout, error: Exception) -> None:
    line, has_rows = layout.header_line, False
    for line, fields in layout.records():
        has_rows |= any(fields)
        if len(fields) > len(layout.names) + 1:
            raise too_long(layout, layout.place_of_line(line)) from error
    if has_rows:
        cause = "a quote is left open" if "EOF inside string" in str(error) else str(error).strip()
        raise FormatError(f"{layout.place_of_line(line)}: {cause}") from error


def too_long(layout: TableLayout, place: str) -> FormatError:
    hint = "; decimal commas need quotes or another delimiter" if layout.delimiter == "," else ""
    return FormatError(f"{place}: more fields than the {layout.n_named} that the header names{hint}")


def _survey(layout: TableLayout) -> tuple[int, bool]:
    """A bound on the number of lines, and whether any number has over 15 digits."""
    lines = 1
    has_long_numbers = False
    tail = b""
    digits_alike = bytes.maketrans(b"123456789", b"0" * 9)
    with layout.source.path.open("rb") as stream:
        while block := stream.read(1 << 20):
            codes = np.frombuffer(block, np.uint8)
            lines += int(np.count_nonzero(codes == ord("\n")) + np.count_nonzero(codes == ord("\r")))
            if not has_long_numbers:
                digits = tail + block.translate(digits_alike, b"\0" + layout.decimal.encode())
                has_long_numbers, tail = b"0" * 16 in digits, digits[-16:]
    return lines, has_long_numbers


def _exact_parsing() -> dict[str, Any]:
    """Before pandas 3.1, the fast parser is exact up to 15 digits and drops all after 17, counting leading zeros."""
    import pandas as pd

    text = "0.000000000000000000012345678901234567"
    return {} if pd.read_csv(io.StringIO(text), header=None)[0][0] == float(text) else {"float_precision": "round_trip"}


@dataclass
class _Feed:
    """The text for pandas, which would silently end a field at a NUL."""

    stream: Any
    layout: TableLayout
    report: Callable[[float], None]

    def read(self, size: int = -1) -> str:
        text = self.stream.read(size)
        if "\0" in text:
            with open_text(self.layout.source, self.layout.encoding) as again:
                line = next(number for number, content in enumerate(again, 1) if "\0" in content)
            raise FormatError(
                f"{self.layout.source.name}, line {line}: a NUL character; the file is damaged or not text"
            )
        self.report(self.stream.buffer.tell())
        return text

    def __iter__(self) -> IO[str]:
        return self.stream
