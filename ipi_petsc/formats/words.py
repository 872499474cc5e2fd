"""A text file as lines of words, read a column at a time so that no Python loop runs over its lines."""

import re
from collections.abc import Callable

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.text import BLANKS, decoding_error, encoding_of, open_text, parse_number
from ipi_petsc.kernels import words as kernels
from ipi_petsc.runtime.memory import require_memory

_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_MEMORY_PER_BYTE = 5


def utf8_of(source: Source, named_encoding: str | None) -> bytearray:
    """With plain blanks for the others that spreadsheets and editors leave."""
    require_memory(_MEMORY_PER_BYTE * source.size, f"reading {source.name}", FormatError)
    content = bytearray(source.size)
    with source.path.open("rb") as stream:
        stream.readinto(content)
    if content.isascii() and b"\0" not in content:
        return content
    encoding = encoding_of(source, named_encoding)
    try:
        with open_text(source, encoding) as text:
            return bytearray(re.sub(f"[{BLANKS[4:]}]", " ", text.read()).encode())
    except UnicodeError as error:
        raise decoding_error(source, encoding, error) from error


class Words:
    """Words and lines are given by their indices, which count only lines that have words."""

    def __init__(self, name: str, content: bytearray, comment: str, marks: str = "") -> None:
        """``comment`` starts one: any one character, where "/" stands for "//"."""
        self.name, self.content = name, content
        self._text = np.frombuffer(content, np.uint8)
        self._kinds = np.full(256, kernels.LETTER, np.uint8)
        for characters, kind in (
            (" \t\v\f\x1a", kernels.BLANK),
            ("\r\n", kernels.LINE_END),
            (marks, kernels.MARK),
            (comment, kernels.COMMENT),
        ):
            self._kinds[list(characters.encode())] = kind
        nothing = np.zeros(0, np.int64)
        n_words, self.n_lines, n_comments = kernels.cut_words(self._text, self._kinds, nothing, nothing, nothing)
        self._starts, self.line_start = np.empty(n_words, np.int64), np.full(self.n_lines + 1, n_words)
        self._comments = np.empty(n_comments, np.int64)
        kernels.cut_words(self._text, self._kinds, self._starts, self.line_start, self._comments)

    def without(self, character: str, lines: range) -> "Words":
        """Only these lines, at their old numbers, with blanks in the place of a character."""
        ends = np.append(self._starts, len(self.content))[self.line_start[[lines.start, lines.stop]]]
        above = b"\n" * kernels.count_lines(self._text[: ends[0]])
        return Words(
            self.name, bytearray(above) + self.content[ends[0] : ends[1]].replace(character.encode(), b" "), "#"
        )

    def comments(self) -> list[tuple[int, str]]:
        """Each one's text, after the index of the next line."""
        lines = np.searchsorted(self.line_start[:-1], np.searchsorted(self._starts, self._comments))
        return [(line, self._rest(start)) for line, start in zip(lines.tolist(), self._comments.tolist(), strict=True)]

    def line(self, line: int) -> str:
        return self._rest(self._starts[self.line_start[line]])

    def _rest(self, start: int) -> str:
        end = re.compile(rb"[\r\n]|$").search(self.content, start)
        return self.content[start : end.start() if end else None].decode(errors="replace").strip()

    def place(self, word: int) -> str:
        return f"{self.name}, line {1 + kernels.count_lines(self._text[: self._starts[word]])}"

    def refuse(self, words: np.ndarray, faulty: np.ndarray, complaint: str | Callable[[str], str]) -> None:
        """``complaint`` may be a function of the faulty word's line."""
        if faulty.any():
            word = words[faulty.argmax()]
            line = int(np.searchsorted(self.line_start, word, side="right")) - 1
            raise FormatError(f"{self.place(word)}: {complaint(self.line(line)) if callable(complaint) else complaint}")

    def first_bytes(self, words: np.ndarray) -> np.ndarray:
        return self._text[self._starts[words]]

    def touch_previous(self, words: np.ndarray) -> np.ndarray:
        """Whether no blank comes before them."""
        return self._kinds[self._text[self._starts[words] - 1]] != kernels.BLANK

    def wholes(self, words: np.ndarray) -> np.ndarray:
        """-1 for a word that is no whole number from 0."""
        wholes = np.empty(len(words), np.int64)
        kernels.read_wholes(self._text, self._kinds, self._starts[words], wholes)
        return wholes

    def numbers(self, words: np.ndarray, is_strict: bool = False) -> np.ndarray:
        """``is_strict`` allows only what C's strtod reads, and fractions."""
        numbers = np.empty(len(words))
        kernels.read_numbers(self._text, self._kinds, self._starts[words], _EXACT_POWERS, numbers)
        unusual = np.flatnonzero(np.isnan(numbers))
        if len(long := np.flatnonzero(numbers == np.inf)):
            starts, stops = self._spans(words[long])
            joined = np.full((stops - starts + 1).sum(), ord(" "), np.uint8)
            kernels.join_words(self._text, starts, stops, joined)
            numbers[long] = np.fromstring(joined.tobytes(), sep=" ")
        codes, texts = self.names(words[unusual])
        parsed = np.empty(len(texts))
        for code, text in enumerate(texts):
            if is_strict and text.lower().lstrip("+-") not in ("inf", "infinity", "nan"):
                stray = re.sub(r"[-+.\deE]", "", text)[:1]
                complaint = f"{stray!r} is no part of a number" if stray else f"{text!r:.60} is not a number"
                self.refuse(words[unusual], codes == code, complaint)
            try:
                parsed[code] = parse_number(text, mark_is_certain=False)
            except ValueError as error:
                self.refuse(words[unusual], codes == code, f"{text!r:.60} {error}")
        numbers[unusual] = parsed[codes]
        self.refuse(words, np.isnan(numbers), "the number is NaN")
        return numbers

    def names(self, words: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The distinct words in the order in which they come, and each word's index among them."""
        (starts, stops), firsts = self._spans(words), np.empty(len(words), np.int64)
        table = np.full(2 << len(words).bit_length(), -1, np.int64)
        kernels.number_names(self._text, starts, stops, table, firsts)
        is_first = firsts == np.arange(len(words))
        spans = zip(starts[is_first].tolist(), stops[is_first].tolist(), strict=True)
        return (np.cumsum(is_first) - 1)[firsts], [self.content[a:b].decode(errors="replace") for a, b in spans]

    def _spans(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, stops = self._starts[words], np.empty(len(words), np.int64)
        kernels.word_stops(self._text, self._kinds, starts, stops)
        return starts, stops


def runs(firsts: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """firsts[0], firsts[0] + step, ... for counts[0] numbers, then the same from firsts[1], and so on."""
    return np.repeat(firsts - step * (np.cumsum(counts) - counts), counts) + step * np.arange(counts.sum())
