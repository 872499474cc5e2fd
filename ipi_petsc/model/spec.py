"""What is known of a model apart from its rows."""

import copy
import itertools
import numbers
import zlib
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import DeadEnd, FormatError, ModelError, OptionError, RowError
from ipi_petsc.model.discounts import discount_fields, missing_discount
from ipi_petsc.model.spaces.labels import Labels, Objects, checked_labels, label_of
from ipi_petsc.model.spaces.space import StateSpace, point_maker, widened

ENDED = "ended"
MOST_STATES = int(np.iinfo(np.int32).max) - 1


class CallbackForm(NamedTuple):
    """What kind of function gave a model its payoffs, and so may give it new ones."""

    is_scalar: bool = False
    takes_points: bool = False
    takes_labels: bool = False
    shocks: Any = None
    # Earlier releases gave every function for new payoffs arrays of numbers, whatever the model was built with.
    numbers_come_first: bool = True
    own_function: str = ""  # the origin of the model's own, which is of the model's kind for sure


class Stage(NamedTuple):
    """One of a model's stages."""

    axis: StateSpace  # of the one axis that has a point for each
    number: int

    @property
    def name(self) -> str:
        return next(iter(self.axis))

    @property
    def point(self) -> Any:
        return widened(self.axis[self.name][self.number : self.number + 1])[0]

    def __str__(self) -> str:
        is_plain = self.name == "stage" and self.point == self.number
        return f"stage {self.number}" + ("" if is_plain else f" ({self.axis.describe(self.number)})")


