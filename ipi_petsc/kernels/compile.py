"""How kernels are compiled."""

import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ipi_petsc.kernels.cache import attach_cache

Kernel = Callable[..., Any]
u: Any = np.uint64  # the cast that spares an index Numba's test for being negative
signed: Any = np.int64  # and back, since Numba adds the two kinds as floats


@functools.cache
def _digest(module: str) -> str:
    """Of a file of kernels, and of all that it imports from the others."""
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = re.findall(r"^from ipi_petsc\.kernels\.(\w+) import", source, re.MULTILINE)
    return f"{zlib.crc32((source + ''.join(map(_digest, imported))).encode()):08x}"


def _compile(function: Kernel, allocates: bool = True, **options: Any) -> Kernel:
    # Numba's cache watches only a kernel's own file, not those that it inlines, and is keyed by this name.
    function.__qualname__ += f"_{_digest(function.__module__.rpartition('.')[2])}"
    dispatcher = numba.njit(error_model="numpy", _nrt=allocates, **options)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        attach_cache(dispatcher)
    return dispatcher


def exact_kernel(function: Kernel) -> Kernel:
    """Every operation is rounded as it is written, which compensated sums rely on."""
    return _compile(function)


def kernel(function: Kernel) -> Kernel:
    """Sums keep their written order, and NaN and infinity their meaning."""
    return _compile(function, fastmath={"contract"})


def borrowing_kernel(function: Kernel) -> Kernel:
    """A ``kernel`` that makes no array, and so need not count references, which it would do for each state's call."""
    return _compile(function, allocates=False, fastmath={"contract"})


def threaded_kernel(function: Kernel) -> Kernel:
    """A ``kernel`` that lets go of Python's lock, so that threads can each run it on states of their own."""
    return _compile(function, fastmath={"contract"}, nogil=True)


def vectorised_kernel(function: Kernel) -> Kernel:
    """Sums may be reordered, so that they use SIMD lanes."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: Kernel) -> Kernel:
    return numba.njit(inline="always", error_model="numpy")(function)


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]`` into the cache. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, keep in all levels, data
        return context.get_dummy_value()

    return types.void(array, index), generate


@intrinsic
def fused_multiply_add(typing_context: Any, first: Any, second: Any, addend: Any) -> Any:
    """first * second + addend, with one rounding."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """Its place in a word that is not 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate
