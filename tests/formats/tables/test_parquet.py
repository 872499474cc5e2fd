from pathlib import Path

import pytest

import ipi_petsc as ipi
from labelled_tables import LONG, check


@pytest.mark.parametrize("by", [["action"], ["state", "action"]])
def test_a_partitioned_parquet_folder(by, command):
    LONG.to_parquet("model", partition_cols=by), Path("model/_SUCCESS").touch(), Path("empty").mkdir()
    check(ipi.load("model", discount=0.9))
    assert "not one of Parquet files" in command("-transitions empty", 2).stderr
