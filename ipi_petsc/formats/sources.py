"""Opening an input, and telling its format from its content or else its extension."""

import os
import re
import stat
import struct
import sys
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ipi_petsc.errors import FormatError, OptionError
from ipi_petsc.formats.unpacking import PACKERS, lone_member, spool, unpack
from ipi_petsc.model.arguments.frames import is_frame
from ipi_petsc.runtime.archive import damage_reported

PETSC_MATRIX, PETSC_VECTOR = 1211216, 1211214
TABLE_KINDS = ("table", "frame", "rows", "parquet", "xlsx")

_SIGNATURES = {
    b"PK\x03\x04": "npz",
    b"\x93NUMPY": "npy",
    b"PAR1": "parquet",
    b"MATLAB ": "mat",
    b"%%MatrixMarket": "mtx",
    **{struct.pack(width, code): "petsc" for width in (">i", ">q") for code in (PETSC_MATRIX, PETSC_VECTOR)},
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file: save it as .npz, or from MATLAB with -v7",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: gzip, xz and bzip2 are read",
    b"/index.json:": "UMB in its text form, which is for people to read: export the binary .umb",
    bytes(256): "no model: it starts with nothing but zero bytes",
}
_EXPORT = ": export the built model from PRISM or Storm, as .umb"
_FOREIGN_TEXT = {
    r"^\s*(discount\s*:[\s\S]*^\s*states\s*:|states\s*:[\s\S]*^\s*discount\s*:)": (
        "in Cassandra's MDP and POMDP format, which is not read: write its transitions as a table"
    ),
    r"^\s*module\s+\w+\s[\s\S]*\w\s*:\s*(\[[^\n]*\.\.|bool)": f"in the PRISM language{_EXPORT}",
    r'"format-version"[\s\S]*"transition-system"': "only the index of a UMB file: give the whole .umb",
    r'"jani-version"': f"a JANI model{_EXPORT}",
}
_EXTENSIONS = {
    **dict.fromkeys((".tra", ".srew", ".trew", ".rews", ".rewt", ".rew", ".pexp"), "explicit"),
    ".lab": "labels", ".drn": "drn", ".mat": "mat", ".csv": "table", ".tsv": "table",
}  # fmt: skip
_NEEDS_SIGNATURE = {
    ".bin": "PETSc binary",
    ".petsc": "PETSc binary",
    ".npz": "NumPy",
    ".npy": "NumPy",
    ".mtx": "Matrix Market",
    ".umb": "UMB",
    ".xlsx": "Excel",
    ".parquet": "Parquet",
}
_TEXT_KINDS = {
    r"(\s*//[^\n]*\n)*\s*@type": "drn",
    r'\s*#DECLARATION|(\s*#[^\n]*\n)*\s*\d+="': "labels",
    r"(\s*#[^\n]*\n)*\s*(\d+( +\d+){1,3}|(?i:mdp|dtmc|ctmc|ma)) *\r?(\n|$)": "explicit",
}


@dataclass(frozen=True)
class Source:
    name: str  # as the user gave it
    path: Path  # an uncompressed, seekable file
    kind: str
    size: int
    content: Any = None  # in place of a file, for the kinds "frame" and "rows"
    origin: Path | None = None  # the user's own file

    @property
    def extension(self) -> str:
        return _extension(self.name)


def is_input(given: Any) -> bool:
    """Whether this is one input rather than a list of them."""
    return isinstance(given, str | os.PathLike) or hasattr(given, "read") or is_frame(given) or _is_rows(given)


def _is_rows(given: Any) -> bool:
    if getattr(given, "ndim", None) == 2:
        return hasattr(given, "tolist")
    return isinstance(given, list | tuple) and len(given) > 0 and isinstance(given[0], list | tuple | dict)


def open_source(given: Any, cleanup: ExitStack) -> Source:
    """A compressed file, a pipe or an open file is copied to a temporary one, which ``cleanup`` removes."""
    if is_frame(given) or _is_rows(given):
        return Source(*(("the frame", Path(), "frame") if is_frame(given) else ("the list", Path(), "rows")), 1, given)
    if not is_input(given):
        raise OptionError(
            f"load takes files and tables, not {type(given).__name__}; for arrays use MDP(P, costs=g, ...)"
        )
    origin = None
    if hasattr(given, "read"):
        name = given.name if isinstance(getattr(given, "name", None), str) and given.name else "the open file"
    else:
        name, given = ("standard input", sys.stdin.buffer) if given == "-" else (str(given), Path(given).expanduser())
    with damage_reported(name, "readable" if hasattr(given, "read") else "a whole compressed file"):
        if hasattr(given, "read"):
            path = spool(name, given, cleanup)
        elif given.is_dir():
            return _parquet_folder(name, given)
        elif stat.S_ISREG(given.stat().st_mode):
            path = origin = given
        else:
            path = spool(name, cleanup.enter_context(given.open("rb")), cleanup)
        for signature, packer in PACKERS.items():
            if _head(path).startswith(signature):
                path = unpack(name, path, packer, lambda head: _kind(name, head), cleanup)
                break
        if _is_tar(_head(path)):
            path = lone_member(name, path, cleanup) or path
    kind = _kind(name, _head(path))
    if kind == "npz":
        with damage_reported(name, "an .npz or .xlsx file"), zipfile.ZipFile(path) as archive:
            kind = "xlsx" if "xl/workbook.xml" in archive.namelist() else kind
    return Source(name, path, kind, path.stat().st_size, origin=origin)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4096)


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def _parquet_folder(name: str, folder: Path) -> Source:
    """Files whose names start with a dot or an underscore are Spark's own notes."""
    files = (path for path in folder.rglob("[!._]*") if path.is_file())
    if (first := next(files, None)) is None or not _head(first).startswith(b"PAR1"):
        raise FormatError(f"cannot read {name}: it is a folder, and not one of Parquet files")
    return Source(name, folder, "parquet", sum(path.stat().st_size for path in (first, *files)), origin=folder)


def unpacked_name(name: str) -> str:
    return re.sub(r"(?i)\.(gz|xz|bz2)$", "", name)


def _extension(name: str) -> str:
    return Path(unpacked_name(name.lower())).suffix


def _kind(name: str, head: bytes) -> str:
    extension = _extension(name)
    if not head and extension != ".rew":  # Storm's has no line for a reward of 0
        raise FormatError(f"{name} is empty")
    if _is_tar(head):
        return "umb"
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature) and (kind != "mat" or b"MAT-file" in head[:40]):
            return kind
    for signature, what in _UNREADABLE.items():
        if head.startswith(signature):
            raise FormatError(f"{name} is {what}")
    if extension in _NEEDS_SIGNATURE and not re.fullmatch(rb"[-+.e\d\sinf]+", head):  # results can have any name
        raise FormatError(
            f"{name} is truncated or not a {_NEEDS_SIGNATURE[extension]} file: it starts with {head[:8]!r}"
        )
    if extension in _EXTENSIONS:
        return _EXTENSIONS[extension]
    text = head.replace(b"\0", b"").decode("ascii", "ignore")
    for pattern, what in _FOREIGN_TEXT.items():
        if re.search(pattern, text, re.MULTILINE):
            raise FormatError(f"{name} is {what}")
    return next((kind for pattern, kind in _TEXT_KINDS.items() if re.match(pattern, text)), "table")
