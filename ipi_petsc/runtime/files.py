"""Writing files so that a failure or a kill never leaves half of one."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ipi_petsc.errors import OutputError

FilePath = str | os.PathLike[str]


def same_file(first: FilePath, second: FilePath) -> bool:
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def is_stream(path: FilePath) -> bool:
    """Devices and pipes, such as /dev/stdout, must be written to and never replaced."""
    given = Path(path)
    special = given.exists() and not given.is_file() and not given.is_dir()
    return special or _descriptor_of(path) is not None


def _descriptor_of(path: FilePath) -> int | None:
    numbered = re.fullmatch(r"(?:/dev|/proc/self)/fd/([0-9]{1,9})", str(Path(path)))
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(str(Path(path)))


def _opened_stream(path: FilePath, mode: str, how: dict[str, Any]) -> IO[Any]:
    """Opening /dev/stdout anew would give a file a second position, and what is printed later would overwrite this."""
    if (descriptor := _descriptor_of(path)) is None:
        return open(path, "a" + mode, **how)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    return open(os.dup(descriptor), "w" + mode, **how)


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")


def check_writable(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """Fail now, rather than after a long solve, if ``path`` cannot be written or is one of the inputs."""
    for source in inputs:
        if same_file(path, source):
            raise OutputError(f"cannot write {path}: it would replace the input {source}")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        if is_stream(path):
            return
        if target.is_dir():
            raise OutputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise OutputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise OutputError(f"cannot write {path}: it is read-only")
        probe = _temporary_beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def atomic_write(path: FilePath, text: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of ``path`` only once it is whole and on the disk."""
    mode: str = "" if text else "b"
    how: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if text else {}
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = _temporary_beside(target)
    try:
        if is_stream(path):
            with _opened_stream(path, mode, how) as stream:
                yield stream
            return
        with open(temporary, "x" + mode, **how) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
