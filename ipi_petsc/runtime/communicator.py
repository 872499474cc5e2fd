"""The ranks that hold one model. With one rank nothing here touches MPI, so PETSc may lack it."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.launcher import launched, mark_shared, mismatch_error
from ipi_petsc.runtime.memory import out_of_memory_explained
from ipi_petsc.runtime.petsc import mpi_library, petsc

T = TypeVar("T")
PIECE_BYTES = 1 << 30  # MPI counts in 32 bits
_TAG = 31_009


class Communicator:
    """An mpi4py communicator, or one process alone. Every method is collective."""

    def __init__(self, comm: Any = None) -> None:
        self.mpi: Any = comm if comm is not None and comm.Get_size() > 1 else None
        self.size: int = self.mpi.Get_size() if self.mpi else 1
        self.rank: int = self.mpi.Get_rank() if self.mpi else 0

    def __getstate__(self) -> dict[str, Any]:
        if self.mpi:
            raise OptionError(
                f"this is shared among {self.size} ranks, and so cannot be pickled: save it to a file, or make the "
                "model with comm=MPI.COMM_SELF; of a solution, pickle its gathered()"
            )
        return vars(self)

    @property
    def petsc(self) -> Any:
        return self.mpi or petsc().COMM_SELF

    def require_one_process(self, what: str) -> None:
        if self.size > 1:
            raise OptionError(f"{what} runs in one process: start it without mpiexec")

    def allgather(self, item: T) -> list[T]:
        """Every rank's item, in rank order. For small items: arrays go through ``concatenate``."""
        return self.mpi.allgather(item) if self.mpi else [item]

    def sum(self, *numbers: Any) -> list[float]:
        return self._reduce(numbers, "SUM") if self.mpi else list(map(float, numbers))

    def max(self, *numbers: Any) -> list[float]:
        return self._reduce(numbers, "MAX") if self.mpi else list(map(float, numbers))

    def sum_of_vectors(self, vector: np.ndarray) -> np.ndarray:
        """In place, for doubles."""
        if self.mpi:
            from mpi4py import MPI

            self.mpi.Allreduce(MPI.IN_PLACE, vector, MPI.SUM)
        return vector

    def any(self, condition: Any) -> bool:
        """Whether it holds on some rank."""
        return bool(self._reduce((bool(condition),), "MAX")[0] if self.mpi else condition)

    def max_and_sum(self, largest: Sequence[Any], added: Sequence[Any]) -> tuple[list[float], list[float]]:
        """Both in one message."""
        if not self.mpi:
            return list(largest), list(added)
        table = np.empty((self.size, len(largest) + len(added)))
        self.mpi.Allgather(np.array([*largest, *added], np.float64), table)
        return table[:, : len(largest)].max(axis=0).tolist(), table[:, len(largest) :].sum(axis=0).tolist()

    def _reduce(self, numbers: tuple[Any, ...], operation: str) -> list[float]:
        from mpi4py import MPI

        result = np.array(numbers, dtype=np.float64)
        self.mpi.Allreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
        return result.tolist()

    def concatenate(self, part: np.ndarray, only_at_root: bool = False) -> np.ndarray:
        """The ranks' vectors end to end: on every rank, or on rank 0 with an empty vector elsewhere."""
        if not self.mpi:
            return part
        part, lengths = np.ascontiguousarray(part), self.allgather(len(part))
        # mpi4py 3.1 refuses a type with an explicit byte order.
        part = part.astype(part.dtype.type, copy=False).view(part.dtype.type)
        whole = np.empty(0 if only_at_root and self.rank else sum(lengths), part.dtype)
        if not only_at_root and whole.nbytes <= PIECE_BYTES:
            self.mpi.Allgatherv(part, (whole, lengths))
            return whole
        step = max(PIECE_BYTES // part.itemsize, 1)
        for owner, length in enumerate(lengths):
            target = whole[sum(lengths[:owner]) :][:length]
            if owner == self.rank and len(whole):
                target[:] = part
            for piece in (slice(first, first + step) for first in range(0, length, step)):
                if not only_at_root:
                    self.mpi.Bcast(target[piece], owner)
                elif owner and self.rank == owner:
                    self.mpi.Send(part[piece], 0, _TAG)
                elif owner and self.rank == 0:
                    self.mpi.Recv(target[piece], owner, _TAG)
        return whole

    def scatter(self, whole: np.ndarray, length: int) -> np.ndarray:
        """This rank's run of a vector of doubles that rank 0 has."""
        if not self.mpi:
            return whole
        part, lengths = np.empty(length), self.allgather(length)
        self.mpi.Scatterv(None if self.rank else (whole, lengths), part)
        return part

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on all ranks what any rank raises in the block, which must itself not be collective."""
        if not self.mpi:
            with out_of_memory_explained():
                yield
            return
        own = None
        try:
            with out_of_memory_explained():
                yield
        except Exception as error:
            own = error
        for rank, error_of_rank in enumerate(self.allgather(_sendable(own))):
            if error_of_rank is not None:
                raise mark_shared(own if own and rank == self.rank else error_of_rank, speaks=rank == self.rank)


def _sendable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def communicator_of(comm: Any) -> Communicator:
    """From an mpi4py or PETSc communicator. None stands for all the processes that were launched."""
    world = petsc().COMM_WORLD
    if comm is None:
        size, rank = launched()
        if world.size == 1 < size:
            raise mismatch_error(size, rank, mpi_library())
        comm = world
    if isinstance(comm, petsc().Comm):
        return Communicator(comm.tompi4py() if comm.size > 1 else None)
    if not hasattr(comm, "Get_size") or not comm:
        raise OptionError(f"comm must be an mpi4py communicator that this rank belongs to, not {comm!r}")
    if world.size == 1 < comm.Get_size():
        raise mismatch_error(comm.Get_size(), comm.Get_rank(), mpi_library())
    return Communicator(comm)
