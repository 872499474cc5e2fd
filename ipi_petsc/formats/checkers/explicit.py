"""Explicit files: PRISM's .tra in both its forms, .pexp, .srew and .trew, and Storm's .tra and .rew.

A Markov chain's files have no choice column, and are read as a model with one action.
"""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ipi_petsc.errors import FormatError, warn_of_input
from ipi_petsc.formats.checkers.choices import Choices, Rewards, is_in_continuous_time, numbers_within
from ipi_petsc.formats.checkers.labels import read_labels
from ipi_petsc.formats.checkers.sections import Section, sections_of
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.words import Words, runs

_PRISM_REWARDS = (".srew", ".trew", ".rews", ".rewt")
_DUPLICATE = "a duplicate; an earlier line already gives this reward"
_AMBIGUOUS = "ambiguous: the model has this transition several times; give a reward for each, 0 too, in the same order"


@dataclass
class _Branches:
    """A line, or in the rows form a part of one, for each."""

    states: np.ndarray
    choices: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray
    name_codes: np.ndarray
    words: np.ndarray  # where each is in the file


def read_explicit(source: Source, request: Request) -> "Explicit":
    first, *others = sections_of(source, request.encoding)
    if first.title not in ("", "Transitions"):
        raise FormatError(f"{source.name} starts with {first.title.lower()}, not with transitions")
    explicit = Explicit(first)
    explicit.add_rewards([(section, "", True) for section in others if section.title.endswith("rewards")], request)
    for section in others:
        if section.title == "Labels":
            explicit.choices.state_sets |= read_labels(section, explicit.choices.n_states)
    return explicit


def _without_hint(section: Section) -> Section:
    """Storm lets a file start with a line such as "mdp". One with a digit in it may be a mistyped reward."""
    is_hint = bool(section.lines) and not any(map(str.isdigit, "".join(section.first_line())))
    return section.body() if is_hint else section


def _is_in_rows(body: Section) -> bool:
    """Among rewards, the line of a state without any has nothing but the state."""
    long_lines = body.firsts[body.widths > 2][:1]
    return bool((body.words.first_bytes(long_lines + 2) == ord(":")).any())


