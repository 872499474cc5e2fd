"""Noticing one name that a table spells in two ways."""

import re
import unicodedata
from collections.abc import Sequence

from ipi_petsc.errors import warn_of_input

_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s,;:_/'\"]+(?=\d)")
# Signs, brackets and a point before a digit can tell two states apart, and stay.
_PUNCTUATION = re.compile(r"[\s,;:_/'\"!?`‘’“”]+|\.(?!\d)|(?<=[^\W\d])[-‐–—](?=\s*[^\W\d]|\s)|(?<=\s)[-‐–—](?=\s)")


def warn_of_near_repeats(names: Sequence[str], kind: str, table: str) -> None:
    """Of names that differ only in case, spacing or punctuation."""
    text = unicodedata.normalize("NFKC", "\0".join(name.replace("\0", "") for name in names)).casefold()
    keys = _PUNCTUATION.sub("", _BETWEEN_DIGITS.sub("|", text)).split("\0")
    if len(set(keys)) == len(keys):
        return
    first_with: dict[str, str] = {}
    for key, name in zip(keys, names, strict=True):
        if key and first_with.setdefault(key, name) != name:
            warn_of_input(
                f"{table}: {first_with[key]!r:.60} and {name!r:.60} are read as two {kind}s, though they differ only "
                "in case, spacing or punctuation. If that is meant, give ids_are_names=True (-ids_are_names)"
            )
            return
