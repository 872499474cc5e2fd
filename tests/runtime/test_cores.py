import os
from pathlib import Path

import pytest

from ipi_petsc.runtime import cgroups
from ipi_petsc.runtime.cores import usable_cores


@pytest.mark.parametrize(
    ("files", "ranks", "expected"),
    [
        ({}, 1, 12),
        ({}, 4, 3),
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


@pytest.mark.parametrize(("own", "launchers", "expected"), [(8, 8, 2), (8, 32, 8), (16, 32, 8)])
def test_ranks_share_the_cores_of_their_launcher(monkeypatch, own, launchers, expected):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(launchers if process else own)))
    monkeypatch.setattr(cgroups, "ROOT", Path.cwd())
    for name, value in {"STEP_NUM_TASKS": 4, "PROCID": 0, "STEP_TASKS_PER_NODE": 4}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert usable_cores() == expected
