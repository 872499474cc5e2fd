"""What a solve returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipi_petsc.errors import FormatError, OutputError
from ipi_petsc.model.spec import Labels, label_of, stored_labels
from ipi_petsc.runtime.archive import archive_facts, damage_reported, read_npz, write_archive
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.team import Team


@dataclass(slots=True)
class StepRecord:
    """One outer step."""

    iteration: int = 0
    residual: float = 0.0  # ‖V - TV‖∞ before the step
    policy_changes: int = 0  # states whose action the greedy step before it changed
    alpha: float | None = None  # None for the methods that have no forcing rule
    inner_iterations: int = 0
    inner_residual: float | None = None  # ‖gπ - (I - γPπ)θ‖∞ at the end of the inner solve
    inner_status: str | None = None  # converged, max_iter, breakdown, diverged, nan, missed or stopped
    solver: str = ""
    sweeps: int = 0
    note: str = ""  # what auto chose, and why
    seconds: float = 0.0  # this step, with its greedy step
    elapsed: float = 0.0  # since the start of the solve

    def describe(self, with_note: bool = True) -> str:
        words = [
            f"step {self.iteration:4d}",
            f"residual {self.residual:.3e}",
            f"changes {self.policy_changes}",
            self.solver,
        ]
        if self.alpha:
            words.append(f"alpha {self.alpha:.1e}")
        if self.inner_iterations:
            words.append(f"{self.inner_iterations} inner")
        if self.inner_status not in (None, "converged"):
            words.append(f"[{self.inner_status}]")
        if self.sweeps:
            words.append(f"{self.sweeps} sweeps")
        return "  ".join([*words, f"{self.elapsed:.3f} s", self.note if with_note else ""]).rstrip()


@dataclass(slots=True)
class Progress(StepRecord):
    """What a callback gets: the record, this rank's part of V after the step, and of the policy that the step used."""

    value: np.ndarray = field(default_factory=lambda: np.zeros(0))
    policy: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(repr=False, eq=False)
class Solution:
    """``value`` and ``policy`` are in the user's sign and numbering, and cover ``states``: all, unless gather=False."""

    value: np.ndarray
    policy: np.ndarray  # greedy for ``value``
    converged: bool
    status: str  # converged, max_iter, time_limit, interrupted, callback, precision, stalled or diverged
    reason: str
    residual: float  # ‖value - T value‖∞
    error_bound: float  # at least ‖value - V*‖∞; for the average, the error of the gain
    atol: float
    history: list[StepRecord]
    method: str
    seconds: float
    discount: float
    maximize: bool
    states: range
    state_labels: Labels | None = None
    action_labels: Labels | None = None
    checkpoint_error: str | None = None  # on rank 0, if the last checkpoint could not be written
    _team: Team = field(default_factory=Team)
    _is_whole: bool = True
    criterion: str = "total"
    horizon: int | None = None
    gain: np.ndarray | None = None  # for the average, of each state; ``value`` is then a bias
    gain_bounds: np.ndarray | None = None  # (2, states): below and above
    stage_values: np.ndarray | None = None  # (horizon + 1, states)
    stage_policies: np.ndarray | None = None  # (horizon, states)

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def inner_iterations(self) -> int:
        return sum(record.inner_iterations for record in self.history)

    def labelled_policy(self) -> dict[str | int, str | int]:
        """State to action, by label where the model has labels."""
        pairs = zip(self.states, self.policy.tolist(), strict=True)
        return {label_of(self.state_labels, state): label_of(self.action_labels, action) for state, action in pairs}

    def columns(self) -> dict[str, list[Any]]:
        """The result table: state, action, value and, for the average, gain."""
        columns: dict[str, list[Any]] = {
            "state": [label_of(self.state_labels, state) for state in self.states],
            "action": [label_of(self.action_labels, action) for action in self.policy.tolist()],
            "value": self.value.tolist(),
        }
        return columns if self.gain is None else columns | {"gain": self.gain.tolist()}

    def stats(self) -> dict[str, Any]:
        """Everything but the arrays and the labels, as plain data."""
        scalars = {name: getattr(self, name) for name in (*_SCALARS, "iterations", "inner_iterations")}
        return scalars | {"history": [dataclasses.asdict(record) for record in self.history]}

    def gathered(self) -> "Solution":
        """A solution over all states that belongs to this rank alone. Collective."""
        arrays: dict[str, Any] = self._arrays()
        if not self._is_whole:
            n = int(self._team.sum(len(self.value))[0])
            arrays = {
                name: self._team.concatenate(part.T.ravel()).reshape(n, *part.shape[:-1]).T
                for name, part in arrays.items()
            }
        return dataclasses.replace(self, **arrays, states=range(len(arrays["value"])), _team=Team(), _is_whole=True)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}

    def save(self, path: FilePath) -> None:
        """Write a versioned .npz, with all states, for ``load_solution``. Collective."""
        whole = self.gathered()
        with self._team.failing_together():
            if not str(path).lower().endswith(".npz"):
                raise OutputError(f"cannot write {path}: a solution is saved as .npz; for a table use write_policy")
            if self._team.rank == 0:
                labels = stored_labels(self)
                write_archive(path, "solution", self.stats() | labels, whole._arrays())

    def __repr__(self) -> str:
        return (
            f"<Solution: {self.status} after {self.iterations} steps of {self.method}, "
            f"error at most {self.error_bound:.1e}>"
        )


_SCALARS = (
    "converged",
    "status",
    "reason",
    "residual",
    "error_bound",
    "atol",
    "method",
    "seconds",
    "discount",
    "maximize",
    "criterion",
    "horizon",
)
# Each has the states along its last axis.
_ARRAYS = ("value", "policy", "gain", "gain_bounds", "stage_values", "stage_policies")


def load_solution(path: FilePath) -> Solution:
    """Read what ``Solution.save`` or ``-file_solution`` wrote."""
    arrays = read_npz(path, path)
    facts = archive_facts(arrays, "solution", path)
    with damage_reported(path, "an ipi_petsc solution"):
        if arrays["value"].shape != arrays["policy"].shape:
            raise FormatError(f"{path} is damaged: its value and policy differ in length")
        others: dict[str, Any] = {name: arrays[name] for name in _ARRAYS[2:] if name in arrays}
        return Solution(
            arrays["value"],
            arrays["policy"],
            history=[StepRecord(**record) for record in facts["history"]],
            states=range(len(arrays["value"])),
            state_labels=facts["state_labels"] and tuple(facts["state_labels"]),
            action_labels=facts["action_labels"] and tuple(facts["action_labels"]),
            **{name: facts[name] for name in _SCALARS if name in facts} | others,
        )
