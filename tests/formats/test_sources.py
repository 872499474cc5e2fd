from pathlib import Path

import pytest

import ipi_petsc as ipi


@pytest.mark.parametrize("name", ["m.umbt", "m.umb", "m.txt"])
def test_the_text_form_of_umb_is_named(name):
    Path(name).write_text('/index.json:\n{\n  "format-version": 1\n}\n/state-to-choices.bin:\n[0,1]\n')
    with pytest.raises(ipi.FormatError, match="UMB in its text form"):
        ipi.load(name)
