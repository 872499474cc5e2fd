"""Inexact evaluation on PETSc, with the solver that the ladder names."""

import math
from functools import partial

import numpy as np

from ipi_petsc.kernels.graph import sample_fill
from ipi_petsc.kernels.rows import EPS
from ipi_petsc.solver.linear.inner import DEFAULT_MAX_INNER_ITER, InnerSolver, Workspace, keeps_preconditioner
from ipi_petsc.solver.linear.ordering import apply_ordering, choose_ordering, survey_flow
from ipi_petsc.solver.linear.system import PolicySystem
from ipi_petsc.solver.methods.auto.ladder import Ladder, Shape
from ipi_petsc.solver.outer.iterate import Iterate
from ipi_petsc.solver.settings import Settings
from ipi_petsc.solver.solution import StepRecord

_FILL_SAMPLE = 48  # rows
_CACHED_STATES = 10_000
_RESTART = 12
_MOST_UNDISCOUNTED = 120  # iterations of a step, whose system may be singular in all but name
_GATHERING, _REORDERING = 3, 30  # work for each entry of the policy's matrix
# A solve may add half the model's size and 60 vectors, of which its other parts take 24.
_SPARE_VECTORS, _BYTES_PER_ENTRY, _BYTES_PER_FACTOR_ENTRY, _ALWAYS_SPARE = 36, 12, 20, 4e6


