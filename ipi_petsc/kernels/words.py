"""Cutting text into words and reading them, for the formats that no library parses."""

import numpy as np

from ipi_petsc.kernels.compile import exact_kernel, inlined, kernel, signed, u

# What a byte is. A mark is a word by itself.
LETTER, BLANK, LINE_END, MARK, COMMENT = range(5)
_ZERO, _POINT, _MINUS, _PLUS, _SLASH, _SMALL_E, _CAPITAL_E, _NEWLINE, _RETURN = b"0.-+/eE\n\r"


@kernel
def cut_words(
    text: np.ndarray, kinds: np.ndarray, starts: np.ndarray, line_start: np.ndarray, comments: np.ndarray
) -> tuple[int, int, int]:
    """Count the words, the lines that have any, and the comments. Arrays that are not empty get their places."""
    words = lines = remarks = 0
    fills = len(line_start) > 0
    in_word = in_line = False
    i = u(0)
    while i < u(len(text)):
        kind = kinds[text[i]]
        if kind == COMMENT and (
            text[i] != _SLASH or (not in_word and i + u(1) < len(text) and text[i + u(1)] == _SLASH)
        ):
            if fills:
                comments[remarks] = i
            remarks += 1
            while i < u(len(text)) and kinds[text[i]] != LINE_END:
                i += u(1)
            continue
        is_letter = (kind == LETTER) | (kind == COMMENT)
        if kind == MARK or (not in_word and is_letter):
            if fills:
                starts[words] = i
                if not in_line:
                    line_start[lines] = words
            words = words + 1
            lines = lines + (not in_line)
            in_line = True
        in_word, in_line = is_letter, in_line and kind != LINE_END
        i += u(1)
    return words, lines, remarks


@inlined
def _stop(text: np.ndarray, kinds: np.ndarray, start: int) -> int:
    stop = start + 1
    if kinds[text[start]] != MARK:
        while stop < len(text) and (kinds[text[u(stop)]] == LETTER or text[u(stop)] == _SLASH):
            stop += 1
    return stop


@kernel
def word_stops(text: np.ndarray, kinds: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> None:
    for word in range(len(starts)):
        stops[word] = _stop(text, kinds, starts[word])


@kernel
def read_wholes(text: np.ndarray, kinds: np.ndarray, starts: np.ndarray, wholes: np.ndarray) -> None:
    """-1 for anything but up to 18 digits."""
    for word in range(len(starts)):
        start, stop = starts[word], _stop(text, kinds, starts[word])
        whole = 0 if stop - start <= 18 else -1
        for i in range(u(start), u(stop)):
            digit = signed(text[i]) - _ZERO
            whole = 10 * whole + digit if 0 <= digit <= 9 and whole >= 0 else -1
        wholes[word] = whole


@exact_kernel
def read_numbers(
    text: np.ndarray, kinds: np.ndarray, starts: np.ndarray, powers_of_ten: np.ndarray, numbers: np.ndarray
) -> None:
    """Decimals and fractions that one exact division or product gives; +inf for longer decimals; else NaN."""
    for word in range(len(starts)):
        i, stop = starts[word], _stop(text, kinds, starts[word])
        sign = -1.0 if text[i] == _MINUS else 1.0
        i += text[i] == _MINUS or text[i] == _PLUS
        digits = 0.0
        count = 0
        power = 0
        has_point = False
        while i < stop and (0 <= signed(text[u(i)]) - _ZERO <= 9 or (text[u(i)] == _POINT and not has_point)):
            if text[u(i)] == _POINT:
                has_point = True
            else:
                digits = 10.0 * digits + (text[u(i)] - _ZERO)
                count = count + 1
                power = power - has_point
            i += 1
        is_fraction = i < stop and text[i] == _SLASH and not has_point
        tail = 0.0
        tail_sign = 1
        if is_fraction or (i < stop and (text[i] == _SMALL_E or text[i] == _CAPITAL_E)):
            i += 1
            if not is_fraction and i < stop and (text[i] == _MINUS or text[i] == _PLUS):
                tail_sign, i = -1 if text[i] == _MINUS else 1, i + 1
            count *= i < stop
            while i < stop and 0 <= signed(text[i]) - _ZERO <= 9:
                tail, i = 10.0 * tail + (text[i] - _ZERO), i + 1
        power += tail_sign * int(min(tail, 1e6))
        if i < stop or not count:
            numbers[word] = np.nan
        elif is_fraction:
            numbers[word] = sign * digits / tail if 0 < tail < 2.0**53 and digits < 2.0**53 else np.nan
        elif digits >= 2.0**53 or abs(power) >= len(powers_of_ten):
            numbers[word] = np.inf
        else:
            numbers[word] = sign * (digits * powers_of_ten[power] if power > 0 else digits / powers_of_ten[-power])


@kernel
def join_words(text: np.ndarray, starts: np.ndarray, stops: np.ndarray, joined: np.ndarray) -> None:
    """Each followed by one byte that is left as it is."""
    written = u(0)
    for word in range(len(starts)):
        for i in range(u(starts[word]), u(stops[word])):
            joined[written] = text[i]
            written += u(1)
        written += u(1)


@kernel
def number_names(
    text: np.ndarray, starts: np.ndarray, stops: np.ndarray, table: np.ndarray, firsts: np.ndarray
) -> None:
    """For each word, the first that is equal to it. ``table`` holds -1s, a power of two more than there are words."""
    for word in range(len(starts)):
        start, length = starts[word], stops[word] - starts[word]
        code = u(0xCBF29CE484222325)
        for i in range(u(start), u(start + length)):
            code = (code ^ u(text[i])) * u(0x100000001B3)
        slot = (code ^ (code >> u(32))) & u(len(table) - 1)
        while table[slot] >= 0:
            other, same = table[slot], 0
            if stops[other] - starts[other] == length:
                while same < length and text[u(start + same)] == text[u(starts[other] + same)]:
                    same += 1
            if same == length:
                break
            slot = (slot + u(1)) & u(len(table) - 1)
        if table[slot] < 0:
            table[slot] = word
        firsts[word] = table[slot]


@kernel
def count_lines(text: np.ndarray) -> int:
    lines = 0
    for i in range(len(text)):
        lines += text[i] == _RETURN or (text[i] == _NEWLINE and (i == 0 or text[i - 1] != _RETURN))
    return lines
