"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ipi_petsc.errors import FormatError, OptionError, OutputError
from ipi_petsc.model.labels import Labels, label_of
from ipi_petsc.model.mdp import MDP
from ipi_petsc.model.names import labels_at, named_columns, restored_names, stored_names
from ipi_petsc.model.space import StateSpace
from ipi_petsc.runtime.archive import archive_facts, damage_reported, read_npz, write_archive
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.notebook import html_table
from ipi_petsc.solver.matching import matched
from ipi_petsc.solver.runner_up import runners_up

_SHOWN_STATES = 10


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
    _comm: Communicator = field(default_factory=Communicator)
    _is_whole: bool = True
    criterion: str = "total"
    horizon: int | None = None
    gain: np.ndarray | None = None  # for the average, of each state; ``value`` is then a bias
    gain_bounds: np.ndarray | None = None  # (2, states): below and above
    stage_values: np.ndarray | None = None  # (horizon + 1, states)
    stage_policies: np.ndarray | None = None  # (horizon, states)
    target: np.ndarray | None = None  # a mask
    state_space: StateSpace | None = None
    _model: Callable[[], MDP | None] | None = None  # weak, so that a list of solutions does not hold their models
    avoid: np.ndarray | None = None  # a mask, without the states of the target

    # The analysis layer lies above this one, and fills this in when the package is imported.
    _plot: ClassVar[Callable[..., Any]]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def inner_iterations(self) -> int:
        return sum(record.inner_iterations for record in self.history)

    def labelled_policy(self) -> dict[Any, Any]:
        """State to action, by label where the model has labels."""
        pairs = zip(self.states, self.policy.tolist(), strict=True)
        return {label_of(self.state_labels, state): label_of(self.action_labels, action) for state, action in pairs}

    def columns(self, with_axes: bool = True) -> dict[str, np.ndarray]:
        """The result table: state, a column for each axis, action, value and, for the average, gain."""
        columns = named_columns(self, np.arange(self.states.start, self.states.stop), self.policy, with_axes)
        return columns | {"value": self.value} | ({} if self.gain is None else {"gain": self.gain})

    def to_frame(self, runner_up: bool = False, mdp: MDP | None = None) -> Any:
        """A pandas table with a row for each state: its axes, action and value. The index has the states' labels.

        ``runner_up`` adds the second best action, and the ``loss`` from taking it once. That is collective and needs
        the model: give ``mdp`` if the solution was loaded, or if nothing else holds its model any more.
        """
        import pandas as pd

        columns = self.columns() | (self.runner_up_columns(mdp) if runner_up else {})
        index = pd.Index(columns.pop("state"), name="state", tupleize_cols=False)
        return pd.DataFrame(columns, index=index).infer_objects()

    def runner_up_columns(self, mdp: MDP | None = None) -> dict[str, np.ndarray]:
        """Collective."""
        if (mdp := mdp or (self._model() if self._model else None)) is None:
            raise OptionError("the runner-up needs the model, which this solution does not hold: give mdp=")
        with mdp.comm.failing_together():
            solution, order = matched(self, mdp.spec)
        actions, loss = runners_up(mdp, solution)
        if self._is_whole:
            actions, loss = mdp.comm.concatenate(actions), mdp.comm.concatenate(loss)
        if order is not None:  # back to this solution's own order; the state for "ended" is last in both
            places = np.append(np.argsort(order), np.arange(len(order), len(self.value)))
            actions, loss = actions[places], loss[places]
        went_by_position = mdp.action_labels is None and len(self.action_labels or ()) == mdp.n_actions
        labels = self.action_labels if went_by_position else mdp.action_labels
        return {"runner_up": labels_at(labels, actions), "loss": loss}

    def plot(self, path: FilePath | None = None, **at: Any) -> Any:
        """A matplotlib figure of the value and the policy, also written to ``path`` if there is one.

        One axis gives curves, two give heat maps, and more give slices. ``at`` fixes axes, as in ``plot(income=1.0)``.
        """
        return type(self)._plot(self if self._is_whole else self.gathered(), path, at=at)

    def stats(self) -> dict[str, Any]:
        """Everything but the arrays and the labels, as plain data."""
        scalars = {name: getattr(self, name) for name in (*_SCALARS, "iterations", "inner_iterations")}
        return scalars | {"history": [dataclasses.asdict(record) for record in self.history]}

    def gathered(self) -> "Solution":
        """A solution over all states that belongs to this rank alone. Collective."""
        arrays: dict[str, Any] = self._arrays()
        if not self._is_whole:
            n = int(self._comm.sum(len(self.value))[0])
            arrays = {
                name: self._comm.concatenate(part.T.ravel()).reshape(n, *part.shape[:-1]).T
                for name, part in arrays.items()
            }
        return dataclasses.replace(
            self, **arrays, states=range(len(arrays["value"])), _comm=Communicator(), _is_whole=True
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}

    def save(self, path: FilePath) -> None:
        """Write a versioned .npz, with all states, for ``load_solution``. Collective."""
        whole = self.gathered()
        with self._comm.failing_together():
            if not str(path).lower().endswith(".npz"):
                raise OutputError(f"cannot write {path}: a solution is saved as .npz; for a table use write_policy")
            if self._comm.rank == 0:
                names, axes = stored_names(self)
                write_archive(path, "solution", self.stats() | names, whole._arrays() | axes)

    def __repr__(self) -> str:
        return (
            f"<Solution: {self.status} after {self.iterations} steps of {self.method}, "
            f"error at most {self.error_bound:.1e}>"
        )

    def _repr_html_(self) -> str:
        facts = [
            ("outcome", self.reason),
            ("error", f"at most {self.error_bound:.1e}"),
            ("work", f"{self.iterations:,} steps of {self.method} in {self.seconds:.3g} s"),
        ]
        columns = {name: cells[:_SHOWN_STATES].tolist() for name, cells in self.columns().items()}
        rows = [*zip(*columns.values(), strict=True)]
        if len(self.states) > _SHOWN_STATES:
            rows.append((f"{len(self.states) - _SHOWN_STATES:,} more",))
        return html_table(facts, ("Solution", "")) + html_table(rows, list(columns))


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
_ARRAYS = ("value", "policy", "gain", "gain_bounds", "stage_values", "stage_policies", "target", "avoid")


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
            **{name: facts[name] for name in _SCALARS if name in facts} | others | restored_names(facts, arrays),
        )
