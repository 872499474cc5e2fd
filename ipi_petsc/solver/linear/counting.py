"""Counting the products with an AIJ matrix, whichever KSP or preconditioner asks for them.

PETSc counts them only while its log is on, and that is for the program to decide. So the matrix gets a product that
counts and then calls PETSc's own. petsc4py has no ``MatSetOperation``.
"""

import ctypes
import functools
from typing import Any

from ipi_petsc.runtime.ledger import count_matvec
from ipi_petsc.runtime.petsc import c_library

_MATOP_MULT, _MATOP_MULT_TRANSPOSE = 3, 5
_Product = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def count_products_of(matrix: Any) -> None:
    library = c_library()
    handle = ctypes.c_void_p(matrix.handle)
    for operation in (_MATOP_MULT, _MATOP_MULT_TRANSPOSE):
        original = ctypes.c_void_p()
        library.MatGetOperation(handle, operation, ctypes.byref(original))
        library.MatSetOperation(handle, operation, _counting(original.value))


@functools.cache  # which also keeps it alive for as long as any matrix may call it
def _counting(address: int) -> Any:
    multiply = _Product(address)

    def count_and_multiply(matrix: int, x: int, y: int) -> int:
        count_matvec()
        return int(multiply(matrix, x, y))

    return _Product(count_and_multiply)
