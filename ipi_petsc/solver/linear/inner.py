"""A KSP on the policy system, stopped by the forcing rule."""

import functools
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.ledger import Phase
from ipi_petsc.runtime.options import Options, OptionScope, nearest_name
from ipi_petsc.runtime.petsc import petsc, petsc_errors_explained
from ipi_petsc.runtime.values import is_switched_on
from ipi_petsc.solver.linear.forcing import BLOW_UP, ForcingTest
from ipi_petsc.solver.linear.fused_richardson import FusedRichardson
from ipi_petsc.solver.linear.preconditioners import ConstantShift, MiniBatch
from ipi_petsc.solver.linear.steepest_descent import SteepestDescent
from ipi_petsc.solver.linear.workspace import Workspace

DEFAULT_MAX_INNER_ITER = 500
DEFAULT_BATCH_SIZE = 32
_STALE_SHARE = 0.02

# Our names for types, in PETSc's terms.
_KSP_ALIASES = {"mr": {"ksp_type": "richardson", "ksp_richardson_self_scale": ""}}
_PC_ALIASES = {
    "gs": {"pc_type": "sor", "pc_sor_local_forward": ""},
    "icc": {"pc_factor_shift_type": "none"},  # its search for a positive definite shift need not end
}
_PYTHON_KSPS = {"sd": SteepestDescent}
_PYTHON_PCS = ("shift", "minibatch")
# These can carry the 2-norm of the unpreconditioned residual. Others carry an estimate, or another norm.
_CARRY_TWO_NORM = ("richardson", "mr", "sd", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "fbcgs", "cgs")
# These update the true iterate under a preconditioner from the right, which PETSc's builder would apply again.
_HOLD_SOLUTION = ("fbcgs", "fbcgsr", "pipebcgs", "qmrcgs")
# These read a work vector before they write it, so each solve needs a new KSP.
_READ_OLD_WORK = ("qmrcgs",)
# Once built, these never look at their matrix again.
_SELF_CONTAINED_PCS = ("none", "jacobi", "ilu", "icc", "lu", *_PYTHON_PCS)
_PETSC_FAILURES = {-3: "max_iter", -4: "diverged", -9: "nan"}


def keeps_preconditioner(changed_share: float) -> bool:
    """``changed_share`` counts changes of action since it was built, relative to the number of states."""
    return changed_share < _STALE_SHARE


class InnerResult(NamedTuple):
    """The arrays are in the order of the states, and valid until the next solve."""

    correction: np.ndarray
    residual: np.ndarray
    norm: float
    iterations: int
    status: str


def refuse_unknown_types(ksp_type: str | None, pc_type: str | None) -> None:
    """PETSc is asked, since petsc4py lists types that it was built without, and lacks some that it has."""
    PETSc = petsc()
    for kind, given, maker, ours in (
        ("ksp", ksp_type, PETSc.KSP, [*_KSP_ALIASES, *_PYTHON_KSPS]),
        ("pc", pc_type, PETSc.PC, [*_PC_ALIASES, *_PYTHON_PCS]),
    ):
        if given is None or given in ours:
            continue
        trial = maker().create(PETSc.COMM_SELF)
        try:
            trial.setType(given)
        except PETSc.Error:
            known = [getattr(maker.Type, name) for name in dir(maker.Type) if name.isupper()] + ours
            hint = (
                "this PETSc was built without it"
                if given in known
                else f"the nearest is {nearest_name(given.lower(), known)!r}"
            )
            raise OptionError(f"unknown {kind}_type {given!r}; {hint}") from None
        finally:
            trial.destroy()


def refuse_bad_values(ksp_type: str, pc_type: str, given: Options) -> None:
    """Those that PETSc finds on reading the options, before it has a matrix. No code of the user's is run."""
    PETSc = petsc()
    options = _in_petscs_terms(ksp_type, pc_type, given)
    kept = {name: value for name, value in options.items() if not name.endswith("_python_type")}
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    with closing(OptionScope(kept)) as scope, petsc_errors_explained(f"ksp_type {ksp_type} with pc_type {pc_type}"):
        try:
            ksp.setOptionsPrefix(scope.prefix)
            ksp.setFromOptions()
        finally:
            ksp.destroy()


