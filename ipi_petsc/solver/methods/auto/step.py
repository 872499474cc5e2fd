"""auto's step: components in turn if there are many; else an evaluation, and then a leap or some sweeps."""

import functools

import numpy as np

from ipi_petsc.graph.components import Components
from ipi_petsc.graph.decomposition import Part
from ipi_petsc.model.model import shared_out
from ipi_petsc.runtime.clock import now
from ipi_petsc.solver.linear.user_options import wants_ksp
from ipi_petsc.solver.methods.auto.coarse_start import coarse_start_pays, start_coarsely
from ipi_petsc.solver.methods.auto.components import components_worth_solving, solve_in_turn
from ipi_petsc.solver.methods.auto.evaluation import Evaluation
from ipi_petsc.solver.methods.auto.leaps import Leaps, can_leap
from ipi_petsc.solver.methods.auto.narrowing import Narrowing
from ipi_petsc.solver.methods.auto.pacing import SWEEP_PER_ENTRY, SWEEP_PER_PAIR
from ipi_petsc.solver.outer.loop import outer_loop
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import (
    DEFAULT_RTOL,
    Assessment,
    Tolerance,
)
from ipi_petsc.solver.records import StepRecord

_SHORT_ROWS = 6  # entries, up to which two sweeps at the start cost less than a step
_SLOW_STEPS_FOR_LONG_ROWS = 2  # a sweep reads all of them, and they carry news far by themselves
_STEPS_BEFORE_INEXACT_LEAPS = 24  # such trials are dear, and on a plane the sweeps get about as far
_STEP_OVERHEAD = 40_000  # work, as the ladder counts it


class AutoStep:
    """All methods are collective. With ``starts_proper``, the first step evaluates the subproblem's proper policy."""

    def __init__(self, subproblem: Subproblem, starts_proper: bool = False, is_one_component: bool = False) -> None:
        self._subproblem = subproblem
        self._iterate = subproblem.iterate
        self._tolerance = subproblem.tolerance
        settings = subproblem.settings
        may_use_kernels = not wants_ksp(settings, subproblem.workspace.options)
        self._notes: list[str] = []
        self._evaluation = Evaluation(subproblem, self._notes, may_use_kernels)
        self._components = None
        if may_use_kernels and not is_one_component:
            self._components = components_worth_solving(subproblem.model, subproblem.workspace.findings.decomposer)
        if self._components:  # which are solved on a row for each pair
            subproblem.sharing.give_up()
        self._rebases_when_descended = -1
        self._leaps = Leaps(subproblem) if can_leap(subproblem.model) else None
        self._narrowing = Narrowing(subproblem, AutoStep)
        self._starts_proper = starts_proper
        self._starts_coarsely = False
        self._has_swept = False
        self._is_cold = False

    @property
    def _has_short_rows(self) -> bool:
        size = self._subproblem.sharing.swept
        return size.entries <= _SHORT_ROWS * size.pairs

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
            if self._solve_components(self._components, assessment, record):
                self._rebases_when_descended = iterate.rebases
                self._starts_proper = False
                self._is_cold = False
                return
            self._components = None
            self._subproblem.bellman.apply_policy()
            assessment = self._tolerance.assess(iterate)
        if self._starts_proper:
            assessment = self._switch_to_proper_policy()
            self._starts_proper = False
        if self._starts_coarsely:
            assessment = self._switch_to_coarse_policy() or assessment
            self._starts_coarsely = False
        self._evaluation.review(assessment)

        changed_share = iterate.changes / iterate.model.n_states
        work = _STEP_OVERHEAD + SWEEP_PER_ENTRY * iterate.entries_read + SWEEP_PER_PAIR * self._subproblem.size.pairs
        work += self._evaluation.evaluate(assessment, record)
        has_leapt = self._evaluation.pacing.is_creeping and changed_share > 0 and self._leap(record, work)
        record.sweeps = self._count_sweeps(record, 0.0 if has_leapt else changed_share, work)
        self._subproblem.bellman.sweep(record.sweeps)
        self._has_swept = record.sweeps > 0
        record.note = "; ".join(dict.fromkeys(self._notes))
        self._notes.clear()

    def _leap(self, record: StepRecord, step_work: float) -> bool:
        """Look for a better policy than the one that has just been evaluated. Return whether one was found."""
        iterate = self._iterate

        def evaluate() -> None:
            self._subproblem.bellman.apply_policy()
            trial = StepRecord(record.iteration, iterate.residual, iterate.changes)
            self._evaluation.evaluate(self._tolerance.assess(iterate), trial)
            record.inner_iterations += trial.inner_iterations

        note = self._narrowing.after_creeping_step(step_work, record)
        if not note and self._leaps and (record.solver == "exact" or record.iteration >= _STEPS_BEFORE_INEXACT_LEAPS):
            note = self._leaps.leap(record.iteration, evaluate)
        if note:
            self._notes.append(note)
        return note is not None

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

    def _count_sweeps(self, record: StepRecord, changed_share: float, step_work: float) -> int:
        subproblem = self._subproblem
        is_exact = record.solver == "exact"
        if subproblem.settings.sweeps is not None:
            return subproblem.settings.sweeps
        if is_exact and self._has_swept:
            return 0  # sweeps can make exact steps crawl where steps without them would leap, as on replacement models
        if subproblem.model.discount == 1 and not is_exact and record.iteration == 0:
            return 0  # a rough first value need not be above V*, and sweeps from below favour policies that circle
        if not self._has_short_rows and self._evaluation.pacing.slow_steps < _SLOW_STEPS_FOR_LONG_ROWS:
            return 0
        sweep_work = SWEEP_PER_ENTRY * subproblem.sharing.swept.work + SWEEP_PER_PAIR * subproblem.size.pairs
        return self._evaluation.pacing.sweeps(changed_share, step_work, sweep_work)

    def _solve_components(self, found: Components, assessment: Assessment, record: StepRecord) -> bool:
        """Return False if the model has to be solved whole after all."""
        # The finer digits are wanted only as far as the whole model's own values need them.
        tolerance = Tolerance(assessment.strictest, DEFAULT_RTOL) if self._iterate.rebases else self._tolerance
        n_large = solve_in_turn(self._subproblem, found, functools.partial(self._solve_part, tolerance, record))
        if n_large is None:
            return False
        sizes = found.sizes
        record.solver = "components"
        record.note = f"{len(sizes):,} components of up to {sizes.max():,} states, {n_large:,} of them on PETSc"
        return True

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
