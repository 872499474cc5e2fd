import numpy as np
import pytest

import ipi_petsc as ipi
import reference
from ipi_petsc import gallery
from ipi_petsc.runtime.presets import preset_files
from reference import assert_close, optimal_value


@pytest.mark.parametrize("preset", preset_files())
def test_preset(preset, command, recwarn):
    command(f"-model sis -population 60 -discount_factor 0.6 -preset {preset} -file_cost v.txt")
    assert_close(np.loadtxt("v.txt"), optimal_value(*reference.dense_form(gallery.sis(60)), 0.6))
    assert not [item for item in recwarn if item.category is ipi.InputWarning]
