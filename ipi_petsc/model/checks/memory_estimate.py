"""Refusing a model that will not fit, long before it has filled the memory."""

from collections.abc import Callable

from ipi_petsc.errors import ModelError
from ipi_petsc.model.spaces.sampling import spread_sample
from ipi_petsc.model.spec import Spec
from ipi_petsc.runtime.memory import limit_text, memory_bytes, require_memory, size_text

DO_NOT_STORE = ". With store=False, the pairs are computed when they are needed, and take no memory"
_BYTES_PER_ACTION = 64
_SAMPLED_STATES = 200
_MOST_SHARE = 0.9  # of the memory, since the interpreter and a solve need some too


def require_room_for_a_state(spec: Spec) -> None:
    """A callback gets all the actions of a state at once, whether or not they are available."""
    require_memory(_BYTES_PER_ACTION * spec.n_actions, f"trying each of {spec.n_actions:,} actions in a state")


class Forecast:
    """The first states may be larger than the rest. So if they point to too much, a sample of all states decides."""

    def __init__(self, owned: range, bytes_of_state: Callable[[int], int], remedy: str) -> None:
        self._owned = owned
        self._bytes_of_state = bytes_of_state
        self._remedy = remedy
        self._room = _MOST_SHARE * memory_bytes()
        self._states = self._bytes = 0
        self._has_sampled = False

    def add(self, n_states: int, n_bytes: int) -> None:
        self._states = self._states + n_states
        self._bytes = self._bytes + n_bytes
        if self._has_sampled or self._bytes / self._states * len(self._owned) <= self._room:
            return
        self._has_sampled, sample = True, spread_sample(self._owned, _SAMPLED_STATES).tolist()
        expected = sum(map(self._bytes_of_state, sample)) / len(sample) * len(self._owned)
        if expected > self._room:
            raise ModelError(
                f"the model would need about {size_text(expected)} of memory on this rank, to judge by "
                f"{len(sample)} of its states, and {limit_text()}{self._remedy}"
            )
