"""Text as people and spreadsheets save it: its encoding, and the ways of writing a number."""

import codecs
import re
from typing import IO

from ipi_petsc.errors import FormatError, warn_of_input
from ipi_petsc.formats.sources import Source

# UTF-32 first: its little-endian mark starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
LEGACY = "cp1252"
BLANKS = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"

_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_FRACTION = re.compile(r"([+-]?\d{1,300}) */ *(\d{1,300})", re.ASCII)
# A mark before exactly three digits: a decimal mark in one country, and a thousands separator in the next.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def encoding_of(source: Source, named: str | None) -> str:
    """A byte-order mark decides, then the user; then UTF-16 by its zeros, UTF-8 if it decodes, else Windows-1252."""
    with source.path.open("rb") as stream:
        head = stream.read(256)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if named:
            return named
        for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > 0.6 * len(zeros):
                return encoding
        stream.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk := stream.read(1 << 20):
                decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return LEGACY
    return "utf-8"


def open_text(source: Source, encoding: str) -> IO[str]:
    # In a guessed code page every byte must stay distinct, or two names could merge.
    return source.path.open(encoding=encoding, errors="backslashreplace" if encoding == LEGACY else "strict")


def decoding_error(source: Source, encoding: str, error: UnicodeError) -> FormatError:
    return FormatError(f"{source.name} is truncated or not {encoding} text ({error}); name its encoding with -encoding")


def warn_of_guessed_names(source: Source, names: list[str]) -> None:
    not_ascii = [name for name in names if not name.isascii()]
    if len(not_ascii):
        name = not_ascii[0]
        warn_of_input(
            f"{source.name} is not UTF-8 and was read as Windows-1252, which gives names such as {name!r}; "
            "if that is wrong, name its encoding with -encoding"
        )


def parse_number(text: str, decimal: str = ".", mark_is_certain: bool = True) -> float:
    """Also fractions, percentages and digit groups. Raises ValueError with the words that follow the text."""
    if text.isascii() and text.replace(decimal, "", 1).isdecimal():
        return float(text.replace(decimal, "."))
    text = text.strip(BLANKS).replace("\u2212", "-").replace("∞", "inf")
    if match := _FRACTION.fullmatch(text):
        if not int(match[2]):
            raise ValueError("divides by zero")
        return int(match[1]) / int(match[2])
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip(BLANKS)
    other = "," if decimal == "." else "."
    grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other} '’\xa0\u202f])\d{{3}}(\1\d{{3}})*([{decimal}]\d*)?", text)
    if grouped and (mark_is_certain or not AMBIGUOUS.fullmatch(text)):
        text = text.replace(grouped[1], "")
    elif grouped:
        raise ValueError(f"is ambiguous: give -decimal '{decimal}' if the '{other}' in it groups thousands")
    elif other in text and _PLAIN.fullmatch(text.replace(other, ".")):
        raise ValueError(f"has the decimal mark '{other}', but the file is read with '{decimal}' (see -decimal)")
    if not _PLAIN.fullmatch(text := text.replace(decimal, ".")):
        raise ValueError("is not a number")
    return float(text) / divisor
