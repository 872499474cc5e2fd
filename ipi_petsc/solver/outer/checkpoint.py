"""Checkpoints. V is all the state that any method needs, so one resumes with any method on any number of ranks."""

import time

import numpy as np

from ipi_petsc.errors import FormatError, OutputError
from ipi_petsc.runtime.archive import archive_facts, read_npz, write_archive
from ipi_petsc.runtime.files import FilePath, check_writable
from ipi_petsc.solver.outer.iterate import Iterate

DEFAULT_INTERVAL = 60.0


class Checkpoints:
    """All methods are collective."""

    def __init__(self, iterate: Iterate, path: FilePath, interval: float | None) -> None:
        self._iterate, self._path, self._team = iterate, path, iterate.team
        self._interval = DEFAULT_INTERVAL if interval is None else interval
        with self._team.failing_together():
            if self._team.rank == 0:
                check_writable(path)
        self._facts = {"model": iterate.mdp.fingerprint(), "n_states": iterate.mdp.n_states}
        self._written = time.monotonic()
        self.failure: str | None = None  # on rank 0, if the last write failed

    def write_if_due(self) -> None:
        if self._team.max(time.monotonic() - self._written >= self._interval)[0]:
            self.write()

    def write(self) -> None:
        if self._team.max(not np.isfinite(self._iterate.value).all())[0]:
            return  # the last one is worth more
        value = self._team.concatenate(self._iterate.mdp.signed(self._iterate.whole_value()), only_at_root=True)
        try:
            if self._team.rank == 0:
                write_archive(self._path, "checkpoint", self._facts, {"value": value})
            self.failure = None
        except OutputError as error:  # a full disk is no reason to lose the solve too
            self.failure = str(error)
        self._written = time.monotonic()


def resume(iterate: Iterate, path: FilePath) -> None:
    """Set V from a checkpoint of the same model. Collective."""
    fingerprint = iterate.mdp.fingerprint()
    with iterate.team.failing_together():
        arrays = read_npz(path, path)
        facts = archive_facts(arrays, "checkpoint", path)
        if "value" not in arrays:
            raise FormatError(f"{path} is damaged: it holds no value")
        if facts.get("model") != fingerprint:
            raise FormatError(
                f"{path} is a checkpoint of a different model (of {facts.get('n_states')} states; this one has "
                f"{iterate.mdp.n_states}): the transitions, the costs, the mode or the discount factor differ"
            )
    iterate.assign(arrays["value"], f"the value in {path}")
