"""Studying a model: the paper's theory applied to it, and solver settings tried on it. For one process."""

from ipi_petsc.analysis.comparison import Comparison, compare
from ipi_petsc.analysis.plots import plot_solution as plot_solution
from ipi_petsc.analysis.report import Analysis, analyze
from ipi_petsc.analysis.theory import inner_iteration_bound, richardson_contraction
from ipi_petsc.analysis.trial import Trial

__all__ = ["Analysis", "Comparison", "Trial", "analyze", "compare", "inner_iteration_bound", "richardson_contraction"]
