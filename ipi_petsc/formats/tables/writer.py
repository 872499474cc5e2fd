"""Writing tables that a spreadsheet opens safely."""

import csv
import gzip
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ipi_petsc.errors import printable
from ipi_petsc.formats.tables.reader import FORMULA_STARTS
from ipi_petsc.model.spaces.labels import Labels, as_python
from ipi_petsc.runtime.files import FilePath, atomic_write

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_CHUNK = 1 << 16


def delimiter_of(path: FilePath) -> str | None:
    """None if the path does not name a table."""
    return _DELIMITERS.get(Path(str(path).lower().removesuffix(".gz")).suffix)


def as_cell(label: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a label as a formula, and us from taking * for a wildcard.

    Our reader takes it off again.
    """
    label = label if isinstance(label, int | float) else str(as_python(label))
    is_formula = isinstance(label, str) and (label.lstrip("' ").startswith(FORMULA_STARTS) or label.lstrip("'") == "*")
    return f"'{label}" if is_formula and not re.fullmatch(r"-[0-9]+(\.[0-9]+)?", str(label)) else label


def items_of(array: np.ndarray, labels: Labels | None = None) -> Iterator[Any]:
    """Python numbers, which print in full precision, or the labels that the array indexes."""
    cells = labels and [as_cell(label) for label in labels]
    for first in range(0, len(array), _CHUNK):
        items = array[first : first + _CHUNK].tolist()
        yield from map(cells.__getitem__, items) if cells else items


class _ForTerminal(io.TextIOWrapper):
    def write(self, text: str) -> int:
        return super().write(printable(text))


@contextmanager
def text_file(path: FilePath) -> Iterator[IO[str]]:
    """Gzipped if its name says so."""
    with atomic_write(path) as stream, ExitStack() as layers:
        packed: Any = (
            layers.enter_context(gzip.GzipFile("", "wb", fileobj=stream))
            if str(path).lower().endswith(".gz")
            else stream
        )
        text = (_ForTerminal if stream.isatty() else io.TextIOWrapper)(packed, encoding="utf-8", newline="")
        layers.callback(text.detach)
        yield text


def write_table(path: FilePath, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with text_file(path) as text:
        writer = csv.writer(text, delimiter=delimiter_of(path) or ",", lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
