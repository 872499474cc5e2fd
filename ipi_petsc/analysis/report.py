"""The paper's theory, evaluated for one model and policy."""

import io
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ipi_petsc.analysis import theory
from ipi_petsc.analysis.spectrum import DENSE_LIMIT, Spectrum, spectrum_of
from ipi_petsc.errors import OptionError
from ipi_petsc.graph.structure import ChainStructure, chain_structure, classify
from ipi_petsc.mdp import MDP, model_of
from ipi_petsc.model.storage.summary import count_rows
from ipi_petsc.operators import policy_chain
from ipi_petsc.runtime.floating_point import allowing_underflow
from ipi_petsc.runtime.notebook import html_table
from ipi_petsc.runtime.terminal import aligned
from ipi_petsc.solver.methods.sequences import DEFAULT_ALPHA, global_threshold, local_threshold
from ipi_petsc.solving import solve

_SOLVERS = {
    "richardson": "Richardson, ν = 1 (error, ∞-norm)",
    "richardson_best": "Richardson, best ν (asymptotic)",
    "vi_bounds": "VI with error bounds (asymptotic)",
    "mr": "minimal residual (residual, 2-norm)",
    "sd": "steepest descent (residual, 2-norm)",
    "gmres": "GMRES (asymptotic)",
}


@dataclass(frozen=True)
class Analysis:
    """What `analyze` returns. It prints as a report.

    None stands for a quantity that does not exist, or that could not be computed at this size.

    Attributes
    ----------
    states, actions, pairs, transitions, density, longest_row, discount
        The model's size and sparsity.
    classification, classification_reason : str
        "general", "ergodic", "regular" or "undecided", and why.
    policy : str
        "optimal" or "given". All that follows is for its chain.
    irreducible, classes, closed_classes, period, primitive
        What the chain's graph says. Only an irreducible chain has a period.
    second_eigenvalue : float or None
        |λ2|.
    smallest_eigenvalue_of_h, mr_discount_limit : float or None
        Of H, the symmetric part of I - γPπ; and the γ below which H is positive definite.
    whole_spectrum, dense_limit
        Whether all eigenvalues were found, and up to how many states that is done.
    nu_interval, best_nu
        The ν with which Richardson's method beats value iteration, and the best of them.
    contraction, inner_iteration_bound : dict
        By solver: its predicted rate, and the iterations after which the forcing rule must hold.
    alpha, local_alpha_limit, global_alpha_limit : float
        The forcing term of that bound, and those below which iPI contracts near the optimum and from anywhere.

    Examples
    --------
    >>> report = ipi.analysis.analyze(ipi.gallery.forest())
    >>> report.irreducible, report.period
    (True, 1)
    """

    states: int
    actions: int
    pairs: int
    transitions: int
    density: float
    longest_row: int
    discount: float
    classification: str
    classification_reason: str

    policy: str
    irreducible: bool
    classes: int
    closed_classes: int
    period: int | None
    primitive: bool
    second_eigenvalue: float | None
    smallest_eigenvalue_of_h: float | None
    mr_discount_limit: float | None
    whole_spectrum: bool
    dense_limit: int
    nu_interval: tuple[float, float] | None
    best_nu: float | None
    contraction: dict[str, float | None]

    alpha: float
    local_alpha_limit: float
    global_alpha_limit: float
    inner_iteration_bound: dict[str, int | None]

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return html_table(self._lines())

    def __str__(self) -> str:
        return self.text_for(io.StringIO())

    def text_for(self, stream: IO[str]) -> str:
        """The report as text.

        Parameters
        ----------
        stream : file
            Where it is to go. For a terminal, long lines are wrapped.

        Returns
        -------
        str

        Examples
        --------
        >>> import sys
        >>> ipi.analysis.analyze(ipi.gallery.forest()).text_for(sys.stdout).split()[:3]
        ['size', '3', 'states,']
        """
        return aligned(self._lines(), stream)

    def _lines(self) -> list[tuple[str, str]]:
        def shown(number: float | None) -> str:
            return "not found (the eigenvalue iteration did not converge)" if number is None else f"{number:.6g}"

        interval = "none" if self.whole_spectrum else f"needs the whole spectrum: at most {self.dense_limit:,} states"
        if self.nu_interval:
            interval = f"({self.nu_interval[0]:.6g}, 1), best {self.best_nu:.4g}"
        chain = (
            f"irreducible, period {self.period}"
            if self.irreducible
            else f"reducible, {self.classes:,} classes, {self.closed_classes:,} closed"
        )
        lines = [
            (
                "size",
                f"{self.states:,} states, {self.actions:,} actions, {self.pairs:,} pairs, discount {self.discount}",
            ),
            (
                "sparsity",
                f"{self.transitions:,} nonzeros, density {self.density:.3g}, longest row {self.longest_row:,}",
            ),
            ("class", f"{self.classification}: {self.classification_reason}"),
            (f"chain of the {self.policy} policy", f"{chain}, {'' if self.primitive else 'not '}primitive"),
            ("|λ2|", shown(self.second_eigenvalue)),
            ("smallest eigenvalue of H", shown(self.smallest_eigenvalue_of_h)),
            ("mr is guaranteed for γ below", shown(self.mr_discount_limit)),
            ("ν that accelerate Richardson", interval),
            ("α for local contraction", f"below {self.local_alpha_limit:.6g}"),
            ("α for global contraction", f"below {self.global_alpha_limit:.6g}, while V ≥ TV"),
            ("solver", f"contraction   most iterations, α = {self.alpha:g}"),
        ]
        for solver, title in _SOLVERS.items():
            rate, bound = self.contraction[solver], self.inner_iteration_bound.get(solver)
            lines.append(
                (title, f"{'no prediction' if rate is None else format(rate, '.9g'):14}{f'{bound:,}' if bound else ''}")
            )
        return lines


