"""Gymnasium's toy-text tables as models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError, warn_of_input
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.callbacks.pair_source import ScalarSource, assemble_functions
from ipi_petsc.model.description import Description
from ipi_petsc.model.model import Model
from ipi_petsc.model.spec import ENDED

# They step the environment as it is. A time limit truncates an episode, which is no part of the process.
_HARMLESS = (
    "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "HumanRendering",
    "RenderCollection", "Monitor", "Autoreset",
)  # fmt: skip


def from_episodes(env: Any, given: Description, how: Assembly) -> Model:
    if given.continuous_time:
        raise ModelError("an environment moves in steps, so continuous_time has no meaning for it")
    table = EpisodeTable(env, given.substochastic)
    sets = {ENDED: np.array([table.n_states - 1])} if table.can_end else {}
    spec = given.spec(table.n_states, table.n_actions, state_sets=sets, can_end=table.can_end)
    return assemble_functions(ScalarSource(spec, table.reward, table.transitions), how)


class EpisodeTable:
    """``P[s][a]`` lists (probability, next state, reward, terminated).

    The table goes on after a terminated transition as if nothing had happened, so such transitions are sent
    to one more state, which absorbs at reward 0.
    """

    def __init__(self, env: Any, substochastic: bool) -> None:
        self._least_sum = 1.0 if substochastic else 1e-300
        wrappers = list[Any]()
        owner = env
        # Not hasattr: older wrappers pass on what the environment has.
        while "P" not in dir(owner) and hasattr(owner, "env"):
            wrappers.insert(0, owner)
            owner = owner.env
        try:
            table = owner if isinstance(owner, Mapping | list) else owner.P
            self._rows = [_by_action(table[state]) for state in range(len(table))]
            self.n_actions = 1 + max(max(row, default=0) for row in self._rows)
            outcomes = [outcome for row in self._rows for listed in row.values() for outcome in listed]
            sums = (sum(outcome[0] for outcome in listed) for row in self._rows for listed in row.values())
            self.can_end = any(outcome[3] for outcome in outcomes) or (substochastic and min(sums) < 1 - 1e-15)
            self._end = len(table)
            self.n_states = len(table) + self.can_end
            for target in {outcome[1] for outcome in outcomes if not outcome[3]} & {self._end}:
                raise ModelError(f"the table leads to state {target}, but has no row for it")
        except (AttributeError, LookupError, TypeError) as error:
            raise ModelError(
                f"{owner!s:.80} has no table P[state][action] of (probability, next state, reward, terminated) with "
                f"states from 0, as toy-text environments such as FrozenLake, CliffWalking and Taxi do ({error!r})"
            ) from error
        if getattr(owner, "fickle_passenger", False):
            raise ModelError("Taxi's table leaves out the fickle passenger: make it with fickle_passenger=False")
        self._reward_maps = [wrapper.reward for wrapper in wrappers if _is_a(wrapper, "RewardWrapper")]
        for wrapper in wrappers:
            _warn_of(wrapper)

    def transitions(self, state: int, action: int) -> tuple[list[float], list[int]]:
        if state == self._end:
            return [1.0], [state]
        outcomes = self._rows[state][action]
        return [outcome[0] for outcome in outcomes], [self._end if outcome[3] else outcome[1] for outcome in outcomes]

    def reward(self, state: int, action: int) -> float:
        if state == self._end:
            return -np.inf if action else 0.0
        if action not in self._rows[state]:
            return -np.inf
        outcomes = self._rows[state][action]
        return sum(p * self._wrapped(reward) for p, _, reward, _ in outcomes if p) / max(
            sum(outcome[0] for outcome in outcomes), self._least_sum
        )

    def _wrapped(self, reward: float) -> float:
        for change in self._reward_maps:
            reward = change(reward)
        return reward


def _by_action(row: Any) -> dict[int, Any]:
    return dict(row) if isinstance(row, Mapping) else dict(enumerate(row))


def _is_a(wrapper: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(wrapper).__mro__)


def _warn_of(wrapper: Any) -> None:
    name = type(wrapper).__name__
    stepper = next((kind.__name__ for kind in type(wrapper).__mro__ if "step" in vars(kind)), "Wrapper")
    if stepper == "RewardWrapper":
        message = "changes the rewards. It was applied to the table, which is right if it uses only the reward"
    elif stepper == "ObservationWrapper":
        message = "changes the observations; the model's states are those of the table"
    elif stepper != "Wrapper" and stepper not in _HARMLESS:
        message = "may change the rewards, actions or transitions, which is not seen: give it a table P of its own"
    else:
        return
    warn_of_input(f"the wrapper {name} {message}")
