"""Handing models and settings to the process that times them."""

import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from ipi_petsc.analysis.trial import Trial
from ipi_petsc.errors import InputError, OptionError
from ipi_petsc.mdp import MDP, mdp_of, model_and_stages
from ipi_petsc.model.arguments.selections import mask_of
from ipi_petsc.model.arguments.vectors import values_of
from ipi_petsc.model.storage.summary import is_stored
from ipi_petsc.runtime.threads import ONE_THREAD

_SECONDS_TO_END = 2


class _Server:
    def __init__(self) -> None:
        replies, to_reply = os.pipe()
        command = [sys.executable, "-m", "ipi_petsc.analysis.trial_server", str(to_reply)]
        # What PETSc's monitors print goes to standard error, away from the table.
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=2, pass_fds=[to_reply], env=os.environ | ONE_THREAD, bufsize=0
        )
        os.close(to_reply)
        self._replies = os.fdopen(replies)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def run(self, job: dict[str, Any]) -> int:
        """The exit status of the job's process, or of the server if that has ended."""
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            self._process.stdin.write(f"{json.dumps(job)}\n".encode())
        return int(self._replies.readline() or self._process.wait())

    def close(self) -> None:
        with self._process, self._replies:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_TO_END)
            self._process.kill()


class TrialRunner:
    """With ``logs``, PETSc's log of each setting is printed too."""

    def __init__(self, repeats: int, time_limit: float, logs: bool = False) -> None:
        if not (isinstance(repeats, int) and repeats >= 1 and time_limit > 0):
            raise OptionError(f"repeats must be at least 1 and time_limit positive, not {repeats!r} and {time_limit!r}")
        self._limits, self._logs = {"repeats": repeats, "time_limit": time_limit}, logs
        self._folder = tempfile.TemporaryDirectory(prefix="ipi_petsc-")
        self._paths = (Path(self._folder.name, str(number)) for number in itertools.count())
        self._server: _Server | None = None
        self._model_file: Path | None = None

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._folder.cleanup()

    def use(self, mdp: MDP, title: str) -> None:
        """For the runs that follow. One that is not stored goes with its functions, so that it is timed as it is."""
        model, stages = model_and_stages(mdp, "compare")
        model.comm.require_one_process("compare")
        if self._model_file:
            self._model_file.unlink(missing_ok=True)
        self._spec, self._title = model.spec, title
        is_saved = stages is None and is_stored(model.pairs)
        self._model_file = next(self._paths).with_suffix(".npz" if is_saved else ".pickle")
        if is_saved:
            mdp.save(self._model_file)
        else:
            self._model_file.write_bytes(_pickled(mdp_of(stages or model), "the model's functions"))

    def run(self, name: str, keywords: Mapping[str, Any]) -> tuple[Trial, dict[str, str]]:
        """Also return a warning for each of PETSc's options that nothing read, by its name."""
        try:
            found = self._measured(name, _pickled(self._with_states_read(keywords), "the keywords"))
        except InputError as error:
            found = {"outcome": "error", "message": str(error)}
        unused = found.pop("unused", {})
        return Trial(name, **found, model=self._title, states=self._spec.n_states, setting=name), unused

    def _with_states_read(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """What names states is read against the model that the user holds."""
        readers = {"target": mask_of, "avoid": mask_of, "initial_value": values_of, "terminal_value": values_of}
        read = dict(keywords)
        for name in readers.keys() & read.keys():
            may_vary_by_stage = self._spec.stage is not None and callable(read[name])
            if read[name] is not None and not may_vary_by_stage:
                read[name] = readers[name](self._spec, read[name], name)
        return read

    def _measured(self, name: str, keywords: bytes) -> dict[str, Any]:
        given, result = Path(self._folder.name, "keywords"), next(self._paths)
        given.write_bytes(keywords)
        job: dict[str, Any] = {"model": str(self._model_file), "keywords": str(given), "result": str(result)}
        job["path"] = list(map(str, sys.path))  # where the modules of the user's functions are
        job["log_title"] = f"{name} on {self._title}" if self._logs else None
        for may_load_kernels in (True, False):  # which runs a step of auto in the server, and so may end it
            self._server = self._server or _Server()
            status = self._server.run(job | self._limits | {"may_load_kernels": may_load_kernels})
            if not self._server.has_ended:
                break
            self._server.close()
            self._server = None
        if result.exists():
            return json.loads(result.read_text())
        if status == -signal.SIGALRM:
            return {"outcome": "time_limit", "message": "ended from outside, in a step that cannot be interrupted"}
        return {"outcome": "crashed", "message": f"its process ended with status {status}"}


def _pickled(item: Any, what: str) -> bytes:
    try:
        return cloudpickle.dumps(item)
    except Exception as error:
        raise OptionError(f"compare cannot hand {what} to another process: {error!r}") from error
