"""What every constructor is told about a model, besides its transitions and its payoffs."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_petsc.errors import ModelError
from ipi_petsc.model.spaces.labels import Labels
from ipi_petsc.model.spaces.space import StateSpace
from ipi_petsc.model.spec import Spec


@dataclass(kw_only=True)
class Description:
    """The fields are the constructors' keywords, as ``MDP`` documents them. ``spec`` checks them."""

    maximize: bool
    discount: Any = None
    discount_rate: float | None = None
    continuous_time: bool = False
    substochastic: bool = False
    state_labels: Labels | None = None
    action_labels: Labels | None = None
    state_space: StateSpace | None = None
    action_space: StateSpace | None = None
    stages: StateSpace | None = None

    @property
    def payoffs_name(self) -> str:
        return "rewards" if self.maximize else "costs"

    @property
    def n_named_actions(self) -> int | None:
        """As many as the axes or the labels say."""
        if self.action_space:
            return self.action_space.size
        return len(self.action_labels) if isinstance(self.action_labels, Sized) else None

    def spec(self, n_states: Any, n_actions: Any, **more: Any) -> Spec:
        """``more`` has further fields of ``Spec``, or other values for these."""
        fields: dict[str, Any] = vars(self) | {"substochastic": bool(self.substochastic)} | more
        del fields["stages"]
        if callable(self.discount):  # which is called once the model has its states and actions
            fields["discount"] = None
        return Spec(n_states, n_actions, **fields)


def chosen_payoffs(costs: Any, rewards: Any) -> Any:
    """Whichever of the two was given."""
    if costs is None and rewards is None:
        raise ModelError("the model has no payoffs: give costs (to minimise) or rewards (to maximise)")
    if costs is not None and rewards is not None:
        raise ModelError("give either costs (to minimise) or rewards (to maximise), and not both")
    return costs if rewards is None else rewards


def checked_periodic(periodic: Any) -> bool:
    if not isinstance(periodic, bool | np.bool_):
        raise ModelError(f"periodic must be True or False, not {periodic!r:.60}")
    return bool(periodic)


def checked_stages(stages: Any, periodic: Any, given: Description, has_points: bool) -> StateSpace | None:
    """The axis that the keyword ``stages`` names."""
    if checked_periodic(periodic) and stages is None:
        raise ModelError("periodic=True needs stages, which it repeats")
    if stages is None:
        return None
    if not isinstance(stages, Mapping) or len(stages) != 1:
        raise ModelError(f'stages must name one axis and its points, as in {{"age": range(60)}}, not {stages!r:.60}')
    if not has_points or given.state_space is None:
        raise ModelError("stages needs functions that get points: give state_space and coordinates=True")
    if given.continuous_time:
        raise ModelError("a model in continuous time has no steps for stages to follow")
    (name,) = axis = StateSpace(stages, kind="stage")
    if name in given.state_space or name in (given.action_space or ()):
        raise ModelError(f"stages cannot be called {name!r}, since a table has another column of that name")
    if given.state_space.cells is not None:
        raise ModelError("with stages, state_space must be a whole product of axes")
    return axis
