"""Ready-made models. Under MPI each rank builds only its own states."""

from collections.abc import Callable

from ipi_petsc.gallery.control import forest, grid, pendulum, tandem
from ipi_petsc.gallery.economics import growth, savings
from ipi_petsc.gallery.epidemic import sis
from ipi_petsc.gallery.operations import inventory, lost_sales, replacement
from ipi_petsc.gallery.random_models import dense, garnet
from ipi_petsc.mdp import MDP

MODELS: dict[str, Callable[..., MDP]] = {
    model.__name__: model
    for model in (
        sis,
        dense,
        garnet,
        pendulum,
        grid,
        tandem,
        forest,
        savings,
        growth,
        inventory,
        lost_sales,
        replacement,
    )
}

__all__ = [
    "MODELS",
    "dense",
    "forest",
    "garnet",
    "grid",
    "growth",
    "inventory",
    "lost_sales",
    "pendulum",
    "replacement",
    "savings",
    "sis",
    "tandem",
]