class InnerSolver:
    """Solves (I - γPπ)δ = b from δ = 0. With b = TV - V, V + δ is the paper's θ, with less rounding. Collective."""

    def __init__(
        self,
        workspace: Workspace,
        ksp_type: str,
        pc_type: str,
        defaults: Options | None = None,
        *,
        batch_size: int | None = None,
        lazy: bool = False,
        may_keep_pc: bool = False,
        own_pc: object = None,
        in_two_norm: bool = False,
    ) -> None:
        """``own_pc`` is the context of a Python-type PC that the caller keeps up to date, and ``pc_type`` its name.

        With ``in_two_norm`` the targets are for the residual's 2-norm.
        """
        self._own_pc = own_pc
        self._rule = "||r||_2 <= alpha ||r_0||_2" if in_two_norm else "||r||_inf <= alpha ||r_0||_inf"
        self._workspace = workspace
        self._system = workspace.system
        self._ksp_type = ksp_type
        self._pc_type = pc_type
        self._batch_size = batch_size or DEFAULT_BATCH_SIZE
        self.name = ksp_type if pc_type == "none" else f"{ksp_type}+{pc_type}"
        options = _in_petscs_terms(ksp_type, pc_type, (defaults or {}) | workspace.options)
        if own_pc is not None:
            del options["pc_type"]
        options, self._renamed = _in_parallel(options) if self._system.model.comm.size > 1 else (options, {})
        self._always_keeps_pc = is_switched_on(options.get("ksp_reuse_preconditioner"))
        has_inner_types = any(name.endswith(("_pc_type", "_ksp_type")) for name in workspace.options)
        is_self_contained = pc_type in _SELF_CONTAINED_PCS and not has_inner_types
        self._pc_needs_its_matrix = (may_keep_pc or self._always_keeps_pc) and not is_self_contained
        self._scope = OptionScope(options)
        self._is_viewed = options.get("ksp_view") in ("", "ascii", "::ascii_info_detail")  # on standard output
        self._alpha: float | None = None
        self._is_spoilt = False  # whether the KSP's work vectors hold what would disturb the next solve
        self._ksp: Any = None
        self._x = self._system.new_vector()
        self._b = self._system.new_vector()
        self.test = ForcingTest(self._system, workspace.stop, lazy, in_two_norm)
        may_fuse = ksp_type == "richardson" and pc_type in ("shift", "none") and self._system.is_only_moves
        self._fused = FusedRichardson(self._system, pc_type == "shift") if may_fuse else None
        self.test.holds_solution = may_fuse or ksp_type in _HOLD_SOLUTION

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        if self._fused:
            self._fused.close()
        self._x.destroy()
        self._b.destroy()
        self.test.close()
        used = self._scope.close()
        self._workspace.findings.used_options |= used | {self._renamed[name] for name in used & set(self._renamed)}

    def _create(self) -> None:
        PETSc = petsc()
        self._ksp = ksp = PETSc.KSP().create(self._system.model.comm.petsc)
        ksp.setOptionsPrefix(self._scope.prefix)
        ksp.setOperators(self._system.matrix)
        if self._ksp_type in _PYTHON_KSPS:
            ksp.setType("python")
            ksp.setPythonContext(_PYTHON_KSPS[self._ksp_type]())
        if self._own_pc is not None or self._pc_type in _PYTHON_PCS:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._own_pc or self._new_python_pc())
        try:
            ksp.setFromOptions()
        except PETSc.Error:
            refuse_unknown_types(self._ksp_type, self._pc_type)
            raise
        if self._fused:
            ksp.setType("python")
            ksp.setPythonContext(self._fused)
        # After setFromOptions, which would put PETSc's own test back.
        ksp.setConvergenceTest(self.test)

    def _new_python_pc(self) -> object:
        return ConstantShift(self._system) if self._pc_type == "shift" else MiniBatch(self._system, self._batch_size)

    def solve(
        self,
        rhs: np.ndarray,
        rhs_norm: float,
        target: float,
        max_iter: int,
        keep_pc: bool = False,
        observer: Callable[[int, np.ndarray, np.ndarray], Any] | None = None,
        gives_up: bool = False,
        alpha: float | None = None,
    ) -> InnerResult:
        """Iterate until ‖rhs - (I - γPπ)δ‖ ≤ target. ``rhs_norm``, like the result's norm, is the ∞-norm.

        ``keep_pc`` keeps the preconditioner of an earlier policy. ``observer`` sees each iteration, δ and residual.
        With ``gives_up`` it ends as soon as its rate shows that ``max_iter`` will not do.
        ``alpha``, the share of the first residual that the target is, serves only for ``-ksp_view``.
        """
        test, system = self.test, self._system
        # Squares must neither overflow nor meet PETSc's absolute thresholds. A power of two changes no digit.
        scale = 1.0 if 1e-25 < rhs_norm < 1e25 else 2.0 ** min(math.frexp(rhs_norm)[1], 1023)
        test.rhs.setArray(system.to_matrix_order(rhs if scale == 1 else rhs / scale))

        def unscaled() -> list[np.ndarray]:
            arrays = [system.to_state_order(vector.array_r) for vector in (test.iterate, test.residual)]
            return arrays if scale == 1 else [array * scale for array in arrays]

        test.deadline = max_iter if gives_up else None
        test.observer = None if observer is None else lambda iteration: observer(iteration, *unscaled())
        self._alpha = alpha if alpha is not None and 0 <= alpha < 1 else None  # PETSc takes no other
        run = functools.partial(self._run, rhs_norm / scale, target / scale, max_iter, keep_pc)
        status = run()
        # The iterates were not kept, which would slow every solve; but the same solve passes them again.
        if not math.isfinite(test.norm) and not test.knows_best:
            status = run(finds_best=True)
        if not math.isfinite(test.norm) and test.best_call:
            status = run(last_call=test.best_call)
        if status == "nan" and self._ksp_type == "richardson":  # it divides by nothing, so it has overflowed
            status = "diverged"
        correction, residual = unscaled()
        return InnerResult(correction, residual, test.norm * scale, self._ksp.getIterationNumber(), status)

    def _run(
        self,
        rhs_norm: float,
        target: float,
        max_iter: int,
        keep_pc: bool,
        last_call: int | None = None,
        finds_best: bool = False,
    ) -> str:
        """Leave the solved in ``test``, and return its status."""
        test = self.test
        test.start(rhs_norm, target, last_call, finds_best)
        self._x.zeroEntries()
        # Eisenstat's preconditioner transforms the right-hand side in place.
        test.rhs.copy(self._b)
        with petsc_errors_explained(f"ksp_type {self._ksp_type} with pc_type {self._pc_type}"):
            with Phase("preconditioner"):
                ksp = self._prepared(keep_pc or self._always_keeps_pc)
                ksp.setTolerances(rtol=self._alpha, divtol=BLOW_UP, max_it=max_iter)
                ksp.setUp()
            is_true_norm = self._ksp_type in _PYTHON_KSPS or ksp.getNormType() == petsc().KSP.NormType.UNPRECONDITIONED
            test.carries_two_norm = self._ksp_type in _CARRY_TWO_NORM and is_true_norm
            with Phase("inner_solves"):
                ksp.solve(self._b, self._x)
        if self._is_viewed and self._alpha is not None:
            line = f"  convergence test: the forcing rule {self._rule} on the true residual, alpha = {self._alpha:g}"
            petsc().Sys.Print(line, comm=self._system.model.comm.petsc)
        status = test.verdict or _status_of(ksp.getConvergedReason())
        if test.verdict not in ("converged", "breakdown"):
            # Also where the KSP never called the test, or ended by a criterion of its own.
            if test.is_met_by(self._x):
                status = "converged"
            elif status != "breakdown" and not math.isfinite(test.norm):
                status = "nan"
        self._is_spoilt = self._ksp_type in _READ_OLD_WORK or not math.isfinite(test.norm)
        return status

    def _prepared(self, keep_pc: bool) -> Any:
        """The KSP, on the system's present matrix."""
        old, matrix = self._ksp, self._system.matrix
        keep_pc = keep_pc and old is not None
        if old is None or self._is_spoilt:
            self._create()
        if old is not None and self._is_spoilt:
            self._ksp.setPC(old.getPC())
            old.destroy()
        ksp = self._ksp
        ksp.getPC().setReusePreconditioner(keep_pc)
        ksp.setOperators(matrix, ksp.getOperators()[1] if keep_pc and self._pc_needs_its_matrix else matrix)
        if self._pc_needs_its_matrix and not keep_pc:
            self._system.freeze()
        return ksp


