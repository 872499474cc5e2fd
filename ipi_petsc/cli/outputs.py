"""The paths that a command will write, checked before the work starts."""

import itertools
import os
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path

from ipi_petsc.answers.plots import check_can_plot
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.errors import OutputError
from ipi_petsc.formats.exports import check_export, is_unsupported
from ipi_petsc.formats.results import warn_if_misnamed
from ipi_petsc.formats.tables.binary_writer import check_package, is_binary_table
from ipi_petsc.runtime.communicator import Communicator
from ipi_petsc.runtime.files import check_writable, is_stream, same_file
from ipi_petsc.runtime.terminal import say
from ipi_petsc.runtime.values import flag

OUTPUT_OPTIONS = ("filename_prefix", "overwrite")
_STANDARD_OUTPUT = "/dev/stdout"
_TEXT_RESULTS = (
    "file_cost",
    "file_gain",
    "file_policy",
    "file_simulation",
    "file_stationary",
)
# Earlier releases wrote these as text under any name, so no name is refused.
_CHAIN_EXPORTS = ("export_optimal_transition_probabilities", "export_optimal_stage_costs")
EXPORTS = (*_CHAIN_EXPORTS, "export_system", "export_rhs")


class Outputs:
    """``paths`` has an entry for each of the ``names`` that was given as an option."""

    def __init__(self, arguments: Arguments, names: Iterable[str]) -> None:
        prefix = arguments.take("filename_prefix", str, "")
        self._overwrite = arguments.take("overwrite", flag, True)
        self._arguments, names = arguments, list(names)
        self._wants_standard_output = any(arguments.left.get(name) == "-" for name in names)
        self.paths: dict[str, str] = {
            name: _STANDARD_OUTPUT if path == "-" else prefix + path for name in names if (path := arguments.take(name))
        }

    def aside(self) -> AbstractContextManager[object]:
        """For the summary, which must not mix with a result on standard output."""
        return redirect_stdout(sys.stderr) if self._wants_standard_output else nullcontext()

    def check(self, comm: Communicator, others: Iterable[tuple[str, str]] = ()) -> None:
        """Collective; rank 0 is the one that writes. ``others`` are (option, path) of files written during the work."""
        with comm.failing_together():
            if comm.rank > 0:
                return
            for name, path in self.paths.items():
                if not self._overwrite and os.path.isfile(os.path.expanduser(path)) and not is_stream(path):
                    self.paths[name] = _numbered(Path(path).expanduser())
                    say(f"{path} exists and -overwrite is false: writing {self.paths[name]}", sys.stderr)
                if name in _TEXT_RESULTS or (name in _CHAIN_EXPORTS and is_unsupported(path)):
                    warn_if_misnamed(path, f"-{name}")
                elif name in EXPORTS:
                    check_export(path)
                if name in (*EXPORTS, *_TEXT_RESULTS) and is_binary_table(path):
                    check_package(path)
                if name.startswith("plot"):
                    check_can_plot(path)
            everything = [*self.paths.items(), *others]
            for _, path in everything:
                check_writable(path, self._arguments.inputs)
            for (first, path), (second, other) in itertools.combinations(everything, 2):
                if same_file(path, other) and not is_stream(path):
                    raise OutputError(f"-{first} and -{second} both name the file {path}")


def _numbered(path: Path) -> str:
    stem, dot, extensions = path.name.partition(".")
    candidates = (path.with_name(f"{stem}_{number}{dot}{extensions}") for number in itertools.count(1))
    return str(next(candidate for candidate in candidates if not candidate.exists()))
