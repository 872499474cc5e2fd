"""Corridors, whose values span many powers of ten."""

import numpy as np

from reference import make


def corridor(n):
    cells = np.arange(n)
    return np.stack([np.eye(n)[np.maximum(cells - 1, 0)], np.eye(n)[np.minimum(cells + 1, n - 1)]], axis=1)


def walled_corridor(penalty):
    g = np.zeros((114, 2))
    g[3], g[4:] = -1, penalty
    return make(corridor(114), g)
