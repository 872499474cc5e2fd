import os
import pty
import re
import subprocess

import pytest

from commands import COMMAND, ENVIRONMENT


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["-model tandem -capacity 40 -verbose -max_iter_pi 3", "analyze -model forest", "-model sis -side 3"]
)
def test_a_terminal_gets_lines_of_80_columns(line):
    ours, theirs = pty.openpty()
    process = subprocess.Popen([*COMMAND, *line.split()], stdout=theirs, stderr=theirs, env=ENVIRONMENT)
    os.close(theirs)
    text = b""
    with pytest.raises(OSError), os.fdopen(ours, "rb", 0) as screen:  # which is how a terminal says that it has closed
        while True:
            text += screen.read(4096)
    process.wait()
    # On a busy machine there is a progress bar too, whose control codes take no room.
    lengths = list(map(len, re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", text.decode()).splitlines()))
    assert len(lengths) > 2 and max(lengths) <= 80
