"""Compressed inputs and streams, copied to a temporary file within stated limits."""

import bz2
import errno
import gzip
import io
import itertools
import lzma
import math
import os
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from ipi_petsc.errors import FormatError, OptionError
from ipi_petsc.runtime.archive import npy_header
from ipi_petsc.runtime.memory import limit_text, memory_bytes, require_memory, size_text

PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, **{b"BZh%d1AY" % level: bz2 for level in range(10)}}
LIMIT_VARIABLE = "IPI_PETSC_UNPACK_GIB"
ALWAYS_ALLOWED = 1 << 30
_MOST_RATIO = 100  # real models pack to a tenth or a thirtieth
_TEXT_PER_MEMORY = 8  # a transition takes 12 bytes in memory, and fewer than 100 as text
_BLOCK = 1 << 20


def check_unpacked_size(
    name: str, unpacked: float, packed: float, ratio: float = _MOST_RATIO, always_allowed: int | None = None
) -> None:
    if (setting := os.environ.get(LIMIT_VARIABLE)) is not None:
        try:
            limit, why = float(setting) * 2**30, f"as {LIMIT_VARIABLE} says"
        except ValueError:
            raise OptionError(f"{LIMIT_VARIABLE} must be a number, not {setting!r}") from None
    elif unpacked > _TEXT_PER_MEMORY * memory_bytes():
        limit, why = _TEXT_PER_MEMORY * memory_bytes(), f"{_TEXT_PER_MEMORY} times the memory; {limit_text()}"
    else:
        least = always_allowed or ALWAYS_ALLOWED
        limit = max(least, ratio * packed)
        why = f"{size_text(least)} or {ratio:g} times the packed size; {LIMIT_VARIABLE} sets another"
    if unpacked > limit:
        raise FormatError(f"{name} unpacks to more than the limit of {size_text(limit)} ({why})")


def unpack(name: str, path: Path, packer: Any, check_head: Callable[[bytes], object], cleanup: ExitStack) -> Path:
    with path.open("rb") as packed, packer.open(packed) as stream:
        head = stream.read(4096)
        check_head(head)
        ratio: float = _MOST_RATIO
        most = math.inf
        if head.startswith(b"\x93NUMPY"):  # a dense array may be nearly all zeros, but it tells its size
            shape, dtype = npy_header(io.BytesIO(head))
            most, ratio = math.prod(shape) * dtype.itemsize + len(head), math.inf
            require_memory(most, f"{name}, of shape {shape},", FormatError)

        def check_size(size: int) -> None:
            if size > most:
                raise FormatError(f"{name} is damaged: it unpacks to more than its header claims")
            check_unpacked_size(name, size, packed.tell(), ratio)

        return spool(name, stream, cleanup, head, check_size)


def lone_member(name: str, path: Path, cleanup: ExitStack) -> Path | None:
    """The file in a tar archive that has only one, as Storm packs a DRN. A damaged one is left to the UMB reader."""
    try:
        archive = cleanup.enter_context(tarfile.TarFile(path))
        files = list(itertools.islice((member for member in archive if member.isfile()), 2))
    except (tarfile.TarError, ValueError):
        return None
    if len(files) != 1 or files[0].name.endswith("index.json") or files[0].issparse():
        return None
    return spool(name, archive.extractfile(files[0]) or io.BytesIO(), cleanup)


def spool(
    name: str, stream: IO[Any], cleanup: ExitStack, head: bytes = b"", check_size: Callable[[int], None] | None = None
) -> Path:
    """A temporary copy, which ``cleanup`` removes. Text becomes UTF-8, with its mark."""
    path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ipi_petsc-")), "input")
    size, block = 0, head or stream.read(_BLOCK)
    try:
        with path.open("wb") as copy:
            while block:
                if isinstance(block, str):
                    block = block.encode() if size else block.removeprefix("\ufeff").encode("utf-8-sig")
                size += copy.write(block)
                if check_size:
                    check_size(size)
                block = stream.read(_BLOCK)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise FormatError(
            f"cannot unpack {name}: the temporary folder {tempfile.gettempdir()} is full after {size_text(size)} "
            f"({error.strerror}); name another in TMPDIR"
        ) from error
    return path
