"""Storm's DRN: a header of @-fields, then lines for states, their actions and their branches."""

import functools
import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import numpy as np

from ipi_petsc.errors import FormatError, warn_of_input
from ipi_petsc.formats.checkers.choices import (
    Choices,
    Rewards,
    is_in_continuous_time,
    numbers_within,
    sets_of,
    unsupported,
)
from ipi_petsc.formats.request import Request
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.words import Words, runs, utf8_of

_NO_NAME = "__NOLABEL__"
_MARKS = "[],:"
_MARKED = re.compile(rb"[][,:]|//")
_REWARDS = rb"\[(?:[-+.0-9 \t[]|inf|nan)[^]\r\n]*\]"
_STATE = re.compile(rb"(?<=[\r\n])([ \t]*state[ \t]+[0-9]+[ \t]*(?:" + _REWARDS + rb")?)([^\r\n]*)")
_EXIT_RATE = re.compile(rb"(?<=[\r\n])([ \t]*state[ \t]+([0-9]+))[ \t]+!([^\s[]+)")
_BY_PRISM = re.compile(rb"\s*//\s*Exported by prism", re.IGNORECASE)
_PRINTED = 2e-5  # by which an exit rate and its rates may differ, if they were printed with six digits
_ACTION = re.compile(rb"(?<=[\r\n])([ \t]*action[ \t]+)(\S+)([^\r\n]*)")


def read_drn(source: Source, request: Request) -> Choices:
    content = utf8_of(source, request.encoding)
    if b'"' in content:  # a quoted label may hold blanks and marks
        content = bytearray(re.sub(rb'"([^"\r\n]*)"', lambda quoted: _hidden(quoted[1]), content))
    words = Words(source.name, content, "/", _MARKS)
    header, first_line = _header(words)
    exit_rates = []
    if has_rates := is_in_continuous_time(source.name, header["type"]):
        exit_rates = [(state, rate) for _, state, rate in _EXIT_RATE.findall(content)]
        content = bytearray(_EXIT_RATE.sub(rb"\1", content))
        words = Words(source.name, content, "/", _MARKS)
    n, names = int(header["nr_states"]), _reward_names(content, header)
    if _has_marks_in_names(words, first_line):
        words = Words(source.name, _with_names_hidden(content, bool(names)), "/", _MARKS)

    firsts, widths = words.line_start[first_line:-1], np.diff(words.line_start[first_line:])
    initials = words.first_bytes(firsts)
    is_state, is_action = initials == ord("s"), initials == ord("a")
    is_branch = ~is_state & ~is_action
    for lines, keyword in ((is_state, "state"), (is_action, "action")):
        codes, found = words.names(firsts[lines])
        words.refuse(firsts[lines], (np.array(found) != keyword)[codes] | (widths[lines] < 2), _unexpected)
    may_follow = np.concatenate([[False], ~is_state[:-1]])[: len(firsts)]
    states = np.cumsum(is_state) - 1
    words.refuse(firsts, (is_branch & (~may_follow | (widths < 3))) | (states < 0), _unexpected)
    branches = firsts[is_branch]
    if (words.first_bytes(branches + 2) == ord("[")).any():
        raise unsupported(source.name, "interval")
    words.refuse(branches, (widths[is_branch] != 3) | (words.first_bytes(branches + 1) != ord(":")), _unexpected)
    out_of_turn = words.wholes(firsts[is_state] + 1) != states[is_state]
    words.refuse(firsts[is_state], out_of_turn, "the states must come in order, from 0")
    for what, count in (("states", is_state.sum()), ("choices", is_action.sum())):
        if int(header.get(f"nr_{what}", count)) != count:
            claim = f"its header claims {int(header[f'nr_{what}']):,} {what}, but it has {count:,}"
            raise FormatError(f"{source.name} is truncated or damaged: {claim}")

    of_states, of_actions = (_Lines(words, firsts[lines], widths[lines], names) for lines in (is_state, is_action))
    words.refuse(of_actions.firsts, of_actions.n_labels > 0, _unexpected)
    codes, actions = words.names(of_actions.firsts + 1)
    is_numbered = all(name.isdecimal() for name in actions)
    label_codes, labels = words.names(runs(of_states.label_firsts, of_states.n_labels))

    def rewards(index: int) -> Rewards:
        if is_doubtful:
            warn_of_input(
                f"{source.name} is a chain that PRISM exported, and its DRN exporter keeps only the first of a "
                "state's transition rewards. If the model has such rewards, export it as .pexp or .umb"
            )
        return Rewards(of_states.rewards(index), of_actions.rewards(index))

    names = names or [str(number + 1) for number in range(max(of_states.n_rewards, of_actions.n_rewards))]
    is_doubtful = header["type"].lower() in ("dtmc", "ctmc") and bool(_BY_PRISM.match(content))
    choices = Choices(
        source.name,
        n,
        states[is_action],
        numbers_within(states[is_action]),
        np.append(np.cumsum(is_branch)[is_action], len(branches)),
        words.wholes(branches),
        words.numbers(branches + 2),
        lambda branch: words.place(branches[branch]),
        None if is_numbered else codes,
        ["" if name == _NO_NAME else _shown(name) for name in actions],
        rewards={_shown(name): functools.partial(rewards, index) for index, name in enumerate(names)},
        state_sets=sets_of(np.repeat(np.arange(n), of_states.n_labels), label_codes, list(map(_shown, labels))),
        has_rates=has_rates,
    )
    _check_exit_rates(choices, exit_rates, lambda state: words.place(firsts[is_state][state]))
    return choices


