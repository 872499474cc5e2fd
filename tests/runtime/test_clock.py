import pytest

from commands import python


@pytest.mark.slow
def test_compiling_is_announced_and_not_timed(tmp_path):
    code = """
import time, ipi_petsc as ipi
mdp, began = ipi.MDP([[0.5, 0.5], [1, 0]], costs=[1, 2], discount=0.5), time.perf_counter()
solution = ipi.solve(mdp, "vi")
print(solution.seconds / (time.perf_counter() - began))"""
    result = python(code, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert result.stderr.count("compiling") == 1 and float(result.stdout) < 0.5
