"""Inexact evaluation on PETSc, with the solver that the ladder names."""

import math

import numpy as np

from ipi_petsc.kernels.rows import EPS
from ipi_petsc.model.linalg.csr import BYTES_PER_ENTRY
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.memory import memory_bytes
from ipi_petsc.solver.linear.inner import DEFAULT_MAX_INNER_ITER, InnerResult, InnerSolver, keeps_preconditioner
from ipi_petsc.solver.linear.ordering import (
    choose_ordering,
    hidden_band,
    order_by_cycle,
    order_of,
    survey_flow,
    survey_reach,
)
from ipi_petsc.solver.linear.preconditioners import Cycle
from ipi_petsc.solver.linear.threshold_ilu import ThresholdIlu
from ipi_petsc.solver.methods.auto.exact import Exact
from ipi_petsc.solver.methods.auto.ladder import Ladder, Shape
from ipi_petsc.solver.outer.subproblem import Subproblem
from ipi_petsc.solver.outer.tolerance import killing_rate_of
from ipi_petsc.solver.records import StepRecord

_PERIODIC = "the chain is periodic"
_RESTART = 12
_FIRST_PAUSE = 24  # iterations
_COSTLY_SETUP = 2  # in iterations; stale factors cost at least so many more
_MOST_UNDISCOUNTED = 120  # iterations of a step, whose system may be singular in all but name
_GATHERING, _REORDERING = 3, 30  # work for each entry of the policy's matrix
# A solve may add half the model's size and 60 vectors, of which its other parts take 28.
_SPARE_VECTORS, _ALWAYS_SPARE = 32, 4e6
_SHARE_FOR_ASSEMBLY = 1 / 8
_MOST_CROSSING = 0.2
_MOST_WAITS, _MANY_CHANGES = 2, 0.05  # steps, and a share of the states


class BetterAlone(Exception):
    """The ranks cut so many of the moves that their blocks' factors are of little use. All ranks raise it."""


class Overtaken(Exception):
    """The KSP had taken so long that the policy was evaluated exactly instead. All ranks raise it."""


