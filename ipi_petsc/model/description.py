"""What every constructor is told about a model, besides its transitions and its payoffs."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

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
