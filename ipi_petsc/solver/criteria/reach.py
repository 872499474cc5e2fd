"""The greatest or least probability of ever getting to a target. The graph decides where it is 0 or 1.

C. Baier and J.-P. Katoen, Principles of Model Checking, MIT Press, 2008, section 10.6.
"""

import numpy as np

from ipi_petsc.graph.end_components import end_components, sure_to_reach
from ipi_petsc.kernels.attraction import UNREACHED
from ipi_petsc.solver.criteria.answer import Answer
from ipi_petsc.solver.criteria.reduced_solve import answer_of
from ipi_petsc.solver.criteria.reduction import Problem
from ipi_petsc.solver.criteria.targets import Ends
from ipi_petsc.solver.run import Run


def solve_reach(run: Run, ends: Ends, maximize: bool) -> Answer:
    graph = run.graph()
    target = ends.target
    policy = graph.pairs.first_pairs()
    moving = ~graph.pairs_of(ends.both)
    merged = None
    if maximize:
        depths, safe = sure_to_reach(graph, target, moving)
        graph.descend(depths, safe, policy)
        is_sure = depths < UNREACHED
        is_open = graph.may_reach(target, moving) & ~is_sure
        # Circling gains nothing, so each end component is one state that must be left.
        merged = end_components(graph, graph.pairs_of(is_open))
    else:
        is_possible, avoiding = graph.cannot_avoid(target, moving)
        graph.choose(avoiding, policy)
        is_sure = ~graph.may_reach(~is_possible, moving)
        is_open = is_possible & ~is_sure  # these have no end component: in one, the target could be avoided
    known = is_sure * (-1.0 if maximize else 1.0)
    problem = Problem(graph, np.zeros(len(moving)), 1.0, is_open, moving, known, policy, merged)
    answer = answer_of(run, problem, maximize)
    answer.value.clip(0.0, 1.0, out=answer.value)
    return answer
