"""The paths that a command will write, checked before the work starts."""

import itertools
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from ipi_petsc.analysis.plots import check_can_plot
from ipi_petsc.cli.arguments import Arguments
from ipi_petsc.errors import OutputError
from ipi_petsc.runtime.files import check_writable, is_stream, same_file
from ipi_petsc.runtime.team import Team
from ipi_petsc.runtime.values import flag

OUTPUT_OPTIONS = ("filename_prefix", "overwrite")


class Outputs:
    """``paths`` has an entry for each of the ``names`` that was given as an option."""

    def __init__(self, arguments: Arguments, names: Iterable[str]) -> None:
        prefix = arguments.take("filename_prefix", str, "")
        self._overwrite = arguments.take("overwrite", flag, True)
        self._arguments = arguments
        self.paths: dict[str, str] = {name: prefix + path for name in names if (path := arguments.take(name))}

    def check(self, team: Team, others: Iterable[tuple[str, str]] = ()) -> None:
        """Collective; rank 0 is the one that writes. ``others`` are (option, path) of files written during the work."""
        with team.failing_together():
            if team.rank > 0:
                return
            for name, path in self.paths.items():
                if not self._overwrite and os.path.isfile(path) and not is_stream(path):
                    self.paths[name] = _numbered(Path(path))
                    print(f"{path} exists and -overwrite is false: writing {self.paths[name]}", file=sys.stderr)
            if "plot" in self.paths:
                check_can_plot(self.paths["plot"])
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
