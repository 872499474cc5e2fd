"""auto's step: components in turn if there are many, an exact evaluation if it is cheap, and else an inexact one."""

import functools
from contextlib import closing

import numpy as np

from ipi_petsc.model.mdp import MDP
from ipi_petsc.runtime.clock import now
from ipi_petsc.solver.linear.inner import Workspace
from ipi_petsc.solver.linear.user_options import asks_for_ksp
from ipi_petsc.solver.methods.auto.components import components_worth_solving, solve_in_turn
from ipi_petsc.solver.methods.auto.exact import Exact
from ipi_petsc.solver.methods.auto.krylov import Krylov
from ipi_petsc.solver.methods.auto.pacing import SWEEP_PER_ENTRY, SWEEP_PER_PAIR, Pacing
from ipi_petsc.solver.methods.auto.safeguard import Safeguard
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.loop import outer_loop
from ipi_petsc.solver.outer.scales import make_proper
from ipi_petsc.solver.outer.stopping_rule import StoppingRule
from ipi_petsc.solver.outer.tolerance import UNDISCOUNTED_LEAK, Assessment, Tolerance, leak_of
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import StepRecord

_MOST_ROUNDS = 100  # of a careful step, after which the outer loop, with its limits and checkpoints, gets a turn
_ROUNDS_TO_HALVE = 4  # the residual, or it gets its turn sooner
_SHORT_ROWS = 6  # entries, up to which two sweeps at the start cost less than a step
_EXACT_PER_STATE, _STEP_OVERHEAD = 40, 40_000  # work, as the ladder counts it


