"""One step of a distribution under a policy."""

from typing import NamedTuple

import numpy as np

from ipi_petsc.model.following.walks import Policy
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import Spec


class Choices(NamedTuple):
    """A policy's pairs in all states, with the chance of taking each, and its payoff."""

    spec: Spec
    states: np.ndarray
    actions: np.ndarray
    chances: np.ndarray
    payoffs: np.ndarray


class ForwardStep:
    """It carries a distribution over all states one step on. Its methods are collective, and so is making one."""

    def __init__(self, model: Model, policy: Policy) -> None:
        comm = model.comm
        self._layout = model.layout
        with comm.failing_together():
            self._rows = model.pairs.rows_of(policy.pairs)
            costs = model.pairs.costs_of(policy.pairs)
        self._states = model.owned.start + policy.own_states()
        self._chances = np.ones(len(costs)) if policy.chances is None else policy.chances
        self._dead_ends = np.flatnonzero(costs == np.inf)
        payoffs = model.spec.shown_payoffs(model.signed(costs))
        own = (
            self._states.astype(np.int32),
            model.pairs.actions_of(policy.pairs).astype(np.int32),
            self._chances,
            payoffs,
        )
        self.choices = Choices(model.spec, *map(comm.concatenate, own))

    def __call__(self, distribution: np.ndarray) -> np.ndarray:
        """What is in a dead end stays there."""
        layout = self._layout
        weights = distribution[self._states] * self._chances
        staying = weights[self._dead_ends]
        weights[self._dead_ends] = 0.0
        following = np.zeros(layout.n_states)
        following[layout.states_of_columns()] = self._rows.transposed_product(weights, layout.n_columns)
        following[self._states[self._dead_ends]] += staying
        return layout.comm.sum_of_vectors(following)
