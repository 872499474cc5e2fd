"""Samples of states, for checks and estimates that cannot afford to look at all."""

import functools

import numpy as np


def spread_sample(states: range, count: int, seed: int = 0) -> np.ndarray:
    """One state from each of so many equal runs, at random so as not to lock onto a period."""
    return _spread_sample(states, count, seed).copy()


@functools.lru_cache(64)  # a loop of builds asks for the same few again and again
def _spread_sample(states: range, count: int, seed: int) -> np.ndarray:
    edges = np.unique(np.linspace(states.start, states.stop, min(count, len(states)) + 1).astype(np.int64))
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])
