"""``MDP``, the class by which users make and hold a model. The work is done in ``model/``.

Notation: n states, m actions, transition probabilities P, stage costs g, discount factor γ. The Bellman operator is
(TV)(s) = min over a of g(s, a) + γ Σ P(s, a, s') V(s'), and the optimal value V* is its fixed point.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.formats.save import write_model
from ipi_petsc.model.arrays import PairArrays, from_arrays, from_pair_list
from ipi_petsc.model.episodes import from_episodes
from ipi_petsc.model.functions import from_functions
from ipi_petsc.model.labels import Labels
from ipi_petsc.model.model import Model
from ipi_petsc.model.post_decision import from_post_decision
from ipi_petsc.model.reachable import MOST_EXPLORED, Callbacks, from_reachable
from ipi_petsc.model.released import is_released_member, released_member, unpickled_model
from ipi_petsc.model.repricing import with_payoffs
from ipi_petsc.model.space import StateSpace
from ipi_petsc.model.spec import payoffs_and_facts
from ipi_petsc.model.sums import Rules
from ipi_petsc.runtime.communicator import communicator_of
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.memory import size_text
from ipi_petsc.runtime.notebook import html_table

_LOOKS_LIKE_DATA = frozenset([
    "P", "Q", "R", "T", "c", "g", "r", "cost", "costs", "reward", "rewards", "payoffs", "transitions", "gamma", "beta",
    "discount_factor", "mode", "horizon", "target", "terminal", "normalize", "substochastic",
])  # fmt: skip


class MDP:
    """A validated, unchanging model. It holds copies, unless ``copy=False`` lends it a CSR matrix to use as it is.

    ``P`` is a dense or sparse (n*m, n) matrix with row ``s*m + a``, a list of m matrices (n, n), or a 3-D array
    whose ``action_axis`` is inferred where the shape leaves one reading. ``costs`` are minimised and ``rewards``
    maximised; they come per pair (n, m), per state (n,), or per transition (shaped like ``P``). A cost of +inf,
    or a reward of -inf, marks an unavailable action. ``normalize`` divides each row by its sum, however far from 1.
    With ``substochastic``, what a row lacks of 1 is the chance that the episode ends; one more state, the last, then
    stands for "ended". pandas objects are aligned by their labels, and a dict of matrices names the actions.
    ``discount`` may be left out where it is not used, as for a target, a horizon or the average.
    ``state_space`` maps the name of each axis to its points; the states are their product, the last axis fastest.

    Under MPI every constructor and method is collective over ``comm``, by default all ranks. Each rank passes the
    whole model and keeps its share; with ``local=True``, each passes only its own run of states, in rank order.
    """

    def __init__(
        self,
        P: Any,
        costs: Any = None,
        discount: float | None = None,
        *,
        rewards: Any = None,
        action_axis: int | None = None,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        comm: Any = None,
        local: bool = False,
        copy: bool = True,
    ) -> None:
        payoffs, facts = payoffs_and_facts(
            costs, rewards, discount, state_space, substochastic, state_labels, action_labels
        )
        rules = Rules(normalize, copy)
        self._model = from_arrays(P, payoffs, facts, communicator_of(comm), action_axis, rules, local)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LOOKS_LIKE_DATA:
            raise AttributeError(f"a model does not change, so {name} cannot be set: make a new one")
        super().__setattr__(name, value)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "_model" not in fields:
            fields["_model"] = unpickled_model(fields)
        vars(self).update(fields)

    if not TYPE_CHECKING:  # which would then accept any name

        def __getattr__(self, name: str) -> Any:
            return released_member(self._model, name) if is_released_member(name) else super().__getattribute__(name)

    @classmethod
    def from_pairs(
        cls,
        states: Any,
        actions: Any,
        P: Any,
        costs: Any = None,
        discount: float | None = None,
        *,
        rewards: Any = None,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        comm: Any = None,
        copy: bool = True,
    ) -> "MDP":
        """QuantEcon's state-action form: row i of ``P`` and of the costs belongs to (states[i], actions[i]).

        The pairs may come in any order. Those that are not listed are unavailable.
        """
        payoffs, facts = payoffs_and_facts(
            costs, rewards, discount, state_space, substochastic, state_labels, action_labels
        )
        model = from_pair_list(states, actions, P, payoffs, facts, communicator_of(comm), Rules(normalize, copy))
        return mdp_of(model, cls)

    @classmethod
    def from_function(
        cls,
        n_states: int | None,
        n_actions: int,
        transitions: Callable[..., Any],
        costs: Callable[..., Any] | None = None,
        discount: float | None = None,
        *,
        rewards: Callable[..., Any] | None = None,
        vectorized: bool = False,
        coordinates: bool = False,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        progress: bool | None = None,
        comm: Any = None,
    ) -> "MDP":
        """``transitions(s, a)`` returns (probabilities, next_states) or {next_state: probability}.

        ``costs(s, a)`` returns a number; where that marks the action unavailable, ``transitions`` is not called.
        With ``vectorized=True`` both take arrays with one entry for each of a block of pairs, and ``transitions``
        returns two arrays of shape (pairs, k), padded with probability 0, or a matrix of shape (pairs, n_states).
        Under MPI a rank calls them for its own states, and for a small sample that balances the ranks.

        With ``coordinates=True``, states are points of ``state_space`` in place of numbers: named tuples, or for one
        axis the bare point. ``n_states`` may be None if there is a ``state_space``.
        """
        payoff, facts = payoffs_and_facts(
            costs, rewards, discount, state_space, substochastic, state_labels, action_labels
        )
        how = {"vectorized": vectorized, "coordinates": coordinates}
        sizes, rules = (n_states, n_actions), Rules(normalize)
        model = from_functions(
            sizes, transitions, payoff, facts, communicator_of(comm), rules, progress=progress, **how
        )
        return mdp_of(model, cls)

    @classmethod
    def from_post_decision(
        cls,
        after: Any,
        P: Any,
        costs: Any = None,
        discount: float | None = None,
        *,
        rewards: Any = None,
        n_actions: int | None = None,
        coordinates: bool = False,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        progress: bool | None = None,
        comm: Any = None,
    ) -> "MDP":
        """Pair (s, a) moves by row ``after[s, a]`` of ``P``, which is (r, n). Each row is stored once.

        ``after`` and the costs are arrays (n, m), or vectorised functions as for ``from_function``; if both are
        functions, give ``n_actions``. Where a cost marks the action unavailable, ``after`` is not looked at.
        """
        payoffs, facts = payoffs_and_facts(
            costs, rewards, discount, state_space, substochastic, state_labels, action_labels
        )
        comm, rules = communicator_of(comm), Rules(normalize)
        model = from_post_decision(after, P, payoffs, facts, n_actions, comm, rules, coordinates, progress)
        return mdp_of(model, cls)

    @classmethod
    def from_reachable(
        cls,
        starts: Iterable[Hashable],
        actions: Callable[[Any], Iterable[Hashable]],
        transitions: Callable[[Any, Any], Any],
        costs: Callable[[Any, Any], float] | None = None,
        discount: float | None = None,
        *,
        rewards: Callable[[Any, Any], float] | None = None,
        max_states: int = MOST_EXPLORED,
        state_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        progress: bool | None = None,
        comm: Any = None,
    ) -> "MDP":
        """The states that can be reached from the list ``starts``. States and actions are any hashable objects.

        ``actions(s)`` lists those of a state, and ``transitions(s, a)`` is {next_state: probability}. The objects
        become the labels, and the starts ``state_sets["init"]``. With ``state_space``, states are tuples of its points.
        """
        payoff, facts = payoffs_and_facts(costs, rewards, discount, state_space, substochastic)
        callbacks = Callbacks(actions, transitions, payoff)
        model = from_reachable(starts, callbacks, facts, communicator_of(comm), Rules(normalize), max_states, progress)
        return mdp_of(model, cls)

    @classmethod
    def from_gymnasium(
        cls,
        env: Any,
        discount: float | None = None,
        *,
        state_space: Mapping[str, Any] | None = None,
        substochastic: bool = False,
        comm: Any = None,
    ) -> "MDP":
        """A toy-text environment, or its table ``P``. Its states keep their numbers, and its rewards are maximised.

        If episodes can end, one more state, the last, stands for "ended". The outermost ``P`` is used, and a wrapper
        outside it that may change the process draws a warning.
        """
        return mdp_of(from_episodes(env, discount, state_space, substochastic, communicator_of(comm)), cls)

    def with_discount(self, discount: float) -> "MDP":
        return mdp_of(self._model.with_discount(discount), type(self))

    def with_costs(self, costs: Any) -> "MDP":
        return mdp_of(with_payoffs(self._model, costs, maximize=False), type(self))

    def with_rewards(self, rewards: Any) -> "MDP":
        return mdp_of(with_payoffs(self._model, rewards, maximize=True), type(self))

    def to_pairs(self) -> PairArrays:
        return PairArrays.of(self._model.spec, self._model.all_pairs().expanded())

    def save(self, path: FilePath, costs: FilePath | None = None) -> None:
        write_model(self._model, path, costs)

    def count(self) -> tuple[int, int]:
        size = self._model.size()
        return size.pairs, size.entries

    @property
    def n_states(self) -> int:
        """The number of states, with the one for "ended" if there is one."""
        return self._model.n_states

    @property
    def n_actions(self) -> int:
        """The number of actions, whether or not each is available in every state."""
        return self._model.spec.n_actions

    @property
    def discount(self) -> Any:
        """The discount factor, or None if it was left out."""
        return self._model.spec.given_discount

    @property
    def maximize(self) -> bool:
        """Whether the model has rewards, and not costs."""
        return self._model.spec.maximize

    @property
    def state_labels(self) -> Labels | None:
        """The name of each state, if they have names."""
        return self._model.spec.state_labels

    @property
    def action_labels(self) -> Labels | None:
        """The name of each action, if they have names."""
        return self._model.spec.action_labels

    @property
    def state_space(self) -> StateSpace | None:
        """The points of each axis, by name. Its ``index`` and ``coordinates`` convert between points and numbers."""
        return self._model.spec.state_space

    @property
    def state_sets(self) -> dict[str, np.ndarray]:
        """The indices of named sets of states: a model checker's labels, and "ended" where an episode can end."""
        return {name: states.copy() for name, states in self._model.spec.state_sets.items()}

    @property
    def owned_states(self) -> range:
        """The states that this rank holds."""
        return self._model.owned

    @property
    def nbytes(self) -> int:
        """The memory that this rank's share takes."""
        return self._model.transitions.nbytes

    def __repr__(self) -> str:
        sense = "maximising rewards" if self.maximize else "minimising costs"
        discount = "no discount given" if self.discount is None else f"discount {self.discount}"
        return f"<MDP: {self.n_states:,} states, {self.n_actions:,} actions, {discount}, {sense}>"

    def _repr_html_(self) -> str:
        spec, transitions = self._model.spec, self._model.transitions
        share = "" if self._model.comm.size == 1 else " on this rank"
        state_names = f": {spec.state_space}" if spec.state_space else _some(spec.state_labels)
        facts = {
            "states": f"{self.n_states:,}{state_names}",
            "actions": f"{self.n_actions:,}{_some(spec.action_labels)}",
            f"pairs{share}": transitions.describe_pairs(),
            f"transitions{share}": f"{transitions.n_entries:,}",
            "aim": "maximise rewards" if self.maximize else "minimise costs",
            "discount": self.discount if spec.has_discount else "not given",
            "sets of states": ", ".join(spec.state_sets),
            f"memory{share}": size_text(self.nbytes),
        }
        return html_table([fact for fact in facts.items() if fact[1] != ""], ("MDP", ""))


def _some(labels: Labels | None) -> str:
    return f": {', '.join(map(str, labels[:6]))}{', ...' * (len(labels) > 6)}" if labels else ""


def mdp_of(model: Model, kind: type[MDP] = MDP) -> MDP:
    mdp = kind.__new__(kind)
    mdp._model = model
    return mdp


def model_of(mdp: MDP, caller: str = "this") -> Model:
    if not isinstance(mdp, MDP):
        raise ModelError(f"{caller} takes an MDP, as made by MDP(P, costs=g, discount=...), not {type(mdp).__name__}")
    return mdp._model
