"""Noticing one name that a table spells in two ways."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ipi_petsc.errors import warn_of_input

_LETTER, _DASH = r"[^\W\d_]", "[-‐–—]"
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s,;:_/'\"]+(?=\d)")
# Signs, the brackets around numbers and a point before a digit can tell two states apart, and stay.
_PUNCTUATION = re.compile(
    "|".join(
        [
            r"[\s,;:_/\\'\"!?`‘’“”#*]+",
            r"\.(?!\d)",
            rf"(?<={_LETTER}){_DASH}(?=\s|{_LETTER})",
            rf"(?<=\s){_DASH}(?=\s)",
            rf"[(\[{{](?=\s*{_LETTER})",
            rf"(?<={_LETTER})[)\]}}]",
        ]
    )
)
# "level-1" is "level 1", but "s-1" need not be "s1". So this mark is compared by itself.
_BEFORE_A_NUMBER = re.compile(rf"(?<={_LETTER})(?:{_DASH}|[\s_]+)(?=\d)")


def warn_of_near_repeats(names: Sequence[str], kind: str, table: str) -> None:
    """Of names that differ only in case, spacing or punctuation."""
    first_with: dict[tuple[int, str], str] = {}
    for name, text in _suspects(names):
        for way, spelling in enumerate((text, _BEFORE_A_NUMBER.sub("|", text))):
            key = _PUNCTUATION.sub("", _BETWEEN_DIGITS.sub("|", spelling))
            if key and (first := first_with.setdefault((way, key), name)) != name:
                warn_of_input(
                    f"{table}: {first!r:.60} and {name!r:.60} are read as two {kind}s, though they differ only in "
                    "case, spacing or punctuation. If that is meant, give ids_are_names=True (-ids_are_names)"
                )
                return


def _suspects(names: Sequence[str]) -> list[tuple[str, str]]:
    """The names whose words and numbers another has too, each with its text in lower case.

    A table can have millions of names, for which the patterns above would take longer than reading it.
    """
    joined = unicodedata.normalize("NFKC", "\0".join(name.replace("\0", "") for name in names)).casefold()
    marks = {ord(mark): " " for mark in set(joined) if not mark.isalnum() and mark != "\0"}
    codes = np.frombuffer(joined.translate(marks).encode(errors="surrogatepass"), np.uint8)
    places = np.flatnonzero(codes != ord(" "))
    kept = codes[places]
    # A digit that follows another across a gap starts a new number, and becomes a capital to show that.
    is_digit = (kept >= ord("0")) & (kept <= ord("9"))
    kept[1:][is_digit[1:] & is_digit[:-1] & (np.diff(places) > 1)] += ord("A") - ord("0")
    keys = kept.tobytes().split(b"\0")
    if len(set(keys)) == len(keys):
        return []
    counts = Counter(keys)
    return [(name, text) for name, text, key in zip(names, joined.split("\0"), keys, strict=True) if counts[key] > 1]
