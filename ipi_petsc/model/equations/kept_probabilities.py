"""Noticing that the probabilities which a stored model keeps as functions no longer fit its rows.

``with_costs`` takes the mean of new payoffs by them. They are frozen, but may read what cannot be.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ipi_petsc.errors import warn_of_input
from ipi_petsc.model.callbacks.coordinates import points_of_pairs
from ipi_petsc.model.callbacks.independence import SAME
from ipi_petsc.model.equations.outcomes import Outcomes
from ipi_petsc.model.equations.shocks import Shock
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec

_SAMPLED_PAIRS = 64


class _Sample(NamedTuple):
    states: np.ndarray
    actions: np.ndarray
    chances: np.ndarray


def remember_chances(model: Model) -> None:
    """For a few own pairs of a stored model. Nothing is kept of a function that is random, or that fails on so few."""
    spec, shocks = model.spec, model.spec.callback_form.shocks
    pairs = spread_sample(range(model.pairs.listed().n_pairs), _SAMPLED_PAIRS)
    states = model.owned.start + np.searchsorted(model.pairs.listed().pair_start, pairs, side="right") - 1
    is_live = states < spec.n_live_states
    states = states[is_live]
    actions = model.pairs.listed().actions[pairs[is_live]].astype(np.int64)
    shocks.samples = {}
    for shock in shocks.each:
        if callable(shock.chances) and len(states):
            with suppress(Exception):
                sample = _Sample(states, actions, _chances_at(spec, shock, states, actions))
                if _still_holds(spec, shock, sample):
                    shocks.samples[shock.name] = sample


def warn_if_chances_changed(model: Model) -> None:
    """It only warns, since the new payoffs may not depend on that shock. Collective."""
    spec, shocks = model.spec, model.spec.callback_form.shocks
    with model.comm.failing_together():  # a warning may be an error
        for shock in shocks.each:
            if shock.name in shocks.samples and not _still_holds(spec, shock, shocks.samples[shock.name]):
                warn_of_input(
                    f"the function for the probabilities of {shock.name} no longer says what it did when the model "
                    "was made, so a mean over that shock does not fit the model's transitions. If something that it "
                    "reads has changed, make the model anew"
                )


def _chances_at(spec: Spec, shock: Shock, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    outcomes = Outcomes(spec, spec.callback_form.shocks, points_of_pairs(spec), states, actions)
    return np.array(outcomes.unchecked_chances(shock), np.float64)


def _still_holds(spec: Spec, shock: Shock, sample: _Sample) -> bool:
    return bool(np.allclose(_chances_at(spec, shock, sample.states, sample.actions), sample.chances, SAME, 0))
