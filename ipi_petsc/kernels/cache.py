"""Where compiled kernels are kept, and who is told of compiling. Numba's own hooks would see the user's code too."""

import functools
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from numba.core import caching, config, sigutils

_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)


@dataclass
class Hooks:
    """Filled in when the package is imported, since the clock and the terminal belong to another layer."""

    while_loading: Callable[[], AbstractContextManager[object]] = nullcontext  # or compiling
    on_compiling: Callable[[bool], None] = lambda can_be_kept: None
    on_failed_save: Callable[[str], None] = lambda cause: None


hooks = Hooks()


def attach_cache(dispatcher: Any) -> None:
    compile_or_load = dispatcher.compile

    def compile(signature: Any) -> Any:
        with hooks.while_loading():
            return compile_or_load(signature)

    dispatcher.compile, dispatcher._cache = compile, _KernelCache(dispatcher.py_func)


class _KernelCache(caching.NullCache):
    """Numba passes over a folder that it cannot write to, even if the kernels are in it, and fails on a full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @functools.cached_property
    def _writable(self) -> Any:
        try:
            return caching.FunctionCache(self._function)
        except RuntimeError:  # neither beside the package nor in the user's home
            return None

    def _readable(self) -> Iterator[Any]:
        with suppress(RuntimeError):
            yield _read_only_cache()(self._function)
        if self._writable is not None:
            yield self._writable

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._readable():
            with suppress(*_UNUSABLE):
                compiled = cache.load_overload(signature, context)
                # If the index was written and the data was not, an older file of that name holds other types.
                if compiled is not None and compiled.signature.args == sigutils.normalize_signature(signature)[0]:
                    return compiled
        hooks.on_compiling(self._writable is not None)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is None:
            return
        try:
            try:
                self._writable.save_overload(signature, compiled)
            except (EOFError, pickle.UnpicklingError):  # its index is damaged
                self._writable.flush()
                self._writable.save_overload(signature, compiled)
        except OSError as error:
            hooks.on_failed_save(f"{self._writable.cache_path}: {error.strerror}")


@functools.cache
def _read_only_cache() -> Any:
    """The class of a cache in Numba's first choice of folder, without its test of writing there."""
    name = "UserProvidedCacheLocator" if config.CACHE_DIR else "InTreeCacheLocator"
    first_choice: Any = getattr(caching, name, None) or getattr(caching, f"_{name}")  # before Numba 0.62

    class Locator(first_choice):
        def ensure_cache_path(self) -> None:
            pass

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

    return Cache
