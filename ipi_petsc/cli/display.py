"""What a solve shows: progress on standard error, and the summary on standard output."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ipi_petsc.model.spec import label_of
from ipi_petsc.solver.outer.referee import inner_remark
from ipi_petsc.solver.solution import Solution, StepRecord

_FIRST_LINES = 10
_LINE_INTERVAL = 1.0
_SMALL_MODEL = 12


@contextmanager
def progress_display(is_live: bool) -> Iterator[Callable[[StepRecord], None]]:
    """One line that is redrawn; or a line for each of the first steps, and then one a second."""
    if is_live:
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("solving") as status:
            yield lambda record: status.update(Text(record.describe(with_note=False)))
        return
    due = 0.0

    def print_line(record: StepRecord) -> None:
        nonlocal due
        if record.iteration < _FIRST_LINES or record.elapsed >= due:
            print(record.describe(with_note=False), file=sys.stderr)
            due = record.elapsed + _LINE_INTERVAL

    yield print_line


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Plain aligned columns, which survive a pipe at any width."""
    cells = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_summary(
    model: str,
    solution: Solution,
    build_seconds: float,
    ranks: int,
    written: Sequence[str],
    relative_error: float | None,
) -> None:
    value, solvers = solution.value, dict.fromkeys(record.solver for record in solution.history)
    missed = "" if solution.method == "auto" else inner_remark(solution.history)
    solvers.pop(solution.method, None)
    print_table(
        [
            ("model", model),
            (
                "method",
                solution.method
                + (f" ({', '.join(solvers)})" if solvers else "")
                + (f" on {ranks} ranks" if ranks > 1 else ""),
            ),
            ("outcome", "converged" if solution.converged else f"NOT converged ({solution.status})"),
            ("iterations", f"{solution.iterations:,} outer, {solution.inner_iterations:,} inner{missed}"),
            ("residual", f"{solution.residual:.2e}, so the error is at most {solution.error_bound:.2e}"),
            *(
                []
                if relative_error is None
                else [("small values", f"each is right to {relative_error:.1e} of its own scale")]
            ),
            ("value", f"min {value.min():.10g}, mean {value.mean():.10g}, max {value.max():.10g}"),
            ("time", f"{solution.seconds:.3f} s to solve, {build_seconds:.3f} s to get the model"),
            *([("written", ", ".join(written))] if written else []),
        ]
    )
    if len(value) <= _SMALL_MODEL:
        print()
        rows = [
            (label_of(solution.state_labels, s), label_of(solution.action_labels, a), f"{value[s]:.10g}")
            for s, a in enumerate(solution.policy)
        ]
        print_table([("state", "action", "value"), *rows])
