import os
import pty
import re
import subprocess
from pathlib import Path

import pytest

from commands import COMMAND, ENVIRONMENT
from corridors import walled_corridor


def test_the_summary_vouches_for_small_values(command):
    walled_corridor(1e20).save("walls.npz")
    assert float(re.search(r"each is right to (\S+)", command("-transitions walls.npz").stdout)[1]) < 1e-6
    assert "each is right" not in command("-model forest -rtol 1e-9 -file_cost v.txt").stdout
    assert float(Path("v.txt").read_text().split()[0]) == pytest.approx(26.244)


@pytest.mark.slow
def test_a_terminal_gets_a_live_line():
    ours, theirs = pty.openpty()
    line = ["-model", "grid", "-side", "100", "-method", "vi", "-max_iter_pi", "2000"]
    with subprocess.Popen(
        [*COMMAND, *line], stderr=theirs, stdout=subprocess.DEVNULL, env=ENVIRONMENT | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # the end of a terminal's output
            while True:
                shown += os.read(ours, 1 << 16)
    os.close(ours)
    assert b"residual" in shown and b"\x1b[2K" in shown
