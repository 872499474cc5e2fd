"""Samples of states, for checks and estimates that cannot afford to look at all."""

import numpy as np


def spread_sample(states: range, count: int, seed: int = 0) -> np.ndarray:
    """One state from each of so many equal runs, at random so as not to lock onto a period."""
    edges = np.unique(np.linspace(states.start, states.stop, min(count, len(states)) + 1).astype(np.int64))
    return np.random.default_rng(seed).integers(edges[:-1], edges[1:])
