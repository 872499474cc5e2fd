"""Importing and solving leave the user's own program as it was."""

import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipi_petsc as ipi
from commands import COMMAND, ROOT, python, run
from ipi_petsc.runtime.launcher import mark_shared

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


def test_the_users_own_numba_code_compiles_in_silence():
    from numba import float64, njit
    from numba.experimental import jitclass

    @jitclass([("side", float64)])
    class Square:
        def __init__(self, side):
            self.side = side

    made = {}
    exec("def area(square): return square.side**2", made)  # as sympy.lambdify does; it has no module
    assert njit(made["area"])(Square(3.0)) == 9


def test_an_event_loop_hears_of_a_signal_once():
    code = """
import asyncio, signal, ipi_petsc as ipi
async def main():
    heard = []
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, heard.append, 1)
    solution = ipi.solve(ipi.gallery.forest(), "vi", callback=lambda step: signal.raise_signal(signal.SIGTERM))
    await asyncio.sleep(0.1)
    print(solution.status, len(heard))
asyncio.run(main())"""
    assert python(code).stdout == "interrupted 1\n"


def test_errors_that_another_rank_prints_add_one_hook_in_all(monkeypatch):
    printed = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: printed.append(error))
    errors = [mark_shared(ipi.ModelError(number), speaks=False) for number in range(2000)]
    for error in (errors[0], errors[-1], own := KeyError()):
        sys.excepthook(type(error), error, None)
    assert printed == [own]


def test_a_warning_points_at_the_users_line():
    with pytest.warns(ipi.InputWarning) as caught:
        ipi.solve(ipi.MDP(np.eye(2), [1, 2], 0.5, state_labels=[1, 0]), target=[0])
    assert caught[0].filename == __file__


KERNEL = """
import errno, os, tempfile, numpy as np
def refuse(*arguments, **keywords):
    raise OSError(errno.{0}, os.strerror(errno.{0}))
{1} = refuse
from ipi_petsc.kernels.rows import mark_columns
mark_columns(np.zeros(1, np.uint32), marks := np.zeros(1, bool))
print(marks[0])"""


def test_a_cache_that_cannot_be_written_is_read_or_done_without():
    """Root may write anywhere, so the refusals of the file system are put in the place of its calls."""
    shutil.copytree(ROOT / "ipi_petsc", "ipi_petsc", ignore=shutil.ignore_patterns("__pycache__"))
    env = {"XDG_CACHE_HOME": str(Path("home").absolute()), "NUMBA_CACHE_DIR": ""}
    read_only, full = KERNEL.format("EACCES", "tempfile.TemporaryFile"), KERNEL.format("ENOSPC", "os.replace")
    for code, notice in (
        (read_only, "so will later runs"),
        (full, "No space left on device. Later runs will compile too"),
        (KERNEL.format("EACCES", "nothing"), "later runs will not need to"),
    ):
        result = python(code, env=env)
        assert result.stdout == "True\n" and notice in result.stderr
    assert python(read_only, env=env).stderr == ""


@pytest.mark.parametrize("name", ["-", "/dev/fd/1"])
def test_a_result_on_standard_output_keeps_its_place_in_a_file(name):
    line = f"(echo first; {' '.join(COMMAND)} -model forest -file_cost {name} -quiet; echo last) > out.txt"
    assert run(["bash", "-c", line]).returncode == 0
    lines = Path("out.txt").read_text().splitlines()
    assert (lines[0], lines[-1]) == ("first", "last")
    assert list(map(float, lines[1:4])) == pytest.approx(ipi.solve(ipi.gallery.forest()).value)


def test_an_escape_sequence_in_a_label_is_shown_as_text(command):
    label = "\x1b[2Jred\x07"
    mdp = ipi.MDP(np.eye(2), [1, 2], 0.5, state_labels=[label, "b"], action_labels=[label])
    mdp.save("m.npz")
    assert command("-transitions m.npz -file_policy p.csv").stdout.count(r"\x1b[2Jred\x07") == 3
    assert label in Path("p.csv").read_text()
    with pytest.raises(ipi.ModelError) as caught:
        mdp.with_costs(pd.Series([1, 2], ["b", "c"]))
    assert r"\x1b[2Jred" in str(pickle.loads(pickle.dumps(caught.value)))
    screen, terminal = os.openpty()
    ipi.write_policy(os.ttyname(terminal), ipi.solve(mdp))
    assert os.read(screen, 1000).startswith(rb"\x1b[2Jred\x07")
    os.close(screen), os.close(terminal)
