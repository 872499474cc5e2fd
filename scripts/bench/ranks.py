"""Two ranks against one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bench.timing import print_row

# Appends each rank's peak memory to the file in its first argument.
_MEASURED_COMMAND = """
import re, sys
from ipi_petsc.cli.main import main
status = main(sys.argv[2:])
print(re.findall(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[0], file=open(sys.argv[1], "a"))
sys.exit(status)
"""


def _on_ranks(ranks: int, options: str) -> tuple[float, float, float]:
    """The seconds of the solve and of the whole command, and the largest rank's peak in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        peaks, stats = Path(folder, "peaks"), Path(folder, "stats.json")
        launcher = [
            Path(sys.executable).with_name("mpiexec"),
            "-n",
            str(ranks),
            sys.executable,
            "-c",
            _MEASURED_COMMAND,
        ]
        began = time.perf_counter()
        subprocess.run(
            [*launcher, peaks, *options.split(), "-file_stats", stats], check=True, capture_output=True, env=os.environ
        )
        whole = time.perf_counter() - began
        return json.loads(stats.read_text())["seconds"], whole, 1024 * max(map(int, peaks.read_text().split()))


def ranks(scale: float) -> None:
    print_row(
        "options", "1 rank, s", "2 ranks, s", "speed-up", "1 rank, MB", "larger of 2, MB", "share", is_header=True
    )
    _on_ranks(2, "-model garnet -states 1000")
    for options in (
        f"-model sis -population {round(50_000 * scale)}",
        f"-model garnet -states {round(700_000 * scale)}",
        f"-model tandem -capacity {round(500 * scale**0.5)}",
        f"-model garnet -states {round(100_000 * scale)} -actions 100 -ksp_type gmres -skipping false",
        f"-model lost_sales -lead_time 5 -orders {max(round(20 * scale**0.25), 2)}",
    ):
        runs = [[_on_ranks(count, options) for count in (1, 2)] for _ in range(3)]
        (one, _, one_peak), (two, _, two_peak) = np.median(runs, axis=0)
        memory = f"{one_peak / 1e6:.0f}", f"{two_peak / 1e6:.0f}", f"{two_peak / one_peak:.0%}"
        print_row(f"`{options}`", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", *memory)


def large(scale: float) -> None:
    options = f"-model sis -population {round(1e6 * scale)} -window 100"
    print_row(f"`{options}`", "solve, s", "whole command, s", "largest rank, GB", is_header=True)
    for count in (1, 2):
        solve, whole, peak = _on_ranks(count, options)
        print_row(f"{count} rank{'s' * (count > 1)}", f"{solve:.2f}", f"{whole:.1f}", f"{peak / 1e9:.2f}")
