"""Labels of states, in PRISM's form (numbers under a legend) and in Storm's (names under a declaration)."""

import re

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.checkers.choices import sets_of
from ipi_petsc.formats.checkers.sections import Section
from ipi_petsc.formats.words import Words, runs


def read_labels(section: Section, n_states: int) -> dict[str, np.ndarray]:
    words = section.words
    comments = {text.upper(): line for line, text in words.comments()}
    if "#DECLARATION" in comments:
        if "#END" not in comments:
            raise FormatError(f"{words.name} is truncated or damaged: its #DECLARATION has no #END")
        declared = words.names(np.arange(words.line_start[comments["#END"]]))[1]
        legend, lines = {name: name for name in declared}, range(comments["#END"], words.n_lines)
    else:
        legend, lines = dict(re.findall(r'(\d+)="([^"]*)"', " ".join(section.first_line()))), section.lines[1:]
        if not legend:
            raise FormatError(f'{words.place(section.firsts[0])}: expected the names of the labels, as in 0="init"')
    return _marked(words.without(":", lines), legend, n_states)


def _marked(words: Words, legend: dict[str, str], n_states: int) -> dict[str, np.ndarray]:
    """Each line is a state and its labels."""
    firsts, counts = words.line_start[:-1], np.diff(words.line_start) - 1
    states, marks = words.wholes(firsts), runs(firsts + 1, counts)
    words.refuse(firsts, (states < 0) | (states >= n_states), f"expected a state from 0 to {n_states - 1}")
    codes, found = words.names(marks)
    words.refuse(marks, ~np.isin(found, list(legend))[codes], "a label that was not declared")
    sets = sets_of(np.repeat(states, counts), codes, found)
    return {name: sets.get(key, np.zeros(0, np.int64)) for key, name in legend.items()}
