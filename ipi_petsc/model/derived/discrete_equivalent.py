"""A model in continuous time, or with a discount for each pair, as one in discrete time with one discount factor.

Each form has the value and the optimal policies of the model that it stands for. All that makes one is collective.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.model.arguments.vectors import own_costs_to_go
from ipi_petsc.model.assembly.pipeline import admit
from ipi_petsc.model.assembly.rates import jump_chain
from ipi_petsc.model.checks.row_sums import Rules, with_end
from ipi_petsc.model.derived.walks import Policy
from ipi_petsc.model.discounts import discount_fields, discounts_of
from ipi_petsc.model.model import Model
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec


class PlainForm(NamedTuple):
    """``model`` may have one state more than ``given``, in which discounting has ended the process. No user sees it."""

    given: Model
    model: Model

    @classmethod
    def of_one_step(cls, given: Model) -> "PlainForm":
        """With the Bellman operator that the user expects. In continuous time, a step lasts until the next jump."""
        given.spec.require_discount()
        if given.spec.continuous_time:
            return jump_form(given, given.spec.discount_rate or 0.0)
        return cls(given, given) if given.spec.is_plain else ending_form(given)

    @property
    def has_hidden_end(self) -> bool:
        return self.model.n_states > self.given.n_states

    @property
    def _owns_hidden_end(self) -> bool:
        return len(self.model.owned) > len(self.given.owned)

    def padded(self, own: np.ndarray, at_end: Any = 0) -> np.ndarray:
        return np.append(own, own.dtype.type(at_end)) if self._owns_hidden_end else own

    def trimmed(self, own: np.ndarray) -> np.ndarray:
        return own[: len(self.given.owned)]

    def gathered(self, own: np.ndarray) -> np.ndarray:
        return self.model.comm.concatenate(self.trimmed(own))

    def costs_to_go(self, value: Any) -> np.ndarray:
        return self.padded(own_costs_to_go(self.given, value))

    def policy(self, given: Policy) -> Policy:
        """The same choices, by the numbers of this form's pairs."""
        if self.model is self.given:
            return given
        counts = self.padded(np.ones_like(given.pairs) if given.starts is None else np.diff(given.starts), 1)
        states = np.repeat(np.arange(len(counts)), counts)
        pairs = self.model.pairs.pair_numbers(states, self.padded(self.given.pairs.actions_of(given.pairs)))
        if given.starts is None or given.chances is None:
            return Policy(pairs)
        return Policy(pairs, self.padded(given.starts, len(pairs)), self.padded(given.chances, 1))


def _plain(spec: Spec, discount: float) -> Spec:
    time = {"continuous_time": False, "uniform_rate": 0.0, "stands_for_rates": spec.continuous_time}
    return spec.changed(**discount_fields(discount, None, False), **time)


def uniformised_form(given: Model, rate: float) -> PlainForm:
    """It shares the transitions. Without a discount, its gain is for a step of 1/Λ."""
    events = given.spec.uniform_rate + rate
    pairs = given.pairs.repriced(lambda block: block.costs / events)
    spec = _plain(given.spec, given.spec.uniform_rate / events)
    return PlainForm(given, Model(spec, given.layout, pairs, given.search))


def jump_form(given: Model, rate: float) -> PlainForm:
    """A step for each jump, and discounting as one more way to jump, to the end.

    No number is the difference of two others, so each keeps its digits however far apart the rates are.
    """
    with given.comm.failing_together():
        pairs = given.own_pairs()
        chances, rates = jump_chain(given.spec, pairs, rate)
    rates[rates == 0] = 1.0  # what is paid for ever is 0 or infinite at any pace
    pairs = Pairs(pairs.states, pairs.actions, pairs.payoffs / rates, *chances)
    if not rate:
        return PlainForm(given, admit(_plain(given.spec, 1.0), given.comm, given.owned, pairs, Rules()))
    return _with_hidden_end(given, 1.0, with_end(pairs, rate / rates, given.n_states, _is_last_rank(given)))


def ending_form(given: Model) -> PlainForm:
    """The greatest factor discounts all pairs. One with a smaller factor ends the process with the rest's chance."""
    assert given.spec.discounts is not None
    with given.comm.failing_together():
        pairs = given.own_pairs()
    factors, is_last = discounts_of(given.spec.discounts, pairs.states, pairs.actions), _is_last_rank(given)
    greatest = given.comm.max(factors.max(initial=0.0))[0]
    kept = factors / greatest if greatest else np.ones(len(factors))
    shares_rows = given.comm.any(len(pairs.row_of))
    with given.comm.failing_together():
        pairs = (_ending_with_shared_rows if shares_rows else _ending)(pairs, kept, given.n_states, is_last)
    return _with_hidden_end(given, greatest, pairs)


def _ending(pairs: Pairs, kept: np.ndarray, end: int, adds_end: bool) -> Pairs:
    return with_end(dataclasses.replace(pairs, **pairs.csr.scaled(kept)._asdict()), 1 - kept, end, adds_end)


def _ending_with_shared_rows(pairs: Pairs, kept: np.ndarray, end: int, adds_end: bool) -> Pairs:
    """Pairs that have the same row and the same factor go on sharing."""
    rows, levels = (np.unique(numbers, return_inverse=True)[1] for numbers in (pairs.row_of, kept))
    _, firsts, row_of = np.unique(rows * len(kept) + levels, return_index=True, return_inverse=True)
    csr = _ending(pairs.take(firsts).expanded(), kept[firsts], end, adds_end).csr
    listed = [pairs.states, pairs.actions, pairs.payoffs, row_of.astype(np.int32)]
    if adds_end:
        last = end, 0, 0, len(firsts)
        listed = [np.append(array, array.dtype.type(item)) for array, item in zip(listed, last, strict=True)]
    return Pairs(listed[0], listed[1], listed[2], *csr, listed[3])


def _is_last_rank(model: Model) -> bool:
    return model.comm.rank == model.comm.size - 1


def _with_hidden_end(given: Model, discount: float, pairs: Pairs) -> PlainForm:
    """A model's own end will not do, since a question may ask to avoid that."""
    spec = _plain(given.spec, discount).with_end().changed(substochastic=False)
    if given.spec.can_end:  # the axes leave out only one state
        spec = spec.changed(state_space=None)
    owned = range(given.owned.start, given.owned.stop + _is_last_rank(given))
    return PlainForm(given, admit(spec, given.comm, owned, pairs, Rules()))
