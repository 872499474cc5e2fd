"""Post-decision models and axes."""

import numpy as np


def compact(seed, n=9, m=4, r=6):
    rng = np.random.default_rng(seed)
    rows = rng.random((r, n)) * (rng.random((r, n)) < 0.3)
    rows[np.arange(r), rng.integers(n, size=r)] += 0.2
    costs = rng.random((n, m)) + 0.1
    costs[:, 1:][rng.random((n, m - 1)) < 0.3] = np.inf
    return rng.integers(r, size=(n, m)), rows / rows.sum(axis=1, keepdims=True), costs


SPACE = {"level": [0.3, 0.2, 0.1], "mood": ["low", "high"]}