@dataclass(frozen=True)
class Spec:
    """The same on every rank."""

    n_states: int
    n_actions: int
    # None is taken too, and kept as 1 with ``has_discount`` false. An array moves to ``discounts``, and leaves its
    # greatest entry here. In continuous time it is the factor for a unit of time.
    discount: float
    maximize: bool = False
    state_labels: Labels | None = None
    action_labels: Labels | None = None
    state_sets: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False)  # sorted indices, by name
    substochastic: bool = field(default=False, compare=False)  # rows may lack the chance that the episode ends
    has_discount: bool = field(default=True, compare=False)
    has_payoffs: bool = field(default=True, compare=False)  # False for a model checker's file without rewards
    state_space: StateSpace | None = field(default=None, compare=False)  # of all states but that for "ended"
    can_end: bool = field(default=False, compare=False)  # the last state stands for "the episode has ended"
    marks_unavailable: bool = field(default=False, compare=False)  # by its payoffs, rather than by listing the others
    payoffs_to_choose: str | None = field(default=None, compare=False)  # the error for what needs payoffs, if any does
    action_space: StateSpace | None = field(default=None, compare=False)
    callback_form: CallbackForm = field(default=CallbackForm(), compare=False)
    axis_ends: Any = field(default=None, compare=False)  # if next states are interpolated; see ``axis_ends.py``
    discounts: np.ndarray | None = field(default=None, compare=False)
    continuous_time: bool = False
    discount_rate: float | None = None
    uniform_rate: float = field(default=0.0, compare=False)  # once the rates are uniformised; see ``rates.py``
    stands_for_rates: bool = field(
        default=False, compare=False
    )  # it is the discrete equivalent of one in continuous time
    structure: str = field(default="", compare=False)  # what ``from_shocks`` has found, in words for the user
    is_from_mesh: bool = field(default=False, compare=False)  # its functions may have been called on open meshes
    barring: Any = field(default=None, compare=False)  # if it is not stored; see ``barring.py``
    has_dead_ends: bool = field(default=False, compare=False)  # it may have; see ``dead_ends.py``
    stage: Stage | None = field(default=None, compare=False)  # if it is one of several
    # If its states are those of all stages, one stage after another: their axis, and the spec of any one.
    all_stages: "tuple[StateSpace, Spec] | None" = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name, checked in (
            ("n_states", checked_count(self.n_states, "states")),
            ("n_actions", checked_count(self.n_actions, "actions")),
            ("state_labels", checked_labels(self.state_labels, self.n_states, "state")),
            ("action_labels", checked_labels(self.action_labels, self.n_actions, "action")),
        ):
            object.__setattr__(self, name, checked)
        object.__setattr__(self, "state_space", StateSpace.of(self.state_space))
        object.__setattr__(self, "action_space", StateSpace.of(self.action_space, "action"))
        vars(self).update(self._discount_fields(self.discount, self.discount_rate))
        self._check_axes()

    def _discount_fields(self, discount: Any, rate: Any) -> dict[str, Any]:
        fields = discount_fields(discount, rate, self.continuous_time)
        n = self.n_live_states
        m = self.n_actions
        shapes = [(1, m), *((rows, *columns) for rows in (n, self.n_states) for columns in ((), (1,), (m,)))]
        if (table := fields["discounts"]) is not None and table.shape not in shapes:
            raise ModelError(
                f"discount has shape {table.shape}: expected one number, {(n,)} for one per state, "
                f"or {(n, m)} for one per pair"
            )
        return fields

    def _check_axes(self) -> None:
        space, choices = self.state_space, self.action_space
        if space and space.size not in (self.n_states, self.n_live_states):
            raise ModelError(
                f"the axes of state_space, {space}, make {space.size:,} states, "
                f"but the model has {self.n_live_states:,}"
            )
        if choices and choices.size != self.n_actions:
            raise ModelError(
                f"the axes of action_space, {choices}, make {choices.size:,} actions, "
                f"but the model has {self.n_actions:,}"
            )
        for name in choices or ():
            if name in (space or ()):
                raise ModelError(f"state_space and action_space both have an axis {name!r}; a table needs two names")

    @property
    def payoff(self) -> str:
        return "reward" if self.maximize else "cost"

    @property
    def unavailable(self) -> float:
        """The cost or reward that marks an action as unavailable."""
        return -np.inf if self.maximize else np.inf

    @property
    def n_live_states(self) -> int:
        """All but the state for "ended". Users may leave that one out of whatever has an entry for each state."""
        return self.n_states - self.can_end

    @property
    def of_one_stage(self) -> "Spec":
        """Its states are those that a pair can lead to."""
        return self.all_stages[1] if self.all_stages else self

    @property
    def end_state(self) -> int | None:
        return self.n_states - 1 if self.can_end else None

    @property
    def has_one_factor(self) -> bool:
        """Whether it is in discrete time with one discount factor, which is all that the solver knows."""
        return not self.continuous_time and self.discounts is None

    @property
    def given_discount(self) -> float | None:
        """If it is one number."""
        return self.discount if self.has_discount and self.has_one_factor else None

    def time_keywords(self) -> dict[str, Any]:
        """Those of a constructor that say how time passes and is discounted."""
        if self.continuous_time:
            return {"continuous_time": True, "discount_rate": self.discount_rate}
        return {"discount": self.given_discount if self.discounts is None else self.discounts}

    def discount_key(self) -> str:
        """Equal for models that discount alike."""
        if self.discounts is not None:
            return f"{self.discounts.shape} {zlib.crc32(self.discounts.tobytes()):08x}"
        return f"rate {self.discount_rate!r}" if self.continuous_time else repr(self.given_discount)

    def describe_discount(self) -> str:
        if self.discounts is not None:
            return f"discounts from {self.discounts.min():.6g} to {self.discount:.6g}"
        if not self.has_discount:
            return "no discount given"
        return f"discount rate {self.discount_rate}" if self.continuous_time else f"discount {self.discount}"

    def with_discount(self, discount: Any, rate: Any = None) -> "Spec":
        spec = self.changed(**self._discount_fields(discount, rate))
        spec.require_discount()
        return spec

    def require_discount(self) -> None:
        if not self.has_discount:
            raise missing_discount(self.continuous_time)

    def require_payoffs(self) -> None:
        if self.payoffs_to_choose:
            raise FormatError(self.payoffs_to_choose)

    def shown_payoffs(self, payoffs: np.ndarray) -> np.ndarray:
        """The zeros that stand in for payoffs not yet chosen must not pass for the user's."""
        return np.full(payoffs.shape, np.nan) if self.payoffs_to_choose else payoffs

    def changed(self, **checked: Any) -> "Spec":
        """``dataclasses.replace`` without checking every label again."""
        twin = copy.copy(self)
        vars(twin).update(checked)
        return twin

    def with_end(self) -> "Spec":
        labels = self.state_labels
        if isinstance(labels, range):
            labels = range(labels.start, labels.stop + labels.step, labels.step)
        elif labels is not None:
            labels = (Objects if isinstance(labels, Objects) else tuple)((*labels, _name_of_end(set(labels))))
        sets = {**self.state_sets, _name_of_end(self.state_sets): np.array([self.n_states])}
        return self.changed(n_states=self.n_states + 1, state_labels=labels, state_sets=sets, can_end=True)

    def in_discrete_time(self, discount: float) -> "Spec":
        """That of an equivalent model with this one discount factor."""
        time = {"continuous_time": False, "uniform_rate": 0.0, "stands_for_rates": self.continuous_time}
        return self.changed(**discount_fields(discount, None, False), **time)

    def with_hidden_end(self) -> "Spec":
        """For ending by the discount. The model's own end will not do, since a question may ask to avoid that."""
        spec = self.with_end().changed(substochastic=False)
        return spec.changed(state_space=None) if self.can_end else spec  # the axes leave out only one state

    def over(self, stages: StateSpace | None) -> "Spec":
        """With a copy of the states for each of these stages, if there are any."""
        if stages is None:
            return self
        n_states = checked_count(self.n_states * stages.size, "states of all stages")
        return self.changed(n_states=n_states, state_labels=None, state_sets={}, all_stages=(stages, self))

    def with_stage_axis(self, stages: StateSpace | None) -> "Spec":
        """``over`` these stages, as the first of the states' axes. Functions are called through such a spec."""
        if stages is None:
            return self
        assert self.state_space is not None
        return self.over(stages).changed(state_space=StateSpace({**stages, **self.state_space}))

    def state_point_maker(self) -> Callable[..., Any]:
        """What hands a callback the coordinates on the axes of ``state_space``. A stage is the point's last field."""
        assert self.state_space is not None
        axes = list(self.state_space)
        if self.all_stages:
            maker = point_maker("State", [*axes[1:], axes[0]])
            return lambda stage, *others: maker(*others, stage)
        if self.stage is None:
            return self.state_space.point_maker()
        maker, point = point_maker("State", [*axes, self.stage.name]), self.stage.point
        return lambda *fields: maker(*fields, np.full(np.shape(fields[0]), point)[()])

    def state_name(self, state: int) -> str:
        if self.all_stages and state < self.all_stages[0].size * self.of_one_stage.n_states:
            number, state = divmod(int(state), self.of_one_stage.n_states)
            return self.of_one_stage.changed(stage=Stage(self.all_stages[0], number)).state_name(state)
        name = _name_of("state", state, self.state_labels, self.state_space)
        return f"{self.stage}, {name}" if self.stage else name

    def action_name(self, action: int) -> str:
        return _name_of("action", action, self.action_labels, self.action_space)

    def row_error(self, state: int, action: int, complaint: str, shock: str = "") -> RowError:
        place = f"{self.state_name(state)}, {self.action_name(action)}" + f", shock {shock}" * bool(shock)
        error = RowError(f"{place}: {complaint}")
        error.pair = (int(state), int(action))
        return error

    def idle_error(self, state: int) -> ModelError:
        return DeadEnd(
            f"{self.state_name(state)} has no available action; "
            f"for a terminal state, give it an action that stays there at {self.payoff} 0"
        )


