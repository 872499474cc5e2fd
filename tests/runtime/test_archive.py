import zipfile

import numpy as np
import pytest

import ipi_petsc as ipi
from loading import value_of
from model_files import G, npy_claiming


def test_pickles_and_false_claims_in_archives_are_refused():
    np.savez("objects.npz", P=np.array([{}], object), g=G)
    with pytest.raises(ipi.FormatError, match="pickled"):
        value_of("objects.npz")
    with zipfile.ZipFile("claims.npz", "w") as archive:
        archive.writestr("P.npy", npy_claiming((10**7, 10**7)))
    with pytest.raises(ipi.FormatError, match="truncated"):
        value_of("claims.npz")