class AutoStep:
    """All methods are collective."""

    def __init__(self, settings: Settings, workspace: Workspace, iterate: Iterate, tolerance: Tolerance) -> None:
        self._settings, self._workspace, self._iterate, self._tolerance = settings, workspace, iterate, tolerance
        wants_ksp = asks_for_ksp(workspace.options)
        wants_ksp |= bool(settings.shift or settings.reorder or settings.reuse_pc) or iterate.comm.size > 1
        self._exact = None if wants_ksp else Exact(iterate)
        self._components = None if wants_ksp else components_worth_solving(iterate, workspace.findings)
        self._krylov: Krylov | None = None
        self._notes: list[str] = []
        self._has_swept = self._starts_proper = False
        self._start_afresh()

    def _start_afresh(self) -> None:
        leak = leak_of(self._iterate.mdp)
        if leak < UNDISCOUNTED_LEAK and self._iterate.has_end:
            leak = UNDISCOUNTED_LEAK
        self._safeguard, self._pacing = Safeguard(self._iterate), Pacing(leak)
        self._rebases = self._iterate.rebases

    def close(self) -> None:
        if self._krylov:
            self._krylov.close()

    def start_from_above(self) -> None:
        """Start at a constant above V*: from there a sweep carries good news across the model.

        Undiscounted, the first step evaluates the policy that heads for the end, since the cheapest may all but never.
        """
        iterate = self._iterate
        if iterate.mdp.discount == 1:
            self._starts_proper = iterate.proper_policy is not None
            return
        highest = iterate.comm.max(iterate.cheapest_costs().max(initial=-np.inf))[0]
        iterate.value[:] = highest / (1 - iterate.mdp.discount)
        has_short_rows = iterate.n_entries <= _SHORT_ROWS * iterate.n_pairs and not iterate.has_shared_rows
        if has_short_rows and self._settings.sweeps != 0 and not self._components:
            iterate.sweep(2)

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        if self._components:
            self._solve_components(record)
            self._starts_proper = False
            return
        if self._starts_proper and iterate.proper_policy is not None:
            iterate.policy[:], self._starts_proper = iterate.proper_policy, False
            iterate.apply_policy()
            if self._tolerance.assess(iterate).converged:  # V is its value already
                iterate.improve_policy()
            state = self._tolerance.assess(iterate)
        if self._rebases != iterate.rebases:
            self._start_afresh()
        self._safeguard.review(state.excess)
        self._pacing.review(state.excess)
        share = iterate.changes / iterate.mdp.n_states
        work = _STEP_OVERHEAD + SWEEP_PER_ENTRY * iterate.entries_read + SWEEP_PER_PAIR * iterate.n_pairs
        if self._krylov:
            self._krylov.stale += iterate.changes
        is_easy = self._krylov and self._krylov.needs_no_setup and not self._pacing.slow_steps
        if self._exact and not is_easy and self._exact.evaluate(state.rhs, record.iteration):
            record.solver, record.alpha, record.inner_status = "exact", 0.0, "converged"
            work += _EXACT_PER_STATE * iterate.mdp.n_states
        else:
            work += self._evaluate_inexactly(state, record, share if record.iteration or iterate.is_warm else 1.0)

        sweep_work = SWEEP_PER_ENTRY * iterate.n_entries + SWEEP_PER_PAIR * iterate.n_pairs
        if self._settings.sweeps is not None:
            record.sweeps = self._settings.sweeps
        elif record.solver == "exact" and self._has_swept:
            # Sweeps can make exact steps crawl where plain ones would leap, as on replacement models.
            record.sweeps = 0
        elif iterate.mdp.discount < 1 or record.solver == "exact" or record.iteration:
            record.sweeps = self._pacing.sweeps(share, work, sweep_work)
        iterate.sweep(record.sweeps)
        self._has_swept = record.sweeps > 0
        record.note = "; ".join(dict.fromkeys(self._notes))
        self._notes.clear()

    def _evaluate_inexactly(self, state: Assessment, record: StepRecord, changed_share: float) -> float:
        """Return the work."""
        iterate, reason = self._iterate, self._safeguard.reason
        if make_proper(iterate) or iterate.mdp.discount == 1:
            state = self._tolerance.assess(iterate)
        self._krylov = self._krylov or Krylov(
            self._settings, self._workspace, iterate, self._tolerance.units, self._notes
        )
        krylov = self._krylov
        krylov.work = 0.0
        mark = state.excess
        if self._tolerance.has_margins and iterate.has_end:
            # A rough solve would overshoot the margins, and the next policy would linger where it did.
            changed_share = 0.0
        for rounds in range(1, _MOST_ROUNDS + 1):
            if not state.excess:
                break
            record.alpha = self._pacing.finest if reason else self._pacing.alpha(changed_share, state.strictest)
            if (correction := krylov.solve(state.rhs, state.excess, record, careful=bool(reason))) is None:
                self._notes.append("value iteration step instead: the inner solve gained nothing")
            iterate.value += state.rhs if correction is None else correction
            if not reason:
                self._safeguard.confine()
                break
            self._notes.append(f"careful step: {reason}")
            iterate.apply_policy()
            state = self._tolerance.assess(iterate, 1)
            if state.converged or state.over_noise <= 1 or self._workspace.stop.poll():
                break
            if rounds % _ROUNDS_TO_HALVE == 0:
                if state.excess > mark / 2:
                    break
                mark = state.excess
        return krylov.work

    def _solve_components(self, record: StepRecord) -> None:
        assert self._components is not None
        sizes = self._components.sizes
        solve_part = functools.partial(self._solve_part, record=record)
        large = solve_in_turn(self._iterate, self._components, self._workspace.stop, solve_part)
        self._components, record.solver = None, "components"
        record.note = f"{len(sizes):,} components of up to {sizes.max():,} states, {large:,} of them on PETSc"

    def _solve_part(
        self, part: MDP, members: np.ndarray, proper: np.ndarray | None, record: StepRecord
    ) -> tuple[np.ndarray, np.ndarray]:
        settings, tolerance = self._settings, self._tolerance.of_part(members)
        with (
            closing(self._workspace.for_model(part)) as workspace,
            closing(Iterate(part, settings.skipping)) as iterate,
        ):
            iterate.value[:-1], iterate.proper_policy = self._iterate.value[members], proper
            with closing(AutoStep(settings, workspace, iterate, tolerance)) as step:
                step._starts_proper = self._starts_proper
                stopping_rule = StoppingRule(iterate, workspace.stop, settings, tolerance)
                ending, _, history = outer_loop(iterate, step, tolerance, stopping_rule, lambda _: None, now())
            if ending.status in ("stalled", "diverged"):
                record.inner_status = "missed"
            record.inner_iterations += sum(each.inner_iterations for each in history)
            return iterate.whole_value(), iterate.policy
