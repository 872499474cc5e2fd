"""From a user's payoffs to costs: checking them, and leaving out the pairs that they mark as unavailable."""

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rows import EPS, copy_costs
from ipi_petsc.kernels.windows import pack_available
from ipi_petsc.model.linalg.dense import as_stored
from ipi_petsc.model.spec import Spec
from ipi_petsc.model.storage.source import Room
from ipi_petsc.model.storage.store import PairList, Windows

# Values reach cost / (1 - γ), and sums and differences of them must not overflow.
_LARGEST_VALUE = 1e300


def available_in(
    spec: Spec, windows: Windows, offset: int, payoffs: np.ndarray, room: Room | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the payoffs of all the pairs in these windows, the available ones: ``pair_start``, actions and costs."""
    pair_start = np.zeros(len(windows.states) + 1, np.int64)
    actions = room.actions if room else np.empty(len(payoffs), np.int32)
    costs = room.costs if room else np.empty(len(payoffs))
    given = as_stored(payoffs, np.float64), windows.low, windows.high, _sign(spec), _largest_cost(spec)
    window, action, place = pack_available(*given, pair_start, actions, costs)
    if place >= 0:
        raise _payoff_error(spec, offset + windows.states[window], action, payoffs[place])
    actions = actions[: pair_start[-1]]
    costs = costs[: pair_start[-1]]
    if not room and 4 * len(costs) < len(payoffs):  # a view would keep the whole alive
        return pair_start, actions.copy(), costs.copy()
    return pair_start, actions, costs


def with_payoffs(spec: Spec, block: PairList, payoffs: np.ndarray, first_state: int) -> PairList:
    """The pairs that stay available under these payoffs, one for each. ``first_state`` is the rank's."""
    costs = np.empty(len(payoffs))
    pair, n_unavailable = copy_costs(as_stored(payoffs, np.float64), _sign(spec), _largest_cost(spec), costs)
    if pair >= 0:
        column, action = block.place_of(pair)
        raise _payoff_error(spec, first_state + column - block.offset, action, payoffs[pair])
    block = block.with_costs(costs)
    return block.only(np.flatnonzero(costs < np.inf)) if n_unavailable else block


def _sign(spec: Spec) -> float:
    return -1.0 if spec.maximize else 1.0


def _largest_cost(spec: Spec) -> float:
    return _LARGEST_VALUE * max(1 - spec.discount, EPS)


def _payoff_error(spec: Spec, state: int, action: int, payoff: float) -> ModelError:
    if np.isnan(payoff):
        what = "NaN"
    else:
        what = f"{payoff:+}" if np.isinf(payoff) else f"{payoff:g}, so large that the values could overflow"
    complaint = f"the {spec.payoff} is {what}; an unavailable action is marked by {spec.unavailable:+}"
    return spec.row_error(state, action, complaint)