class Krylov:
    """All methods are collective. Remarks on its choices go to ``notes``."""

    def __init__(self, subproblem: Subproblem, notes: list[str], exact: Exact | None) -> None:
        self._settings = subproblem.settings
        self._workspace = subproblem.workspace
        self._system = subproblem.workspace.system
        self._iterate = subproblem.iterate
        self._notes = notes
        self._exact = exact
        self._budget = subproblem.workspace.exact_budget
        self._inner: InnerSolver | None = None
        self._ordering = "natural"
        self._order: np.ndarray | None = None
        self._band: float | None = None  # its width, if the numbering hides one
        self.stale = 0  # changes of action since the preconditioner was built
        self.work = 0.0
        self._waits_left = _MOST_WAITS
        self._system.set_units(subproblem.tolerance.units)
        # The user's options may ask for a preconditioner or a viewer that needs the AIJ matrix.
        if not subproblem.workspace.options.keys() - {"skip_petscrc"}:
            self._system.make_product_only()
        self._ilut = ThresholdIlu(self._system)
        self._system.assemble(subproblem.iterate.policy)
        self._ladder = self._new_ladder(subproblem)
        self._cycle: Cycle | None = None
        self._may_be_periodic = self._ladder.system.may_be_assembled and subproblem.settings.reorder is not False
        # Go straight to where an earlier solve of much the same chain ended.
        height = subproblem.workspace.findings.ladder_height if subproblem.iterate.is_warm else 0
        is_periodic = bool(height or self._ladder.height) and self._finds_cycle()
        for _ in range(height - self._ladder.height):
            self._ladder.skip()
        why = "as in the last round" if height else "it needs no set-up"
        why = "its moves are short, so it mixes slowly" if self._ladder.system.mixes_slowly else why
        notes.append(f"{self._ladder.rung.name}: {_PERIODIC if is_periodic else why}")

    def _finds_cycle(self) -> bool:
        """Once the cheapest solver is out of the question, look whether the chain is periodic. If so, go by that."""
        if not self._may_be_periodic:
            return False
        self._may_be_periodic = False
        iterate = self._iterate
        with iterate.comm.failing_together():
            order = order_by_cycle(iterate.pairs.rows_of(iterate.policy).written_out())
        if iterate.comm.any(order is None) or order is None:
            return False
        self._cycle = Cycle(self._system, order)
        self._ladder.go_by_cycle()
        return True

    def _new_ladder(self, subproblem: Subproblem) -> Ladder:
        n = subproblem.model.n_states
        entries = self._system.count_entries()
        self._budget.entries = entries
        spare_entries = subproblem.size.footprint / 2 - subproblem.sharing.added_entries - entries
        spare_bytes = BYTES_PER_ENTRY * spare_entries + 8 * _SPARE_VECTORS * n
        room = max(spare_bytes, _ALWAYS_SPARE)
        if self._system.is_assembled:
            reach = survey_reach(subproblem.model, subproblem.iterate.policy)
            if subproblem.settings.reorder is not False:
                self._band = hidden_band(subproblem.model, subproblem.iterate.policy, reach)
            shape = Shape(n, entries, self._band or reach.span, 1 / killing_rate_of(subproblem.model))
        else:
            shape = self._unassembled_shape(subproblem.model, entries)
            room = max(room, BYTES_PER_ENTRY * entries)
        # The shift is exact on constant vectors, provided that Pπ maps them to themselves.
        keeps_constants = (
            subproblem.model.discount < 1 and not subproblem.iterate.has_empty_row and self._system.units is None
        )
        first_pc = "shift" if subproblem.settings.shift is not False and keeps_constants else "none"
        is_for_ilu = any("pc_factor_" in name for name in subproblem.workspace.options)
        most_room = -subproblem.model.comm.max(-_SHARE_FOR_ASSEMBLY * memory_bytes())[0]
        return Ladder(shape, room, most_room, first_pc, is_for_ilu)

    def _unassembled_shape(self, model: Model, entries: int) -> Shape:
        """The budget by the model's size means nothing here, so the matrix and its factors get a share of memory."""
        needed = 3 * BYTES_PER_ENTRY * entries / model.comm.size
        fits = not model.comm.any(needed > _SHARE_FOR_ASSEMBLY * memory_bytes())
        work = model.comm.sum(self._iterate.pairs.rows_of(self._iterate.policy).work())[0]
        return Shape(model.n_states, entries, model.n_states, 1 / killing_rate_of(model), work, fits)

    def close(self) -> None:
        self._workspace.findings.ladder_height = self._ladder.height
        if self._inner:
            self._inner.close()
            self._inner = None

    def start_step(self) -> None:
        self.work = 0.0
        self._budget.start_inexact_step()

    def solve(self, rhs: np.ndarray, norm: float, record: StepRecord) -> np.ndarray | None:
        """Meet the record's α, climbing as far as that takes. Return the correction, unless it gained nothing."""
        model = self._iterate.model
        ladder = self._ladder
        target = (record.alpha or 0) * norm
        correction = None
        usual = _MOST_UNDISCOUNTED if model.discount == 1 else DEFAULT_MAX_INNER_ITER
        most = record.inner_iterations + (self._settings.max_inner_iter or usual)
        may_keep_pc = self._settings.reuse_pc is not False and keeps_preconditioner(self.stale / model.n_states)
        while record.inner_iterations < most:
            rung = ladder.rung
            keeps_pc = may_keep_pc and self._has_costly_stale_pc()
            # At the top nothing else would end a slow solve, so it pauses each time that its iterations have doubled.
            may_pause = self._exact is not None and ladder.is_at_top and not keeps_pc
            cap = most - record.inner_iterations
            cap = min(cap, max(record.inner_iterations, _FIRST_PAUSE)) if may_pause else cap
            result = self._try_rung(rhs, norm, target, cap, keeps_pc)
            is_over = result.status in ("converged", "stopped")
            if result.norm < norm:  # the next try goes on from here
                correction = result.correction.copy() if correction is None else correction + result.correction
                rhs = rhs if is_over else result.residual.copy()
                norm = result.norm
            record.inner_iterations += result.iterations
            record.solver = rung.name
            record.inner_residual = norm
            record.inner_status = result.status
            if is_over:
                if ladder.succeeded():
                    self._moved(f"{rung.name} took more work for a digit")
                break
            trouble = f"{result.status} after {result.iterations} iterations of {rung.name}"
            if self._exact and self._exact.evaluate_if_cheaper(None, record.iteration):
                self._notes.append(f"exact: {trouble}")
                raise Overtaken
            if may_pause and result.status == "max_iter" and record.inner_iterations < most:
                continue
            if correction is not None and self._waits_for_next_policy():
                self._notes.append(f"{trouble}; factors are too dear for a policy that changes so much")
                break
            if keeps_pc:  # a fresh one may do
                may_keep_pc = False
            elif rung.pc == "ilut" and self._is_better_alone():
                raise BetterAlone
            elif self._finds_cycle():
                self._moved(_PERIODIC)
            elif ladder.failed():
                self._moved(trouble)
            else:
                self._moved(f"{trouble}, and no stronger preconditioner fits")
                break
        return correction

    def _waits_for_next_policy(self) -> bool:
        """An early policy can be far harder to evaluate than any that follows, and the ladder would judge by it."""
        iterate = self._iterate
        is_changing = iterate.changes > _MANY_CHANGES * iterate.model.n_states
        waits = (
            self._waits_left > 0 and is_changing and iterate.model.discount < 1 and self._ladder.are_first_factors_dear
        )
        self._waits_left -= waits
        return waits

    def _is_better_alone(self) -> bool:
        if not self._workspace.findings.may_leave_to_root:
            return False
        return survey_reach(self._iterate.model, self._iterate.policy).crossing > _MOST_CROSSING

    def _has_costly_stale_pc(self) -> bool:
        rung = self._ladder.rung
        setup = rung.setup + _REORDERING * self._system.n_entries * (self._ordering == "flow")
        return setup > _COSTLY_SETUP * rung.iteration and self.stale > 0 and self._inner is not None

    def _try_rung(self, rhs: np.ndarray, norm: float, target: float, most: int, keeps_pc: bool) -> InnerResult:
        """Run the present rung for as long as the ladder allows, and tell the ladder what that gained."""
        builds_pc = self._inner is None or (self.stale > 0 and not keeps_pc)
        inner = self._prepared(builds_pc)
        ladder, rung = self._ladder, self._ladder.rung
        cap = min(ladder.allowance(_digits(norm, target), keeps_pc), most)
        gives_up = ladder.may_give_up and not keeps_pc
        result = inner.solve(rhs, norm, target, int(cap), keeps_pc, gives_up=gives_up, alpha=target / norm)
        gathering = _GATHERING * self._system.n_entries * self._system.is_assembled
        work = rung.iteration * result.iterations + builds_pc * rung.setup + gathering
        self.work += work
        ranks = self._iterate.comm.size  # they share this work, and would not share an elimination's
        self._budget.spend(work / ranks, self.work / ranks)
        ladder.observe(result.iterations, _digits(norm, result.norm), builds_pc)
        return result

    @property
    def needs_factors(self) -> bool:
        return self._ladder.rung.setup > 0

    def _moved(self, why: str) -> None:
        self.close()
        self._notes.append(f"{self._ladder.rung.name}: {why}")

    def _prepared(self, builds_pc: bool) -> InnerSolver:
        """Assemble the system, and make the rung's solver if it is new."""
        rung = self._ladder.rung
        if builds_pc:
            # Only the flow order depends much on the policy.
            if rung.setup and (self._inner is None or self._ordering == "flow"):
                self._reorder()
                self._system.set_order(self._order if rung.pc == "ilu" else None)
            self.stale = 0
        self._system.assemble(self._iterate.policy)
        if builds_pc and rung.pc == "ilut":
            room = rung.room / self._ilut.bytes_per_entry
            self._ladder.has_factored(self._ilut.compute(self._order, rung.threshold, room))
        if self._cycle and rung.pc == "cycle":
            self._cycle.follow()
        if self._inner is None:
            options = {"ksp_gmres_restart": str(_RESTART)} if rung.ksp == "gmres" else {}
            own_pc = {"ilut": self._ilut, "cycle": self._cycle}.get(rung.pc)
            may_keep = rung.pc == "ilu"
            self._inner = InnerSolver(
                self._workspace, rung.ksp, rung.pc, options, lazy=True, may_keep_pc=may_keep, own_pc=own_pc
            )
        return self._inner

    def _reorder(self) -> None:
        model, policy = self._iterate.model, self._iterate.policy
        if self._cycle:  # with the first phase first, only the last has moves to eliminate
            self._order = self._cycle.order[::-1].copy()
        elif self._settings.reorder is not False and self._ordering != "rcm":
            flow = survey_flow(model, policy)
            kind = choose_ordering(flow, required=bool(self._settings.reorder), hides_band=self._band is not None)
            if kind != self._ordering:
                self._notes.append(f"{kind} order: dominance {flow.dominance:.2f}, scatter {flow.scatter:.2f}")
            self._ordering = kind
            self._order = order_of(model, policy, flow, kind)
            self.work += 0 if kind == "natural" else _REORDERING * self._system.n_entries


def _digits(before: float, after: float) -> float:
    return math.log10(before / max(after, EPS * before)) if after < before else 0.0