def _check_exit_rates(choices: Choices, given: list[tuple[bytes, bytes]], place: Callable[[int], str]) -> None:
    """Rates need not add up to anything else, so only these show that a line is missing."""
    claimed = np.full(choices.n_states, np.nan)
    for number, rate in given:
        with suppress(ValueError, ZeroDivisionError, IndexError):
            claimed[int(number)] = float(Fraction(rate.decode())) if b"/" in rate else float(rate)
    sums = np.bincount(choices.states[choices.choices_of_branches()], choices.probabilities, choices.n_states)
    has_one_choice = np.bincount(choices.states, minlength=choices.n_states) <= 1
    if (is_off := has_one_choice & (np.abs(claimed - sums) > _PRINTED * claimed)).any():
        state = int(is_off.argmax())
        raise FormatError(
            f"{place(state)}: state {state} has the exit rate {claimed[state]:.9g}, but its rates add up to "
            f"{sums[state]:.9g}. The file is truncated, or PRISM has left out a second move to the same state: then "
            "export the model as .pexp or .umb"
        )


class _Lines:
    """Those of the states or of the actions: a keyword, a name, perhaps [a reward for each structure], and labels."""

    def __init__(self, words: Words, firsts: np.ndarray, widths: np.ndarray, names: list[str]) -> None:
        self._words, self.firsts = words, firsts
        self._has_rewards = widths > 2
        self._has_rewards[widths > 2] = words.first_bytes(firsts[widths > 2] + 2) == ord("[")
        rewarded = firsts[self._has_rewards]
        self.n_rewards = len(names) or int(len(rewarded) > 0)
        length, complaint = 2 * self.n_rewards + 1, f"expected {self.n_rewards} rewards in brackets"
        words.refuse(rewarded, widths[self._has_rewards] < 2 + length, complaint)
        if (words.first_bytes(rewarded + 3) == ord("[")).any():
            raise unsupported(words.name, "interval")
        words.refuse(rewarded, words.first_bytes(rewarded + 1 + length) != ord("]"), complaint)
        self.label_firsts = firsts + 2 + length * self._has_rewards
        self.n_labels = firsts + widths - self.label_firsts

    def rewards(self, index: int) -> np.ndarray:
        rewards = np.zeros(len(self.firsts))
        rewards[self._has_rewards] = self._words.numbers(self.firsts[self._has_rewards] + 3 + 2 * index)
        return rewards


