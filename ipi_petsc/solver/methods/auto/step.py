"""auto's step: inexact policy iteration, with the inner solver, α and sweeps that ``choices`` asks for."""

import functools
import math

import numpy as np

from ipi_petsc.kernels.graph import sample_fill
from ipi_petsc.solver.linear.inner import DEFAULT_MAX_INNER_ITER, InnerSolver, Workspace, keeps_preconditioner
from ipi_petsc.solver.linear.ordering import apply_ordering, choose_ordering, survey_flow
from ipi_petsc.solver.methods.auto import choices
from ipi_petsc.solver.methods.auto.safeguard import Safeguard
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.outer.tolerance import Assessment, Tolerance
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import StepRecord

_FILL_SAMPLE = 48
_MOST_ROUNDS = 100  # after which the outer loop, with its limits and checkpoints, gets a turn


class AutoStep:
    """All methods are collective."""

    def __init__(self, settings: Settings, workspace: Workspace, iterate: Iterate, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self._settings, self._workspace, self._system, self._iterate = settings, workspace, workspace.system, iterate
        self._safeguard, self._rebases = Safeguard(iterate), 0
        self._inner: InnerSolver | None = None
        self._rung = choices.first_rung(self._sizes(), settings.shift is not False)
        self._following: choices.Rung | None = None
        self._ordering = "natural"
        self._stale = 0  # changes of action since the preconditioner was built
        self._slow_steps = 0
        self._previous_excess = self._best_excess = math.inf
        self._notes: list[str] = []
        survey = functools.partial(survey_flow, self._system, iterate.policy)
        self._mixes_slowly = not settings.shift and choices.mixes_slowly(self._sizes(), iterate.mdp.discount, survey)

    def close(self) -> None:
        if self._inner:
            self._inner.close()
            self._inner = None

    def start_from_above(self) -> None:
        """Start at a constant above V*: from there a sweep carries good news across the model."""
        iterate = self._iterate
        highest = iterate.team.max(iterate.cheapest_costs().max(initial=-np.inf))[0]
        iterate.value[:] = highest / (1 - iterate.mdp.discount)
        if self._mixes_slowly and self._settings.sweeps != 0:
            iterate.sweep(2)

    def __call__(self, iterate: Iterate, state: Assessment, record: StepRecord) -> None:
        mdp = iterate.mdp
        self._work = 1.2 * iterate.entries_read + 3 * iterate.n_pairs
        if self._rebases != iterate.rebases:
            self._safeguard, self._rebases, self._best_excess = Safeguard(iterate), iterate.rebases, math.inf
        self._safeguard.review(state.excess)
        careful = self._safeguard.reason is not None
        share = iterate.changes / mdp.n_states
        self._best_excess = min(self._best_excess, state.excess)
        setback, needed = state.excess / self._best_excess, state.strictest / state.excess
        record.alpha = choices.alpha(share if record.iteration else 1.0, setback, needed, mdp.discount, careful)

        self._stale += iterate.changes
        self._correct(state, record, careful)
        if careful:
            self._notes.append(f"careful step: {self._safeguard.reason}")
            self._evaluate_to_the_end(record)
        else:
            self._safeguard.confine()

        self._slow_steps = self._slow_steps + 1 if choices.is_slow(state.excess / self._previous_excess) else 0
        self._previous_excess = state.excess
        wanted = self._settings.sweeps
        record.sweeps = choices.sweeps(self._sizes(), self._work, self._slow_steps, share) if wanted is None else wanted
        iterate.sweep(record.sweeps)
        record.note, self._notes = "; ".join(self._notes), []

    def _correct(self, state: Assessment, record: StepRecord, careful: bool) -> None:
        correction = self._evaluate(state, record, careful)
        if (
            correction is None
            and (note := "value iteration step instead: the inner solve gained nothing") not in self._notes
        ):
            self._notes.append(note)
        self._iterate.value += state.rhs if correction is None else correction

    def _evaluate_to_the_end(self, record: StepRecord) -> None:
        iterate = self._iterate
        for _ in range(_MOST_ROUNDS):
            iterate.apply_policy()
            state = self._tolerance.assess(iterate)
            if state.converged or state.over_noise <= 1 or self._workspace.stop.poll():
                return
            self._correct(state, record, True)

    def _evaluate(self, state: Assessment, record: StepRecord, careful: bool) -> np.ndarray | None:
        """Meet the forcing rule, climbing as far as that takes. Return the correction, if any."""
        correction, residual, norm = None, state.rhs, state.excess
        target = (record.alpha or 0) * norm
        most = self._settings.max_inner_iter or DEFAULT_MAX_INNER_ITER
        most += record.inner_iterations
        if not record.iteration and not record.solver:
            self._choose_first_rung()
        keep = self._settings.reuse_pc is not False and keeps_preconditioner(self._stale / self._sizes().states)
        while record.inner_iterations < most:
            rung = self._rung
            is_stale = (
                keep
                and self._stale > 0
                and self._inner is not None
                and rung.pc == "ilu"
                and (rung.levels > 0 or self._ordering != "natural")
            )
            inner = self._prepare(is_stale)
            cap = choices.iteration_cap(rung, self._following, target / norm, is_stale, most - record.inner_iterations)
            result = inner.solve(residual, norm, target, cap, is_stale)
            self._work += (
                rung.iteration * result.iterations + (0 if is_stale else rung.setup) + 3 * self._system.n_entries
            )
            if result.norm < norm:
                correction = result.correction.copy() if correction is None else correction + result.correction
                residual, norm = result.residual.copy(), result.norm
            record.inner_iterations += result.iterations
            record.solver, record.inner_residual, record.inner_status = rung.name, norm, result.status
            if result.status in ("converged", "stopped"):
                break
            trouble = f"{result.status} after {result.iterations} iterations of {rung.name}"
            if is_stale:
                keep = False
            elif following := choices.next_rung(rung, self._sizes(), self._fill, careful):
                self._move_to(following, trouble)
            elif self._following:
                self._following = None
            else:
                self._move_to(choices.other_ksp(rung), f"{trouble}, and no stronger preconditioner fits")
                break
        return correction

    def _choose_first_rung(self) -> None:
        self._system.assemble(self._iterate.policy)
        first = choices.first_rung(self._sizes(), self._settings.shift is not False)
        if self._mixes_slowly and (second := choices.next_rung(first, self._sizes(), self._fill, False)):
            self._move_to(second, "short rows and a long horizon suggest slow mixing")
        else:
            self._move_to(first, "it needs no set-up")

    def _move_to(self, rung: choices.Rung, why: str) -> None:
        self.close()
        self._rung = rung
        self._notes.append(f"{rung.name}: {why}")

    def _prepare(self, is_stale: bool) -> InnerSolver:
        """Assemble the system, and make the rung's solver if it is new."""
        rung, is_new = self._rung, self._inner is None
        if not is_stale:
            # Only the flow order depends much on the policy.
            if rung.pc in ("ilu", "sor") and (is_new or (self._stale and self._ordering == "flow")):
                self._reorder()
            self._stale = 0
        self._system.assemble(self._iterate.policy)
        if self._inner is None:
            options = {"ksp_gmres_restart": "12"} if rung.ksp == "gmres" else {}
            if rung.levels:
                fill = max(1.2 * rung.entries / self._system.n_entries, 1)
                options |= {"pc_factor_levels": str(rung.levels), "pc_factor_fill": str(fill)}
            self._inner = InnerSolver(
                self._workspace, rung.ksp, rung.pc, options, lazy=True, may_keep_pc=rung.pc == "ilu"
            )
            self._following = choices.next_rung(rung, self._sizes(), self._fill, False)
        return self._inner

    def _reorder(self) -> None:
        if self._settings.reorder is not False and self._ordering != "rcm":
            flow = survey_flow(self._system, self._iterate.policy)
            kind = choose_ordering(flow, required=bool(self._settings.reorder))
            if kind != self._ordering:
                self._notes.append(f"{kind} order: dominance {flow.dominance:.2f}, scatter {flow.scatter:.2f}")
            self._ordering = kind
            self._work += 0 if kind == "natural" else choices.REORDERING * self._system.n_entries
            apply_ordering(self._system, self._iterate.policy, flow, kind)

    def _sizes(self) -> choices.Sizes:
        iterate = self._iterate
        return choices.Sizes(iterate.mdp.n_states, iterate.n_pairs, iterate.n_entries, self._system.n_entries)

    def _fill(self, levels: int) -> float:
        starts, columns, _ = self._system.own_block
        n = len(starts) - 1
        rows = np.random.default_rng(0).integers(max(n, 1), size=min(n, _FILL_SAMPLE))
        return self._system.mdp.team.sum(n * sample_fill(starts, columns, rows, levels, 4 * len(columns) + 100_000))[0]
