"""The SIS epidemic model of Gargiani et al. (arXiv:2404.06136), with the numbers that they publish with madupite."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ipi_petsc.gallery.parameters import check_real, check_whole, level_tables, plain_space
from ipi_petsc.kernels.binomial import binomial_rows
from ipi_petsc.mdp import MDP, mdp_of
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.pair_source import RunSource, assemble_functions
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.communicator import communicator_of
from ipi_petsc.runtime.memory import require_memory

# Relative to the largest term of a row: the tails below it add up to less than the rounding of the sum.
_TAIL = 1e-17


def sis(
    population: int = 1000,
    window: int | None = None,
    *,
    money_weight: float = 5.0,
    quality_weight: float = 20.0,
    health_weight: float = 0.05,
    health_exponent: float = 1.1,
    hygiene_risk: Sequence[float] = (0.25, 0.125, 0.08, 0.05, 0.03),
    hygiene_money: Sequence[float] = (0, 1, 5, 6, 9),
    hygiene_quality: Sequence[float] = (1, 0.7, 0.5, 0.4, 0.05),
    distancing_contacts: Sequence[float] = (0.2, 0.16, 0.1, 0.01),
    distancing_money: Sequence[float] = (0, 1, 10, 30),
    distancing_quality: Sequence[float] = (1, 0.9, 0.5, 0.1),
    discount: float = 0.9,
    comm: Any = None,
) -> MDP:
    """An epidemic held back by hygiene and distancing.

    State s is the number of susceptibles among N = population, and action a is hygiene + (hygiene levels) *
    distancing. Binomial(s, q) of them are infected, where q = 1 - exp(-N * contacts * risk * (1 - s/N)), while
    all the infected recover. The cost is money_weight * (sum of the money costs) - quality_weight * (product of
    the qualities) + health_weight * (N - s)^health_exponent. A window keeps only that many outcomes around
    the mean, renormalised, as the paper's authors do.

    Parameters
    ----------
    population : int
        N.
    window : int, optional
        The outcomes to keep in each row; by default all that are not lost in rounding.
    money_weight, quality_weight, health_weight, health_exponent : float
        Of the cost.
    hygiene_risk, hygiene_money, hygiene_quality : sequence of float
        For each level of hygiene: the risk of a contact, the cost, and the quality of life.
    distancing_contacts, distancing_money, distancing_quality : sequence of float
        For each level of distancing: the rate of contacts, the cost, and the quality of life.
    discount : float
        The discount factor.
    comm : communicator, optional
        As for `MDP`.

    Returns
    -------
    MDP

    Examples
    --------
    >>> ipi.gallery.sis(100)
    <MDP: 101 states, 20 actions, discount 0.9, minimising costs>
    """
    check_whole(1, population=population)
    check_whole(2, window=2 if window is None else window)
    check_real(money_weight=money_weight, quality_weight=quality_weight, health_weight=health_weight)
    check_real(0, health_exponent=health_exponent)
    risk, hygiene_cost, hygiene_score = level_tables(
        hygiene_risk=hygiene_risk, hygiene_money=hygiene_money, hygiene_quality=hygiene_quality
    )
    contacts, distancing_cost, distancing_score = level_tables(
        distancing_contacts=distancing_contacts,
        distancing_money=distancing_money,
        distancing_quality=distancing_quality,
    )
    check_real(0, hygiene_risk=float(risk.min()), distancing_contacts=float(contacts.min()))
    spec = Spec(population + 1, len(risk) * len(contacts), discount)
    require_memory(24 * population, f"a model of {spec.n_states:,} states")
    spec = spec.changed(state_space=sis_space(population, len(risk)))
    distancing, hygiene = np.divmod(np.arange(spec.n_actions), len(risk))
    money = hygiene_cost[hygiene] + distancing_cost[distancing]
    action_costs = money_weight * money - quality_weight * (hygiene_score[hygiene] * distancing_score[distancing])

    def make_block(states: range) -> Pairs:
        s = np.arange(states.start, states.stop)[:, None]
        costs = action_costs + health_weight * (population - s) ** health_exponent
        chance = 1 - np.exp(-(1 - s / population) * risk[hygiene] * (population * contacts[distancing]))
        rows = _infections(np.repeat(s, spec.n_actions), chance.ravel(), population, window)
        return Pairs.of_all_actions(states, spec.n_actions, costs, *rows)

    return mdp_of(assemble_functions(RunSource(spec, make_block), Assembly(communicator_of(comm))))


def sis_space(population: int, hygiene_levels: int) -> StateSpace:
    return plain_space({"susceptible": population + 1}, hygiene_levels=hygiene_levels)


def _infections(trials: np.ndarray, chance: np.ndarray, population: int, window: int | None) -> tuple[np.ndarray, ...]:
    mean = trials * chance
    if window is None:
        # By Bernstein's inequality, less than 1e-21 lies beyond this.
        below = above = 34 + 10 * np.sqrt(mean * (1 - chance))
    else:
        below, above = window // 2, (window - 1) // 2
    fewest = np.maximum(0, mean - below).astype(np.int64)
    most = np.minimum(trials, mean + above).astype(np.int64)
    if window is not None:
        most = np.minimum(most, fewest + window - 1)
    return binomial_rows(trials, chance, fewest, most, _TAIL if window is None else 0.0, population)
