import sys

import pytest

from commands import ROOT, run


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_what_rank_0_does_alone_reaches_all_ranks(ranks):
    result = run([sys.executable, "-m", "mpi4py", ROOT / "tests/support/large_on_ranks.py"], ranks)
    assert result.stdout.count("passed") == ranks, result.stderr
