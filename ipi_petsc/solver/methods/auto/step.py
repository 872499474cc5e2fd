"""auto's step: components in turn if there are many, an exact evaluation if it is cheap, and else an inexact one."""

import functools

import numpy as np

from ipi_petsc.graph.components import Components
from ipi_petsc.graph.decomposition import Part
from ipi_petsc.model.model import shared_out
from ipi_petsc.runtime.clock import now
from ipi_petsc.solver.linear.user_options import wants_ksp
from ipi_petsc.solver.methods.auto.coarse_start import coarse_start_pays, start_coarsely
from ipi_petsc.solver.methods.auto.components import components_worth_solving, solve_in_turn
from ipi_petsc.solver.methods.auto.exact import Exact, can_be_eliminated
from ipi_petsc.solver.methods.auto.krylov import Krylov
from ipi_petsc.solver.methods.auto.pacing import SWEEP_PER_ENTRY, SWEEP_PER_PAIR, Pacing
from ipi_petsc.solver.methods.auto.safeguard import Safeguard
from ipi_petsc.solver.outer.loop import outer_loop
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import (
    DEFAULT_RTOL,
    UNDISCOUNTED_KILLING_RATE,
    Assessment,
    Tolerance,
    killing_rate_of,
)
from ipi_petsc.solver.records import StepRecord

_MOST_ROUNDS = 100  # of a full evaluation, after which the outer loop, with its limits and checkpoints, gets a turn
_ROUNDS_TO_HALVE = 4  # a full evaluation that does not halve the residual in so many rounds ends too
_SHORT_ROWS = 6  # entries, up to which two sweeps at the start cost less than a step
_SLOW_STEPS_FOR_LONG_ROWS = 2  # a sweep reads all of them, and they carry news far by themselves
_EXACT_PER_STATE, _STEP_OVERHEAD = 40, 40_000  # work, as the ladder counts it


