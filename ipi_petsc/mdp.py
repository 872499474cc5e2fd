"""``MDP``, the class by which users make and hold a model. The work is done in ``model/``.

Notation: n states, m actions, transition probabilities P, stage costs g, discount factor γ. The Bellman operator is
(TV)(s) = min over a of g(s, a) + γ Σ P(s, a, s') V(s'), and the optimal value V* is its fixed point.
"""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np

from ipi_petsc.compat.calling_convention import guessed_coordinates
from ipi_petsc.compat.old_members import is_released_member, released_member
from ipi_petsc.compat.old_pickles import OLD_MODEL, migrated, with_old_model_set_aside
from ipi_petsc.constructors import Constructors
from ipi_petsc.errors import DeadEnd, ModelError, OptionError
from ipi_petsc.formats.save import write_model
from ipi_petsc.model.assembly.discount_function import with_any_discount
from ipi_petsc.model.assembly.on_demand import admitting_dead_ends
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.constructors.arrays import PairArrays, from_arrays
from ipi_petsc.model.derived.repricing import with_new_payoffs
from ipi_petsc.model.description import Description, chosen_payoffs
from ipi_petsc.model.model import Model
from ipi_petsc.model.spaces.labels import Labels
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import checked_stage_number
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.model.storage.summary import count_available, describe_pairs
from ipi_petsc.runtime.communicator import communicator_of
from ipi_petsc.runtime.files import FilePath
from ipi_petsc.runtime.memory import size_text
from ipi_petsc.runtime.notebook import html_table

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_LOOKS_LIKE_DATA = frozenset([
    "P", "Q", "R", "T", "c", "g", "r", "cost", "costs", "reward", "rewards", "payoffs", "transitions", "gamma", "beta",
    "discount_factor", "mode", "horizon", "target", "terminal", "normalize", "substochastic",
    "continuous_time", "discount_rate",
])  # fmt: skip


