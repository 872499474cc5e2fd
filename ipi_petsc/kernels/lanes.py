"""A dot product in SIMD lanes, with its terms added in a fixed order.

If the compiler may reorder the sum, each kernel that calls it can get an order of its own, depending even on which was
loaded first. The greedy step would then differ in the last bit with and without action elimination.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ipi_petsc.kernels.compile import inlined, u

_LANES = 8


@intrinsic
def _dot_of_blocks(typing_context: Any, left: Any, start: Any, right: Any, first: Any, blocks: Any) -> Any:
    """Of so many blocks of ``_LANES`` entries, from ``left[start]`` and ``right[first]`` on."""
    if not all(array.dtype == types.float64 and array.layout == "C" for array in (left, right)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.VectorType(ir.DoubleType(), _LANES)

        def block_of(argument: int, number: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, arguments[argument]).data
            index = builder.add(arguments[argument + 1], builder.mul(number, number.type(_LANES)))
            return builder.load(builder.bitcast(builder.gep(data, [index]), lanes.as_pointer()), align=1)

        sums = cgutils.alloca_once_value(builder, lanes([0.0] * _LANES))
        with cgutils.for_range(builder, arguments[4]) as loop:
            products = builder.fmul(block_of(0, loop.index), block_of(2, loop.index))
            builder.store(builder.fadd(builder.load(sums), products), sums)
        terms = [builder.extract_element(builder.load(sums), ir.IntType(32)(lane)) for lane in range(_LANES)]
        while half := len(terms) // 2:
            terms = list(map(builder.fadd, terms[:half], terms[half:]))
        return terms[0]

    return types.float64(left, types.uint64, right, types.uint64, types.uint64), generate


@inlined
def dot_of_runs(left: np.ndarray, start: int, right: np.ndarray, first: int, length: int) -> float:
    """Of ``length`` entries, from ``left[start]`` and ``right[first]`` on. The three numbers are unsigned."""
    blocks = length // u(_LANES)
    total = _dot_of_blocks(left, start, right, first, blocks)
    for k in range(blocks * u(_LANES), length):
        total += left[start + k] * right[first + k]
    return total