class AutoStep:
    """All methods are collective. With ``starts_proper``, the first step evaluates the subproblem's proper policy."""

    def __init__(self, subproblem: Subproblem, starts_proper: bool = False, is_one_component: bool = False) -> None:
        self._subproblem = subproblem
        self._iterate = subproblem.iterate
        self._tolerance = subproblem.tolerance
        settings = subproblem.settings
        may_use_kernels = not wants_ksp(settings, subproblem.workspace.options)
        self._exact = Exact(subproblem) if may_use_kernels and can_be_eliminated(subproblem.model) else None
        self._components = None
        if may_use_kernels and not is_one_component:
            self._components = components_worth_solving(subproblem.model, subproblem.workspace.findings.decomposer)
        if self._components:  # which are solved on a row for each pair
            subproblem.sharing.give_up()
        self._rebases_when_descended = -1
        self._krylov: Krylov | None = None
        self._notes: list[str] = []
        self._starts_proper = starts_proper
        self._starts_coarsely = False
        self._has_swept = False
        self._is_cold = False
        self._start_afresh()

    @property
    def _has_short_rows(self) -> bool:
        size = self._subproblem.sharing.swept
        return size.entries <= _SHORT_ROWS * size.pairs

    def _start_afresh(self) -> None:
        killing_rate = killing_rate_of(self._subproblem.model)
        if killing_rate < UNDISCOUNTED_KILLING_RATE and self._iterate.has_empty_row:
            killing_rate = UNDISCOUNTED_KILLING_RATE  # the model ends the process long before the discount does
        self._safeguard = Safeguard(self._iterate)
        self._pacing = Pacing(killing_rate)
        self._rebases = self._iterate.rebases

    def start_from_above(self, is_coarse: bool = False) -> None:
        """Start at a constant above V*: from there a sweep carries good news across the model.

        Undiscounted, the first step evaluates the policy that heads for the end, since the cheapest may all but never.
        """
        subproblem, iterate = self._subproblem, self._iterate
        if subproblem.model.discount == 1:
            self._starts_proper = subproblem.proper.is_needed
            return
        highest = iterate.comm.max(iterate.cheapest_costs().max(initial=-np.inf))[0]
        iterate.set_value(highest / (1 - subproblem.model.discount))
        self._is_cold = True
        if not self._components:
            self._prepare_cold_start(is_coarse)

    def _prepare_cold_start(self, is_coarse: bool = False) -> None:
        subproblem, iterate = self._subproblem, self._iterate
        self._starts_coarsely = coarse_start_pays(subproblem, is_coarse)
        are_sweeps_cheap = subproblem.model.search.sweeps_in_place(iterate.pairs) and self._has_short_rows
        if are_sweeps_cheap and subproblem.settings.sweeps != 0 and not self._starts_coarsely:
            subproblem.bellman.sweep(2)

    def __call__(self, assessment: Assessment, record: StepRecord) -> None:
        iterate = self._iterate
        if self._components and self._rebases_when_descended < iterate.rebases:
            self._solve_components(self._components, assessment, record)
            self._rebases_when_descended = iterate.rebases
            self._starts_proper = False
            self._is_cold = False
            return
        if self._starts_proper:
            assessment = self._switch_to_proper_policy()
            self._starts_proper = False
        if self._starts_coarsely:
            assessment = self._switch_to_coarse_policy() or assessment
            self._starts_coarsely = False
        if self._rebases != iterate.rebases:
            self._start_afresh()
        self._safeguard.review(assessment.excess)
        self._pacing.review(assessment.excess)

        changed_share = iterate.changes / iterate.model.n_states
        work = _STEP_OVERHEAD + SWEEP_PER_ENTRY * iterate.entries_read + SWEEP_PER_PAIR * self._subproblem.size.pairs
        work += self._evaluate(assessment, record, changed_share)
        record.sweeps = self._count_sweeps(record, changed_share, work)
        self._subproblem.bellman.sweep(record.sweeps)
        self._has_swept = record.sweeps > 0
        record.note = "; ".join(dict.fromkeys(self._notes))
        self._notes.clear()

    def _switch_to_proper_policy(self) -> Assessment:
        self._subproblem.proper.adopt()
        self._subproblem.bellman.apply_policy()
        if self._tolerance.assess(self._iterate).converged:  # V is that policy's value already, so improve on it
            self._subproblem.bellman.improve_policy()
        return self._tolerance.assess(self._iterate)

    def _switch_to_coarse_policy(self) -> Assessment | None:
        def step_for(coarse: Subproblem) -> AutoStep:
            step = AutoStep(coarse)
            step.start_from_above(is_coarse=True)
            return step

        if (note := start_coarsely(self._subproblem, step_for)) is None:
            return None
        self._notes.append(note)
        self._subproblem.bellman.apply_policy()
        return self._tolerance.assess(self._iterate)

    def _evaluate(self, assessment: Assessment, record: StepRecord, changed_share: float) -> float:
        """Return the work."""
        iterate = self._iterate
        if self._krylov:
            self._krylov.stale += iterate.changes
        is_ksp_doing_well = self._krylov and self._krylov.needs_no_setup and not self._pacing.slow_steps
        if self._exact and not is_ksp_doing_well and self._exact.evaluate(assessment.rhs, record.iteration):
            record.solver = "exact"
            record.alpha = 0.0
            record.inner_status = "converged"
            return _EXACT_PER_STATE * iterate.model.n_states
        return self._evaluate_inexactly(assessment, record, changed_share if record.iteration or iterate.is_warm else 1)

    def _count_sweeps(self, record: StepRecord, changed_share: float, step_work: float) -> int:
        subproblem = self._subproblem
        is_exact = record.solver == "exact"
        if subproblem.settings.sweeps is not None:
            return subproblem.settings.sweeps
        if is_exact and self._has_swept:
            return 0  # sweeps can make exact steps crawl where steps without them would leap, as on replacement models
        if subproblem.model.discount == 1 and not is_exact and record.iteration == 0:
            return 0  # a rough first value need not be above V*, and sweeps from below favour policies that circle
        if not self._has_short_rows and self._pacing.slow_steps < _SLOW_STEPS_FOR_LONG_ROWS:
            return 0
        sweep_work = SWEEP_PER_ENTRY * subproblem.sharing.swept.work + SWEEP_PER_PAIR * subproblem.size.pairs
        return self._pacing.sweeps(changed_share, step_work, sweep_work)

    def _evaluate_inexactly(self, assessment: Assessment, record: StepRecord, changed_share: float) -> float:
        """Return the work."""
        subproblem, iterate = self._subproblem, self._iterate
        if subproblem.proper.repair() or subproblem.model.discount == 1:
            assessment = self._tolerance.assess(iterate)
        if self._krylov is None:
            self._krylov = Krylov(subproblem, self._notes)
            subproblem.callback(self._krylov.close)
        self._krylov.work = 0.0
        if self._tolerance.has_margins and iterate.has_empty_row:
            # A rough solve would overshoot the margins, and the next policy would linger where it did.
            changed_share = 0.0
        if self._safeguard.reason:
            self._evaluate_fully(assessment, record)
        elif assessment.excess:
            record.alpha = self._pacing.alpha(changed_share, assessment.strictest)
            self._correct(assessment, record, is_full=False)
            self._safeguard.confine()
        return self._krylov.work

    def _evaluate_fully(self, assessment: Assessment, record: StepRecord) -> None:
        """Correct V again and again, until every state is settled under the policy."""
        subproblem, earlier_excess = self._subproblem, assessment.excess
        for rounds in range(1, _MOST_ROUNDS + 1):
            if not assessment.excess:
                return
            record.alpha = self._pacing.finest
            self._correct(assessment, record, is_full=True)
            self._notes.append(f"full evaluation: {self._safeguard.reason}")
            subproblem.bellman.apply_policy()
            assessment = self._tolerance.assess(self._iterate, 1)
            if assessment.converged or assessment.over_noise <= 1 or subproblem.stop.poll():
                return
            if rounds % _ROUNDS_TO_HALVE == 0:
                if assessment.excess > earlier_excess / 2:
                    return
                earlier_excess = assessment.excess

    def _correct(self, assessment: Assessment, record: StepRecord, is_full: bool) -> None:
        assert self._krylov is not None
        correction = self._krylov.solve(assessment.rhs, assessment.excess, record, is_full)
        if correction is None:
            self._notes.append("value iteration step instead: the inner solve gained nothing")
        self._iterate.add(assessment.rhs if correction is None else correction)

    def _solve_components(self, found: Components, assessment: Assessment, record: StepRecord) -> None:
        # The finer digits are wanted only as far as the whole model's own values need them.
        tolerance = Tolerance(assessment.strictest, DEFAULT_RTOL) if self._iterate.rebases else self._tolerance
        n_large = solve_in_turn(self._subproblem, found, functools.partial(self._solve_part, tolerance, record))
        sizes = found.sizes
        record.solver = "components"
        record.note = f"{len(sizes):,} components of up to {sizes.max():,} states, {n_large:,} of them on PETSc"

    def _solve_part(self, tolerance: Tolerance, record: StepRecord, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """By an outer loop of its own, whose inner iterations count for this step."""
        whole = self._subproblem
        model = shared_out(part.pairs, whole.model.comm, whole.model.discount)
        proper = None if whole.proper.known is None else part.lowered(whole.proper.known)
        with Subproblem(
            model, whole.settings, tolerance.of_part(part.members), whole.workspace, None, proper
        ) as subproblem:
            subproblem.iterate.set_value(np.append(self._iterate.value[part.members], 0.0))
            step = AutoStep(subproblem, self._starts_proper, is_one_component=True)
            if self._is_cold:
                step._prepare_cold_start()
            result = outer_loop(subproblem, step, lambda _: False, now())
        if result.ending.status in ("stalled", "diverged"):
            record.inner_status = "missed"
        record.inner_iterations += sum(each.inner_iterations for each in result.history)
        return subproblem.iterate.whole_value(), subproblem.iterate.policy
