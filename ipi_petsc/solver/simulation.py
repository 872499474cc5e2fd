"""Sample paths under a policy."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.kernels.sampling import accumulate_runs, walk
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.names import named_columns
from ipi_petsc.model.rows import starts_of
from ipi_petsc.model.selections import start_of
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import out_of_memory_explained, require_memory
from ipi_petsc.solver.policies import policy_of, stages_of

_STEPS_PER_CALL = 1 << 22  # between which Python can be interrupted


@dataclass(frozen=True, repr=False)
class Simulation:
    """States and actions are numbers. A payoff is that of its state and action, in the user's sign, not discounted."""

    states: np.ndarray  # (runs, steps + 1)
    actions: np.ndarray  # (runs, steps)
    payoffs: np.ndarray  # (runs, steps)
    _spec: Spec = field(compare=False)

    def columns(self) -> dict[str, Any]:
        """The columns of ``to_frame``."""
        width = 5 + len(self._spec.state_space or ())
        # Those that are made on the way take as much again.
        require_memory(16 * width * self.actions.size, f"a table of {self.actions.size:,} steps", OptionError)
        with out_of_memory_explained():
            runs, steps = np.indices(self.actions.shape).reshape(2, -1)
            named = named_columns(self._spec, self.states[:, :-1].ravel(), self.actions.ravel())
        named = {name + "_axis" * (name in ("run", "step", "payoff")): cells for name, cells in named.items()}
        return {"run": runs, "step": steps} | named | {"payoff": self.payoffs.ravel()}

    def to_frame(self) -> Any:
        """A pandas table with a row for each step of each run, by label and by axis."""
        import pandas as pd

        with out_of_memory_explained():
            return pd.DataFrame(self.columns())

    def __repr__(self) -> str:
        return "<Simulation: {:,} runs of {:,} steps>".format(*self.actions.shape)


def simulate(mdp: MDP, policy: Any, *, start: Any, steps: int, runs: int = 1, seed: Any = None) -> Simulation:
    """Follow a policy, given as for ``policy_chain``; a solution with stages is followed stage by stage.

    ``start`` is a state (its number, its label or its coordinates) or a distribution over the states. ``seed`` is
    what ``numpy.random.default_rng`` takes. Collective: every rank gets the policy's rows, and the same runs.
    """
    comm, n = mdp.comm, mdp.n_states
    with comm.failing_together():
        for name, count, least in (("steps", steps, 0), ("runs", runs, 1)):
            if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < least:
                raise OptionError(f"{name} must be a whole number of at least {least}, not {count!r}")
        require_memory(24 * runs * (steps + 1), f"a simulation of {runs:,} runs of {steps:,} steps", OptionError)
        first = start_of(mdp.spec, start)
        try:
            generator = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise OptionError(f"seed cannot be {seed!r:.60}: {error}") from error
    generator = comm.allgather(generator)[0]

    stages = [policy_of(mdp, stage) for stage in stages_of(mdp, policy, steps)]
    used, places = np.unique(np.concatenate([stage.pairs for stage in stages]), return_inverse=True)
    pairs, offset = mdp.all_pairs(used), sum(comm.allgather(len(used))[: comm.rank])
    choice_pairs = np.concatenate([comm.concatenate(part + offset) for part in np.split(places, len(stages))])
    choice_start, chances = np.arange(len(choice_pairs) + 1), np.ones(0)
    if stages[0].starts is not None and stages[0].chances is not None:
        choice_start = starts_of(comm.concatenate(np.diff(stages[0].starts)))
        chances = comm.concatenate(stages[0].chances)
        accumulate_runs(choice_start, chances)
    accumulate_runs(pairs.row_start, pairs.probabilities)
    pair_rows = pairs.row_of if len(pairs.row_of) else np.arange(len(pairs.states), dtype=np.int32)
    tables = choice_start, chances, choice_pairs, n * (len(stages) > 1), pairs.actions, pairs.payoffs, pair_rows

    with comm.failing_together():
        states, actions = np.empty((runs, steps + 1), np.int64), np.empty((runs, steps), np.int64)
        states[:, 0], payoffs = generator.choice(n, runs, p=first), generator.random((runs, steps))
    together = max(_STEPS_PER_CALL // (steps + 1), 1)
    for part in (slice(run, run + together) for run in range(0, runs, together)):
        walk(*tables, *pairs.csr, states[part], actions[part], payoffs[part])
    return Simulation(states, actions, mdp.spec.shown_payoffs(payoffs), mdp.spec)
