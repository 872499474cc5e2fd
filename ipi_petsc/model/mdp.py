"""A Markov decision process.

Notation: n states, m actions, transition probabilities P, stage costs g, discount factor γ. The Bellman operator is
(TV)(s) = min over a of g(s, a) + γ Σ P(s, a, s') V(s'), and the optimal value V* is its fixed point.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.kernels.rows import hash_rows
from ipi_petsc.model.arrays import PairArrays, from_arrays, from_pair_list
from ipi_petsc.model.coordinates import scalar_in_coordinates, vectorised_in_coordinates
from ipi_petsc.model.episodes import EpisodeTable
from ipi_petsc.model.generated import generate, scalar_blocks, vectorised_blocks
from ipi_petsc.model.labels import Labels
from ipi_petsc.model.post_decision import from_post_decision
from ipi_petsc.model.reachable import MOST_EXPLORED, Callbacks, from_reachable
from ipi_petsc.model.repricing import repriced
from ipi_petsc.model.rows import Pairs, Rows, starts_of
from ipi_petsc.model.space import StateSpace
from ipi_petsc.model.spec import ENDED, Spec, checked_discount, one_payoff
from ipi_petsc.model.sums import Rules
from ipi_petsc.model.validation import Parts, share_of_rows
from ipi_petsc.runtime.communicator import Communicator, communicator_of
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

    # The formats layer lies above this one, and fills this in when the package is imported.
    _write: ClassVar[Callable[..., None]]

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
        payoffs, facts = _facts(costs, rewards, discount, state_labels, action_labels, state_space, substochastic)
        rules = Rules(normalize, copy)
        self.spec, self.layout, self.rows = from_arrays(
            P, payoffs, facts, communicator_of(comm), action_axis, rules, local
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LOOKS_LIKE_DATA:
            raise AttributeError(f"a model does not change, so {name} cannot be set: make a new one")
        super().__setattr__(name, value)

    @classmethod
    def _of(cls, parts: Parts) -> "MDP":
        mdp = cls.__new__(cls)
        mdp.spec, mdp.layout, mdp.rows = parts
        return mdp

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
        payoffs, facts = _facts(costs, rewards, discount, state_labels, action_labels, state_space, substochastic)
        return cls._of(
            from_pair_list(states, actions, P, payoffs, facts, communicator_of(comm), Rules(normalize, copy))
        )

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
        payoff, facts = _facts(costs, rewards, discount, state_labels, action_labels, state_space, substochastic)
        count: Any = facts["state_space"].size if facts["state_space"] and n_states is None else n_states
        spec = Spec(count, n_actions, **facts, marks_unavailable=True)
        if not callable(transitions) or not callable(payoff):
            raise ModelError(f"transitions and {spec.payoff}s must be functions of (state, action)")
        if coordinates:
            translated = vectorised_in_coordinates if vectorized else scalar_in_coordinates
            transitions, payoff = translated(spec, transitions, payoff)
        blocks = (vectorised_blocks if vectorized else scalar_blocks)(spec, transitions, payoff)
        entries = 1 << (19 if vectorized else 15)
        return cls._of(
            generate(
                spec, communicator_of(comm), blocks, rules=Rules(normalize), progress=progress, block_entries=entries
            )
        )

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
        payoffs, facts = _facts(costs, rewards, discount, state_labels, action_labels, state_space, substochastic)
        comm, rules = communicator_of(comm), Rules(normalize)
        return cls._of(from_post_decision(after, P, payoffs, facts, n_actions, comm, rules, coordinates, progress))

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
        payoff, facts = _facts(costs, rewards, discount, None, None, state_space, substochastic)
        callbacks = Callbacks(actions, transitions, payoff)
        return cls._of(
            from_reachable(starts, callbacks, facts, communicator_of(comm), Rules(normalize), max_states, progress)
        )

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
        table = EpisodeTable(env, substochastic)
        sets = {ENDED: np.array([table.n_states - 1])} if table.can_end else {}
        facts = _facts(None, table.reward, discount, None, None, state_space, substochastic)[1]
        spec = Spec(table.n_states, table.n_actions, state_sets=sets, can_end=table.can_end, **facts)
        return cls._of(generate(spec, communicator_of(comm), scalar_blocks(spec, table.transitions, table.reward)))

    def with_discount(self, discount: float) -> "MDP":
        """The same model with another discount factor. The two share their storage."""
        return self._of(
            Parts(self.spec.changed(discount=checked_discount(discount), has_discount=True), self.layout, self.rows)
        )

    def with_costs(self, costs: Any) -> "MDP":
        """The same transitions, shared and not checked again, with other costs to minimise.

        They come as (n, m), as (n,), in the order of ``to_pairs``, or from a vectorised function of (state, action).
        They cannot make an action available: an array that would is refused, and a function draws a warning.
        """
        return self._of(repriced(Parts(self.spec, self.layout, self.rows), costs, False))

    def with_rewards(self, rewards: Any) -> "MDP":
        """As ``with_costs``, with rewards to maximise."""
        return self._of(repriced(Parts(self.spec, self.layout, self.rows), rewards, True))

    def to_pairs(self) -> PairArrays:
        """Copies of (states, actions, P, costs or rewards), with a row of ``P`` for each available pair.

        ``MDP.from_pairs(**mdp.to_pairs())`` also gets the discount factor, the sense and the labels.
        """
        return PairArrays.of(self.spec, self.all_pairs().expanded())

    def save(self, path: FilePath, costs: FilePath | None = None) -> None:
        """Write our .npz, a table (.csv, .tsv), or PETSc binary (.bin, with a second file ``costs``)."""
        type(self)._write(self, path, costs)

    @property
    def n_states(self) -> int:
        return self.spec.n_states

    @property
    def n_actions(self) -> int:
        return self.spec.n_actions

    @property
    def discount(self) -> Any:
        """A float, or None if it was left out."""
        return self.spec.given_discount

    @property
    def maximize(self) -> bool:
        return self.spec.maximize

    @property
    def state_labels(self) -> Labels | None:
        return self.spec.state_labels

    @property
    def action_labels(self) -> Labels | None:
        return self.spec.action_labels

    @property
    def state_space(self) -> StateSpace | None:
        """The points of each axis, by name. Its ``index`` and ``coordinates`` convert between points and numbers."""
        return self.spec.state_space

    @property
    def state_sets(self) -> dict[str, np.ndarray]:
        """The indices of named sets of states: a model checker's labels, and "ended" where an episode can end."""
        return {name: states.copy() for name, states in self.spec.state_sets.items()}

    @property
    def owned_states(self) -> range:
        """The states that this rank holds."""
        return self.layout.owned

    @property
    def comm(self) -> Communicator:
        return self.layout.comm

    @property
    def nbytes(self) -> int:
        """The size of this rank's share."""
        return sum(array.nbytes for array in (*self.rows.arrays, self.rows.actions, self.rows.row_of))

    def count(self) -> tuple[int, int]:
        """The numbers of available pairs and of stored transition probabilities."""
        pairs, transitions = self.comm.sum(len(self.rows.costs), len(self.rows.columns))
        return int(pairs), int(transitions)

    def signed(self, numbers: np.ndarray) -> np.ndarray:
        """A copy, turned from costs to the user's sign or back."""
        return 0.0 - numbers if self.maximize else numbers + 0.0

    def own_pairs(self, chosen: np.ndarray | None = None) -> Pairs:
        """This rank's pairs, or those with these indices, in the user's terms. Arrays may be the model's own."""
        rows, owned = self.rows, self.layout.owned
        states = np.repeat(np.arange(owned.start, owned.stop, dtype=np.int32), np.diff(rows.pair_start))
        columns = rows.columns.view(np.int32)
        pairs = Pairs(states, rows.actions, rows.costs, rows.row_start, columns, rows.probabilities, rows.row_of)
        if chosen is not None:
            pairs = pairs.take(chosen)
        pairs.payoffs = self.signed(pairs.payoffs)
        if self.comm.size > 1:
            pairs.columns = self.layout.states_of_columns()[pairs.columns]
        return pairs

    def all_pairs(self, chosen: np.ndarray | None = None, only_at_root: bool = False) -> Pairs:
        """``own_pairs`` of all ranks, joined."""
        own = self.own_pairs(chosen)
        if self.comm.size == 1:
            return own
        parts = vars(own) | {"row_start": np.diff(own.row_start)}
        if self.comm.max(len(own.row_of))[0]:
            parts["row_of"] = own.row_of + np.int32(sum(self.comm.allgather(len(own.row_start) - 1)[: self.comm.rank]))
        whole = {name: self.comm.concatenate(part, only_at_root) for name, part in parts.items()}
        return Pairs(**whole | {"row_start": starts_of(whole["row_start"])})

    def whole_rows(self) -> Rows:
        """Those of all ranks, on every rank."""
        if self.comm.size == 1:
            return self.rows
        pairs = self.all_pairs()
        pair_start, columns = np.searchsorted(pairs.states, np.arange(self.n_states + 1)), pairs.columns.view(np.uint32)
        csr = pairs.row_start, columns, pairs.probabilities
        return Rows(pair_start, pairs.actions, self.signed(pairs.payoffs), *csr, self.rows.longest_row, pairs.row_of)

    @classmethod
    def of_whole_rows(cls, rows: Rows, like: "MDP", discount: float | None = None) -> "MDP":
        """A model of costs, derived from ``like``. Every rank has all its rows, and keeps a share."""
        n, comm = len(rows.pair_start) - 1, like.comm
        spec = Spec(n, 1, 0.0).changed(discount=like.spec.discount if discount is None else discount)
        return cls._of(Parts(spec, *share_of_rows(comm, rows)))

    def restricted_to(self, chosen: np.ndarray) -> "MDP":
        """The model with only these own pairs, one for each state."""
        return self.with_rows(self.rows.take_one_each(chosen))

    def with_rows(self, rows: Rows) -> "MDP":
        """Other valid rows for the same states and columns."""
        return self._of(Parts(self.spec, self.layout, rows))

    def with_own_costs(self, costs: np.ndarray) -> "MDP":
        """The same transitions with these costs of the own pairs, unchecked and to be minimised."""
        spec = self.spec.changed(maximize=False, payoffs_to_choose=None)
        return self._of(Parts(spec, self.layout, dataclasses.replace(self.rows, costs=costs)))

    def fingerprint(self) -> str:
        """A hash of everything that determines V*, the same for any number of ranks."""
        rows = self.rows
        own = hash_rows(
            self.layout.owned.start,
            rows.pair_start,
            rows.actions,
            rows.costs.view(np.uint64),
            rows.row_start,
            rows.columns,
            rows.probabilities.view(np.uint64),
            self.layout.states_of_columns(),
            rows.row_of,
        )
        return f"{sum(self.comm.allgather(int(own))) % 2**64:016x} {self.discount!r} {self.spec.payoff}"

    def __repr__(self) -> str:
        sense = "maximising rewards" if self.maximize else "minimising costs"
        discount = f"discount {self.discount}" if self.spec.has_discount else "no discount given"
        return f"<MDP: {self.n_states:,} states, {self.n_actions:,} actions, {discount}, {sense}>"

    def _repr_html_(self) -> str:
        rows, spec = self.rows, self.spec
        share = "" if self.comm.size == 1 else " on this rank"
        facts = {
            "states": f"{self.n_states:,}"
            + (f": {spec.state_space}" if spec.state_space else _some(spec.state_labels)),
            "actions": f"{self.n_actions:,}{_some(spec.action_labels)}",
            f"pairs{share}": f"{len(rows.costs):,}" + f", sharing {len(rows.row_start) - 1:,} rows" * rows.are_shared,
            f"transitions{share}": f"{len(rows.columns):,}",
            "aim": "maximise rewards" if self.maximize else "minimise costs",
            "discount": self.discount if spec.has_discount else "not given",
            "sets of states": ", ".join(spec.state_sets),
            f"memory{share}": size_text(self.nbytes),
        }
        return html_table([fact for fact in facts.items() if fact[1] != ""], ("MDP", ""))


def _some(labels: Labels | None) -> str:
    return f": {', '.join(map(str, labels[:6]))}{', ...' * (len(labels) > 6)}" if labels else ""


def _facts(
    costs: Any,
    rewards: Any,
    discount: float | None,
    state_labels: Labels | None,
    action_labels: Labels | None,
    state_space: Any,
    substochastic: bool,
) -> tuple[Any, dict[str, Any]]:
    payoffs, maximize = one_payoff(costs, rewards)
    return payoffs, {
        "discount": discount,
        "maximize": maximize,
        "state_labels": state_labels,
        "action_labels": action_labels,
        "state_space": StateSpace.of(state_space),
        "substochastic": bool(substochastic),
    }