class Explicit:
    def __init__(self, section: Section) -> None:
        words = section.words
        body = section.body()
        first_line = section.first_line()
        self._is_storm = len(first_line) == 1 and first_line[0].isalpha()
        has_rates = is_in_continuous_time(words.name, first_line[0]) if self._is_storm else section.has_rates
        header = [] if self._is_storm else section.header()
        self._is_chain = len(header) == 2 or first_line[0].lower() in ("dtmc", "ctmc")
        branches, names = self._rows(body) if _is_in_rows(body) else self._lines(body)
        if header:
            section.check_count(header[-1], len(branches.targets))
        ends = np.maximum(branches.states, branches.targets)
        n = header[0] if header else int(ends.max(initial=0)) + 1
        words.refuse(branches.words, ends >= min(n, 2**31), f"a state is out of range (0 to {n - 1})")
        words.refuse(branches.words, branches.choices >= len(ends), "the choice is out of range")

        self._width = int(branches.choices.max(initial=0)) + 1
        keys = branches.states * self._width + branches.choices
        if (np.diff(keys) < 0).any():
            order = np.argsort(keys, kind="stable")
            branches, keys = _Branches(*(column[order] for column in vars(branches).values())), keys[order]
        is_first = np.diff(keys, prepend=-1) != 0
        firsts = np.flatnonzero(is_first)
        self._keys = keys[is_first]
        self._branches = branches
        self._names = names
        if len(header) == 3 and header[1] != len(firsts):
            raise FormatError(f"{words.name}: the header claims {header[1]:,} choices, but there are {len(firsts):,}")
        if not self._is_chain:
            renamed = ~is_first & (np.diff(branches.name_codes, prepend=0) != 0)
            words.refuse(branches.words, renamed, "an earlier line gives this choice another action name")
        self.choices = Choices(
            words.name,
            n,
            branches.states[firsts],
            branches.choices[firsts],
            np.append(firsts, len(keys)),
            branches.targets,
            branches.probabilities,
            lambda branch: words.place(branches.words[branch]),
            None if self._is_chain else branches.name_codes[firsts],
            names,
            has_rates=has_rates,
        )

    def _lines(self, body: Section) -> tuple[_Branches, list[str]]:
        indices, probabilities, codes, names = body.columns(2 if self._is_chain else 3)
        choices = np.zeros_like(codes) if self._is_chain else indices[1]
        return _Branches(indices[0], choices, indices[-1], probabilities, codes, body.firsts), names

    def _rows(self, body: Section, may_be_empty: bool = False) -> tuple[_Branches, list[str]]:
        """A line for each choice: the state, then probability:target for each branch, then perhaps a name."""
        words, firsts = body.words, body.firsts
        counts, rest = np.divmod(body.widths - 1, 3)
        states, places = words.wholes(firsts), runs(firsts + 1, counts, 3)
        targets, complaint = words.wholes(places + 2), "expected a state, then probability:target for each transition"
        words.refuse(firsts, (states < 0) | (rest > 1) | ((counts == 0) & (not may_be_empty)), complaint)
        words.refuse(places, (targets < 0) | (words.first_bytes(places + 1) != ord(":")), complaint)
        codes, choices = np.zeros(len(firsts), np.int64), np.zeros(len(firsts), np.int64)
        found, names = words.names((firsts + body.widths - 1)[rest == 1])
        codes[rest == 1] = found + 1
        if not self._is_chain:
            order = np.argsort(states, kind="stable")
            choices[order] = numbers_within(states[order])
        states, choices, codes = (np.repeat(column, counts) for column in (states, choices, codes))
        return _Branches(states, choices, targets, words.numbers(places), codes, places), ["", *names]

    def add_reward_files(self, sources: list[Source], request: Request) -> None:
        parts = []
        for source in sources:
            if source.kind != "explicit" and not (self._is_storm and source.kind == "table"):
                raise FormatError(f"{source.name} must be a .srew, .trew or .rew file, like the transitions")
            has_header = source.extension in _PRISM_REWARDS or not self._is_storm
            for section in sections_of(source, request.encoding):
                parts.append((section if has_header else _without_hint(section), source.name, has_header))
        self.choices.rewards.clear()
        self.choices.maximize = None
        self.add_rewards(parts, request)

    def add_rewards(self, parts: list[tuple[Section, str, bool]], request: Request) -> None:
        """Each part is a section, the name of its own file if it has one, and whether it has a header."""
        kinds = [self._is_by_state(section, has_header) for section, _, has_header in parts]
        is_one_structure = sorted(kinds) == [False, True] and parts[0][1] and request.reward_model is None
        if is_one_structure and len({section.structure for section, *_ in parts} - {""}) > 1:
            names = " and ".join(repr(section.structure) for section, *_ in parts)
            warn_of_input(f"the reward structures {names} were added up; reward_model chooses one")
        structures: dict[str, dict[bool, tuple[Section, bool]]] = {}
        name = ""
        for (section, file, has_header), by_state in zip(parts, kinds, strict=True):
            if is_one_structure:
                name = "1"
            elif section.structure or file:
                name = section.structure or Path(file).name.partition(".")[0]
            elif by_state or not name.isdecimal() or by_state in structures[name]:
                name = str(len(structures) + 1)  # as PRISM numbers those without a name
            if by_state in structures.setdefault(name, {}):
                kind = "state" if by_state else "transition"
                raise FormatError(f"{section.words.name} is a second set of {kind} rewards for the structure {name!r}")
            structures[name][by_state] = section, has_header
        self.choices.rewards |= {name: functools.partial(self._rewards, found) for name, found in structures.items()}

    def _is_by_state(self, section: Section, has_header: bool) -> bool:
        if section.title:
            return section.title == "State rewards"
        body = section.body() if has_header else section
        if body.lines:
            return bool(body.widths[0] == 2) and not _is_in_rows(body)
        return section.words.name.lower().endswith((".srew", ".rews", ".state.rew"))

    def _rewards(self, found: dict[bool, tuple[Section, bool]]) -> Rewards:
        rewards, n = Rewards(), self.choices.n_states
        for by_state, (section, has_header) in found.items():
            words, body = section.words, section.body() if has_header else section
            in_rows = self._rows(body, may_be_empty=True)[0] if not by_state and _is_in_rows(body) else None
            if has_header:
                header = section.header()
                if header[0] != n:
                    raise FormatError(f"{words.name} is for {header[0]:,} states, but the transitions have {n:,}")
                section.check_count(header[-1], len(in_rows.targets) if in_rows else len(body.lines))
            if in_rows:
                rewards.of_branches = self._of_rows(body, in_rows)
                continue
            has_choices = len(header) == 3 if has_header else not self._is_chain
            indices, numbers, codes, names = body.columns(1 if by_state else 2 + has_choices)
            outside = np.maximum(indices[0], indices[-1]) >= n
            words.refuse(body.firsts, outside, f"a state is out of range (0 to {n - 1})")
            if by_state:
                order = np.argsort(indices[0], kind="stable")
                words.refuse(body.firsts[order], numbers_within(indices[0][order]) > 0, _DUPLICATE)
                rewards.of_states = np.bincount(indices[0], numbers, n).astype(np.float64)
            else:
                actions = np.array([self._names.index(name) if name in self._names else -1 for name in names])[codes]
                rewards.of_branches = self._of_branches(words, body.firsts, indices, numbers, actions)
        return rewards

    def _of_rows(self, body: Section, given: _Branches) -> np.ndarray:
        """The k-th line of a state is for its k-th choice, so a state that has any line needs one for each."""
        words = body.words
        n = self.choices.n_states
        states = body.words.wholes(body.firsts)
        words.refuse(body.firsts, states >= n, f"a state is out of range (0 to {n - 1})")
        words.refuse(given.words, given.targets >= n, f"a state is out of range (0 to {n - 1})")
        is_miscounted = np.bincount(states, minlength=n) != np.bincount(self.choices.states, minlength=n)
        if not self._is_chain:
            words.refuse(body.firsts, is_miscounted[states], "ambiguous: give a line for each choice of this state")
        indices = [given.states, given.choices, given.targets]
        return self._of_branches(words, given.words, indices, given.probabilities, np.zeros(0, np.int64))

    def _of_branches(
        self, words: Words, places: np.ndarray, indices: list[np.ndarray], numbers: np.ndarray, actions: np.ndarray
    ) -> np.ndarray:
        """A chain has a line for each action that leads from one state to another. Repeated lines match in order."""
        branches, n = self._branches, self.choices.n_states
        choices = indices[1] if len(indices) == 3 else np.zeros_like(indices[0])
        keys = indices[0] * self._width + np.minimum(choices, self._width)
        rows = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        wanted = np.where((self._keys[rows] == keys) & (choices < self._width), rows * n + indices[-1], -1)
        listed = self.choices.choices_of_branches() * n + branches.targets
        if self._is_chain and len(actions) and (actions > 0).all():  # names say which is meant
            wanted, listed = wanted * len(self._names) + actions, listed * len(self._names) + branches.name_codes
        by_key, given = np.argsort(listed, kind="stable"), np.argsort(wanted, kind="stable")
        listed = listed[by_key]
        wanted = wanted[given]
        lines = places[given]
        first, repeat = np.searchsorted(listed, wanted), numbers_within(wanted)
        count = np.searchsorted(listed, wanted, side="right") - first
        words.refuse(lines, count == 0, "the model has no such transition")
        words.refuse(lines, repeat >= count, _DUPLICATE)
        rewards = np.zeros(len(listed))
        rewards[by_key[first + repeat]] = numbers[given]
        n_given = np.searchsorted(wanted, wanted, side="right") - np.searchsorted(wanted, wanted)
        if len(short := np.flatnonzero(n_given < count)):
            twins, owners = by_key[runs(first[short], count[short])], np.repeat(short, count[short])
            if not self._is_chain and (n_given[short] == 1).all():  # one action's reward holds for all its branches
                rewards[twins] = numbers[given][owners]
            else:
                differ = branches.probabilities[twins] != branches.probabilities[by_key[first[owners]]]
                words.refuse(lines[owners], differ, _AMBIGUOUS)
        return rewards
