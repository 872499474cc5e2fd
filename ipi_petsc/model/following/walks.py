"""Random walks through a model under a policy."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.kernels.sampling import accumulate_runs, walk
from ipi_petsc.model.assembly.rates import jump_chain
from ipi_petsc.model.linalg.csr import starts_of
from ipi_petsc.model.model import Model


class Policy(NamedTuple):
    """The pairs that this rank's states may choose, in order."""

    pairs: np.ndarray
    starts: np.ndarray | None = None  # of each state's pairs, unless each has one
    chances: np.ndarray | None = None

    def own_states(self) -> np.ndarray:
        """Of each pair."""
        if self.starts is None:
            return np.arange(len(self.pairs))
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Walker:
    """Every rank gets the pairs that the policy uses, and their rows. Making one is collective."""

    def __init__(self, model: Model, policy: Policy) -> None:
        comm = model.comm
        pairs = model.all_pairs(policy.pairs)
        choice_pairs = np.arange(len(pairs.states))
        choice_start = np.arange(len(choice_pairs) + 1)
        choice_sums = np.ones(0)
        if policy.starts is not None and policy.chances is not None:
            choice_start = starts_of(comm.concatenate(np.diff(policy.starts)))
            choice_sums = comm.concatenate(policy.chances.copy())
            accumulate_runs(choice_start, choice_sums)
        self._choices = choice_start, choice_sums, choice_pairs

        rows = pairs.csr
        shapes = np.array([[0, pairs.csr.n_rows, model.n_states]])
        self.jump_rates: np.ndarray | None = None  # of each state, in continuous time, where a step is a jump
        if model.spec.continuous_time:
            rows, self.jump_rates = jump_chain(model.spec, pairs)
        states_of_columns = np.zeros(0, np.int32)
        if pairs.product:
            rows, shapes = pairs.product.stack
            states_of_columns = states_of_columns if pairs.product.states is None else pairs.product.states
        sums = rows.probabilities.copy()
        accumulate_runs(rows.row_start, sums)
        row_of = pairs.row_of.astype(np.int64) if len(pairs.row_of) else np.arange(len(pairs.states))
        self._moves = (
            pairs.actions,
            pairs.payoffs,
            row_of,
            rows.row_start,
            rows.columns.view(np.uint32),
            sums,
            shapes,
            states_of_columns,
        )

    def walk(self, states: np.ndarray, actions: np.ndarray, payoffs: np.ndarray) -> None:
        """Fill in the runs from their first states. ``payoffs`` comes filled with uniform random numbers."""
        walk(*self._choices, *self._moves, states, actions, payoffs)

    def step(self, states: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next state, the action and the payoff of each run."""
        both = np.column_stack([states, states])
        actions, payoffs = np.empty((len(states), 1), np.int64), uniforms[:, None].copy()
        self.walk(both, actions, payoffs)
        return both[:, 1], actions[:, 0], payoffs[:, 0]
