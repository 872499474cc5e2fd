"""Checkpoints. V is all the state that any method needs, so one resumes with any method on any number of ranks."""

import time

import numpy as np

from ipi_petsc.compat.old_checkpoints import may_have_had
from ipi_petsc.errors import FormatError, OutputError
from ipi_petsc.model.model import Model
from ipi_petsc.runtime.archive import archive_facts, read_npz, write_archive
from ipi_petsc.runtime.files import FilePath, check_writable

DEFAULT_INTERVAL = 60.0


class Checkpoints:
    """``question`` names the criterion and the target, and is empty for a total without one. Methods are collective."""

    def __init__(self, model: Model, question: str, path: FilePath, interval: float | None) -> None:
        self._path = path
        self._comm = model.comm
        self._interval = DEFAULT_INTERVAL if interval is None else interval
        with self._comm.failing_together():
            if self._comm.rank == 0:
                check_writable(path)
        self._facts = {"model": model.fingerprint(), "n_states": model.n_states, "question": question}
        self._written = time.monotonic()
        self.failure: str | None = None  # on rank 0, if the last write failed

    def is_due(self) -> bool:
        return self._comm.any(time.monotonic() - self._written >= self._interval)

    def write(self, own_value: np.ndarray) -> None:
        """The value is in the user's sign."""
        value = self._comm.concatenate(own_value, only_at_root=True)
        try:
            if self._comm.rank == 0:
                write_archive(self._path, "checkpoint", self._facts, {"value": value})
            self.failure = None
        except OutputError as error:  # a full disk is no reason to lose the solve too
            self.failure = str(error)
        self._written = time.monotonic()


def read_checkpoint(model: Model, question: str, path: FilePath) -> np.ndarray:
    """Its value, if it is of the same model and question. Collective."""
    with model.comm.failing_together():
        arrays = read_npz(path, path)
        facts = archive_facts(arrays, "checkpoint", path)
        if "value" not in arrays:
            raise FormatError(f"{path} is damaged: it holds no value")
        if facts.get("question", "") != question:
            theirs, ours = (text or "the total without a target" for text in (facts.get("question"), question))
            raise FormatError(f"{path} is a checkpoint for another criterion or target: {theirs}, not {ours}")
    theirs = str(facts.get("model"))
    is_same = facts.get("n_states") == model.n_states
    is_same = is_same and (model.fingerprint() == theirs or may_have_had(model, theirs, facts["version"]))
    with model.comm.failing_together():
        if not is_same:
            raise FormatError(
                f"{path} is a checkpoint of a different model (of {facts.get('n_states')} states; this one has "
                f"{model.n_states}): the transitions, the costs, the mode or the discount factor differ"
            )
    return arrays["value"]
