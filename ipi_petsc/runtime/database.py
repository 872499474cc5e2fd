"""PETSc's own parser, on a database of our own. It works before PETSc has started; petsc4py has no way to it."""

import ctypes
from collections.abc import Sequence

from ipi_petsc.errors import OptionError
from ipi_petsc.runtime.petsc import c_library


def parsed_by_petsc(words: Sequence[str], place: str, aliases: Sequence[tuple[str, str]] = ()) -> dict[str, str]:
    """The options that these words set, with prefixes, aliases and ``-options_string_yaml`` as PETSc means them."""
    library, database = c_library(), ctypes.c_void_p()
    # Wide enough for either width of PETSc's integers.
    count = ctypes.c_int64(0)
    names = ctypes.POINTER(ctypes.c_char_p)()
    values = ctypes.POINTER(ctypes.c_char_p)()
    listing = [ctypes.byref(item) for item in (count, names, values)]
    library.PetscPushErrorHandler(library.PetscReturnErrorHandler, None)
    library.PetscOptionsCreate(ctypes.byref(database))
    try:
        failed = any(library.PetscOptionsSetAlias(database, *map(_encoded, alias)) for alias in aliases)
        arguments = (ctypes.c_char_p * len(words))(*map(_encoded, words))
        if failed or library.PetscOptionsInsertArgs(database, len(words), arguments):
            raise OptionError(
                f"{place}: PETSc cannot read these options; look for bad YAML or a bad alias, a -prefix_push "
                "without a name, or a -prefix_pop without its push"
            )
        library.PetscOptionsLeftGet(database, *listing)
        options = {_decoded(names[i]).lower(): _decoded(values[i] or b"") for i in range(count.value)}
        library.PetscOptionsLeftRestore(database, *listing)
        return options
    finally:
        library.PetscOptionsDestroy(ctypes.byref(database))
        library.PetscPopErrorHandler()


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _decoded(text: bytes) -> str:
    return text.decode(errors="surrogateescape")
