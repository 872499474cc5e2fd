"""Models with dead ends, or with a discount above 1, as models of the same states that have neither.

Each function is collective, and takes a model with one discount factor. Its masks are over all states.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.assembly.dead_ends import with_staying_pairs
from ipi_petsc.model.assembly.listed import assemble_own_pairs
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.layout import with_ghosts

_HEAVIEST = 1e9  # weight; the discount that it stands for is then about as near 1 as a solve can bear
_MOST_PASSES, _MOST_WORK = 200_000, 5e10


def dead_ends_of(model: Model) -> np.ndarray:
    """A mask of all states."""
    return model.comm.concatenate(model.pairs.costs_of(model.pairs.cheapest_pairs()) == np.inf)


def staying_in(model: Model, states: np.ndarray, is_kept: np.ndarray | None = None) -> Model:
    """In these states it stays for nothing. Of the others' pairs, only the own ones that are ``is_kept`` remain."""
    model = model.written_out()
    listed, own = model.pairs.listed(), states[model.own]
    is_kept = ~listed.at_pairs(own) & (True if is_kept is None else is_kept)
    pairs = with_staying_pairs(listed.only(np.flatnonzero(is_kept)), own, cost=0.0)
    return model.with_pairs(pairs).with_spec(model.spec.changed(has_dead_ends=False))


def with_dead_ends_absorbing(model: Model) -> Model:
    """For following a policy: whatever the form of the rows, the process stays in a dead end, and pays as before."""
    if not model.spec.has_dead_ends or not (is_dead := dead_ends_of(model)).any():
        return model
    staying = staying_in(model, is_dead)
    listed = staying.pairs.listed()
    return Model(
        model.spec,
        staying.layout,
        listed.with_costs(np.where(listed.at_pairs(is_dead[model.own]), np.inf, listed.costs)),
    )


def contraction_weights(model: Model, has_ended: np.ndarray, check_stop: Callable[[], None]) -> np.ndarray | None:
    """Weights w ≥ 1 with γPw ≤ w - 1/2 for every pair of a state that has not ended; or None, if none are found.

    They exist if the discounted number of steps to the end is finite under every policy, and are iterates towards the
    greatest such number. T is then a contraction in the norm that they weight: D. P. Bertsekas and J. N. Tsitsiklis,
    Neuro-Dynamic Programming, Athena Scientific, 1996, proposition 2.2.
    """
    weights = np.ones(len(model.owned))
    for _ in range(int(min(_MOST_PASSES, _MOST_WORK / max(model.size().work, 1) + 10))):
        check_stop()
        negated = model.rows.continuations(model.discount, -with_ghosts(model.layout, weights))
        following = np.where(has_ended[model.own], 1.0, 1 - model.pairs.least(negated)[1])
        growth, heaviest = model.comm.max((following - weights).max(initial=0.0), following.max(initial=0.0))
        if growth <= 0.5:
            return model.comm.concatenate(weights)
        if heaviest > _HEAVIEST:
            break
        weights = following
    return None


def weighted_form(model: Model, weights: np.ndarray, has_ended: np.ndarray, end: int) -> Model:
    """Its value is that of the model over the weights. What its rows lack leads to ``end``, which must be worth 0.

    A. F. Veinott, Annals of Mathematical Statistics 40, 1969.
    """
    comm = model.comm
    with comm.failing_together():
        pairs = model.own_pairs().expanded()
        is_moving = ~has_ended[pairs.states]
        of_entries = pairs.pairs_of_entries()
        factors = model.discount * weights[pairs.columns] / weights[pairs.states[of_entries]]
        rows = pairs.csr._replace(probabilities=pairs.probabilities * np.where(is_moving[of_entries], factors, 1.0))
        sums = rows.sums()
    discount = max(comm.max(sums.max(initial=0.0, where=is_moving))[0] * (1 + 4 * EPS), 0.5)
    lacks = np.where(is_moving, 1 - sums / discount, 0.0)
    rows = rows.scaled(np.where(is_moving, 1 / discount, 1.0)).with_entries(lacks > 0, end, lacks[lacks > 0])
    pairs = dataclasses.replace(pairs, payoffs=pairs.payoffs / weights[pairs.states], **rows._asdict())
    return assemble_own_pairs(model.spec.with_discount(discount), comm, model.owned, pairs, Rules(normalize=True))
