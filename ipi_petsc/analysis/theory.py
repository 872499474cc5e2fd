"""The paper's formulas."""

import math

import numpy as np


def richardson_contraction(nu: float, discount: float) -> float:
    """h(ν, γ): the factor by which a step of Richardson's method shrinks the error's ∞-norm.

    Parameters
    ----------
    nu : float
        The step is the residual over ν.
    discount : float
        γ.

    Returns
    -------
    float
        It is below 1 for ν > (1 + γ)/2.

    Examples
    --------
    >>> ipi.analysis.richardson_contraction(1, 0.9)
    0.9
    """
    return (abs(nu - 1) + discount) / nu


def richardson_rate(nu: float, discount: float, eigenvalues: np.ndarray) -> float:
    """The spectral radius of I - (I - γPπ)/ν."""
    return float(np.abs(1 - (1 - discount * eigenvalues) / nu).max())


def accelerating_interval(discount: float, eigenvalues: np.ndarray) -> tuple[float, float] | None:
    """The ν for which Richardson's asymptotic rate is below γ, or None if there are none."""
    real = 1 - discount * eigenvalues.real
    root = np.sqrt(np.maximum(real**2 - (1 - discount**2) * eigenvalues.imag**2, 0))
    lowest = float(((real - discount * root) / (1 - discount**2)).max())
    return (lowest, 1.0) if lowest < 1 - 1e-9 else None


def best_nu(discount: float, eigenvalues: np.ndarray, interval: tuple[float, float]) -> float:
    from scipy.optimize import minimize_scalar

    search = minimize_scalar(richardson_rate, bounds=interval, args=(discount, eigenvalues), method="bounded")
    return float(search.x)


def minimal_residual_contraction(smallest_of_h: float, sigma_max: float) -> float | None:
    """Of the residual's 2-norm. There is a guarantee only if H, the symmetric part of I - γPπ, is positive definite."""
    return math.sqrt(max(1 - (smallest_of_h / sigma_max) ** 2, 0)) if smallest_of_h > 0 else None


def steepest_descent_contraction(sigma_min: float, sigma_max: float) -> float:
    """Of the residual's 2-norm."""
    return (sigma_max**2 - sigma_min**2) / (sigma_max**2 + sigma_min**2)


def inner_iteration_bound(contraction: float, alpha: float, discount: float, norm_ratio: float = 1.0) -> int | None:
    """The iterations after which the forcing rule must hold, for a solver that contracts in some norm.

    Parameters
    ----------
    contraction : float
        The solver's factor for one iteration.
    alpha : float
        The forcing term.
    discount : float
        γ.
    norm_ratio : float
        That norm's equivalence constant: 1 for the ∞-norm, and √n for the 2-norm.

    Returns
    -------
    int or None
        None if the solver does not contract.

    Examples
    --------
    >>> ipi.analysis.inner_iteration_bound(0.9, alpha=0.1, discount=0.9)
    50
    """
    if not 0 < contraction < 1:
        return None if contraction else 1
    return math.ceil(math.log(alpha / norm_ratio * (1 - discount) / (1 + discount), contraction))
