"""Importing and solving leave the user's own program as it was."""

import pytest

from commands import python

SETTINGS = """
import ctypes, faulthandler, signal, sys, warnings
import matplotlib, numba, numpy as np, pandas, threadpoolctl
import scipy.sparse.linalg, scipy.special  # which add filters of their own
from numba.core import event

def action(number):
    held = ctypes.create_string_buffer(512)
    ctypes.CDLL(None).sigaction(number, None, held)
    return held.raw[:8], held.raw[139] & 0x10  # on Linux: the handler, and SA_RESTART

def settings():
    return {
        "signals": [(signal.getsignal(number), action(number)) for number in range(1, 32)],
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()),
        "numba": ({name: item for name, item in vars(numba.config).items() if name.isupper()}, numba.get_num_threads()),
        "numba's listeners": {kind: listeners[:] for kind, listeners in event._registered.items() if listeners},
        "matplotlib": (dict.copy(matplotlib.rcParams), "matplotlib.pyplot" in sys.modules),
        "warnings": (warnings.filters[:], warnings.showwarning),
        "hooks": (sys.excepthook, sys.unraisablehook, sys.getrecursionlimit()),
        "BLAS": threadpoolctl.threadpool_info()[0]["num_threads"],
    }
"""


@pytest.mark.slow
def test_no_setting_of_the_program_changes():
    code = """
np.seterr(all="raise")
faulthandler.register(signal.SIGTERM)
signal.siginterrupt(signal.SIGINT, False)
settings()
before = settings()
import ipi_petsc as ipi
seen = set()
for mdp in (ipi.gallery.sis(300), ipi.gallery.tandem(30), ipi.gallery.inventory(30)):
    solution = ipi.solve(mdp, callback=lambda step: seen.add(np.geterr()["under"]))
    ipi.error_bounds(mdp, solution), ipi.evaluate_policy(mdp, solution), ipi.solve(mdp, criterion="average")
    ipi.stationary_distribution(mdp, solution, 1), ipi.solve(mdp, criterion="max_reach", target=[0])
solution.plot("p.png"), mdp.save("m.csv"), ipi.load("m.csv")
print([name for name, item in settings().items() if item != before[name]], seen)
"""
    assert python(SETTINGS + code).stdout == "[] {'raise'}\n"
