"""Dense arrays, in the form in which the kernels take them."""

from typing import Any

import numpy as np


def as_stored(array: np.ndarray, dtype: Any) -> np.ndarray:
    """Contiguous and writable: Numba would compile a kernel again for any other kind of array."""
    return array if array.dtype == dtype and array.flags.carray else np.array(array, dtype, order="C")
