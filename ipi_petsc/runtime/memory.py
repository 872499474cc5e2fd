"""Refusing sizes that cannot fit, and large arrays whose memory is given back."""

import contextlib
import functools
import mmap
import os
import resource
from collections.abc import Iterator
from typing import Any

import numpy as np

from ipi_petsc.errors import InputError, ModelError, OutOfMemory, TooLargeToExpand
from ipi_petsc.runtime.cgroups import cgroup_folders
from ipi_petsc.runtime.launcher import ranks_on_this_machine

_NEVER_TOO_MUCH = 1 << 20
_WORKING_COPIES = 3
_HUGE_PAGE = 1 << 21


@functools.cache
def _machine_limit() -> tuple[int, str]:
    limits = [(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine has")]
    for folder in cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append((int((folder / name).read_text()), "this process's cgroup allows"))
    (limit, what), ranks = min(limits), ranks_on_this_machine()
    return (limit, what) if ranks == 1 else (limit // ranks, f"each of {ranks} ranks' share of what {what} is")


def _limit() -> tuple[int, str]:
    limits = [_machine_limit()]
    for kind, what in ((resource.RLIMIT_AS, "address-space limit (ulimit -v)"), (resource.RLIMIT_DATA, "data limit")):
        if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((soft, f"this process's {what} is"))
    return min(limits)


def memory_bytes() -> int:
    """The most that this process may have."""
    return _limit()[0]


def size_text(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:,.1f} MiB"


def limit_text() -> str:
    limit, what = _limit()
    return f"{what} {size_text(limit)}"


def require_memory(n_bytes: float, what: str, error: type[InputError] = ModelError, remedy: str = "") -> None:
    if n_bytes > _NEVER_TOO_MUCH and n_bytes > memory_bytes():
        raise error(f"{what} would need {size_text(n_bytes)} of memory, and {limit_text()}{remedy}")


def require_room_to_expand(n_bytes: float, what: str) -> None:
    """Whatever is written out is then copied or searched, so it may take only a share of the memory."""
    if n_bytes > _NEVER_TOO_MUCH and _WORKING_COPIES * n_bytes > memory_bytes():
        raise TooLargeToExpand(
            f"writing out {what} would take {size_text(n_bytes)} of memory, and {_WORKING_COPIES} times that to work "
            f"with; {limit_text()}"
        )


@contextlib.contextmanager
def out_of_memory_explained() -> Iterator[None]:
    """For a need that no check foresaw."""
    try:
        yield
    except OutOfMemory:
        raise
    except MemoryError as error:
        raise OutOfMemory(f"out of memory ({str(error) or 'an allocation failed'}); {limit_text()}") from error


def range_as_array(numbers: range, name: str) -> np.ndarray:
    """A range takes no memory, however long it is. Its array is always copied a few times more."""
    length = max(-((numbers.start - numbers.stop) // numbers.step), 0)
    require_memory(32 * length, f"{name}, of {length:,} entries,")
    return np.arange(numbers.start, numbers.stop, numbers.step)


def releasable_array(length: int, dtype: Any) -> np.ndarray:
    """Like ``np.empty``, but the memory returns to the system when the array is freed; malloc may keep it."""
    n_bytes = length * np.dtype(dtype).itemsize
    if n_bytes < 1 << 20:
        return np.empty(length, dtype)
    return np.frombuffer(_mapped(n_bytes), dtype)


def _mapped(n_bytes: int) -> mmap.mmap:
    try:
        pages = mmap.mmap(-1, n_bytes, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size_text(n_bytes)} more") from error
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)  # as NumPy does
    return pages


class GrowingArray:
    """It grows by having its pages mapped anew, so that nothing is copied twice, and nothing is held twice."""

    def __init__(self, dtype: Any, capacity: int = 0) -> None:
        """Room for ``capacity`` entries is mapped at once, which is quicker. It takes no memory until it is written."""
        self._dtype = np.dtype(dtype)
        self._length = 0
        self._pages = _mapped(max(capacity * self._dtype.itemsize, mmap.PAGESIZE))

    def __len__(self) -> int:
        return self._length

    def extend(self, part: np.ndarray) -> None:
        if not np.can_cast(part.dtype, self._dtype):
            earlier, self._dtype = self.finished(), np.result_type(part, self._dtype)
            self._length, self._pages = 0, _mapped(mmap.PAGESIZE)
            self.extend(earlier)
        self.spare(len(part))[:] = part
        self._length += len(part)

    def spare(self, length: int) -> np.ndarray:
        """The room after its end. What is written there needs no copy when it is then given to ``extend``."""
        needed = (self._length + length) * self._dtype.itemsize
        if needed > len(self._pages):
            self._resize(needed + needed // 8 + (2 * _HUGE_PAGE if needed > _HUGE_PAGE else 0))
        return np.frombuffer(self._pages, self._dtype, length, self._length * self._dtype.itemsize)

    def finished(self) -> np.ndarray:
        self._resize(self._length * self._dtype.itemsize + 1)
        array = np.frombuffer(self._pages, self._dtype, self._length)
        return array if array.nbytes > _HUGE_PAGE else array.copy()

    def _resize(self, n_bytes: int) -> None:
        n_bytes += -n_bytes % (_HUGE_PAGE if n_bytes > 4 * _HUGE_PAGE else mmap.PAGESIZE)
        try:
            self._pages.resize(n_bytes)
        except (OSError, SystemError, AttributeError):  # only Linux can, and elsewhere the method may be missing
            pages, kept = _mapped(n_bytes), min(n_bytes, len(self._pages))
            pages[:kept], self._pages = memoryview(self._pages)[:kept], pages
