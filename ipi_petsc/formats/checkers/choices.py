"""What the model checkers' formats share: states with numbered choices, reward structures, and labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.assembly import Listing, states_without_rows
from ipi_petsc.formats.request import Request
from ipi_petsc.kernels.rows import ROUNDED_ZERO
from ipi_petsc.model.constructors.payoffs import mean_by_row
from ipi_petsc.model.linalg.csr import Csr
from ipi_petsc.model.pairs import Pairs
from ipi_petsc.model.spec import Spec

_UNSUPPORTED = {
    "automaton": "a Markov automaton, which has rates and also steps that take no time",
    "interval": "an interval model, whose probabilities are uncertain",
    "parametric": "a parametric model; export it with values for its parameters",
    "hidden": "a partially observable model (POMDP)",
    "game": "a game of several players",
    "bare": "a transition system without probabilities",
}
_TYPES = {
    **dict.fromkeys(("ma", "markov automaton"), "automaton"),
    **dict.fromkeys(("imdp", "idtmc", "ipomdp", "umdp", "udtmc"), "interval"),
    **dict.fromkeys(("pomdp", "popta"), "hidden"),
    **dict.fromkeys(("smg", "s2pg", "stpg", "csg", "tsg"), "game"),
    "lts": "bare",
}


def unsupported(name: str, kind: str) -> FormatError:
    return FormatError(f"{name} holds {_UNSUPPORTED[kind]}. Only MDPs and Markov chains are solved")


def is_in_continuous_time(name: str, model_type: str) -> bool:
    """Refuse any type that is not read."""
    if model_type.lower() in _TYPES:
        raise unsupported(name, _TYPES[model_type.lower()])
    if model_type.lower() not in ("mdp", "dtmc", "ctmc", "ctmdp"):
        raise FormatError(f"{name} holds a model of the unknown type {model_type!r:.40}; MDP, DTMC and CTMC are read")
    return model_type.lower().startswith("ct")


@dataclass
class Rewards:
    """One reward structure. Its parts add up."""

    of_states: np.ndarray | None = None
    of_choices: np.ndarray | None = None
    of_branches: np.ndarray | None = None


@dataclass
class Choices:
    """Ordered by state, each with its branches as a CSR row."""

    name: str
    n_states: int
    states: np.ndarray
    numbers: np.ndarray  # within the state
    row_start: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray
    place: Callable[[int], str]  # of a branch
    name_codes: np.ndarray | None = None  # indices into ``names``, where "" is no name
    names: list[str] = field(default_factory=list)
    numeric_names: Sequence[float] = ()  # what ``names`` spell, in a file of ours
    keeps_order: bool = False  # ``name_codes`` are the numbers of the actions, if no state has one twice
    rewards: dict[str, Callable[[], Rewards]] = field(default_factory=dict)
    state_sets: dict[str, np.ndarray] = field(default_factory=dict)
    maximize: bool | None = True  # what the file says
    discount: Any = None
    can_end: bool = False
    lacks_payoffs: FormatError | None = None  # if they would be in a second file
    has_rates: bool | None = None  # in place of probabilities, if the file says

    def choices_of_branches(self) -> np.ndarray:
        return Csr(self.row_start, self.targets, self.probabilities).rows_of_entries()

    def listing(self, request: Request) -> tuple[Listing, np.ndarray]:
        """And the states without choices."""
        for faulty, complaint in (
            (
                (self.targets < 0) | (self.targets >= self.n_states),
                f"a state is out of range (0 to {self.n_states - 1})",
            ),
            (self.probabilities < ROUNDED_ZERO, f"the {'rate' if self.has_rates else 'probability'} is negative"),
        ):
            if faulty.any():
                raise FormatError(f"{self.place(int(faulty.argmax()))}: {complaint}")
        if not len(self.targets) or self.n_states > 2 * len(self.targets) + 1000:
            raise FormatError(
                f"{self.name}: the header claims {self.n_states:,} states, "
                f"more than {len(self.targets):,} transitions can hold"
            )
        actions, labels = self._actions()
        to_choose = self._payoffs_to_choose(request)
        spec = request.description(self.maximize, self.discount, self.has_rates).spec(
            self.n_states,
            len(labels) if labels else int(actions.max()) + 1,
            action_labels=labels,
            state_sets=self.state_sets,
            has_payoffs=bool(self.rewards) and not to_choose,
            payoffs_to_choose=to_choose,
            can_end=self.can_end,
        )
        gap = f"{self.name}: {{state}} has no rows"
        idle = states_without_rows(spec, self.states, self.targets, request.terminal, self.place, gap)
        payoffs = self._payoffs(Rewards() if to_choose else self._chosen_rewards(request), spec, idle)
        numbering = (self.states.astype(np.int32), actions.astype(np.int32))
        pairs, firsts = (
            Pairs(*numbering, payoffs, self.row_start, self.targets, self.probabilities),
            self.row_start[:-1],
        )
        if (np.diff(keys := pairs.keys(spec.n_actions)) <= 0).any():
            order = np.argsort(keys, kind="stable")
            pairs, firsts = pairs.take(order), firsts[order]
        return Listing(spec, pairs, np.minimum(firsts, len(self.targets) - 1), self.place), idle

    def _actions(self) -> tuple[np.ndarray, Sequence[Any] | None]:
        """Without names, choice k is action k. With them, an action is a name, whichever choice bears it."""
        if self.name_codes is None or not (any(self.names) or self.keeps_order):
            return self.numbers, None
        codes, width = self.name_codes.astype(np.int64), int(self.numbers.max()) + 1
        keys = self.states.astype(np.int64) * (int(codes.max()) + 1) + codes
        order = np.argsort(keys, kind="stable")
        repeats, needs_number = np.flatnonzero(np.diff(keys[order]) == 0), np.zeros(len(keys), bool)
        needs_number[order[repeats]] = needs_number[order[repeats + 1]] = True
        if not any(self.names):
            return self.numbers if len(repeats) else codes, None
        if self.keeps_order and not len(repeats) and all(self.names) and len(set(self.names)) == len(self.names):
            return codes, self.numeric_names or self.names
        needs_number |= np.array([not name for name in self.names])[codes]
        distinct, indices = np.unique(
            codes * (width + 1) + np.where(needs_number, self.numbers, width), return_inverse=True
        )
        names = [
            self.names[code] if number == width else f"{self.names[code]} [{number}]".lstrip()
            for code, number in (divmod(key, width + 1) for key in distinct.tolist())
        ]
        labels, ranks = np.unique(np.array(names, dtype=object), return_inverse=True)
        return ranks[indices], labels.tolist()

    def _payoffs_to_choose(self, request: Request) -> str | None:
        if len(self.rewards) > 1 and request.reward_model is None:
            structures = f"{len(self.rewards)} reward structures ({', '.join(map(repr, self.rewards))})"
            advice = "choose one with -reward_model (reward_model=)"
            return request.postponed(FormatError(f"{self.name} has {structures}: {advice}"))
        return request.postponed(self.lacks_payoffs) if self.lacks_payoffs else None

    def _chosen_rewards(self, request: Request) -> Rewards:
        if request.reward_model is None:
            return next(iter(self.rewards.values()), Rewards)()
        if str(request.reward_model) not in self.rewards:
            listed = ", ".join(map(repr, self.rewards)) or "none"
            raise FormatError(f"{self.name} has no reward structure {request.reward_model!r}; it has {listed}")
        return self.rewards[str(request.reward_model)]()

    def _payoffs(self, rewards: Rewards, spec: Spec, idle: np.ndarray) -> np.ndarray:
        payoffs = np.zeros(len(self.states))
        with np.errstate(invalid="ignore", over="ignore"):
            if rewards.of_states is not None:
                paying = idle[rewards.of_states[idle] != 0]
                if len(paying):
                    state = paying[0]
                    raise FormatError(f"{self.name}: state {state} has a reward but no rows: give it a self-loop")
                payoffs += rewards.of_states[self.states]
            if spec.continuous_time:
                return payoffs + self._paid_at_jumps(rewards)
            if rewards.of_choices is not None:
                payoffs += rewards.of_choices
            if rewards.of_branches is not None:
                rows = self.choices_of_branches()
                payoffs += mean_by_row(rows, self.probabilities, rewards.of_branches, len(payoffs), spec)
        return payoffs

    def _paid_at_jumps(self, rewards: Rewards) -> np.ndarray:
        """For a unit of time. The rewards of choices and of branches are sums that each jump pays."""
        rows = self.choices_of_branches()
        sums = np.zeros(len(rows)) if rewards.of_choices is None else rewards.of_choices[rows]
        sums = sums if rewards.of_branches is None else sums + rewards.of_branches
        return np.bincount(rows, np.where(self.probabilities > 0, self.probabilities * sums, 0), len(self.states))


def numbers_within(groups: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each run of equal entries."""
    places = np.arange(len(groups))
    return places - np.maximum.accumulate(np.where(np.diff(groups, prepend=-1) != 0, places, 0))


def sets_of(states: np.ndarray, codes: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """From a list of (state, label)."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(states[order], np.searchsorted(codes[order], np.arange(1, len(names))))
    return {name: np.unique(group).astype(np.int64) for name, group in zip(names, groups, strict=False)}
