"""The parts of PRISM's and Storm's explicit files. A .pexp holds several, each under a comment that names it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.checkers.choices import is_in_continuous_time, unsupported
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.words import Words, utf8_of

_TITLE = re.compile(r"#\s*(Transitions|States|Labels|Observations|State rewards|Transition rewards)\s*(?:\((\w+)\))?")
_STRUCTURE = re.compile(r'#\s*Reward structure:?\s*"?(.*?)"?')
_ONE_PART = (".tra", ".srew", ".trew", ".rews", ".rewt", ".rew", ".lab")


@dataclass(frozen=True)
class Section:
    words: Words
    lines: range
    title: str = ""
    structure: str = ""  # the name of the reward structure
    has_rates: bool | None = None  # if a comment names the model's type

    @property
    def firsts(self) -> np.ndarray:
        """Each line's first word."""
        return self.words.line_start[self.lines.start : self.lines.stop]

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.words.line_start[self.lines.start : self.lines.stop + 1])

    def first_line(self) -> list[str]:
        if not self.lines:
            raise FormatError(f"{self.words.name} is truncated or damaged: it has no header")
        return self.words.line(self.lines[0]).partition("#")[0].split()

    def body(self) -> "Section":
        return replace(self, lines=self.lines[1:])

    def header(self) -> list[int]:
        """PRISM's counts: states, perhaps choices, and lines or transitions."""
        words, name = self.first_line(), self.words.name
        place = self.words.place(self.firsts[0])
        if len(words) == 4 and "".join(words).isdecimal():
            raise unsupported(name, "hidden")
        if len(words) not in (2, 3) or not all(
            word.isascii() and word.isdecimal() and len(word) < 99 for word in words
        ):
            raise FormatError(f"{place}: expected a header of states, choices and transitions")
        header, size = list(map(int, words)), len(self.words.content)
        if header[0] >= 2**31 or 4 * header[-1] > size:
            raise FormatError(
                f"{place}: the header claims more than a file of {size:,} bytes can hold; is it truncated?"
            )
        return header

    def check_count(self, claimed: int, found: int) -> None:
        if claimed != found:
            raise FormatError(
                f"{self.words.name} is truncated or damaged: its header claims {claimed:,} lines, but it has {found:,}"
            )

    def columns(self, n_indices: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, list[str]]:
        """For lines of indices, a number and perhaps a name: the indices, the numbers, and the names as codes."""
        words = self.words
        firsts = self.firsts
        widths = self.widths

        def complaint(line: str) -> str:
            return f"expected {n_indices} indices from 0, a number and perhaps a name, not {line!r:.60}"

        words.refuse(firsts, widths <= n_indices, complaint)
        if (words.first_bytes(firsts + n_indices) == ord("[")).any():
            raise unsupported(words.name, "interval")
        words.refuse(firsts, widths > n_indices + 2, complaint)
        indices = [words.wholes(firsts + column) for column in range(n_indices)]
        for column in indices:
            words.refuse(firsts, column < 0, complaint)
        codes, is_named = np.zeros(len(firsts), np.int64), widths == n_indices + 2
        found, names = words.names(firsts[is_named] + n_indices + 1)
        codes[is_named] = found + 1
        return indices, words.numbers(firsts + n_indices), codes, ["", *names]


def sections_of(source: Source, encoding: str | None) -> list[Section]:
    content = utf8_of(source, encoding)
    # Colons part the rows form and the labels, and may be in no action's name there.
    has_colons = re.search(rb"^[ \t]*\d+[ \t]+[-+.\d/eE]+:\d", content[:8192], re.MULTILINE)
    words = Words(source.name, content, "#", ":" if has_colons else "")
    starts = [(0, "", "")]
    structure = ""
    has_rates = None
    for line, comment in words.comments():
        if line and source.extension in _ONE_PART:
            break
        if match := _STRUCTURE.fullmatch(comment):
            structure = match[1]
        elif match := _TITLE.fullmatch(comment):
            if match[1] == "Transitions" and match[2]:
                has_rates = is_in_continuous_time(source.name, match[2])
            starts = [start for start in starts if start[0] < line] + [(line, match[1], structure)]
    if len(starts) == 1:
        starts = [(0, starts[0][1], structure)]
    stops = [start[0] for start in starts[1:]] + [words.n_lines]
    return [
        Section(words, range(line, stop), title, structure, has_rates)
        for (line, title, structure), stop in zip(starts, stops, strict=True)
    ]
