"""Going on with one copy of each row, where many pairs have the same and the greedy steps are dear."""

from ipi_petsc.model.derived.repeats import LEAST_REPEATS, seem_to_repeat, with_repeats_shared
from ipi_petsc.model.transitions.rows import Size
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.settings import Settings

_FEWEST_ENTRIES = 200_000
_ENTRIES_PER_STATE, _ENTRIES_PER_PAIR = 64, 6  # sparser models gain more from Gauss-Seidel sweeps
_DEAR_STEP = 0.5  # the share of the entries read; with fewer, the search for repeats takes longer than the solve
_LONG_HORIZON = 500  # from which sweeps stay Gauss-Seidel's: Jacobi's made policies crawl on large queues


class RowSharing:
    """``swept`` is the size of what a sweep goes through. Making one and ``try_if_due`` are collective."""

    def __init__(self, iterate: Iterate, size: Size, settings: Settings, is_allowed: bool) -> None:
        self._iterate = iterate
        self._entries = size.entries
        self.swept = size
        least = max(_FEWEST_ENTRIES, _ENTRIES_PER_STATE * iterate.model.n_states, _ENTRIES_PER_PAIR * size.pairs)
        # Action elimination and Gauss-Seidel sweeps need a row for each pair, and the user may have asked for them.
        is_allowed = is_allowed and iterate.model.search.is_exhaustive
        may_pay = is_allowed and settings.skipping is None and not settings.sweeps and size.entries > least
        self._is_pending = may_pay and not iterate.comm.any(not seem_to_repeat(iterate.pairs))
        self.added_entries = size.entries // LEAST_REPEATS if self._is_pending else 0  # at most
        self._also_for_sweeps = settings.method == "auto" and _LONG_HORIZON * (1 - iterate.model.discount) > 1

    def give_up(self) -> None:
        self._is_pending = False
        self.added_entries = 0

    def try_if_due(self) -> None:
        """After a greedy step, if there will be more."""
        iterate = self._iterate
        if not self._is_pending or iterate.base is not None or iterate.entries_read < _DEAR_STEP * self._entries:
            return
        self.give_up()
        with iterate.comm.failing_together():
            shared = with_repeats_shared(iterate.pairs.listed())
        if iterate.comm.any(shared is None) or shared is None:
            return
        size = iterate.model.with_pairs(shared).size()
        iterate.use(shared, self._also_for_sweeps)
        self.added_entries = size.entries
        self.swept = size if self._also_for_sweeps else self.swept
