"""Timing, and printing the results."""

import statistics
import time
from collections.abc import Callable

import numpy as np


def print_row(*cells: object, is_header: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |" + is_header * ("\n|" + " --- |" * len(cells)), flush=True)


def median_seconds(action: Callable[[], object], repeats: int = 5) -> float:
    """After one run that does not count."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def side_by_side(*actions: Callable[[], object], repeats: int = 9) -> list[float]:
    """Medians of runs taken in turn, so that a change in the machine's load meets all alike."""
    rounds = [[median_seconds(action, 1) for action in actions] for _ in range(repeats)]
    return np.median(rounds, axis=0).tolist()
