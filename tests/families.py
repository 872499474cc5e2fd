"""Queues, walks, grids and lakes of any size, and answers to check them against that share no code with the solver."""

import numpy as np
import scipy.sparse as sp

import ipi_petsc as ipi


def neighbours(side):
    """Up, down, left and right of each cell, or the cell itself at an edge."""
    row, column = np.divmod(np.arange(side**2), side)
    steps = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    return np.stack([(row + a).clip(0, side - 1) * side + (column + b).clip(0, side - 1) for a, b in steps], 1)


def engine(n, discount):
    """Rust's replacement model."""
    miles = np.arange(n)
    wear = sum(p * sp.identity(n, format="csr")[np.minimum(miles + k, n - 1)] for k, p in enumerate([0.39, 0.6, 0.01]))
    return ipi.MDP.from_post_decision(np.c_[miles, 0 * miles], wear, np.c_[0.0023 * miles, np.full(n, 10.0)], discount)
