"""The constructors of ``MDP`` but the one for arrays. The work is done in ``model/``."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

from ipi_petsc.errors import ModelError
from ipi_petsc.model.assembly.discount_function import with_any_discount
from ipi_petsc.model.assembly.pipeline import Assembly
from ipi_petsc.model.checks.memory_estimate import DO_NOT_STORE
from ipi_petsc.model.checks.row_sums import Rules
from ipi_petsc.model.constructors.arrays import from_pair_list
from ipi_petsc.model.constructors.from_shocks import from_shocks
from ipi_petsc.model.constructors.functions import from_functions
from ipi_petsc.model.constructors.gymnasium import from_episodes
from ipi_petsc.model.constructors.post_decision import from_post_decision
from ipi_petsc.model.constructors.reachable import MOST_EXPLORED, Callbacks, from_reachable
from ipi_petsc.model.description import Description, checked_periodic, checked_stages, chosen_payoffs
from ipi_petsc.model.model import Model
from ipi_petsc.model.search.promise import promise_of
from ipi_petsc.model.spaces.labels import Labels
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.stages.listed import ListedStages
from ipi_petsc.model.stages.stages import Stages
from ipi_petsc.runtime.communicator import communicator_of

SomeMDP = TypeVar("SomeMDP", bound="Constructors")


class Constructors:
    _model: Model  # with stages, the first
    _stages: Stages | None = None

    @classmethod
    def _holding(cls: type[SomeMDP], model: Model | Stages, discount: Any = None) -> SomeMDP:
        """``discount`` is the constructor's. If it is a function, the model has been made without it."""
        mdp = cls.__new__(cls)
        if isinstance(model, Stages):
            mdp._stages = model.with_discount(discount) if callable(discount) else model
            mdp._model = mdp._stages.first
        else:
            mdp._model = with_any_discount(model, discount) if callable(discount) else model
        return mdp

    @classmethod
    def from_stages(cls: type[SomeMDP], models: Iterable["Constructors"], periodic: bool = False) -> SomeMDP:
        """A model that has one of these for each stage, with its own transitions, payoffs and discount.

        Parameters
        ----------
        models : sequence of MDP
            They have the same states and actions, and are not copied. One may serve for many stages.
        periodic : bool
            The first stage follows the last, for ever. Otherwise the process ends after the last.

        Returns
        -------
        MDP

        Examples
        --------
        A forest burns more often in summer.

        >>> year = ipi.MDP.from_stages([ipi.gallery.forest(fire=fire) for fire in (0.0, 0.9)], periodic=True)
        >>> ipi.solve(year).stage_policies
        array([[0, 0, 0],
               [0, 1, 0]])
        """
        if not isinstance(models, Iterable) or isinstance(models, Mapping):
            raise ModelError(f"from_stages takes a sequence of models, not {type(models).__name__}")
        listed = list(models)
        for number, mdp in enumerate(listed):
            if not isinstance(mdp, Constructors) or mdp._stages is not None:
                raise ModelError(f"stage {number} must be an MDP that has no stages of its own, not {mdp!r:.80}")
        return cls._holding(ListedStages([mdp._model for mdp in listed], checked_periodic(periodic)))

    @classmethod
    def from_pairs(
        cls: type[SomeMDP],
        states: Any,
        actions: Any,
        P: Any,
        costs: Any = None,
        discount: Any = None,
        *,
        rewards: Any = None,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        comm: Any = None,
        copy: bool = True,
    ) -> SomeMDP:
        """A model from a list of its available pairs, which is QuantEcon's state-action form.

        Parameters
        ----------
        states, actions : array_like of int
            Pair i is (states[i], actions[i]). They may come in any order, and those not listed are unavailable.
        P : array_like or sparse matrix
            A row for each pair.
        costs, rewards : array_like
            One of the two: for each pair, for each state, or for each transition.
        discount, state_labels, action_labels, state_space, action_space, normalize, substochastic, comm, copy
            As for `MDP`.
        continuous_time, discount_rate
            As for `MDP`.

        Returns
        -------
        MDP

        Examples
        --------
        >>> P = [[0.5, 0.5], [0, 1], [0, 1]]
        >>> mdp = ipi.MDP.from_pairs([0, 0, 1], [0, 1, 0], P, rewards=[5, 10, -1], discount=0.95)
        >>> ipi.solve(mdp).value.round(3).tolist()
        [-8.571, -20.0]
        """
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
        model = from_pair_list(states, actions, P, payoffs, given, communicator_of(comm), Rules(normalize, copy))
        return cls._holding(model, discount)

    @classmethod
    def from_function(
        cls: type[SomeMDP],
        n_states: int | None,
        n_actions: int | None,
        transitions: Callable[..., Any],
        costs: Callable[..., Any] | None = None,
        discount: Any = None,
        *,
        rewards: Callable[..., Any] | None = None,
        vectorized: bool = False,
        coordinates: bool = False,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        store: bool = True,
        monotone: str | bool | Mapping[str, str] | None = None,
        stages: Mapping[str, Any] | None = None,
        periodic: bool = False,
        progress: bool | None = None,
        comm: Any = None,
    ) -> SomeMDP:
        """A model from functions of (state, action).

        Under MPI a rank calls them for its own states, and for a small sample that balances the ranks.

        Parameters
        ----------
        n_states, n_actions : int or None
            Both are numbered from 0. None takes the number from ``state_space`` or ``action_space``.
        transitions : callable
            ``transitions(s, a)`` returns (probabilities, next_states) or {next_state: probability}.
        costs, rewards : callable
            One of the two, which returns a number. Where that marks the action as unavailable, ``transitions`` is not
            called.
        vectorized : bool
            The functions take arrays, with an entry for each of a block of pairs. ``transitions`` then returns two
            arrays (pairs, k), padded with probability 0, or a matrix (pairs, n_states).
        coordinates : bool
            States are points of ``state_space`` in place of numbers: named tuples, or for one axis the bare point.
            So are the actions, if there is an ``action_space``.
        store : bool
            With False, no pair is stored: the functions are called in blocks whenever pairs are needed, and only the
            policy's are kept. They keep the variables that they read now, and a fault in one may show only in a solve.
        monotone : str, bool or dict, optional
            A promise that the best action's number never falls as this axis of ``state_space`` rises; True for the only
            axis, or for the state's number. ``{"wealth": "saved"}`` promises it of one axis of ``action_space``, for
            each value of the others. The greedy step then divides and conquers. One full search confirms the answer if
            that is cheap; otherwise a sample does, and the error bound rests on the promise.
        stages : dict, optional
            One axis with a point for each stage, such as ``{"age": range(60)}``. The state that the functions get has
            it as one more field, the last, and the next state has not. No stage is stored. It needs ``coordinates``.
        periodic : bool
            The first stage follows the last, for ever. Otherwise the process ends after the last.
        progress : bool, optional
            Whether to show how far the work is; by default only on a terminal or in a notebook.
        discount, state_labels, action_labels, state_space, action_space, normalize, substochastic, comm
            As for `MDP`.
        continuous_time, discount_rate
            As for `MDP`.

        Returns
        -------
        MDP

        Examples
        --------
        A walk on a line, on which action 1 pays to move left more often.

        >>> def moves(s, a):
        ...     left = 0.8 if a else 0.5
        ...     return [left, 1 - left], [max(s - 1, 0), min(s + 1, 4)]
        >>> mdp = ipi.MDP.from_function(5, 2, moves, costs=lambda s, a: s + 1.5 * a, discount=0.9)
        >>> ipi.solve(mdp).policy
        array([0, 1, 1, 1, 0])
        """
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
        given.stages = checked_stages(stages, periodic, given, has_points=coordinates)
        how = _assembly_of_functions(given, monotone, comm, normalize, store, progress, periodic)
        sizes = n_states, n_actions
        model = from_functions(sizes, transitions, payoffs, given, how, vectorized=vectorized, coordinates=coordinates)
        return cls._holding(model.with_monotone_search(monotone), discount)

    @classmethod
    def from_shocks(
        cls: type[SomeMDP],
        step: Callable[..., Any],
        shocks: Mapping[str, tuple[Any, Any]],
        costs: Callable[..., Any] | None = None,
        discount: Any = None,
        *,
        rewards: Callable[..., Any] | None = None,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        interpolate: bool = False,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        store: bool = True,
        monotone: str | bool | Mapping[str, str] | None = None,
        stages: Mapping[str, Any] | None = None,
        periodic: bool = False,
        progress: bool | None = None,
        comm: Any = None,
    ) -> SomeMDP:
        """A model from the next state and the payoff of each state, action and shock.

        The functions get three points, whose fields are arrays that broadcast against each other. A point is a named
        tuple or, with one axis, the bare array. If the shapes that they return show that parts of the state move
        independently, the model keeps one small matrix for each part, and its ``repr`` says so.

        Parameters
        ----------
        step : callable
            ``step(state, action, shock)`` returns the next point: a tuple or a dict by axis or, with one axis, the bare
            array. It need not work for an action that is unavailable, nor where the probability is 0.
        shocks : dict
            From the name of each to (values, probabilities). They are independent, and there may be none. The
            probabilities may be a function of (state, action), which returns a list with an entry for each value or
            an array with the values along its last axis. A dict or a Series goes by its labels, and may stand for both.
        costs, rewards : callable
            One of the two, a function of (state, action, shock), whose mean counts. A cost of +inf, or a reward of
            -inf, at any possible shock marks the action as unavailable.
        state_space, action_space : dict
            Both are needed: from the name of each axis to its points.
        interpolate : bool
            Share a next state that is off the grid among the corners around it, and hold it to the ends of the axes.
            Otherwise it is an error. A solve warns if its policy keeps being held at an end.
        store, monotone, stages, periodic, progress
            As for `from_function`.
        discount, state_labels, action_labels, normalize, substochastic, comm
            As for `MDP`.
        continuous_time, discount_rate
            As for `MDP`.

        Returns
        -------
        MDP

        Examples
        --------
        A shop with room for 4 pays 3 for a delivery, and 5 for each customer who finds nothing.

        >>> def step(stock, order, demand):
        ...     return np.maximum(stock + order - demand, 0)
        >>> def cost(stock, order, demand):
        ...     lost = np.maximum(demand - stock - order, 0)
        ...     return np.where(stock + order <= 4, 3 * (order > 0) + 5 * lost, np.inf)
        >>> shop = ipi.MDP.from_shocks(step, {"demand": ([0, 1, 2], [0.3, 0.4, 0.3])}, costs=cost, discount=0.9,
        ...                            state_space={"stock": range(5)}, action_space={"order": range(5)})
        >>> ipi.solve(shop).to_frame().order.tolist()
        [4, 3, 0, 0, 0]
        """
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
        given.stages = checked_stages(stages, periodic, given, has_points=True)
        how = _assembly_of_functions(given, monotone, comm, normalize, store, progress, periodic)
        model = from_shocks(step, shocks, payoffs, given, how, interpolate=interpolate)
        return cls._holding(model.with_monotone_search(monotone), discount)

    @classmethod
    def from_post_decision(
        cls: type[SomeMDP],
        after: Any,
        P: Any,
        costs: Any = None,
        discount: Any = None,
        *,
        rewards: Any = None,
        n_actions: int | None = None,
        coordinates: bool = False,
        state_labels: Labels | None = None,
        action_labels: Labels | None = None,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        store: bool = True,
        monotone: str | bool | Mapping[str, str] | None = None,
        stages: Mapping[str, Any] | None = None,
        periodic: bool = False,
        progress: bool | None = None,
        comm: Any = None,
    ) -> SomeMDP:
        """A model in which an action leads to a post-decision state, and chance then takes over.

        Each row of ``P`` is stored and read once, however many pairs lead to it.

        Parameters
        ----------
        after : array_like of int or callable
            Pair (s, a) moves by row ``after[s, a]`` of ``P``. It is an array (n, m), or a vectorised function as for
            `from_function`, and is not looked at where the action is unavailable. With chains by axis and
            ``coordinates``, the function returns a point of ``state_space``.
        P : array_like, sparse matrix, KroneckerProduct or dict
            A row for each post-decision state, and a column for each state. A product from `kron` stays as it is. A
            dict has a square matrix for some of the axes, by name: each moves by its own, and the others stay.
        costs, rewards : array_like or callable
            One of the two: an array (n, m), or a vectorised function.
        n_actions : int, optional
            Needed if ``after`` and the payoffs are both functions, and there is no ``action_space``.
        coordinates, store, monotone, stages, periodic, progress
            As for `from_function`.
        discount, state_labels, action_labels, state_space, action_space, normalize, substochastic, comm
            As for `MDP`.
        continuous_time, discount_rate
            As for `MDP`.

        Returns
        -------
        MDP

        Examples
        --------
        A shop orders up to a level, for a fixed charge of 3, and then sells a unit half of the time.

        >>> sales = [[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5]]
        >>> def cost(stock, level):
        ...     return np.where(level >= stock, 3 * (level > stock) + 5 * (level == 0) + 0.1 * level, np.inf)
        >>> mdp = ipi.MDP.from_post_decision(lambda stock, level: level, sales, cost, 0.9, n_actions=3)
        >>> ipi.solve(mdp).policy
        array([2, 1, 2])
        """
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
        given.stages = checked_stages(stages, periodic, given, has_points=coordinates)
        how = _assembly_of_functions(given, monotone, comm, normalize, store, progress, periodic)
        model = from_post_decision(after, P, payoffs, given, how, n_actions=n_actions, coordinates=coordinates)
        return cls._holding(model.with_monotone_search(monotone), discount)

    @classmethod
    def from_reachable(
        cls: type[SomeMDP],
        starts: Iterable[Hashable],
        actions: Callable[[Any], Iterable[Hashable]],
        transitions: Callable[[Any, Any], Any],
        costs: Callable[[Any, Any], float] | None = None,
        discount: Any = None,
        *,
        rewards: Callable[[Any, Any], float] | None = None,
        max_states: int = MOST_EXPLORED,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        normalize: bool = False,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        store: bool = True,
        progress: bool | None = None,
        comm: Any = None,
    ) -> SomeMDP:
        """A model of the states that can be reached from some. States and actions are any hashable objects.

        The objects become the labels, and the starts become ``state_sets["init"]``.

        Parameters
        ----------
        starts : list
            The states to explore from.
        actions : callable
            ``actions(s)`` lists those of a state.
        transitions : callable
            ``transitions(s, a)`` returns {next_state: probability}.
        costs, rewards : callable
            One of the two, a function of (state, action).
        max_states : int
            The search gives up beyond so many.
        state_space, action_space : dict, optional
            Axes, if the states or the actions are tuples of their points.
        store, progress
            As for `from_function`.
        discount, normalize, substochastic, comm
            As for `MDP`.
        continuous_time, discount_rate
            As for `MDP`.

        Returns
        -------
        MDP

        Examples
        --------
        >>> def bets(coins):
        ...     return range(1, min(coins, 4 - coins) + 1) or [0]
        >>> def outcome(coins, bet):
        ...     return {coins + bet: 0.4, coins - bet: 0.6} if bet else {coins: 1}
        >>> mdp = ipi.MDP.from_reachable([1], bets, outcome, costs=lambda coins, bet: 0)
        >>> ipi.solve(mdp, criterion="max_reach", target=[4]).value.round(2).tolist()
        [0.0, 0.16, 0.4, 0.64, 1.0]
        """
        callbacks = Callbacks(actions, transitions, chosen_payoffs(costs, rewards))
        given = Description(
            maximize=rewards is not None,
            discount=discount,
            discount_rate=discount_rate,
            continuous_time=continuous_time,
            substochastic=substochastic,
            state_space=StateSpace.of(state_space),
            action_space=StateSpace.of(action_space, "action"),
        )
        how = Assembly(communicator_of(comm), Rules(normalize), store, progress, DO_NOT_STORE)
        return cls._holding(from_reachable(starts, callbacks, given, how, max_states), discount)

    @classmethod
    def from_gymnasium(
        cls: type[SomeMDP],
        env: Any,
        discount: Any = None,
        *,
        state_space: Mapping[str, Any] | None = None,
        action_space: Mapping[str, Any] | None = None,
        substochastic: bool = False,
        continuous_time: bool = False,
        discount_rate: float | None = None,
        comm: Any = None,
    ) -> SomeMDP:
        """A model from one of Gymnasium's toy-text environments. Its rewards are maximised.

        The states keep their numbers. If episodes can end, one more state, the last, stands for "ended".

        Parameters
        ----------
        env : gymnasium.Env or dict
            The environment, or its table ``P``. The outermost ``P`` is used, and a wrapper outside it that may change
            the process draws a warning.
        discount, state_space, action_space, substochastic, comm
            As for `MDP`.
        continuous_time, discount_rate
            They are refused, since an environment moves in steps.

        Returns
        -------
        MDP

        Examples
        --------
        >>> import gymnasium
        >>> ipi.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 0.99)
        <MDP: 17 states, 4 actions, discount 0.99, maximising rewards>
        """
        given = Description(
            maximize=True,
            discount=discount,
            discount_rate=discount_rate,
            continuous_time=continuous_time,
            substochastic=substochastic,
            state_space=StateSpace.of(state_space),
            action_space=StateSpace.of(action_space, "action"),
        )
        return cls._holding(from_episodes(env, given, Assembly(communicator_of(comm))), discount)


def _assembly_of_functions(
    given: Description, monotone: Any, comm: Any, normalize: bool, store: bool, progress: bool | None, periodic: bool
) -> Assembly:
    """Stages are never stored."""
    promise_of(monotone, given.state_space, given.action_space)  # so that a mistake shows before the build
    is_stored = store if given.stages is None else False
    return Assembly(communicator_of(comm), Rules(normalize), is_stored, progress, DO_NOT_STORE, bool(periodic))
