import pytest

import ipi_petsc as ipi
from ipi_petsc import gallery


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("sis", {"population": 0}, "population must be"),
        ("sis", {"hygiene_money": [0, 1]}, "hygiene_money has 2"),
        ("sis", {"population": 10**12}, "32-bit index"),
        ("grid", {"slip": 1.5}, "slip must be"),
        ("dense", {"states": 10**7}, "GiB of memory"),
        ("garnet", {"branching": 2.5}, "branching must be"),
    ],
)
def test_bad_parameters(name, parameters, message):
    with pytest.raises(ipi.ModelError, match=message):
        gallery.MODELS[name](**parameters)
