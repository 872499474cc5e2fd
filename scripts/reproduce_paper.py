"""Redraws the table and the figures of Gargiani et al., arXiv:2404.06136, and prints their numbers as Markdown."""

import argparse
import os
import warnings
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small models: seconds rather than minutes")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the folder to write (figures)")
    options = parser.parse_args()

    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")})  # before NumPy is loaded
    from ipi_petsc import ConvergenceWarning
    from ipi_petsc.analysis.warm_up import warm_up
    from paper import epidemic_figures, theory_figures

    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables say which runs fail
    warm_up()
    options.output.mkdir(parents=True, exist_ok=True)
    with (options.output / "tables.md").open("w", encoding="utf-8") as report:
        for experiment in (
            theory_figures.pi_against_vi,
            theory_figures.richardson,
            theory_figures.minimal_residual,
            theory_figures.inner_solvers,
            epidemic_figures.convergence,
            epidemic_figures.times,
            epidemic_figures.sparsity,
        ):
            if lines := experiment(options.output, options.quick):
                for stream in (None, report):
                    print(f"## {experiment.__name__}\n", *lines, "", sep="\n", file=stream, flush=True)


if __name__ == "__main__":
    main()