def _in_petscs_terms(ksp_type: str, pc_type: str, given: Options) -> Options:
    """The options that select these types, under those that are given. Python types are set by the caller."""
    options = {"ksp_type": ksp_type, "pc_type": pc_type}
    options |= _KSP_ALIASES.get(ksp_type, {}) | _PC_ALIASES.get(pc_type, {}) | given
    if ksp_type in _PYTHON_KSPS:
        del options["ksp_type"]
    elif ksp_type in _CARRY_TWO_NORM and not {"ksp_norm_type", "ksp_pc_side"} & set(options):
        options["ksp_norm_type"] = "unpreconditioned"
    if pc_type in _PYTHON_PCS:
        del options["pc_type"]
    return options


def _status_of(reason: int) -> str:
    return "missed" if reason >= 0 else _PETSC_FAILURES.get(reason, "breakdown")


def _in_parallel(options: Options) -> tuple[Options, dict[str, str]]:
    """PETSc's own factorisations are sequential: ILU becomes one for each rank, and LU goes to a package or to all.

    Also return the original name of each option that was renamed.
    """
    pc_type = options.get("pc_type")
    if pc_type not in ("ilu", "icc", "lu") or "pc_factor_mat_solver_type" in options:
        return options, {}
    if pc_type == "lu":
        for package in ("mumps", "superlu_dist"):
            if petsc().Sys.hasExternalPackage(package):
                return options | {"pc_factor_mat_solver_type": package}, {}
    outer, prefix = ("redundant", "redundant_") if pc_type == "lu" else ("bjacobi", "sub_")
    renamed = {prefix + name: name for name in options if name.startswith("pc_factor_") or name == "pc_type"}
    return {new: options[old] for new, old in renamed.items()} | options | {"pc_type": outer}, renamed