def _name_of(kind: str, number: int, labels: Labels | None, space: StateSpace | None) -> str:
    if space and labels is None and 0 <= number < space.size:
        return f"{kind} {number} ({space.describe(number)})"
    return f"{kind} {label_of(labels, number)!r}"


def _name_of_end(taken: Container[Any]) -> str:
    return next(name for i in itertools.count() if (name := ENDED + "_" * i) not in taken)


def is_end_named(state_sets: Mapping[str, np.ndarray], n_states: int) -> bool:
    """For our older files, which marked the end only by the name of its set."""
    return ENDED in state_sets and state_sets[ENDED].tolist() == [n_states - 1]


def checked_stage_number(stage: Any, count: int, axis: StateSpace | None = None) -> int:
    """A negative one counts from the end. A name is the first stage that has it on the stages' ``axis``."""
    for name, points in (axis or {}).items():
        if isinstance(stage, str) and points.dtype.kind == "U":
            if stage not in (names := points[:count].tolist()):
                raise OptionError(f"no stage has {name}={stage!r}: they are {names!r:.80}")
            return names.index(stage)
    if isinstance(stage, bool) or not isinstance(stage, numbers.Integral) or not -count <= int(stage) < count:
        raise OptionError(f"stage must be a whole number below the horizon of {count:,}, not {stage!r}")
    return int(stage) % count


def checked_count(count: Any, what: str) -> int:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ModelError(f"the number of {what} must be a whole number of at least 1, not {count!r}")
    if int(count) > MOST_STATES:
        raise ModelError(f"{count:,} {what} are more than a 32-bit index holds ({MOST_STATES:,})")
    return int(count)
