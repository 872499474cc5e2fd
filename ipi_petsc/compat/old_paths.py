"""The modules of earlier releases. Programs may import from them, and pickles refer to them."""

import importlib
import sys
from types import ModuleType

# From each old module to the modules that now have its members.
_MOVED = {
    "formats.load": "loading",
    "model.mdp": "mdp",
    "model.rows": "compat.old_members",
    "runtime.team": "runtime.communicator",
    "solver.blocks": "operators",
    "solver.criteria.approach": "solver.criteria.vanishing_discount",
    "solver.criteria.centre": "solver.criteria.base_value",
    "solver.criteria.plain_question": "solver.criteria.discrete_question",
    "solver.criteria.settling": "solver.criteria.reduced_solve",
    "solver.evaluation": "answers.evaluation",
    "solver.outer.stage": "solver.outer.subproblem",
    "solver.promise": "solver.monotone_check",
    "solver.simulation": "answers.simulation",
    "solver.solution": "answers.solution solver.records",
    "solver.solve": "solving",
    "solver.stationary": "answers.stationary",
    "model.arrays": "model.constructors.arrays",
    "model.bisection": "model.search.bisection",
    "model.chains": "model.constructors.chains",
    "model.coarsening": "model.derived.coarsening",
    "model.coordinates": "model.callbacks.coordinates",
    "model.csr": "model.linalg.csr",
    "model.dynamics": "model.constructors.from_shocks model.equations.mean_payoffs model.equations.next_states",
    "model.entries": "model.checks.entries model.linalg.dense",
    "model.episodes": "model.constructors.gymnasium",
    "model.expressions": "model.arguments.expressions",
    "model.factors": "model.constructors.factors",
    "model.forecast": "model.checks.memory_estimate model.spaces.sampling",
    "model.frames": "model.arguments.frames",
    "model.functions": "model.constructors.functions",
    "model.generated": "model.callbacks.returned model.assembly.materialise",
    "model.grid": "model.spaces.grid",
    "model.kronecker": "model.linalg.kronecker model.linalg.contraction",
    "model.labels": "model.spaces.labels",
    "model.matrices": "model.arguments.matrices",
    "model.meaning": "model.arguments.lookup",
    "model.mixing": "model.derived.mixing",
    "model.names": "model.spaces.columns",
    "model.on_demand": "model.assembly.on_demand",
    "model.outcomes": "model.equations.outcomes",
    "model.packing": "model.callbacks.tables",
    "model.payoff_forms": "model.derived.payoff_forms",
    "model.payoffs": "model.constructors.payoffs",
    "model.plain_form": "model.derived.discrete_equivalent",
    "model.points": "model.spaces.points",
    "model.post_decision": "model.constructors.post_decision",
    "model.promise": "model.search.monotone model.search.promise",
    "model.quotient": "model.derived.quotient",
    "model.rates": "model.assembly.rates compat.old_pickles",
    "model.reachable": "model.constructors.reachable",
    "model.released": "compat.old_members",
    "model.repeats": "model.derived.repeats",
    "model.repricing": "model.derived.repricing",
    "model.rounding": "model.linalg.rounding",
    "model.selections": "model.arguments.selections",
    "model.shocks": "model.equations.shocks",
    "model.sources": "model.callbacks.returned compat.old_pickles",
    "model.space": "model.spaces.space",
    "model.sums": "model.checks.row_sums",
    "model.transitions.computed": "model.storage.computed compat.old_pickles",
    "model.transitions.explicit": "model.transitions.csr_rows",
    "model.transitions.interface": "model.storage.store model.transitions.rows",
    "model.transitions.kronecker_rows": "model.transitions.product_rows compat.old_pickles",
    "model.transitions.monotone": "model.search.monotone compat.old_pickles",
    "model.transitions.shared": "compat.old_pickles",
    "model.transitions.skipping": "model.transitions.action_elimination",
    "model.transitions.stored": "compat.old_pickles",
    "model.validation": "model.callbacks.pair_source model.checks.costs",
    "model.vectors": "model.arguments.vectors",
    "model.walks": "model.following.walks",
    "moved": "compat.old_paths",
}

# For some old modules, from the old name of a member to its present one.
_RENAMED = {
    "model.dynamics": {"_Rows": "NextStates"},
    "model.kronecker": {"_Contraction": "Contraction"},
    "model.labels": {"plain": "as_python"},
    "model.plain_form": {"PlainForm": "DiscreteEquivalent"},
    "runtime.team": {"Team": "Communicator"},
    "solver.criteria.approach": {"Approach": "VanishingDiscount"},
    "solver.criteria.centre": {"Centre": "BaseValue"},
    "solver.criteria.plain_question": {"PlainQuestion": "DiscreteQuestion"},
    "solver.criteria.settling": {"Settling": "ReducedSolve"},
    "solver.outer.stage": {"Stage": "Subproblem"},
}


def keep_old_paths() -> None:
    for path, successors in _MOVED.items():
        modules = [importlib.import_module(f"ipi_petsc.{successor}") for successor in successors.split()]
        module = _standing_for(path, modules)
        sys.modules[f"ipi_petsc.{path}"] = module
        package, _, name = f"ipi_petsc.{path}".rpartition(".")
        vars(sys.modules[package]).setdefault(name, module)


def _standing_for(path: str, successors: list[ModuleType]) -> ModuleType:
    """A module that has only moved is used as it is, so that a program which patches it still has an effect."""
    renamed = _RENAMED.get(path, {})
    if len(successors) == 1 and not renamed:
        return successors[0]
    module = ModuleType(f"ipi_petsc.{path}")
    members = vars(module)
    for successor in successors:
        members.update({name: member for name, member in vars(successor).items() if not name.startswith("__")})
    members.update({old: members[new] for old, new in renamed.items()})
    return module