def _header(words: Words) -> tuple[dict[str, str], int]:
    header, key = dict[str, str](), ""
    for line in range(words.n_lines):
        text = words.line(line).partition("//")[0].strip()
        if text == "@model":
            break
        if text.startswith("@"):
            key, _, text = text[1:].partition(":")
        header[key] = f"{header.get(key, '')} {text}".strip()
    else:
        raise FormatError(f"{words.name} is truncated or not a DRN file: it has no line @model")
    is_in_continuous_time(words.name, header.get("type", ""))
    if header.get("parameters") or header.get("placeholders") or header.get("value_type") == "parametric":
        raise unsupported(words.name, "parametric")
    if "interval" in header.get("value_type", ""):
        raise unsupported(words.name, "interval")
    for key in ("nr_states", *header.keys() & {"nr_choices"}):
        if not re.fullmatch("[0-9]{1,18}", header.get(key, "")):
            raise FormatError(f"{words.name}: @{key} must be followed by a whole number")
    return header, line + 1


def _reward_names(content: bytearray, header: dict[str, str]) -> list[str]:
    """Storm writes a blank after each name, so a structure that has none shows as one blank more."""
    names = header.get("reward_models", "").split()
    line = re.search(rb"@reward_models[ \t]*(?:\r\n?|\n)([^\r\n]*)", content[: content.find(b"@model")])
    if not names or not line or not (gap := re.search(rb"^ |  ", line[1])):
        return names
    first = re.search(rb"[\r\n][ \t]*(?:state|action)[ \t]+\S+[ \t]+(" + _REWARDS + rb")", content)
    if not first or first[1].count(b",") != len(names):  # then the blanks are only untidy
        return names
    place = len(line[1][: gap.start()].split())
    return [*names[:place], str(place + 1), *names[place:]]


def _has_marks_in_names(words: Words, first_line: int) -> bool:
    """Storm quotes a label only if it has a blank, so x[0] or a,b comes as it is."""
    firsts, widths = words.line_start[first_line:-1], np.diff(words.line_start[first_line:])
    initials = words.first_bytes(firsts)
    actions = firsts[(initials == ord("a")) & (widths > 2)]
    if re.search(rb"//(?<=\S//)", words.content) or words.touch_previous(actions + 2).any():
        return True
    states = (initials == ord("s")) & (widths > 2)
    firsts, counts = firsts[states], widths[states] - 2
    rest = runs(firsts + 2, counts)
    marks = words.first_bytes(rest)
    # The rewards come first, up to the first closing bracket.
    closed = np.cumsum(marks == ord("]")) - (marks == ord("]"))
    closed -= np.repeat(closed[np.cumsum(counts) - counts], counts)
    are_rewards = (closed == 0) & np.repeat(words.first_bytes(firsts + 2) == ord("["), counts)
    is_number_or_mark = np.isin(marks, list(b"[],-+.0123456789i"))
    return bool(np.where(are_rewards, ~is_number_or_mark, np.isin(marks, list(_MARKS.encode()))).any())


def _with_names_hidden(content: bytearray, has_rewards: bool) -> bytearray:
    def name(text: bytes) -> bytes:
        return _hidden(text) if _MARKED.search(text) else text

    def state(line: re.Match[bytes]) -> bytes:
        labels = re.split(rb"(?:^|\s)//", line[2])[0].split()
        return b" ".join([line[1], *map(name, labels)])

    def action(line: re.Match[bytes]) -> bytes:
        lacks_blank = has_rewards and line[2].count(b"[") == 1 and b"[" not in line[3]  # as in "action go[1]"
        return line[0] if lacks_blank else line[1] + name(line[2]) + line[3]

    return bytearray(_ACTION.sub(action, _STATE.sub(state, content)))


def _unexpected(line: str) -> str:
    return f"expected a state, an action of it, or 'target : probability' of that, not {line!r:.60}"


def _hidden(text: bytes) -> bytes:
    return b"\x01" + text.hex().encode()


def _shown(word: str) -> str:
    return bytes.fromhex(word[1:]).decode(errors="replace") if re.fullmatch("\x01([0-9a-f]{2})*", word) else word
