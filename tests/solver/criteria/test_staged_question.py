import sys

import pytest

from commands import ROOT, run


@pytest.mark.slow
def test_stages_on_ranks():
    result = run([sys.executable, "-m", "mpi4py", ROOT / "tests/support/stages_on_ranks.py"], 2)
    assert result.stdout.count("passed") == 2, result.stderr
