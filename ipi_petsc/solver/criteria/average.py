"""The least average cost a step: the gain of each state, and a bias."""

import functools

import numpy as np

from ipi_petsc.errors import TooLargeToExpand
from ipi_petsc.graph.end_components import EndComponents, end_components
from ipi_petsc.graph.reach import Graph, is_cheap_to_search
from ipi_petsc.runtime.stopping import Stopped
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.classes import Classes
from ipi_petsc.solver.criteria.component_gains import gains_of_components
from ipi_petsc.solver.criteria.gains import MAY_NOT_COMMUNICATE, UNSETTLED_BIAS, Gains, GainSearch
from ipi_petsc.solver.criteria.multichain import Multichain
from ipi_petsc.solver.monotone_check import is_full_search_cheap, refuse_if_broken, sampled_ending
from ipi_petsc.solver.outer.endings import stopped_ending
from ipi_petsc.solver.outer.tolerance import ERROR_FACTOR
from ipi_petsc.solver.run import Run

_PASSES_TO_CONFIRM = 3
_BIAS_ERROR = 1e-6  # as a share of its range; nothing bounds it


def solve_average(run: Run) -> Answer:
    start = run.users_start()
    return _from_bias(run, None if start is None else run.model.signed(start))


def _from_bias(run: Run, start: np.ndarray | None) -> Answer:
    """The bounds on the gain hold for any model, and meet if all states have one gain. Else the graph is needed."""
    model = run.model
    structure = _Structure(run)
    one_class = np.zeros(len(model.owned), np.int64)

    def shown(bias: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return model.signed(bias), model.pairs.actions_of(policy)

    search = GainSearch(run, model, Classes(model.comm, one_class, 1), shown)
    gains = search.solve(start, structure.has_parts)
    if gains.ending is MAY_NOT_COMMUNICATE:
        try:
            return _by_components(run, structure, gains.bias)
        except Stopped:
            gains.ending = stopped_ending(run.stop)
    if structure.refusal and not gains.ending.converged and not gains.ending.is_cut_short:
        raise structure.refusal
    run.model = model  # the answer is not that of any expansion that was made on the way
    distance = float((gains.high - gains.low).max())
    if not model.search.is_exhaustive and not gains.ending.is_cut_short:
        is_cheap = is_full_search_cheap(model, len(run.history), _PASSES_TO_CONFIRM)
        ending = None if is_cheap else sampled_ending(gains.ending, run.stop, model, gains.bias, gains.policy, distance)
        try:
            if ending is None:
                return _with_full_search(run, gains)
        except Stopped:
            run.model, ending = model, stopped_ending(run.stop)
        gains.ending = ending
    return _answer(run, gains, one_class, *shown(gains.bias, gains.policy))


def _with_full_search(run: Run, gains: Gains) -> Answer:
    """Go on with a full search. The promise is judged only by a bias that is settled, and has one gain."""
    monotone_model = run.model
    run.model = monotone_model.with_full_search()
    found = _from_bias(run, gains.bias)
    if found.ending.reason.endswith(UNSETTLED_BIAS) and not gains.ending.reason.endswith(UNSETTLED_BIAS):
        found = _from_bias(run, None)  # the gain was right, which ends a search at once, but the bias was not
    gain = found.more["gain"]
    bias = monotone_model.signed(found.value)
    comm = monotone_model.comm
    highest, negated_lowest = comm.max(gain.max(initial=-np.inf), -gain.min(initial=np.inf))
    is_settled = found.ending.converged and not found.ending.reason.endswith(UNSETTLED_BIAS)
    if is_settled and highest + negated_lowest <= 2 * found.error_bound:
        error = _BIAS_ERROR * comm.max(np.abs(bias).max(initial=0.0))[0] + ERROR_FACTOR * found.error_bound
        policy = monotone_model.pairs.pair_numbers(np.arange(len(bias)), found.policy.astype(np.int64))
        refuse_if_broken(monotone_model, bias, policy, error)
    return found


class _Structure:
    """The whole model's graph and its end components, which are found only if they are needed."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._model = run.model
        self.refusal: TooLargeToExpand | None = None  # if they were needed, and the model does not fit

    @functools.cached_property
    def graph(self) -> Graph:
        return self._run.graph()

    @functools.cached_property
    def components(self) -> EndComponents:
        return end_components(self.graph, self.graph.all_pairs())

    def has_parts(self, hinting_policy: np.ndarray | None) -> bool:
        """On a mere hint the model is not gathered or expanded, and searched only if that policy has two classes."""
        is_at_hand = is_cheap_to_search(self._model)
        if self.refusal or (
            hinting_policy is not None and (not is_at_hand or self._count_classes(hinting_policy) == 1)
        ):
            return False
        try:
            return self.components.number > 1 or bool((self.components.labels < 0).any())
        except Stopped:
            return True
        except TooLargeToExpand as error:  # the bounds may yet meet
            self.refusal = error
            return False

    def _count_classes(self, policy: np.ndarray) -> int:
        chain = Graph(self._model.restricted_to(policy).whole())
        return end_components(chain, chain.all_pairs()).number


def _by_components(run: Run, structure: _Structure, own_bias: np.ndarray) -> Answer:
    """First the gain of staying in each end component, and then the choice among them."""
    run.stop.check()
    graph = structure.graph
    found = structure.components
    model = run.model

    def shown(bias: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return model.signed(bias[model.own]), graph.pairs.actions_of(policy[model.own])

    bias = model.comm.concatenate(own_bias)
    within = gains_of_components(run, graph, found, bias, shown)
    gains = Multichain(run, graph, found, within, shown).solve()
    if gains.ending.is_cut_short and not gains.bias.any():  # it has nothing yet in place of the earlier steps' work
        gains.bias = bias
    return _answer(run, gains, model.own, *shown(gains.bias, gains.policy))


def _answer(run: Run, gains: Gains, own: np.ndarray | slice, bias: np.ndarray, actions: np.ndarray) -> Answer:
    """``own`` picks the bounds of this rank's states."""
    model = run.model
    low = gains.low[own]
    high = gains.high[own]
    bounds = model.signed(np.stack([high, low] if model.spec.maximize else [low, high]))
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(bounds[0] / 2 + bounds[1] / 2, posinf=0, neginf=0)
    if gains.ending.converged:
        gain[(low <= 0) & (high >= 0)] = 0.0
        if run.checkpoints:
            run.checkpoints.write(bias)
    error = model.comm.max(np.max(np.maximum(bounds[1] - gain, gain - bounds[0]), initial=0.0))[0]
    more = {"gain": gain, "gain_bounds": bounds}
    return Answer(bias, actions, gains.ending, error, error, run.settings.atol or error, more=more)