@allowing_underflow
def analyze(mdp: MDP, policy: Any = None, *, alpha: float = DEFAULT_ALPHA, dense_limit: int = DENSE_LIMIT) -> Analysis:
    """Apply the theory of inexact policy iteration to a model and one policy.

    Parameters
    ----------
    mdp : MDP
        The model, with a discount factor below 1, held by one process.
    policy : array_like, dict or Solution, optional
        By default an optimal one.
    alpha : float
        The forcing term for the bounds on the inner iterations.
    dense_limit : int
        Up to so many states the whole spectrum is computed, in O(n³) time. The interval of ν needs it.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> report = ipi.analysis.analyze(ipi.gallery.forest())
    >>> report.classification, report.inner_iteration_bound["richardson"]
    ('general', 50)
    """
    model = model_of(mdp, "analyze")
    model.comm.require_one_process("analyze")
    if not model.spec.has_one_factor:
        what = "continuous time" if model.spec.continuous_time else "a discount for each pair"
        raise OptionError(f"analyze applies the theory of steps with one discount factor, and not of {what}")
    model.spec.require_discount()
    if model.spec.has_dead_ends:
        raise OptionError("analyze applies the theory of finite values, so every state needs an available action")
    if mdp.discount >= 1:
        raise OptionError("analyze applies the theory of discounted problems, so it needs a discount factor below 1")
    if not isinstance(alpha, float | int) or not 0 < alpha < 1:
        raise OptionError(f"alpha must be a number in (0, 1), not {alpha!r}")
    model = model.written_out()
    chain, _ = policy_chain(mdp, solve(mdp, "auto") if policy is None else policy)
    discount = mdp.discount
    n = mdp.n_states
    (n_pairs, entries, *_) = model.size()
    structure = chain_structure(chain)
    spectrum = spectrum_of(chain, discount, structure, dense_limit)
    smallest_of_h = spectrum.symmetric_max and 1 - discount * spectrum.symmetric_max

    interval, nu = _accelerating_nu(discount, spectrum, structure)
    contraction = _contractions(discount, spectrum, smallest_of_h, nu)
    bounds = {
        solver: None
        if (rate := contraction[solver]) is None
        else theory.inner_iteration_bound(rate, alpha, discount, ratio)
        for solver, ratio in (("richardson", 1.0), ("mr", np.sqrt(n)), ("sd", np.sqrt(n)))
    }
    classification, reason = classify(model, structure)
    return Analysis(
        states=n,
        actions=mdp.n_actions,
        pairs=n_pairs,
        transitions=entries,
        density=entries / count_rows(model.pairs) / n,
        longest_row=model.rows.longest,
        discount=discount,
        classification=classification,
        classification_reason=reason,
        policy="optimal" if policy is None else "given",
        irreducible=structure.irreducible,
        classes=structure.classes,
        closed_classes=len(structure.closed_periods),
        period=structure.closed_periods[0] if structure.irreducible else None,
        primitive=structure.irreducible and structure.closed_periods == [1],
        second_eigenvalue=spectrum.second,
        smallest_eigenvalue_of_h=smallest_of_h,
        mr_discount_limit=spectrum.symmetric_max and min(1 / spectrum.symmetric_max, 1.0),
        whole_spectrum=spectrum.eigenvalues is not None,
        dense_limit=dense_limit,
        nu_interval=interval,
        best_nu=nu,
        contraction=contraction,
        alpha=alpha,
        local_alpha_limit=local_threshold(discount),
        global_alpha_limit=global_threshold(discount),
        inner_iteration_bound=bounds,
    )


def _accelerating_nu(
    discount: float, spectrum: Spectrum, structure: ChainStructure
) -> tuple[tuple[float, float] | None, float | None]:
    """The interval of ν in which Richardson's method beats value iteration, and the best ν in it."""
    if spectrum.eigenvalues is None or max(structure.closed_periods) > 1:
        return None, None
    interval = theory.accelerating_interval(discount, spectrum.eigenvalues)
    return interval, theory.best_nu(discount, spectrum.eigenvalues, interval) if interval else None


def _contractions(
    discount: float, spectrum: Spectrum, smallest_of_h: float | None, nu: float | None
) -> dict[str, float | None]:
    contraction: dict[str, float | None] = dict.fromkeys(_SOLVERS)
    contraction["richardson"] = discount
    contraction["vi_bounds"] = spectrum.second and discount * spectrum.second
    contraction["gmres"] = discount * (1 if spectrum.largest_inside is None else spectrum.largest_inside)
    if smallest_of_h is not None and spectrum.sigma_max:
        contraction["mr"] = theory.minimal_residual_contraction(smallest_of_h, spectrum.sigma_max)
    if spectrum.sigma_min and spectrum.sigma_max:
        contraction["sd"] = theory.steepest_descent_contraction(spectrum.sigma_min, spectrum.sigma_max)
    if nu is not None and spectrum.eigenvalues is not None:
        contraction["richardson_best"] = theory.richardson_rate(nu, discount, spectrum.eigenvalues)
    return contraction
