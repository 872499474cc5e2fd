"""Functions that an option names as FILE.py:FUNCTION or MODULE:FUNCTION."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ipi_petsc.errors import InputError, OptionError, SetupError


def look_in_this_folder_too() -> None:
    """For the user's modules. ``python -m`` does, and the command ``ipi-petsc`` does not."""
    if "" not in sys.path:
        sys.path.append("")


def function_named(text: str, option: str) -> Callable[..., Any]:
    source, _, name = text.rpartition(":") if ":" in text else (text, "", "")
    look_in_this_folder_too()
    with blaming_users_code(f"-{option} {text}", source):
        module = _run_file(Path(source).expanduser()) if source.endswith(".py") else importlib.import_module(source)
    if not callable(function := getattr(module, name, None)):
        own = [
            key for key, item in vars(module).items() if inspect.isfunction(item) and item.__module__ == module.__name__
        ]
        lack = f"has no function {name!r}" if name else "needs :FUNCTION after it"
        raise OptionError(f"-{option} {text}: {source} {lack}; its functions are {', '.join(own) or 'none'}")
    return function


def _run_file(path: Path) -> ModuleType:
    """Under a name of its own, so that a queue.py replaces no module, and its ``__main__`` part is not run."""
    if not path.is_file():
        raise OptionError(f"cannot read {path}: there is no such file")
    spec = importlib.util.spec_from_file_location(f"ipi_petsc_user_{path.stem.replace('.', '_')}", path)
    assert spec is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # for the files beside it
    cloudpickle.register_pickle_by_value(module)  # the processes of compare could not import it
    # Not by its loader, which would leave a cache that misses an edit within the same second.
    exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    return module


@contextmanager
def blaming_users_code(what: str, source: str) -> Iterator[None]:
    """A fault there is bad input, and its message gets the last line that ran in that file."""
    try:
        yield
    except (MemoryError, SetupError):
        raise
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        file = str(Path(source).expanduser()) if source.endswith(".py") else _file_of(source)
        frames = [frame for link in _chain_of(error) for frame in traceback.extract_tb(link.__traceback__)]
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == file]
        raise OptionError(f"{what}{''.join(lines[-1:])}: {cause}") from error


def _file_of(module: str) -> str | None:
    return getattr(sys.modules.get(module), "__file__", None)


def _chain_of(error: BaseException) -> list[BaseException]:
    return [error, *(_chain_of(error.__cause__) if error.__cause__ else [])]
