"""Two threads against one."""

import statistics
from functools import partial

import numpy as np

import ipi_petsc as ipi
from bench.models import WORKLOADS
from bench.textbook import TUNED
from bench.timing import print_row, side_by_side

# The models, with a factor on their size.
_BOUND_BY_PRODUCTS = (("garnet-0.99", 1), ("garnet-0.99", 7), ("two-successors", 1), ("two-successors", 7))
_BOUND_OTHERWISE = (("dense-0.9", 1), ("sis-0.99", 1), ("tandem-0.999", 1))


def threads(scale: float) -> None:
    print_row("model", "states", "1 thread, s", "2 threads, s", "speed-up", is_header=True)
    gains = [_speed_up(name, factor * scale) for name, factor in _BOUND_BY_PRODUCTS]
    print_row("geometric mean of these", "", "", "", f"**{statistics.geometric_mean(gains):.2f}**")
    for name, factor in _BOUND_OTHERWISE:
        _speed_up(name, factor * scale)


def _speed_up(name: str, scale: float) -> float:
    mdp = (WORKLOADS | TUNED)[name](scale)
    solves = [partial(ipi.solve, mdp, threads=count) for count in (1, 2)]
    np.testing.assert_array_equal(solves[0]().value, solves[1]().value)
    one, two = side_by_side(*solves, repeats=3)
    print_row(name, f"{mdp.n_states:,}", f"{one:.3g}", f"{two:.3g}", f"{one / two:.2f}")
    return one / two
