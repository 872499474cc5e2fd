"""Random models. A seed gives the same model on any number of ranks."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ipi_petsc.gallery.parameters import check_whole
from ipi_petsc.mdp import MDP, mdp_of
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.pair_source import RunSource, assemble_functions
from ipi_petsc.model.callbacks.returned import full_rows
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import communicator_of
from ipi_petsc.runtime.memory import require_memory

Draw = Callable[[np.random.Generator, int], np.ndarray]


class _Stream:
    """One array of a model, drawn state by state. The draws of other ranks' states are made and dropped."""

    def __init__(self, generator: np.random.Generator, draw: Draw, numbers_per_state: int) -> None:
        self._generator, self._draw = generator, draw
        self._chunk = max(1, (1 << 19) // numbers_per_state)
        self._position = 0

    def rows(self, states: range) -> np.ndarray:
        self._skip_to(states.start)
        self._position = states.stop
        return self._draw(self._generator, len(states))

    def generator_after(self, n_states: int) -> np.random.Generator:
        """The generator as it stands when the whole array has been drawn."""
        twin = copy.copy(self)
        twin._generator = copy.deepcopy(self._generator)
        twin._skip_to(n_states)
        return twin._generator

    def _skip_to(self, state: int) -> None:
        for first in range(self._position, state, self._chunk):
            self._draw(self._generator, min(self._chunk, state - first))


def dense(states: int = 1000, actions: int = 40, seed: int = 0, *, discount: float = 0.9, comm: Any = None) -> MDP:
    """Every transition is possible, with uniform random weights and costs.

    Parameters
    ----------
    states, actions : int
        Their numbers.
    seed : int
        It gives the same model on any number of ranks.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.dense(10, 2).count()
    (20, 200)
    """
    check_whole(1, states=states, actions=actions)
    check_whole(0, seed=seed)
    spec, comm = Spec(states, actions, discount), communicator_of(comm)
    require_memory(12 * states * actions * states / comm.size, f"a dense model of {states:,} states")
    weights = _Stream(np.random.default_rng(seed), lambda rng, k: rng.random((k * actions, states)), actions * states)
    costs = _Stream(weights.generator_after(states), lambda rng, k: rng.random((k, actions)), actions)

    def make_block(block: range) -> Pairs:
        rows = weights.rows(block)
        rows /= rows.sum(axis=1, keepdims=True)
        everywhere = np.tile(np.arange(states, dtype=np.int32), (len(rows), 1))
        return Pairs.of_all_actions(block, actions, costs.rows(block), *full_rows(rows, everywhere))

    return mdp_of(assemble_functions(RunSource(spec, make_block), Assembly(comm), is_even=True))


def garnet(
    states: int = 100_000,
    actions: int = 10,
    branching: int = 10,
    seed: int = 0,
    *,
    discount: float = 0.99,
    comm: Any = None,
) -> MDP:
    """Each pair leads to a few states anywhere, with Dirichlet probabilities and a uniform random cost.

    Parameters
    ----------
    states, actions : int
        Their numbers.
    branching : int
        The next states that are drawn for each pair.
    seed : int
        It gives the same model on any number of ranks.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.garnet(100, 4, branching=1).count()
    (400, 400)
    """
    check_whole(1, states=states, actions=actions, branching=branching)
    check_whole(0, seed=seed)
    spec = Spec(states, actions, discount)
    comm = communicator_of(comm)
    size = actions * branching
    require_memory(12 * states * size / comm.size, f"a Garnet model of {states:,} states")
    targets = _Stream(np.random.default_rng(seed), lambda rng, k: rng.integers(states, size=k * size), size)
    chances = _Stream(
        targets.generator_after(states), lambda rng, k: rng.dirichlet(np.ones(branching), k * actions), size
    )
    costs = _Stream(chances.generator_after(states), lambda rng, k: rng.random((k, actions)), actions)

    def make_block(block: range) -> Pairs:
        rows = full_rows(chances.rows(block), targets.rows(block).astype(np.int32))
        return Pairs.of_all_actions(block, actions, costs.rows(block), *rows)

    return mdp_of(assemble_functions(RunSource(spec, make_block), Assembly(comm), is_even=True))
