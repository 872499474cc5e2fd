"""Telling a fault in the user's own code, such as a preconditioner or a callback, from one in this package."""

import sysconfig
import traceback
from pathlib import Path

_NOT_THE_USERS = (Path(__file__).parents[1], Path(sysconfig.get_path("stdlib")))
_INSTALLED = {"site-packages", "dist-packages"}


def users_fault(error: BaseException) -> str | None:
    """The place and the cause in one line, or None if no code of the user's took part."""
    frames = traceback.extract_tb(error.__traceback__)
    cause = f"{type(error).__name__}: {error}"
    if own := [frame for frame in frames if frame.filename.endswith(".py") and not is_library_file(frame.filename)]:
        return f"{own[-1].filename}, line {own[-1].lineno}: {cause}"
    # petsc4py raises it itself if it cannot find the class, or if a method takes other arguments.
    if frames and "libpetsc4py" in frames[-1].filename + frames[-1].name:
        return f"in the class of -ksp_python_type or -pc_python_type: {cause}"
    return None


def is_library_file(name: str) -> bool:
    """Ours, Python's, or that of an installed package."""
    path = Path(name)
    return (
        name.startswith("<frozen")
        or any(map(path.is_relative_to, _NOT_THE_USERS))
        or bool(_INSTALLED & set(path.parts))
    )