def meeting_dead_ends(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For a function of an ``MDP``. One that is not stored shows a dead end only in a pass, which then starts again."""

    @functools.wraps(function)
    def again_if_met(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except DeadEnd:
            mdp: Any = arguments[0] if arguments else keywords["mdp"]
            if not mdp._admit_dead_ends():
                raise
        return function(*arguments, **keywords)

    return again_if_met


class MDP(Constructors):
    """A Markov decision process, checked once and never changed.

    Under MPI every constructor and method is collective. Each rank passes the whole model, and keeps its share.

    Parameters
    ----------
    P : array_like, sparse matrix, list or dict of matrices
        The transition probabilities: a matrix (n*m, n) with row ``s*m + a``, a list of m matrices (n, n), or a 3-D
        array. pandas objects are aligned by their labels, and the keys of a dict name the actions.
    costs, rewards : array_like
        One of the two; costs are minimised and rewards maximised. They come per pair (n, m), per state (n,), or per
        transition (shaped like ``P``). A cost of +inf, or a reward of -inf, marks an action as unavailable.
        A state that is left with none is worth that infinity.
    discount : float, array_like or callable, optional
        γ: one number, one for each state (n,) or each pair (n, m), or a function of (state, action), which gets points
        where there are axes. It may be left out where it is not used, as for a target, a horizon or the average. Above
        1 it needs a horizon, or else discounts that multiply to 0 under every policy.
    action_axis : {0, 1, 2}, optional
        The axis of the actions in a 3-D ``P``. It is needed only if the shape has several readings.
    state_labels, action_labels : sequence, optional
        A name for each.
    state_space, action_space : dict, optional
        From the name of each axis to its points. The states, or the actions, are their product, with the last axis
        running fastest.
    normalize : bool
        Divide each row by its sum, however far that is from 1.
    substochastic : bool
        What a row lacks of 1 is the chance that the episode ends. One more state, the last, then stands for "ended".
    continuous_time : bool
        The transitions are rates, with or without a generator's diagonal, and the payoffs are for a unit of time.
    discount_rate : float, optional
        In continuous time, in place of ``discount``: what is paid at time t counts exp(-discount_rate * t).
    comm : communicator, optional
        The ranks that hold the model; by default all.
    local : bool
        Each rank passes only its own run of states, in the order of the ranks.
    copy : bool
        False lends the model a CSR matrix to use as it is. It must not be changed afterwards.

    Raises
    ------
    ModelError
        If the arrays do not describe an MDP. The message names the state and the action.

    Examples
    --------
    A machine is good or worn. Action 0 runs it, and action 1 repairs it.

    >>> run, repair = [[0.8, 0.2], [0.0, 1.0]], [[1.0, 0.0], [1.0, 0.0]]
    >>> mdp = ipi.MDP([np.array(run), np.array(repair)], costs=[[0, 5], [2, 5]], discount=0.9)
    >>> mdp
    <MDP: 2 states, 2 actions, discount 0.9, minimising costs>
    >>> ipi.solve(mdp).policy
    array([0, 1])
    """

    def __init__(
        self,
        P: Any,
        costs: Any = None,
        discount: Any = None,
        *,
        rewards: Any = None,
        action_axis: int | None = None,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        comm: Any = None,
        local: bool = False,
        copy: bool = True,
    ) -> None:
        payoffs = chosen_payoffs(costs, rewards)
        given = Description(
            maximize=rewards is not None,
            discount=discount,
            discount_rate=discount_rate,
            continuous_time=continuous_time,
            substochastic=substochastic,
            state_labels=state_labels,
            action_labels=action_labels,
            state_space=StateSpace.of(state_space),
            action_space=StateSpace.of(action_space, "action"),
        )
        rules = Rules(normalize, copy)
        model = from_arrays(P, payoffs, given, communicator_of(comm), action_axis, rules, local)
        self._model = with_any_discount(model, discount) if callable(discount) else model

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LOOKS_LIKE_DATA:
            raise AttributeError(f"a model does not change, so {name} cannot be set: make a new one")
        super().__setattr__(name, value)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(with_old_model_set_aside(fields))

    if not TYPE_CHECKING:  # which would then accept any name

        def __getattr__(self, name: str) -> Any:
            if name == "_model" and OLD_MODEL in vars(self):
                self._model = migrated(vars(self)[OLD_MODEL])
                del vars(self)[OLD_MODEL]
            return released_member(self._model, name) if is_released_member(name) else super().__getattribute__(name)

    def with_discount(self, discount: Any = None, *, discount_rate: float | None = None) -> "MDP":
        """The same model with another discount. The two share their storage.

        Parameters
        ----------
        discount, discount_rate
            One of the two, as for `MDP`.

        Returns
        -------
        MDP

        Examples
        --------
        >>> ipi.gallery.forest().with_discount(0.5).discount
        0.5
        """
        if self._stages:
            return mdp_of(self._stages.with_discount(discount, discount_rate), type(self))
        return mdp_of(with_any_discount(self._model, discount, discount_rate), type(self))

    def with_costs(
        self, costs: Any, *, monotone: str | bool | Mapping[str, str] | None = None, coordinates: bool | None = None
    ) -> "MDP":
        """The same transitions, shared and not checked again, with other costs to minimise.

        Parameters
        ----------
        costs : array_like or callable
            For each pair (n, m), for each state (n,), in the order of `to_pairs`, or a function of the kind that the
            model was built with. They cannot make an action available: an array that would is refused, and a function
            draws a warning.
        monotone : str, bool or dict, optional
            As for `from_function`. A promise that was made for the old costs does not pass to the new ones.
        coordinates : bool, optional
            True hands the function points, or the objects of `from_reachable`, and False arrays of numbers. It settles
            a doubt, of which a warning tells, and serves for a model that was loaded.

        Returns
        -------
        MDP

        Examples
        --------
        >>> mdp = ipi.gallery.forest().with_costs(lambda age, cut: age + cut)
        >>> ipi.solve(mdp).policy
        array([0, 1, 1])
        """
        return self._with_payoffs(costs, False, monotone, coordinates)

    def with_rewards(
        self, rewards: Any, *, monotone: str | bool | Mapping[str, str] | None = None, coordinates: bool | None = None
    ) -> "MDP":
        """The same transitions, with other rewards to maximise.

        Parameters
        ----------
        rewards : array_like or callable
            In any form that `with_costs` takes.
        monotone, coordinates
            As for `with_costs`.

        Returns
        -------
        MDP

        Examples
        --------
        >>> ipi.solve(ipi.gallery.forest().with_rewards([[0, 1], [0, 1], [0, 1]])).value.round(6).tolist()
        [10.0, 10.0, 10.0]
        """
        return self._with_payoffs(rewards, True, monotone, coordinates)

    def _with_payoffs(self, payoffs: Any, maximize: bool, monotone: Any, coordinates: bool | None) -> "MDP":
        coordinates = guessed_coordinates(self._model, payoffs, maximize, coordinates)
        repriced: Model | Stages
        if self._stages:
            repriced = self._stages.with_new_payoffs(payoffs, maximize, coordinates)
        else:
            repriced = with_new_payoffs(self._model, payoffs, maximize, coordinates)
        return mdp_of(repriced.with_monotone_search(monotone), type(self))

    def stage(self, number: int | str) -> "MDP":
        """One stage of a model that has several, as a model of its own.

        Parameters
        ----------
        number : int or str
            The first is 0, and the last is -1. A stage that has a name may go by that.

        Returns
        -------
        MDP

        Examples
        --------
        >>> ipi.MDP.from_stages([ipi.gallery.forest(), ipi.gallery.forest(discount=0.5)]).stage(-1).discount
        0.5
        """
        if self._stages is None:
            raise OptionError("stage needs a model that has stages")
        number = checked_stage_number(number, len(self._stages), self._stages.axis)
        return mdp_of(self._stages.model(number), type(self))

    def _admit_dead_ends(self) -> bool:
        """Return whether that has changed anything."""
        before = self._model
        if self._stages is None:
            self._model = admitting_dead_ends(before)
        elif self._stages.admit_dead_ends():
            self._model = self._stages.first
        return self._model is not before

    @meeting_dead_ends
    def to_pairs(self) -> PairArrays:
        """Copies of the model's arrays, with a row for each available pair.

        Returns
        -------
        tuple
            (states, actions, P, costs or rewards). Unpacked with ``**`` into `from_pairs`, it also passes on the
            discount, the sense and the names. In continuous time, P has the rates without a diagonal.

        Examples
        --------
        >>> states, actions, P, rewards = ipi.gallery.forest().to_pairs()
        >>> P.shape, rewards.tolist()
        ((6, 3), [0.0, 0.0, 0.0, 1.0, 4.0, 2.0])
        >>> ipi.MDP.from_pairs(**ipi.gallery.forest().to_pairs()).maximize
        True
        """
        model = model_of(self, "to_pairs")
        return PairArrays.of(model.spec, model.all_pairs().expanded())

    @meeting_dead_ends
    def save(self, path: FilePath, costs: FilePath | None = None) -> None:
        """Write the model to a file, which `load` reads.

        Parameters
        ----------
        path : str or path
            Its extension gives the format: .npz, which keeps everything; .umb; a table (.csv, .tsv); or PETSc binary
            (.bin).
        costs : str or path, optional
            The second file that PETSc binary needs.

        Examples
        --------
        >>> ipi.gallery.forest().save("forest.npz")
        >>> ipi.load("forest.npz")
        <MDP: 3 states, 2 actions, discount 0.9, maximising rewards>
        """
        write_model(self._stages or self._model, path, costs)

    @meeting_dead_ends
    def count(self) -> tuple[int, int]:
        """The size of the model, over all ranks. With ``store=False`` it takes a pass through the pairs.

        Of a model that has stages, it is that of the first.

        Returns
        -------
        pairs, transitions : int
            The available pairs, and the transition probabilities that are stored.

        Examples
        --------
        >>> ipi.gallery.forest().count()
        (6, 9)
        """
        model = self._model
        pairs, entries = model.comm.sum(count_available(model.pairs), model.pairs.size().entries)
        return int(pairs), int(entries)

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
        """The discount factor, or the array of them; None if it was left out, and in continuous time."""
        return self._model.spec.time_keywords().get("discount")

    @property
    def stages(self) -> StateSpace | None:
        """The axis that has a point for each stage, if the model has stages. Its other properties are the first's."""
        return self._stages.axis if self._stages else None

    @property
    def periodic(self) -> bool:
        """Whether the first stage follows the last."""
        return bool(self._stages and self._stages.periodic)

    @property
    def continuous_time(self) -> bool:
        """Whether the model has rates, and not steps."""
        return bool(self._model.spec.continuous_time)

    @property
    def discount_rate(self) -> float | None:
        """In continuous time, unless it was left out."""
        return self._model.spec.discount_rate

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
    def action_space(self) -> StateSpace | None:
        """As `state_space`, for the actions: ``coordinates(solution.policy)`` is what a policy does on each axis."""
        return self._model.spec.action_space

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
        return self._model.pairs.size().nbytes

    def __repr__(self) -> str:
        sense = "maximising rewards" if self.maximize else "minimising costs"
        discount = "continuous time, " * self.continuous_time + self._model.spec.describe_discount()
        if self._stages:
            discount = self._stages.describe()
        found = f"; {self._model.spec.structure}" * bool(self._model.spec.structure)
        return f"<MDP: {self.n_states:,} states, {self.n_actions:,} actions, {discount}, {sense}{found}>"

    def _repr_html_(self) -> str:
        spec, pairs = self._model.spec, self._model.pairs
        share = "" if self._model.comm.size == 1 else " on this rank"
        state_names = f": {spec.state_space}" if spec.state_space else _some(spec.state_labels)
        action_names = f": {spec.action_space}" if spec.action_space else _some(spec.action_labels)
        facts = {
            "states": f"{self.n_states:,}{state_names}",
            "actions": f"{self.n_actions:,}{action_names}",
            "stages": self._stages.describe() if self._stages else "",
            f"pairs{share}": describe_pairs(pairs),
            f"transitions{share}": f"{pairs.size().entries:,}",
            "structure": spec.structure,
            "aim": "maximise rewards" if self.maximize else "minimise costs",
            "time": "continuous" if spec.continuous_time else "",
            "discount": spec.describe_discount().removeprefix("discount ") if spec.has_discount else "not given",
            "sets of states": ", ".join(spec.state_sets),
            f"memory{share}": size_text(self.nbytes),
        }
        return html_table([fact for fact in facts.items() if fact[1] != ""], ("MDP", ""))


def _some(labels: Labels | None) -> str:
    return f": {', '.join(map(str, labels[:6]))}{', ...' * (len(labels) > 6)}" if labels else ""


def mdp_of(model: Model | Stages, kind: type[MDP] = MDP) -> MDP:
    return kind._holding(model)


def model_and_stages(mdp: MDP, caller: str = "this") -> tuple[Model, Stages | None]:
    """With stages, the model is the first."""
    if not isinstance(mdp, MDP):
        raise ModelError(f"{caller} takes an MDP, as made by MDP(P, costs=g, discount=...), not {type(mdp).__name__}")
    return mdp._model, mdp._stages


def model_of(mdp: MDP, caller: str = "this") -> Model:
    model, stages = model_and_stages(mdp, caller)
    if stages:
        raise OptionError(f"{caller} takes a model without stages: give it one of them, as mdp.stage(0)")
    return model
