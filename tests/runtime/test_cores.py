import os
from pathlib import Path

import pytest

from ipi_petsc.runtime import cgroups
from ipi_petsc.runtime.cores import usable_cores


@pytest.mark.parametrize(
    ("files", "ranks", "expected"),
    [
        ({}, 1, 12),
        ({}, 4, 4),
        ({}, 32, 1),
        ({"cpu.max": "max 100000\n"}, 1, 12),
        ({"cpu.max": "250000 100000\n"}, 1, 3),
        ({"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}, 1, 12),
        ({"cpu.cfs_quota_us": "400000\n", "cpu.cfs_period_us": "100000\n"}, 2, 2),
    ],
)
def test_cores_are_limited_by_affinity_quota_and_other_ranks(monkeypatch, files, ranks, expected):
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)))
    monkeypatch.setattr(cgroups, "ROOT", Path.cwd())
    for name, value in {"STEP_NUM_TASKS": ranks, "PROCID": 0, "STEP_TASKS_PER_NODE": ranks}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    for name, text in files.items():
        Path(name).write_text(text)
    assert usable_cores() == expected
