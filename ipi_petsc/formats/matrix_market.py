"""Matrix Market files. SciPy's readers differ by version, and read 1,5 or 1.5+100 as far as they can."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ipi_petsc.errors import FormatError
from ipi_petsc.formats.sources import Source
from ipi_petsc.formats.words import Words, utf8_of
from ipi_petsc.runtime.memory import require_memory

_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_NUMBERS_OF_FIELD = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


def read_matrix_market(source: Source) -> Any:
    words = Words(source.name, utf8_of(source, None), "%")
    banner = words.comments()[0][1].lower().split()[1:]
    if len(banner) != 4 or banner[1] not in ("coordinate", "array") or banner[2] not in _NUMBERS_OF_FIELD:
        raise FormatError(f"{source.name}, line 1: expected matrix, coordinate or array, a field and a symmetry")
    is_sparse = banner[1] == "coordinate"
    mirror = _MIRRORS.get(banner[3])
    n_numbers = _NUMBERS_OF_FIELD[banner[2]]
    sizes = words.wholes(np.arange(words.line_start[min(1, words.n_lines)])).tolist()
    if mirror is None or len(sizes) != 2 + is_sparse or min(sizes) < 0 or (mirror and sizes[0] != sizes[1]):
        raise FormatError(f"{source.name} is truncated or damaged: its symmetry or its line of sizes is not valid")
    shape, width = (sizes[0], sizes[1]), 2 * is_sparse + n_numbers
    triangle = shape[0] * (shape[0] + mirror) // 2
    count = sizes[2] if is_sparse else triangle if mirror else shape[0] * shape[1]
    firsts = words.line_start[1:-1]
    words.refuse(firsts, np.diff(words.line_start[1:]) != width, f"expected {width} numbers")
    if len(firsts) != count or not width:
        raise FormatError(
            f"{source.name} is truncated or damaged: it claims {count:,} entries, but has {len(firsts):,}"
        )
    require_memory(32 * max(shape), f"{source.name}, which claims shape {shape},", FormatError)

    values = words.numbers(firsts + 2 * is_sparse, is_strict=True) if n_numbers else np.ones(count)
    if n_numbers == 2:
        words.refuse(firsts, words.numbers(firsts + width - 1, is_strict=True) != 0, "a complex number")
    if "integer" in banner[2]:
        words.refuse(firsts, values != np.floor(values), "not a whole number, but the header says integer")
    if not is_sparse and not mirror:
        return values.reshape(shape[::-1]).T
    if is_sparse:
        rows, columns = words.wholes(firsts) - 1, words.wholes(firsts + 1) - 1
        outside = (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])
        words.refuse(firsts, outside, f"the indices must count from 1, within the shape {shape}")
    else:
        columns, rows = np.triu_indices(shape[0], int(mirror < 0))
    off = (rows != columns) & bool(mirror)
    places = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sp.coo_array((np.append(values, mirror * values[off]), places), shape=shape)