class Krylov:
    """All methods are collective. Remarks on its choices go to ``notes``."""

    def __init__(
        self, settings: Settings, workspace: Workspace, iterate: Iterate, units: np.ndarray | None, notes: list[str]
    ) -> None:
        self._settings, self._system, self._workspace = settings, workspace.system, workspace
        self._iterate, self._notes = iterate, notes
        self._inner: InnerSolver | None = None
        self._ordering = "natural"
        self.stale = 0  # changes of action since the preconditioner was built
        self.work = 0.0
        # The user's options may ask for a preconditioner or a viewer that needs the AIJ matrix.
        self._may_share_scatter = units is None and not workspace.options.keys() - {"skip_petscrc"}
        self._system.units = units
        self._system.share_scatter(self._may_share_scatter)
        self._system.assemble(iterate.policy)
        n, entries = iterate.mdp.n_states, self._system.n_entries
        model = iterate.n_entries + iterate.has_shared_rows * iterate.n_pairs
        spare = max(_BYTES_PER_ENTRY * (model / 2 - entries) + 8 * _SPARE_VECTORS * n, _ALWAYS_SPARE)
        keeps_constants = iterate.mdp.discount < 1 and not iterate.has_end and units is None
        first_pc = "shift" if settings.shift is not False and keeps_constants else "none"
        self._ladder = Ladder(
            Shape(n, entries, self._is_scattered()),
            spare / _BYTES_PER_FACTOR_ENTRY,
            partial(_fill, self._system),
            first_pc,
        )
        for _ in range(workspace.heights[-1] if iterate.is_warm and workspace.heights else 0):
            if self._ladder.rung.setup and self._ordering == "natural":
                self._system.share_scatter(False)
                self._reorder()
                self._system.assemble(iterate.policy)
            self._ladder.skip()
        why = "as in the last round" if self._ladder.height else "it needs no set-up"
        notes.append(f"{self._ladder.rung.name}: {why}")

    def close(self) -> None:
        self._workspace.heights[:] = [self._ladder.height]
        if self._inner:
            self._inner.close()
            self._inner = None

    def solve(self, rhs: np.ndarray, norm: float, record: StepRecord, careful: bool) -> np.ndarray | None:
        """Meet the record's α, climbing as far as that takes. Return the correction, unless it gained nothing."""
        ladder, target, correction = self._ladder, (record.alpha or 0) * norm, None
        usual = _MOST_UNDISCOUNTED if self._iterate.mdp.discount == 1 else DEFAULT_MAX_INNER_ITER
        most = record.inner_iterations + (self._settings.max_inner_iter or usual)
        keep = self._settings.reuse_pc is not False and keeps_preconditioner(self.stale / self._iterate.mdp.n_states)
        while record.inner_iterations < most:
            rung = ladder.rung
            is_costly = rung.pc == "ilu" and (rung.levels > 0 or self._ordering != "natural")
            is_stale = keep and is_costly and self.stale > 0 and self._inner is not None
            is_built = self._inner is None or (self.stale > 0 and not is_stale)
            inner = self._prepared(is_stale)
            cap = min(ladder.allowance(_digits(norm, target), is_stale), most - record.inner_iterations)
            result = inner.solve(rhs, norm, target, int(cap), is_stale, gives_up=not ladder.is_at_top and not is_stale)
            self.work += (
                rung.iteration * result.iterations + is_built * rung.setup + _GATHERING * self._system.n_entries
            )
            ladder.observe(result.iterations, _digits(norm, result.norm), is_built)
            is_over = result.status in ("converged", "stopped")
            if result.norm < norm:
                correction = result.correction.copy() if correction is None else correction + result.correction
                rhs, norm = rhs if is_over else result.residual.copy(), result.norm
            record.inner_iterations += result.iterations
            record.solver, record.inner_residual, record.inner_status = rung.name, norm, result.status
            if is_over:
                if ladder.succeeded():
                    self._moved(f"{rung.name} took more work for a digit")
                break
            trouble = f"{result.status} after {result.iterations} iterations of {rung.name}"
            if is_stale:
                keep = False
            elif ladder.failed(careful):
                self._moved(trouble)
            else:
                self._moved(f"{trouble}, and no stronger preconditioner fits")
                break
        return correction

    @property
    def needs_no_setup(self) -> bool:
        return not self._ladder.rung.setup

    def _moved(self, why: str) -> None:
        self.close()
        self._notes.append(f"{self._ladder.rung.name}: {why}")

    def _prepared(self, is_stale: bool) -> InnerSolver:
        """Assemble the system, and make the rung's solver if it is new."""
        rung = self._ladder.rung
        if not rung.setup and self._ordering != "natural" and self._iterate.comm.size > 1:
            self._ordering = "natural"
            self._system.set_order(None)
        self._system.share_scatter(self._may_share_scatter and not rung.setup)
        if not is_stale:
            # Only the flow order depends much on the policy.
            if rung.setup and (self._inner is None or (self.stale and self._ordering == "flow")):
                self._reorder()
            self.stale = 0
        self._system.assemble(self._iterate.policy)
        if self._inner is None:
            options = {"ksp_gmres_restart": str(_RESTART)} if rung.ksp == "gmres" else {}
            if rung.levels:
                fill = max(1.2 * rung.entries / self._system.n_entries, 1)
                options |= {"pc_factor_levels": str(rung.levels), "pc_factor_fill": str(fill)}
            may_keep = rung.pc == "ilu"
            self._inner = InnerSolver(self._workspace, rung.ksp, rung.pc, options, lazy=True, may_keep_pc=may_keep)
        return self._inner

    def _reorder(self) -> None:
        if self._settings.reorder is not False and self._ordering != "rcm":
            flow = survey_flow(self._system, self._iterate.policy)
            kind = choose_ordering(flow, required=bool(self._settings.reorder))
            if kind != self._ordering:
                self._notes.append(f"{kind} order: dominance {flow.dominance:.2f}, scatter {flow.scatter:.2f}")
            self._ordering = kind
            self.work += 0 if kind == "natural" else _REORDERING * self._system.n_entries
            apply_ordering(self._system, self._iterate.policy, flow, kind)

    def _is_scattered(self) -> bool:
        starts, columns, _ = self._system.own_block
        n = len(starts) - 1
        rows = np.linspace(0, n - 1, min(n, _FILL_SAMPLE)).astype(np.int64)
        spans = columns[starts[rows + 1] - 1] - columns[starts[rows]]
        far, sampled = self._system.mdp.comm.sum(np.count_nonzero(spans > _CACHED_STATES), len(rows))
        return 2 * far > sampled


def _fill(system: PolicySystem, levels: int) -> float:
    starts, columns, _ = system.own_block
    n = len(starts) - 1
    rows = np.random.default_rng(0).integers(max(n, 1), size=min(n, _FILL_SAMPLE))
    return system.mdp.comm.sum(n * sample_fill(starts, columns, rows, levels, 4 * len(columns) + 100_000))[0]


def _digits(before: float, after: float) -> float:
    return math.log10(before / max(after, EPS * before)) if after < before else 0.0
